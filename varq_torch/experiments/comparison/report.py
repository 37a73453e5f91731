"""This module builds a comparison's report.html, section by section."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from varq_torch.api.scenario import Scenario
from varq_torch.experiments import page
from varq_torch.experiments.comparison import pictures
from varq_torch.experiments.comparison.appendix import method_section, training_warnings, warnings_section
from varq_torch.experiments.comparison.backtest import backtest_sections
from varq_torch.experiments.comparison.findings import find_duplicate, findings_section, join_with_and
from varq_torch.experiments.comparison.playing import CandidateResult
from varq_torch.experiments.comparison.probing import can_be_probed
from varq_torch.experiments.comparison.quantities import quantities_section
from varq_torch.experiments.comparison.rows import ComparisonRow
from varq_torch.experiments.limit_curve import LimitPoint, draw_limit_curves, limit_table
from varq_torch.support.types import JsonObject

# Another policy is marked beside the limit curve only if it lies within so many of the curve's widths to its left.
# One that is further off would squeeze the curve.
_MAX_CURVE_WIDTHS = 2


class LimitCurve(NamedTuple):
    """A limit curve holds one run's mean against the limit.

    Attributes:
        points: The curve's policies.
        place: The environment or the period in which they were measured.
        in_first_scenario: Whether that is the first scenario, whose other policies can then be marked on the plot.
    """

    points: Sequence[LimitPoint]
    place: str
    in_first_scenario: bool


def render_page(
    rows: Sequence[ComparisonRow],
    quantities: Sequence[JsonObject],
    results: Mapping[str, Sequence[CandidateResult]],
    scenarios: Mapping[str, Scenario],
    curve: LimitCurve | None,
    warnings: Sequence[str],
    seed: int,
) -> str:
    """Return the HTML of the whole page.

    Args:
        rows: A row for each of the results, in the same order.
        quantities: The rows of the quantities that the environments have recorded.
        results: The candidates' results, by scenario. Those of the first scenario have recorded steps.
        scenarios: The scenarios, by the same names.
        curve: The first run's limit curve, if it has one.
        warnings: The warnings that came up during the comparison.
        seed: The seed of its episodes.
    """
    first_scenario, first_results = next(iter(results.items()))
    alpha = rows[0].alpha
    all_warnings = list(warnings)
    for result in first_results:
        all_warnings += training_warnings(result)

    parts = []
    if all_warnings:
        parts.append(page.alert("There are warnings, at the end of this page."))
    backtest = first_results[0].measurement.backtest
    if backtest:
        scope = "Every figure on this page" if len(results) == 1 else f"Every figure of {first_scenario}"
        text = f"This is a backtest. {scope} is from {backtest.periods.reported}, unless it names another period."
        parts.append(page.paragraph(text))
    parts += findings_section(rows, results)
    parts += quantities_section(quantities, where=f", in {backtest.periods.reported}" if backtest else "")
    parts += backtest_sections(first_results, alpha)
    parts += _returns_section(results, alpha)
    if curve is not None:
        parts += _limit_section(curve, rows[: len(first_results)])
    parts += _behaviour_sections(_with_period(first_scenario, first_results), first_results, alpha)
    parts += method_section(results, scenarios, seed)
    parts += warnings_section(all_warnings)
    return page.page(_title(first_results), parts)


def _title(results: Sequence[CandidateResult]) -> str:
    """Return the page's title, such as "a and b against the baseline"."""
    baseline, *others = [result.name for result in results]
    if not others:
        return baseline
    return f"{join_with_and(others)} against {baseline}"


def _with_period(scenario: str, results: Sequence[CandidateResult]) -> str:
    """Return a scenario's name, with the period that was played if it is a history."""
    period = results[0].metrics.get("period")
    return f"{scenario} ({period} period)" if period else scenario


def _returns_section(results: Mapping[str, Sequence[CandidateResult]], alpha: float) -> list[str]:
    """Return the HTML that shows each scenario's distributions of returns, and their lower tails."""
    parts = [page.heading("The returns")]
    for scenario, scenario_results in results.items():
        title = _with_period(scenario, scenario_results)
        histograms = pictures.draw_histograms(title, scenario_results, alpha)
        tails = pictures.draw_lower_tails(title, scenario_results, alpha)
        images = [
            page.image(histograms, f"{scenario}: the returns"),
            page.image(tails, f"{scenario}: their lower tails"),
        ]
        parts.append(page.panels(images))
    return parts


def _limit_section(curve: LimitCurve, first_scenario_rows: Sequence[ComparisonRow]) -> list[str]:
    """Return the HTML that shows a run's mean against the limit, beside the other policies where they compare."""
    run_name = curve.points[0].policy
    measure = curve.points[0].measure
    risk_values = [point.risk_value for point in curve.points]
    leftmost = min(risk_values) - _MAX_CURVE_WIDTHS * (max(risk_values) - min(risk_values))

    other_policies = {}
    if curve.in_first_scenario:
        for row in first_scenario_rows:
            if row.policy != run_name and row.statistics[measure] >= leftmost:
                other_policies[row.policy] = (row.statistics[measure], row.statistics["mean"])

    text = (
        f"Each point is a policy from the run {run_name}, with no new training. It has the best mean that calibration "
        f"found within its limit, and was measured in {curve.place}."
    )
    image = page.image(draw_limit_curves(curve.points, other_policies), "The mean against the limit")
    table = page.html_table(limit_table(curve.points))
    return [page.heading("What safety costs"), page.paragraph(text), page.panels([image, table])]


def _behaviour_sections(scenario: str, results: Sequence[CandidateResult], alpha: float) -> list[str]:
    """Return the HTML that shows how each learned or solved policy acts, and how all of them play two episodes."""
    probed = [result for result in results if can_be_probed(result)]
    distinct = [result for result in probed if find_duplicate(result, probed) is None]

    parts = []
    for result in distinct:
        parts += _actions_section(scenario, result)
    if all(result.steps is not None for result in results):
        parts += _episodes_section(scenario, results, _featured_result(distinct, results[0]), alpha)
    return parts


def _featured_result(probed: Sequence[CandidateResult], baseline: CandidateResult) -> CandidateResult:
    """Return the result whose returns choose the two episodes: the first learned or solved one, baseline aside.

    If there is none, it is the baseline's.
    """
    for result in probed:
        if result is not baseline:
            return result
    return baseline


def _actions_section(scenario: str, result: CandidateResult) -> list[str]:
    """Return the HTML that shows which action one policy takes in which state."""
    text = (
        f"Each dot is a step that was played in {scenario}. It is placed by the two features of the observation that "
        "change the action most, and coloured by the action."
    )
    if result.player.first_target is not None:
        text += (
            " The policy also tracks its target, which is the return that it still needs to earn. It is ahead when "
            "reaching that is almost certain, and behind when it is less likely than not."
        )
    images = [page.image(png, f"The actions of {result.name}") for png in pictures.draw_action_maps(result)]
    return [page.heading(f"What {result.name} does"), page.paragraph(text), page.panels(images)]


def _episodes_section(
    scenario: str, results: Sequence[CandidateResult], featured: CandidateResult, alpha: float
) -> list[str]:
    """Return the HTML that follows every policy through an episode that is typical for one of them, and a bad one."""
    text = (
        f"Both are from {scenario}. For {featured.name}, one has the median return, and one lies in the middle of the "
        f"worst {100 * alpha:g}%."
    )
    images = []
    for title, level in (("A typical episode", 0.5), ("A bad episode", alpha / 2)):
        episode = pictures.episode_at_level(featured, level)
        images.append(page.image(pictures.draw_episode(title, episode, results, featured), title))
    return [page.heading("Two episodes, step by step"), page.paragraph(text), page.panels(images)]
