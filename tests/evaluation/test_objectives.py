"""Each risk measure is one class, and a new one needs nothing but that class and its registration."""

import numpy as np
import pytest

from varq_torch import InputError, frontier, solve, train
from varq_torch.policies.objectives import Chance, CVaR, VaR, make_objective
from varq_torch.support.returns import Distribution

RETURNS = np.arange(1.0, 11.0)


@pytest.mark.parametrize(
    ("objective", "value"),
    [
        (VaR(0.2), 3),
        (VaR(0.2, limit=1.0), 3),
        (CVaR(0.2), 1.5),
        (CVaR(0.2, mean_weight=0.5), 3.5),
        (Chance(0.2, threshold=8.0), 0.3),
    ],
)
def test_an_objective_has_its_formula_and_survives_saving(objective, value):
    assert objective.of(RETURNS) == pytest.approx(value)
    assert objective.of_distribution(Distribution.of(RETURNS)) == pytest.approx(value)
    assert objective.score(RETURNS, caution=1) < objective.score(RETURNS, caution=-1)
    assert make_objective(**objective.to_dict()) == objective


def test_a_measure_without_a_solver_or_a_bound_is_refused_where_it_needs_one(monkeypatch):
    monkeypatch.setattr(CVaR, "has_solver", False)
    monkeypatch.setattr(CVaR, "has_bound", False)
    with pytest.raises(InputError, match="No solver maximises CVaR"):
        solve("ruin", risk="cvar", horizon=3)
    with pytest.raises(InputError, match="A limit needs a confidence bound"):
        train("ruin", risk="cvar", horizon=3, limit=0)
    assert {row["policy"] for row in frontier(env="ruin", horizon=3, alpha=0.25, episodes=50).rows} >= {"best VaR"}
