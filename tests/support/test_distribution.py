import numpy as np
import pytest
from scipy.stats import binom

from varq_torch.support.confidence import var_lower_bound
from varq_torch.support.returns import Distribution, value_at_risk


@pytest.mark.parametrize(("alpha", "expected"), [(0.05, 0), (0.1, 1), (0.29, 2), (0.3, 3), (0.7, 7), (0.99, 9)])
def test_var_is_the_upper_quantile(alpha, expected):
    assert value_at_risk(np.arange(10)[::-1], alpha) == expected
    assert Distribution.of(np.arange(10.0), np.full(10, 0.1)).var(alpha) == expected


@pytest.mark.parametrize("alpha", [0.05, 0.25, 0.9])
def test_the_confidence_bound_has_its_coverage(alpha):
    samples = np.random.default_rng(0).exponential(size=(4000, 200))
    covered = np.mean([var_lower_bound(sample, alpha) <= -np.log(1 - alpha) for sample in samples])
    rank = var_lower_bound(np.arange(1.0, 201), alpha)
    assert binom.sf(rank - 1, 200, alpha) >= 0.95 > binom.sf(rank, 200, alpha)
    assert covered == pytest.approx(binom.sf(rank - 1, 200, alpha), abs=0.01)


def test_too_few_episodes_give_no_bound():
    # 1 - 0.95^n first reaches 0.95 at n = 59.
    assert var_lower_bound(np.arange(58.0), 0.05) is None
    assert var_lower_bound(np.arange(59.0), 0.05) == 0


def test_cvar_counts_part_of_the_atom_that_straddles_the_level():
    assert Distribution.of(np.array([-10.0, 5.0]), np.array([0.2, 0.8])).cvar(0.25) == pytest.approx(-7)


def test_w1_between_different_grids():
    from scipy.stats import wasserstein_distance

    first, second = np.random.default_rng(0).normal(size=7), np.random.default_rng(1).normal(size=12)
    assert Distribution.of(first).distance(Distribution.of(second)) == pytest.approx(
        wasserstein_distance(first, second)
    )
