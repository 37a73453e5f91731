"""`varq frontier` measures the best policy for each level α, to show what each level costs."""

import os
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, Unpack

from varq_torch.config.keywords import as_tuple, flag, show_keywords
from varq_torch.config.settings import FrontierKeywords, FrontierSettings, SolveSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.measurer import Measurement, measure
from varq_torch.evaluation.solved.methods import QuantileSolver
from varq_torch.evaluation.solved.solver import Solver, make_solver
from varq_torch.exceptions import PredictionWarning
from varq_torch.experiments.display import markdown, unique, write_rows
from varq_torch.experiments.frontier_report import RISK_NEUTRAL, FrontierPoint, draw_frontier, frontier_table
from varq_torch.experiments.results_folder import results_folder
from varq_torch.policies.objectives import OBJECTIVES, Objective, VaR
from varq_torch.support.errors import InputError
from varq_torch.support.files import write_file
from varq_torch.support.progress import stage
from varq_torch.support.types import JsonObject

if TYPE_CHECKING:  # The frontier of a known model must not import torch.
    from varq_torch.api.run import Run
    from varq_torch.experiments.frontier_runs import RunSet
    from varq_torch.experiments.limit_curve import LimitPoint

# These settings describe a known model. A run brings its own.
_MODEL_SETTINGS = ("risk", "env_kwargs", "start", "outcome", "gamma", "horizon")

_FILES = ("frontier.csv", "frontier.png", "limits.csv", "limits.png")


@dataclass(frozen=True)
class Frontier:
    """A frontier is the result of `frontier`. Its `limits_` fields are None unless some run can keep a limit.

    Attributes:
        out: The folder.
        csv: The path of frontier.csv.
        figure: The path of frontier.png.
        rows: The rows of frontier.csv, each a dictionary.
        table: The main columns, as Markdown.
        limits_csv: The path of limits.csv, which has the mean against the limit.
        limits_figure: The path of limits.png.
        limits_rows: The rows of limits.csv.
        limits_table: Their main columns, as Markdown.
    """

    out: str
    csv: str
    figure: str
    rows: list[JsonObject]
    table: str
    limits_csv: str | None = None
    limits_figure: str | None = None
    limits_rows: list[JsonObject] | None = None
    limits_table: str | None = None


class _PlannedPoint(NamedTuple):
    """A planned point names a policy and a level, and holds the function that will measure it."""

    policy: str
    alpha: float
    measure: Callable[[], Measurement]


def frontier(
    *runs: "Run | str | os.PathLike[str]", progress: bool = False, **settings: Unpack[FrontierKeywords]
) -> Frontier:
    """Measure each level's policy, of `runs` or solved for `env`. The keywords are the flags of `varq frontier`.

    Each of `runs` is a run or its folder. `progress` shows progress bars on standard error. The result has `rows`, a
    Markdown `table`, and the paths `csv` and `figure`.

    Examples:
        >>> import varq_torch
        >>> result = varq_torch.frontier(env="ruin", alpha=0.4, risk="var", horizon=5, episodes=1000)
        >>> [(row["policy"], round(row["var"], 2)) for row in result.rows]
        [('best VaR', 1.39), ('risk-neutral', 1.39)]
    """
    checked = FrontierSettings.of(**settings)
    alphas = sorted(set(as_tuple(checked.alpha)))
    if checked.episodes == 0:
        raise InputError("A frontier needs at least one episode to measure on.")

    run_set = None
    if runs:
        run_set = _open_runs(runs, checked)
        problem = run_set.problem
        planned = _plan_for_runs(run_set, alphas)
    else:
        problem, planned = _plan_for_model(alphas, checked)

    has_risk_neutral = any(point.policy == RISK_NEUTRAL for point in planned)
    if problem.model is not None and not has_risk_neutral:
        mean_solver = QuantileSolver(problem, SolveSettings(method="mean"))
        objectives = [VaR(alpha) for alpha in alphas]
        planned += _plan_for_solver(RISK_NEUTRAL, mean_solver, objectives, problem, checked)

    with results_folder(checked.out, "frontier", _FILES) as out:
        points = _measure_points(planned, progress)
        result = _write_frontier(out, problem.name, points)
        if run_set is None:
            return result
        with stage("Trying limits", progress):
            limit_points = run_set.measure_limit_curves()
        return _write_limit_curves(result, limit_points)


show_keywords(frontier, FrontierSettings)


def _open_runs(runs: Sequence["Run | str | os.PathLike[str]"], settings: FrontierSettings) -> "RunSet":
    """Open the runs, after refusing any setting that is only for a known model."""
    from varq_torch.experiments.frontier_runs import RunSet

    for name in _MODEL_SETTINGS:
        if getattr(settings, name) is not None:
            raise InputError(f"{flag(name)} is for a model. A run brings its own.")
    return RunSet(runs, settings)


def _plan_for_runs(run_set: "RunSet", alphas: list[float]) -> list[_PlannedPoint]:
    """Plan a point for each run at each level. A run that was trained for one level has only that."""
    planned = []
    for name, agent in run_set.named_agents:
        run_alphas = [agent.recipe.alpha] if agent.recipe.for_one_alpha else alphas
        for alpha in run_alphas:
            planned.append(_PlannedPoint(name, alpha, partial(run_set.measure, agent, alpha)))
    return planned


def _plan_for_model(alphas: list[float], settings: FrontierSettings) -> tuple[Problem, list[_PlannedPoint]]:
    """Open a known model, and plan a point for the optimal policy of each risk measure at each level."""
    if settings.env is None or settings.model or settings.algo or settings.acting or settings.limits:
        raise InputError(
            "Name one or more runs, or a known model with --env. --model, --algo, --acting and --limits are for runs."
        )
    solve_settings = SolveSettings(
        env=settings.env,
        env_kwargs=settings.env_kwargs,
        start=settings.start,
        outcome=settings.outcome,
        gamma=settings.gamma,
        horizon=settings.horizon,
    )
    problem = make_problem(solve_settings)

    solvable = [name for name, measure in OBJECTIVES.items() if measure.has_solver]
    risk_names = unique(as_tuple(settings.risk)) if settings.risk else solvable
    planned = []
    for risk_name in risk_names:
        objective_class = OBJECTIVES[risk_name]
        objectives = [objective_class(alpha) for alpha in alphas]
        solver = make_solver(objective_class(solve_settings.alpha), problem, solve_settings)  # It serves every level.
        planned += _plan_for_solver(f"best {objective_class.label}", solver, objectives, problem, settings)
    return problem, planned


def _plan_for_solver(
    name: str, solver: Solver, objectives: Sequence[Objective], problem: Problem, settings: FrontierSettings
) -> list[_PlannedPoint]:
    """Plan a point for the solver's policy for each objective."""
    # Runs are measured in their test environment if they have one, so a policy that stands beside them is too.
    measured_problem = problem if problem.test is None else problem.test

    def measure_solved(objective: Objective) -> Measurement:
        player, _ = solver.player(objective)
        episodes = settings.episodes
        if episodes is None:
            episodes = measured_problem.measured_episodes()
        with problem.playing():
            return measure(
                measured_problem, player, objective, predicted=None, episodes=episodes, seed=settings.seed, optima=[]
            )

    return [_PlannedPoint(name, objective.alpha, partial(measure_solved, objective)) for objective in objectives]


def _measure_points(planned: list[_PlannedPoint], progress: bool) -> list[FrontierPoint]:
    """Measure the planned points, in ascending order of their levels."""
    points = []
    with stage("Measuring", progress, len(planned)) as advance, warnings.catch_warnings():
        warnings.simplefilter("ignore", PredictionWarning)  # The frontier shows only what is measured.
        for point in sorted(planned, key=lambda point: point.alpha):
            points.append(FrontierPoint.from_measurement(point.policy, point.alpha, point.measure()))
            advance(len(points))
    return points


def _write_frontier(out: Path, title: str, points: list[FrontierPoint]) -> Frontier:
    """Write frontier.csv and frontier.png."""
    csv_path = out / "frontier.csv"
    figure_path = out / "frontier.png"
    rows = [point.to_dict() for point in points]
    write_rows(csv_path, rows)
    write_file(figure_path, draw_frontier(title, points))

    table = markdown(frontier_table(points))
    return Frontier(out=str(out), csv=str(csv_path), figure=str(figure_path), rows=rows, table=table)


def _write_limit_curves(result: Frontier, points: list["LimitPoint"]) -> Frontier:
    """Write limits.csv and limits.png if there are any points, and return the result with their fields set."""
    from varq_torch.experiments.limit_curve import draw_limit_curves, limit_table

    if not points:
        return result
    csv_path = Path(result.out, "limits.csv")
    figure_path = Path(result.out, "limits.png")
    rows = [point.to_dict() for point in points]
    write_rows(csv_path, rows)
    write_file(figure_path, draw_limit_curves(points))

    table = markdown(limit_table(points))
    return replace(
        result, limits_csv=str(csv_path), limits_figure=str(figure_path), limits_rows=rows, limits_table=table
    )
