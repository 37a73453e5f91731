"""The ONNX graph plays as the Python policy does."""

import re
import sys
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from torch import nn

from benchmarks.recorded import record
from varq_torch import InputError, load, solve, train

pytest.importorskip("torch", minversion="2.13")
onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
MONOTONE = f"{Path(__file__).parents[2] / 'models' / 'monotone.py'}:Monotone"
BRIEF = {"quantiles": 8, "episodes": 0, "calibration": 0}


def export(policy, path="policy.onnx"):
    policy.to_onnx(path)
    return path


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    """Give a solved policy and its file."""
    policy = solve("ruin", horizon=9, quantiles=64, episodes=0).policy()
    return policy, export(policy, str(tmp_path_factory.mktemp("onnx") / "solved.onnx"))


def agreement(policy, path, name, horizon):
    """Return the share of equal actions. Three episodes run in one batch, each beginning at another time."""
    session = runtime.InferenceSession(path)
    assert [each.name for each in session.get_inputs()] == ["observation", "reward", "action_mask", "memory"]
    assert not re.search(rb"varq_torch/[\w/]+\.py", Path(path).read_bytes())  # no stack trace with local paths
    assert "CastLike" not in {node.op_type for node in onnx.load(path).graph.node}  # the runtime would warn
    env, steps = gymnasium.make(name, max_episode_steps=horizon), []
    for seed in range(15):
        (observation, info), reward, over = env.reset(seed=seed), None, False
        while not over:
            mask = np.array(info.get("action_mask", np.ones(env.action_space.n)), bool)
            action = policy.start(observation, mask) if reward is None else policy.step(reward, observation, mask)
            steps.append((np.array(observation), reward, mask, action))
            observation, reward, terminated, truncated, info = env.step(action)
            over = terminated or truncated
    starts = [place for place, step in enumerate(steps) if step[1] is None]
    memory, same = np.zeros((3, 2)), []
    for time in range(len(steps) - starts[2]):
        observation, reward, mask, action = zip(*(steps[first + time] for first in starts[:3]), strict=True)
        memory[[each is None for each in reward]] = 0
        observation = np.array(observation, np.float32 if observation[0].ndim else np.int64)
        reward = np.array([99.0 if each is None else each for each in reward], float)
        inputs = {"observation": observation, "reward": reward, "action_mask": np.array(mask), "memory": memory}
        played, memory = session.run(["action", "next_memory"], inputs)
        same += list(played == action)
    assert len({step[3] for step in steps}) > 1
    return np.mean(same)


@pytest.mark.parametrize(
    ("name", "settings"),
    [("varq_torch/ruin-v0", {"steps": 150, "risk": "cvar", "time_index": "off"}),
     ("varq_torch/trading-v0", {"steps": 1000, "model": "implicit", "algo": "iqn"}),
     ("Blackjack-v1", {"steps": 2000, "model": MONOTONE, "acting": "target", "target": "reset"})],
)  # fmt: skip
def test_a_learned_policy(name, settings):
    settings = {"horizon": 10} | BRIEF | settings
    policy = train(name, **settings).policy()
    assert agreement(policy, export(policy), name, settings["horizon"]) > 0.99


@pytest.mark.parametrize(
    ("name", "settings", "seen"),
    [("varq_torch/machine-v0", {"steps": 3000, "source": "online", "batch": 64, "horizon": 20}, np.arange(10)),
     ("varq_torch/trading-v0", {"steps": 1500, "horizon": 10}, np.random.default_rng(0).random((10, 3), np.float32))],
)  # fmt: skip
def test_a_run_trains_acts_and_exports_without_kernels_and_they_play_its_file_alike(monkeypatch, name, settings, seen):
    with monkeypatch.context() as patch:
        for module in ("acting", "acting_rules", "adam", "mirrors", "sweeps", "updates"):
            patch.setitem(sys.modules, f"varq_torch._kernels.{module}", None)
        budget = {"quantiles": 8, "episodes": 50, "calibration": 400}
        run = train(name, **settings, **budget, export_policy="policy.onnx")
        assert not run._agent.values(None, 0.25).compiled and run.report.var is not None
        assert agreement(run.policy(), "policy.onnx", name, settings["horizon"]) > 0.99
        values = run.policy().values(seen)

    policy = load(run.directory).policy()
    assert policy._player.values.compiled
    np.testing.assert_allclose(policy.values(seen), values, atol=1e-4)
    assert agreement(policy, "policy.onnx", name, settings["horizon"]) > 0.99


def test_a_solved_policy(solved):
    assert agreement(*solved, "varq_torch/ruin-v0", 9) == 1


def test_a_state_that_does_not_exist_gets_no_action(solved):
    policy, path = solved
    session = runtime.InferenceSession(path)
    states, actions = policy._task.valid.shape
    inputs = {"reward": np.zeros(1), "memory": np.zeros((1, 2)), "action_mask": np.ones((1, actions), bool)}
    assert session.run(None, inputs | {"observation": np.array([states - 1])})[0][0] in range(actions)
    for state in (-1, states):
        with pytest.raises(Exception, match="out of data bounds"):
            session.run(None, inputs | {"observation": np.array([state])})


def test_a_policy_from_a_log():
    log = record(solve("ruin", method="mean", episodes=0), 600, 0)
    policy = train(data=log, gamma=0.9, horizon=60, steps=100, **BRIEF).policy()
    assert agreement(policy, export(policy), "varq_torch/ruin-v0", 60) > 0.99


def test_a_network_that_fixes_its_batch_size_is_named():
    class Fixed(nn.Linear):
        def __init__(self, space, actions, horizon):
            super().__init__(4, actions)

        def forward(self, observation, levels, steps_left):
            return super().forward(observation.view(len(observation), 4))[:, None] + levels[:, :, None]

    with pytest.raises(InputError, match=r"x.shape\[0\] for len"):
        train("CartPole-v1", model=Fixed, steps=50, **BRIEF, export_policy="policy.onnx")
    assert not Path("policy.onnx").exists() and not Path("runs").exists()


def test_an_old_torch_is_refused_before_training(monkeypatch):
    monkeypatch.setattr("varq_torch.policies.export.version", lambda name: "2.6.0+cpu")
    with pytest.raises(InputError, match=r"torch 2\.13"):
        train("machine", export_policy="policy.onnx")
    assert not Path("runs").exists()
