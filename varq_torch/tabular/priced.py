"""The policy with the best mean plus a price times its chance of reaching a target.

The state is joined by the return that is still needed. While few such targets can come up, the solution is exact.
Otherwise each is rounded up to one of a few that are kept.
"""

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.kernels import compiled
from varq_torch.support.returns import Discounting, next_target
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import best_pairs

_WORK, _FEWEST, _MOST = 3e8, 64, 4096  # backups of an outcome at a target; and the targets at one step
_FAR = 1e200
_MOST_REWARDS = 256  # that the targets are drawn from


def solve_priced(mdp: TabularMDP, discounting: Discounting, target: float, price: float) -> list[StepFunctions]:
    """Its layers, by the steps left."""
    gamma = discounting.gamma
    knots = _targets(mdp, discounting, target)
    rewards, kinds = np.unique(mdp.reward, return_inverse=True)
    value = np.tile(price * (knots[-1] <= 0), (mdp.states + 1, 1)).astype(float)
    layers = []
    for step in reversed(range(discounting.steps)):
        own = knots[step]
        later = knots[step + 1]
        places = np.searchsorted(later, _after(own, rewards, gamma)).clip(max=len(later) - 1)  # [rewards, targets]
        worth = np.zeros((mdp.pairs, len(own)))
        paid = gamma**step * mdp.reward
        _back_up(mdp.outcome_pair, mdp.probability, paid, mdp.successor, kinds, places, value, worth)
        (best, pairs) = best_pairs(mdp, worth)
        over = price * (own <= 0)
        value = np.vstack([np.where(mdp.terminal[:, None], over, best), over])
        layers.append(StepFunctions.from_grid(np.tile(own, (mdp.states, 1)), mdp.action_of(pairs), every_value=False))
    return layers


def _after(targets: np.ndarray, rewards: np.ndarray, gamma: float) -> np.ndarray:
    """With γ = 0 only the first reward counts, so the target is then reached or lost."""
    return next_target(targets, rewards[:, None], gamma) if gamma else np.where(targets > rewards[:, None], _FAR, -_FAR)


def _targets(mdp: TabularMDP, discounting: Discounting, first: float) -> list[np.ndarray]:
    """At each step and at the end. The lowest is sure to be reached, and the highest is out of reach."""
    most = int(np.clip(_WORK / (len(mdp.reward) * discounting.steps), _FEWEST, _MOST))
    rewards = _thinned(np.unique(mdp.reward), _MOST_REWARDS)
    knots = [np.array([first])]
    for left in reversed(range(discounting.steps)):
        low, high = (discounting.worth(left) * each for each in (min(rewards[0], 0), max(rewards[-1], 0)))
        reached = _after(knots[-1], rewards, discounting.gamma)
        reached = np.sort(reached[(reached > low) & (reached <= high)])
        apart = np.diff(reached, append=np.inf) > 1e-12 * (
            high - low
        )  # the same rewards in another order round otherwise
        knots.append(np.r_[low, _thinned(reached[apart], most), _FAR])
    return knots


def _thinned(values: np.ndarray, most: int) -> np.ndarray:
    return values if len(values) <= most else values[np.linspace(0, len(values) - 1, most).astype(int)]


@compiled()
def _back_up(
    pair: np.ndarray, chance: np.ndarray, paid: np.ndarray, successor: np.ndarray, kind: np.ndarray, places: np.ndarray,
    value: np.ndarray, worth: np.ndarray,
) -> None:  # fmt: skip
    for outcome in range(len(pair)):
        row = worth[pair[outcome]]
        later = value[successor[outcome]]
        own = places[kind[outcome]]
        for knot in range(len(row)):
            row[knot] += chance[outcome] * (paid[outcome] + later[own[knot]])
