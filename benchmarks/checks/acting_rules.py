"""This check judges what calibration gains by choosing among the acting rules."""

from varq_torch import RunReport, train


def _report(acting: str | None) -> RunReport:
    settings: dict = {"horizon": 30, "episodes": 20_000, "steps": 1500, "quantiles": 64, "calibration": 60_000}
    return train("machine", **settings | {"acting": acting}).report


def check_the_chosen_rule_keeps_the_var_and_earns_a_better_mean_than_algorithm_1() -> None:
    printed = _report("target")
    chosen = _report(None)
    assert chosen.level_gap is not None and chosen.level_gap < 0.02, chosen.level_gap
    assert chosen.mean is not None and printed.mean is not None
    assert chosen.mean > printed.mean + 0.3, (chosen.mean, printed.mean)
