"""This module decides what a log can say about a policy: an estimate with a bound, one without, or nothing.

A bound is given only if every one of these holds. `offline.no_bound.NoBound` has the reasons, in the same groups.

    Groups 1 to 3   Reading the log took no risky guess, and no weights have learned from the held-out episodes.
    Group 4         The log does not refute what the estimator assumes.
    Group 5         The log is at hand, episodes were held out, and an estimator fits it.
    Group 6         The estimator finds that those episodes say enough about this policy.
"""

from dataclasses import replace

from varq_torch.evaluation.logs.off_policy import Estimate, estimate_by_model, estimate_by_weights
from varq_torch.evaluation.logs.translated import LaterLogValues
from varq_torch.exceptions import BoundWarning
from varq_torch.offline.assumptions import find_false_probabilities, find_hidden_state
from varq_torch.offline.no_bound import NoBound
from varq_torch.offline.problem import MIN_VISITS, Estimator, LogProblem
from varq_torch.policies.player import Player
from varq_torch.support.errors import warn
from varq_torch.support.seeds import Stream


def estimate_policy(problem: LogProblem, player: Player, alpha: float, estimator: str | None, seed: int) -> Estimate:
    """Estimate a policy's VaR from the held-out episodes, with a lower confidence bound if nothing speaks against it.

    Args:
        problem: The run's problem.
        player: The policy.
        alpha: The level.
        estimator: The run's setting: a value of `Estimator`, or None if its own log allows neither.
        seed: The seed of the episodes that are played in an empirical model.
    """
    data = problem.data
    if data is None:
        return Estimate(NoBound.LOG_NOT_PASSED.explain())
    held_out = data.held_out
    if held_out is None:
        return Estimate(NoBound.NOTHING_HELD_OUT.explain())

    if data.later_name:
        player = replace(player, values=LaterLogValues(player.values, problem.interface))
        if estimator != Estimator.MODEL:  # a later log may have probabilities where the run's had none, or lack them
            estimator = None if held_out.probability is None else Estimator.WEIGHTS

    discounting = problem.discounting
    worst_reward = float(data.whole.reward.min())
    if estimator == Estimator.MODEL:
        rng = Stream.MEASUREMENT.rng(seed)
        estimate = estimate_by_model(
            held_out, discounting, player, alpha, MIN_VISITS, rng, worst_reward, data.merge_width
        )
        refutation = find_hidden_state(data.whole, discounting.gamma)
    elif estimator == Estimator.WEIGHTS:
        refutation = find_false_probabilities(data.whole)
        if refutation is None:
            estimate = estimate_by_weights(held_out, discounting, player, alpha, worst_reward)
        else:  # false weights give no estimate either
            estimate = Estimate(refutation, Estimator.WEIGHTS.value)
    else:
        return Estimate(NoBound.NO_ESTIMATOR.explain())

    if refutation is not None:
        warn(f"There is no bound. {refutation}", BoundWarning, stacklevel=5)
        return _without_bound(estimate, refutation)
    if data.doubts and estimate.estimated_var is not None:  # with no estimate, the estimator's own note says more
        return _without_bound(estimate, data.doubts[0])
    return estimate


def _without_bound(estimate: Estimate, reason: str) -> Estimate:
    return replace(estimate, estimated_var_lower_bound=None, estimate_note=f"There is no bound. {reason}")
