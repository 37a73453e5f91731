import math

import numpy as np
import pytest

from benchmarks.plain import sorting_dp
from varq_torch import InputError, TabularMDP, solve
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Discounting
from varq_torch.tabular.bounds import backups
from varq_torch.tabular.domains import PAPER_DOMAINS, make_domain


@pytest.mark.parametrize("form", ["lower", "mid", "upper"])
@pytest.mark.parametrize("name", PAPER_DOMAINS)
def test_merging_equals_sorting(name, form):
    mdp, horizon = make_domain(name), 4 if name == "inventory2" else 15
    *_, (value, _) = backups(mdp, Discounting(0.9, horizon), Grid(50, form))
    assert np.array_equal(value, sorting_dp(mdp, 0.9, horizon, 50, form))


@pytest.mark.parametrize(
    ("name", "lower", "upper"),
    [
        ("cliff", -9.1137, -9.1137),
        ("machine", -2.8433, -2.7988),
        ("riverswim", 49.9987, 49.9987),
        ("ruin", 4.7827, 4.7827),
    ],
)
def test_reference_bounds(name, lower, upper):
    report = solve(name, episodes=0).report
    assert (report.lower, report.upper) == pytest.approx((lower, upper), abs=5e-5)


def test_stationary_bounds_are_the_limit_of_long_horizons():
    forever, long = (
        solve("machine", quantiles=200, horizon=steps, episodes=20_000).report for steps in (math.inf, 250)
    )
    assert forever.horizon is None
    assert (forever.lower, forever.upper) == pytest.approx((long.lower, long.upper), abs=1e-6)
    assert forever.lower <= forever.var <= forever.upper


def test_the_upper_policy_runs_too():
    solution = solve("machine", quantiles=16, bound="upper", episodes=2000)
    assert solution.report.predicted == solution.report.upper
    assert solution.policy(bound="lower").first_target == solution.report.lower


def test_tolerance_closes_the_bracket():
    report = solve("machine", quantiles=100, tolerance=0.05, episodes=0).report
    assert report.upper - report.lower <= 0.05 and report.stopped is None and report.quantiles > 100


def test_tolerance_says_when_a_jump_keeps_it_open():
    coin = TabularMDP.from_rows([0, 0], [0, 0], [1, 1], [1 / 3, 2 / 3], [0, 1])
    report = solve(coin, alpha=1 / 3, tolerance=0.1, max_quantiles=50_000, episodes=0).report
    assert (report.lower, report.upper) == (0, 1)
    assert "1 wide" in report.stopped and "jump" in report.stopped


def test_exact_refuses_what_would_outgrow_memory(monkeypatch):
    monkeypatch.setattr("varq_torch.tabular.exact.MAX_ATOMS", 10**5)
    with pytest.raises(InputError, match=r"limit of [\d,]+ atoms.*--method var"):
        solve("inventory2", method="exact")


def test_a_huge_grid_is_refused():
    with pytest.raises(InputError, match="Lower --quantiles"):
        solve("ruin", quantiles=10**12)


def test_merging_equals_sorting_where_atoms_crowd_into_one_bucket():
    rng = np.random.default_rng(0)
    rows = [
        (state, action, rng.integers(4), chance, rng.choice([1e-9, 1e-9, 1e-9, 1, 1e9]) * rng.integers(-9, 9))
        for state in range(4)
        for action in range(2)
        for chance in rng.dirichlet(np.ones(60))
    ]
    mdp = TabularMDP.from_rows(*zip(*rows, strict=True))
    *_, (value, _) = backups(mdp, Discounting(0.9, 4), Grid(300, "upper"))
    assert np.array_equal(value, sorting_dp(mdp, 0.9, 4, 300, "upper"))
