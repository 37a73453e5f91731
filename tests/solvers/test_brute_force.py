"""The solvers against every history-dependent policy, enumerated in rational arithmetic."""

import copy
import itertools
import random
from collections import Counter
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from varq_torch import TabularMDP
from varq_torch.api.solve import Solution
from varq_torch.problems.make import make_problem
from varq_torch.settings.commands import SolveSettings

END = "end"


class Tiny:
    def __init__(self, seed):
        rng = random.Random(seed)
        self.gamma = [Fraction(1), Fraction(0), Fraction(1, 2), Fraction(9, 10)][seed % 4]
        rewards = [range(-3, 4), range(1, 6), range(-5, 0)][seed % 3]
        self.horizon, states = rng.randint(1, 3), rng.randint(1, 4)
        self.table = {
            state: {
                action: [
                    (chance, rng.randrange(states), rng.choice(rewards), rng.random() < 0.1)
                    for chance in self.split(rng, rng.randint(1, 2 if self.horizon == 3 else 3))
                ]
                for action in rng.sample(range(3), rng.randint(1, 2))
            }
            for state in range(states)
            if state == 0 or rng.random() < 0.8
        }
        starts = rng.sample(range(states), min(states, rng.randint(1, 2)))
        self.start = dict(zip(starts, self.split(rng, len(starts)), strict=True))
        rows = [
            (state, action, reached, float(chance), reward, ended)
            for state, actions in self.table.items()
            for action, outcomes in actions.items()
            for chance, reached, reward, ended in outcomes
        ]
        *columns, ended = zip(*rows, strict=True)
        start = {state: float(chance) for state, chance in self.start.items()}
        self.mdp = TabularMDP.from_rows(*columns, terminated=ended, start=start, shape=(states, 3))

    @staticmethod
    def split(rng, parts):
        cuts = [0, *sorted(rng.sample(range(1, 10), parts - 1)), 10]
        return [Fraction(high - low, 10) for low, high in itertools.pairwise(cuts)]

    def mixture(self, branches, gamma):
        """From (chance, reward, distribution of what follows) to the distribution of the return."""
        total = Counter()
        for chance, reward, following in branches:
            for value, weight in following:
                total[reward + gamma * value] += chance * weight
        return tuple(sorted(total.items()))

    def all_distributions(self):
        """The return's distribution under each deterministic policy, which may depend on the whole history."""

        @cache
        def reachable(state, steps):
            if steps == 0 or state not in self.table:
                return {((0, 1),)}
            return {
                self.mixture([(p, r, d) for (p, _, r, _), d in zip(outcomes, plans, strict=True)], self.gamma)
                for outcomes in self.table[state].values()
                for plans in itertools.product(*(reachable(END if e else s, steps - 1) for _, s, _, e in outcomes))
            }

        plans = itertools.product(*(reachable(state, self.horizon) for state in self.start))
        return {self.mixture([(p, 0, d) for p, d in zip(self.start.values(), plan, strict=True)], 1) for plan in plans}

    def distribution_of(self, policy):
        """The exact distribution of a policy's return, by following it down every branch."""

        def follow(policy, reward, state, steps):
            if steps == 0 or state not in self.table:
                return ((0, 1),)
            policy = copy.copy(policy)
            action = policy.start(state) if reward is None else policy.step(reward, state)
            branches = [
                (p, r, follow(policy, r, END if e else s, steps - 1)) for p, s, r, e in self.table[state][action]
            ]
            return self.mixture(branches, self.gamma)

        return self.mixture([(p, 0, follow(policy, None, s, self.horizon)) for s, p in self.start.items()], 1)

    def solve(self, **settings):
        checked = SolveSettings(env=self.mdp, gamma=float(self.gamma), horizon=self.horizon, episodes=0, **settings)
        return Solution(make_problem(checked), checked)


def var(distribution, alpha):
    below = itertools.accumulate((weight for _, weight in distribution), initial=0)
    return max(value for (value, _), mass in zip(distribution, below, strict=False) if mass <= alpha)


@pytest.mark.parametrize("first_seed", range(0, 300, 50))
def test_exact_bmax_and_the_bounds(first_seed):
    for seed in range(first_seed, first_seed + 50):
        tiny, rng = Tiny(seed), random.Random(seed)
        distributions = sorted(tiny.all_distributions())
        cumulative = sorted({c for d in distributions for c in itertools.accumulate(w for _, w in d)} - {1})
        alphas = [Fraction(1, 20), Fraction(37, 100), *rng.sample(cumulative, min(3, len(cumulative)))]
        exact, bmax = tiny.solve(method="exact"), tiny.solve(method="bmax")
        cells = rng.choice([2, 5, 10, 64])
        grid, compact = tiny.solve(quantiles=cells), tiny.solve(quantiles=cells, tolerance=1e9)
        for alpha in alphas:
            best, level = float(max(var(distribution, alpha) for distribution in distributions)), float(alpha)
            for solution in (exact, bmax):
                assert solution._method.optimum.lower.var(level) == pytest.approx(best, abs=1e-12), (seed, alpha)
                assert float(var(tiny.distribution_of(solution.policy(level)), alpha)) == best, (seed, alpha)
            lower, upper = grid._method.optimum.lower.var(level), grid._method.optimum.upper.var(level)
            assert lower - 1e-12 <= best <= upper + 1e-12, (seed, alpha)
            for solution in (grid, compact):  # one resets its target, the other carries it
                assert var(tiny.distribution_of(solution.policy(level)), alpha) >= lower - 1e-12, (seed, alpha)


def entropic(distribution, beta):
    values, weights = np.array(distribution, dtype=float).T
    return values.min() - np.log(weights @ np.exp(-beta * (values - values.min()))) / beta


def test_mean_evar_and_cvar():
    from varq_torch.solvers.baselines import solve_cvar, solve_entropic, solve_mean

    for seed in range(60):
        tiny = Tiny(seed)
        distributions, solution = tiny.all_distributions(), tiny.solve(method="mean")
        model = tiny.mdp, solution._problem.discounting
        best_mean = max(sum(value * weight for value, weight in d) for d in distributions)
        assert solve_mean(*model).value == pytest.approx(float(best_mean))
        assert sum(value * weight for value, weight in tiny.distribution_of(solution.policy())) == best_mean
        for beta in (0.01, 1, 100):
            assert solve_entropic(*model, beta).value == pytest.approx(max(entropic(d, beta) for d in distributions))
        # The decomposition never underestimates CVaR, and at level 1 it is the mean.
        slopes = solve_cvar(*model, 1000).start
        cvars = [max(z - sum(w * max(z - x, 0) for x, w in d) * 4 for z, _ in d) for d in distributions]
        assert slopes.cvar(0.25) >= max(cvars) - 1e-7
        assert slopes.cvar(1) == pytest.approx(float(best_mean), abs=1e-7)
        if len(distributions) == 1:
            assert slopes.cvar(0.25) == pytest.approx(float(cvars[0]), abs=1e-7)
