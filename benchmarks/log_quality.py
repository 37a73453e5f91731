"""Learning from logs of a policy that is random 40% of the time and otherwise risk-neutral, cut at 25 steps."""

import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row
from benchmarks.recorded import problem_of, record
from varq_torch.evaluation.logs import off_policy
from varq_torch.evaluation.rollout import fresh_episodes
from varq_torch.offline.assumptions import find_false_probabilities, find_hidden_state
from varq_torch.offline.problem import MIN_VISITS
from varq_torch.offline.reader import read_log
from varq_torch.offline.splitting import split_log

ALPHA = 0.25
NETWORK_TASKS: dict[str, dict[str, Any]] = {
    "trading": {"gamma": 1, "horizon": 10},
    "CartPole-v1": {"gamma": 0.99, "horizon": 500},
}


def recorded_var(neutral: Any, episodes: int) -> float:
    """The recorded policy's true VaR: of its episodes when they are not cut."""
    discounting = problem_of(neutral).discounting
    log = read_log(record(neutral, episodes * discounting.steps, 999, cut=discounting.steps), None)[1]
    return varq_torch.value_at_risk(log.returns(discounting)[0], ALPHA)


def table_trial(domain: str, steps: int, seed: int, samples: int | None = None) -> list[float]:
    warnings.simplefilter("ignore")
    neutral = varq_torch.solve(domain, method="mean", episodes=0)
    with tempfile.TemporaryDirectory() as out:
        data = record(neutral, steps, seed)
        run = varq_torch.train(data=data, gamma=0.9, horizon=100, samples=samples, seed=seed, out=out)
        real = varq_torch.evaluate(out, env=domain)
        report = run.report
    figures = (
        real.level_gap,
        real.var,
        report.estimated_var,
        report.estimated_var_lower_bound,
        recorded_var(neutral, 5000),
    )
    return [np.nan if each is None else each for each in figures]


def tables(domains: tuple[str, ...], sizes: tuple[int, ...], seeds: tuple[int, ...]) -> None:
    cases = [(domain, size) for size in sizes for domain in domains]
    results = iter(in_parallel(table_trial, [(*case, seed) for case in cases for seed in seeds]))
    print_header("Domain", "Steps", "Level gap", "True VaR", "Estimate", "Its bound", "Recorded policy's VaR", "Bounds")
    for domain, size in cases:
        gap, var, *rest = np.array([next(results) for _ in seeds]).T
        cells = ("none" if np.isnan(middle := np.median(each)) else f"{middle:.4g}" for each in rest)
        print_row(
            domain,
            f"{size:,}",
            f"{np.median(gap):.3f} ({gap.max():.3f})",
            f"{np.median(var):.4g} ({var.min():.4g})",
            *cells,
            f"{np.isfinite(rest[1]).sum()} of {len(seeds)}",
        )


def bound_trial(domain: str, estimator: str, logs: int) -> list[str]:
    """The solved policy is judged from each log, as a learned one is from the episodes that were held out."""
    horizon = 4 if estimator == "weights" else 20
    task: dict[str, Any] = {"env": domain, "horizon": horizon, "episodes": 0, "start": {"machine": "7"}.get(domain)}
    neutral = varq_torch.solve(**task, method="mean")
    policy = varq_torch.solve(**task).policy(0.2)
    problem = problem_of(neutral)
    player = policy._player
    returns = np.sort(fresh_episodes(problem, player, 400_000, 0).returns)
    true = varq_torch.value_at_risk(returns, ALPHA)
    bounds = []
    for seed in range(logs):
        log = read_log(record(neutral, 40_000, seed), None)[1]
        assert log.state_ids is not None
        states = np.arange(problem.known_model("").states)
        actions = np.arange(problem.interface.actions.count)
        own = {"observation": log.state_ids[log.observation], "next_observation": log.state_ids[log.next_observation]}
        log = replace(log, **own, action=log.action_ids[log.action], state_ids=states, action_ids=actions)
        log = split_log("", log, problem.discounting).whole
        if (
            find_false_probabilities(log)
            if estimator == "weights"
            else find_hidden_state(log, problem.discounting.gamma)
        ):
            continue
        if estimator == "weights":
            estimate = off_policy.estimate_by_weights(log, problem.discounting, player, ALPHA)
        else:
            padded = replace(player, values=_Padded(player.values, len(states)))
            estimate = off_policy.estimate_by_model(
                log, problem.discounting, padded, ALPHA, MIN_VISITS, np.random.default_rng(seed)
            )
        bounds += [] if estimate.estimated_var_lower_bound is None else [estimate.estimated_var_lower_bound]
    false = sum(bound > true + 1e-9 for bound in bounds)
    level = np.searchsorted(returns, np.median(bounds) + 1e-9) / len(returns) if bounds else np.nan
    tight = f"{np.median(bounds):.4g} for {true:.4g}: the VaR at {min(level, ALPHA):.3f}" if bounds else ""
    return [domain, estimator, f"{len(bounds)} of {logs}", f"{false}", tight]


class _Padded:
    """A solved policy, which does anything in the state that stands for the unseen."""

    def __init__(self, values: Any, states: int) -> None:
        self._values = values
        self._states = states
        self.depth = values.depth
        self.layer = values.layer

    def choose(self, observation: np.ndarray, steps_left: int, mask: Any, target: np.ndarray) -> Any:
        return self._values.choose(np.minimum(observation, self._states - 1), steps_left, mask, target)


def network_trial(env: str, seed: int, keep: Path | None) -> list[str]:
    warnings.simplefilter("ignore")
    with tempfile.TemporaryDirectory() as scratch:
        settings: dict[str, Any] = {"algo": "iqn", "distortion": "neutral", "steps": 100_000, "episodes": 0}
        neutral = varq_torch.train(env, **settings, out=f"{scratch}/neutral")
        log = record(neutral, 200_000, seed)
        if keep:
            np.savez(keep / f"{env}-{seed}.npz", **log)
        varq_torch.train(data=log, **NETWORK_TASKS[env], seed=seed, out=f"{scratch}/run")
        real = varq_torch.evaluate(f"{scratch}/run", env=env, episodes=(episodes := 4000 if env == "trading" else 100))
        return [env, str(seed), f"{real.var:.4g}", f"{recorded_var(neutral, episodes):.4g}"]


def scale(rows: int) -> None:
    """Seconds and peak memory for reading a CSV log, each size in a process of its own."""
    print_header("Rows", "Seconds", "Peak GB")
    for size in (rows // 10, rows):
        print_row(f"{size:,}", *next(iter(in_parallel(_read, [(size,)], 2))))


def _read(rows: int) -> tuple[str, str]:
    import resource

    with tempfile.TemporaryDirectory() as scratch:
        with (path := Path(scratch, "log.csv")).open("w") as file:
            file.write("episode,step,state,action,reward\n")
            for first in range(0, rows, 100_000):
                numbers = np.random.default_rng(first).integers(1000, size=(100_000, 3)).tolist()
                file.writelines(
                    f"{row // 25},{row % 25},{s},{a % 5},{r / 100}\n" for row, (s, a, r) in enumerate(numbers, first)
                )
        begun = time.perf_counter()
        read_log(path, None)
        return f"{time.perf_counter() - begun:.1f}", f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}"


def main(
    parts: tuple[str, ...] = ("tables", "bounds", "networks", "scale"),
    domains: tuple[str, ...] = ("machine", "ruin", "inventory1", "cliff"),
    sizes: tuple[int, ...] = (200_000, 20_000),
    seeds: tuple[int, ...] = (0, 1, 2, 3, 4),
    logs: int = 200,
    keep: Path | None = None,
) -> None:
    """Print medians and the worst seed.

    Args:
        logs: How many logs try each kind of bound.
        keep: A folder for the networks' logs, which benchmarks/cql.py reads.
    """
    if "tables" in parts:
        tables(domains, sizes, seeds)
    if "bounds" in parts:
        print_header("Domain", "Estimator", "Bounds given", "False", "Median bound")
        jobs = [(domain, estimator, logs) for estimator in ("model", "weights") for domain in ("machine", "ruin")]
        for row in in_parallel(bound_trial, jobs):
            print_row(*row)
    if "networks" in parts:
        print_header("Task", "Seed", "True VaR", "Recorded policy's VaR")
        for row in in_parallel(network_trial, [(env, seed, keep) for seed in seeds for env in NETWORK_TASKS]):
            print_row(*row)
    if "scale" in parts:
        scale(10_000_000)


if __name__ == "__main__":
    tyro.cli(main)
