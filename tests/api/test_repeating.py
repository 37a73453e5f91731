"""`train(env, **run.settings)` is the same run again."""

from dataclasses import replace

import gymnasium
import numpy as np
import pandas as pd
import pytest
import torch
from gymnasium.spaces import Box, Discrete

from varq_torch import load, train

pytestmark = pytest.mark.filterwarnings("ignore")
ONLINE = {"steps": 150, "batch": 32, "quantiles": 16}
BRIEF = ONLINE | {"episodes": 30, "calibration": 0}
SWEPT = {"steps": 5, "quantiles": 4, "horizon": 4, "episodes": 30}
HEDGE = BRIEF | {"env_kwargs": {"days": 3}, "hidden": 8}
_rng = np.random.default_rng(0)
LOG = pd.DataFrame(
    {"id": np.arange(120) // 3, "x": _rng.random(120), "action": _rng.integers(2, size=120), "reward": _rng.random(120)}
)


class Coin(gymnasium.Env):
    """Has no time limit: each step may be the last."""

    observation_space, action_space = Box(0, 1, (1,)), Discrete(2)

    def __init__(self, pay=1.0):
        self.pay = pay

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return self.np_random.random(1, np.float32), {}

    def step(self, action):
        seen = self.np_random.random(1, np.float32)
        return seen, self.pay * action * float(seen[0] - 0.3), bool(self.np_random.random() < 0.6), False, {}


class Net(torch.nn.Module):
    def __init__(self, *_):
        super().__init__()
        self.layer = torch.nn.Linear(1, 2)

    def forward(self, observation, levels, steps_left):
        return self.layer(levels[..., None] + observation[:, None])


COIN = BRIEF | {"horizon": 3}
KINDS = {
    "sweep": ({"env": "machine"}, SWEPT | {"calibration": 400, "start": 3}),
    "paper": ({"env": "machine"}, SWEPT | {"preset": "paper"}),
    "online table": ({"env": "machine"}, BRIEF | {"source": "online", "horizon": 4, "alpha": 0.05}),
    "budgets of steps": ({"env": Coin}, ONLINE | {"horizon": 2, "steps": 400, "hidden": 8}),
    "implicit iqn": ({"env": Coin}, COIN | {"algo": "iqn", "model": "implicit", "hidden": 8, "distortion": "wang"}),
    "cvar": ({"env": Coin}, COIN | {"risk": "cvar", "mean_weight": 0.2, "hidden": 8}),
    "threshold": ({"env": Coin}, COIN | {"threshold": 0.1, "hidden": 8, "kappa": 0.1, "time_index": "on"}),
    "continuous": ({"env": "hedge"}, HEDGE | {"test_env_kwargs": {"sigma": 0.3}}),
    "continuous at a low level": ({"env": "hedge"}, HEDGE | {"alpha": 0.05}),
    "continuous cvar": ({"env": "hedge"}, HEDGE | {"alpha": 0.05, "risk": "cvar"}),
    "found horizon": ({"env": Coin}, BRIEF | {"gamma": 1, "hidden": 8, "env_kwargs": {"pay": 3}}),
    "own class": ({"env": Coin}, COIN | {"model": Net}),
    "log": ({"data": LOG}, {"steps": 5, "hidden": 8, "columns": {"episode": "id"}, "holdout": 0.5}),
}


def outcome(run):
    return [each.tolist() for each in run.q.parameters()], replace(run.report, run_dir="")


@pytest.mark.parametrize("kind", KINDS)
def test_the_settings_repeat_the_run(kind):
    origin, settings = KINDS[kind]
    run = train(**origin, **settings, seed=3)
    assert not run.settings.keys() & {"env", "data", "out"}
    loaded = load(run.directory, model=Net if kind == "own class" else None)
    assert outcome(train(**origin, **run.settings)) == outcome(run)
    assert loaded.settings == run.settings


def test_they_repeat_a_warm_start():
    earlier = train("hedge", **HEDGE)
    run = train(warm_start=earlier, env_kwargs={"sigma": 0.3}, steps=150, batch=32, episodes=30, calibration=0)
    assert load(run.directory).settings == run.settings
    again = train("hedge", **run.settings)
    assert outcome(again) == outcome(run)
    assert again.settings == run.settings


def test_they_hold_a_module_as_it_was_before_training():
    run = train(Coin, **COIN, model=Net())
    for _ in range(2):
        assert outcome(train(Coin, **run.settings)) == outcome(run)


def test_they_may_be_given_again_to_resume():
    run = train("hedge", **HEDGE)
    assert train("hedge", resume=run.directory, **run.settings).report == run.report
