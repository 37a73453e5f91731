"""Sizes at and beyond the limits, and the caller's default dtype."""

from functools import partial
from pathlib import Path

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.spaces import Box, Discrete, MultiDiscrete

from varq_torch import InputError, ablate, load, train
from varq_torch.nn.networks import QuantileMLP
from varq_torch.training.devices import default_dtype

BRIEF = {"steps": 200, "episodes": 10, "calibration": 0}
MODELS = Path(__file__).parents[2] / "models"
NUMBER, AMOUNT, CHOICE, IMAGE = Box(0, 1, (1,)), Box(0, 1, (2,)), Discrete(3), Box(0, 255, (8, 8, 1), np.uint8)


class Any(gymnasium.Env):
    def __init__(self, actions=CHOICE, observations=NUMBER):
        self.action_space, self.observation_space = actions, observations

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        space = self.observation_space
        return self.np_random.integers(2, size=space.shape).astype(space.dtype)[()], {}

    def step(self, action):
        return self.reset()[0], float(np.sum(action) + self.np_random.random()), False, False, {}


def test_the_first_try_of_a_network_does_not_grow_with_its_actions(monkeypatch):
    forward, sizes = QuantileMLP.forward, []

    def noted(self, *inputs):
        sizes.append((values := forward(self, *inputs)).numel())
        return values

    monkeypatch.setattr(QuantileMLP, "forward", noted)
    train(partial(Any, MultiDiscrete([10, 20])), horizon=2, **BRIEF | {"steps": 20})
    assert sizes[0] <= 50 * 200


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"env": partial(Any, Box(0, 1, (20_000,)))}, "20,000 continuous actions"),
        ({"env": partial(Any, Discrete(50_000)), "quantiles": 2, "envs": 1}, "50,000 quantiles or actions"),
        ({"env": partial(Any, CHOICE, Discrete(10**10)), "model": "mlp"}, "10,000,000,000 ids"),
        ({"quantiles": 50_000, "hidden": (8,), "envs": 1}, "50,000 quantiles or actions"),
        ({"lookahead": 10**9}, "lookahead must be at most 1,000,000"),
        ({"update_every": 10**9, "batch": 8}, "--update-every 1,000,000,000"),
    ],
)
def test_what_would_spin_or_fill_the_memory_is_refused(monkeypatch, settings, message):
    monkeypatch.setattr("varq_torch.support.machine.memory_size", lambda: 16e9)
    with pytest.raises(InputError, match=message):
        train(**{"env": Any} | BRIEF | settings, horizon=2, out="run")
    assert not Path("run").exists()


def test_an_ablation_of_endless_seeds_is_refused():
    with pytest.raises(InputError, match="seeds must be at most 100,000"):
        ablate("ruin", seeds=10**9)


def test_looking_beyond_the_horizon_changes_nothing():
    near, far = (train(Any, horizon=12, lookahead=lookahead, **BRIEF) for lookahead in (12, 1_000_000))
    assert all(map(torch.equal, near.q.parameters(), far.q.parameters()))


@pytest.mark.parametrize("compiled", ["on", "off"])
@pytest.mark.parametrize(
    "settings",
    [
        {"env": partial(Any, AMOUNT), "alpha": 0.05},
        {"env": partial(Any, AMOUNT, CHOICE), "algo": "iqn"},
        {"env": partial(Any, CHOICE, IMAGE), "risk": "cvar"},
        {"env": Any, "model": "implicit", "samples": 4, "lookahead": 2},
        {"env": partial(Any, CHOICE, CHOICE), "lookahead": 3},
        {"env": "machine", "steps": 5, "levels": "lower"},
        {"env": "ruin", "steps": 5, "model": "mlp"},
    ],
    ids=["amounts", "iqn", "image", "implicit", "table", "sweeps", "masks"],
)
def test_the_default_dtype_changes_no_run(settings, compiled):
    online = {} if isinstance(settings["env"], str) else {"steps": 48, "envs": 8, "batch": 16}
    settings = BRIEF | online | settings | {"horizon": 3, "quantiles": 16, "compiled": compiled}
    usual = train(**settings)
    with default_dtype(torch.float64):
        run = train(**settings)
        opened = load(run.directory)
        assert torch.get_default_dtype() == torch.float64
    assert all(map(torch.equal, opened.q.parameters(), usual.q.parameters()))
    assert run.report.mean == usual.report.mean


@pytest.mark.parametrize(("model", "actions"), [("residual.py:Residual", CHOICE), ("actor_critic.py:Pair", AMOUNT)])
def test_an_own_network_trains_and_acts_in_float64(model, actions):
    with default_dtype(torch.float64):
        run = train(partial(Any, actions, CHOICE), model=f"{MODELS}/{model}", horizon=3, **BRIEF)
        action = load(run.directory, model=f"{MODELS}/{model}").policy().start(1)
    assert next(run.q.parameters()).dtype == torch.float64
    assert np.array_equal(action, run.policy().start(1))


def test_a_policy_is_exported_under_another_default_dtype():
    pytest.importorskip("torch", minversion="2.13")
    import onnxruntime

    with default_dtype(torch.float64):
        run = train(partial(Any, AMOUNT), horizon=3, hidden=(8,), export_policy="policy.onnx", **BRIEF)
        action = run.policy().start([1])
    inputs = {"observation": np.float32([[1]]), "reward": np.zeros(1), "memory": np.zeros((1, 2))}
    np.testing.assert_allclose(onnxruntime.InferenceSession("policy.onnx").run(None, inputs)[0][0], action, atol=1e-5)
