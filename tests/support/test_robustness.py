import numpy as np
import pytest
import torch
from gymnasium.spaces import Box
from scipy.stats import binom

from benchmarks.bound_coverage import NOISES, jumping, truth_with_jumps
from varq_torch import Encoder
from varq_torch.spaces.observations import replace_outliers
from varq_torch.support.confidence import cvar_lower_bound, mean_upper_bound
from varq_torch.support.returns import Distribution


@pytest.mark.parametrize("noise", NOISES)
def test_the_approximate_cvar_bound_holds_where_tails_are_heavy(noise):
    rng, draw = np.random.default_rng(0), NOISES[noise]
    true = Distribution.of(draw(rng, 1_000_000)).cvar(0.05)
    bounds = np.array([cvar_lower_bound(draw(rng, 400), 0.05, None, 60 * ("60" in noise)) for _ in range(300)])
    assert (bounds > true).sum() <= binom.ppf(0.95, 300, 0.05)


@pytest.mark.parametrize(
    ("alpha", "size", "loss", "known"),
    [(0.005, 2000, 60, 0), (0.01, 10_000, 60, 0), (0.025, 2000, 40, 0), (0.05, 200, 20, 0), (0.01, 1000, 1000, 1000)],
)
def test_the_cvar_bound_allows_for_a_loss_that_a_third_of_samples_miss(alpha, size, loss, known):
    rng, true = np.random.default_rng(1), truth_with_jumps(alpha, 1 / size, loss)[1]
    bounds = np.array([cvar_lower_bound(jumping(rng, size, 1 / size, loss), alpha, None, known) for _ in range(200)])
    assert (bounds > true).sum() <= binom.ppf(0.95, 200, 0.05)


def test_at_the_lowest_levels_only_an_exact_cvar_bound_is_given():
    returns = np.random.default_rng(0).random(100_000)
    assert cvar_lower_bound(returns, 0.001, None) is None
    assert 0 <= cvar_lower_bound(returns, 0.001, 0.0) <= 0.0005


def test_gaffkes_bound_matches_its_simulation():
    rng = np.random.default_rng(0)
    sample = np.maximum(rng.normal(size=200), 0)
    simulated = np.quantile(rng.dirichlet(np.ones(201), 20_000) @ np.append(sample, 30), 0.95)
    assert mean_upper_bound(sample, 30) == pytest.approx(simulated, rel=0.02)


@pytest.mark.parametrize("glitch", [1e4, -1e9, 1e30])
def test_one_wild_reading_does_not_move_the_scaling(glitch):
    rng = np.random.default_rng(0)
    calm = np.column_stack([rng.normal(size=1000), rng.random(1000) < 0.01, rng.lognormal(size=1000)]).astype(
        np.float32
    )
    assert replace_outliers(calm) is calm
    wild, features = np.vstack([calm, np.float32([[glitch] * 3])]), []
    for seen in (calm, wild):
        (encoder := Encoder(Box(-np.inf, np.inf, (3,)))).fit(torch.from_numpy(seen))
        features.append(encoder(torch.from_numpy(calm)))
    torch.testing.assert_close(*features, atol=0.02, rtol=0.02)
