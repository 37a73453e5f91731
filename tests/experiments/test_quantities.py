"""An environment's own names and quantities, and the page of a run with a test environment."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box, Dict, Discrete

from varq_torch import ArrayEnv, InputError, batched, compare, evaluate, train
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_problem
from varq_torch.exceptions import EnvWarning


class Kitchen(ArrayEnv):
    """Whatever is cooked beyond a uniform demand is waste. Half of the episodes end after one step."""

    horizon = 3
    independent_rows = True
    actions = Box(0, 1, (1,))

    def __init__(self, bonus=0.0):
        self.bonus = bonus

    def begin(self, count, rng):
        return {"short": rng.random(count) < 0.5}

    def move(self, state, action, rng):
        demand = rng.random(len(action))
        self.record(waste=np.maximum(action[:, 0] - demand, 0), days=0.5)
        self.record(days=0.5)
        return self.bonus + np.minimum(action[:, 0], demand)

    def observe(self, state):
        return [state["step"]]

    def ended(self, state):
        return state["short"]


def cooking(amount):
    return batched(lambda seen: np.full((len(seen), 1), amount))


def test_recorded_quantities_are_added_up_over_live_steps_and_get_paired_intervals():
    result = compare({"half": cooking(0.5), "all": cooking(1.0)}, env=Kitchen, episodes=4000, max_envs=1500)
    rows = {(row["policy"], row["quantity"]): row for row in result.quantities}
    assert rows["half", "days"]["mean"] == pytest.approx(2, abs=0.06)
    assert rows["half", "waste"]["mean"] == pytest.approx(2 / 8, abs=0.02)
    waste = rows["all", "waste"]
    assert 0.7 < waste["difference_low"] < 2 * (1 / 2 - 1 / 8) < waste["difference_high"] < 0.8
    assert len(pd.read_csv(Path(result.out, "quantities.csv"))) == 4
    assert "waste" in repr(result) and "Recorded quantities" in Path(result.html).read_text("utf-8")


def test_a_quantity_of_the_wrong_shape_is_refused():
    class Wrong(Kitchen):
        def move(self, state, action, rng):
            self.record(waste=action)

    with pytest.raises(InputError, match="a number of waste for each episode"):
        evaluate(cooking(1), env=Wrong)


def names_of(**attributes):
    env = type("Named", (Kitchen,), {"move": lambda self, state, action, rng: 0.0 * state["step"], **attributes})
    return make_problem(ProblemSettings(env)).interface.names


def test_names_are_read_where_they_fit():
    mixed = Dict({"dish": Discrete(2), "size": Box(0, 1, (2,))})
    assert names_of(actions=mixed, choices=["soup", "stew"], amounts=["pot", "pan"], names=["day"]) == {
        "observation": ["day"],
        "choices": ["soup", "stew"],
        "action": ["dish", "pot", "pan"],
    }
    assert names_of(choices=["pot"]) == {"action": ["pot"]}
    assert names_of(amounts=np.arange(4.0)) == {}  # A subclass may use the word for something else.
    with pytest.warns(EnvWarning, match="2 names for 1 continuous"):
        assert names_of(amounts=["pot", "pan"]) == {}


def test_the_limit_curve_of_a_run_with_a_test_environment_is_measured_there(monkeypatch):
    monkeypatch.setattr("varq_torch.evaluation.calibration.limits._LEAST_IN_TAIL", 30)
    brief = {"steps": 600, "hidden": (8,), "episodes": 100, "calibration": 100}
    run = train(Kitchen, test_env=lambda: Kitchen(bonus=100), **brief)
    result = compare(run, episodes=200)
    assert pd.read_csv(Path(result.out, "limits.csv"))["mean"].min() > 100
    assert "measured in the test environment" in Path(result.html).read_text("utf-8")
