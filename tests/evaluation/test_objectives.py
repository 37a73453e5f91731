"""Each risk measure is one class, and a new one needs nothing but that class and its registration."""

import numpy as np
import pytest

from varq_torch import evaluate, load, solve, train
from varq_torch.policies.objectives import OBJECTIVES, Chance, CVaR, Objective, VaR, make_objective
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


class Midhinge(Objective):
    """The mean of the quantiles at α and at 1 − α."""

    name = "midhinge"
    label = "midhinge"

    def of_distribution(self, returns):
        return (returns.var(self.alpha) + returns.var(1 - self.alpha)) / 2

    def score(self, returns, caution):
        return self.of(returns) - caution * returns.std() / np.sqrt(len(returns))


def test_a_new_risk_measure_is_trained_calibrated_and_reported(history, monkeypatch):
    monkeypatch.setitem(OBJECTIVES, "midhinge", Midhinge)
    run = train(**history, risk="midhinge", steps=300, quantiles=20, calibration=3000)
    report = run.report
    assert report.risk == "midhinge" and report.calibration_episodes and report.objective >= 11
    assert "Measured midhinge" in str(report)
    assert evaluate(load(run.directory)) == report
    assert evaluate(run.policy(), episodes=report.episodes).objective == report.objective
    assert solve(**history, risk="midhinge").report.objective == 11
