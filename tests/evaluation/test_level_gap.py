import numpy as np
import pytest

from varq_torch import TabularMDP, solve
from varq_torch.evaluation.measuring.independence import are_serially_correlated, history_length
from varq_torch.evaluation.measuring.level_gap import level_gaps
from varq_torch.support.returns import Distribution
from varq_torch.tabular.reference import Optimum
from varq_torch.tabular.threshold import best_chance


def model(*rows):
    return TabularMDP.from_rows(*zip(*rows, strict=True))


# Take 1 at every step, or walk to a place that pays 5, where one step in a thousand is a disaster.
WALK = (0, 0, 0, 1, 1), (0, 1, 1, 1, 0), (1, 0, 1, 0.999, 5), (1, 0, 2, 0.001, -100)


@pytest.mark.parametrize(("var", "gap"), [(5, 0), (9, 0), (5 - 1e-13, 0), (4.9, 0.05), (0, 0.05), (-1, 0.25)])
def test_level_gap_at_a_jump(var, gap):
    optimal, problem = Distribution.of(np.array([0.0, 5.0]), np.array([0.2, 0.8])), solve(episodes=0)._problem
    assert level_gaps(problem, var, 0.25, [Optimum(optimal, optimal)]) == pytest.approx((gap, gap))


def test_a_coarse_grid_does_not_judge_its_own_policy():
    """Walking earns no more than 10 only if the disaster comes within about 15 steps."""
    report = solve(model(*WALK), quantiles=32, episodes=2000).report
    assert report.var == pytest.approx(10, abs=0.01) and 0.22 < report.level_gap <= report.level_gap_upper < 0.25


def test_reference_policies_narrow_the_gap_where_the_reference_is_coarse(monkeypatch):
    monkeypatch.setattr("varq_torch.tabular.reference.REFERENCE_QUANTILES", 32)
    assert solve(model(*WALK), quantiles=32, episodes=2000).report.level_gap > 0.22


def test_a_huge_penalty_elsewhere_hides_nothing():
    rare = model((0, 0, 1, 1 - 1e-6, 0), (0, 0, 2, 1e-6, -1e10), (1, 0, 2, 1, 5), (1, 1, 2, 0.5, 0), (1, 1, 2, 0.5, 20))
    report = solve(rare, gamma=1, horizon=2, method="mean", episodes=2000).report
    assert report.var == 0 and report.level_gap == pytest.approx(0.25, abs=1e-3)


@pytest.mark.parametrize("kinds", [2, 30, 10**9])
def test_independent_draws_raise_no_alarm(kinds):
    rng = np.random.default_rng(0)
    for count in (10, 60, 400):
        for returns in (*rng.integers(kinds, size=(100, count)), *(rng.random((100, count)) < 0.02)):
            assert history_length(1.0 * returns) is None and not are_serially_correlated(1.0 * returns)


@pytest.mark.parametrize(("gamma", "threshold"), [(1, 2), (1, 3.5), (1, 5), (0.9, 3)])
def test_the_best_chance_agrees_with_the_exact_solver(gamma, threshold):
    rng = np.random.default_rng(0)
    rows = [(s, a, rng.integers(4), p, rng.integers(-1, 3)) for s in range(3) for a in range(2) for p in (0.3, 0.7)]
    solution = solve(model(*rows), gamma=gamma, horizon=4, method="exact", episodes=0)
    chance = best_chance(solution._problem.mdp, solution._problem.discounting, threshold)
    assert 0 < chance < 1 and chance == pytest.approx(1 - solution._solver.optimum.lower.mass_up_to(threshold))


def test_a_history_is_found_through_noise_and_ties():
    rng = np.random.default_rng(0)
    days = rng.normal(size=50)
    assert history_length(np.tile(days, 40) + 0.3 * rng.normal(size=2000)) == 50
    assert history_length(np.concatenate([rng.permutation(days.round(1)) for _ in range(40)])) == 50
