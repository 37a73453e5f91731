"""This module finds the optimal quantile function with no grid, for small models and short horizons.

Each state holds its quantile function as a step function. Two operators back these up: `mix` is the paper's nested
operator, and `allocate` is its model-based operator B_max. They share no mathematics, so each checks the other.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.errors import InputError
from varq_torch.support.machine import memory_size
from varq_torch.support.returns import PROBABILITY_TOLERANCE, Discounting, Distribution
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved

# The step functions can grow exponentially with the horizon, so their total size is limited.
MAX_ATOMS = 20_000_000
_BYTES_PER_ATOM = 100
# Two probabilities that differ by less than this share are equal but for rounding.
_ROUNDING = 1e-15


class QuantileFunction(NamedTuple):
    """A quantile function with finitely many steps takes `values[i]` from the level `levels[i]` upwards.

    Both arrays ascend. So `levels[i]` is the least probability of a return below `values[i]`.
    """

    values: np.ndarray
    levels: np.ndarray

    def miss_probability(self, targets: np.ndarray) -> np.ndarray:
        """Return the least probability of a return below each target."""
        return np.append(self.levels, 1.0)[np.searchsorted(self.values, targets)]


# An episode that is over earns 0 for sure.
ZERO_RETURN = QuantileFunction(np.zeros(1), np.zeros(1))

# An operator combines the outcomes' quantile functions of r + γ·v(s'), given the outcomes' probabilities.
Operator = Callable[[list[QuantileFunction], np.ndarray], QuantileFunction]


def mix(outcomes: list[QuantileFunction], probabilities: np.ndarray) -> QuantileFunction:
    """Apply the nested operator: return the quantile function of r + γ·v(s', u), with u uniform on [0, 1]."""
    values = []
    weights = []
    for outcome, probability in zip(outcomes, probabilities, strict=True):
        values.append(outcome.values)
        weights.append(probability * np.diff(outcome.levels, append=1.0))
    mixture = Distribution.of(np.concatenate(values), np.concatenate(weights))

    distinct_values, first_atoms = np.unique(mixture.values, return_index=True)
    mass_below = np.append(0.0, mixture.cumulative)
    return QuantileFunction(distinct_values, mass_below[first_atoms])


def allocate(outcomes: list[QuantileFunction], probabilities: np.ndarray) -> QuantileFunction:
    """Apply B_max: give outcome i a level o_i, with Σ p_i·o_i ≤ α, so that the worst outcome's quantile is greatest.

    It tries every allocation, adding one outcome at a time, and keeps those that no other beats in both the level
    spent and the value. An outcome that is given the whole level 1 is written off: its VaR is +∞.
    """
    worst_value = np.array([np.inf])
    level_spent = np.array([0.0])
    for outcome, probability in zip(outcomes, probabilities, strict=True):
        _check_size(len(worst_value) * (len(outcome.values) + 1), "allocations to try")
        worst_value = np.minimum.outer(worst_value, np.append(outcome.values, np.inf)).ravel()
        level_spent = np.add.outer(level_spent, probability * np.append(outcome.levels, 1.0)).ravel()

        order = np.lexsort((-worst_value, level_spent))
        worst_value = worst_value[order]
        level_spent = level_spent[order]

        undominated = np.append(True, worst_value[1:] > np.maximum.accumulate(worst_value)[:-1])
        worst_value = worst_value[undominated]
        level_spent = level_spent[undominated]

    # The last allocation writes off every outcome.
    return QuantileFunction(worst_value[:-1], level_spent[:-1])


def solve_exact(mdp: TabularMDP, discounting: Discounting, operator: Operator = mix) -> Solved:
    """Return the optimal quantile function at the start, and a policy that earns it at every level."""
    if discounting.horizon is None:
        raise InputError("The exact solvers need a finite --horizon. --method var needs none.")

    layers: list[StepFunctions] = []
    for step_functions, layer in backups(mdp, discounting, operator):
        functions = step_functions
        layers.append(layer)

    start_states = np.flatnonzero(mdp.start)
    start = operator([functions[state] for state in start_states], mdp.start[start_states])
    return Solved(Distribution(start.values, np.append(start.levels[1:], 1.0)), layers)


def backups(
    mdp: TabularMDP, discounting: Discounting, operator: Operator
) -> Iterator[tuple[list[QuantileFunction], StepFunctions]]:
    """Yield the optimal quantile functions and the policy's layer, for 1, 2, ... steps left.

    There is a function for each state, and a last one for an episode that has ended.
    """
    functions = [ZERO_RETURN] * (mdp.states + 1)
    stored_atoms = 0
    for steps_left in range(1, discounting.steps + 1):
        sizes = np.array([len(function.values) for function in functions])
        needed_atoms = stored_atoms + int(sizes[mdp.successor].sum())
        _check_size(needed_atoms, f"atoms at step {steps_left} of {discounting.horizon}")

        state_functions = []
        state_actions = []
        for state in range(mdp.states):
            function, actions = _back_up_state(mdp, discounting.gamma, functions, state, operator)
            state_functions.append(function)
            state_actions.append(actions)
        functions = [*state_functions, ZERO_RETURN]

        first = np.cumsum([0, *map(len, state_actions)])
        values = np.concatenate([function.values for function in state_functions])
        stored_atoms += len(values)
        yield functions, StepFunctions(first, values, np.concatenate(state_actions))


def pair_quantiles(
    mdp: TabularMDP, gamma: float, next_functions: list[QuantileFunction], pairs: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return the best VaR [pairs, levels] after each pair's action, given the functions for one step fewer."""
    tolerant_levels = levels + PROBABILITY_TOLERANCE
    quantiles = []
    for pair in pairs:
        function = _back_up_pair(mdp, gamma, next_functions, pair, mix)
        steps = np.searchsorted(function.levels, tolerant_levels, side="right") - 1
        quantiles.append(function.values[steps])
    return np.array(quantiles)


def _back_up_pair(
    mdp: TabularMDP, gamma: float, next_functions: list[QuantileFunction], pair: int, operator: Operator
) -> QuantileFunction:
    """Return the optimal quantile function of the return after one pair's action."""
    rows = slice(mdp.first_outcome[pair], mdp.first_outcome[pair + 1])
    outcomes = []
    for successor, reward in zip(mdp.successor[rows], mdp.reward[rows], strict=True):
        following = next_functions[successor]
        outcomes.append(QuantileFunction(reward + gamma * following.values, following.levels))
    return operator(outcomes, mdp.probability[rows])


def _back_up_state(
    mdp: TabularMDP, gamma: float, next_functions: list[QuantileFunction], state: int, operator: Operator
) -> tuple[QuantileFunction, np.ndarray]:
    """Return a state's optimal quantile function, and for each of its values the action least likely to miss it."""
    pairs = range(mdp.first_pair[state], mdp.first_pair[state + 1])
    if not pairs:
        return ZERO_RETURN, np.zeros(1, np.int32)

    pair_functions = [_back_up_pair(mdp, gamma, next_functions, pair, operator) for pair in pairs]
    targets = np.unique(np.concatenate([function.values for function in pair_functions]))
    levels = np.full(len(targets), np.inf)
    actions = np.zeros(len(targets), np.int32)
    for pair, function in zip(pairs, pair_functions, strict=True):
        miss_probability = function.miss_probability(targets)
        actions[miss_probability < levels] = mdp.pair_action[pair]
        levels = np.minimum(levels, miss_probability)

    # A target is no step of the function if the next one up is no more likely to be missed.
    is_step = np.append(levels[1:], np.inf) > levels * (1 + _ROUNDING)
    return QuantileFunction(targets[is_step], levels[is_step]), actions[is_step]


def _check_size(count: int, what: str) -> None:
    """Raise an `InputError` if `count` atoms are more than the solver may hold."""
    limit = int(min(MAX_ATOMS, memory_size() / 2 / _BYTES_PER_ATOM))
    if count > limit:
        raise InputError(
            f"The exact solution outgrows its memory limit of {limit:,} atoms, with {count:,} {what}. "
            "Shorten --horizon, or use --method var with --tolerance."
        )
