"""The limit curve plots a run's best mean return against a limit on its VaR or CVaR, to show what safety costs."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import cycle

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from varq_torch.config.rules import check_limit
from varq_torch.envs.history.periods import CALIBRATION
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.measuring.paired import MEASURES, Intervals, confidence_intervals
from varq_torch.exceptions import LimitWarning, PredictionWarning
from varq_torch.experiments.display import COLOURS, RC_PARAMS, Table, png, short_number, unique
from varq_torch.policies.objectives import OBJECTIVES, Objective, make_objective
from varq_torch.support.errors import InputError
from varq_torch.support.numbers import format_exact, format_near_limit
from varq_torch.support.types import JsonObject
from varq_torch.training.devices import seeded_torch

# The default limits lie at these fractions of the way from the risk-neutral policy's VaR or CVaR to the best one.
_LIMIT_FRACTIONS = (0.3, 0.55, 0.8)


@dataclass(frozen=True)
class LimitPoint:
    """A point of the curve is one policy of a run, with what was measured for it. It is a row of limits.csv.

    Attributes:
        policy: The name of the run.
        goal: What the policy maximises: "best mean", "best VaR", "best CVaR", or "limit" for the mean within one.
        alpha: The level of the risk measure.
        measure: The name of the risk measure that the limits apply to.
        limit: The limit, or None at the two ends of the curve.
        limit_met: Whether calibration found a policy that keeps the limit.
        limit_confirmed: Whether the measured episodes show with 95% confidence that it does.
        statistics: The measured VaR, CVaR and mean, by name.
        episodes: The number of measured episodes.
        intervals: The 95% interval of each statistic. It is empty if none can be trusted.
    """

    policy: str
    goal: str
    alpha: float
    measure: str
    limit: float | None
    limit_met: bool | None
    limit_confirmed: bool | None
    statistics: dict[str, float]
    episodes: int
    intervals: Intervals

    @property
    def risk_value(self) -> float:
        """This is the measured value of the risk measure that the limits apply to."""
        return self.statistics[self.measure]

    @property
    def mean(self) -> float:
        return self.statistics["mean"]

    def to_dict(self) -> JsonObject:
        """Return the point's row of limits.csv."""
        row: JsonObject = {
            "policy": self.policy,
            "goal": self.goal,
            "alpha": self.alpha,
            "measure": self.measure,
            "limit": self.limit,
            "limit_met": self.limit_met,
            "limit_confirmed": self.limit_confirmed,
            **self.statistics,
            "episodes": self.episodes,
        }
        for name, (low, high) in self.intervals.items():
            row[f"{name}_low"] = low
            row[f"{name}_high"] = high
        return row


def has_limit_curve(agent: Agent) -> bool:
    """Return whether the run can be calibrated to a limit, on a risk measure that has confidence intervals."""
    try:
        check_limit(agent.recipe, bool(agent.problem.record), None)
    except InputError:
        return False
    return agent.problem.playable and agent.recipe.risk in MEASURES


def measure_limit_curve(
    name: str, agent: Agent, alpha: float, episodes: int, seed: int, limits: Sequence[float] | None = None
) -> list[LimitPoint]:
    """Calibrate and measure the policies along a run's curve, all on the same episodes.

    Args:
        name: What the points call the run.
        agent: The run's agent. Its own reports are left as they are.
        alpha: The level of the risk measure.
        episodes: The number of episodes on which each policy is measured.
        seed: Seeds those episodes.
        limits: The limits to try. By default three are placed between the two ends.

    Returns:
        The policy with the best mean, then one for each limit in ascending order, then the one with the best measure.
    """
    objective = make_objective(agent.recipe.risk, alpha)
    agent.drop_stale_results()
    agent = replace(agent, reports={})  # The run keeps only the reports that its user asked for.
    mean_rule = CalibrationResult(TargetedRule("mean", target=0.0))
    risk_neutral_agent = replace(agent, calibrated={objective: mean_rule})

    def measure_point(agent: Agent, objective: Objective, goal: str) -> LimitPoint:
        report, measurement = agent.measure(objective, episodes, seed)
        return LimitPoint(
            policy=name,
            goal=goal,
            alpha=alpha,
            measure=report.risk,
            limit=objective.limit,
            limit_met=report.limit_met,
            limit_confirmed=report.limit_confirmed,
            statistics={statistic: getattr(report, statistic) for statistic in MEASURES},
            episodes=report.episodes,
            intervals=confidence_intervals(measurement, None, alpha, seed),
        )

    with agent.problem.playing(), seeded_torch(agent.recipe), warnings.catch_warnings():
        # The points show no predictions, and they say themselves whether a limit was met.
        warnings.simplefilter("ignore", PredictionWarning)
        warnings.simplefilter("ignore", LimitWarning)

        best_mean = measure_point(risk_neutral_agent, objective, "best mean")
        safest = measure_point(agent, objective, f"best {objective.label}")
        if limits is None:
            ends = [best_mean, safest]
            if agent.problem.test or agent.problem.periods:  # A test must not choose the limits that it then confirms.
                untested = map(_where_calibrated, (risk_neutral_agent, agent))
                with warnings.catch_warnings(action="ignore"):
                    ends = [measure_point(each, objective, goal="") for each in untested]
            limits = _default_limits(ends[0].risk_value, ends[1].risk_value)

        within_limits = []
        for limit in sorted(set(limits)):
            within_limits.append(measure_point(agent, replace(objective, limit=float(limit)), "limit"))
    return [best_mean, *within_limits, safest]


def _where_calibrated(agent: Agent) -> Agent:
    """Return an agent with the same calibrations, which is measured where it calibrates and not on its test."""
    problem = replace(agent.problem, test=None)
    if problem.periods:
        problem = problem.reporting(CALIBRATION)
    return replace(agent, problem=problem, reports={})


def _default_limits(low: float, high: float) -> list[float]:
    """Return limits between two values, rounded to the second significant digit of the distance between those."""
    if not high > low:
        return []
    span = high - low
    decimals = 1 - int(np.floor(np.log10(span)))
    return [round(low + fraction * span, decimals) for fraction in _LIMIT_FRACTIONS]


def limit_table(points: Sequence[LimitPoint]) -> Table:
    """Return a table with each policy's goal, its measured risk and mean, and whether its limit is confirmed."""
    header = ["Policy", "Goal", f"Measured {_measure_labels(points)}", "Mean", "Limit confirmed"]
    rows = []
    for point in points:
        if point.limit is None:
            goal = point.goal
            risk_value = short_number(point.risk_value)
        else:
            goal = f"{OBJECTIVES[point.measure].label} ≥ {format_exact(point.limit)}"
            risk_value = format_near_limit(point.risk_value, point.limit)
        rows.append([point.policy, goal, risk_value, short_number(point.mean), _describe_confirmation(point)])
    return Table(header, rows)


def _describe_confirmation(point: LimitPoint) -> str:
    """Return the text of a point's cell in the column "Limit confirmed"."""
    if point.limit_confirmed:
        return "yes"
    if point.limit_met is False:
        return "no policy was shown to keep it"
    if point.limit_confirmed is None:
        return ""
    return "no"


def _measure_labels(points: Sequence[LimitPoint]) -> str:
    return " or ".join(unique(OBJECTIVES[point.measure].label for point in points))


@matplotlib.rc_context(RC_PARAMS)
def draw_limit_curves(
    points: Sequence[LimitPoint], other_policies: Mapping[str, tuple[float, float]] | None = None
) -> bytes:
    """Draw each run's curve, and return the PNG.

    Args:
        points: The points of one run or of several.
        other_policies: More policies to mark, by name. Each has its VaR or CVaR, and its mean.
    """
    if other_policies is None:
        other_policies = {}
    figure = Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()

    legend_lines = {}
    for name, colour in zip(unique(point.policy for point in points), cycle(COLOURS)):
        run_points = [point for point in points if point.policy == name]
        legend_lines[name] = _draw_curve(axes, run_points, colour)
    for (name, (risk_value, mean)), marker in zip(other_policies.items(), cycle("sD^vP")):
        legend_lines[name] = axes.plot(risk_value, mean, marker=marker, color="0.3", linestyle="")[0]

    axes.set_xlabel(f"Measured {_measure_labels(points)} at α = {points[0].alpha:g}. Right is safer")
    axes.set_ylabel("Mean return")
    axes.set_title("The mean against the limit, with 95% intervals", loc="left")
    axes.margins(0.1, 0.15)
    axes.legend(legend_lines.values(), legend_lines.keys(), frameon=False)
    return png(figure)


def _draw_curve(axes: Axes, points: Sequence[LimitPoint], colour: str) -> Line2D:
    """Draw one run's points with their intervals and labels, and return the line that joins them."""
    risk_values = [point.risk_value for point in points]
    means = [point.mean for point in points]
    (line,) = axes.plot(risk_values, means, marker="o", color=colour)

    positions = list(zip(risk_values, means, strict=True))
    for index, point in enumerate(points):
        x, y = positions[index]
        if point.measure in point.intervals:
            axes.plot(point.intervals[point.measure], [y, y], color=colour, alpha=0.4)
        if "mean" in point.intervals:
            axes.plot([x, x], point.intervals["mean"], color=colour, alpha=0.4)
        if (x, y) in positions[index + 1 :]:  # Where points coincide, only the last gets a label.
            continue

        label = point.goal if point.limit is None else f"≥ {format_exact(point.limit)}"
        offset = (0, -14) if index % 2 else (0, 7)  # Labels go above and below in turn, so that they do not collide.
        axes.annotate(label, (x, y), offset, textcoords="offset points", ha="center", color=colour, size=8)
    return line
