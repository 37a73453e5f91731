"""The mean against the limit: what each unit of safety costs."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import cycle

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from varq_torch.config.rules import check_limit
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.contest import Calibrated
from varq_torch.evaluation.calibration.trials import Aim
from varq_torch.evaluation.measuring.paired import intervals_of
from varq_torch.evaluation.risks import Risk, make_risk
from varq_torch.experiments.display import COLOURS, STYLE, Row, distinct, png, short_number
from varq_torch.experiments.page import Table
from varq_torch.support.errors import InputError
from varq_torch.support.numbers import beside, in_full
from varq_torch.training.devices import seeded_torch

_SHARES = (0.3, 0.55, 0.8)  # of the way from the measure of the best mean's policy to the best measure


def takes_a_limit(agent: Agent) -> bool:
    try:
        check_limit(agent.recipe, bool(agent.problem.record), None)
    except InputError:
        return False
    return agent.problem.playable


def limit_rows(
    name: str, agent: Agent, alpha: float, episodes: int, seed: int, limits: Sequence[float] | None = None
) -> list[Row]:
    """The policy with the best mean, one for each limit, and the one with the best measure, on the same episodes."""
    risk = make_risk(agent.recipe.risk, alpha)

    def row(agent: Agent, risk: Risk, goal: str) -> Row:
        report, measured = agent.measure(risk, episodes, seed)
        own: Row = {"policy": name, "goal": goal, "alpha": alpha, "measure": report.risk, "limit": risk.limit}
        own |= {
            key: getattr(report, key) for key in ("limit_met", "limit_confirmed", "var", "cvar", "mean", "episodes")
        }
        for key, (low, high) in intervals_of(measured, None, alpha, seed).items():
            own |= {f"{key}_low": low, f"{key}_high": high}
        return own

    agent.follow_weights()
    agent = replace(agent, reports={})  # the run's own stay those that its user asked for
    with agent.problem.playing(), seeded_torch(agent.recipe), warnings.catch_warnings():
        warnings.filterwarnings(
            "ignore", "The values (over|under)estimate|The limit of"
        )  # the rows say what was measured
        richest = row(replace(agent, calibrated={risk: Calibrated(Aim("mean", 0.0))}), risk, "best mean")
        safest = row(agent, risk, f"best {risk.label}")
        low, high = (each[agent.recipe.risk] for each in (richest, safest))
        if limits is None:
            limits = [_rounded(low + share * (high - low), high - low) for share in _SHARES] if high > low else []
        within = [row(agent, replace(risk, limit=float(limit)), "limit") for limit in sorted(set(limits))]
    return [richest, *within, safest]


def _rounded(value: float, span: float) -> float:
    return round(value, 1 - int(np.floor(np.log10(span))))


def limit_table(rows: Sequence[Row]) -> Table:
    measures = " or ".join(_label(each) for each in distinct(rows, "measure"))
    header = ["Policy", "Goal", f"Measured {measures}", "Mean", "Limit confirmed"]
    verdicts = {True: "yes", False: "no", None: ""}
    lines = []
    for row in rows:
        goal = row["goal"] if row["limit"] is None else f"{_label(row['measure'])} ≥ {in_full(row['limit'])}"
        verdict = (
            "no policy was shown to keep it"
            if row["limit_met"] is False and not row["limit_confirmed"]
            else verdicts[row["limit_confirmed"]]
        )
        figure = row[row["measure"]]
        shown = short_number(figure) if row["limit"] is None else beside(figure, row["limit"])
        lines.append([row["policy"], goal, shown, short_number(row["mean"]), verdict])
    return header, lines


def _label(measure: str) -> str:
    return "CVaR" if measure == "cvar" else "VaR"


@matplotlib.rc_context(STYLE)
def draw_limits(rows: Sequence[Row], others: Mapping[str, tuple[float, float]] | None = None) -> bytes:
    """`others` are more policies to mark, each with its measure and its mean."""
    figure = Figure((6, 3.8), layout="constrained")
    axes = figure.subplots()
    handles = {}
    for name, colour in zip(distinct(rows, "policy"), cycle(COLOURS)):
        own = [row for row in rows if row["policy"] == name]
        places = np.array([[row[row["measure"]], row["mean"]] for row in own])
        (handles[name],) = axes.plot(*places.T, marker="o", color=colour)
        for number, (row, (x, y)) in enumerate(zip(own, places, strict=True)):
            if "mean_low" in row:
                axes.plot([row[f"{row['measure']}_{end}"] for end in ("low", "high")], [y, y], color=colour, alpha=0.4)
                axes.plot([x, x], [row["mean_low"], row["mean_high"]], color=colour, alpha=0.4)
            if any((x, y) == tuple(each) for each in places[number + 1 :]):  # the same policy has one label
                continue
            text = row["goal"] if row["limit"] is None else f"≥ {in_full(row['limit'])}"
            offset = (0, -14 if number % 2 else 7)
            axes.annotate(text, (x, y), offset, textcoords="offset points", ha="center", color=colour, size=8)
    for (name, place), marker in zip((others or {}).items(), cycle("sD^vP")):
        (handles[name],) = axes.plot(*place, marker=marker, color="0.3", linestyle="")
    measures = " or ".join(_label(each) for each in distinct(rows, "measure"))
    axes.set(xlabel=f"Measured {measures} at α = {rows[0]['alpha']:g}. Right is safer", ylabel="Mean return")
    axes.set_title("The mean against the limit, with 95% intervals", loc="left")
    axes.margins(0.1, 0.15)
    axes.legend(handles.values(), handles, frameon=False)
    return png(figure)
