"""`unwrapped.P` is trusted only as far as real steps bear it out."""

import gymnasium
import pytest
from gymnasium.envs.toy_text import FrozenLakeEnv

from varq_torch import InputError, evaluate, solve, train

TASK = {"horizon": 10, "gamma": 1, "episodes": 2000, "quantiles": 8}


def changed(change, **arguments):
    """A lake whose steps pass through `change(env, state, reward, over)`."""

    class Changed(FrozenLakeEnv):
        def step(self, action):
            state, reward, over, *rest = super().step(action)
            return *change(self, state, reward, over), *rest

    return Changed(**arguments)


def slips_back(env, state, reward, over):
    if not over and env.np_random.random() < 0.05:
        env.s = state = 0
    return state, reward, over


def starts_elsewhere():
    env = FrozenLakeEnv()
    env.reset = lambda **options: (FrozenLakeEnv.reset(env, **options), setattr(env, "s", 1), (1, {}))[-1]
    return env


def slips_less():
    env = FrozenLakeEnv()
    env.step = lambda action: FrozenLakeEnv.step(env, action) if env.np_random.random() < 0.8 else sure(action)

    def sure(action):
        _, env.s, reward, over = env.P[env.s][action][0]
        return env.s, reward, over, False, {}

    return env


@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.EnvWarning")
@pytest.mark.parametrize(
    ("env", "message"),
    [(changed(lambda _, state, won, over: (state, 20 * won, over), map_name="8x8"), r"\(63, 20.0, True\)"),
     (changed(slips_back), "against a chance of 0 "), (starts_elsewhere, "starts in state 1"),
     (changed(lambda _, state, won, over: (state, won, over or state == 10)), r"\(10, 0.0, True\)"),
     (slips_less, "too often|too seldom|against a chance")],
)  # fmt: skip
def test_a_false_model_is_refused(env, message):
    with pytest.raises(InputError, match=message):
        solve(env, **TASK)


def test_training_then_learns_from_the_real_steps():
    env = changed(
        lambda _, state, won, over: (state, 20.0 if won else -10.0 if over else -1.0, over), is_slippery=False
    )
    with pytest.warns(UserWarning, match="unwrapped.P is ignored"):
        report = train(env, **TASK | {"episodes": 20}, steps=20_000, lr=0.2, calibration=0).report
    assert (report.var, report.measured_on, report.lower) == (15, "environment", None)


def test_real_episodes_confirm_the_model():
    report = solve("FrozenLake-v1", alpha=0.5, quantiles=512, episodes=5000).report
    assert (report.measured_on, report.episodes, report.confirming_episodes) == ("model", 5000, 2000)
    assert 0.4 < report.var_lower_bound <= report.var and report.measuring_steps > 2000
    assert (solve("ruin", **TASK).report.confirming_episodes, solve("ruin", **TASK).report.measuring_steps) == (0, 0)


def test_real_episodes_overrule_a_fault_that_random_play_misses():
    class Tiring(gymnasium.Env):
        """The twentieth push in a row breaks it."""

        observation_space, action_space = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2)
        P = (([(1.0, 0, 0.0, False)], [(1.0, 0, 1.0, False)]),)

        def reset(self, *, seed=None, options=None):
            self.pushes = 0
            return 0, {}

        def step(self, action):
            self.pushes = (self.pushes + 1) * action
            return 0, -100.0 if self.pushes == 20 else float(action), False, False, {}

    with pytest.warns(UserWarning, match="contradict"):
        report = solve(Tiring, **TASK | {"horizon": 20, "episodes": 100}).report
    assert (report.var, report.measured_on, report.lower, report.level_gap) == (-81, "environment", None, None)


def test_a_saved_run_is_confirmed_again():
    run = train("FrozenLake-v1", **TASK | {"episodes": 100}, steps=20, calibration=0)
    assert evaluate(run.directory) == run.report and run.report.confirming_episodes == 100


def test_real_episodes_overrule_a_rare_fault_that_a_low_level_feels():
    class Corridor(gymnasium.Env):
        observation_space, action_space = gymnasium.spaces.Discrete(13), gymnasium.spaces.Discrete(2)
        P = tuple(
            ([(1.0, place, 0.0, True)], [(1.0, min(12, place + 1), 10.0 * (place == 12), place == 12)])
            for place in range(13)
        )

        def reset(self, *, seed=None, options=None):
            super().reset(seed=seed)
            self.place = [0]
            return 0, {}

        def step(self, action):
            _, self.place[0], reward, over = self.P[self.place[0]][action][0]
            return self.place[0], -100.0 if reward and self.np_random.random() < 0.04 else reward, over, False, {}

    with pytest.warns(UserWarning, match="contradict"):
        assert solve(Corridor, **TASK | {"horizon": 13, "episodes": 4000}, alpha=0.01).report.var == -100
