"""This module builds the sections of a comparison's page that only a backtest on a history has."""

from collections.abc import Sequence

import matplotlib
import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from varq_torch.envs.history.calendar import Calendar
from varq_torch.envs.history.periods import CALIBRATION
from varq_torch.evaluation.measuring.backtest import Backtest
from varq_torch.evaluation.measuring.paired import MEASURES, sample_statistics
from varq_torch.experiments import page
from varq_torch.experiments.comparison.pictures import WIDTH, policy_colours
from varq_torch.experiments.comparison.playing import CandidateResult
from varq_torch.experiments.comparison.rows import STATISTIC_TITLES
from varq_torch.experiments.display import RC_PARAMS, Table, png, short_number
from varq_torch.support.returns import RETURN_TOLERANCE, sample_var

# So many of each policy's worst windows are listed.
_WORST_WINDOWS = 5

# A period that has no dates, or lies within one year, is cut into this many parts in place of years.
_PARTS = 5

_BREACH_COLOUR = "#b2182b"


def backtest_sections(results: Sequence[CandidateResult], alpha: float) -> list[str]:
    """Return the HTML of the returns by date, the breaches, the years, the worst windows and the three periods."""
    backtest = results[0].measurement.backtest
    if backtest is None:
        return []
    return [
        *_by_date_section(results, backtest, alpha),
        *_breaches_section(results, backtest, alpha),
        *_years_section(results, backtest, alpha),
        *_worst_windows_section(results, backtest),
        *_periods_section(results, backtest, alpha),
    ]


def _expected_var(result: CandidateResult, alpha: float) -> float:
    """Return the VaR that could be stated before the test, which is that of the calibration period."""
    return sample_var(result.returns_by_period[CALIBRATION], alpha)


def _breaches(result: CandidateResult, alpha: float) -> np.ndarray:
    """Return flags for the episodes that fell short of that VaR by more than rounding."""
    var = _expected_var(result, alpha)
    return result.returns < var - RETURN_TOLERANCE * abs(var)


def _by_date_section(results: Sequence[CandidateResult], backtest: Backtest, alpha: float) -> list[str]:
    text = (
        f"Each point is the return of the episode that began on that day of {backtest.periods.reported}. The dashed "
        "line is the VaR that the policy had on the calibration period, and red points are its breaches."
    )
    low = min(min(result.returns.min(), _expected_var(result, alpha)) for result in results)
    high = max(result.returns.max() for result in results)
    images = []
    for result, colour in zip(results, policy_colours(len(results)), strict=True):
        picture = _draw_by_date(result, backtest, alpha, colour, (low, high))
        images.append(page.image(picture, f"The returns of {result.name} by date"))
    return [page.heading("The returns by date"), page.paragraph(text), page.panels(images)]


@matplotlib.rc_context(RC_PARAMS)
def _draw_by_date(
    result: CandidateResult, backtest: Backtest, alpha: float, colour: str, extent: tuple[float, float]
) -> bytes:
    """Draw one policy's returns against their first days. All the policies share the vertical `extent`."""
    calendar = backtest.calendar
    days = calendar.keys[backtest.first_days]
    figure = Figure((WIDTH, 2.6), layout="constrained")
    axes = figure.subplots()
    if calendar.has_dates:
        days = days.astype("datetime64[us]")
        locator = AutoDateLocator(maxticks=8)
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))

    breaches = _breaches(result, alpha)
    axes.plot(days, result.returns, color=colour, linewidth=0.7)
    axes.plot(days[breaches], result.returns[breaches], ".", color=_BREACH_COLOUR, markersize=3)
    axes.axhline(_expected_var(result, alpha), color="0.2", linestyle="--", linewidth=0.8)
    axes.update_datalim(np.array([(0, end) for end in extent]), updatex=False)
    axes.autoscale_view()
    axes.set(xlabel="First day of the episode", ylabel="Return")
    axes.set_title(f"{result.name}, {backtest.periods.reported.name} period", loc="left")
    return png(figure)


def _breaches_section(results: Sequence[CandidateResult], backtest: Backtest, alpha: float) -> list[str]:
    horizon = backtest.periods.horizon
    text = (
        f"A breach is an episode of {backtest.periods.reported}, that earned less than the policy's VaR on the "
        f"calibration period. If that VaR still holds, {100 * alpha:g}% of the episodes are breaches. Episodes "
        f"overlap, so one bad day can make {horizon:,} of them. A spell is a run of breaches that overlap."
    )
    rows = []
    for result in results:
        days = np.flatnonzero(_breaches(result, alpha))
        spells = np.count_nonzero(np.diff(days, prepend=-horizon) >= horizon)
        count = len(result.returns)
        breaches = f"{len(days):,} ({len(days) / count:.1%})"
        var = short_number(_expected_var(result, alpha))
        rows.append([result.name, var, breaches, f"{alpha * count:,.0f}", f"{spells:,}"])
    table = Table(["Policy", "VaR before the test", "Breaches", "Expected", "Spells"], rows)
    return [page.heading("Breaches of the VaR"), page.paragraph(text), page.html_table(table)]


def _years_section(results: Sequence[CandidateResult], backtest: Backtest, alpha: float) -> list[str]:
    baseline, *others = results
    period = backtest.periods.reported
    parts, are_years = _years(backtest.calendar, backtest.first_days)
    text = f"These are the mean return and the VaR of the episodes that began in each part of {period}."
    header = ["Year" if are_years else "From", "Episodes", f"{baseline.name}: mean", "VaR"]
    if others:
        text += f" The other policies show their gains over {baseline.name}."
    for result in others:
        header += [f"{result.name}: gain in mean", "In VaR"]
    text += " One part holds few independent episodes, so these have no intervals."

    rows = []
    for name, members in parts.items():
        base = sample_statistics(baseline.returns[members], alpha)
        row = [name, f"{members.sum():,}", short_number(base["mean"]), short_number(base["var"])]
        for result in others:
            own = sample_statistics(result.returns[members], alpha)
            row += [f"{own[measure] - base[measure]:+.3g}" for measure in ("mean", "var")]
        rows.append(row)

    subject = "The gain" if others else "The returns"
    heading = f"{subject} by year" if are_years else f"{subject} over time"
    return [page.heading(heading), page.paragraph(text), page.html_table(Table(header, rows))]


def _years(calendar: Calendar, first_days: range) -> tuple[dict[str, np.ndarray], bool]:
    """Return flags for the episodes of each year by its name, or of each of a few parts, and whether they are years."""
    if calendar.has_dates:
        years = np.array([calendar.moment(day).year for day in first_days])
        if years[0] != years[-1]:
            return {str(year): years == year for year in np.unique(years)}, True

    part = np.arange(len(first_days)) * _PARTS // len(first_days)
    numbers, starts = np.unique(part, return_index=True)
    labels = [calendar.label(first_days[start]) for start in starts]
    return {label: part == number for label, number in zip(labels, numbers, strict=True)}, False


def _worst_windows_section(results: Sequence[CandidateResult], backtest: Backtest) -> list[str]:
    horizon = backtest.periods.horizon
    text = (
        f"These are each policy's worst episodes of {backtest.periods.reported}, leaving out any that overlaps a worse "
        "one. Each row shows what every policy earned on those days."
    )
    rows = []
    for result in results:
        for episode in _worst_apart(result.returns, horizon):
            day = backtest.first_days[episode]
            dates = [backtest.calendar.label(day), backtest.calendar.label(day + horizon)]
            rows.append([result.name, *dates, *(short_number(each.returns[episode]) for each in results)])
    table = Table(["Worst for", "From", "To", *(result.name for result in results)], rows)
    return [page.heading("The worst windows"), page.paragraph(text), page.html_table(table)]


def _worst_apart(returns: np.ndarray, horizon: int) -> list[int]:
    """Return the indices of the worst episodes that overlap no worse one of them, the worst first."""
    chosen: list[int] = []
    for episode in np.argsort(returns, kind="stable").tolist():
        if all(abs(episode - other) >= horizon for other in chosen):
            chosen.append(episode)
        if len(chosen) == _WORST_WINDOWS:
            break
    return chosen


def _periods_section(results: Sequence[CandidateResult], backtest: Backtest, alpha: float) -> list[str]:
    periods = backtest.periods.three
    text = (
        "Only this table shows other days. A run has learned from the training period, and was tuned on the "
        "calibration period, so those two flatter it. The days themselves differ too, as any fixed rule shows."
    )
    rows = [["Days", "", *(f"{period.first} to {period.last}" for period in periods)]]
    for result in results:
        statistics = [sample_statistics(result.returns_by_period[period.name], alpha) for period in periods]
        for measure in MEASURES:
            name = result.name if measure == MEASURES[0] else ""
            rows.append([name, STATISTIC_TITLES[measure], *(short_number(each[measure]) for each in statistics)])
    table = Table(["Policy", "", *(period.name.capitalize() for period in periods)], rows)
    return [page.heading("The three periods"), page.paragraph(text), page.html_table(table)]
