"""`format_report` lays a report out as the short table that the command line prints."""

import shlex
from typing import NamedTuple

from varq_torch.config.keywords import as_tuple
from varq_torch.policies.objectives import Objective, ValueKind, VaR, make_objective
from varq_torch.support.numbers import format_exact
from varq_torch.support.types import JsonObject

# A baseline's `predicted` is the value of its own objective. These are that row's name and note, by the method.
_BASELINE_PREDICTIONS = {
    "mean": ("Optimal mean", "the method's own objective"),
    "nested-var": ("Nested VaR", "the method's own objective"),
    "cvar": ("Predicted CVaR", "a heuristic that overestimates; --risk cvar finds the optimum"),
    "evar": ("Optimal EVaR", "the method's own objective"),
}
# These say what a solver's `quantiles` counts, by the method.
_GRID_NOTES = {"var": "J = {:,}", "shortfall": "{:,} targets"}
_ACTING_RULE_NOTES = {
    "target": "Algorithm 1",
    "fallback": "Algorithm 1, or the best mean once the target is safe or lost",
    "firm": "tracks the target, slightly blurred",
    "soft": "tracks the target loosely",
    "level": "the actor's action at the level whose value is the target",
    "mild": "the action at the target's level, with no gamble once that is lost",
    "mean": "Markov: the best mean, whatever the target",
    "weighted": "the best mean, plus a price on the chance of reaching the target",
    "shortfall": "the best mean, less a price on the shortfall below the target",
    "custom": "your own",
}


class _Row(NamedTuple):
    name: str
    value: str
    note: str = ""


def format_report(report: JsonObject) -> str:
    """Return the table for the fields of a `Report`, or of any of its subclasses."""
    objective = make_objective(report["risk"], report["alpha"], report["mean_weight"], report["threshold"])
    rows = [
        *_prediction_rows(report, objective),
        *_measured_rows(report, objective),
        *_limit_rows(report, objective),
        *_training_rows(report, objective),
        *_log_rows(report, objective),
        *_policy_rows(report),
        *_optimum_rows(report, objective),
    ]
    name_width = max((len(row.name) for row in rows), default=0)
    value_width = max((len(row.value) for row in rows), default=0)
    table = [f"  {row.name:<{name_width}}   {row.value:<{value_width}}   {row.note}".rstrip() for row in rows]
    return "\n".join([_heading(report, objective), *table, *_footer(report, objective)])


def _number(value: float) -> str:
    """Format a value with four decimals, or with four significant digits if it is very small or very large."""
    if 0.01 <= abs(value) < 1e15 or value == 0:
        return f"{value:.4f}"
    return f"{value:.4g}"


def _number_or_none(value: float | None) -> str:
    return "none" if value is None else _number(value)


def _short_label(objective: Objective) -> str:
    """Return the objective's name in a row, where the formula of a mixture with the mean would be too long."""
    return "objective" if objective.mean_weight else objective.label


def _heading(report: JsonObject, objective: Objective) -> str:
    """Return the first line, which names the environment and the objective."""
    level = f"α = {objective.alpha:g}"
    if report["limit"] is not None:
        goal = f"the best mean with {objective.label} at {level} of at least {format_exact(report['limit'])}"
    elif objective.threshold is not None:
        goal = f"the chance of at least {format_exact(report['threshold'])}"
    else:
        goal = f"{objective.full_label} at {level}"
    horizon = "no horizon" if report["horizon"] is None else f"T = {report['horizon']}"
    start = "its own start" if report["start"] is None else f"start state {report['start']}"
    return f"{report['env']}: {goal} (γ = {report['gamma']:g}, {horizon}, {start})"


def _prediction_rows(report: JsonObject, objective: Objective) -> list[_Row]:
    """Return the row of what the learned or solved values predict."""
    note = ""
    if "time_index" in report:
        note = "time-indexed values" if report["time_index"] else "stationary values"
        if report["overestimates"]:
            note += ", which OVERESTIMATE"
        if report.get("underestimates"):
            note += ", which UNDERESTIMATE"

    rows = []
    if report["predicted"] is not None and report["limit"] is None:
        usual = (f"Predicted {_short_label(objective)}", note)
        name, method_note = _BASELINE_PREDICTIONS.get(report.get("method", ""), usual)
        rows.append(_Row(name, _number(report["predicted"]), method_note))
    if report["predicted_chance"] is not None:
        rows.append(_Row("Predicted chance", f"{report['predicted_chance']:.4f}", note))
    return rows


def _measured_rows(report: JsonObject, objective: Objective) -> list[_Row]:
    """Return the rows of the measure that was maximised and of its bound, and then those of the other statistics."""
    if report["var"] is None:
        return []
    place = report["measured_on"]
    if report.get("test_env"):
        place = f"test {place}"
    episodes = f"{report['episodes']:,} fresh episodes of the {place}"
    if report["period"]:
        episodes = f"all {report['episodes']:,} episodes from {report['period_start']} to {report['period_end']}"
    rows = [_Row(f"Measured {objective.label}", _number(report[objective.statistic]), episodes)]
    rows += _bound_rows(report, objective.statistic)

    tail = f"the worst {100 * objective.alpha:g}%"
    for statistic, label, note in (("var", "VaR", f"the best of {tail}"), ("cvar", "CVaR", f"the mean of {tail}")):
        if statistic != objective.statistic and report[statistic] is not None:
            rows.append(_Row(f"Measured {label}", _number(report[statistic]), note))
    rows.append(_Row("Mean return", _number(report["mean"])))

    if report["cut_episodes"]:
        rows.append(_Row("Stopped episodes", f"{report['cut_episodes']:,}", "the environment had not ended them"))
    if objective.mean_weight and report["limit"] is None:
        rows.append(_Row("Measured objective", _number(report["objective"])))
    if report["score"] is not None and report["gamma"] < 1:
        rows.append(_Row("Score", _number(report["score"]), "mean return without discount"))
    return rows


def _bound_rows(report: JsonObject, statistic: str) -> list[_Row]:
    """Return the row of a statistic's lower confidence bound, if reports have a field for one."""
    bound_field = f"{statistic}_lower_bound"
    if bound_field not in report:
        return []
    if report[bound_field] is None:
        reason = "too few independent episodes for this level"
        if report["independent_draws"] is None:
            reason = "the episodes do not count as independent draws"
        elif report["period"] and report["repeats_training"]:
            reason = "these days have shaped the policy"
        elif report["period"]:
            reason = f"too short for this level: about {report['independent_draws']:,} independent episodes"
        return [_Row("95% lower bound", "none", reason)]

    notes = []
    kind = report.get(f"{statistic}_bound")  # exact or approximate
    if kind:
        notes.append(kind)
    if report["confirming_episodes"]:
        notes.append(f"confirmed on {report['confirming_episodes']:,} real episodes")
    draws = report["independent_draws"]
    if draws and draws < report["episodes"]:
        about = "about " if report["period"] else ""
        notes.append(f"from {about}{draws:,} independent draws")
    if report["repeats_training"]:
        notes.append("only for the days that training saw")
    return [_Row("95% lower bound", _number(report[bound_field]), ", ".join(notes))]


def _limit_rows(report: JsonObject, objective: Objective) -> list[_Row]:
    """Return the row that says whether the limit is kept."""
    limit = report["limit"]
    if limit is None:
        return []
    seems_kept = report["episodes"] and report[objective.statistic] >= limit
    if report["limit_confirmed"]:
        note = "confirmed by the fresh episodes, with 95% confidence"
    elif report["period"]:
        note = "UNCONFIRMED: " + ("it was kept, but not with 95% confidence" if seems_kept else "it was broken")
    elif report["limit_met"] is False and not seems_kept:
        note = f"CANNOT BE MET with 95% confidence, so this is the policy with the best {objective.label}"
    elif report["episodes"]:
        note = "NOT CONFIRMED with 95% confidence"
    else:
        note = "not measured"
    return [_Row("Limit", format_exact(limit), note)]


def _training_rows(report: JsonObject, objective: Objective) -> list[_Row]:
    """Return the row of the same policy's result in the training environment, for a run with a test environment."""
    if report.get("training_objective") is None:
        return []
    note = "in the training environment" if report["test_env"] else "on the training period"
    if report["overfits"]:
        note += ", FAR BETTER than in the test"
    return [_Row(f"Training {_short_label(objective)}", _number(report["training_objective"]), note)]


def _log_rows(report: JsonObject, objective: Objective) -> list[_Row]:
    """Return the rows of the off-policy estimate and of the recorded episodes, for a run from a log."""
    if report.get("held_out_episodes") is None:
        return []
    measure = objective if f"estimated_{objective.statistic}" in report else VaR(objective.alpha)
    estimate = report[f"estimated_{measure.statistic}"]
    has_episodes = report["logged_episodes"] is not None

    unit = "episodes" if has_episodes else "rows"
    source = f"{unit} of {report['test_data']}" if report["test_data"] else f"held-out {unit}"
    note = f"{report['held_out_episodes']:,} {source}"
    if report["estimator"]:
        note += f", by their {report['estimator']}"
    rows = [_Row(f"Estimated {measure.label}", _number_or_none(estimate), note)]

    if estimate is not None:
        note = f"coverage {report['coverage']:.1%}, as good as {report['effective_sample_size']:,.0f} episodes"
        rows.append(_Row("95% bound on VaR", _number_or_none(report["estimated_var_lower_bound"]), note))

    if has_episodes:
        note = f"{report['logged_episodes']:,} episodes"
        if report["logged_cut"]:
            note += f", {report['logged_cut']:.0%} cut short, so not comparable with the estimate"
        rows.append(_Row(f"Recorded {measure.label}", _number(report[f"logged_{measure.statistic}"]), note))
    else:
        rows.append(_Row(f"Recorded {measure.label}", "none", "the log has no episodes"))
    return rows


def _policy_rows(report: JsonObject) -> list[_Row]:
    """Return the rows of the first target and the acting rule, for a run whose policy tracks a target."""
    if report.get("first_target") is None:
        return []
    if report["calibration_episodes"] and report.get("kept_step"):
        note = "chosen on the calibration period"
    elif report["calibration_episodes"]:
        note = f"calibrated on ≤ {report['calibration_episodes']:,} episodes"
    elif report.get("held_out_episodes") is None:
        note = "not calibrated; see train --calibration"
    else:
        note = "not calibrated"
    return [
        _Row("First target", _number(report["first_target"]), note),
        _Row("Acting rule", report["acting"], _ACTING_RULE_NOTES.get(report["acting"], "")),
    ]


def _optimum_rows(report: JsonObject, objective: Objective) -> list[_Row]:
    """Return the rows that set the policy beside the optimum, where that is known."""
    rows = []
    if report["lower"] is not None:
        bracket = f"[{_number(report['lower'])}, {_number(report['upper'])}]"
        grid = _GRID_NOTES.get(report.get("method", ""), "").format(report.get("quantiles"))
        rows.append(_Row(f"Optimal {_short_label(objective)}", bracket, grid))
    if report["best_chance_lower"] is not None:
        rows.append(_Row("Best chance", f"[{report['best_chance_lower']:.4f}, {report['best_chance_upper']:.4f}]"))

    if report["level_gap"] is not None:
        ends = [f"{gap:.4f}" for gap in (report["level_gap"], report["level_gap_upper"]) if gap is not None]
        rows.append(_Row("Level gap", " to ".join(dict.fromkeys(ends)), "extra risk against the optimum"))
    if report.get("w1") is not None:
        note = "from the learned quantiles at the start to the exact ones"
        rows.append(_Row("W1 distance", _number(report["w1"]), note))
    return rows


def _footer(report: JsonObject, objective: Objective) -> list[str]:
    """Return the lines below the table, which say what was run, what it cost, and where it is saved."""
    lines = []
    steps = {phase: report.get(f"{phase}_steps") for phase in ("training", "monitoring", "calibration", "measuring")}
    if any(steps.values()):
        lines.append("Environment steps: " + ", ".join(f"{phase} {count or 0:,}" for phase, count in steps.items()))
    if report.get("estimate_note"):
        lines.append(f"Estimate: {report['estimate_note']}")
    if report.get("columns"):
        roles = [f"{role} = {', '.join(as_tuple(columns))}" for role, columns in report["columns"].items()]
        lines.append("Columns: " + "; ".join(roles))
    if report.get("stopped"):
        lines.append(report["stopped"])
    if report["period"]:
        lines.append(f"Period:     {report['period']}, {report['period_start']} to {report['period_end']}")
    if report.get("kept_step"):
        lines.append(f"Weights:    those after {report['kept_step']:,} steps, which did best on the calibration period")
    if report.get("still_improving"):
        lines.append("The policy was still improving when training ended. A higher --effort is likely to pay.")
    if report.get("lead_time"):
        lines.append(f"Lead time:  {report['lead_time']} steps, which the n-step returns span")
    if report.get("samples") is not None:
        lines.append(f"Algorithm:  {_describe_algorithm(report, objective)}")
    if report.get("preset"):
        lines.append(f"Preset:     {report['preset']}")
    if "run_dir" in report:
        lines.append(f"Run folder: {report['run_dir']}")
        lines.append(f"Curves:     tensorboard --logdir {shlex.quote(report['run_dir'])}")
    return lines


def _describe_algorithm(report: JsonObject, objective: Objective) -> str:
    """Name the algorithm that was run, by the paper's numbers."""
    levels = "every level"
    if report["samples"]:
        levels = f"{report['samples']} sampled τ and {report['next_samples']} sampled τ'"
    if report["algo"] == "iqn":
        return f"IQN, Algorithm 4, with {levels}"
    if objective.value_kind is ValueKind.SHORTFALLS:
        return f"VaR-Q for {objective.label}, with every cell"
    return f"VaR-Q, Algorithm {3 if report['samples'] else 2}, with {levels}"
