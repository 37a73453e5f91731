"""Once training has ended the run is safe, and what could not be kept is refused before it begins."""

import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import gymnasium
import pytest
import torch
from torch import nn

from varq_torch import InputError, load, train
from varq_torch.exceptions import LearningWarning

BRIEF = {"horizon": 2, "gamma": 1, "steps": 200, "quantiles": 4, "episodes": 500, "calibration": 0}


class Flat(gymnasium.Env):
    observation_space, action_space, left = gymnasium.spaces.Discrete(1), gymnasium.spaces.Discrete(2), -1

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        Flat.left -= 1
        if not Flat.left:
            raise ConnectionError
        return 0, 1.0, False, False, {}


def test_a_warning_that_is_an_error_comes_after_the_saving():
    with warnings.catch_warnings(action="error"):
        with pytest.raises(LearningWarning, match="learned nothing"):
            train(Flat, **BRIEF, out="run")
        assert load("run").report.var == 2 == train(Flat, resume="run").report.var


def test_a_failure_while_measuring_leaves_a_policy(monkeypatch):
    monkeypatch.setattr(Flat, "left", 900)
    with pytest.raises(ConnectionError):
        train(Flat, **BRIEF, out="run")
    run = load("run")
    assert run.report.var is None and run.policy().start(0) in (0, 1)
    assert train(Flat, resume="run").report.var == 2


def test_a_signal_breaks_into_a_step_that_hangs_and_leaves_a_checkpoint(monkeypatch):
    monkeypatch.setattr("varq_torch.training.interrupts._DEADLINE_SECONDS", 0.2)
    hangs = []

    class Hangs(Flat):
        def step(self, action):
            if hangs:
                signal.raise_signal(signal.SIGINT)
                time.sleep(600)
            return super().step(action)

    with pytest.raises(KeyboardInterrupt):
        train(Hangs, **BRIEF, independent=True, out="run", callback=hangs.append)
    assert list(Path("run").glob("checkpoint-*"))
    hangs.clear()
    with warnings.catch_warnings(action="ignore"):
        assert train(Hangs, resume="run").report.var == 2


def test_a_signal_that_ends_an_async_environment_leaves_a_checkpoint():
    env = gymnasium.make_vec("CartPole-v1", 2, "async")

    class Interrupted(gymnasium.vector.VectorWrapper):
        armed = False

        def step(self, actions):
            for pid in [os.getpid(), *(each.pid for each in env.processes)] if self.armed else ():
                os.kill(pid, signal.SIGINT)  # as a terminal does
            return super().step(actions)

    wrapped = Interrupted(env)
    with warnings.catch_warnings(action="ignore"), pytest.raises(KeyboardInterrupt):
        train(wrapped, **BRIEF, out="run", callback=lambda at: setattr(wrapped, "armed", True))
    env.close(terminate=True)
    assert list(Path("run").glob("checkpoint-*"))


class Labelled(nn.Linear):
    label = None

    def __init__(self, space, actions, horizon):
        super().__init__(1, actions)

    def forward(self, observation, levels, steps_left):
        return super().forward(levels[..., None])

    def get_extra_state(self):
        return Labelled.label

    def set_extra_state(self, state):
        self.restored = state


def test_extra_state_is_saved_or_refused(monkeypatch):
    monkeypatch.setattr(Labelled, "label", {"revision": 2, "mask": torch.ones(1)})
    assert load(train(Flat, model=Labelled, **BRIEF).directory, model=Labelled).q.module.restored == Labelled.label
    for label in (object(), {1: 2}, torch.ones(1, dtype=torch.bfloat16)):
        monkeypatch.setattr(Labelled, "label", label)
        with pytest.raises(InputError, match="_extra_state cannot be saved"):
            train(Flat, model=Labelled, **BRIEF, out="never")
    assert not Path("never").exists()


SIMULATOR = """
import gymnasium as gym
class Slow(gym.Env):
    observation_space, action_space = gym.spaces.Discrete(1), gym.spaces.Discrete(2)
    def __init__(self): self.note("opened")
    def close(self): self.note("closed")
    def note(self, word):
        with open(word, "a") as file: file.write(".")
    def reset(self, *, seed=None, options=None): return 0, {}
    def step(self, action): return self.note("steps") or (0, float(action), False, False, {})
gym.register("Slow-v0", Slow, max_episode_steps=5)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="it has no process groups")
def test_a_signal_to_all_processes_leaves_a_checkpoint():
    Path("slow.py").write_text(SIMULATOR)
    words = ["-m", "varq_torch", "train", "--env=slow:Slow-v0", "--workers=2", "--steps=100000", "--out=run"]
    child = subprocess.Popen([sys.executable, *words], start_new_session=True, text=True, stderr=subprocess.PIPE)
    while child.poll() is None and not (Path("steps").exists() and Path("steps").stat().st_size > 3000):
        time.sleep(0.05)
    os.killpg(child.pid, signal.SIGUSR1)
    assert "Traceback" not in child.communicate()[1] and child.returncode == 128 + signal.SIGUSR1
    assert len(list(Path("run").glob("checkpoint-*"))) == 1 and Path("opened").read_text() == Path("closed").read_text()
