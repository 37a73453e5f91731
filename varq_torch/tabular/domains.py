"""This module generates the built-in tabular domains. docs/reference/tasks.md states and credits each of them."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from varq_torch.tabular.model import TabularMDP

# A row is one outcome: the state, the action, the next state, its probability, and the reward.
Row = tuple[int, int, int, float, float]


def _ruin() -> Iterator[Row]:
    """Yield gambler's ruin: a bet is won with probability 0.7, and a capital of 10 pays 1 at every step."""
    goal = 10
    for capital in range(goal + 1):
        for bet in range(capital + 1):
            if capital in (0, goal):
                yield capital, bet, capital, 1.0, float(capital == goal)
            else:
                yield capital, bet, min(goal, capital + bet), 0.7, 0.0
                yield capital, bet, capital - bet, 0.3, 0.0


def _machine() -> Iterator[Row]:
    """Yield machine replacement: a machine ages from state 2 until it breaks in 9. States 0 and 1 are for repairs."""
    wait = 0
    repair = 1

    yield 0, wait, 0, 0.2, -2
    yield 0, wait, 2, 0.8, 0
    yield 0, repair, 0, 1, -2

    yield 1, wait, 1, 1, -10
    yield 1, repair, 0, 0.6, -2
    yield 1, repair, 1, 0.4, -10

    for age in range(2, 9):
        ageing_reward = -20 if age == 8 else 0
        yield age, wait, age, 0.2, 0
        yield age, wait, age + 1, 0.8, ageing_reward
        yield age, repair, 0, 0.6, 0
        yield age, repair, 1, 0.1, 0
        yield age, repair, age + 1, 0.3, ageing_reward

    yield 9, wait, 9, 1, -20
    yield 9, repair, 0, 0.6, -2
    yield 9, repair, 1, 0.1, -10
    yield 9, repair, 9, 0.3, -20


def _riverswim() -> Iterator[Row]:
    """Yield river swim: drifting downstream pays a little for sure, and staying at the far upstream end pays much."""
    drift = 0
    swim = 1
    top = 19
    swim_moves = {-1: 0.137028976772708, 0: 0.284628388822161, 1: 0.578342634405131}
    for position in range(top + 1):
        yield position, drift, max(0, position - 1), 1.0, 5.0
        for move, probability in swim_moves.items():
            reached = min(top, max(0, position + move))
            reward = 86.2971023227292 if position == reached == top else 0.0
            yield position, swim, reached, probability, reward


def _cliff() -> Iterator[Row]:
    """Yield cliff walking on a 4 × 12 grid, where a move slips to either side with probability 0.1.

    The bottom row has the start on the left, the goal on the right, and between them the cliff, which is one state.
    """
    height = 4
    width = 12
    start = 36
    cliff = 37
    goal = 38
    for action, (down, right) in enumerate([(0, -1), (0, 1), (-1, 0), (1, 0)]):
        yield cliff, action, start, 1.0, -100.0
        yield goal, action, goal, 1.0, 0.0
        moves = [(down, right, 0.8), (right, down, 0.1), (-right, -down, 0.1)]
        for state in range(start + 1):
            row, column = divmod(state, width)
            for row_change, column_change, probability in moves:
                next_row = min(height - 1, max(0, row + row_change))
                next_column = min(width - 1, max(0, column + column_change))
                cell = width * next_row + next_column
                next_state = goal if cell == height * width - 1 else min(cell, cliff)
                yield state, action, next_state, probability, -1.0


def _inventory1() -> Iterator[Row]:
    """Yield inventory control with room for 20 items, orders of up to 10, and Poisson demand with a mean of 10."""
    capacity = 20
    poisson_weights = [10**demand / math.factorial(demand) for demand in range(31)]
    total_weight = sum(poisson_weights)
    for stock in range(capacity + 1):
        for action in range(11):
            order = min(action, capacity - stock)
            for demand, weight in enumerate(poisson_weights):
                left = max(0, stock + order - demand)
                sold = stock + order - left
                reward = 4.99 * sold - 2.49 * order - 0.49 * (order > 0) - 0.05 * left
                yield stock, action, left, weight / total_weight, reward


def _inventory2(add_rewards: bool) -> Iterator[Row]:
    """Yield inventory control with room for 100 items, orders of up to 50, and a demand that is now and then 30.

    The paper's figures rest on a loader that adds up the rewards of entries with one next state. `add_rewards` does so.
    """
    capacity = 100
    demands = (0, 2, 3, 4, 5, 30, 3, 2)
    probabilities = (0.1, 0.3, 0.1, 0.1, 0.1, 0.1, 0.0, 0.2)
    for stock in range(capacity + 1):
        for order in range(min(50, capacity - stock) + 1):
            next_stocks = [max(0, stock + order - demand) for demand in demands]
            entries = Counter(next_stocks)
            for left, probability in zip(next_stocks, probabilities, strict=True):
                sold = stock + order - left
                reward = 16 * sold - 5 * order - 2 * (order > 0) - 0.3 * left
                if add_rewards:
                    reward *= entries[left]
                yield stock, order, left, probability, reward


def _population() -> Iterator[Row]:
    """Yield pest control: a population of up to 50 grows logistically at a normal rate, which a treatment lowers."""
    from scipy.special import ndtr

    capacity = 50
    sizes = np.arange(capacity + 1)
    arrivals = np.diff(ndtr((sizes + 0.5 - 3) / 1.5), prepend=0.0)  # a normal number, rounded
    treatments = [(0, 0.6), (800, 0.6), (840, 0.5), (880, 0.4), (920, 0.3)]  # the cost, and the rate's deviation
    for size in range(capacity + 1):
        for action, (cost, rate_deviation) in enumerate(treatments):
            mean_rate = 2.0 if action == 0 else 0.2 + (size - 25) ** 2 / 625
            logistic_term = size * (capacity - size) / capacity
            if logistic_term:
                rate = 1 + (sizes + 0.5 - size) / logistic_term  # below this, the size rounds to `sizes` or less
                cumulative = np.where(rate > 0, ndtr((rate - mean_rate) / rate_deviation), 0.0)
            else:
                cumulative = (sizes >= size).astype(float)

            probabilities = np.convolve(np.diff(cumulative, prepend=0.0), arrivals)[: capacity + 1]
            probabilities[capacity] = 1 - probabilities[:capacity].sum()
            probabilities[probabilities < 1e-7] = 0  # the normal's far tails would make every state a successor
            reward = 1000.0 - size**2 - cost
            for reached in np.flatnonzero(probabilities):
                yield size, action, int(reached), probabilities[reached] / probabilities.sum(), reward


class _Domain(NamedTuple):
    """A domain is a generator of outcomes, with the state in which its episodes start."""

    rows: Callable[[], Iterator[Row]]
    start: int


_DOMAINS = {
    "cliff": _Domain(_cliff, start=36),
    "inventory1": _Domain(_inventory1, start=9),
    "inventory2": _Domain(partial(_inventory2, add_rewards=True), start=19),
    "inventory2-unmerged": _Domain(partial(_inventory2, add_rewards=False), start=19),
    "machine": _Domain(_machine, start=0),
    "population": _Domain(_population, start=43),
    "riverswim": _Domain(_riverswim, start=8),
    "ruin": _Domain(_ruin, start=4),
}
DOMAINS = tuple(_DOMAINS)
PAPER_DOMAINS = tuple(name for name in DOMAINS if name != "inventory2-unmerged")


@cache
def make_domain(name: str) -> TabularMDP:
    """Return the built-in model with this name. Rows that agree in both next state and reward become one outcome."""
    domain = _DOMAINS[name]
    probability_of: dict[tuple[int, int, int, float], float] = defaultdict(float)
    for state, action, next_state, probability, reward in domain.rows():
        probability_of[state, action, next_state, reward] += probability

    outcomes = sorted(probability_of)
    states, actions, next_states, rewards = zip(*outcomes, strict=True)
    probabilities = [probability_of[outcome] for outcome in outcomes]
    return TabularMDP.from_rows(states, actions, next_states, probabilities, rewards, start=domain.start)
