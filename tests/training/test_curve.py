from dataclasses import replace

import numpy as np
import pytest

from varq_torch import train
from varq_torch.policies.objectives import VaR
from varq_torch.training.monitoring.curve import LearningCurve

TIME = np.arange(20)


def curve_through(levels):
    rng = np.random.default_rng(0)
    episodes = rng.normal(size=200)
    curve = LearningCurve([], planned=20)
    for level in levels:
        curve.add(episodes + level + 0.02 * rng.normal(), VaR(0.1))
    return curve


@pytest.mark.parametrize("fee", [0, 1e6])
def test_only_a_clear_rise_at_the_end_counts(fee):
    assert curve_through(fee + 0.05 * TIME).is_rising()
    for levels in (0 * TIME, -0.05 * TIME, 0.002 * TIME, np.minimum(TIME, 12), TIME % 2, TIME[:12]):
        assert not curve_through(fee + levels).is_rising()


def test_a_report_of_a_rising_curve_names_the_effort():
    report = train("ruin", horizon=3, steps=20, episodes=50, calibration=0).report
    assert "--effort" in str(replace(report, still_improving=True))
    assert "--effort" not in str(replace(report, still_improving=False))
