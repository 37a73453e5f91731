import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env

import varq_torch  # noqa: F401 (registers the environment)


def test_check_env():
    env = gymnasium.make("varq_torch/trading-v0")
    check_env(env.unwrapped, skip_render_check=True)
    assert env.action_space.n == 21


def test_rewards_masks_and_the_end():
    env = gymnasium.make("varq_torch/trading-v0")
    observation, info = env.reset(seed=0)
    assert observation.tolist() == [1, 0, 0] and info["action_mask"].all()
    held = 0
    for step, (action, trade, valid) in enumerate([(20, 2, 21), (20, 2, 16), (20, 1, 11)] + [(9, -0.2, None)] * 7):
        price, held = observation[0], held + trade
        observation, reward, terminated, _, info = env.step(action)
        closing = held * observation[0] - 0.5 * held**2 if step == 9 else 0
        assert reward == pytest.approx(-price * trade - 0.005 * trade**2 + closing, abs=1e-5)
        assert observation[1:] == pytest.approx([held, step + 1]) and terminated == (step == 9)
        assert valid in (None, info["action_mask"].sum())


def test_the_price_reverts_to_its_mean():
    env = gymnasium.make("varq_torch/trading-v0").unwrapped
    env.reset(seed=0)
    prices = np.array([env.step(10)[0][0] for _ in range(40_000)])
    assert (prices.mean(), prices.std()) == pytest.approx((1, 0.5), abs=0.02)
    assert np.corrcoef(prices[1:], prices[:-1])[0, 1] == pytest.approx(np.exp(-0.2), abs=0.01)
