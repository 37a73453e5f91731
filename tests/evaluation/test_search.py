"""Calibration on made-up policies, whose best targets are known."""

from dataclasses import dataclass

import numpy as np
import pytest
from gymnasium.spaces import Box
from scipy.stats import norm

from varq_torch import ArrayEnv, InputError, evaluate, load, train
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem
from varq_torch.evaluation.calibration.trials import Budget
from varq_torch.evaluation.calibration.unconstrained import calibrate
from varq_torch.policies.objectives import Forecast, VaR
from varq_torch.policies.player import Player

ROOT = 70.0


class Cliff(ArrayEnv):
    """Name a target, and earn a little more; or with a chance that is 0.05 at the root, far less.

    The second amount is a bonus for the luckier half, and the third a wobble for all.
    """

    horizon, actions = 1, Box(-100, 100, (3,))

    def __init__(self, whole=False):
        self.whole = whole

    def begin(self, count, rng):
        return {}

    def move(self, state, action, rng):
        (target, bonus, wobble), (luck, noise) = action.T, rng.standard_normal((2, len(action)))
        target = 10 * np.ceil(target / 10 - 1e-6) if self.whole else target
        missed = luck < norm.ppf(0.05) + (target - ROOT) / 20
        above = 0 if self.whole else 2 * (luck + 3).clip(0)
        return np.where(missed, 40 + 5 * luck, target + above + bonus * (luck > 0)) + wobble * noise

    def observe(self, state):
        return [state["step"]]


@dataclass
class FakeValues:
    bonus: float = 0.0
    wobble: float = 0.0
    fixed: float | None = None

    def choose(self, observation, steps_left, mask, target):
        own = [
            target if self.fixed is None else self.fixed + 0 * target,
            self.bonus + 0 * target,
            self.wobble + 0 * target,
        ]
        return np.stack(own, axis=1) / 100, target


def chosen(rules, seed, episodes=30_000, predicted=87.0, **arguments):
    problem = make_problem(ProblemSettings(Cliff, arguments))
    budget = Budget(episodes)
    forecast = Forecast(predicted, predicted, [predicted - 1], 30.0)
    with problem.playing():
        found = calibrate(
            problem,
            lambda choice: Player(rules[choice.rule], 1.0, choice.target),
            VaR(0.05),
            forecast,
            tuple(rules),
            budget,
            seed,
        )
    assert found.steps <= episodes
    return found.choice


def test_it_finds_a_target_far_below_the_prediction_and_stays_on_the_safe_side():
    targets = np.array(
        [chosen({"fallback": FakeValues(), "mean": FakeValues(fixed=50)}, seed).target for seed in range(20)]
    )
    assert ROOT - 2 < np.median(targets) < ROOT and targets.min() > ROOT - 4
    assert np.mean(targets > ROOT) <= 0.2 and targets.max() < ROOT + 1


def test_it_finds_one_above_a_pessimistic_prediction():
    assert (
        ROOT - 4
        < chosen({"fallback": FakeValues(), "mean": FakeValues(fixed=50)}, 0, predicted=62.0).target
        < ROOT + 0.5
    )


@pytest.mark.parametrize("episodes", [400, 3000])
def test_a_small_budget_does_not_fall_off_the_cliff(episodes):
    choices = [chosen({"fallback": FakeValues(), "mean": FakeValues(fixed=50)}, seed, episodes) for seed in range(12)]
    assert sum(choice.rule == "fallback" and choice.target > ROOT + 1 for choice in choices) <= 2


def test_with_large_atoms_it_takes_the_highest_that_is_safe():
    """Targets are met in tens, and 70 is missed exactly one time in twenty, which is right at the edge."""
    targets = [
        chosen({"fallback": FakeValues(), "mean": FakeValues(fixed=40)}, seed, 20_000, whole=True).target
        for seed in range(6)
    ]
    assert all(50 < target <= 70 for target in targets), targets


def test_of_equally_safe_rules_the_best_mean_wins_but_not_at_the_cost_of_var():
    equal = {"fallback": FakeValues(), "weighted": FakeValues(bonus=20), "mean": FakeValues(fixed=50, bonus=30)}
    assert [chosen(equal, seed).rule for seed in range(5)] == ["weighted"] * 5
    shaky = equal | {"weighted": FakeValues(bonus=20, wobble=8)}
    assert [chosen(shaky, seed).rule for seed in range(5)] == ["fallback"] * 5


def test_evaluate_calibrates_again_and_leaves_the_run_alone():
    run = train("battery", steps=2000, hidden=(8,), calibration=0, episodes=50, out="run")
    again = evaluate(run, calibration=2000)
    assert (run.report.calibration_episodes, again.calibration_episodes) == (0, 2000)
    assert again.calibration_steps > 90_000
    assert run.report.first_target == run.policy().first_target == load("run").report.first_target
    with pytest.raises(InputError, match="Too few of 10 episodes"):
        evaluate(run, calibration=10)


def test_effort_scales_the_updates_and_the_steps():
    def planned(**settings):
        own = train("stock", callback=lambda at: False, calibration=0, episodes=0, hidden=(4,), **settings).settings
        return own["steps"], round(own["steps"] / own["update_every"], -2), own["batch"]

    assert planned(effort=0.25) == (200_000, 2500, 128)
    assert planned(effort=0.25, steps=400_000) == (400_000, 2500, 160)
    assert planned(effort=2, steps=400_000) == (400_000, 20_000, 128)


def test_a_cvar_run_warns_of_a_level_that_it_cannot_resolve():
    run = train("stock", risk="cvar", alpha=0.05, steps=300, hidden=(4,), calibration=0, episodes=0)
    with pytest.warns(UserWarning, match="0.001 lies below what these 32 cells resolve"):
        run.policy(0.001)


class Loose(Cliff):
    """The target hardly moves the return, and is best at the root."""

    def move(self, state, action, rng):
        return 60 - (action[:, 0] - ROOT) ** 2 / 200 + 10 * rng.standard_normal(len(action))


def test_shared_draws_find_the_best_target_where_noise_is_far_larger_than_its_effect():
    problem = make_problem(ProblemSettings(Loose))
    search = ("level",), Budget(10_000)
    forecast = Forecast(60.0, 60.0, [], 30.0)
    with problem.playing():
        for seed in range(5):
            choice = calibrate(
                problem, lambda choice: Player(FakeValues(), 1.0, choice.target), VaR(0.05), forecast, *search, seed
            ).choice
            assert choice.target > 60  # beyond the prediction; at the floor of the range it would lose 3.5
