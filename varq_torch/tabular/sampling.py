"""Drawing outcomes from a tabular model."""

from functools import lru_cache

import numpy as np

from varq_torch.support.kernels import compiled, kernels_allowed
from varq_torch.tabular.model import TabularMDP

_MANY = 512  # outcomes for a pair on average, beyond which bisection is the faster


def draw_outcomes(mdp: TabularMDP, pairs: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    """The outcome of each pair that a number in [0, 1) selects."""
    if len(mdp.reward) > _MANY * mdp.pairs or not kernels_allowed():
        places = np.searchsorted(_stairs(mdp), pairs + uniforms, "right")
        return np.clip(places, mdp.first_outcome[pairs], mdp.first_outcome[pairs + 1] - 1)
    return _draw(mdp.first_outcome, mdp.probability, pairs, uniforms)


@lru_cache(maxsize=4)
def _stairs(mdp: TabularMDP) -> np.ndarray:
    """Pair p's outcomes fill the stretch from p to p + 1."""
    return np.cumsum(mdp.probability)


def find_pairs(mdp: TabularMDP, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The pair of each state and action; -1 where the state has no such action."""
    if not kernels_allowed():
        keys = mdp.pair_state * mdp.actions + mdp.pair_action
        pairs = np.searchsorted(keys, states * mdp.actions + actions).clip(max=mdp.pairs - 1)
        found = (mdp.pair_state[pairs] == states) & (mdp.pair_action[pairs] == actions)
        return np.where(found, pairs, -1)
    return _find(mdp.first_pair, mdp.pair_action, states, actions)


@compiled()
def _draw(first: np.ndarray, probability: np.ndarray, pairs: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
    outcomes = np.empty(len(pairs), np.int64)
    for i in range(len(pairs)):
        outcome = first[pairs[i]]
        left = uniforms[i]
        # Counting, with no early exit, leaves the processor no branch to mispredict.
        for candidate in range(outcome, first[pairs[i] + 1] - 1):
            left -= probability[candidate]
            outcome += left >= 0
        outcomes[i] = outcome
    return outcomes


@compiled()
def _find(first: np.ndarray, pair_action: np.ndarray, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    pairs = np.empty(len(states), np.int64)
    for i in range(len(states)):
        lowest = first[states[i]]
        # Actions are sorted and distinct, so action a is at most a places in, and usually exactly there.
        pair = min(lowest + actions[i], first[states[i] + 1] - 1)
        while pair >= lowest and pair_action[pair] > actions[i]:
            pair -= 1
        pairs[i] = pair if pair >= lowest and pair_action[pair] == actions[i] else -1
    return pairs
