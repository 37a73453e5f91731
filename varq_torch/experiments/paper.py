"""The experiments of Hau et al., one job at a time."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from varq_torch.config.settings import ProblemSettings, SolveSettings, TrainSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.risks import VaR
from varq_torch.evaluation.rollout import fresh_episodes
from varq_torch.evaluation.solved.methods import Method
from varq_torch.experiments.display import Row
from varq_torch.policies.player import Player
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Distribution
from varq_torch.tabular.bounds import solve_grid
from varq_torch.tabular.domains import PAPER_DOMAINS
from varq_torch.training.planning.defaults import make_recipe

ALPHAS = tuple(round(0.05 + 0.1 * i, 2) for i in range(10))
KAPPAS = (1e-4, 1e-8, 1e-12, 0.0)
METHODS = ("var", "nested-var", "markov-var", "mean", "cvar", "evar")
TABLE_ALPHA = 0.25
SAMPLED = ", Algorithm 3"  # ends the names of its series; those of Algorithm 2 have no ending
_PUBLISHED_EPISODES = 10_000
_ERRORS = 3  # standard errors: with 42 cells to compare, two would flag some by chance
# Table 1 of the paper, in the order of PAPER_DOMAINS.
_PUBLISHED = {
    "upper bound": (-9.11, 237.19, 970.08, -2.79, -14348.60, 50.0, 4.78),
    "var": (-9.11, 237.05, 968.31, -2.84, -14348.60, 50.0, 4.78),
    "lower bound": (-9.11, 236.88, 967.60, -2.85, -14348.60, 50.0, 4.78),
    "nested-var": (-86.10, 202.49, 953.00, -20.00, -14348.60, 50.0, 0.00),
    "markov-var": (-9.20, 234.75, 953.00, -18.21, -14348.60, 50.0, 0.00),
    "mean": (-9.72, 234.60, 957.45, -2.95, -15077.83, 32.8, 3.14),
    "cvar": (-9.72, 232.31, 956.57, -4.12, -14348.60, 50.0, 3.14),
    "evar": (-9.72, 234.98, 957.45, -2.95, -14348.60, 50.0, 2.82),
}
TABLE_ROWS = tuple(_PUBLISHED)


@dataclass(frozen=True)
class Effort:
    grids: tuple[int, ...]  # the finest serves Table 1 and the comparison across levels
    alphas: tuple[float, ...]
    episodes: int
    learning_cells: int
    sweeps: int


FULL = Effort((16, 256, 4096), ALPHAS, 100_000, 256, 20_000)
QUICK = Effort((16, 64, 128), (0.05, 0.25, 0.65), 2000, 16, 200)


@dataclass(frozen=True)
class Job:
    part: str
    domain: str
    effort: Effort
    seed: int
    kappa: float | None = None

    @property
    def name(self) -> str:
        return f"{self.part}-{self.domain}" + ("" if self.kappa is None else f"-{self.kappa:g}")


def run_job(job: Job) -> list[Row]:
    problem = make_problem(ProblemSettings(env=job.domain))
    part = {"table": _table, "levels": _levels, "grids": _grids, "learning": _learning}[job.part]
    return [{"domain": job.domain, **row} for row in part(job, problem)]


def _table(job: Job, problem: Problem) -> list[Row]:
    rows = _compare_methods(job, problem, (TABLE_ALPHA,))
    for row in rows:
        row["published"] = published = _PUBLISHED[row["method"]][PAPER_DOMAINS.index(job.domain)]
        rounding = 0.05 if job.domain == "riverswim" else 0.005
        row["agrees"] = bool(row["low"] - rounding <= published <= row["high"] + rounding)
    return rows


def _levels(job: Job, problem: Problem) -> list[Row]:
    return _compare_methods(job, problem, job.effort.alphas)


def _compare_methods(job: Job, problem: Problem, alphas: tuple[float, ...]) -> list[Row]:
    rows = []
    for method in METHODS:
        solution = _solution(problem, method, job.effort.grids[-1])
        for alpha in alphas:
            rows.append(
                {"alpha": alpha, "method": method, **_measure(job, problem, solution.player(VaR(alpha))[0], alpha)}
            )
            if method == "var":
                for name, value in _bounds(solution, alpha).items():
                    rows.append({"alpha": alpha, "method": name, "value": value, "low": value, "high": value})
    return rows


def _grids(job: Job, problem: Problem) -> list[Row]:
    rows = []
    for cells in job.effort.grids:
        solution = _solution(problem, "var", cells)
        for alpha in job.effort.alphas:
            values = _bounds(solution, alpha)
            for bound in ("lower", "upper"):
                values[f"{bound} policy"] = _measure(job, problem, solution.player(VaR(alpha), bound)[0], alpha)[
                    "value"
                ]
            rows += [
                {"quantiles": cells, "alpha": alpha, "series": name, "value": value} for name, value in values.items()
            ]
    return rows


def _learning(job: Job, problem: Problem) -> list[Row]:
    """Follow Algorithm 2, and Algorithm 3 with J/4 uniform draws, on their way to the DP's values."""
    cells = job.effort.learning_cells
    exact = solve_grid(problem.known_model("compare"), problem.discounting, Grid(cells, "lower")).start
    rows = _learned(job, problem, exact, samples=0, ending="")
    rows += _learned(job, problem, exact, samples=cells // 4, ending=SAMPLED)
    solution = _solution(problem, "var", cells)
    for alpha in job.effort.alphas:
        value = _measure(job, problem, solution.player(VaR(alpha))[0], alpha)["value"]
        rows.append({"series": "DP policy", "alpha": alpha, "value": value})
    return [{"kappa": job.kappa, **row} for row in rows]


def _learned(job: Job, problem: Problem, exact: Distribution, samples: int, ending: str) -> list[Row]:
    """Train by the paper's protocol. Return W1 along the way, and what the policy earns at each level."""
    from varq_torch.evaluation.agent import Agent  # the other parts need no torch
    from varq_torch.training.devices import seeded_torch
    from varq_torch.training.learner import Learner
    from varq_torch.training.loop import Trainer

    sweeps = job.effort.sweeps
    cells = job.effort.learning_cells
    settings = TrainSettings(
        preset="paper", kappa=job.kappa, quantiles=cells, samples=samples, steps=sweeps, seed=job.seed
    )
    recipe = make_recipe(settings, problem)
    rows: list[Row] = []
    with seeded_torch(recipe):
        learner = Learner(problem, recipe)
        agent = Agent(problem, recipe, learner.values, problem.starts(job.seed))
        for sweep, _ in enumerate(Trainer(learner).updates(), start=1):
            if sweep == 1 or sweep % (sweeps // 100) == 0:
                distance = learner.values().start(agent.starts).distance(exact)
                rows.append({"series": f"w1{ending}", "sweep": sweep, "value": distance})
        for alpha in job.effort.alphas:
            risk = agent.risk(alpha)
            player = agent.player(risk, agent.aim(risk, calibrating=False).aim)
            value = _measure(job, problem, player, alpha)["value"]
            rows.append({"series": f"learned policy{ending}", "alpha": alpha, "value": value})
    return rows


def _solution(problem: Problem, method: Any, cells: int) -> Method:
    return Method(problem, SolveSettings(method=method, quantiles=cells))


def _bounds(solution: Method, alpha: float) -> dict[str, float]:
    optimum = solution.optimum
    return {"lower bound": optimum.lower.var(alpha), "upper bound": optimum.upper.var(alpha)}


def _measure(job: Job, problem: Problem, player: Player, alpha: float) -> Row:
    """VaR, and the range in which sampling error would put a measurement of the paper's size."""
    returns = Distribution.of(fresh_episodes(problem, player, job.effort.episodes, job.seed).returns)
    error = _ERRORS * math.sqrt(alpha * (1 - alpha) * (1 / _PUBLISHED_EPISODES + 1 / job.effort.episodes))
    low, value, high = (returns.var(level) for level in np.clip([alpha - error, alpha, alpha + error], 0, 1))
    return {"value": value, "low": low, "high": high}
