"""The tasks of finance and operations: VaR-Q against hand rules, IQN and PPO; warm starts; a batch simulator's gain."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, logged, print_header, print_row
from benchmarks.rules import RULES, returns_of

STEPS = 800_000
MEASURED = 1_200_000  # steps, for every policy


class Case(NamedTuple):
    task: str
    risk: str
    alpha: float
    grid: int | None = None

    @property
    def arguments(self) -> dict[str, Any]:
        return {"grid": self.grid} if self.grid else {}

    @property
    def episodes(self) -> int:
        return MEASURED // (10 if self.task in ("wealth", "trading") else 30)

    def figures(self, returns: np.ndarray) -> dict[str, float]:
        cvar = np.sort(returns)[: round(self.alpha * len(returns))].mean()
        return {"var": varq_torch.value_at_risk(returns, self.alpha), "cvar": float(cvar)}


CASES = [Case(task, risk, 0.05) for task in ("hedge", "gamma", "stock") for risk in ("var", "cvar")] + [
    Case("wealth", "var", 0.01),
    Case("wealth", "var", 0.01, grid=15),
    Case("wealth", "var", 0.05),
    Case("trading", "var", 0.1),
]
OURS: dict[str, dict[str, Any]] = {
    "varq": {},
    "iqn": {"algo": "iqn"},
    "neutral": {"algo": "iqn", "distortion": "neutral"},
}
COLUMNS = {"varq": "VaR-Q", "rule": "Hand rule", "iqn": "Risk-averse IQN", "neutral": "Neutral IQN", "ppo": "PPO"}


def hand_rule(case: Case) -> np.ndarray:
    """The returns of the best setting, which is chosen on other episodes."""
    rules = RULES[case.task].values()
    best = max(rules, key=lambda rule: case.figures(returns_of(case.task, {}, rule, 10_000, 1))[case.risk])
    return returns_of(case.task, {}, best, case.episodes, 0)


def trial(case: Case, learner: str, seed: int) -> dict[str, Any]:
    if learner == "rule":
        return case.figures(hand_rule(case))
    if learner not in OURS:
        from benchmarks.ppo import trained

        rule = trained(case.task, case.arguments, hand_rule(case), case.alpha, seed, STEPS)
        return case.figures(returns_of(case.task, case.arguments, rule, case.episodes, seed))
    from varq_torch.api.run import agent_of

    settings: dict[str, Any] = {
        "env_kwargs": case.arguments,
        "risk": case.risk,
        "alpha": case.alpha,
        "seed": seed,
    } | OURS[learner]
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        agent = agent_of(varq_torch.train(case.task, **settings, episodes=0, out=out))
        report, measured = agent.measure(agent.objective(), case.episodes)
        returns = measured.returns
    assert report.predicted is not None and report.objective is not None
    return case.figures(returns) | {
        "error": (report.predicted - report.objective) / returns.std(),
        "way": report.acting,
    }


def _job(case: Case, learner: str, seed: int) -> tuple[Case, str, int]:
    """Some trials serve several rows."""
    return (
        case if learner in ("varq", "iqn", "rule") else case._replace(risk="var"),
        learner,
        seed * (learner != "rule"),
    )


def quality(
    cases: list[Case],
    learners: tuple[str, ...],
    seeds: dict[str, tuple[int, ...]],
    log: Path | None,
    workers: int | None,
) -> None:
    jobs = [_job(case, name, seed) for name in learners for seed in seeds[name] for case in cases]
    done = dict(zip(map(repr, jobs), logged(trial, jobs, log, workers), strict=True))

    def cell(case: Case, learner: str, figure: str, worst: Any = min) -> str:
        values = [done[repr(_job(case, learner, seed))][figure] for seed in seeds[learner]]
        return f"{np.median(values):.4g} ({worst(values):.4g})"

    more = ["VaR-Q's CVaR", "Predicted − earned, in deviations"] * ("varq" in learners)
    print_header("Task", "Measure", *(COLUMNS[name] for name in learners), *more)
    for case in cases:
        cells = [cell(case, name, case.risk) for name in learners]
        if more:
            cells += [cell(case, "varq", "cvar"), cell(case, "varq", "error", lambda each: max(each, key=abs))]
        print_row(f"{case.task} {case.arguments or ''}", f"{case.risk} at {case.alpha}", *cells)


def carried_on(seed: int) -> list[float | None]:
    """VaRs on `hedge`: a run, and a few steps more. Then at σ = 0.3: that run, a fifth more, and a run from nothing."""
    wild = {"env_kwargs": {"sigma": 0.3}}
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):

        def run(name: str, **settings: Any) -> Any:
            return varq_torch.train("hedge", alpha=0.05, seed=seed, episodes=20_000, out=Path(out, name), **settings)

        calm = run("calm")
        reports = (
            calm.report,
            run("few", warm_start=calm, steps=2000).report,
            varq_torch.evaluate(calm, test_env="hedge", test_env_kwargs=wild["env_kwargs"]),
            run("warm", warm_start=calm, steps=STEPS // 5, **wild).report,
            run("cold", **wild).report,
        )
    return [report.var for report in reports]


def warm(seeds: tuple[int, ...], workers: int | None) -> None:
    figures = np.array(list(in_parallel(carried_on, [(seed,) for seed in seeds], workers)))
    print()
    print_header("σ = 0.2", "2,000 steps more", "Unchanged at σ = 0.3", "Carried on there", "From nothing there")
    print_row(*(f"{np.median(each):.3f} ({each.min():.3f})" for each in figures.T))


def speed(seed: int) -> None:
    """Whole default runs of `hedge`, one after the other."""
    seconds = []
    for env, steps in (("hedge", 2000), ("hedge", STEPS), ("varq_torch/hedge-v0", STEPS)):  # the first compiles
        with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
            begun = time.perf_counter()
            varq_torch.train(env, steps=steps, seed=seed, out=out)
            seconds.append(time.perf_counter() - begun)
    _, batch, copies = seconds
    print(f"\nhedge takes {batch:.0f} s on arrays, and {copies:.0f} s a copy at a time: {copies / batch:.1f}×")


def main(
    parts: tuple[str, ...] = ("quality", "warm", "speed"),
    tasks: tuple[str, ...] = tuple(RULES),
    learners: tuple[str, ...] = tuple(COLUMNS),
    seeds: tuple[int, ...] = (0, 1, 2),
    rival_seeds: tuple[int, ...] | None = None,
    log: Path | None = None,
    workers: int | None = None,
) -> None:
    """Print medians and the worst seed. The defaults were tuned on seeds from 100 up.

    Args:
        rival_seeds: Those of IQN and PPO, if they are to have fewer.
        log: A file to which each trial's figures are added. Those that it holds already are not run again.
    """
    if "quality" in parts:
        own = dict.fromkeys(COLUMNS, rival_seeds or seeds) | {"varq": seeds}
        quality([case for case in CASES if case.task in tasks], learners, own, log, workers)
    if "warm" in parts:
        warm(seeds, workers)
    if "speed" in parts:
        speed(seeds[0])


if __name__ == "__main__":
    tyro.cli(main)
