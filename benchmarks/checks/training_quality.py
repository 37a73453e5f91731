"""These checks judge how well longer training learns: far tails, sparse rewards, long horizons and convergence."""

from typing import Any

import gymnasium
import numpy as np
import torch
from gymnasium.spaces import Discrete
from numpy.testing import assert_allclose

from benchmarks.trainer import make_trainer
from varq_torch import TabularMDP, evaluate, train
from varq_torch.support.levels import Form, Grid
from varq_torch.tabular.soft import solve_soft

Step = tuple[int, float, bool, bool, dict]


class Insurance(gymnasium.vector.VectorEnv):
    """Without insurance the return is uniform on [1, 2], but once in 100 it is −5. With it, the return is 0."""

    single_observation_space = Discrete(1)
    single_action_space = Discrete(2)

    def __init__(self, num_envs: int) -> None:
        self.num_envs = num_envs

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[np.ndarray, dict]:
        super().reset(seed=seed)
        return np.zeros(self.num_envs, int), {}

    def step(self, insured: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict]:
        draws = self.np_random.random(self.num_envs)
        reward = np.where(draws < 0.01, -5, 1 + draws) * (1 - insured)
        ended = np.ones(self.num_envs, bool)
        return 0 * insured, reward, ended, ~ended, {}


class Corridor(gymnasium.Env):
    """Only the far end pays. Action 1 goes on at even positions, action 0 at odd ones, and the other goes back."""

    observation_space = Discrete(13)
    action_space = Discrete(2)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[int, dict]:
        self.position = 0
        return 0, {}

    def step(self, action: int) -> Step:
        if action != self.position % 2:
            self.position += 1
        else:
            self.position = max(0, self.position - 2)
        arrived = self.position == 12
        return self.position, 1000.0 * arrived, arrived, False, {}


class Wages(gymnasium.Env):
    """Every step pays 10, and one action in six pays 1 more. The states and the other actions are all alike."""

    observation_space = Discrete(12)
    action_space = Discrete(6)

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self.state = 0
        return 0, {}

    def step(self, action: int) -> Step:
        reward = 10.0 + (action == self.state % 6)
        self.state = int(self.np_random.integers(12))
        return self.state, reward, False, False, {}


def _assert_near(value: float | None, expected: float, tolerance: float) -> None:
    assert value is not None and abs(value - expected) <= tolerance, f"{value} is not {expected} ± {tolerance}"


def check_a_rare_loss_is_insured_only_at_the_levels_that_it_reaches() -> None:
    for model in ("table", "mlp"):
        settings: dict[str, Any] = {"horizon": 1, "alpha": 0.002, "steps": 100_000, "update_every": 128}
        run = train(Insurance, model=model, calibration=0, **settings)
        assert (run.report.var, run.report.var_lower_bound, run.policy().start(0)) == (0, 0, 1)
        assert run.policy(0.05).start(0) == 0
        _assert_near(evaluate(run, alpha=0.05).var, 1.05, 0.01)

        levels = run.policy().levels
        assert levels is not None
        values = run.policy().values(0)[0]
        assert_allclose(values[levels > 0.1], 1 + levels[levels > 0.1], rtol=0, atol=0.1)

        # The module reads the levels that it is given, though its cells are uneven.
        asked = run.q(torch.tensor([0]), torch.tensor([0.002, 0.05]), torch.tensor([1]))[0, :, 0]
        assert asked[0] < 0 < asked[1]


def check_a_reward_that_random_play_misses_is_found_and_sets_the_return_scale() -> None:
    trainer = make_trainer(env=Corridor, horizon=14, steps=12_000, model="mlp", hidden=(32,), quantiles=4)
    updates = trainer.updates()
    next(updates)
    assert not trainer.source.state()["replay"]["columns"]["reward"].any()
    sum(updates)

    learner = trainer.learner
    assert learner.algorithm.bounds is not None
    assert learner.algorithm.scale.typical == learner.algorithm.bounds[1] == 1000
    best = 1000 * 0.99**11
    _assert_near(learner.values().start_distribution(learner.problem.starts(0)).var(0.25), best, 0.05 * best)


def check_a_table_tells_actions_apart_though_the_steps_left_matter_far_more() -> None:
    run = train(Wages, gamma=1, horizon=40, steps=40_000, update_every=32, quantiles=4, episodes=50, calibration=0)
    assert run.report.mean is not None and run.report.mean > 437  # Random play earns 407.
    _assert_near(run.report.predicted, 440, 0.03 * 440)


def check_a_time_limit_is_not_taken_for_a_hazard() -> None:
    """Each step pays 1, so the return is sure. Were 1 step in 100 the last, a quarter would earn under 25."""
    env = gymnasium.wrappers.TransformReward(Wages(), lambda _: 1.0)
    run = train(
        env, gamma=0.97, horizon=100, steps=20_000, update_every=16, batch=128, quantiles=8, episodes=0, curiosity=0
    )
    _assert_near(run.report.predicted, 31.7, 0.06 * 31.7)


def check_one_run_on_ruin_serves_every_level() -> None:
    run = train("ruin", episodes=10_000, calibration=40_000)
    assert not run.report.time_index
    _assert_near(run.report.var, 4.7827, 1e-4)
    _assert_near(evaluate(run, alpha=0.65).var, 8.0997, 1e-4)


def check_algorithm_2_converges_to_the_soft_solution() -> None:
    rows = [(0, 0, 0, 0.3, 1), (0, 0, 1, 0.7, 0), (0, 1, 1, 1, 0.3), (1, 0, 0, 0.6, 0.8), (1, 0, 1, 0.4, 0.1)]
    forms: tuple[Form, ...] = ("lower", "mid")
    for grid_levels in forms:
        trainer = make_trainer(
            env=TabularMDP.from_rows(*zip(*rows, strict=True)),
            gamma=0.9,
            horizon=3,
            quantiles=4,
            levels=grid_levels,
            kappa=0.5,
            optimizer="sgd",
            schedule="harmonic",
            lr=0.5,
            final_lr=0.001,
            draws="independent",
            steps=3000,
        )
        sum(trainer.updates())

        problem = trainer.learner.problem
        mdp = problem.known_model("solve")
        grid = Grid(4, grid_levels)
        soft = solve_soft(mdp, problem.discounting, grid, 0.5).start
        hard = solve_soft(mdp, problem.discounting, grid, 0.0).start
        learned = trainer.learner.values().start_distribution(problem.starts(0))
        assert np.abs(learned.values - soft.values).max() < 0.03
        assert learned.distance(hard) > 4 * learned.distance(soft)
