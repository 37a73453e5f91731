import gymnasium
import numpy as np
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv
from gymnasium.utils.env_checker import check_env

from varq_torch import InputError, solve, value_at_risk
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem
from varq_torch.tabular.domains import DOMAINS


def play(env, policy, gamma, episodes):
    """Returns of episodes in a real environment, one at a time."""
    returns = np.zeros(episodes)
    for episode in range(episodes):
        observation, info = env.reset(seed=episode)
        action, discount, over = policy.start(observation, action_mask=info.get("action_mask")), 1.0, False
        while not over:
            observation, reward, terminated, truncated, info = env.step(action)
            returns[episode] += discount * reward
            discount, over = discount * gamma, terminated or truncated
            action = policy.step(reward, observation, action_mask=info.get("action_mask"))
    return returns


@pytest.mark.parametrize("name", DOMAINS)
def test_check_env(name):
    env = gymnasium.make(f"varq_torch/{name}-v0")
    check_env(env.unwrapped, skip_render_check=True)
    assert env.spec.max_episode_steps == 100


def test_the_environment_follows_the_model():
    solution = solve("machine", method="mean", horizon=20, episodes=0)
    returns = play(gymnasium.make("varq_torch/machine-v0", max_episode_steps=20), solution.policy(), 0.9, 600)
    assert returns.mean() == pytest.approx(solution.report.predicted, abs=3 * returns.std() / 600**0.5)


def test_frozen_lake_bounds_agree_with_real_episodes():
    solution = solve("FrozenLake-v1", alpha=0.5, episodes=0)
    report = solution.report
    assert (report.gamma, report.horizon) == (0.99, 100)
    returns = play(gymnasium.make("FrozenLake-v1"), solution.policy(), 0.99, 1500)
    error = 3 * (0.25 / 1500) ** 0.5
    assert report.lower > 0.5
    assert value_at_risk(returns, 0.5 + error) >= report.lower - 1e-9
    assert value_at_risk(returns, 0.5 - error) <= report.upper + 1e-9


def test_cliff_walking_has_no_time_limit_and_ends_at_the_goal():
    report = solve("CliffWalking-v1", quantiles=8, episodes=10).report
    assert report.horizon is None and report.start == 36
    assert [report.lower, report.var, report.upper] == pytest.approx([-(1 - 0.99**13) / 0.01] * 3)


def test_taxi_starts_at_random():
    solution = solve("Taxi-v4", quantiles=8, episodes=0)
    assert solution.report.start is None and solution.report.horizon == 200
    returns = play(gymnasium.make("Taxi-v4"), solution.policy(), 0.99, 300)
    assert value_at_risk(returns, 0.32) >= solution.report.lower - 1e-9 >= value_at_risk(returns, 0.1)


def test_arguments_and_objects():
    by_id = solve("FrozenLake-v1", env_kwargs={"is_slippery": False}, quantiles=4, episodes=5).report
    env = gymnasium.make("FrozenLake-v1", is_slippery=False, max_episode_steps=5)
    assert by_id.var == pytest.approx(0.99**5)
    assert solve(env, quantiles=4, episodes=5).report.upper == 0  # the goal is six steps away


def test_a_wrapper_that_changes_rewards_hides_the_model():
    env = gymnasium.wrappers.TransformReward(gymnasium.make("FrozenLake-v1"), lambda reward: -reward)
    with pytest.raises(InputError, match="TransformReward wrapper"):
        solve(env)


def unlimited():
    return gymnasium.wrappers.ClipAction(gymnasium.make("Pendulum-v1"))


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"env": "machin"}, "Did you mean 'machine'"), ({"env": unlimited}, "no limits"),
     ({"env": "gone.csv"}, "no file gone.csv"), ({"env": "FrozenLake-v1", "env_kwargs": {"wet": 1}}, "wet")],
)  # fmt: skip
def test_unusable_environments(settings, message):
    with pytest.raises(InputError, match=message):
        make_problem(ProblemSettings(**settings))


def test_a_mask_that_the_model_cannot_see_hides_the_model():
    class Masked(FrozenLakeEnv):
        def reset(self, **arguments):
            return super().reset(**arguments)[0], {"action_mask": [1, 0, 1, 1]}

    with pytest.raises(InputError, match="masks actions"):
        solve(Masked(), horizon=5)


def test_every_copy_of_a_random_map_is_the_one_that_was_solved():
    problem = make_problem(ProblemSettings("FrozenLake-v1", {"map_name": None}))
    assert np.array_equal(
        problem.pool.factory().unwrapped.desc.ravel() == b"H", problem.mdp.terminal & (np.arange(64) < 63)
    )
