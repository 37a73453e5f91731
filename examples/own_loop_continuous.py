"""Continuous actions in a loop of one's own: a newsvendor, who plays as it learns.

An order q costs q/2, and sells up to a demand that is uniform on [0, 2]. The best order for the level α is 2α, the
demand's own quantile, and it earns a VaR of α. The best mean would order 1.
"""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Box

import varq_torch
from varq_torch.nn import ActorCriticMLP, ProposingQ

ALPHA = 0.25
QUANTILES = 16
PROPOSALS = 6
UPDATES = 800
STEPS_AN_UPDATE = 16
BATCH_SIZE = 128
LEARNING_RATE = 0.005
TARGET_RATE = 0.1
NOISE = 0.5


class Newsvendor(gymnasium.Env):
    observation_space = Box(0, 1, (1,))
    action_space = Box(0, 2, (1,))

    def reset(self, *, seed: int | None = None, options: Any = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        return np.zeros(1, np.float32), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, dict]:
        profit = min(action[0], self.np_random.uniform(0, 2)) - action[0] / 2
        return np.zeros(1, np.float32), float(profit), True, False, {}


def main(seed: int = 0) -> varq_torch.Report:
    torch.set_num_threads(1)  # small networks run fastest on one
    torch.manual_seed(seed)
    env = Newsvendor()
    rng = np.random.default_rng(seed)
    module = ActorCriticMLP(env.observation_space, 1, PROPOSALS, QUANTILES, hidden=(32, 32, 32))
    q = ProposingQ(module, width=1, proposals=PROPOSALS, quantiles=QUANTILES)
    algorithm = varq_torch.ActorCritic(q, gamma=1, balance=True)
    optimizer = torch.optim.Adam(q.parameters(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, UPDATES)
    policy = algorithm.policy(alpha=ALPHA, env=env)  # it follows q as that learns
    replay = torch.zeros(UPDATES * STEPS_AN_UPDATE, 2)
    observation = env.reset(seed=seed)[0]
    for update in range(UPDATES):
        best = policy.start(observation)
        for step in range(update * STEPS_AN_UPDATE, (update + 1) * STEPS_AN_UPDATE):
            order = (best + rng.normal(0, NOISE)).clip(0, 2)
            reward = env.step(order)[1]
            observation = env.reset()[0]
            replay[step] = torch.tensor([order[0] - 1, reward])  # the Q-function's actions run from -1 to 1
        rows = replay[torch.randint(step + 1, (BATCH_SIZE,))]
        seen = torch.zeros(BATCH_SIZE, 1)
        batch = varq_torch.Transitions(seen, rows[:, :1], rows[:, 1], seen, terminated=torch.ones(BATCH_SIZE))
        optimizer.zero_grad()
        (algorithm(batch) + algorithm.actor_loss(batch)).backward()
        optimizer.step()
        schedule.step()
        algorithm.update_target(TARGET_RATE)

    policy = varq_torch.calibrate(policy, Newsvendor, horizon=1, episodes=10_000)
    print("It orders", policy.start(observation))
    return varq_torch.evaluate(policy, env=Newsvendor, episodes=5000)


if __name__ == "__main__":
    print("VaR:", main().var)
