"""`judge_episodes` gives each reason for withholding or widening a bound, and no other."""

from types import SimpleNamespace

import numpy as np
import pytest

from varq_torch.envs.facts import EnvFacts
from varq_torch.envs.profile import Profile
from varq_torch.evaluation.measuring.metrics import judged_metrics
from varq_torch.evaluation.measuring.withholding import Reason, judge_episodes
from varq_torch.evaluation.rollout import Episodes
from varq_torch.policies.objectives import VaR

DRAWS = np.random.default_rng(0).normal(size=2000)


def pool(sequential=False, rows_take_turns=False, **profile):
    return SimpleNamespace(
        profile=Profile(**profile), facts=EnvFacts(), sequential=sequential, rows_take_turns=rows_take_turns
    )


def replays(distinct_share, repeats_training=False):
    return SimpleNamespace(distinct_share=lambda: distinct_share, repeats_training=lambda: repeats_training)


@pytest.mark.parametrize(
    ("case", "reasons", "draws", "has_intervals", "warnings"),
    [
        ({}, set(), 2000, True, 0),
        ({"pool": pool(normalizes=True)}, {Reason.NORMALIZING_WRAPPER}, None, False, 0),
        ({"pool": pool(rows_take_turns=True)}, {Reason.ROWS_TAKE_TURNS}, None, False, 0),
        ({"pool": pool(independent_rows=True, shares_draws=True)}, {Reason.UNDECLARED_SHARED_DRAWS}, None, False, 0),
        ({"returns": DRAWS.cumsum()}, {Reason.SERIAL_DEPENDENCE}, None, False, 1),
        ({"group_size": 10}, {Reason.SHARED_RESETS}, 200, True, 0),
        ({"returns": np.tile(DRAWS[:50], 40), "pool": pool(sequential=True)}, {Reason.REPEATED_HISTORY}, 50, False, 1),
        ({"replays": replays(0.995)}, {Reason.FEW_REPLAYED_DAYS}, 1990, True, 0),
        ({"replays": replays(0.5)}, {Reason.REPLAYED_DAYS}, 1000, False, 1),
        ({"replays": replays(1.0, True)}, {Reason.REPEATS_TRAINING}, 2000, True, 1),
        ({"replays": replays(0.5, True)}, {Reason.REPEATS_TRAINING, Reason.REPLAYED_TRAINING_DAYS}, 2000, False, 1),
        ({"model_returns": DRAWS + 1}, {Reason.MODEL_CONTRADICTED}, 2000, False, 1),
    ],
)
def test_each_reason_has_its_effect(case, reasons, draws, has_intervals, warnings, recwarn):
    returns = case.get("returns", DRAWS)
    episodes = Episodes(returns, returns, group_size=case.get("group_size", 1))
    verdict = judge_episodes(
        episodes, case.get("pool", pool()), 0.25, replays=case.get("replays"), model_returns=case.get("model_returns")
    )
    metrics = judged_metrics(verdict, VaR(0.25))
    assert verdict.reasons == reasons and verdict.allows_intervals == has_intervals
    assert metrics["independent_draws"] == draws and (metrics["var_lower_bound"] is None) == (draws is None)
    assert len(recwarn) == warnings
