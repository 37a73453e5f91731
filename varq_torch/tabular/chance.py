"""The exact best chance of earning more than a given return, where only a few targets can come up on the way."""

import numpy as np

from varq_torch.support.returns import Discounting
from varq_torch.tabular.baselines import return_range
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import best_pairs

_MOST_REWARDS = 32
_MOST_WORK = 2e9  # outcomes × targets, over all steps
_MOST_TARGETS = 1000


def best_chance(mdp: TabularMDP, discounting: Discounting, threshold: float) -> float | None:
    """The most that P(return > `threshold`) can be; None if the targets are too many.

    They are few where rewards come only at the end, or are whole numbers with no discount.
    """
    from scipy.sparse import csr_array

    rewards, kinds = np.unique(mdp.reward, return_inverse=True)
    if len(rewards) > _MOST_REWARDS or discounting.horizon is None or not discounting.gamma:
        return None
    low, high = return_range(mdp, discounting)
    open_, steps, work = np.array([threshold]), list[tuple[np.ndarray, np.ndarray]](), 0
    while len(open_) and len(steps) < discounting.horizon:
        needed = (open_ - rewards[:, None]) / discounting.gamma  # [rewards, targets]
        undecided = (low <= needed) & (needed < high)
        open_, places = np.unique(needed[undecided], return_inverse=True)
        column = np.where(needed < low, -2, -1)  # the last two columns are for targets that are met, and lost
        column[undecided] = places
        if len(open_) > _MOST_TARGETS or (work := work + len(mdp.reward) * needed.shape[1]) > _MOST_WORK:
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
