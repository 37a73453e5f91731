"""The comparison's table, and report.html."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

import varq_torch
from varq_torch.api.evaluator import Scenario
from varq_torch.api.run import weights_are_as_reported
from varq_torch.evaluation.measuring.paired import MEASURES
from varq_torch.experiments.comparison import pictures
from varq_torch.experiments.comparison.playing import Played, numbers_of
from varq_torch.experiments.display import Row, distinct, short_number
from varq_torch.experiments.limit_curve import draw_limits, limit_table
from varq_torch.experiments.page import Table, image, page, panels, table, tagged
from varq_torch.nn.base import digest_of
from varq_torch.policies.policy import Policy
from varq_torch.support.numbers import at_least, beside, in_full
from varq_torch.training.parts import name_of

_LABELS = {"var": "VaR", "cvar": "CVaR", "mean": "Mean"}


class Curve(NamedTuple):
    """A run's mean against the limit."""

    rows: Sequence[Row]
    env: str  # the name of the environment in which it was calibrated and measured
    beside_first_scenario: bool  # whether that is the first scenario, whose policies can then be marked on it


def figures_table(rows: Sequence[Row], between: str) -> tuple[Table, dict[tuple[int, int], str]]:
    """With a mark for each cell whose interval leaves out 0. `between` parts a figure from its gain."""
    lines = []
    marks = {}
    for number, row in enumerate(rows):
        lines.append([row["scenario"], row["policy"], *(short_number(row[name]) for name in MEASURES)])
        for column, name in enumerate(MEASURES, 2) if row["policy"] != rows[0]["policy"] else ():
            lines[-1][column] += f"{between}({_gain(row, name)})"
            if verdict := _verdict(row, name):
                marks[number, column] = verdict
    return (["Scenario", "Policy", *_LABELS.values()], lines), marks


def _gain(row: Row, name: str) -> str:
    gain, low, high = (row[f"{name}_gain{end}"] for end in ("", "_low", "_high"))
    return f"{_signed(gain)}; " + ("no interval" if low is None else f"{_signed(low)} to {_signed(high)}")


def _signed(value: float) -> str:
    return f"{value:+.0f}" if 100 <= abs(value) < 1e12 else f"{value:+.3g}"


def _verdict(row: Row, name: str) -> str | None:
    low = row[f"{name}_gain_low"]
    high = row[f"{name}_gain_high"]
    return None if low is None or low <= 0 <= high else "wins" if low > 0 else "loses"


def render_page(
    rows: Sequence[Row],
    played: Mapping[str, Sequence[Played]],
    places: Mapping[str, Scenario],
    curve: Curve | None,
    warnings: Sequence[str],
    seed: int,
) -> str:
    (scenario, first) = next(iter(played.items()))
    alpha = rows[0]["alpha"]
    names = [each.candidate.name for each in first]
    warnings = [*warnings, *(note for each in first for note in _flags(each))]
    parts = ['<p class="failed">There are warnings, at the end of this page.</p>'] * bool(warnings)
    parts += _figures(rows, played, alpha)
    parts.append(tagged("h2", "The returns"))
    for name, own in played.items():
        whole, tail = pictures.returns_pictures(name, own, alpha)
        parts.append(panels(image(whole, f"{name}: the returns"), image(tail, f"{name}: their lower tails")))
    if curve:
        parts += _safety(curve, rows[: len(first)])
    parts += _behaviour(scenario, first, alpha)
    parts += _making(played, places, warnings, seed)
    return page(f"{_listed(names[1:])} against {names[0]}" if names[1:] else names[0], parts)


def _safety(curve: Curve, first_rows: Sequence[Row]) -> list[str]:
    name = curve.rows[0]["policy"]
    measure = curve.rows[0]["measure"]
    figures = [row[measure] for row in curve.rows]
    least = min(figures) - 2 * (max(figures) - min(figures))  # any further off would squeeze the curve
    rivals = [row for row in first_rows if curve.beside_first_scenario and row["policy"] != name]
    picture = draw_limits(
        curve.rows, {row["policy"]: (row[measure], row["mean"]) for row in rivals if row[measure] >= least}
    )
    text = (
        f"Each point is a policy from the run {name}, with no new training. It was calibrated and measured in "
        f"{curve.env}, and has the best mean that was found within its limit."
    )
    shown = panels(image(picture, "The mean against the limit"), table(limit_table(curve.rows)))
    return [tagged("h2", "What safety costs"), tagged("p", text), shown]


def _draws(scenario: str, played: Sequence[Played]) -> str:
    """Say how many independent draws stand behind a scenario's figures."""
    episodes = min(len(each.returns) for each in played)
    counts = [each.figures["independent_draws"] for each in played]
    if None in counts:
        return f"In {scenario}, the episodes are not all independent, so some figures have no bound or interval."
    if min(counts) >= episodes:
        return f"In {scenario}, the figures rest on {episodes:,} independent draws, one for each episode."
    text = f"In {scenario}, the {episodes:,} episodes count as {min(counts):,} independent draws"
    pool = played[0].problem.pool
    if pool and pool.kind.rows and not (pool.kind.apart or pool.in_turn):
        text += ", one for each reset, since the rows of a reset may share a shock"
    return f"{text}. No interval allows for an event that is too rare to show in so many."


def _figures(rows: Sequence[Row], played: Mapping[str, Sequence[Played]], alpha: float) -> list[str]:
    share = f"{100 * alpha:g}%"
    base = rows[0]["policy"]
    text = (
        f"A return is what one episode earns in all, and higher is better. VaR is the return that all but {share} of "
        f"the episodes reach. CVaR is the mean of the worst {share}."
    )
    if len(distinct(rows, "policy")) > 1:
        if all(each.measured.paired for own in played.values() for each in own):
            text += " All policies met the same random draws."
        else:
            text += " The policies may have met different random draws, which widens the intervals."
        text += (
            f" Under each figure is its gain over {base}, with a 95% interval. "
            "Green is a gain and red a loss that chance does not explain. Each interval is for its figure alone."
        )
    findings = []
    for row, each in zip(rows, (each for own in played.values() for each in own), strict=True):
        sentences = [_against(row, base)] if row["policy"] != base else []
        if len(distinct(rows, "policy")) == 1 and row["var_lower_bound"] is not None:
            days = " on the days that training saw" if each.figures.get("repeats_training") else ""
            sentences.append(f"has a VaR of at least {at_least(row['var_lower_bound'])}{days}, with 95% confidence")
        if each.goal.limit is not None and each.goal.alpha == alpha:
            sentences.append(_of_its_limit(row, each))
        if sentences:
            findings.append(tagged("li", f"In {row['scenario']}, {row['policy']} {'. It '.join(sentences)}."))
    for scenario, own in played.items() if len(distinct(rows, "policy")) > 2 else ():
        best = (
            f"{_LABELS[name]}, {max(rows, key=lambda row: (row['scenario'] == scenario, row[name]))['policy']}"
            for name in MEASURES
        )
        findings.append(tagged("li", f"The highest figures in {scenario}: {'; '.join(best)}."))
        findings += [
            tagged("li", f"In {scenario}, {each.candidate.name} plays just as {twin} does.")
            for each in own
            if (twin := _twin(each, own))
        ]
    draws = tagged("p", " ".join(_draws(scenario, own) for scenario, own in played.items()))
    return [tagged("p", text), table(*figures_table(rows, "\n"), "figures"), draws, f"<ul>{''.join(findings)}</ul>"]


def _twin(played: Played, among: Sequence[Played]) -> str | None:
    """The name of an earlier policy that earned the same in every episode."""
    first = next(each for each in among if np.array_equal(each.returns, played.returns))
    return None if first is played else first.candidate.name


def _against(row: Row, base: str) -> str:
    if row["var_gain_low"] is None:
        return f"cannot be tested against {base}: there are too few independent episodes"
    said: list[str] = []
    for verdict, words in (("wins", "does better than"), ("loses", "does worse than")):
        if names := [_LABELS[name].replace("Mean", "the mean") for name in MEASURES if _verdict(row, name) == verdict]:
            said.append(f"{words} {base} on {_listed(names)}" if not said else f"worse on {_listed(names)}")
    return ", and ".join(said) or f"cannot be told from {base}"


def _listed(words: list[str]) -> str:
    return " and ".join(filter(None, (", ".join(words[:-1]), words[-1])))


def _of_its_limit(row: Row, played: Played) -> str:
    goal = played.goal
    name = played.goal.goal().risk
    assert goal.limit is not None
    limit = f"its limit of {in_full(goal.limit)} on {goal.label}"
    if played.figures["limit_confirmed"]:
        return f"keeps {limit}, with 95% confidence"
    if row[name] >= goal.floor:
        return f"seems to keep {limit}, but not with 95% confidence"
    return f"breaks {limit}, with {beside(row[name], goal.limit)}"


def _behaviour(scenario: str, played: Sequence[Played], alpha: float) -> list[str]:
    ours = [each for each in played if pictures.is_ours(each)]
    parts = []
    ours = [each for each in ours if not _twin(each, ours)]
    for each in ours:
        text = (
            f"Each dot is a step that was played in {scenario}, placed by the two things that change the action most, "
            "and coloured by the action."
        )
        if each.player.first_target is not None:
            text += (
                " The policy also keeps track of how much it still needs to earn. It is ahead when that is almost "
                "certain, and behind when it is less likely than not."
            )
        parts += [tagged("h2", f"What {each.candidate.name} does"), tagged("p", text)]
        parts.append(
            panels(*(image(png, f"The actions of {each.candidate.name}") for png in pictures.behaviour_pictures(each)))
        )
    main = next((each for each in ours if each is not played[0]), (ours or played)[0])
    if all(each.steps for each in played):
        episodes = pictures.chosen_episodes(main, alpha)
        text = (
            f"Both are from {scenario}. For {main.candidate.name}, one has the median return, and one lies in the "
            f"middle of the worst {100 * alpha:g}%."
        )
        parts += [tagged("h2", "Two episodes, step by step"), tagged("p", text)]
        parts.append(
            panels(*(image(pictures.episode_picture(title, at, played, main), title) for title, at in episodes.items()))
        )
    return parts


def _making(
    played: Mapping[str, Sequence[Played]], places: Mapping[str, Scenario], warnings: Sequence[str], seed: int
) -> list[str]:
    scenarios = []
    numbers = {name: numbers_of(own[0].problem) for name, own in played.items()}
    for name, own in played.items():
        differing = {
            key: value
            for key, value in numbers[name].items()
            if any(each.get(key) != value for each in numbers.values())
        }
        figures = own[0].figures
        arguments = differing | (places[name].arguments or {})
        env = figures["env"] + (f" ({_settings(arguments)})" if arguments else "")
        episodes = " or ".join(f"{count:,}" for count in sorted({len(each.returns) for each in own}))
        scenarios.append([name, env, f"{figures['gamma']:g}", str(figures["horizon"] or "none"), episodes])
    first = next(iter(played.values()))
    parts = [tagged("h2", "How it was made")]
    text = (
        f"By varq_torch {varq_torch.__version__}, with the seed {seed}. None of these episodes had a part in training "
        "or calibrating a policy."
    )
    if any(each.figures.get("repeats_training") for own in played.values() for each in own):
        text += " But they replay data that training saw."
    parts += [tagged("p", text), table((["Scenario", "Environment", "Discount", "Horizon", "Episodes"], scenarios))]
    parts.append(table((["Policy", "What it is"], [[each.candidate.name, _described(each)] for each in first])))
    for each in first:
        if run := each.candidate.run:
            heading = tagged("summary", f"Every setting of {each.candidate.name}")
            parts.append(f"<details>{heading}{tagged('p', _settings(run.settings))}</details>")
    parts += [tagged("h2", "Warnings"), f"<ul>{''.join(tagged('li', note) for note in warnings or ['None.'])}</ul>"]
    return parts


def _settings(settings: Mapping[str, Any]) -> str:
    """An object goes by its name, since it may show a path or an address."""
    plain = (bool, int, float, str, tuple, list, dict)
    return ", ".join(
        f"{name} = {value if isinstance(value, plain) else name_of(value)}" for name, value in settings.items()
    )


def _described(played: Played) -> str:
    policy = played.candidate.policy
    goal = played.goal
    run = played.candidate.run
    if not isinstance(policy, Policy):
        return (
            f"{'A model' if hasattr(policy, 'predict') else 'A rule'}, {name_of(getattr(policy, 'function', policy))}."
        )
    aim = f"the best {goal.label} at α = {goal.alpha:g}"
    if goal.limit is not None:
        aim = f"the best mean with a {goal.label} at α = {goal.alpha:g} of at least {in_full(goal.limit)}"
    elif (threshold := policy._goal.threshold) is not None:
        aim = f"the best chance of earning {in_full(threshold)}"
    text = f"A policy for {aim}."
    if origin := policy._goal.notes.get("run"):
        weights = digest_of(policy._player.values.chooser.q)  # type: ignore[attr-defined]
        text += f" It is from the run {origin['name']}, with the seed {origin['seed']} and the weights {weights}."
    if run and run.report.training_steps:
        text += f" That was trained on {run.report.training_steps:,} steps of {run.report.env}."
    return text


def _flags(played: Played) -> list[str]:
    """What a run warned of when it was trained, and a limit that was not met."""
    said = {
        "overestimates": "its values predict more than it earns. The figures here are measured, not predicted",
        "underestimates": "its values lie far below the model's optimum. The figures here are measured, not predicted",
        "learned_nothing": "it did no better than its first, mostly random episodes",
        "overfits": "it did far better on the data that it was trained on than in its test environment",
        "repeats_training": "its own figures were measured on data that training saw",
        "kept_start": "further training made it worse, so it kept the weights that it began with",
    }
    name = played.candidate.name
    run = played.candidate.run
    policy = played.candidate.policy
    reported = run.report if run and weights_are_as_reported(run) else None
    notes = [f"{name}: {words}." for flag, words in said.items() if reported and getattr(reported, flag)]
    if run and not reported:
        notes.append(f"{name}: its weights have changed since training. The figures here are those of the new ones.")
    if isinstance(policy, Policy) and (policy._measured() or {}).get("limit_met") is False:
        notes.append(
            f"{name}: calibration could not show that any policy keeps its limit, so it is the one with the best "
            f"{played.goal.label}."
        )
    return notes
