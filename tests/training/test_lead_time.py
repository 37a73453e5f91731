import numpy as np
import pytest
from gymnasium.spaces import Box

from benchmarks.trainer import make_trainer
from varq_torch import ArrayEnv, load, train


class Pipeline(ArrayEnv):
    """An order is paid for at once, and sold `lead` steps later."""

    horizon = 24
    actions = Box(0, 1, (1,))
    independent_rows = True

    def __init__(self, lead):
        self.lead = lead

    def begin(self, count, rng):
        return {"line": np.zeros((count, self.lead))}

    def move(self, state, action, rng):
        sales = 2 * np.minimum(state["line"][:, 0], rng.random(len(action)))
        state["line"] = np.c_[state["line"][:, 1:], action]
        return sales - 0.5 * action[:, 0]

    def observe(self, state):
        return state["line"]


def source_of(env, **settings):
    source = make_trainer(env=env, **settings).source
    source.gather()
    return source


@pytest.mark.parametrize("lead", [2, 5, 9])
def test_a_lead_time_is_measured_and_spanned(lead):
    source = source_of(Pipeline(lead))
    assert source.lead_time == lead
    source.replay["follows"][:] = source.replay["steps_left"] < 24
    assert source.batch()["span"].max() == lead + 1


@pytest.mark.parametrize("env", [Pipeline(1), "hedge", "execution", "gamma", "wealth"])
def test_rewards_that_come_at_once_or_gradually_keep_one_step_backups(env):
    source = source_of(env)
    assert source.lead_time == 0 and "span" not in source.batch()


@pytest.mark.parametrize("settings", [{"lookahead": 1}, {"span_lead_time": "off"}])
def test_the_users_own_choice_wins(settings):
    assert "span" not in source_of(Pipeline(5), **settings).batch()


def test_the_lead_time_is_reported_resumed_and_carried_into_a_warm_start():
    def interrupt(at):
        if at.steps > 3000:
            raise KeyError

    brief = {"steps": 5000, "update_every": 200, "envs": 16, "episodes": 50, "calibration": 0}
    whole = train(Pipeline(4), **brief, hidden=(8,))
    assert "Lead time:  4 steps" in str(whole.report)
    with pytest.raises(KeyError):
        train(Pipeline(4), **brief, hidden=(8,), callback=interrupt, out="run")
    assert train(Pipeline(4), resume="run").report.predicted == whole.report.predicted
    assert load("run").report.lead_time == train(Pipeline(4), **brief, warm_start="run").report.lead_time == 4
