"""On inventory1: one J×J sweep against pairwise tensors and its floor, and episodes against Gymnasium's stepping."""

import time
from unittest.mock import patch

import numpy as np
import torch
import tyro

import varq_torch
from benchmarks.common import median_seconds, print_header, print_row
from benchmarks.plain import pairwise_loss, stepped_returns
from benchmarks.trainer import make_trainer
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.tabular import TabularEnv
from varq_torch.evaluation.rollout import fresh_episodes

ENV = "inventory1"


def sweep_seconds(quantiles: int) -> list[float]:
    """Ours, the pairwise version, and one pass that reads and writes the table."""
    ours, plain = (make_trainer(env=ENV, quantiles=quantiles, samples=0, steps=10**6) for _ in range(2))

    def pairwise_sweep() -> None:
        with patch("varq_torch.functional.soft_quantile_loss", lambda *given, reduction: pairwise_loss(*given)):
            next(updates[1])

    updates = ours.updates(), plain.updates()
    for _ in range(200):  # a table of equal values would sort unusually fast
        next(updates[0])
    table = next(ours.learner.q.parameters()).detach().clone()
    return median_seconds(updates[0].__next__, pairwise_sweep, lambda: table.add_(1e-9), seconds=6)


def episode_seconds(episodes: int, stepped: int) -> list[float]:
    """Episodes are independent, so the slow side plays only `stepped`, and its time is scaled up."""
    problem = make_problem(ProblemSettings(ENV))
    policy = varq_torch.solve(ENV, quantiles=256, episodes=10).policy()
    times = [time.perf_counter()]
    fresh_episodes(problem, policy._player, episodes, 0)
    times.append(time.perf_counter())
    stepped_returns(TabularEnv(ENV), policy, problem.discounting, stepped)
    return (np.diff([*times, time.perf_counter()]) * [1, episodes / stepped]).tolist()


def main(quantiles: int = 256, episodes: int = 100_000, stepped: int = 2000) -> None:
    torch.set_num_threads(1)
    print_header("Work", "varq_torch", "Plain", "Ratio")
    ours, plain, floor = sweep_seconds(quantiles)
    print_row(f"One sweep, J = {quantiles}", f"{ours * 1e3:.2f} ms", f"{plain * 1e3:.0f} ms", f"{plain / ours:.0f}×")
    fast, slow = episode_seconds(episodes, stepped)
    print_row(f"{episodes:,} episodes", f"{fast:.2f} s", f"{slow:.0f} s", f"{slow / fast:.0f}×")
    print(f"\nA sweep takes {ours / floor:.0f} times its floor: one pass over the table, {floor * 1e6:.1f} µs.")


if __name__ == "__main__":
    tyro.cli(main)
