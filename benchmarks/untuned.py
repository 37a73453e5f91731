"""Two tasks on which no default is ever tuned, each with a dynamic programme. Run it for their reference figures."""

from collections.abc import Callable

import numpy as np
from gymnasium.spaces import Box, Discrete
from scipy.special import ndtr
from scipy.stats import poisson

from benchmarks.common import print_header, print_row
from varq_torch import ArrayEnv, value_at_risk
from varq_torch.envs.arrays import State

Utility = Callable[[np.ndarray], np.ndarray]  # of the return less its target
Actor = Callable[[np.ndarray, np.ndarray], np.ndarray]  # from observations, and the returns so far less the target


class Seats(ArrayEnv):
    """Pricing a flight, after Gallego and van Ryzin (1994). Observes (seats left, period), and picks a fare.

    Demand is Poisson. It falls with the fare, and late buyers mind that less.
    """

    horizon = 15
    actions = Discrete(6)
    SEATS = 14
    FARES = np.array([40, 57, 75, 98, 131, 173])

    def demand(self, period: np.ndarray | int, fare: np.ndarray) -> np.ndarray:
        return 2.5 * np.exp(-fare / (55 + 5 * period))

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"seats": np.full(count, self.SEATS)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        sold = np.minimum(rng.poisson(self.demand(state["step"], self.FARES[action])), state["seats"])
        state["seats"] = state["seats"] - sold
        return 1.0 * sold * self.FARES[action]

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["seats"], state["step"]]

    LEADS = np.arange(-1500, SEATS * FARES.max() + 1.0)  # every return so far, less a target

    def solve(self, utility: Utility) -> tuple[np.ndarray, Actor]:
        """The best expected utility for each of the `LEADS` at the start, and the policy. It is exact."""
        places = np.arange(len(self.LEADS))
        value = np.tile(utility(self.LEADS), (self.SEATS + 1, 1))
        plans = list[np.ndarray]()
        for period in reversed(range(self.horizon)):
            by_fare = np.zeros((len(self.FARES), *value.shape))
            for action, fare in enumerate(self.FARES):
                chances = poisson.pmf(np.arange(30), self.demand(period, fare))
                for wanted, chance in enumerate(chances):
                    sold = np.minimum(wanted, seats := np.arange(self.SEATS + 1))[:, None]
                    by_fare[action] += (
                        chance * value[seats[:, None] - sold, (places + sold * fare).clip(max=places[-1])]
                    )
            value = by_fare.max(axis=0)
            plans = [by_fare.argmax(axis=0), *plans]

        def actor(seen: np.ndarray, lead: np.ndarray) -> np.ndarray:
            return plans[int(seen[0, -1])][seen[:, 0].astype(int), (lead - self.LEADS[0]).astype(int)]

        return value[-1], actor


class Fuel(ArrayEnv):
    """Buying a year's fuel ahead. Observes (price, the share still to buy, month), and buys a part of that.

    The log price reverts to its mean, a large order moves it, and the last month buys all that is left.
    """

    horizon = 12
    actions = Box(0, 1, (1,))
    PERSISTENCE = 0.9
    NOISE = 0.1
    IMPACT = 0.1
    FIRST = 0.1

    def cost(self, excess: np.ndarray, bought: np.ndarray) -> np.ndarray:
        return 100 * np.exp(excess) * bought * (1 + self.IMPACT * bought)

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"excess": np.full(count, self.FIRST), "left": np.ones(count)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        bought = state["left"] * np.where(state["step"] + 1 < self.horizon, action[:, 0], 1)
        excess = state["excess"]
        state["left"] = state["left"] - bought
        state["excess"] = self.PERSISTENCE * excess + self.NOISE * rng.standard_normal(len(bought))
        return -self.cost(excess, bought)

    def observe(self, state: State) -> list[np.ndarray]:
        return [100 * np.exp(state["excess"]), state["left"], state["step"]]

    LEADS = np.arange(-150, 200, 0.25)

    def solve(self, utility: Utility) -> tuple[np.ndarray, Actor]:
        """As for `Seats`, on grids of the price and of what is left. So the true optimum may be a little higher."""
        excess = np.linspace(-0.9, 0.9, 73)
        left = np.linspace(0, 1, 21)
        leads = self.LEADS
        edges = np.r_[-np.inf, (excess[1:] + excess[:-1]) / 2, np.inf]
        moves = np.diff(ndtr((edges - self.PERSISTENCE * excess[:, None]) / self.NOISE))

        def paying(later: np.ndarray, rows: np.ndarray, lead: np.ndarray) -> np.ndarray:
            place = ((lead - leads[0]) / (leads[1] - leads[0])).clip(0, len(leads) - 1.001)
            below = place.astype(int)
            return later[rows, below] + (place - below) * (later[rows, below + 1] - later[rows, below])

        ahead = list[np.ndarray]()
        rows = np.arange(len(excess))[:, None]
        value = np.array([utility(leads - self.cost(excess, share)[:, None]) for share in left])
        for _ in range(self.horizon - 1):
            ahead.insert(0, later := moves @ value)  # [left, price, lead], once this month's order is paid
            value = np.array([
                np.max([paying(later[kept], rows, leads - self.cost(excess, share - left[kept])[:, None])
                        for kept in range(now + 1)], axis=0)
                for now, share in enumerate(left)
            ])  # fmt: skip

        def actor(seen: np.ndarray, lead: np.ndarray) -> np.ndarray:
            if (month := int(seen[0, -1])) == len(ahead):
                return np.ones(len(seen))
            price = np.log(seen[:, 0] / 100)
            share = seen[:, 1]
            nearest = np.searchsorted(edges, price) - 1
            worth = []
            for later, kept in zip(ahead[month], left, strict=True):
                after = paying(later, nearest, lead - self.cost(price, share - kept))
                worth.append(np.where(kept <= share + 1e-4, after, -np.inf))
            return 1 - left[np.argmax(worth, axis=0)] / np.maximum(share, 1e-9)

        return value[-1, np.searchsorted(edges, self.FIRST) - 1], actor


TASKS: dict[str, type[Seats | Fuel]] = {"seats": Seats, "fuel": Fuel}


def played(name: str, actor: Actor, target: float, episodes: int, seed: int) -> np.ndarray:
    env = TASKS[name](episodes)
    total = np.zeros(episodes)
    seen = env.reset(seed=seed)[0]
    for _ in range(env.horizon):
        seen, reward, *_ = env.step(actor(seen, total - target))
        total += reward
    return total


def references(name: str, alpha: float = 0.05) -> tuple[float, float]:
    """The VaR of the risk-neutral optimum, and the best VaR. Both policies are played, on 200,000 episodes."""
    task = TASKS[name]()
    chances, actor = task.solve(lambda lead: (lead >= 0) + 1e-6 * lead)
    least = task.LEADS[np.argmax(chances > 1 - alpha)]
    near = -least - (task.LEADS[1] - task.LEADS[0]) * np.arange(-2, 10)
    safe = alpha - 0.002  # or the luckiest target would fall off its cliff on other episodes
    target = max(near, key=lambda each: value_at_risk(played(name, actor, each, 100_000, 1), safe))
    neutral = played(name, task.solve(lambda lead: lead)[1], -least, 200_000, 0)
    return value_at_risk(neutral, alpha), value_at_risk(played(name, actor, target, 200_000, 0), alpha)


if __name__ == "__main__":
    print_header("Task", "VaR of the risk-neutral optimum", "The best VaR")
    for each in TASKS:
        print_row(each, *(f"{figure:.5g}" for figure in references(each)))
