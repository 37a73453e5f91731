"""This module maximises the mean return plus a price times the probability of reaching a target.

That is the Lagrangian of keeping a limit on VaR. The state is joined by the return z that is still needed. At step k,

    V_k(s, z) = max_a E[γ^k·r + V_{k+1}(s', (z − r)/γ)],   and at the end V(s, z) = price·[z ≤ 0].

While few targets z can come up, the solution is exact. Otherwise each is rounded up to one of those that are kept.
"""

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.kernels import compiled
from varq_torch.support.returns import Discounting, next_target
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import best_pairs

# The number of targets at one step is chosen so that outcomes × targets × steps is about this, within the range below.
_WORK = 3e8
_MIN_TARGETS = 64
_MAX_TARGETS = 4096
# The targets are generated from at most this many distinct rewards.
_MAX_REWARDS = 256
# This target can never be reached, and its negative is always reached.
_OUT_OF_REACH = 1e200


def solve_priced(mdp: TabularMDP, discounting: Discounting, target: float, price: float) -> list[StepFunctions]:
    """Return the layers of the policy with the best mean + `price`·P(return ≥ `target`), by the steps left."""
    gamma = discounting.gamma
    targets_by_step = _list_targets(mdp, discounting, target)
    rewards, reward_index = np.unique(mdp.reward, return_inverse=True)

    # The values are [states + 1, targets], and their last row is for an episode that has ended.
    value = np.tile(price * (targets_by_step[-1] <= 0), (mdp.states + 1, 1)).astype(float)
    layers = []
    for step in reversed(range(discounting.steps)):
        targets = targets_by_step[step]
        kept_next_targets = targets_by_step[step + 1]
        next_column = np.searchsorted(kept_next_targets, _next_targets(targets, rewards, gamma))
        next_column = next_column.clip(max=len(kept_next_targets) - 1)

        q = np.zeros((mdp.pairs, len(targets)))
        paid = gamma**step * mdp.reward
        _back_up(mdp.outcome_pair, mdp.probability, paid, mdp.successor, reward_index, next_column, value, q)
        best, pairs = best_pairs(mdp, q)

        value_at_end = price * (targets <= 0)
        value = np.vstack([np.where(mdp.terminal[:, None], value_at_end, best), value_at_end])
        state_targets = np.tile(targets, (mdp.states, 1))
        layers.append(StepFunctions.from_grid(state_targets, mdp.action_of(pairs), every_value=False))
    return layers


def _next_targets(targets: np.ndarray, rewards: np.ndarray, gamma: float) -> np.ndarray:
    """Return (z − r)/γ [rewards, targets]. With γ = 0 only this reward counts, so the target is reached or lost."""
    if not gamma:
        return np.where(targets > rewards[:, None], _OUT_OF_REACH, -_OUT_OF_REACH)
    return next_target(targets, rewards[:, None], gamma)


def _list_targets(mdp: TabularMDP, discounting: Discounting, first_target: float) -> list[np.ndarray]:
    """Return the ascending targets that are kept at each step, and at the end.

    After the first step, the lowest of them is sure to be reached, and the highest is out of reach.
    """
    max_targets = int(np.clip(_WORK / (len(mdp.reward) * discounting.steps), _MIN_TARGETS, _MAX_TARGETS))
    rewards = _thin(np.unique(mdp.reward), _MAX_REWARDS)
    targets_by_step = [np.array([first_target])]
    for steps_left in reversed(range(discounting.steps)):
        min_return = discounting.annuity(steps_left) * min(rewards[0], 0)
        max_return = discounting.annuity(steps_left) * max(rewards[-1], 0)
        targets = _next_targets(targets_by_step[-1], rewards, discounting.gamma)
        targets = np.sort(targets[(targets > min_return) & (targets <= max_return)])

        # The same rewards in another order give a target that differs only by rounding.
        distinct = np.diff(targets, append=np.inf) > 1e-12 * (max_return - min_return)
        targets_by_step.append(np.r_[min_return, _thin(targets[distinct], max_targets), _OUT_OF_REACH])
    return targets_by_step


def _thin(values: np.ndarray, count: int) -> np.ndarray:
    """Return at most `count` of the values, evenly spaced by rank, with the first and the last."""
    if len(values) <= count:
        return values
    return values[np.linspace(0, len(values) - 1, count).astype(int)]


@compiled()
def _back_up(
    outcome_pair: np.ndarray,
    probability: np.ndarray,
    paid: np.ndarray,
    successor: np.ndarray,
    reward_index: np.ndarray,
    next_column: np.ndarray,
    next_value: np.ndarray,
    q: np.ndarray,
) -> None:
    """Add each outcome's share of E[paid + V(s', z')] to `q` [pairs, targets].

    The first five arrays are [outcomes]. `next_column` [rewards, targets] gives the column of z' in `next_value`.
    """
    for outcome in range(len(outcome_pair)):
        pair_q = q[outcome_pair[outcome]]
        successor_value = next_value[successor[outcome]]
        columns = next_column[reward_index[outcome]]
        for target in range(len(pair_q)):
            pair_q[target] += probability[outcome] * (paid[outcome] + successor_value[columns[target]])
