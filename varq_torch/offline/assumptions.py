"""This module tests on a log what the two off-policy estimators assume."""

import numpy as np

from varq_torch.offline.log import Log
from varq_torch.offline.no_bound import NoBound
from varq_torch.offline.statistics import SIGNIFICANT_Z, centre_within, dense_index, log_evidence_above, ranks_within

# Recorded probabilities may have been rounded, so true importance weights may average up to this.
MAX_MEAN_WEIGHT = 1.02
# The tests read about this many rows.
_MAX_ROWS = 500_000
# True probabilities are taken for false ones at most this often.
_FALSE_ALARM_RATE = 1e-4
# The probabilities are tested within the quartiles of this many numbers of the observation.
_MAX_FEATURES = 16
# The recorded policy's values look this many steps ahead.
_MAX_VALUE_STEPS = 30


def find_hidden_state(log: Log, gamma: float) -> str | None:
    """Test the Markov property, which the model-based estimator assumes. Return the reason if it fails, or else None.

    A step's *residual* is its outcome less the mean outcome of its state and action. The counted model gives back the
    recorded returns if residuals are independent of all that was known before. That holds whatever the recorded policy
    remembered, so it is what is tested: no residual may be correlated with any predictor.
    """
    log = log.head(_MAX_ROWS)
    assert log.closing is not None
    group = dense_index(2 * log.pair + log.closing)
    rounding = 1e-9 * min(1.0, np.abs(log.reward).max())

    reward_rank = ranks_within(log.reward, group)
    next_value = _discounted_next_values(log, gamma)
    outcomes = (reward_rank, abs(reward_rank), log.reward + next_value, next_value, 1.0 * log.terminated)
    for outcome in outcomes:
        residual = centre_within(outcome, group)
        if np.abs(residual).max() <= rounding:
            continue
        group_variance = residual**2 - centre_within(residual**2, group)
        for description, predictor in _predictors(log, residual, next_value).items():
            if _are_correlated(residual, group_variance, centre_within(predictor.astype(np.float64), group)):
                return NoBound.HIDDEN_STATE.explain(predictor=description)
    return None


def _predictors(log: Log, residual: np.ndarray, next_value: np.ndarray) -> dict[str, np.ndarray]:
    """Return quantities [N] that were known before each step, by the words that describe them to the user."""
    sum_before = np.cumsum(residual) - residual
    sum_in_episode = sum_before - np.repeat(sum_before[log.first[:-1]], log.lengths)
    predictors = {
        "the noise in an episode's earlier steps": sum_in_episode / np.sqrt(np.maximum(log.step, 1)),
        "the noise in the step before": np.roll(residual, 1) * (log.step > 0),
        "the state before": np.roll(next_value, 2) * (log.step > 1),
        "the number of the step": log.step,
        "the step's place in its episode": abs(log.step - np.median(log.step)),
        "being the first step": log.step == 0,
    }
    if log.probability is not None:
        predictors["the chance of the recorded action"] = log.probability
    return predictors


def _are_correlated(residual: np.ndarray, group_variance: np.ndarray, predictor: np.ndarray) -> bool:
    """Return whether centred residuals and a centred predictor, all [N], are significantly correlated."""
    products = residual * predictor
    # With rare outcomes either the observed or the expected variance may be too small, so the larger is used.
    standard_error = np.sqrt(max(products @ products, predictor**2 @ group_variance))
    return bool(standard_error > 0 and abs(products.sum()) > SIGNIFICANT_Z * standard_error)


def _discounted_next_values(log: Log, gamma: float) -> np.ndarray:
    """Return γ·V(s') [N], where V is roughly the recorded policy's value. Any function of s' keeps the test valid."""
    assert log.state_ids is not None
    states = len(log.state_ids) + 1
    visits = np.maximum(np.bincount(log.observation, minlength=states), 1)
    value = np.zeros(states)
    for _ in range(min(_MAX_VALUE_STEPS, int(log.step.max()))):
        returns = log.reward + gamma * value[log.next_observation] * ~log.terminated
        value = np.bincount(log.observation, returns, states) / visits
    return gamma * value[log.next_observation] * ~log.terminated


def find_false_probabilities(log: Log) -> str | None:
    """Test the recorded action probabilities, which importance weights trust. Return the reason if they fail, or None.

    Take any set of steps that is picked by what was known before acting. Let an action's weight be 1/probability where
    it was played, and 0 elsewhere. If the probabilities are true, its weights in that set average at most 1.
    """
    log = log.head(_MAX_ROWS)
    assert log.probability is not None
    actions = len(log.action_ids)
    groupings = _groupings(log)
    for group in groupings:
        # A cell is one action in one group.
        cell_keys, cell = np.unique(group * actions + log.action, return_inverse=True)
        group_sizes = np.bincount(group)[cell_keys // actions]
        evidence = log_evidence_above(1 / log.probability, cell, group_sizes, MAX_MEAN_WEIGHT)

        worst = evidence.argmax()
        tests = len(cell_keys) * len(groupings)
        if evidence[worst] > np.log(tests / _FALSE_ALARM_RATE):
            mean_weight = (1 / log.probability[cell == worst]).sum() / group_sizes[worst]
            action = log.action_ids[cell_keys[worst] % actions]
            return NoBound.FALSE_PROBABILITIES.explain(action=action, mean=mean_weight)
    return None


def _groupings(log: Log) -> list[np.ndarray]:
    """Return ways [N] to group the steps: all together, by their number, and by the state or a feature's quartile."""
    groupings = [np.zeros_like(log.step), log.step]
    if log.state_ids is not None:
        groupings.append(log.observation)
        return groupings
    for feature in log.observation.reshape(len(log.step), -1).T[:_MAX_FEATURES]:
        quartiles = np.quantile(feature, [0.25, 0.5, 0.75])
        groupings.append(np.searchsorted(quartiles, feature))
    return groupings
