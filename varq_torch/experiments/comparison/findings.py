"""This module puts a comparison's results into words, for the first section of its page."""

from collections.abc import Mapping, Sequence

import numpy as np

from varq_torch.evaluation.measuring.paired import MEASURES
from varq_torch.experiments import page
from varq_torch.experiments.comparison.playing import CandidateResult
from varq_torch.experiments.comparison.rows import STATISTIC_TITLES, ComparisonRow, results_table
from varq_torch.support.numbers import format_exact, format_lower_bound, format_near_limit

# A sentence calls the statistics by these words.
_STATISTIC_WORDS = {"var": "VaR", "cvar": "CVaR", "mean": "the mean"}


def findings_section(rows: Sequence[ComparisonRow], results: Mapping[str, Sequence[CandidateResult]]) -> list[str]:
    """Return the HTML of the table of results, with how to read it and a list of what it shows.

    Args:
        rows: A row for each of the results, in the same order.
        results: The candidates' results, by scenario.
    """
    all_results = [result for scenario_results in results.values() for result in scenario_results]
    policy_count = len({row.policy for row in rows})
    baseline = rows[0].policy
    alpha = rows[0].alpha

    introduction = _explain_statistics(alpha)
    if policy_count > 1:
        introduction += " " + _explain_gains(baseline, all_results)

    findings = []
    for row, result in zip(rows, all_results, strict=True):
        clauses = []
        if row.policy != baseline:
            clauses.append(_describe_gains(row, baseline))
        if policy_count == 1 and row.var_lower_bound is not None:
            clauses.append(_describe_var_bound(row.var_lower_bound, result))
        if result.objective.limit is not None and result.objective.alpha == alpha:
            clauses.append(_describe_limit(result))
        if clauses:
            findings.append(f"In {row.scenario}, {row.policy} {'. It '.join(clauses)}.")

    if policy_count > 2:
        for scenario, scenario_results in results.items():
            findings.append(_name_best_policies(scenario, rows))
            findings += _name_duplicates(scenario, scenario_results)

    table, cell_classes = results_table(rows, separator="\n")
    sample_sizes = [_describe_sample_size(scenario, results[scenario]) for scenario in results]
    return [
        page.paragraph(introduction),
        page.html_table(table, cell_classes, css_class="results"),
        page.paragraph(" ".join(sample_sizes)),
        page.bullet_list(findings),
    ]


def join_with_and(words: Sequence[str]) -> str:
    """Join one or more words as a sentence lists them: "a, b and c"."""
    if len(words) == 1:
        return words[0]
    return f"{', '.join(words[:-1])} and {words[-1]}"


def find_duplicate(result: CandidateResult, among: Sequence[CandidateResult]) -> str | None:
    """Return the name of an earlier policy that earned the same as this one in every episode, if there is one."""
    for other in among:
        if other is result:
            break
        if np.array_equal(other.returns, result.returns):
            return other.name
    return None


def _explain_statistics(alpha: float) -> str:
    """Return the sentences that define the return, VaR and CVaR."""
    percent = f"{100 * alpha:g}%"
    return (
        "A return is the total that one episode earns, and higher is better. Value-at-Risk (VaR) is the return that "
        f"all but {percent} of the episodes reach. Conditional VaR (CVaR) is the mean of the worst {percent}."
    )


def _explain_gains(baseline: str, results: Sequence[CandidateResult]) -> str:
    """Return the sentences that say how the policies were paired, and how to read the gains."""
    if all(result.measurement.backtest for result in results):
        pairing = "All policies played the same days, and the intervals resample blocks of days."
    elif all(result.measurement.paired for result in results):
        pairing = "All policies met the same random draws (common random numbers)."
    else:
        pairing = "The policies may have met different random draws, which widens the intervals."
    return (
        f"{pairing} Under each statistic is its gain over {baseline}, with a 95% confidence interval. Green marks a "
        "statistically significant gain, and red a significant loss. The intervals are not corrected for the number "
        "of comparisons."
    )


def _describe_sample_size(scenario: str, results: Sequence[CandidateResult]) -> str:
    """Say how many independent draws stand behind a scenario's statistics."""
    episodes = min(len(result.returns) for result in results)
    draw_counts = [result.metrics["independent_draws"] for result in results]
    if None in draw_counts:
        return f"In {scenario}, the episodes are not all independent, so some statistics have no bound or interval."
    draws = min(draw_counts)
    if results[0].measurement.backtest:
        return _describe_backtest(scenario, results, draws)
    if draws >= episodes:
        return f"In {scenario}, the statistics rest on {episodes:,} independent draws, one for each episode."

    text = f"In {scenario}, the {episodes:,} episodes count as {draws:,} independent draws"
    pool = results[0].problem.pool
    if pool is not None and pool.profile.is_vector and not pool.profile.independent_rows and not pool.sequential:
        text += ", one for each reset, since the episodes of one reset may share a shock"
    return f"{text}. No interval allows for an event that is too rare to show in so many."


def _describe_backtest(scenario: str, results: Sequence[CandidateResult], draws: int) -> str:
    """Say which days a scenario's backtest played, what they are worth, and why any bound is missing."""
    backtest = results[0].measurement.backtest
    assert backtest is not None
    text = (
        f"In {scenario}, one episode begins on each of {len(backtest.first_days):,} days of "
        f"{backtest.periods.reported}. They overlap, and are worth about {draws:,} independent episodes."
    )
    if any(result.metrics["repeats_training"] for result in results):
        return f"{text} These days have shaped a policy, which therefore has no bound or interval."
    if any(result.metrics["var_lower_bound"] is None for result in results):
        return f"{text} That is too short for this level, so VaR and CVaR have no interval."
    return f"{text} No interval allows for times that are unlike these."


def _describe_gains(row: ComparisonRow, baseline: str) -> str:
    """Return the predicate of a sentence that says on which statistics a policy is significantly better or worse."""
    if row.gains["mean"].low is None:
        return f"cannot be tested against {baseline}: there are too few independent episodes"
    if row.gains["var"].low is None:
        return f"{_describe_tested_gains(row, baseline, ' on the mean')}, and cannot be tested on VaR and CVaR"
    return _describe_tested_gains(row, baseline)


def _describe_tested_gains(row: ComparisonRow, baseline: str, scope: str = "") -> str:
    """Return that predicate for the statistics that have intervals. `scope` names them if they are not all."""
    better = [_STATISTIC_WORDS[name] for name in MEASURES if row.gains[name].is_significant_gain]
    worse = [_STATISTIC_WORDS[name] for name in MEASURES if row.gains[name].is_significant_loss]
    if better and worse:
        return f"does better than {baseline} on {join_with_and(better)}, and worse on {join_with_and(worse)}"
    if better:
        return f"does better than {baseline} on {join_with_and(better)}"
    if worse:
        return f"does worse than {baseline} on {join_with_and(worse)}"
    return f"does not differ significantly from {baseline}{scope}"


def _describe_var_bound(lower_bound: float, result: CandidateResult) -> str:
    """Return the predicate of a sentence that gives the lower confidence bound on a policy's VaR."""
    text = f"has a VaR of at least {format_lower_bound(lower_bound)}"
    if result.metrics.get("repeats_training"):
        text += " on the days that training saw"
    return f"{text}, with 95% confidence"


def _describe_limit(result: CandidateResult) -> str:
    """Return the predicate of a sentence that says whether a policy keeps its limit."""
    objective = result.objective
    assert objective.limit is not None
    limit = f"its limit of {format_exact(objective.limit)} on {objective.label}"
    measured = result.metrics[objective.statistic]

    if result.metrics["limit_confirmed"]:
        return f"keeps {limit}, with 95% confidence"
    if measured >= objective.limit_with_tolerance:
        unconfirmed = ", so that is unconfirmed" if result.measurement.backtest else ""
        return f"seems to keep {limit}, but not with 95% confidence{unconfirmed}"
    return f"breaks {limit}, with {format_near_limit(measured, objective.limit)}"


def _name_best_policies(scenario: str, rows: Sequence[ComparisonRow]) -> str:
    """Return a sentence that names the policy with the highest value of each statistic in a scenario."""
    scenario_rows = [row for row in rows if row.scenario == scenario]
    winners = []
    for name in MEASURES:
        values = [row.statistics[name] for row in scenario_rows]
        best_row = scenario_rows[values.index(max(values))]
        winners.append(f"{STATISTIC_TITLES[name]}, {best_row.policy}")
    return f"The highest values in {scenario}: {'; '.join(winners)}."


def _name_duplicates(scenario: str, results: Sequence[CandidateResult]) -> list[str]:
    """Return a sentence for each policy that earned the same as an earlier one in every episode."""
    sentences = []
    for result in results:
        duplicate = find_duplicate(result, results)
        if duplicate is not None:
            sentences.append(f"In {scenario}, {result.name} plays just as {duplicate} does.")
    return sentences
