"""The solvers against every history-dependent policy, enumerated in rational arithmetic."""

import copy
import itertools
import random
from collections import Counter
from fractions import Fraction
from functools import cache

import numpy as np
import pytest

from varq_torch import TabularMDP, solve
from varq_torch.api.solve import Solution
from varq_torch.config.settings import SolveSettings
from varq_torch.envs.make import make_problem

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

    def all_distributions(self, first=None):
        """The return's distribution under each deterministic policy, which may depend on the whole history.

        With `first`, a state, an action and the steps left, they are those of the policies that begin so.
        """

        @cache
        def reachable(state, steps, only=None):
            if steps == 0 or state not in self.table:
                return {((0, 1),)}
            return {
                self.mixture([(p, r, d) for (p, _, r, _), d in zip(outcomes, plans, strict=True)], self.gamma)
                for action, outcomes in self.table[state].items()
                if only in (None, action)
                for plans in itertools.product(*(reachable(END if e else s, steps - 1) for _, s, _, e in outcomes))
            }

        if first:
            return reachable(first[0], first[2], first[1])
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
                assert solution._solver.optimum.lower.var(level) == pytest.approx(best, abs=1e-12), (seed, alpha)
                assert float(var(tiny.distribution_of(solution.policy(level)), alpha)) == best, (seed, alpha)
            lower, upper = grid._solver.optimum.lower.var(level), grid._solver.optimum.upper.var(level)
            assert lower - 1e-12 <= best <= upper + 1e-12, (seed, alpha)
            for solution in (grid, compact):  # one resets its target, the other carries it
                assert var(tiny.distribution_of(solution.policy(level)), alpha) >= lower - 1e-12, (seed, alpha)


@pytest.mark.parametrize("first_seed", range(0, 60, 30))
def test_the_q_values_of_every_state_action_and_step(first_seed):
    for seed in range(first_seed, first_seed + 30):
        tiny = Tiny(seed)
        grid = tiny.solve(quantiles=8)
        exact, lower, upper = tiny.solve(method="exact").policy(), grid.policy(), grid.policy(bound="upper")
        soft = tiny.solve(method="soft", kappa=0, quantiles=8).policy()
        assert (exact.levels[::512] == lower.levels).all()
        for state, steps in itertools.product(tiny.table, range(1, tiny.horizon + 1)):
            found = [each.values(state, steps_left=steps) for each in (exact, lower, upper, soft)]
            for action in range(3):
                if action not in tiny.table[state]:
                    assert all(np.isnan(each[action]).all() for each in found)
                    continue
                reachable = tiny.all_distributions((state, action, steps))
                best = np.array([float(max(var(each, Fraction(j, 8)) for each in reachable)) for j in range(8)])
                assert found[0][action, ::512] == pytest.approx(best, abs=1e-12), seed
                assert (found[1][action] <= best + 1e-12).all() and (best <= found[2][action] + 1e-12).all(), seed
                assert (found[1][action] - 1e-9 <= found[3][action]).all(), seed
                assert (found[3][action] <= found[2][action] + 1e-9).all(), seed


def test_a_markov_policy_has_the_quantiles_of_its_own_return():
    for seed in range(12):
        tiny = Tiny(seed)
        tiny.start = {0: Fraction(1)}
        policy = tiny.solve(method="mean").policy()
        distribution, levels = tiny.distribution_of(policy), [0.1237, 0.4567, 0.8765]
        policy.start(0)
        assert policy.quantiles(levels) == pytest.approx([float(var(distribution, each)) for each in levels]), seed


def entropic(distribution, beta):
    values, weights = np.array(distribution, dtype=float).T
    return values.min() - np.log(weights @ np.exp(-beta * (values - values.min()))) / beta


def test_mean_evar_and_cvar():
    from varq_torch.tabular.baselines import solve_cvar, solve_entropic, solve_mean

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


def weighted_cvar(distribution, alpha, weight):
    below = itertools.accumulate((chance for _, chance in distribution), initial=0)
    tail = sum(x * max(0, min(p, alpha - mass)) for (x, p), mass in zip(distribution, below, strict=False))
    return float(weight * sum(x * p for x, p in distribution) + (1 - weight) * tail / alpha)


@pytest.mark.parametrize("weight", [Fraction(0), Fraction(3, 10), Fraction(1)])
def test_the_cvar_bracket_holds_the_optimum_and_its_policy_earns_the_lower_end(weight, monkeypatch):
    monkeypatch.setattr("varq_torch.tabular.shortfall._START_KNOTS", 500)
    widths = []
    for seed in range(300 if weight < 1 else 30):
        tiny, rng = Tiny(seed), random.Random(seed)
        alpha, knots = Fraction(rng.choice([5, 25, 37, 80]), 100), rng.choice([2, 5, 30, 1000])
        best = max(weighted_cvar(each, alpha, weight) for each in tiny.all_distributions())
        solution = tiny.solve(risk="cvar", alpha=float(alpha), mean_weight=float(weight), quantiles=knots)
        lower, upper = solution.report.lower, solution.report.upper
        assert lower - 1e-7 <= weighted_cvar(tiny.distribution_of(solution.policy()), alpha, weight), seed
        assert lower - 1e-7 <= best <= upper + 1e-7, seed
        widths += [upper - lower] * (knots == 1000)
    assert max(widths) < 0.2


def test_the_decomposition_falls_short_of_the_optimal_cvar():
    """After Hau, Delage, Ghavamzadeh and Petrik. The worst half averages 0, 0 and 50 under the three actions."""
    rows = [(0, 0, 2, 0.25, -600), (0, 0, 2, 0.75, 600), (0, 1, 2, 1, 0), (0, 2, 2, 0.5, -100), (0, 2, 2, 0.5, 400)]
    model = TabularMDP.from_rows(*zip(*rows, (1, 0, 2, 1, 200), strict=True), start={0: 0.5, 1: 0.5})
    task = {"alpha": 0.5, "gamma": 1, "horizon": 1, "episodes": 0}
    heuristic, optimal = solve(model, method="cvar", **task), solve(model, risk="cvar", **task)
    assert heuristic.policy().start(0) in (0, 1) and heuristic.report.predicted > 51
    assert optimal.policy().start(0) == 2 and optimal.report.lower == pytest.approx(50, abs=0.1)


@pytest.mark.parametrize("seed", range(40))
def test_a_threshold_gets_the_best_chance(seed):
    tiny = Tiny(seed)
    distributions = tiny.all_distributions()
    threshold = random.Random(seed).choice(sorted({value for each in distributions for value, _ in each}))
    best = max(sum(chance for value, chance in each if value >= threshold) for each in distributions)
    solution = tiny.solve(method="exact", threshold=float(threshold))
    assert solution.report.predicted_chance == pytest.approx(float(best))
    for policy in (solution.policy(), tiny.solve(quantiles=1000).policy(threshold=float(threshold))):
        assert sum(chance for value, chance in tiny.distribution_of(policy) if value >= threshold) == best


@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.LimitWarning")
@pytest.mark.parametrize("risk", ["var", "cvar"])
def test_a_limit_is_kept_with_the_mean_of_the_best_priced_policy(risk, monkeypatch):
    """A price finds the corners of the hull of (risk, mean). A policy between two corners may earn more."""
    monkeypatch.setattr("varq_torch.envs.problem.ModelProblem.calibration_episodes", lambda self: 60_000)
    monkeypatch.setattr("varq_torch.tabular.shortfall._START_KNOTS", 500)
    alpha, gaps = Fraction(1, 4), []
    for seed in range(400):
        tiny = Tiny(seed)
        if tiny.horizon == 3 and len(tiny.start) > 1:  # it has too many policies to list them in good time
            continue

        def point(each):
            measure = float(var(each, alpha)) if risk == "var" else weighted_cvar(each, alpha, 0)
            return measure, float(sum(value * chance for value, chance in each))

        points = list(map(point, tiny.all_distributions()))
        (safest, least), (boldest, most) = max(points), max(points, key=lambda each: each[::-1])
        if most - least < 1e-6:
            continue
        limit = (safest + boldest) / 2
        measure, mean = point(
            tiny.distribution_of(tiny.solve(risk=risk, alpha=0.25, quantiles=1000).policy(limit=limit))
        )
        best = max(own for each, own in points if each >= limit)
        assert measure >= limit and mean <= best + 1e-9, seed
        gaps.append(best - mean)
    assert len(gaps) >= 20 and np.mean(np.array(gaps) < 1e-9) > 0.85
