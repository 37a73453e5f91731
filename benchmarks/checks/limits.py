"""With continuous actions, a policy within a limit takes nearly as much risk as the limit allows.

tests/evaluation/test_limits.py checks the same for discrete actions, which are learned much sooner.
"""

import pickle
import warnings
from typing import Literal

import numpy as np
from gymnasium.spaces import Box
from scipy.stats import norm

from varq_torch import ArrayEnv, evaluate, train
from varq_torch.envs.arrays import State
from varq_torch.exceptions import LimitWarning

ALPHA = 0.1
ALLOWED_SHARE = 0.62


class Funds(ArrayEnv):
    """There is one choice, of how much risk to take. A share x earns x + 2x·N(0, 1)."""

    horizon = 1
    actions = Box(0, 1, (1,))

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        return action[:, 0] * rng.normal(1, 2, len(action))

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["step"]]


def check_a_limit_on_var() -> None:
    _check_limit("var", at_full_share=1 + 2 * norm.ppf(ALPHA), least_unlimited_mean=0.9)


def check_a_limit_on_cvar() -> None:
    # A CVaR run's boldest policy is not the risk-neutral one.
    _check_limit("cvar", at_full_share=1 - 2 * norm.pdf(norm.ppf(ALPHA)) / ALPHA, least_unlimited_mean=0.7)


def _check_limit(risk: Literal["var", "cvar"], at_full_share: float, least_unlimited_mean: float) -> None:
    """Train once, and check a limit that binds, one that does not, and one that cannot be met."""
    run = train(Funds(), risk=risk, alpha=ALPHA, steps=20_000, update_every=32, hidden=(64, 64), lr=0.03, episodes=4000)

    limit = ALLOWED_SHARE * at_full_share
    report = evaluate(run, limit=limit)
    action = run.policy(limit=limit).start([0.0])
    assert 0.45 < action[0] <= ALLOWED_SHARE
    assert report.limit_met and getattr(report, risk) > limit and report.objective == report.mean
    assert report.limit_confirmed == (getattr(report, f"{risk}_lower_bound") >= limit)
    assert ("confirmed by the fresh episodes" if report.limit_confirmed else "NOT CONFIRMED") in str(report)
    assert pickle.loads(pickle.dumps(run.policy(limit=limit))).start([0.0]) == action

    unlimited = evaluate(run, limit=-100)
    assert unlimited.mean is not None and unlimited.mean > least_unlimited_mean

    with warnings.catch_warnings(record=True, action="always") as caught:
        unmet = evaluate(run, limit=0.5)
    assert any(each.category is LimitWarning and "cannot be met" in str(each.message) for each in caught)
    assert (unmet.limit_met, unmet.limit_confirmed, unmet.var) == (False, False, run.report.var)
