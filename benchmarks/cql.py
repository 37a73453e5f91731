"""d3rlpy's discrete CQL on the logs that `benchmarks.log_quality --keep FOLDER` leaves.

d3rlpy needs an older Gymnasium, so run this file in an environment of its own, from the repository's root:
python benchmarks/cql.py FOLDER
"""

import runpy
import sys
import types
from pathlib import Path
from typing import Any

import d3rlpy
import gymnasium
import numpy as np
import torch

ALPHA, UPDATES, BATCH = 0.25, 10_000, 256  # as for our network


def make(name: str) -> tuple[Any, float, int]:
    """The environment, its discount, and how many episodes measure a policy."""
    if name != "trading":
        return gymnasium.make(name), 0.99, 100
    sys.modules["varq_torch.support.errors"] = types.SimpleNamespace(InputError=ValueError)  # type: ignore[assignment]
    return runpy.run_path("varq_torch/envs/trading.py")["TradingEnv"](), 1.0, 4000


def true_var(path: Path, weight: float) -> float:
    env, gamma, episodes = make(path.stem.rpartition("-")[0])
    log = np.load(path)
    returns = np.zeros(episodes)
    data = d3rlpy.dataset.MDPDataset(
        *(log[name] for name in ("observations", "actions", "rewards", "terminals", "timeouts"))
    )
    scaler = d3rlpy.preprocessing.StandardObservationScaler()
    config = d3rlpy.algos.DiscreteCQLConfig(
        gamma=gamma, alpha=weight, batch_size=BATCH, learning_rate=1e-3, target_update_interval=100,
        observation_scaler=scaler, encoder_factory=d3rlpy.models.VectorEncoderFactory([128, 64, 64]),
    )  # fmt: skip
    d3rlpy.seed(0)
    cql = config.create()
    cql.fit(data, UPDATES, UPDATES, show_progress=False, logger_adapter=d3rlpy.logging.NoopAdapterFactory())
    for episode in range(episodes):
        observation = env.reset(seed=episode)[0]
        discount = 1.0
        over = False
        while not over:
            observation, reward, terminated, truncated, _ = env.step(int(cql.predict(observation[None])[0]))
            returns[episode] += discount * reward
            discount = discount * gamma
            over = terminated or truncated
    return float(np.quantile(returns, ALPHA, method="higher"))


if __name__ == "__main__":
    torch.set_num_threads(1)
    for path in sorted(Path(sys.argv[1]).glob("*.npz")):
        for weight in map(float, sys.argv[2:] or (1.0, 0.1)):  # d3rlpy's default, and a milder one
            print(f"| {path.stem} | CQL, weight {weight:g} | {true_var(path, weight):.4g} |", file=sys.stderr)
