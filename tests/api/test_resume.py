import errno
import os
import signal
from dataclasses import replace
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from torch import nn

from benchmarks import kills
from varq_torch import InputError, load, train
from varq_torch.cli.main import main
from varq_torch.support.files import locked
from varq_torch.training.monitoring.events import read_scalars
from varq_torch.training.monitoring.logger import Logger

BRIEF = {"quantiles": 8, "episodes": 20, "calibration": 0, "horizon": 10}
TABLE = BRIEF | {"env": "machine", "steps": 40}


class Noisy(nn.Module):
    """It draws from torch's generator, and keeps running statistics."""

    def __init__(self, space, actions, horizon):
        super().__init__()
        self.layers = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, actions))

    def forward(self, observation, levels, steps_left):
        return self.layers(observation)[:, None] + levels[:, :, None]


class Crash(BaseException):
    pass


def crash():
    raise Crash


@pytest.fixture
def at_update(monkeypatch):
    """Arrange for something to happen once, after so many more updates."""
    record, plan = Logger.record, {}

    def recording(logger, *losses):
        record(logger, *losses)
        plan["left"] = plan.get("left", 0) - 1
        if plan["left"] == 0:
            plan["event"]()

    monkeypatch.setattr(Logger, "record", recording)
    return lambda updates, event: plan.update(left=updates, event=event)


@pytest.fixture
def broken_off(at_update):
    def run(settings, updates=12, **more):
        at_update(updates, crash)
        with pytest.raises(Crash):
            train(**settings | {"out": "run", "checkpoint_every": 0} | more)

    return run


def assert_same(first, second):
    assert replace(first.report, run_dir="") == replace(second.report, run_dir="")
    weights, curves = [], []
    for run in (first, second):
        weights.append((run.directory / "weights.safetensors").read_bytes())
        curves.append(read_scalars(run.directory) | {"train/steps_per_second": None})
    assert weights[0] == weights[1] and curves[0] == curves[1] and len(curves[0]["eval/var"]) > 10
    assert not list(second.directory.glob("checkpoint*"))


@pytest.mark.parametrize(
    "settings",
    [
        {"env": "machine", "steps": 40, "samples": 3, "draws": "independent"},
        {"env": "ruin", "steps": 40, "algo": "iqn", "optimizer": "sgd"},
        {"env": "ruin", "model": "implicit", "buffer": 100},
        {"env": "FrozenLake-v1", "source": "online", "envs": 16},
        {"env": "trading", "buffer": 250},
        {"env": "CartPole-v1", "model": Noisy},
        {"env": "Pendulum-v1", "hidden": (8,)},
        {"env": "hedge", "hidden": (8,), "compiled": "off", "batch": 16},
    ],
    ids=lambda settings: settings["env"],
)
def test_a_resumed_run_ends_where_an_undisturbed_one_does(broken_off, settings):
    settings = BRIEF | {"steps": 600} | settings
    broken_off(settings)
    assert_same(train(**settings), train(resume="run", model=settings.get("model")))


def test_resuming_before_the_first_checkpoint(broken_off):
    broken_off(TABLE, checkpoint_every=None)
    assert not list(Path("run").glob("checkpoint*"))
    with pytest.raises(InputError, match=r"not finished.*--resume run"):
        load("run")
    assert_same(train(**TABLE), train(resume="run"))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_saves_before_the_exit(at_update, capsys, number):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    at_update(7, lambda: [os.kill(os.getpid(), number) for _ in range(1 + (number == signal.SIGTERM))])
    assert main(["train", *(f"--{name}={value}" for name, value in TABLE.items()), "--out=run"]) == 128 + number
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert "varq train --resume run" in capsys.readouterr().err
    assert Path("run/checkpoint-7.safetensors").is_file()
    assert_same(train(**TABLE), train(resume="run"))


def test_sigkill_in_a_real_process(tmp_path, monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]))
    flags = "--env trading --steps 4000 --quantiles 8 --hidden 16 --episodes 10 --calibration 0"
    hits, same_weights, same_curves = kills.trial(flags.split(), 1, 1, tmp_path)
    assert hits >= 1 and same_weights and same_curves


def damage(path):
    content = bytearray(path.read_bytes())
    content[len(content) // 2] ^= 1
    path.write_bytes(content)


def test_a_damaged_checkpoint_gives_way_to_the_one_before(broken_off):
    broken_off(TABLE)
    newest, older = Path("run/checkpoint-11.safetensors"), Path("run/checkpoint-10.safetensors")
    assert set(Path("run").glob("checkpoint*")) == {newest, older}
    damage(newest)
    damage(older)
    with pytest.raises(InputError, match="No sound checkpoint"):
        train(resume="run")
    damage(older)  # the same bit, so it is whole again
    with pytest.warns(UserWarning, match="checkpoint-11.safetensors is damaged.*checkpoint-10"):
        resumed = train(resume="run")
    assert_same(train(**TABLE), resumed)


def test_a_full_disk_leaves_the_last_checkpoint(at_update):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.MonkeyPatch.context() as patch, pytest.raises(InputError, match="cannot be written: No space left"):
        at_update(9, lambda: patch.setattr(os, "fsync", full))
        train(**TABLE, out="run", checkpoint_every=0)
    assert Path("run/checkpoint-8.safetensors").is_file()
    assert_same(train(**TABLE), train(resume="run"))


def test_flags_may_be_repeated_but_not_changed(broken_off, varq):
    broken_off(TABLE, seed=3)
    for flags, message in (
        ({"seed": 0}, "began with --seed 3"), ({"gamma": 0.5}, "--gamma 0.9"), ({"env": "ruin"}, "observation_space"),
        ({"env": "machine", "start": 5}, "or its start"), ({"start": 5}, "knows its"), ({"out": "x"}, "stays in"),
        ({"model": "mlp"}, "began with --model table"),
    ):  # fmt: skip
        assert message in varq("train", resume="run", **flags, fails=True)
    assert "--resume" in varq("train", out="run", fails=True)
    with locked(Path("run")):
        assert "Another process" in varq("train", resume="run", fails=True)
    assert varq("train", resume="run", **TABLE, seed=3, out="run", threads=2) == varq("train", resume="run")


def test_another_environment_is_refused(broken_off):
    broken_off(
        BRIEF | {"env": "FrozenLake-v1", "env_kwargs": {"map_name": None}, "source": "online", "steps": 600, "envs": 4}
    )
    with pytest.raises(InputError, match="another model"):
        train(resume="run")
    with pytest.raises(InputError, match="began with --env FrozenLake-v1"):
        train("FrozenLake8x8-v1", resume="run")


class Walk(gymnasium.Env):
    """It ignores its seed. `fault` names what turns to NaN at the third step."""

    observation_space, action_space = gymnasium.spaces.Box(-np.inf, np.inf, (1,)), gymnasium.spaces.Discrete(2)
    rng = np.random.default_rng(0)

    def __init__(self, fault=None):
        self.fault = fault

    def reset(self, *, seed=None, options=None):
        self.steps = 0
        return self.rng.random(1, np.float32), {}

    def step(self, action):
        self.steps += 1
        result = {"observation": self.rng.random(1, np.float32), "reward": 1.0}
        if self.fault and self.steps == 3:
            result[self.fault] *= np.nan
        return *result.values(), False, False, {}


def test_an_environment_that_ignores_its_seed_resumes_with_a_warning(broken_off):
    broken_off(BRIEF | {"env": Walk, "steps": 600})
    with pytest.raises(InputError, match="pass the environment again"):
        train(resume="run")
    with pytest.warns(UserWarning, match="start afresh"):
        assert train(Walk, resume="run").report.episodes == 20


@pytest.mark.parametrize("fault", ["observation", "reward"])
def test_nan_from_the_environment_is_traced(fault):
    with pytest.raises(InputError, match=rf"{fault}.*for action \d at step 3 after reset\(seed=\d+\)"):
        train(lambda: Walk(fault), **BRIEF, steps=600)


def test_a_loss_that_blows_up_spares_the_checkpoint():
    with pytest.raises(InputError, match=r"at step \d+.*Lower --lr"):
        train("trading", **BRIEF, steps=600, lr=1e12, optimizer="sgd", out="run", checkpoint_every=0)
    assert list(Path("run").glob("checkpoint*"))
