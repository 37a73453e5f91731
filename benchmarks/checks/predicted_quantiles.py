"""`Policy.quantiles` must give the true quantiles of the return that is still to come, on a task where it is normal."""

from typing import Literal

import numpy as np
from gymnasium.spaces import Discrete
from scipy.stats import norm

from varq_torch import ArrayEnv, train
from varq_torch.envs.arrays import State


class Coupon(ArrayEnv):
    """At each of four steps, the action 1 earns N(2, 0.5²), and the action 0 earns nothing."""

    horizon = 4
    actions = Discrete(2)

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return action * rng.normal(2, 0.5, len(action))

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["step"]]


def _check_quantiles(risk: Literal["var", "cvar"]) -> None:
    """Train for this risk measure, and check the quantiles at the first step and at the last."""
    run = train(Coupon, risk=risk, steps=20_000, update_every=16, hidden=(16, 16), episodes=0, calibration=0)
    policy = run.policy()
    levels = [0.1, 0.5, 0.9]
    policy.start([0.0])
    np.testing.assert_allclose(policy.quantiles(levels), norm.ppf(levels, 8, 1), rtol=0, atol=0.4)

    for step in (1, 2, 3):
        policy.step(2.0, [step])
    np.testing.assert_allclose(policy.quantiles(0.1), norm.ppf(0.1, 2, 0.5), rtol=0, atol=0.25)


def check_quantiles_of_a_var_run() -> None:
    _check_quantiles("var")


def check_quantiles_of_a_cvar_run() -> None:
    _check_quantiles("cvar")
