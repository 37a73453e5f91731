"""The built-in tabular domains, generated from their formulas. docs/reference/tasks.md states and credits them."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache, partial

import numpy as np

from varq_torch.tabular.model import TabularMDP

Row = tuple[int, int, int, float, float]  # state, action, next state, probability, reward


def _ruin() -> Iterator[Row]:
    for capital in range(11):
        for bet in range(capital + 1):
            if capital in (0, 10):
                yield capital, bet, capital, 1.0, float(capital == 10)
            else:
                yield capital, bet, min(10, capital + bet), 0.7, 0.0
                yield capital, bet, capital - bet, 0.3, 0.0


def _machine() -> Iterator[Row]:
    wait = 0
    repair = 1
    yield from [(0, wait, 0, 0.2, -2), (0, wait, 2, 0.8, 0), (0, repair, 0, 1, -2)]
    yield from [(1, wait, 1, 1, -10), (1, repair, 0, 0.6, -2), (1, repair, 1, 0.4, -10)]
    for age in range(2, 9):
        wear = -20 if age == 8 else 0
        yield from [(age, wait, age, 0.2, 0), (age, wait, age + 1, 0.8, wear)]
        yield from [(age, repair, 0, 0.6, 0), (age, repair, 1, 0.1, 0), (age, repair, age + 1, 0.3, wear)]
    yield 9, wait, 9, 1, -20
    yield from [(9, repair, 0, 0.6, -2), (9, repair, 1, 0.1, -10), (9, repair, 9, 0.3, -20)]


def _riverswim() -> Iterator[Row]:
    for place in range(20):
        yield place, 0, max(0, place - 1), 1.0, 5.0
        for move, chance in ((-1, 0.137028976772708), (0, 0.284628388822161), (1, 0.578342634405131)):
            reached = min(19, max(0, place + move))
            yield place, 1, reached, chance, 86.2971023227292 if place == reached == 19 else 0.0


def _cliff() -> Iterator[Row]:
    start = 36
    cliff = 37
    goal = 38
    for action, (down, right) in enumerate([(0, -1), (0, 1), (-1, 0), (1, 0)]):
        yield cliff, action, start, 1.0, -100.0
        yield goal, action, goal, 1.0, 0.0
        for state in range(start + 1):
            row, column = divmod(state, 12)
            for rows, columns, chance in ((down, right, 0.8), (right, down, 0.1), (-right, -down, 0.1)):
                cell = 12 * min(3, max(0, row + rows)) + min(11, max(0, column + columns))
                yield state, action, goal if cell == 47 else min(cell, cliff), chance, -1.0


def _inventory1() -> Iterator[Row]:
    poisson = [10**demand / math.factorial(demand) for demand in range(31)]
    total = sum(poisson)
    for stock in range(21):
        for action in range(11):
            order = min(action, 20 - stock)
            for demand, weight in enumerate(poisson):
                left = max(0, stock + order - demand)
                reward = 4.99 * (stock + order - left) - 2.49 * order - 0.49 * (order > 0) - 0.05 * left
                yield stock, action, left, weight / total, reward


def _inventory2(add_rewards: bool) -> Iterator[Row]:
    demands = (0, 2, 3, 4, 5, 30, 3, 2)
    chances = (0.1, 0.3, 0.1, 0.1, 0.1, 0.1, 0.0, 0.2)
    for stock in range(101):
        for order in range(min(50, 100 - stock) + 1):
            lefts = [max(0, stock + order - demand) for demand in demands]
            entries = Counter(lefts)
            for left, chance in zip(lefts, chances, strict=True):
                reward = 16 * (stock + order - left) - 5 * order - 2 * (order > 0) - 0.3 * left
                # The paper's figures rest on a loader that adds the rewards of entries with one next state.
                yield stock, order, left, chance, reward * (entries[left] if add_rewards else 1)


def _population() -> Iterator[Row]:
    from scipy.special import ndtr

    sizes = np.arange(51)
    arrivals = np.diff(ndtr((sizes + 0.5 - 3) / 1.5), prepend=0.0)
    for size in range(51):
        for action, (cost, deviation) in enumerate([(0, 0.6), (800, 0.6), (840, 0.5), (880, 0.4), (920, 0.3)]):
            mean = 2.0 if action == 0 else 0.2 + (size - 25) ** 2 / 625
            room = size * (50 - size) / 50
            if room:
                growth = 1 + (sizes + 0.5 - size) / room  # below this, the size rounds to `sizes` or less
                at_most = np.where(growth > 0, ndtr((growth - mean) / deviation), 0.0)
            else:
                at_most = (sizes >= size).astype(float)
            chances = np.convolve(np.diff(at_most, prepend=0.0), arrivals)[:51]
            chances[50] = 1 - chances[:50].sum()
            chances[chances < 1e-7] = 0  # the normal's far tails would make every state a successor
            for reached in np.flatnonzero(chances):
                yield size, action, int(reached), chances[reached] / chances.sum(), 1000.0 - size**2 - cost


_DOMAINS: dict[str, tuple[Callable[[], Iterable[Row]], int]] = {  # the rows, and the start state
    "cliff": (_cliff, 36),
    "inventory1": (_inventory1, 9),
    "inventory2": (partial(_inventory2, add_rewards=True), 19),
    "inventory2-unmerged": (partial(_inventory2, add_rewards=False), 19),
    "machine": (_machine, 0),
    "population": (_population, 43),
    "riverswim": (_riverswim, 8),
    "ruin": (_ruin, 4),
}
DOMAINS = tuple(_DOMAINS)
PAPER_DOMAINS = tuple(name for name in DOMAINS if name != "inventory2-unmerged")


@cache
def make_domain(name: str) -> TabularMDP:
    rows, start = _DOMAINS[name]
    # Outcomes that agree in next state *and* reward are one outcome.
    chances: dict[tuple[int, int, int, float], float] = defaultdict(float)
    for state, action, next_state, chance, reward in rows():
        chances[state, action, next_state, reward] += chance
    outcomes = sorted(chances.items())
    states, actions, next_states, rewards = zip(*(outcome for outcome, _ in outcomes), strict=True)
    probabilities = [chance for _, chance in outcomes]
    return TabularMDP.from_rows(states, actions, next_states, probabilities, rewards, start=start)
