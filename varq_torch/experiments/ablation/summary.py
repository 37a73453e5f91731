"""The ablation's tables, for the terminal and the page alike."""

from collections import Counter
from collections.abc import Sequence

from varq_torch.experiments.ablation.analysis import Cell, Comparison, interval
from varq_torch.experiments.tables import short_number

Table = tuple[list[str], list[list[str]]]  # the header and the rows


def results_table(cells: Sequence[Cell]) -> Table:
    rows = []
    for cell in cells:
        first, var = cell.rows[0], cell.of("objective")
        known = first["lower"] is not None
        rows.append(
            [
                cell.env,
                f"{cell.alpha:g}",
                cell.policy,
                short_number(var.mean()),
                _span(*interval(var)) if len(var) > 1 else "",
                _span(first["lower"], first["upper"]) if known else "",
                _gaps(cell) if first["level_gap"] is not None else "",
                f"{first['calibration_episodes']:,}",
            ]
        )
    return [
        "Environment",
        "α",
        "Policy",
        cells[0].label if cells else "",
        "95% interval",
        "Optimum",
        "Level gap",
        "Calibration",
    ], rows


def tally_table(comparisons: Sequence[Comparison]) -> Table:
    """Each pair's verdicts, counted over environments and levels."""
    counts: dict[tuple[str, str], Counter[str]] = {}
    for each in comparisons:
        counts.setdefault((each.policy, each.against), Counter())[each.verdict] += 1
    verdicts = ["wins", "ties", "loses", *{each.verdict for each in comparisons} & {"too few seeds"}]
    rows = [[*pair, *(str(count[verdict]) for verdict in verdicts)] for pair, count in counts.items()]
    return ["Policy", "Against", *map(str.capitalize, verdicts)], rows


def differences_table(comparisons: Sequence[Comparison]) -> Table:
    rows = [
        [
            *(f"{each.alpha:g}", each.policy, each.against, str(each.seeds)),
            *(short_number(each.difference), _span(each.low, each.high), each.verdict),
        ]
        for each in sorted(comparisons, key=lambda each: each.alpha)
    ]
    return ["α", "Policy", "Against", "Seeds", "Difference", "95% interval", "Verdict"], rows


def _gaps(cell: Cell) -> str:
    return " to ".join(dict.fromkeys(f"{cell.of(name).mean():.3f}" for name in ("level_gap", "level_gap_upper")))


def _span(low: float, high: float) -> str:
    return " to ".join(dict.fromkeys((short_number(low), short_number(high))))
