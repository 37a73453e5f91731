"""These checks judge how well continuous actions are learned, on two tasks whose best actions are known."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box, Discrete

from varq_torch import evaluate, train

SALES_SETTINGS: dict[str, Any] = {"horizon": 2, "gamma": 1, "update_every": 64, "hidden": (32, 32, 32)}
SMALL_ORDER_SETTINGS: dict[str, Any] = {
    "horizon": 1,
    "steps": 16_000,
    "update_every": 16,
    "hidden": (32, 32),
    "quantiles": 16,
}


class Sales(gymnasium.vector.VectorEnv):
    """The first step pays 0 or 0.4. Then an order q costs q/2, and sells up to a demand that is uniform on [0, 2].

    To earn y at the second step takes q ≥ 2y and a demand of y + q/2. So the best order is exactly 2y, and misses with
    probability y. For a target z ≥ 0.4 the mean probability of a miss is z − 0.2, and below that z/2.
    """

    single_observation_space = Discrete(3)
    single_action_space = Box(0, 2, (1,))

    def __init__(self, num_envs: int) -> None:
        self.num_envs = num_envs

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.day = 0
        return np.zeros(self.num_envs, int), {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        draws = self.np_random.random(self.num_envs)
        order = action[:, 0]
        self.day += 1
        if self.day == 1:
            reward = 0.4 * (draws < 0.5)
        else:
            reward = np.minimum(order, 2 * draws) - order / 2
        ended = np.full(self.num_envs, self.day == 2)
        return np.full(self.num_envs, self.day), reward, ended, np.zeros_like(ended), {}


class SmallOrders(gymnasium.vector.VectorEnv):
    """The best order is the observation, from 10 to 30 of the 2,000 that are allowed."""

    single_observation_space = Box(10, 30, (1,))
    single_action_space = Box(0, 2000, (1,))

    def __init__(self, num_envs: int) -> None:
        self.num_envs = num_envs

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        self.need = self.np_random.uniform(10, 30, (self.num_envs, 1)).astype(np.float32)
        return self.need, {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        ended = np.ones(self.num_envs, bool)
        return self.need, -np.abs(action - self.need)[:, 0], ended, ~ended, {}


def check_the_best_action_is_learned_by_level_and_by_history() -> None:
    run = train(Sales, steps=240_000, episodes=20_000, **SALES_SETTINGS)
    for alpha in (0.1, 0.4, 0.5):
        best_var = min(2 * alpha, alpha + 0.2)
        policy = run.policy(alpha, acting="level")
        policy.start([0, 0])
        orders = policy.step([0, 0.4], [1, 1])[:, 0]
        np.testing.assert_allclose(orders, [2 * best_var, 2 * max(best_var - 0.4, 0)], atol=0.15, rtol=0)

        var = evaluate(run, alpha=alpha).var
        assert var is not None and best_var - 0.05 < var < best_var + 0.01, (alpha, var)

    policy.start(0)
    assert policy.step(5.0, 1).tolist() == [0.0]  # A target that is safe needs no order at all.


def check_the_best_cvar_is_reached() -> None:
    alpha = 0.5
    demand = np.linspace(0.001, 1.999, 1000)
    orders = np.linspace(0, 2, 101)[:, None]
    profit = np.minimum(orders, demand) - orders / 2

    def least_shortfall(target: float) -> float:
        return float(np.mean([(target - first - profit).clip(0).mean(axis=1).min() for first in (0, 0.4)]))

    best = max(target - least_shortfall(target) / alpha for target in np.linspace(0, 1, 101))
    report = train(Sales, risk="cvar", alpha=alpha, steps=120_000, episodes=20_000, **SALES_SETTINGS).report
    for value in (report.cvar, report.predicted):
        assert value is not None and abs(value - best) <= 0.02, (value, best)


def check_a_short_run_at_a_low_level_does_not_stick_at_the_far_bound() -> None:
    var = train(SmallOrders, alpha=0.05, seed=1, episodes=500, calibration=0, **SMALL_ORDER_SETTINGS).report.var
    assert var is not None and var > -3, var


def check_small_orders_in_a_wide_range_are_learned() -> None:
    run = train(SmallOrders, episodes=500, calibration=0, **SMALL_ORDER_SETTINGS)
    needs = np.array([[12], [20], [28]], np.float32)
    np.testing.assert_allclose(run.policy().start(needs), needs, atol=1.5, rtol=0)
    assert run.report.var is not None and run.report.var > -1.5, run.report.var
