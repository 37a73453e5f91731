"""Environment steps a second on CartPole-v1, against sb3-contrib's QR-DQN, and against the loop's floor."""

import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import tyro
from gymnasium import Space
from sb3_contrib import QRDQN
from stable_baselines3.common.env_util import make_vec_env
from threadpoolctl import threadpool_limits
from torch import Tensor, nn

import varq_torch
from benchmarks.common import median_seconds, print_header, print_row
from benchmarks.trainer import make_trainer
from varq_torch.nn.base import pick_cells

ENV = "CartPole-v1"
QUANTILES = 64
BATCH = 128
UPDATE_EVERY = 4
ENVS = 8
HIDDEN = (64, 64)
_SHARED: dict[str, Any] = {"quantiles": QUANTILES, "batch": BATCH, "update_every": UPDATE_EVERY, "envs": ENVS}


class PeerNetwork(nn.Sequential):
    """QR-DQN's default network, layer for layer."""

    def __init__(self, observation_space: Space, actions: int, horizon: int | None) -> None:
        first, second = HIDDEN
        layers = nn.Linear(4, first), nn.ReLU(), nn.Linear(first, second), nn.ReLU()
        super().__init__(*layers, nn.Linear(second, actions * QUANTILES))

    def forward(self, observation: Tensor, levels: Tensor, steps_left: Tensor | None) -> Tensor:  # type: ignore[override]
        values = super().forward(observation).view(len(observation), -1, QUANTILES)
        return (values if levels.shape[1] == QUANTILES else pick_cells(values, levels)).mT  # else: the start-up check


def ours(steps: int, **network: Any) -> Callable[[], object]:
    trainer = make_trainer(env=ENV, steps=steps, **_SHARED, **network)
    return lambda: sum(trainer.updates())


def peer(steps: int, envs: int) -> Callable[[], object]:
    model = QRDQN(
        "MlpPolicy",
        make_vec_env(ENV, envs, seed=0),
        policy_kwargs={"n_quantiles": QUANTILES, "net_arch": list(HIDDEN)},
        batch_size=BATCH,
        train_freq=max(1, UPDATE_EVERY // envs),
        gradient_steps=max(1, envs // UPDATE_EVERY),
        learning_starts=1000,
        exploration_fraction=0.3,
        exploration_final_eps=0.05,
        seed=0,
        device="cpu",
    )
    return lambda: model.learn(steps)


def floor(steps: int) -> float:
    """Steps a second if an update were only the network's forward and backward pass."""
    network = PeerNetwork(Space(), 2, None)
    observation = torch.randn(BATCH, 4)
    (seconds,) = median_seconds(lambda: nn.Sequential.forward(network, observation).sum().backward(), seconds=1)
    return steps / ((steps - 1000) / UPDATE_EVERY * seconds)


def one_action() -> list[float]:
    """Seconds for one action on one observation: ours, and QR-DQN's."""
    with tempfile.TemporaryDirectory() as out:
        run = varq_torch.train(ENV, steps=2000, episodes=0, calibration=0, hidden=HIDDEN, out=out, **_SHARED)
    policy = run.policy()
    observation = np.zeros(4, np.float32)
    model = QRDQN("MlpPolicy", ENV, policy_kwargs={"n_quantiles": QUANTILES, "net_arch": list(HIDDEN)}, device="cpu")
    policy.start(observation)
    return median_seconds(
        lambda: policy.step(1.0, observation), lambda: model.predict(observation, deterministic=True), seconds=2
    )


def main(steps: int = 6000, rounds: int = 5) -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)  # `train` does the same.
    rivals = {
        f"QR-DQN, {ENVS} environments": partial(peer, envs=ENVS),
        "QR-DQN, 1 environment": partial(peer, envs=1),
        "VaR-Q, the same network": partial(ours, model=PeerNetwork),
        "VaR-Q, `mlp` of the same widths": partial(ours, hidden=HIDDEN),
    }
    rates: dict[str, list[float]] = {name: [] for name in rivals}
    for length in (1100, *[steps] * rounds):  # the first round only warms up
        for name, prepare in rivals.items():
            run = prepare(length)
            begun = time.perf_counter()
            run()
            rates[name].append(length / (time.perf_counter() - begun))
    medians = {name: statistics.median(each[1:]) for name, each in rates.items()}
    print_header("Learner", "Steps a second", "Ratio")
    for name, rate in (medians | {"Floor: one forward and backward pass an update": floor(steps)}).items():
        print_row(name, f"{rate:,.0f}", f"{rate / next(iter(medians.values())):.1f}×")
    own, theirs = one_action()
    print(f"\nOne action: {own * 1e6:.0f} µs, against {theirs * 1e6:.0f} µs for QR-DQN: {theirs / own:.2f}×")


if __name__ == "__main__":
    tyro.cli(main)
