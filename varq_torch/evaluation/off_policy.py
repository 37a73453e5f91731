"""Estimating a policy's VaR from episodes that another policy played."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from varq_torch.envs.simulators import ModelSimulator
from varq_torch.evaluation.rollout import rollout
from varq_torch.logs.empirical import Empirical
from varq_torch.logs.log import Log
from varq_torch.maths.confidence import CONFIDENCE
from varq_torch.maths.discounting import Discounting
from varq_torch.maths.distribution import Distribution
from varq_torch.mdp.model import TabularMDP
from varq_torch.policies.player import Player
from varq_torch.problems.model import ModelProblem

_MODELS, _EPISODES_EACH = 30, 3000  # of the bootstrap
_EPISODES = 30_000
_ERRORS = 2.0  # a 95% bound would take 1.7 with 30 models, if the error were normal
_MATTERS = 0.01  # a step whose discount is smaller has no part in coverage
_LEAST_EFFECTIVE = 10
_BETS = np.geomspace(1e-3, 0.9, 12)


@dataclass(frozen=True)
class Estimate:
    """The fields of a report."""

    estimate_note: str  # what it assumes, or why there is none
    estimator: str | None = None
    estimated_var: float | None = None
    estimated_var_lower_bound: float | None = None
    estimated_cvar: float | None = None
    estimated_mean: float | None = None
    coverage: float | None = None  # the share of the policy's episodes that the held-out ones can speak for
    effective_sample_size: float | None = None  # as many fresh episodes would say as much


def bootstrap(
    counts: Empirical, model: TabularMDP, discounting: Discounting, player: Player, rng: np.random.Generator
) -> list[Distribution]:
    """The policy's returns in models that other logs of this size might have given. All meet the same luck."""
    luck = int(rng.integers(2**63))
    problems = (ModelProblem.of("", discounting, counts.redrawn(model, rng)) for _ in range(_MODELS))
    return [
        Distribution.of(rollout(each, player, _EPISODES_EACH, np.random.default_rng(luck)).returns) for each in problems
    ]


def level_error(samples: list[Distribution], edges: Any) -> Any:
    """The standard error of the chance of earning less than each of `edges`."""
    return np.std([np.searchsorted(each.values, edges) / len(each.values) for each in samples], axis=0, ddof=1)


def by_model(
    log: Log, discounting: Discounting, player: Player, alpha: float, least: int, rng: np.random.Generator
) -> Estimate:
    """Play the policy in the model of `log`. Whatever was tried there less than `least` times counts as the worst."""
    counts = Empirical.of(log)
    model = counts.model(len(log.action_ids), least, every_action=True)
    returns, lost = _play_and_watch(model, discounting, player, rng)
    sample, coverage = Distribution.of(returns), 1 - float(lost.mean())
    if 1 - coverage >= alpha:
        note = (
            f"The held-out episodes cover only {coverage:.0%} of the policy's: too little for a VaR at α = {alpha:g}."
        )
        return Estimate(note, "model", coverage=coverage)
    samples = bootstrap(counts, model, discounting, player, rng)
    edges = np.unique(np.quantile(returns, np.linspace(0, alpha, 400), method="lower"))
    edges -= 1e-9 * np.abs(edges)  # the same return, summed in another order
    below = np.searchsorted(sample.values, edges) / len(returns)
    # So many episodes could all have missed a disaster that comes three times in as many.
    errors = np.sqrt(level_error(samples, edges) ** 2 + below * (1 - below) / len(returns))
    safe = int(np.argmin(np.append(np.maximum(below + _ERRORS * errors, 3 / log.episodes) <= alpha, False)))
    bound = float(sample.values[np.searchsorted(sample.values, edges[safe - 1])]) if safe else None
    if bound is not None and lost.any() and bound <= np.median(returns[lost]):
        bound = None
    note = "It assumes that the state holds all that matters, and that the future is like the log."
    note += " The held-out episodes are too few for a bound." * (bound is None)
    effective = min(len(log.reward), alpha * (1 - alpha) / max(float(errors[-1]) ** 2, 1e-12))
    return Estimate(
        note, "model", sample.var(alpha), bound, sample.cvar(alpha), float(returns.mean()), coverage, effective
    )


def _play_and_watch(
    model: TabularMDP, discounting: Discounting, player: Player, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """The returns, and which episodes left what the log shows while it still mattered."""
    lost: list[np.ndarray] = []

    def watch(step: int, simulator: ModelSimulator, *_: Any) -> None:
        if not step:
            lost.append(np.zeros(len(simulator.over), bool))
        if discounting.gamma**step > _MATTERS:
            lost[-1] |= simulator.observation == model.states - 1

    returns = rollout(ModelProblem.of("", discounting, model), player, _EPISODES, rng, watch=watch).returns
    return returns, np.concatenate(lost)


def by_weights(log: Log, discounting: Discounting, player: Player, alpha: float) -> Estimate:
    """Importance weights, as in Chandak et al.'s Universal Off-Policy Evaluation.

    An episode counts only if the policy would have played every action in it, and then 1/their chance times.
    """
    assert log.probability is not None
    weight, target = np.ones(log.episodes), player.first(log.episodes)
    lengths, live = np.diff(log.first), np.arange(log.episodes)
    for step in range(min(discounting.steps, lengths.max())):
        if not len(live := live[(lengths[live] > step) & (weight[live] > 0)]):
            break
        rows = log.first[live] + step
        actions, aimed = player.act(target[live], log.observation[rows], discounting.steps - step, None)
        weight[live] *= (actions == log.action[rows]) / log.probability[rows]
        target[live] = player.after(aimed, log.reward[rows])
    returns, missing = log.returns(discounting)
    kept, total = weight > 0, weight.sum()
    effective = float(total**2 / (weight @ weight)) if total else 0.0
    cut = missing > _MATTERS * discounting.worth(discounting.steps)
    coverage = float(weight[~cut].sum() / total) if total else 0.0
    if effective < _LEAST_EFFECTIVE or 1 - coverage >= alpha:
        few = f"The policy agrees with too few held-out episodes to their end: as good as {effective:.0f}."
        note = few if effective < _LEAST_EFFECTIVE else "The recorded episodes stop too long before the horizon."
        return Estimate(note, "weights", coverage=coverage, effective_sample_size=effective)
    returns = returns + missing * min(0.0, log.reward.min())  # what was not recorded counts as the worst
    sample, bound = Distribution.of(returns[kept], weight[kept] / total), weighted_var_bound(returns, weight, alpha)
    note = "It assumes that the recorded chances are true, and that episodes are independent and like the future."
    note += " The weights are too uneven for a bound." * (bound is None)
    return Estimate(note, "weights", sample.var(alpha), bound, sample.cvar(alpha), sample.cvar(1), coverage, effective)


def weighted_var_bound(returns: np.ndarray, weight: np.ndarray, alpha: float) -> float | None:
    """The largest z for which E[weight·(return ≥ z)] ≥ 1 − α with 95% confidence, whatever the weights' tail.

    If the mean were less, betting on each term would not pay on average (Waudby-Smith and Ramdas), so by Markov's
    inequality it multiplies the stake by 20 at most one time in 20. A lower z only adds terms, so one test serves all.
    """
    order = np.flatnonzero(weight > 0)[np.argsort(-returns[weight > 0], kind="stable")]
    gains = np.log1p(_BETS[:, None] * weight[order] / ((1 - alpha) * (1 - _BETS[:, None])))
    wealth = len(weight) * np.log1p(-_BETS)[:, None] + np.cumsum(gains, axis=1)
    won = np.logaddexp.reduce(wealth, axis=0) - math.log(len(_BETS)) >= -math.log(1 - CONFIDENCE)
    return float(returns[order[np.argmax(won)]]) if won.any() else None
