"""What every solver produces."""

from dataclasses import dataclass

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.returns import Discounting, Distribution
from varq_torch.tabular.model import TabularMDP


@dataclass(frozen=True)
class Solved:
    """A solver's quantile function at the start, and what its policy needs."""

    start: Distribution
    layers: list[StepFunctions]  # entry t − 1 is for t steps left; the last serves any more
    error: float = 0.0  # how far rounding may have moved a value, where that is beyond the last digits


def needed_layers(layers: list[StepFunctions], discounting: Discounting) -> list[StepFunctions]:
    """With no horizon the policy is stationary, and the latest layer is all of it."""
    return layers[-1:] if discounting.horizon is None else layers


def best_pairs(mdp: TabularMDP, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each state's greatest of `values` [pairs, ...], and the first pair that has it; 0 and -1 if terminal."""
    acting = np.diff(mdp.first_pair) > 0
    firsts = mdp.first_pair[:-1][acting]
    shape = (mdp.states, *values.shape[1:])
    best = np.zeros(shape)
    pairs = np.full(shape, -1)
    best[acting] = np.maximum.reduceat(values, firsts)
    numbers = np.arange(mdp.pairs).reshape(-1, *[1] * (values.ndim - 1))
    pairs[acting] = np.minimum.reduceat(np.where(values == best[mdp.pair_state], numbers, mdp.pairs), firsts)
    return best, pairs
