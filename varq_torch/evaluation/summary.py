"""A report as a short table."""

import shlex
from typing import Any

from varq_torch.config.keywords import several
from varq_torch.support.numbers import in_full

_BASELINES = {
    "mean": ("Optimal mean", "the method's own objective"),
    "nested-var": ("Nested VaR", "the method's own objective"),
    "cvar": ("Predicted CVaR", "a heuristic that overestimates; --risk cvar finds the optimum"),
    "evar": ("Optimal EVaR", "the method's own objective"),
}
_WAYS = {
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


def summary(fields: dict[str, Any]) -> str:
    """Of a report's fields."""
    rows = _rows(fields)
    names, values = (max((len(row[column]) for row in rows), default=0) for column in (0, 1))
    start = "its own start" if fields["start"] is None else f"start state {fields['start']}"
    horizon = "no horizon" if fields["horizon"] is None else f"T = {fields['horizon']}"
    goal = f"{_label(fields)} at α = {fields['alpha']:g}"
    goal = goal if fields["threshold"] is None else f"the chance of at least {in_full(fields['threshold'])}"
    if fields["limit"] is not None:
        limit = in_full(fields["limit"])
        goal = f"the best mean with {_measure(fields)} at α = {fields['alpha']:g} of at least {limit}"
    lines = [f"{fields['env']}: {goal} (γ = {fields['gamma']:g}, {horizon}, {start})"]
    lines += [f"  {name:<{names}}   {value:<{values}}   {note}".rstrip() for name, value, note in rows]
    spent = {name: fields.get(f"{name}_steps") for name in ("training", "monitoring", "calibration", "measuring")}
    if any(spent.values()):
        lines.append("Environment steps: " + ", ".join(f"{name} {steps or 0:,}" for name, steps in spent.items()))
    if fields.get("estimate_note"):
        lines.append(f"Estimate: {fields['estimate_note']}")
    if columns := fields.get("columns"):
        lines.append("Columns: " + "; ".join(f"{role} = {', '.join(several(each))}" for role, each in columns.items()))
    if fields.get("stopped"):
        lines.append(fields["stopped"])
    if fields.get("samples") is not None:
        lines.append(f"Algorithm:  {_algorithm(fields)}")
    if fields.get("preset"):
        lines.append(f"Preset:     {fields['preset']}")
    if "run_dir" in fields:
        lines.append(f"Run folder: {fields['run_dir']}")
        lines.append(f"Curves:     tensorboard --logdir {shlex.quote(fields['run_dir'])}")
    return "\n".join(lines)


def number(value: float) -> str:
    return f"{value:.4f}" if 0.01 <= abs(value) < 1e15 or value == 0 else f"{value:.4g}"


def _algorithm(fields: dict[str, Any]) -> str:
    """Name what was run, by the paper's numbers."""
    levels = "every level"
    if fields["samples"]:
        levels = f"{fields['samples']} sampled τ and {fields['next_samples']} sampled τ'"
    if fields["algo"] == "iqn":
        return f"IQN, Algorithm 4, with {levels}"
    if fields["risk"] == "cvar":
        return "VaR-Q for CVaR, with every cell"
    return f"VaR-Q, Algorithm {3 if fields['samples'] else 2}, with {levels}"


def _label(fields: dict[str, Any]) -> str:
    weight = fields["mean_weight"]
    return "VaR" if fields["risk"] == "var" else f"{weight:g}·mean + {1 - weight:g}·CVaR" if weight else "CVaR"


def _measure(fields: dict[str, Any]) -> str:
    return "CVaR" if fields["risk"] == "cvar" else "VaR"


def _limit_row(fields: dict[str, Any]) -> tuple[str, str, str]:
    if fields["limit_confirmed"]:
        note = "confirmed by the fresh episodes, with 95% confidence"
    elif fields["limit_met"] is False and not (fields["episodes"] and fields[fields["risk"]] >= fields["limit"]):
        note = f"CANNOT BE MET with 95% confidence, so this is the policy with the best {_measure(fields)}"
    else:
        note = "NOT CONFIRMED with 95% confidence" if fields["episodes"] else "not measured"
    return "Limit", in_full(fields["limit"]), note


def _rows(fields: dict[str, Any]) -> list[tuple[str, str, str]]:
    rows = []
    label = "objective" if fields["mean_weight"] else _label(fields)
    values = ""
    if "time_index" in fields:
        values = "time-indexed values" if fields["time_index"] else "stationary values"
        if fields["overestimates"]:
            values += ", which OVERESTIMATE"
        if fields.get("underestimates"):
            values += ", which UNDERESTIMATE"
    if fields["predicted"] is not None and fields["limit"] is None:
        name, note = _BASELINES.get(fields.get("method", ""), (f"Predicted {label}", values))
        rows.append((name, number(fields["predicted"]), note))
    if fields["predicted_chance"] is not None:
        rows.append(("Predicted chance", f"{fields['predicted_chance']:.4f}", values))
    if fields["var"] is not None:
        rows += _measured_rows(fields)
    if fields["limit"] is not None:
        rows.append(_limit_row(fields))
    if fields.get("training_objective") is not None:
        note = "in the training environment"
        if fields["overfits"]:
            note += ", FAR BETTER than in the test"
        name = label if fields["threshold"] is None else "chance"
        rows.append((f"Training {name}", number(fields["training_objective"]), note))
    if fields.get("held_out_episodes") is not None:
        rows += _log_rows(fields)
    if fields.get("first_target") is not None:
        budget = fields["calibration_episodes"]
        note = f"calibrated on ≤ {budget:,} episodes" if budget else "not calibrated"
        if not budget and fields.get("held_out_episodes") is None:
            note += "; see train --calibration"
        rows.append(("First target", number(fields["first_target"]), note))
        rows.append(("Way to act", fields["acting"], _WAYS.get(fields["acting"], "")))
    if fields["lower"] is not None:
        grid = {"var": "J = {:,}", "shortfall": "{:,} targets"}.get(fields.get("method", ""), "")
        bracket = f"[{number(fields['lower'])}, {number(fields['upper'])}]"
        rows.append((f"Optimal {label}", bracket, grid.format(fields.get("quantiles"))))
    if fields["best_chance_lower"] is not None:
        rows.append(("Best chance", f"[{fields['best_chance_lower']:.4f}, {fields['best_chance_upper']:.4f}]", ""))
    if fields["level_gap"] is not None:
        ends = (f"{fields[name]:.4f}" for name in ("level_gap", "level_gap_upper") if fields[name] is not None)
        rows.append(("Level gap", " to ".join(dict.fromkeys(ends)), "extra risk against the optimum"))
    if fields.get("w1") is not None:
        rows.append(("W1 distance", number(fields["w1"]), "from the learned quantiles at the start to the exact ones"))
    return rows


def _measured_rows(fields: dict[str, Any]) -> list[tuple[str, str, str]]:
    """What was maximised and its bound, then the other measures."""
    lead = fields["risk"] if fields["threshold"] is None else "chance"
    real = fields["confirming_episodes"]
    names = {"var": "VaR", "cvar": "CVaR", "chance": "chance"}
    bound = fields[f"{lead}_lower_bound"]
    notes = [fields["cvar_bound"]] if lead == "cvar" else []
    if real:
        notes.append(f"confirmed on {real:,} real episodes")
    if (fields.get("independent_draws") or fields["episodes"]) < fields["episodes"]:
        notes.append(f"from {fields['independent_draws']:,} independent draws")
    if fields.get("repeats_training"):
        notes.append("only for the days that training saw")
    place = f"test {fields['measured_on']}" if fields.get("test_env") else fields["measured_on"]
    rows = [(f"Measured {names[lead]}", number(fields[lead]), f"{fields['episodes']:,} fresh episodes of the {place}")]
    if bound is None:
        rows.append(("95% lower bound", "none", "too few independent episodes for this level"))
    else:
        rows.append(("95% lower bound", number(bound), ", ".join(notes)))
    share = f"the worst {100 * fields['alpha']:g}%"
    for name, note in (("var", f"the best of {share}"), ("cvar", f"the mean of {share}")):
        if name != lead and fields[name] is not None:
            rows.append((f"Measured {names[name]}", number(fields[name]), note))
    rows.append(("Mean return", number(fields["mean"]), ""))
    if fields["cut_episodes"]:
        rows.append(("Stopped episodes", f"{fields['cut_episodes']:,}", "the environment had not ended them"))
    if fields["mean_weight"] and fields["limit"] is None:
        rows.append(("Measured objective", number(fields["objective"]), ""))
    if fields["score"] is not None and fields["gamma"] < 1:
        rows.append(("Score", number(fields["score"]), "mean return without discount"))
    return rows


def _log_rows(fields: dict[str, Any]) -> list[tuple[str, str, str]]:
    rows = []
    measure = "cvar" if fields["risk"] == "cvar" else "var"
    label = "CVaR" if measure == "cvar" else "VaR"
    estimate = fields[f"estimated_{measure}"]
    bound = fields["estimated_var_lower_bound"]
    loose = fields["logged_episodes"] is None
    kind = "rows" if loose else "episodes"
    which = f"{kind} of {fields['test_data']}" if fields["test_data"] else f"held-out {kind}"
    note = f"{fields['held_out_episodes']:,} {which}"
    if fields["estimator"]:
        note += f", by their {fields['estimator']}"
    rows.append((f"Estimated {label}", "none" if estimate is None else number(estimate), note))
    if estimate is not None:
        note = f"coverage {fields['coverage']:.1%}, as good as {fields['effective_sample_size']:,.0f} episodes"
        rows.append(("95% bound on VaR", "none" if bound is None else number(bound), note))
    if loose:
        return [*rows, (f"Recorded {label}", "none", "the log has no episodes")]
    note = f"{fields['logged_episodes']:,} episodes"
    if fields["logged_cut"]:
        note += f", {fields['logged_cut']:.0%} cut short, so not comparable with the estimate"
    return [*rows, (f"Recorded {label}", number(fields[f"logged_{measure}"]), note)]
