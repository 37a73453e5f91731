"""This module finds the greatest probability that the return exceeds a threshold, where that is cheap.

With t steps left, and a return z still to be exceeded, the greatest probability is

    P_t(s, z) = max_a E[P_{t−1}(s', (z − r)/γ)].

A forward pass lists the targets z that can come up at each step, and a backward pass computes P at just those.
They are few if rewards come only at the end, or are whole numbers with no discount.
"""

from typing import NamedTuple

import numpy as np

from varq_torch.support.returns import Discounting
from varq_torch.tabular.baselines import return_range
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import best_pairs

# Beyond any of these limits the computation is not attempted.
_MAX_REWARDS = 32  # distinct rewards
_MAX_TARGETS = 1000  # at one step
_MAX_WORK = 2e9  # outcomes × targets, summed over the steps

# A step's table of probabilities has a column for each undecided target, and then these two.
_SURELY_MET = -2
_SURELY_MISSED = -1


class _Step(NamedTuple):
    """A step records which target of the next step follows from each of its own targets and each reward."""

    next_column: np.ndarray  # [rewards, targets]: a column of the next step's table
    met_at_end: np.ndarray  # [next targets + 2]: True if that column's target is exceeded with nothing more to earn


def best_chance(mdp: TabularMDP, discounting: Discounting, threshold: float) -> float | None:
    """Return the greatest P(return > `threshold`) of any policy, or None if too many targets can come up."""
    from scipy.sparse import csr_array

    rewards, reward_index = np.unique(mdp.reward, return_inverse=True)
    if len(rewards) > _MAX_REWARDS or discounting.horizon is None or not discounting.gamma:
        return None
    steps = _list_targets(mdp, discounting, rewards, threshold)
    if steps is None:
        return None

    # There is one transition matrix [pairs, states + 1] for each distinct reward.
    transitions = []
    for index in range(len(rewards)):
        rows = reward_index == index
        entries = (mdp.outcome_pair[rows], mdp.successor[rows])
        transitions.append(csr_array((mdp.probability[rows], entries), (mdp.pairs, mdp.states + 1)))

    decided_columns = np.tile([1.0, 0.0], (mdp.states, 1))
    probability = np.tile(1.0 * steps[-1].met_at_end[:_SURELY_MET], (mdp.states, 1))
    for step in reversed(steps):
        table = np.vstack([np.hstack([probability, decided_columns]), step.met_at_end])
        by_reward = [matrix @ table[:, columns] for matrix, columns in zip(transitions, step.next_column, strict=True)]
        probability, _ = best_pairs(mdp, np.sum(by_reward, axis=0))
    return float(mdp.start @ np.where(mdp.terminal, threshold < 0, probability[:, 0]))


def _list_targets(
    mdp: TabularMDP, discounting: Discounting, rewards: np.ndarray, threshold: float
) -> list[_Step] | None:
    """Follow the threshold forwards through all `rewards` until every target is decided. None means too many."""
    min_return, max_return = return_range(mdp, discounting)
    targets = np.array([threshold])
    steps: list[_Step] = []
    work = 0
    while len(targets) and len(steps) < discounting.steps:
        work += len(mdp.reward) * len(targets)
        next_targets = (targets - rewards[:, None]) / discounting.gamma  # [rewards, targets]
        undecided = (min_return <= next_targets) & (next_targets < max_return)
        targets, columns = np.unique(next_targets[undecided], return_inverse=True)
        if len(targets) > _MAX_TARGETS or work > _MAX_WORK:
            return None

        next_column = np.where(next_targets < min_return, _SURELY_MET, _SURELY_MISSED)
        next_column[undecided] = columns
        steps.append(_Step(next_column, met_at_end=np.append(targets < 0, [True, False])))
    return steps
