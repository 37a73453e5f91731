"""These are the experiments of Hau et al., "Q-learning for Quantile MDPs", cut into jobs that can run in parallel."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np

from varq_torch.config.settings import ProblemSettings, SolveSettings, TrainSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.rollout import fresh_episodes
from varq_torch.evaluation.solved.methods import QuantileSolver
from varq_torch.policies.objectives import VaR
from varq_torch.policies.player import Player
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Distribution
from varq_torch.tabular.bounds import solve_grid
from varq_torch.tabular.domains import PAPER_DOMAINS
from varq_torch.training.planning.defaults import make_recipe

# The paper plots its results at these levels: 0.05, 0.15, ..., 0.95.
ALPHAS = tuple(round(0.05 + 0.1 * i, 2) for i in range(10))

# It runs Q-learning with these values of the soft-quantile loss's κ.
KAPPAS = (1e-4, 1e-8, 1e-12, 0.0)

# It compares these methods of `solve`. The first is its Algorithm 1, and the rest are baselines.
METHODS = ("var", "nested-var", "markov-var", "mean", "cvar", "evar")

# Its Table 1 is for this level.
TABLE_ALPHA = 0.25

# The names of Algorithm 3's series end in this. Those of Algorithm 2 have no suffix.
ALGORITHM_3_SUFFIX = ", Algorithm 3"

# The paper measures each policy on this many episodes.
_PUBLISHED_EPISODES = 10_000

# A result may differ from the paper's by this many standard errors.
# With 42 cells to compare, two standard errors would flag some by chance.
_STANDARD_ERRORS = 3

# The distance to the DP's values is logged this many times during Q-learning, and after its first sweep.
_LOGGED_POINTS = 100

# This is the paper's Table 1. Its columns are in the order of PAPER_DOMAINS.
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
    """An effort says how large the experiments are. A folder's reproduce.json holds these fields.

    Attributes:
        grids: The sizes J of the grids of levels. The finest serves Table 1 and the comparison across levels.
        alphas: The levels at which the policies are measured.
        episodes: The number of episodes on which each is measured.
        learning_cells: The size J of Q-learning's grid.
        sweeps: The length of Q-learning, in sweeps over all states and actions.
    """

    grids: tuple[int, ...]
    alphas: tuple[float, ...]
    episodes: int
    learning_cells: int
    sweeps: int


FULL = Effort(grids=(16, 256, 4096), alphas=ALPHAS, episodes=100_000, learning_cells=256, sweeps=20_000)
QUICK = Effort(grids=(16, 64, 128), alphas=(0.05, 0.25, 0.65), episodes=2000, learning_cells=16, sweeps=200)


@dataclass(frozen=True)
class Job:
    """A job is one part of the paper's experiments on one domain. The part "learning" has a job for each κ."""

    part: str
    domain: str
    effort: Effort
    seed: int
    kappa: float | None = None

    @property
    def name(self) -> str:
        """The name identifies the job in messages, and is that of the file with its results."""
        if self.kappa is None:
            return f"{self.part}-{self.domain}"
        return f"{self.part}-{self.domain}-{self.kappa:g}"


class PaperRow(TypedDict, total=False):
    """A row holds one number of the results. Each part has only some of the keys, which are its CSV file's columns.

    Attributes:
        domain: The name of the domain.
        kappa: Q-learning's κ.
        quantiles: The size J of the grid.
        alpha: The level.
        method: A row of Table 1: one of `METHODS`, or "lower bound" or "upper bound".
        series: The line of a plot that the number belongs to.
        sweep: The number of sweeps of Q-learning so far.
        value: The number: a VaR, a bound on it, or a W1 distance.
        low: The lowest VaR that sampling error would allow the paper to have measured.
        high: The highest such VaR.
        published: The value in the paper's Table 1.
        agrees: Whether that lies between `low` and `high`, up to its rounding.
    """

    domain: str
    kappa: float | None
    quantiles: int
    alpha: float
    method: str
    series: str
    sweep: int
    value: float
    low: float
    high: float
    published: float
    agrees: bool


def run_job(job: Job) -> list[PaperRow]:
    """Run one job, and return its rows."""
    problem = make_problem(ProblemSettings(env=job.domain))
    run_part = {"table": _run_table, "levels": _run_levels, "grids": _run_grids, "learning": _run_learning}[job.part]
    return [{"domain": job.domain, **row} for row in run_part(job, problem)]


def _run_table(job: Job, problem: Problem) -> list[PaperRow]:
    """Compute one column of Table 1, and say of each entry whether it agrees with the published one."""
    column = PAPER_DOMAINS.index(job.domain)
    rounding = 0.05 if job.domain == "riverswim" else 0.005  # The paper gives that column one decimal, and others two.
    rows = _compare_methods(job, problem, [TABLE_ALPHA])
    for row in rows:
        published = _PUBLISHED[row["method"]][column]
        row["published"] = published
        row["agrees"] = bool(row["low"] - rounding <= published <= row["high"] + rounding)
    return rows


def _run_levels(job: Job, problem: Problem) -> list[PaperRow]:
    """Measure every method's policy at every level."""
    return _compare_methods(job, problem, job.effort.alphas)


def _compare_methods(job: Job, problem: Problem, alphas: Sequence[float]) -> list[PaperRow]:
    """Return each method's measured VaR at these levels, on the finest grid, with Algorithm 1's two bounds."""
    rows = []
    for method in METHODS:
        solver = _make_solver(problem, method, job.effort.grids[-1])
        for alpha in alphas:
            player, _ = solver.player(VaR(alpha))
            returns = _measure_returns(job, problem, player)
            low, high = _sampling_range(returns, alpha, job.effort.episodes)
            rows.append(PaperRow(alpha=alpha, method=method, value=returns.var(alpha), low=low, high=high))
            if method == "var":
                for name, value in _bounds(solver, alpha).items():
                    rows.append(PaperRow(alpha=alpha, method=name, value=value, low=value, high=value))
    return rows


def _run_grids(job: Job, problem: Problem) -> list[PaperRow]:
    """Return for each size of grid and each level the two bounds on the optimum, and what their policies earn."""
    rows = []
    for grid_size in job.effort.grids:
        solver = _make_solver(problem, "var", grid_size)
        for alpha in job.effort.alphas:
            values = _bounds(solver, alpha)
            for bound in ("lower", "upper"):
                player, _ = solver.player(VaR(alpha), bound)
                values[f"{bound} policy"] = _measure_returns(job, problem, player).var(alpha)
            for series, value in values.items():
                rows.append(PaperRow(quantiles=grid_size, alpha=alpha, series=series, value=value))
    return rows


def _run_learning(job: Job, problem: Problem) -> list[PaperRow]:
    """Follow Algorithm 2, and Algorithm 3 with J/4 uniform draws, on their way to the DP's values."""
    grid_size = job.effort.learning_cells
    model = problem.known_model("compare")
    exact = solve_grid(model, problem.discounting, Grid(grid_size, "lower")).start
    rows = _train(job, problem, exact, samples=0, suffix="")
    rows += _train(job, problem, exact, samples=grid_size // 4, suffix=ALGORITHM_3_SUFFIX)

    solver = _make_solver(problem, "var", grid_size)
    for alpha in job.effort.alphas:
        player, _ = solver.player(VaR(alpha))
        value = _measure_returns(job, problem, player).var(alpha)
        rows.append(PaperRow(series="DP policy", alpha=alpha, value=value))
    return [{"kappa": job.kappa, **row} for row in rows]


def _train(job: Job, problem: Problem, exact: Distribution, samples: int, suffix: str) -> list[PaperRow]:
    """Train by the paper's protocol. Return the W1 distance along the way, and what the policy earns at each level.

    Args:
        job: It gives κ, the seed and the effort.
        problem: The domain.
        exact: The DP's quantile function at the start, to which the distance is taken.
        samples: The number of levels that each update samples, or 0 to update all of them.
        suffix: The end of the names of the two series.
    """
    # These import torch, which the other parts do not need.
    from varq_torch.evaluation.agent import Agent
    from varq_torch.training.devices import seeded_torch
    from varq_torch.training.learner import Learner
    from varq_torch.training.trainer import Trainer

    effort = job.effort
    settings = TrainSettings(
        preset="paper",
        kappa=job.kappa,
        quantiles=effort.learning_cells,
        samples=samples,
        steps=effort.sweeps,
        seed=job.seed,
    )
    recipe = make_recipe(settings, problem)
    log_every = effort.sweeps // _LOGGED_POINTS

    rows = []
    with seeded_torch(recipe):
        learner = Learner(problem, recipe)
        agent = Agent(problem, recipe, learner.values, problem.starts(job.seed))
        for sweep, _ in enumerate(Trainer(learner).updates(), start=1):
            if sweep == 1 or sweep % log_every == 0:
                learned = learner.values().start_distribution(agent.starts)
                rows.append(PaperRow(series=f"w1{suffix}", sweep=sweep, value=learned.distance(exact)))

        for alpha in effort.alphas:
            objective = agent.objective(alpha)
            choice = agent.choose_rule(objective, calibrating=False).choice
            value = _measure_returns(job, problem, agent.player(objective, choice)).var(alpha)
            rows.append(PaperRow(series=f"learned policy{suffix}", alpha=alpha, value=value))
    return rows


def _make_solver(problem: Problem, method: str, grid_size: int) -> QuantileSolver:
    return QuantileSolver(problem, SolveSettings.of(method=method, quantiles=grid_size))


def _bounds(solver: QuantileSolver, alpha: float) -> dict[str, float]:
    """Return Algorithm 1's two bounds on the optimal VaR, under their names in Table 1."""
    optimum = solver.optimum
    return {"lower bound": optimum.lower.var(alpha), "upper bound": optimum.upper.var(alpha)}


def _measure_returns(job: Job, problem: Problem, player: Player) -> Distribution:
    """Play the job's fresh episodes, and return the distribution of their returns."""
    episodes = fresh_episodes(problem, player, job.effort.episodes, job.seed)
    return Distribution.of(episodes.returns)


def _sampling_range(returns: Distribution, alpha: float, episodes: int) -> tuple[float, float]:
    """Return the range in which sampling error, here and in the paper, could have put the paper's measured VaR."""
    level_variance = alpha * (1 - alpha) * (1 / _PUBLISHED_EPISODES + 1 / episodes)
    level_error = _STANDARD_ERRORS * math.sqrt(level_variance)
    low_level, high_level = np.clip([alpha - level_error, alpha + level_error], 0, 1)
    return returns.var(low_level), returns.var(high_level)
