"""The dynamic programme on a grid of targets, which brackets the optimal static CVaR (Bäuerle and Ott).

With a weight λ on the mean, and c = λ + (1 − λ)/α,

    λ·mean + (1 − λ)·CVaR = max_z { z − c·E[ℓ(z − G)] },   ℓ(x) = max(x, β·x),   β = λ/c.

The least expected shortfall W(s, z) = min_a E[γ·W(s', (z − r)/γ)] rises in z with a slope between β and 1. So its
values at two knots bound it everywhere between them, from above and from below, and beyond the last knots too.
"""

import math
from dataclasses import dataclass
from functools import partial
from threading import Event
from typing import NamedTuple

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.kernels import compiled
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import Discounting
from varq_torch.tabular.bounds import on_two_threads
from varq_torch.tabular.merge import Outcomes
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import best_pairs

_FEWEST_KNOTS = 64
_TIE = 1e-12  # shortfalls this close, as a share of a state's range, count as equal
_START_KNOTS = 2**15
_WORK = 4e9  # backups of an outcome at a knot: about ten seconds


def slopes(alpha: float, mean_weight: float) -> tuple[float, float]:
    """β and c."""
    steepness = mean_weight + (1 - mean_weight) / alpha
    return mean_weight / steepness, steepness


class Table(NamedTuple):
    """W at `low + k·step`, for each state and for the end of an episode, which has the last row."""

    low: np.ndarray  # [states + 1]
    step: np.ndarray  # [states + 1]
    values: np.ndarray  # [states + 1, knots]


@dataclass(frozen=True)
class Shortfall:
    """A bound on W, averaged over the start."""

    targets: np.ndarray
    values: np.ndarray

    def aim(self, steepness: float) -> tuple[float, float]:
        """For the bound from above: the best first target, and what the policy is sure to earn with it."""
        earned = self.targets - steepness * self.values
        return float(self.targets[earned.argmax()]), float(earned.max())

    def most(self, steepness: float, floor: float) -> float:
        """For the bound from below: what no policy can pass. Between two targets W rises by at least `floor`·z."""
        gaps = np.diff(self.targets, append=self.targets[-1])
        rises = np.diff(self.values, append=self.values[-1])
        flat = np.clip((gaps - rises) / (1 - floor), 0, gaps) if floor < 1 else 0  # before it must rise at slope 1
        return float(np.max(self.targets - steepness * self.values + (1 - steepness * floor) * flat))


def solve_shortfall(
    mdp: TabularMDP, discounting: Discounting, floor: float, knots: int, keep: bool = True
) -> tuple[tuple[Shortfall, Shortfall], list[StepFunctions]]:
    """The bounds on W from above and from below, each on a thread of its own, and a policy that keeps to the first.

    `floor` is β.
    """
    check_memory(f"Solving {mdp.states:,} states with {knots:,} targets", 40 * mdp.states * knots, "Lower --quantiles.")
    solve = partial(_solve, mdp, discounting, floor, knots)
    (above, layers), (below, _) = on_two_threads(partial(solve, True, keep), partial(solve, False, False))
    return (above, below), layers


def default_knots(mdp: TabularMDP, discounting: Discounting, effort: float = 1.0) -> int:
    work = (len(mdp.reward) + 10 * mdp.states) * sum(_share(discounting, step) for step in range(discounting.steps))
    return int(max(_FEWEST_KNOTS, min(effort * 2**16, effort * _WORK / work, 1e7 / mdp.states)))


def _share(discounting: Discounting, step: int) -> float:
    """An error at step k counts γ^k times, so late steps make do with fewer knots."""
    return discounting.gamma ** (step / 2)


def _solve(
    mdp: TabularMDP, discounting: Discounting, floor: float, knots: int, above: bool, keep: bool, stop: Event
) -> tuple[Shortfall, list[StepFunctions]]:
    outcomes = Outcomes.of(mdp)
    firsts = mdp.first_outcome[:-1]
    gamma = discounting.gamma
    low, high, mean = np.zeros((3, mdp.states + 1))
    table = Table(low, np.ones(mdp.states + 1), np.tile([0.0, 1.0], (mdp.states + 1, 1)))
    layers = []
    for step in reversed(range(discounting.steps)):
        if stop.is_set():
            raise InterruptedError
        # Knots are needed only between `low` and `high`. Above the best return W has the slope 1, and below the worst
        # the slope β. If β is 0, W is flat up to the best return that can be made sure of.
        worst = np.minimum.reduceat(mdp.reward + gamma * low[mdp.successor], firsts)
        low = np.append(-best_pairs(mdp, -worst)[0] if floor else best_pairs(mdp, worst)[0], 0.0)
        high = np.append(best_pairs(mdp, np.maximum.reduceat(mdp.reward + gamma * high[mdp.successor], firsts))[0], 0.0)
        means = np.add.reduceat(mdp.probability * (mdp.reward + gamma * mean[mdp.successor]), firsts)
        mean = np.append(best_pairs(mdp, means)[0], 0.0)
        count = max(min(knots, _FEWEST_KNOTS), math.ceil(knots * _share(discounting, step)))
        width = np.maximum(high - low, 1e-9 * np.maximum(np.abs(low), mdp.reward_unit * 1e-6))
        following = table
        table = Table(low, width / (count - 1), np.empty((mdp.states + 1, count)))
        winner = np.empty((mdp.states, count), np.int32)
        _back_up(outcomes, np.lexsort((-means, mdp.pair_state)), following, gamma, floor, above, table, winner)
        if keep:
            layers.append(_policy(mdp, table, winner, floor, worst, means))
    starts = np.flatnonzero(mdp.start)
    targets = np.linspace(low[starts].min(), high[starts].max(), max(knots, _START_KNOTS))
    targets = np.union1d(targets, np.concatenate([low[starts], high[starts]]))
    values = np.zeros(len(targets))
    for state in starts:
        _add(table, state, targets, mdp.start[state], floor, above, values)
    if discounting.horizon is None:  # the steps that were left out
        rest = gamma**discounting.steps * max(map(abs, mdp.reward_range)) * discounting.worth(None)
        values += rest if above else -rest
    return Shortfall(targets, values), layers


def _policy(
    mdp: TabularMDP, table: Table, winner: np.ndarray, floor: float, worst: np.ndarray, means: np.ndarray
) -> StepFunctions:
    """Between two knots, the action of the one whose bound is the better."""
    low, step, values = (part[:-1] for part in table)
    rise = (np.diff(values, axis=1, append=np.inf) - floor * step[:, None]) / max(1 - floor, 1e-300)
    up_to = low[:, None] + step[:, None] * np.arange(values.shape[1]) + np.clip(rise, 0, step[:, None])
    actions = mdp.action_of(winner)
    if not floor:  # further below, more actions are safe, and the best mean among those is played
        place = np.arange(mdp.pairs) - mdp.first_pair[mdp.pair_state]
        safe, mean = np.full((2, mdp.states, place.max() + 1), -np.inf)
        safe[mdp.pair_state, place] = worst
        mean[mdp.pair_state, place] = means
        order = np.argsort(-mean, axis=1, kind="stable")
        safe = np.maximum.accumulate(np.take_along_axis(safe, order, axis=1), axis=1)
        pairs = np.minimum(mdp.first_pair[:-1, None] + order, mdp.first_pair[1:, None] - 1)
        pairs[mdp.first_pair[:-1] == mdp.first_pair[1:]] = -1
        # An entry whose floor is no higher than that of a better mean is never the first to reach a target.
        up_to = np.hstack([np.where(np.isinf(safe), low[:, None], safe), up_to])
        actions = np.hstack([mdp.action_of(pairs), actions])
    return StepFunctions.from_grid(up_to, actions, every_value=False)


@compiled(fastmath={"contract", "nsz", "arcp"}, error_model="numpy")
def _add(
    table: Table, state: int, targets: np.ndarray, weight: float, floor: float, above: bool, out: np.ndarray
) -> None:
    """Add `weight` times the bound on W(`state`, `targets`) to `out`."""
    low = table.low[state]
    step = table.step[state]
    values = table.values[state]
    inverse = 1 / step
    last = len(values) - 1
    for i in range(len(targets)):
        beyond = targets[i] - low
        if beyond <= 0:
            value = values[0] + floor * beyond
        elif beyond >= last * step:
            value = values[last] + beyond - last * step
        else:
            k = np.uint64(min(int(beyond * inverse), last - 1))
            past = beyond - k * step
            left = values[k]
            right = values[k + np.uint64(1)]
            if above:
                value = min(left + past, right - floor * (step - past))
            else:
                value = max(left + floor * past, right - (step - past))
        out[i] += weight * value


@compiled(error_model="numpy")
def _back_up(
    outcomes: Outcomes, by_mean: np.ndarray, following: Table, gamma: float, floor: float, above: bool, table: Table,
    winner: np.ndarray,
) -> None:  # fmt: skip
    """Fill the values of `table`. Pairs are tried in the order `by_mean`, so a tie goes to the better mean."""
    count = table.values.shape[1]
    needed = np.empty(count)
    own = np.empty(count)
    for state in range(len(table.low)):
        best = table.values[state]
        knots = table.low[state] + table.step[state] * np.arange(count)
        if state == len(winner) or outcomes.first_pair[state] == outcomes.first_pair[state + 1]:
            best[:] = knots  # nothing more is earned
            winner[state : state + 1] = -1
            continue
        best[:], tie = np.inf, _TIE * count * table.step[state] * above
        for pair in by_mean[outcomes.first_pair[state] : outcomes.first_pair[state + 1]]:
            own[:] = 0
            for outcome in range(outcomes.first_outcome[pair], outcomes.first_outcome[pair + 1]):
                chance = outcomes.probability[outcome]
                reward = outcomes.reward[outcome]
                if gamma == 0:
                    own += chance * np.maximum(knots - reward, floor * (knots - reward))
                    continue
                for k in range(count):
                    needed[k] = (knots[k] - reward) * (1 / gamma)
                _add(following, outcomes.successor[outcome], needed, chance * gamma, floor, above, own)
            for k in range(count):
                if own[k] < best[k] - tie:
                    best[k] = own[k]
                    winner[state, k] = pair
