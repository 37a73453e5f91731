import numpy as np
from scipy.stats import norm, rankdata

from varq_torch.evaluation.measuring.independence import _ranks, bounds_by_group, variance_inflation
from varq_torch.support.confidence import var_lower_bound


def test_ranks_are_scipys_less_their_mean():
    returns = np.random.default_rng(0).integers(30, size=101) / 3
    np.testing.assert_array_equal(_ranks(returns), rankdata(returns) - 51)


def test_the_bound_of_groups_holds_where_a_rare_crash_takes_a_whole_group():
    rng, false = np.random.default_rng(0), 0
    for _ in range(200):
        returns = rng.normal(size=(200, 20)) - 50 * (rng.random((200, 1)) < 0.025)
        bound = bounds_by_group(returns.ravel(), 20, 0.05, None, 0.0)["var_lower_bound"]
        false += bound > norm.ppf(0.025 / 0.975)
    assert false <= 16  # 10 are allowed on average


def test_groups_of_clones_give_the_bound_of_one_each():
    returns = np.random.default_rng(0).normal(size=400)
    bound = bounds_by_group(returns.repeat(5), 5, 0.1, None, 0.0)["var_lower_bound"]
    assert bound == var_lower_bound(returns, 0.1)


def test_variance_inflation_sees_a_faint_slow_regime():
    rng = np.random.default_rng(0)
    noise = rng.normal(size=8000)
    assert variance_inflation(noise, 0.25) < 3
    assert variance_inflation(noise + 0.2 * rng.normal(size=8).repeat(1000), 0.25) is None
