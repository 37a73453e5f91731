"""VaR-Q in one file: a network and a loop of one's own, with prioritised replay. Then acting and measuring.

The task is a two-step bet. The first step pays 1 or 8; then take 3, or gamble on 10 against -4. At α = 0.3, gambling
only after the 1 earns a VaR of 11, and no policy without a memory earns more than 4.
"""

import copy
from typing import Any

import gymnasium
import torch
from torch import Tensor, nn

import varq_torch

ALPHA = 0.3
QUANTILES = 16
STEPS = 4000
UPDATES = 1500
BATCH_SIZE = 128
LEARNING_RATE = 0.02
TARGET_RATE = 0.05
PRIORITY_EXPONENT = 0.5


class Bet(gymnasium.Env):
    observation_space = gymnasium.spaces.Discrete(3)
    action_space = gymnasium.spaces.Discrete(2)

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.day = 0
        return self.day, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        payoffs = [1, 8] if self.day == 0 else [[3], [10, -4]][action]
        self.day += 1
        return self.day, float(self.np_random.choice(payoffs)), self.day == 2, False, {}


class Network(varq_torch.QFunction):
    def __init__(self) -> None:
        super().__init__(actions=2, quantiles=QUANTILES, horizon=None)
        self.layers = nn.Sequential(nn.Embedding(3, 32), nn.Linear(32, 32), nn.Tanh(), nn.Linear(32, QUANTILES * 2))

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None = None) -> Tensor:
        return self.layers(observation).view(-1, QUANTILES, 2)[:, (levels * QUANTILES).long()]


def random_play(env: Bet) -> list[Tensor]:
    """Q-learning is off-policy, so on a task this small random actions will do."""
    rows = []
    observation = env.reset(seed=0)[0]
    for action in torch.randint(2, (STEPS,)).tolist():
        following, reward, terminated, _, _ = env.step(action)
        rows.append((observation, action, reward, following, terminated))
        observation = env.reset()[0] if terminated else following
    return [torch.tensor(column) for column in zip(*rows, strict=True)]


def main(seed: int = 0) -> varq_torch.Report:
    torch.set_num_threads(1)  # small networks run fastest on one
    torch.manual_seed(seed)
    replay = random_play(Bet())
    priority = torch.ones(STEPS)
    q = Network()
    algorithm = varq_torch.VaRQ(q, gamma=1, target_q=copy.deepcopy(q))
    optimizer = torch.optim.Adam(q.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, UPDATES)
    for _ in range(UPDATES):
        rows = torch.multinomial(priority, BATCH_SIZE, replacement=True)
        errors = algorithm(varq_torch.Transitions(*(column[rows] for column in replay)), reduction="none")
        weights = priority.mean() / priority[rows]  # in full, or the quantiles of the wrong distribution are learned
        optimizer.zero_grad()
        (weights * errors).mean().backward()
        optimizer.step()
        schedule.step()
        algorithm.update_target(TARGET_RATE)
        priority[rows] = (errors.detach() + 0.1) ** PRIORITY_EXPONENT

    policy = varq_torch.calibrate(algorithm.policy(alpha=ALPHA), Bet, horizon=2, episodes=10_000)
    policy.start([0, 0])
    print("After a 1 and after an 8 it plays", policy.step([1, 8], [1, 1]))
    return varq_torch.evaluate(policy, env=Bet, episodes=5000)


if __name__ == "__main__":
    print("VaR:", main().var)
