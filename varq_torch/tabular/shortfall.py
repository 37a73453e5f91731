"""This module brackets the optimal static CVaR by dynamic programming on a grid of targets (Bäuerle and Ott).

With a weight λ on the mean of the return G, and c = λ + (1 − λ)/α,

    λ·mean + (1 − λ)·CVaR = max_z { z − c·E[ℓ(z − G)] },   ℓ(x) = max(x, β·x),   β = λ/c.

The code calls β `lower_slope`, and it is 0 for plain CVaR. The least expected shortfall below a target z obeys

    W_t(s, z) = min_a E[γ·W_{t−1}(s', (z − r)/γ)],   W_0(s, z) = ℓ(z).

W is kept at evenly spaced targets, the *knots*. It rises in z with a slope between β and 1, so its values at two knots
bound it everywhere between them, from above and from below, and beyond the outermost knots too. The bound on W from
above gives the lower bound on CVaR, and a policy that is sure to earn it.
"""

import math
from functools import partial
from threading import Event
from typing import NamedTuple

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.kernels import compiled
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import Discounting
from varq_torch.support.shortfall import ShortfallCurve
from varq_torch.tabular.bounds import on_two_threads
from varq_torch.tabular.merge import Outcomes
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import best_pairs

# By default a state has as many knots as these limits allow, and at least the first.
_MIN_KNOTS = 64
_MAX_KNOTS = 2**16
_MAX_WORK = 4e9  # backups of an outcome at a knot: about ten seconds
_MAX_TABLE_SIZE = 1e7  # states × knots

# The curve at the start is evaluated at no fewer targets than this.
_START_KNOTS = 2**15
# Two shortfalls count as equal if they differ by less than this share of the state's range of targets.
_TIE = 1e-12


class _Table(NamedTuple):
    """A table holds W at the knots `low + k·spacing` of each state. Its last row is for an episode that has ended."""

    low: np.ndarray  # [states + 1]
    spacing: np.ndarray  # [states + 1]
    values: np.ndarray  # [states + 1, knots]


def solve_shortfall(
    mdp: TabularMDP, discounting: Discounting, lower_slope: float, knots: int, keep: bool = True
) -> tuple[tuple[ShortfallCurve, ShortfallCurve], list[StepFunctions]]:
    """Bound W at the start from above and from below, each on a thread of its own.

    Args:
        mdp: The model.
        discounting: The discount and the horizon.
        lower_slope: β, the slope of the loss where the return exceeds the target.
        knots: The number of targets for each state at the first step.
        keep: If false, the policy is not kept.

    Returns:
        The bounds from above and from below, and the layers of a policy whose shortfall is within the first.
    """
    check_memory(f"Solving {mdp.states:,} states with {knots:,} targets", 40 * mdp.states * knots, "Lower --quantiles.")
    solve = partial(_solve_bound, mdp, discounting, lower_slope, knots)
    solve_above = partial(solve, from_above=True, keep_policy=keep)
    solve_below = partial(solve, from_above=False, keep_policy=False)
    (above, layers), (below, _) = on_two_threads(solve_above, solve_below)
    return (above, below), layers


def default_knots(mdp: TabularMDP, discounting: Discounting, effort: float = 1.0) -> int:
    """Return a number of knots with which solving takes at most about ten seconds, times `effort`."""
    full_steps = sum(_share_of_knots(discounting, step) for step in range(discounting.steps))
    work_per_knot = (len(mdp.reward) + 10 * mdp.states) * full_steps
    affordable = min(effort * _MAX_KNOTS, effort * _MAX_WORK / work_per_knot, _MAX_TABLE_SIZE / mdp.states)
    return int(max(_MIN_KNOTS, affordable))


def _share_of_knots(discounting: Discounting, step: int) -> float:
    """Return the share of the knots that step k gets. An error there counts only γ^k times, so late steps need few."""
    return discounting.gamma ** (step / 2)


def _solve_bound(
    mdp: TabularMDP,
    discounting: Discounting,
    lower_slope: float,
    knots: int,
    stop: Event,
    *,
    from_above: bool,
    keep_policy: bool,
) -> tuple[ShortfallCurve, list[StepFunctions]]:
    """Return one bound on W at the start, by backward induction, and its greedy policy if that is to be kept."""
    outcomes = Outcomes.of(mdp)
    first_outcomes = mdp.first_outcome[:-1]
    gamma = discounting.gamma

    # These are [states + 1]. Knots are needed only between `low` and `high`, and `mean` is the best mean return.
    low, high, mean = np.zeros((3, mdp.states + 1))
    table = _Table(low, np.ones(mdp.states + 1), np.tile([0.0, 1.0], (mdp.states + 1, 1)))  # ℓ, at the knots 0 and 1
    layers = []
    for step in reversed(range(discounting.steps)):
        if stop.is_set():
            raise InterruptedError

        pair_low = np.minimum.reduceat(mdp.reward + gamma * low[mdp.successor], first_outcomes)
        pair_high = np.maximum.reduceat(mdp.reward + gamma * high[mdp.successor], first_outcomes)
        pair_mean = np.add.reduceat(mdp.probability * (mdp.reward + gamma * mean[mdp.successor]), first_outcomes)
        low = _lowest_knots(mdp, pair_low, lower_slope)
        high = _max_over_actions(mdp, pair_high)  # above the best return, W has the slope 1
        mean = _max_over_actions(mdp, pair_mean)

        count = max(min(knots, _MIN_KNOTS), math.ceil(knots * _share_of_knots(discounting, step)))
        min_width = 1e-9 * np.maximum(np.abs(low), mdp.reward_unit * 1e-6)  # the spacing must not be 0
        width = np.maximum(high - low, min_width)
        next_table = table
        table = _Table(low, width / (count - 1), np.empty((mdp.states + 1, count)))

        best_pair = np.empty((mdp.states, count), np.int32)
        pairs_by_mean = np.lexsort((-pair_mean, mdp.pair_state))
        _back_up(outcomes, pairs_by_mean, next_table, gamma, lower_slope, from_above, table, best_pair)
        if keep_policy:
            layers.append(_greedy_layer(mdp, table, best_pair, lower_slope, pair_low, pair_mean))

    targets = _start_targets(mdp, low, high, knots)
    return _start_curve(mdp, discounting, table, targets, lower_slope, from_above), layers


def _max_over_actions(mdp: TabularMDP, pair_values: np.ndarray) -> np.ndarray:
    """Return each state's greatest of `pair_values` [pairs], and then 0 for an episode that has ended."""
    best, _ = best_pairs(mdp, pair_values)
    return np.append(best, 0.0)


def _lowest_knots(mdp: TabularMDP, pair_low: np.ndarray, lower_slope: float) -> np.ndarray:
    """Return the target [states + 1] below which W is linear in each state, and so needs no knots."""
    if not lower_slope:
        # W is 0 up to the best return that can be made sure of.
        return _max_over_actions(mdp, pair_low)
    # W has the slope β below the worst return of any policy.
    negated_worst, _ = best_pairs(mdp, -pair_low)
    return np.append(-negated_worst, 0.0)


def _start_targets(mdp: TabularMDP, low: np.ndarray, high: np.ndarray, knots: int) -> np.ndarray:
    """Return a fine grid of targets that spans the start states' knots, and includes each one's outermost two."""
    starts = np.flatnonzero(mdp.start)
    grid = np.linspace(low[starts].min(), high[starts].max(), max(knots, _START_KNOTS))
    return np.union1d(grid, np.concatenate([low[starts], high[starts]]))


def _start_curve(
    mdp: TabularMDP, discounting: Discounting, table: _Table, targets: np.ndarray, lower_slope: float, from_above: bool
) -> ShortfallCurve:
    """Average the first step's bound on W over the start distribution."""
    values = np.zeros(len(targets))
    for state in np.flatnonzero(mdp.start):
        _add_bound(table, state, targets, mdp.start[state], lower_slope, from_above, values)

    if discounting.horizon is None:
        # The steps that were left out could change a return by this much.
        max_reward = max(map(abs, mdp.reward_range))
        truncation_error = discounting.gamma**discounting.steps * max_reward * discounting.annuity(None)
        values += truncation_error if from_above else -truncation_error
    return ShortfallCurve(targets, values)


def _greedy_layer(
    mdp: TabularMDP,
    table: _Table,
    best_pair: np.ndarray,
    lower_slope: float,
    pair_low: np.ndarray,
    pair_mean: np.ndarray,
) -> StepFunctions:
    """Return one step's policy. Between two knots it plays the action of the knot that gives the tighter bound on W."""
    low = table.low[:-1, None]
    spacing = table.spacing[:-1, None]
    values = table.values[:-1]

    # The line with the slope 1 from one knot meets the line with the slope β to the next knot this far along.
    rise = np.diff(values, axis=1, append=np.inf)
    crossing = (rise - lower_slope * spacing) / max(1 - lower_slope, 1e-300)
    highest_targets = low + spacing * np.arange(values.shape[1]) + np.clip(crossing, 0, spacing)
    actions = mdp.action_of(best_pair)

    if not lower_slope:
        safe_targets, safe_actions = _safe_actions(mdp, pair_low, pair_mean, low)
        highest_targets = np.hstack([safe_targets, highest_targets])
        actions = np.hstack([safe_actions, actions])
    return StepFunctions.from_grid(highest_targets, actions, every_value=False)


def _safe_actions(
    mdp: TabularMDP, pair_low: np.ndarray, pair_mean: np.ndarray, low: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the policy for targets below the lowest knot: the best mean among the actions that are sure to reach it.

    Args:
        mdp: The model.
        pair_low: [pairs], the return that each pair can make sure of.
        pair_mean: [pairs], each pair's best mean return.
        low: [states, 1], the lowest knots.

    Returns:
        The highest target for which each action is played, and the action. Both are [states, most actions of a state],
        with the best mean first.
    """
    column = np.arange(mdp.pairs) - mdp.first_pair[mdp.pair_state]
    sure_return, mean = np.full((2, mdp.states, column.max() + 1), -np.inf)
    sure_return[mdp.pair_state, column] = pair_low
    mean[mdp.pair_state, column] = pair_mean

    # An action that makes sure of no more than one with a better mean is never the first to reach a target.
    by_mean = np.argsort(-mean, axis=1, kind="stable")
    sure_return = np.maximum.accumulate(np.take_along_axis(sure_return, by_mean, axis=1), axis=1)

    pairs = np.minimum(mdp.first_pair[:-1, None] + by_mean, mdp.first_pair[1:, None] - 1)
    has_no_action = mdp.first_pair[:-1] == mdp.first_pair[1:]
    pairs[has_no_action] = -1
    return np.where(np.isinf(sure_return), low, sure_return), mdp.action_of(pairs)


@compiled(fastmath={"contract", "nsz", "arcp"}, error_model="numpy")
def _add_bound(
    table: _Table, state: int, targets: np.ndarray, weight: float, lower_slope: float, from_above: bool, out: np.ndarray
) -> None:
    """Add `weight` times the bound on W(`state`, z) to `out`, for each z of `targets`."""
    low = table.low[state]
    spacing = table.spacing[state]
    values = table.values[state]
    inverse_spacing = 1 / spacing
    last = len(values) - 1
    for i in range(len(targets)):
        above_low = targets[i] - low
        if above_low <= 0:
            value = values[0] + lower_slope * above_low
        elif above_low >= last * spacing:
            value = values[last] + above_low - last * spacing
        else:
            knot = np.uint64(min(int(above_low * inverse_spacing), last - 1))
            past_knot = above_low - knot * spacing
            left = values[knot]
            right = values[knot + np.uint64(1)]
            # W is highest if it rises at the slope 1 first and at β afterwards, and lowest the other way round.
            if from_above:
                value = min(left + past_knot, right - lower_slope * (spacing - past_knot))
            else:
                value = max(left + lower_slope * past_knot, right - (spacing - past_knot))
        out[i] += weight * value


@compiled(error_model="numpy")
def _back_up(
    outcomes: Outcomes,
    pairs_by_mean: np.ndarray,
    next_table: _Table,
    gamma: float,
    lower_slope: float,
    from_above: bool,
    table: _Table,
    best_pair: np.ndarray,
) -> None:
    """Fill `table.values` with min_a E[γ·W(s', (z − r)/γ)], and `best_pair` [states, knots] with the minimisers.

    Each state's pairs are tried in the order `pairs_by_mean`, so a tie goes to the better mean.
    """
    count = table.values.shape[1]
    next_targets = np.empty(count)
    shortfall = np.empty(count)
    for state in range(len(table.low)):
        best = table.values[state]
        knots = table.low[state] + table.spacing[state] * np.arange(count)
        if state == len(best_pair) or outcomes.first_pair[state] == outcomes.first_pair[state + 1]:
            best[:] = knots  # nothing more is earned
            best_pair[state : state + 1] = -1
            continue

        best[:] = np.inf
        # The bound from below must be the true minimum, so it allows no ties.
        tie = _TIE * count * table.spacing[state] if from_above else 0.0
        for pair in pairs_by_mean[outcomes.first_pair[state] : outcomes.first_pair[state + 1]]:
            shortfall[:] = 0
            for outcome in range(outcomes.first_outcome[pair], outcomes.first_outcome[pair + 1]):
                probability = outcomes.probability[outcome]
                reward = outcomes.reward[outcome]
                if gamma == 0:
                    shortfall += probability * np.maximum(knots - reward, lower_slope * (knots - reward))
                    continue
                for k in range(count):
                    next_targets[k] = (knots[k] - reward) * (1 / gamma)
                successor = outcomes.successor[outcome]
                _add_bound(next_table, successor, next_targets, probability * gamma, lower_slope, from_above, shortfall)
            for k in range(count):
                if shortfall[k] < best[k] - tie:
                    best[k] = shortfall[k]
                    best_pair[state, k] = pair
