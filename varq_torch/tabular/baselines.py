"""This module solves for the objectives that the paper compares with. None of them maximises the static VaR."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.levels import Grid
from varq_torch.support.returns import PROBABILITY_TOLERANCE, Discounting, start_mixture
from varq_torch.tabular import merge
from varq_torch.tabular.bounds import Keep, check_grid_memory, threshold_offset
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved, best_pairs, needed_layers

# EVaR is maximised over these coefficients β of the entropic risk, which descend.
EVAR_COEFFICIENTS = 100 * 0.99 ** np.arange(3001)

# A one-step risk measure takes each outcome's return [outcomes] and the step's number, and gives values [pairs].
OneStepMeasure = Callable[[np.ndarray, int], np.ndarray]


@dataclass(frozen=True)
class MarkovSolved:
    """A Markov solution holds a policy that needs no target, and the value of the method's own objective."""

    value: float
    layers: list[StepFunctions]


def solve_mean(mdp: TabularMDP, discounting: Discounting) -> MarkovSolved:
    """Maximise the expected return: v(s) = max_a E[r + γ·v(s')]."""

    def means(returns: np.ndarray, step: int) -> np.ndarray:
        return _sum_by_pair(mdp, mdp.probability * returns)

    value, layers = _backward_induction(mdp, discounting, means)
    return MarkovSolved(float(mdp.start @ value), needed_layers(layers, discounting))


def solve_nested_var(mdp: TabularMDP, discounting: Discounting, alpha: float) -> MarkovSolved:
    """Maximise the VaR that is taken anew at every step: v(s) = max_a VaR_α[r + γ·v(s')]."""
    first_outcomes = mdp.first_outcome[:-1]
    last_outcomes = mdp.first_outcome[1:] - 1

    def quantiles(returns: np.ndarray, step: int) -> np.ndarray:
        order = np.lexsort((returns, mdp.outcome_pair))
        probabilities = mdp.probability[order].copy()
        probabilities[first_outcomes[1:]] -= 1  # so that the running sum starts again at each pair
        in_tail = np.cumsum(probabilities) <= alpha + PROBABILITY_TOLERANCE
        tail_sizes = _sum_by_pair(mdp, in_tail.astype(np.int64))
        return returns[order[np.minimum(first_outcomes + tail_sizes, last_outcomes)]]

    value, layers = _backward_induction(mdp, discounting, quantiles)
    start_value = start_mixture(value[:, None], mdp.start).var(alpha)
    return MarkovSolved(start_value, needed_layers(layers, discounting))


def solve_markov_var(mdp: TabularMDP, discounting: Discounting, alpha: float, cells: int) -> MarkovSolved:
    """Pick in each state the one action with the best α-quantile, and back up all its quantiles [states, J]."""
    check_grid_memory(mdp, discounting, cells, Keep.NOTHING)
    outcomes = merge.Outcomes.of(mdp)
    offset = threshold_offset(Grid(cells, "mid"))
    alpha_cell = min(cells - 1, math.floor((alpha + PROBABILITY_TOLERANCE) * cells))

    value = np.zeros((mdp.states, cells))
    chosen_pair = np.empty(mdp.states, np.int64)
    layers = []
    for _ in range(discounting.steps):
        atoms = merge.discount(value, discounting.gamma)
        merge.markov_quantiles(outcomes, atoms, offset, alpha_cell + offset, value, chosen_pair)
        layers.append(StepFunctions.markov(mdp.action_of(chosen_pair)))
    return MarkovSolved(start_mixture(value, mdp.start).var(alpha), needed_layers(layers, discounting))


def solve_cvar(mdp: TabularMDP, discounting: Discounting, cells: int) -> Solved:
    """Run Chow et al.'s decomposition of the risk level, a heuristic that is known to overestimate the static CVaR.

    The function y·CVaR_y is convex in the level y, and the decomposition's inner minimum takes its lowest slopes
    first. So its slopes [states, J] act as a quantile function, and handing each next state its share of the level is
    Algorithm 1.
    """
    check_grid_memory(mdp, discounting, cells, Keep.VALUES)
    outcomes = merge.Outcomes.of(mdp)
    resolution = 1e-10 * max(map(abs, mdp.reward_range))

    slopes = np.zeros((mdp.states, cells))
    tail_sums = np.empty_like(slopes)
    best_pair = np.empty(slopes.shape, np.int32)
    layers: list[StepFunctions] = []
    for _ in range(discounting.steps):
        atoms = merge.discount(slopes, discounting.gamma)
        merge.best_tail_sums(outcomes, atoms, resolution, tail_sums, best_pair)
        slopes = np.diff(tail_sums, axis=1, prepend=0.0)

        # Rounding errors in the differences would split an atom into many, and could put them out of order.
        if resolution:
            slopes = np.round(slopes / resolution) * resolution
        slopes = np.maximum.accumulate(slopes, axis=1)

        layers.append(StepFunctions.from_grid(slopes, mdp.action_of(best_pair)))
        layers = needed_layers(layers, discounting)
    return Solved(start_mixture(slopes, mdp.start), layers, error=4 * resolution)


def solve_evar(mdp: TabularMDP, discounting: Discounting, alpha: float) -> MarkovSolved:
    """Maximise the entropic VaR, max_β {ERM_β + log(α)/β}, where ERM is the entropic risk measure.

    The search over `EVAR_COEFFICIENTS` is branch and bound. ERM falls with β and log(α)/β rises, so the two ends of an
    interval of coefficients bound the score in all of it. Only intervals that could hold the best score are split.
    """

    @cache
    def entropic_risk(index: int) -> float:
        return solve_entropic(mdp, discounting, EVAR_COEFFICIENTS[index]).value

    def score_bound(first: int, last: int) -> float:
        """Return an upper bound on the score of the coefficients `first` to `last`. For a single one it is exact."""
        return entropic_risk(last) + math.log(alpha) / EVAR_COEFFICIENTS[first]

    end = len(EVAR_COEFFICIENTS) - 1
    best_score, best_index = max((score_bound(0, 0), 0), (score_bound(end, end), end))
    intervals = [(-score_bound(0, end), 0, end)]  # a heap, with the highest bound first
    while intervals:
        negated_bound, first, last = heapq.heappop(intervals)
        if -negated_bound <= best_score:
            break
        if last - first > 1:
            middle = (first + last) // 2
            best_score, best_index = max((best_score, best_index), (score_bound(middle, middle), middle))
            heapq.heappush(intervals, (-score_bound(first, middle), first, middle))
            heapq.heappush(intervals, (-score_bound(middle, last), middle, last))

    layers = solve_entropic(mdp, discounting, EVAR_COEFFICIENTS[best_index]).layers
    return MarkovSolved(float(best_score), layers)


def solve_entropic(mdp: TabularMDP, discounting: Discounting, beta: float) -> MarkovSolved:
    """Maximise the entropic risk measure, −log E[exp(−β·return)]/β. Step k uses the coefficient β·γ^k."""

    def entropic_risks(returns: np.ndarray, step: int) -> np.ndarray:
        return _entropic_risks(returns, mdp.probability, mdp.first_outcome, beta * discounting.gamma**step)

    value, layers = _backward_induction(mdp, discounting, entropic_risks)
    starts = np.flatnonzero(mdp.start)
    start_risk = _entropic_risks(value[starts], mdp.start[starts], np.array([0, len(starts)]), beta)
    return MarkovSolved(float(start_risk[0]), layers)


def _entropic_risks(returns: np.ndarray, probabilities: np.ndarray, first: np.ndarray, beta: float) -> np.ndarray:
    """Return the entropic risk [groups] of each group of outcomes `first[i]:first[i + 1]`."""
    beta = max(beta, 1e-100)  # the limit at 0 is the mean
    worst = np.minimum.reduceat(returns, first[:-1])
    exponent = -beta * (returns - np.repeat(worst, np.diff(first)))

    # expm1 keeps the digits when β is tiny. If the worst case is rare the mean is near 0, and needs the plain sum.
    mean_less_one = np.add.reduceat(probabilities * np.expm1(exponent), first[:-1])
    log_mean = np.log1p(np.maximum(mean_less_one, -0.999))
    near_zero = mean_less_one < -0.999
    if near_zero.any():
        mean = np.add.reduceat(probabilities * np.exp(exponent), first[:-1])
        log_mean[near_zero] = np.log(mean[near_zero])
    return worst - log_mean / beta


def return_range(mdp: TabularMDP, discounting: Discounting) -> tuple[float, float]:
    """Return the least and the most that any episode can earn, from any state and in any number of steps."""
    return -_max_return(mdp, discounting, -mdp.reward), _max_return(mdp, discounting, mdp.reward)


def _max_return(mdp: TabularMDP, discounting: Discounting, reward: np.ndarray) -> float:
    """Return the greatest return along any path of the model, if its outcomes pay `reward` [outcomes]."""
    value = np.zeros(mdp.states)
    greatest = 0.0
    for _ in range(discounting.steps):
        returns = reward + discounting.gamma * _next_values(mdp, value)
        value, _ = best_pairs(mdp, np.maximum.reduceat(returns, mdp.first_outcome[:-1]))
        greatest = max(greatest, float(value.max()))
    return greatest


def _backward_induction(
    mdp: TabularMDP, discounting: Discounting, measure: OneStepMeasure
) -> tuple[np.ndarray, list[StepFunctions]]:
    """Iterate v(s) = max_a measure(r + γ·v(s')). Return the first step's values [states], and the policy's layers."""
    check_grid_memory(mdp, discounting, 1, Keep.VALUES)
    value = np.zeros(mdp.states)
    layers = []
    for step in reversed(range(discounting.steps)):
        returns = mdp.reward + discounting.gamma * _next_values(mdp, value)
        value, pairs = best_pairs(mdp, measure(returns, step))
        layers.append(StepFunctions.markov(mdp.action_of(pairs)))
    return value, layers


def _next_values(mdp: TabularMDP, value: np.ndarray) -> np.ndarray:
    """Return the `value` [states] of each outcome's next state [outcomes], or 0 where the episode ends."""
    return np.append(value, 0.0)[mdp.successor]


def _sum_by_pair(mdp: TabularMDP, terms: np.ndarray) -> np.ndarray:
    return np.add.reduceat(terms, mdp.first_outcome[:-1])
