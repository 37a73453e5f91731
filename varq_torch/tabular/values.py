"""This module holds the result of a solver, and the steps that all solvers share."""

from dataclasses import dataclass

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.returns import Discounting, Distribution
from varq_torch.tabular.model import TabularMDP


@dataclass(frozen=True)
class Solved:
    """A solution holds the quantile function of the return from the start, and the policy that earns it.

    Attributes:
        start: The quantile function, as a distribution.
        layers: The policy. Entry t − 1 is for t steps left, and the last entry also serves any more steps.
        error: How far the solver's own rounding may have moved a value, if that is more than the last digits.
    """

    start: Distribution
    layers: list[StepFunctions]
    error: float = 0.0


def needed_layers(layers: list[StepFunctions], discounting: Discounting) -> list[StepFunctions]:
    """Return the layers that a policy must keep. With no horizon it is stationary, and needs only the latest."""
    if discounting.horizon is None:
        return layers[-1:]
    return layers


def best_pairs(mdp: TabularMDP, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Maximise over each state's actions.

    Args:
        mdp: The model.
        values: [pairs, ...], a value for each state-action pair.

    Returns:
        Each state's greatest value [states, ...], and the first pair that has it [states, ...]. A state with no
        action gets the value 0 and the pair -1.
    """
    has_actions = np.diff(mdp.first_pair) > 0
    first_pairs = mdp.first_pair[:-1][has_actions]
    shape = (mdp.states, *values.shape[1:])

    best = np.zeros(shape)
    best[has_actions] = np.maximum.reduceat(values, first_pairs)

    pair_numbers = np.arange(mdp.pairs).reshape(-1, *[1] * (values.ndim - 1))
    maximisers = np.where(values == best[mdp.pair_state], pair_numbers, mdp.pairs)
    pairs = np.full(shape, -1)
    pairs[has_actions] = np.minimum.reduceat(maximisers, first_pairs)
    return best, pairs
