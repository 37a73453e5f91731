"""Estimating a policy's VaR from episodes that another policy played."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from varq_torch.envs.problem import ModelProblem
from varq_torch.evaluation.rollout import Step, rollout
from varq_torch.offline.assumptions import BETS, ROUNDED, evidence_above
from varq_torch.offline.empirical import Models, OutcomeCounts
from varq_torch.offline.log import Log
from varq_torch.policies.player import Player
from varq_torch.support.confidence import CONFIDENCE
from varq_torch.support.returns import Discounting, Distribution

_MODELS, _EPISODES_EACH = 30, 3000  # of the bootstrap
_EPISODES = 30_000
_DOUBT = 0.025  # of the model's bound: half of the 5% is kept back, since its error is itself an estimate
_MATTERS = 0.01  # a step whose discount is smaller has no part in coverage
_LEAST_EFFECTIVE = 10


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
    counts: OutcomeCounts, models: Models, discounting: Discounting, player: Player, rng: np.random.Generator
) -> list[Distribution]:
    """The policy's returns in models that other logs of this size might have given. All meet the same luck."""
    luck = int(rng.integers(2**63))
    problems = (_problem(counts.redrawn(models, rng), discounting) for _ in range(_MODELS))
    return [
        Distribution.of(rollout(each, player, _EPISODES_EACH, np.random.default_rng(luck)).returns) for each in problems
    ]


def level_error(samples: list[Distribution], edges: Any) -> Any:
    """The standard error of the chance of earning less than each of `edges`."""
    return np.std([np.searchsorted(each.values, edges) / len(each.values) for each in samples], axis=0, ddof=1)


def _problem(models: Models, discounting: Discounting) -> ModelProblem:
    return replace(ModelProblem.of("", discounting, models.usual), last_step=models.closing)


def estimate_by_model(
    log: Log,
    discounting: Discounting,
    player: Player,
    alpha: float,
    least: int,
    rng: np.random.Generator,
    worst: float = 0.0,
    width: float = 0.0,
) -> Estimate:
    """Play the policy in the model of `log`, in which rewards within `width` may be merged.

    Whatever was tried there less than `least` times pays the `worst` reward from then on.
    """
    from scipy.special import betaincinv

    counts, raised = OutcomeCounts.of(log, width)
    models = counts.models(len(log.action_ids), least, worst=worst)
    returns, lost, visits = _play_and_watch(models, discounting, player, rng)
    sample = Distribution.of(returns)
    coverage = 1 - float(lost.mean())
    if 1 - coverage >= alpha:
        note = (
            f"The held-out episodes cover only {coverage:.0%} of the policy's: too little for a VaR at α = {alpha:g}."
        )
        return Estimate(note, "model", coverage=coverage)
    samples = bootstrap(counts, models, discounting, player, rng)
    edges = np.unique(np.quantile(returns, np.linspace(0, alpha, 400), method="lower"))
    edges -= 1e-9 * np.abs(edges)  # the same return, summed in another order
    below = np.searchsorted(sample.values, edges) / len(returns)
    # The bootstrap knows nothing of what was never seen, so the log is worth no more episodes than it holds of the
    # action that the policy leans on most. One that it seldom plays can do no more harm than it is played.
    phases = counts.phases(models.usual.actions)
    tried = np.array([counts.tried(models.usual.actions, rows) for rows in (phases[0], phases[-1])])
    visits = np.array([visits[0], visits[1]]) + np.where(tried[0] == tried[1], visits[::-1], 0)
    leaning = (visits / np.maximum(tried, 1))[tried >= least].max(initial=0)
    errors = level_error(samples, edges) ** 2 + below * (1 - below) / len(returns)
    sizes = np.minimum(
        np.maximum(below * (1 - below), 1e-9) / np.maximum(errors, 1e-30), 1 / max(leaning, 1 / log.episodes)
    )
    sizes = np.where(below > 0, sizes, 1 / max(leaning, 1 / log.episodes))
    # Clopper and Pearson's limit, for so many episodes.
    at_most = betaincinv(below * sizes + 1, np.maximum((1 - below) * sizes, 1e-9), 1 - _DOUBT)
    safe = int(np.argmin(np.append(at_most <= alpha, False)))
    bound = None
    if safe:
        bound = float(sample.values[np.searchsorted(sample.values, edges[safe - 1])])
        bound -= raised * discounting.worth(discounting.steps)
    if bound is not None and lost.any() and bound <= np.median(returns[lost]):
        bound = None
    note = "It assumes that the state holds all that matters, and that the future is like the log."
    note += " The held-out episodes are too few for a bound." * (bound is None)
    figures = sample.var(alpha), bound, sample.cvar(alpha), float(returns.mean())
    return Estimate(note, "model", *figures, coverage, float(sizes[-1]))


def _play_and_watch(
    models: Models, discounting: Discounting, player: Player, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The returns; which episodes left what the log shows while it still mattered; and an episode's discounted
    visits [2, states, actions], before the last step and at it.
    """
    (states, actions) = models.usual.action_mask.shape
    lost = np.zeros(_EPISODES, bool)
    visits = np.zeros((2, states * actions))

    def watch(step: Step) -> None:
        if (discount := discounting.gamma**step.number) > _MATTERS:
            lost[step.episodes] |= step.simulator.observation == states - 1
        pairs = (step.before * actions + step.actions)[step.live]
        visits[int(step.number + 1 == discounting.steps)] += discount * np.bincount(pairs, minlength=states * actions)

    returns = rollout(_problem(models, discounting), player, _EPISODES, rng, watch=watch).returns
    return returns, lost, visits.reshape(2, states, actions) / _EPISODES


def estimate_by_weights(
    log: Log, discounting: Discounting, player: Player, alpha: float, worst: float = 0.0
) -> Estimate:
    """Importance weights, as in Chandak et al.'s Universal Off-Policy Evaluation.

    An episode counts only if the policy would have played every action in it, and then 1/their chance times.
    """
    assert log.probability is not None
    weight = np.ones(log.episodes)
    target = player.first(log.episodes)
    lengths = np.diff(log.first)
    live = np.arange(log.episodes)
    for step in range(min(discounting.steps, lengths.max())):
        if not len(live := live[(lengths[live] > step) & (weight[live] > 0)]):
            break
        rows = log.first[live] + step
        mask = None if log.mask is None else log.mask[rows]
        actions, aimed = player.act(target[live], log.observation[rows], discounting.steps - step, mask)
        weight[live] *= (actions == log.action[rows]) / log.probability[rows]
        target[live] = player.after(aimed, log.reward[rows])
    returns, missing = log.returns(discounting)
    kept = weight > 0
    total = weight.sum()
    effective = float(total**2 / (weight @ weight)) if total else 0.0
    cut = missing > _MATTERS * discounting.worth(discounting.steps)
    mean = total / log.episodes
    count = log.episodes
    if evidence_above(weight, np.zeros(count, int), np.array([count]), ROUNDED)[0] > math.log(1e4):
        return Estimate(f"The recorded chances cannot be true: the weights average {mean:.2f}, and not 1.", "weights")
    # Weights average the chance that the recorded policy could have done all that this one does.
    supported = float(mean) if 1 - mean > 3 * weight.std() / math.sqrt(count) else 1.0
    coverage = supported * float(weight[~cut].sum() / total) if total else 0.0
    if effective < _LEAST_EFFECTIVE or 1 - coverage >= alpha:
        note = "The recorded episodes stop too long before the horizon."
        if effective < _LEAST_EFFECTIVE:
            note = f"The policy agrees with too few held-out episodes to their end: as good as {effective:.0f}."
        elif 1 - supported >= alpha / 2:
            note = (
                f"The weights average {mean:.2f}, and not 1: the policy plays actions that the recorded one never or "
                "hardly does, or the recorded chances are not those of the actions taken."
            )
        return Estimate(note, "weights", coverage=coverage, effective_sample_size=effective)
    worst = min(0.0, worst, log.reward.min())  # what was not recorded counts as the worst
    returns, bound = returns + missing * worst, weighted_var_bound(returns + missing * worst, weight, alpha)
    sample = Distribution.of(
        np.append(returns[kept], returns.min()), np.append(supported * weight[kept] / total, 1 - supported)
    )
    note = "It assumes that the recorded chances are true, and that episodes are independent and like the future."
    if bound is None:
        note += (
            f" The weights are too uneven for a bound, so take it as rough: they average {mean:.2f}, and what they "
            "lack of 1 may be long or rare episodes that end badly."
        )
    return Estimate(note, "weights", sample.var(alpha), bound, sample.cvar(alpha), sample.cvar(1), coverage, effective)


def weighted_var_bound(returns: np.ndarray, weight: np.ndarray, alpha: float) -> float | None:
    """The largest z for which E[weight·(return ≥ z)] ≥ 1 − α with 95% confidence, whatever the weights' tail.

    If the mean were less, betting on each term would not pay on average (Waudby-Smith and Ramdas), so by Markov's
    inequality it multiplies the stake by 20 at most one time in 20. A lower z only adds terms, so one test serves all.
    """
    order = np.flatnonzero(weight > 0)[np.argsort(-returns[weight > 0], kind="stable")]
    gains = np.log1p(BETS[:, None] * weight[order] / ((1 - alpha) * (1 - BETS[:, None])))
    wealth = len(weight) * np.log1p(-BETS)[:, None] + np.cumsum(gains, axis=1)
    won = np.logaddexp.reduce(wealth, axis=0) - math.log(len(BETS)) >= -math.log(1 - CONFIDENCE)
    return float(returns[order[np.argmax(won)]]) if won.any() else None


by_model = estimate_by_model  # TEMP-ALIAS
by_weights = estimate_by_weights  # TEMP-ALIAS
