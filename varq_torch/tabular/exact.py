"""Optima with no grid, for small models and short horizons: the quantile function, and the best chance.

Each state holds a step function: its values, and the lowest level at which each is reached. Two operators
back them up, and share no mathematics, so that each checks the other.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.errors import InputError
from varq_torch.support.machine import memory_size
from varq_torch.support.returns import PROBABILITY_TOLERANCE, Discounting, Distribution
from varq_torch.tabular.baselines import return_range
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved, best_pairs

MAX_ATOMS = 20_000_000
_BYTES_PER_ATOM = 100
_ROUNDING = 1e-15
_MOST_REWARDS = 32
_MOST_WORK = 2e9  # outcomes × targets, over all steps
_MOST_TARGETS = 1000


class Steps(NamedTuple):
    """`values` ascend, and `risks[i]` is the least probability of ending below `values[i]`."""

    values: np.ndarray
    risks: np.ndarray

    def risk_of(self, targets: np.ndarray) -> np.ndarray:
        return np.append(self.risks, 1.0)[np.searchsorted(self.values, targets)]


NOTHING = Steps(np.zeros(1), np.zeros(1))  # what an episode that is over will earn

# Combines the outcomes' step functions, already shifted by their rewards, given their probabilities.
Operator = Callable[[list[Steps], np.ndarray], Steps]


def mix(parts: list[Steps], chances: np.ndarray) -> Steps:
    """The nested operator: the distribution of r + γ·v(s', u), with u uniform."""
    values = np.concatenate([part.values for part in parts])
    weights = np.concatenate([p * np.diff(part.risks, append=1.0) for part, p in zip(parts, chances, strict=True)])
    mixture = Distribution.of(values, weights)
    values, first = np.unique(mixture.values, return_index=True)
    return Steps(values, np.append(0.0, mixture.cumulative)[first])


def allocate(parts: list[Steps], chances: np.ndarray) -> Steps:
    """The paper's B_max: share the level out among the outcomes, to make the worst of them best.

    It tries every allocation, one outcome at a time, keeping those that no other beats in both level
    spent and value. An outcome that is given the whole level 1 is written off: its VaR is +∞.
    """
    worst = np.array([np.inf])
    spent = np.array([0.0])
    for part, chance in zip(parts, chances, strict=True):
        _check_size(len(worst) * (len(part.values) + 1), "allocations to try")
        worst = np.minimum.outer(worst, np.append(part.values, np.inf)).ravel()
        spent = np.add.outer(spent, chance * np.append(part.risks, 1.0)).ravel()
        order = np.lexsort((-worst, spent))
        worst = worst[order]
        spent = spent[order]
        better = np.append(True, worst[1:] > np.maximum.accumulate(worst)[:-1])
        worst = worst[better]
        spent = spent[better]
    return Steps(worst[:-1], spent[:-1])


def solve_exact(mdp: TabularMDP, discounting: Discounting, operator: Operator = mix) -> Solved:
    if discounting.horizon is None:
        raise InputError("The exact solvers need a finite --horizon. --method var needs none.")
    layers: list[StepFunctions] = []
    for functions, layer in backups(mdp, discounting, operator):  # noqa: B007
        layers.append(layer)
    states = np.flatnonzero(mdp.start)
    start = operator([functions[state] for state in states], mdp.start[states])
    return Solved(Distribution(start.values, np.append(start.risks[1:], 1.0)), layers)


def backups(
    mdp: TabularMDP, discounting: Discounting, operator: Operator
) -> Iterator[tuple[list[Steps], StepFunctions]]:
    """Yield the step functions of the states and of an ended episode, and the policy, for 1, 2, ... steps left."""
    functions = [NOTHING] * (mdp.states + 1)
    stored = 0
    for steps_left in range(1, discounting.steps + 1):
        sizes = np.array([len(function.values) for function in functions])
        _check_size(stored + int(sizes[mdp.successor].sum()), f"atoms at step {steps_left} of {discounting.horizon}")
        backed = [
            _best_action(mdp, discounting.gamma, functions, state, operator) or (NOTHING, np.zeros(1, np.int32))
            for state in range(mdp.states)
        ]
        functions = [*(function for function, _ in backed), NOTHING]
        first = np.cumsum([0, *(len(actions) for _, actions in backed)])
        values = np.concatenate([function.values for function, _ in backed])
        stored += len(values)
        yield functions, StepFunctions(first, values, np.concatenate([actions for _, actions in backed]))


def pair_quantiles(
    mdp: TabularMDP, gamma: float, functions: list[Steps], pairs: np.ndarray, levels: np.ndarray
) -> np.ndarray:
    """Return the best VaR [pairs, levels] after each pair's action, from the next step's `functions`."""
    backed = (_backed_up(mdp, gamma, functions, pair, mix) for pair in pairs)
    reach = levels + PROBABILITY_TOLERANCE
    return np.array([each.values[np.searchsorted(each.risks, reach, side="right") - 1] for each in backed])


def _backed_up(mdp: TabularMDP, gamma: float, functions: list[Steps], pair: int, operator: Operator) -> Steps:
    outcomes = slice(mdp.first_outcome[pair], mdp.first_outcome[pair + 1])
    parts = [
        Steps(reward + gamma * functions[successor].values, functions[successor].risks)
        for successor, reward in zip(mdp.successor[outcomes], mdp.reward[outcomes], strict=True)
    ]
    return operator(parts, mdp.probability[outcomes])


def _best_action(
    mdp: TabularMDP, gamma: float, functions: list[Steps], state: int, operator: Operator
) -> tuple[Steps, np.ndarray] | None:
    """For each target, the action least likely to miss it. None if the state has no action."""
    pairs = range(mdp.first_pair[state], mdp.first_pair[state + 1])
    if not pairs:
        return None
    options = [_backed_up(mdp, gamma, functions, pair, operator) for pair in pairs]
    targets = np.unique(np.concatenate([option.values for option in options]))
    risks = np.full(len(targets), np.inf)
    actions = np.zeros(len(targets), np.int32)
    for pair, option in zip(pairs, options, strict=True):
        risk = option.risk_of(targets)
        actions[risk < risks] = mdp.pair_action[pair]
        risks = np.minimum(risks, risk)
    # A target is no step of the function if the next one up is no riskier.
    keep = np.append(risks[1:], np.inf) > risks * (1 + _ROUNDING)
    return Steps(targets[keep], risks[keep]), actions[keep]


def _check_size(count: int, what: str) -> None:
    limit = int(min(MAX_ATOMS, memory_size() / 2 / _BYTES_PER_ATOM))
    if count > limit:
        raise InputError(
            f"The exact solution outgrows its memory limit of {limit:,} atoms, with {count:,} {what}. "
            "Shorten --horizon, or use --method var with --tolerance."
        )


def best_chance(mdp: TabularMDP, discounting: Discounting, threshold: float) -> float | None:
    """The most that P(return > `threshold`) can be; None if the targets are too many.

    They are few where rewards come only at the end, or are whole numbers with no discount.
    """
    from scipy.sparse import csr_array

    rewards, kinds = np.unique(mdp.reward, return_inverse=True)
    if len(rewards) > _MOST_REWARDS or discounting.horizon is None or not discounting.gamma:
        return None
    low, high = return_range(mdp, discounting)
    open_ = np.array([threshold])
    steps = list[tuple[np.ndarray, np.ndarray]]()
    work = 0
    while len(open_) and len(steps) < discounting.horizon:
        needed = (open_ - rewards[:, None]) / discounting.gamma  # [rewards, targets]
        undecided = (low <= needed) & (needed < high)
        open_, places = np.unique(needed[undecided], return_inverse=True)
        column = np.where(needed < low, -2, -1)  # the last two columns are for targets that are met, and lost
        column[undecided] = places
        work += len(mdp.reward) * needed.shape[1]
        if len(open_) > _MOST_TARGETS or work > _MOST_WORK:
            return None
        steps.append((column, np.append(open_ < 0, [True, False])))  # and which are met with nothing more to earn
    moves = [
        csr_array((mdp.probability[own], (mdp.outcome_pair[own], mdp.successor[own])), (mdp.pairs, mdp.states + 1))
        for own in (kinds == kind for kind in range(len(rewards)))
    ]
    chance = np.tile(1.0 * steps[-1][1][:-2], (mdp.states, 1))
    for column, ending in reversed(steps):
        table = np.vstack([np.hstack([chance, np.tile([1.0, 0.0], (mdp.states, 1))]), ending])
        chance = best_pairs(mdp, np.sum([move @ table[:, own] for move, own in zip(moves, column, strict=True)], 0))[0]
    return float(mdp.start @ np.where(mdp.terminal, threshold < 0, chance[:, 0]))
