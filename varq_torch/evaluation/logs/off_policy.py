"""This module estimates a policy's VaR, with a lower confidence bound, from episodes that another policy played.

Both estimators find the largest return z of which they can show that P(return < z) ≤ α. `estimate_by_model` plays the
policy in the episodes' empirical model, and `estimate_by_weights` weighs the episodes by importance.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from varq_torch.envs.problem import ModelProblem
from varq_torch.evaluation.rollout import Step, rollout
from varq_torch.offline.assumptions import MAX_MEAN_WEIGHT
from varq_torch.offline.empirical import EmpiricalModels, OutcomeCounts
from varq_torch.offline.log import Log
from varq_torch.offline.no_bound import NoBound
from varq_torch.offline.problem import Estimator
from varq_torch.offline.statistics import BETS, log_evidence_above
from varq_torch.policies.player import Player
from varq_torch.support.confidence import CONFIDENCE
from varq_torch.support.returns import Discounting, Distribution

# The policy plays this many episodes in the empirical model.
_MODEL_EPISODES = 30_000
# The bootstrap draws this many models, and plays this many episodes in each.
_BOOTSTRAP_MODELS = 30
_BOOTSTRAP_EPISODES = 3000
# The model's bound is sought among this many quantiles of the return, from 0 to α.
_CANDIDATE_BOUNDS = 400
# The model's bound may be false this often. Half of the usual 5% is kept back, since its error is itself an estimate.
_MODEL_FAILURE_RATE = 0.025
# Steps with less than this share of the discount do not count against coverage.
_NEGLIGIBLE_DISCOUNT = 0.01
# Importance weights give no estimate from a smaller effective sample size than this.
_MIN_EFFECTIVE_SIZE = 10
# Importance weights are too large to be true if the evidence against them is this strong.
_OVERWHELMING_EVIDENCE = 1e4

_MODEL_ASSUMPTION = "It assumes that the state holds all that matters, and that the future is like the log."
_WEIGHTS_ASSUMPTION = (
    "It assumes that the recorded chances are true, and that episodes are independent and like the future."
)


@dataclass(frozen=True)
class Estimate:
    """An estimate holds the fields that an off-policy estimator adds to a report. What it cannot tell is None."""

    estimate_note: str  # what it assumes, or why there is no estimate or no bound
    estimator: str | None = None
    estimated_var: float | None = None
    estimated_var_lower_bound: float | None = None
    estimated_cvar: float | None = None
    estimated_mean: float | None = None
    coverage: float | None = None  # the share of the policy's episodes that the held-out ones can speak for
    effective_sample_size: float | None = None  # as many fresh episodes would say as much


# The estimator by an empirical model.


class _ModelEpisodes(NamedTuple):
    """This holds what a policy did in an empirical model."""

    returns: np.ndarray  # [episodes]
    uncovered: np.ndarray  # [episodes]: True for those that entered the unseen state while it still mattered
    visits: np.ndarray  # [2, states, actions]: an episode's mean discounted visits, before the last step and at it


def estimate_by_model(
    log: Log,
    discounting: Discounting,
    player: Player,
    alpha: float,
    min_visits: int,
    rng: np.random.Generator,
    worst_reward: float = 0.0,
    merge_width: float = 0.0,
) -> Estimate:
    """Estimate the policy's VaR by playing it in the log's empirical model. The bound is approximate.

    Args:
        log: The held-out episodes, with discrete states.
        discounting: The discount and the horizon.
        player: The policy.
        alpha: The level.
        min_visits: An action that the log tried less often in a state leads to the unseen state.
        rng: Draws the episodes and the bootstrap.
        worst_reward: The unseen state pays no more than this at every step.
        merge_width: Rewards that are closer than this may be merged.
    """
    counts, max_reward_increase = OutcomeCounts.from_log(log, merge_width)
    models = counts.pessimistic_models(len(log.action_ids), min_visits, worst_reward)
    returns, uncovered, visits = _play_in_model(models, discounting, player, rng)
    coverage = 1 - float(uncovered.mean())
    if 1 - coverage >= alpha:
        note = NoBound.LOW_COVERAGE.explain(coverage=coverage, alpha=alpha)
        return Estimate(note, Estimator.MODEL.value, coverage=coverage)

    distribution = Distribution.of(returns)
    candidates = np.unique(np.quantile(returns, np.linspace(0, alpha, _CANDIDATE_BOUNDS), method="lower"))
    candidates -= 1e-9 * np.abs(candidates)  # so that the same return, summed in another order, is not below it
    miss_probability = np.searchsorted(distribution.values, candidates) / len(returns)

    model_error = miss_probability_error(bootstrap(counts, models, discounting, player, rng), candidates)
    max_size = _max_effective_size(counts, visits, min_visits, log.episodes)
    sizes = _effective_sizes(miss_probability, model_error, max_size)

    bound = None
    proven = _count_proven(miss_probability, sizes, alpha)
    if proven:
        bound = float(distribution.values[np.searchsorted(distribution.values, candidates[proven - 1])])
        bound -= max_reward_increase * discounting.annuity(discounting.steps)
        # A bound as low as the returns of the unseen state would rest on what that is only assumed to pay.
        if uncovered.any() and bound <= np.median(returns[uncovered]):
            bound = None

    note = _MODEL_ASSUMPTION
    if bound is None:
        note += " " + NoBound.TOO_FEW_EPISODES.explain()
    return Estimate(
        estimate_note=note,
        estimator=Estimator.MODEL.value,
        estimated_var=distribution.var(alpha),
        estimated_var_lower_bound=bound,
        estimated_cvar=distribution.cvar(alpha),
        estimated_mean=float(returns.mean()),
        coverage=coverage,
        effective_sample_size=float(sizes[-1]),
    )


def bootstrap(
    counts: OutcomeCounts, models: EmpiricalModels, discounting: Discounting, player: Player, rng: np.random.Generator
) -> list[Distribution]:
    """Return the policy's returns in models that other logs of this size might have given, on common random numbers."""
    seed = int(rng.integers(2**63))
    samples = []
    for _ in range(_BOOTSTRAP_MODELS):
        problem = _as_problem(counts.resample(models, rng), discounting)
        episodes = rollout(problem, player, _BOOTSTRAP_EPISODES, np.random.default_rng(seed))
        samples.append(Distribution.of(episodes.returns))
    return samples


def miss_probability_error(samples: list[Distribution], targets: np.ndarray | float) -> np.ndarray:
    """Return the standard error of P(return < z) for each z of `targets`, from the samples of `bootstrap`."""
    probabilities = [np.searchsorted(sample.values, targets) / len(sample.values) for sample in samples]
    return np.std(probabilities, axis=0, ddof=1)


def _as_problem(models: EmpiricalModels, discounting: Discounting) -> ModelProblem:
    return replace(ModelProblem.of("", discounting, models.usual), last_step=models.closing)


def _play_in_model(
    models: EmpiricalModels, discounting: Discounting, player: Player, rng: np.random.Generator
) -> _ModelEpisodes:
    """Play the policy in an empirical model, and count where it goes."""
    states, actions = models.usual.action_mask.shape
    unseen_state = states - 1
    uncovered = np.zeros(_MODEL_EPISODES, bool)
    visits = np.zeros((2, states * actions))

    def watch(step: Step) -> None:
        discount = discounting.gamma**step.number
        if discount > _NEGLIGIBLE_DISCOUNT:
            uncovered[step.episodes] |= step.simulator.observation == unseen_state
        pairs = (step.before * actions + step.actions)[step.live]
        is_last_step = step.number + 1 == discounting.steps
        visits[int(is_last_step)] += discount * np.bincount(pairs, minlength=states * actions)

    returns = rollout(_as_problem(models, discounting), player, _MODEL_EPISODES, rng, watch=watch).returns
    return _ModelEpisodes(returns, uncovered, visits.reshape(2, states, actions) / _MODEL_EPISODES)


def _max_effective_size(counts: OutcomeCounts, policy_visits: np.ndarray, min_visits: int, episodes: int) -> float:
    """Return the most fresh episodes that the log can be worth, for a policy with these visits [2, states, actions].

    The bootstrap knows nothing of outcomes that were never seen. So the log is worth no more episodes than it holds of
    the action that the policy relies on most. One that it seldom plays can do no more harm than it is played.
    """
    actions = policy_visits.shape[2]
    outcomes = counts.outcomes_by_model(actions)
    logged_visits = np.array([counts.visits(actions, outcomes[0]), counts.visits(actions, outcomes[-1])])

    # Where the last step is not counted apart, the visits before it and at it rely on the same data.
    shares_data = logged_visits[0] == logged_visits[1]
    policy_visits = policy_visits + np.where(shares_data, policy_visits[::-1], 0)
    reliance = policy_visits / np.maximum(logged_visits, 1)
    return 1 / max(reliance[logged_visits >= min_visits].max(initial=0), 1 / episodes)


def _effective_sizes(miss_probability: np.ndarray, model_error: np.ndarray, max_size: float) -> np.ndarray:
    """Return for each candidate bound how many fresh episodes would give its miss probability with the same error."""
    bernoulli_variance = miss_probability * (1 - miss_probability)
    variance = model_error**2 + bernoulli_variance / _MODEL_EPISODES
    sizes = np.minimum(np.maximum(bernoulli_variance, 1e-9) / np.maximum(variance, 1e-30), max_size)
    return np.where(miss_probability > 0, sizes, max_size)


def _count_proven(miss_probability: np.ndarray, sizes: np.ndarray, alpha: float) -> int:
    """Return how many of the lowest candidates have a miss probability whose Clopper-Pearson limit is at most α."""
    from scipy.special import betaincinv

    misses = miss_probability * sizes
    hits = np.maximum((1 - miss_probability) * sizes, 1e-9)
    upper_limit = betaincinv(misses + 1, hits, 1 - _MODEL_FAILURE_RATE)
    return int(np.argmin(np.append(upper_limit <= alpha, False)))


# The estimator by importance weights.


def estimate_by_weights(
    log: Log, discounting: Discounting, player: Player, alpha: float, worst_reward: float = 0.0
) -> Estimate:
    """Estimate the policy's VaR by importance weights, as in Chandak et al.'s Universal Off-Policy Evaluation.

    The log must have the actions' probabilities. A step that was not recorded before the horizon is taken to pay
    `worst_reward`, or the log's least reward or 0 if those are less.
    """
    estimator = Estimator.WEIGHTS.value
    weight = _importance_weights(log, discounting, player)
    total = weight.sum()
    mean_weight = total / log.episodes
    if _are_too_large(weight):
        return Estimate(NoBound.WEIGHTS_TOO_LARGE.explain(mean=mean_weight), estimator)

    # The mean weight is the probability that the recorded policy could have done all that this one does.
    is_clearly_below_one = 1 - mean_weight > 3 * weight.std() / math.sqrt(log.episodes)
    supported = float(mean_weight) if is_clearly_below_one else 1.0

    earned, missing = log.returns(discounting)
    stops_early = missing > _NEGLIGIBLE_DISCOUNT * discounting.annuity(discounting.steps)
    effective_size = 0.0
    coverage = 0.0
    if total:
        effective_size = float(total**2 / (weight @ weight))
        coverage = supported * float(weight[~stops_early].sum() / total)

    if effective_size < _MIN_EFFECTIVE_SIZE or 1 - coverage >= alpha:
        if effective_size < _MIN_EFFECTIVE_SIZE:
            note = NoBound.TOO_FEW_MATCHES.explain(episodes=effective_size)
        elif 1 - supported >= alpha / 2:
            note = NoBound.WEIGHTS_TOO_SMALL.explain(mean=mean_weight)
        else:
            note = NoBound.EPISODES_TOO_SHORT.explain()
        return Estimate(note, estimator, coverage=coverage, effective_sample_size=effective_size)

    returns = earned + missing * min(0.0, worst_reward, log.reward.min())
    distribution = _weighted_distribution(returns, weight, supported)
    bound = weighted_var_bound(returns, weight, alpha)
    note = _WEIGHTS_ASSUMPTION
    if bound is None:
        note += " " + NoBound.UNEVEN_WEIGHTS.explain(mean=mean_weight)
    return Estimate(
        estimate_note=note,
        estimator=estimator,
        estimated_var=distribution.var(alpha),
        estimated_var_lower_bound=bound,
        estimated_cvar=distribution.cvar(alpha),
        estimated_mean=distribution.cvar(1),
        coverage=coverage,
        effective_sample_size=effective_size,
    )


def weighted_var_bound(returns: np.ndarray, weight: np.ndarray, alpha: float) -> float | None:
    """Return the largest z for which E[weight·(return ≥ z)] ≥ 1 − α with 95% confidence, or None if there is none.

    It holds whatever the weights' tail. If that mean were less, betting on each term would not pay on average
    (Waudby-Smith and Ramdas), so by Markov's inequality it multiplies the stake by 20 at most one time in 20. A lower z
    only adds terms, so one test serves all.
    """
    counted = np.flatnonzero(weight > 0)
    best_first = counted[np.argsort(-returns[counted], kind="stable")]

    # These are [bets, counted episodes]. Column k is for the z of the k-th best return.
    gains = np.log1p(BETS[:, None] * weight[best_first] / ((1 - alpha) * (1 - BETS[:, None])))
    log_wealth = len(weight) * np.log1p(-BETS)[:, None] + np.cumsum(gains, axis=1)

    log_mean_wealth = np.logaddexp.reduce(log_wealth, axis=0) - math.log(len(BETS))
    proven = log_mean_wealth >= -math.log(1 - CONFIDENCE)
    if not proven.any():
        return None
    return float(returns[best_first[np.argmax(proven)]])


def _importance_weights(log: Log, discounting: Discounting, player: Player) -> np.ndarray:
    """Return each episode's weight [episodes]: 1/P(its actions) if the policy would have played them all, or else 0."""
    assert log.probability is not None
    lengths = log.lengths
    weight = np.ones(log.episodes)
    target = player.initial_targets(log.episodes)
    live = np.arange(log.episodes)
    for step in range(min(discounting.steps, lengths.max())):
        live = live[(lengths[live] > step) & (weight[live] > 0)]
        if not len(live):
            break
        rows = log.first[live] + step
        mask = None if log.mask is None else log.mask[rows]
        actions, kept_target = player.act(target[live], log.observation[rows], discounting.steps - step, mask)
        weight[live] *= (actions == log.action[rows]) / log.probability[rows]
        target[live] = player.next_targets(kept_target, log.reward[rows])
    return weight


def _are_too_large(weight: np.ndarray) -> bool:
    """Return whether the weights surely average more than 1, which true ones cannot."""
    one_group = np.zeros(len(weight), int)
    (log_evidence,) = log_evidence_above(weight, one_group, np.array([len(weight)]), MAX_MEAN_WEIGHT)
    return bool(log_evidence > math.log(_OVERWHELMING_EVIDENCE))


def _weighted_distribution(returns: np.ndarray, weight: np.ndarray, supported: float) -> Distribution:
    """Return the policy's distribution of returns. All but the share `supported` lies at the log's worst return."""
    counted = weight > 0
    values = np.append(returns[counted], returns.min())
    probabilities = np.append(supported * weight[counted] / weight.sum(), 1 - supported)
    return Distribution.of(values, probabilities)
