"""The methods that the paper compares with. None of them maximises the static VaR."""

import heapq
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.levels import Grid
from varq_torch.support.returns import PROBABILITY_TOLERANCE, Discounting, start_mixture
from varq_torch.tabular import merge
from varq_torch.tabular.bounds import check_grid_memory, threshold_offset
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.values import Solved, best_pairs, needed_layers

EVAR_COEFFICIENTS = 100 * 0.99 ** np.arange(3001)


@dataclass(frozen=True)
class MarkovSolved:
    value: float  # of the method's own objective
    layers: list[StepFunctions]


def solve_mean(mdp: TabularMDP, discounting: Discounting) -> MarkovSolved:
    """The best expected return."""
    value, layers = _induct(mdp, discounting, lambda returns, _: _pair_sums(mdp, mdp.probability * returns))
    return MarkovSolved(float(mdp.start @ value), needed_layers(layers, discounting))


def solve_nested_var(mdp: TabularMDP, discounting: Discounting, alpha: float) -> MarkovSolved:
    """VaR taken anew at every step: v(s) = max_a VaR[r + γ·v(s')]."""
    firsts = mdp.first_outcome[:-1]
    lasts = mdp.first_outcome[1:] - 1

    def quantiles(returns: np.ndarray, _: int) -> np.ndarray:
        order = np.lexsort((returns, mdp.outcome_pair))
        chances = mdp.probability[order].copy()
        chances[firsts[1:]] -= 1  # so that the running sum starts again at each pair
        passed = _pair_sums(mdp, (np.cumsum(chances) <= alpha + PROBABILITY_TOLERANCE).astype(np.int64))
        return returns[order[np.minimum(firsts + passed, lasts)]]

    value, layers = _induct(mdp, discounting, quantiles)
    return MarkovSolved(start_mixture(value[:, None], mdp.start).var(alpha), needed_layers(layers, discounting))


def solve_markov_var(mdp: TabularMDP, discounting: Discounting, alpha: float, cells: int) -> MarkovSolved:
    """In each state the one action with the best α-quantile, whose whole distribution is backed up."""
    check_grid_memory(mdp, discounting, cells, "nothing")
    outcomes = merge.Outcomes.of(mdp)
    offset = threshold_offset(Grid(cells, "mid"))
    level = min(cells - 1, math.floor((alpha + PROBABILITY_TOLERANCE) * cells)) + offset
    value = np.zeros((mdp.states, cells))
    chosen = np.empty(mdp.states, np.int64)
    layers = []
    for _ in range(discounting.steps):
        merge.markov_quantiles(outcomes, merge.discount(value, discounting.gamma), offset, level, value, chosen)
        layers.append(StepFunctions.markov(mdp.action_of(chosen)))
    return MarkovSolved(start_mixture(value, mdp.start).var(alpha), needed_layers(layers, discounting))


def solve_cvar(mdp: TabularMDP, discounting: Discounting, cells: int) -> Solved:
    """Chow et al.'s risk-level decomposition: a heuristic, known to overestimate the static CVaR.

    y·CVaR_y is convex in y, and the decomposition's inner minimum takes the lowest slopes first. So the
    slopes act as a quantile function, and handing each next state its share of the level is Algorithm 1.
    """
    check_grid_memory(mdp, discounting, cells, "values")
    outcomes = merge.Outcomes.of(mdp)
    margin = 1e-10 * max(map(abs, mdp.reward_range))
    slopes = np.zeros((mdp.states, cells))
    sums = np.empty_like(slopes)
    winner = np.empty(slopes.shape, np.int32)
    layers: list[StepFunctions] = []
    for _ in range(discounting.steps):
        merge.best_tail_sums(outcomes, merge.discount(slopes, discounting.gamma), margin, sums, winner)
        slopes = np.diff(sums, axis=1, prepend=0.0)
        # Rounding in the differences would split an atom into many, and could put them out of order.
        slopes = np.maximum.accumulate(np.round(slopes / margin) * margin if margin else slopes, axis=1)
        layers = needed_layers([*layers, StepFunctions.from_grid(slopes, mdp.action_of(winner))], discounting)
    return Solved(start_mixture(slopes, mdp.start), layers, error=4 * margin)


def solve_evar(mdp: TabularMDP, discounting: Discounting, alpha: float) -> MarkovSolved:
    """The entropic-risk policy whose coefficient β gives the best ERM + log(α)/β.

    ERM falls and log(α)/β rises with β, so the two ends of a stretch of coefficients bound all of it.
    Only stretches that could hold the best are split.
    """
    risks: dict[int, float] = {}

    def score(index: int, penalised_as: int) -> float:
        if index not in risks:
            risks[index] = solve_entropic(mdp, discounting, EVAR_COEFFICIENTS[index]).value
        return risks[index] + math.log(alpha) / EVAR_COEFFICIENTS[penalised_as]

    last = len(EVAR_COEFFICIENTS) - 1
    best = max((score(index, index), index) for index in (0, last))
    stretches = [(-score(last, 0), 0, last)]
    while stretches and -stretches[0][0] > best[0]:
        _, low, high = heapq.heappop(stretches)
        if high - low > 1:
            middle = (low + high) // 2
            best = max(best, (score(middle, middle), middle))
            heapq.heappush(stretches, (-score(middle, low), low, middle))
            heapq.heappush(stretches, (-score(high, middle), middle, high))
    return MarkovSolved(float(best[0]), solve_entropic(mdp, discounting, EVAR_COEFFICIENTS[best[1]]).layers)


def solve_entropic(mdp: TabularMDP, discounting: Discounting, beta: float) -> MarkovSolved:
    """The best entropic risk, −log E[exp(−β·return)]/β. Step k has the coefficient β·γ^k."""

    def risks(returns: np.ndarray, step: int) -> np.ndarray:
        return _entropic(returns, mdp.probability, mdp.first_outcome, beta * discounting.gamma**step)

    value, layers = _induct(mdp, discounting, risks)
    starts = np.flatnonzero(mdp.start)
    risk = _entropic(value[starts], mdp.start[starts], np.array([0, len(starts)]), beta)
    return MarkovSolved(float(risk[0]), layers)


def _entropic(returns: np.ndarray, chances: np.ndarray, first: np.ndarray, beta: float) -> np.ndarray:
    """The entropic risk of each group `first[i]:first[i + 1]`."""
    beta = max(beta, 1e-100)  # the limit at 0 is the mean
    worst = np.minimum.reduceat(returns, first[:-1])
    exponent = -beta * (returns - np.repeat(worst, np.diff(first)))
    # expm1 keeps the digits when β is tiny; a rare worst case then needs the plain sum to keep its own.
    shortfall = np.add.reduceat(chances * np.expm1(exponent), first[:-1])
    logarithm = np.log1p(np.maximum(shortfall, -0.999))
    rare = shortfall < -0.999
    if rare.any():
        logarithm[rare] = np.log(np.add.reduceat(chances * np.exp(exponent), first[:-1])[rare])
    return worst - logarithm / beta


def return_range(mdp: TabularMDP, discounting: Discounting) -> tuple[float, float]:
    """The least and the most that any episode can earn, from any state and in any number of steps."""
    ends = []
    for sign in (-1, 1):
        value = np.zeros(mdp.states)
        furthest = 0.0
        for _ in range(discounting.steps):
            returns = sign * mdp.reward + discounting.gamma * np.append(value, 0.0)[mdp.successor]
            value = best_pairs(mdp, np.maximum.reduceat(returns, mdp.first_outcome[:-1]))[0]
            furthest = max(furthest, float(value.max()))
        ends.append(sign * furthest)
    return ends[0], ends[1]


def _induct(
    mdp: TabularMDP, discounting: Discounting, measure: Callable[[np.ndarray, int], np.ndarray]
) -> tuple[np.ndarray, list[StepFunctions]]:
    """Backward induction. `measure(returns, step)` turns each outcome's return into each pair's value."""
    check_grid_memory(mdp, discounting, 1, "values")
    value = np.zeros(mdp.states)
    layers = []
    for step in reversed(range(discounting.steps)):
        returns = mdp.reward + discounting.gamma * np.append(value, 0.0)[mdp.successor]
        value, pairs = best_pairs(mdp, measure(returns, step))
        layers.append(StepFunctions.markov(mdp.action_of(pairs)))
    return value, layers


def _pair_sums(mdp: TabularMDP, terms: np.ndarray) -> np.ndarray:
    return np.add.reduceat(terms, mdp.first_outcome[:-1])
