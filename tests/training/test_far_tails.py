"""These tests train for levels such as 99% and beyond."""

import pytest

from varq_torch import evaluate, solve, train


def test_a_level_below_the_lowest_cell_is_warned_of():
    with pytest.warns(match="cells resolve"):
        train("ruin", alpha=0.001, quantiles=16, steps=5, episodes=0)
    with pytest.warns(match="cells resolve"):
        solve("ruin", alpha=0.001, quantiles=16, episodes=100)


@pytest.mark.parametrize("model", ["table", "mlp"])
def test_an_online_run_has_cells_for_a_far_level_and_serves_others(model):
    """How well such a run learns is checked in benchmarks/checks/training_quality.py."""
    settings = {"source": "online", "horizon": 2, "steps": 200, "batch": 16, "episodes": 100, "calibration": 0}
    run = train("ruin", model=model, alpha=0.002, **settings)
    assert run.policy().levels[0] < 0.002
    assert evaluate(run, alpha=0.05, episodes=100).alpha == 0.05
