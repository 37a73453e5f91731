"""This module looks up a tabular model's state-action pairs and draws their outcomes, for simulation."""

from functools import lru_cache

import numpy as np

from varq_torch.support.kernels import compiled, kernels_allowed
from varq_torch.tabular.model import TabularMDP

# With more outcomes than this for a pair on average, bisection is faster than the kernel's linear scan.
_MAX_SCANNED_OUTCOMES = 512


def draw_outcomes(mdp: TabularMDP, pairs: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """Return an outcome [B] for each of the pairs [B], by inverting its distribution at the uniform draws [B]."""
    if len(mdp.reward) > _MAX_SCANNED_OUTCOMES * mdp.pairs or not kernels_allowed():
        outcomes = np.searchsorted(_cumulative_probability(mdp), pairs + uniforms, "right")
        return np.clip(outcomes, mdp.first_outcome[pairs], mdp.first_outcome[pairs + 1] - 1)
    return _scan_outcomes(mdp.first_outcome, mdp.probability, pairs, uniforms)


def find_pairs(mdp: TabularMDP, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Return the pair [B] of each state and action, or -1 where the state has no such action."""
    if not kernels_allowed():
        keys = mdp.pair_state * mdp.actions + mdp.pair_action
        pairs = np.searchsorted(keys, states * mdp.actions + actions).clip(max=mdp.pairs - 1)
        found = (mdp.pair_state[pairs] == states) & (mdp.pair_action[pairs] == actions)
        return np.where(found, pairs, -1)
    return _scan_pairs(mdp.first_pair, mdp.pair_action, states, actions)


@lru_cache(maxsize=4)
def _cumulative_probability(mdp: TabularMDP) -> np.ndarray:
    """Return the running sum [outcomes] of all probabilities, in which pair p's outcomes span p to p + 1."""
    return np.cumsum(mdp.probability)


@compiled()
def _scan_outcomes(
    first_outcome: np.ndarray, probability: np.ndarray, pairs: np.ndarray, uniforms: np.ndarray
) -> np.ndarray:
    """Draw each pair's outcome by a linear scan. This is the kernel of `draw_outcomes`."""
    outcomes = np.empty(len(pairs), np.int64)
    for i in range(len(pairs)):
        outcome = first_outcome[pairs[i]]
        remaining = uniforms[i]
        # Counting, with no early exit, leaves the processor no branch to mispredict.
        for candidate in range(outcome, first_outcome[pairs[i] + 1] - 1):
            remaining -= probability[candidate]
            outcome += remaining >= 0
        outcomes[i] = outcome
    return outcomes


@compiled()
def _scan_pairs(first_pair: np.ndarray, pair_action: np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """Find each state and action's pair by a linear scan. This is the kernel of `find_pairs`."""
    pairs = np.empty(len(states), np.int64)
    for i in range(len(states)):
        first = first_pair[states[i]]
        # A state's actions are sorted and distinct, so action a is at most a places in, and usually exactly there.
        pair = min(first + actions[i], first_pair[states[i] + 1] - 1)
        while pair >= first and pair_action[pair] > actions[i]:
            pair -= 1
        found = pair >= first and pair_action[pair] == actions[i]
        pairs[i] = pair if found else -1
    return pairs
