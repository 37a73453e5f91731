"""The compiled update against the plain one."""

import copy

import gymnasium
import numpy as np
import pytest
import torch

import varq_torch
from benchmarks.disguises import Disguise
from benchmarks.trainer import make_trainer
from varq_torch._kernels.updates import ArrayUpdate, ModuleUpdate
from varq_torch.envs.tasks.hedge import Hedge
from varq_torch.envs.tasks.stock import Stock
from varq_torch.training.updates import PlainUpdate

SHORT = {"steps": 1200, "batch": 32, "quantiles": 8, "hidden": (16, 8), "episodes": 0}


class Own(torch.nn.Module):
    """With dropout and running statistics, which have to be switched on and off."""

    def __init__(self, observation_space, actions, horizon):
        super().__init__()
        self.encoder = varq_torch.Encoder(observation_space, horizon)
        layers = torch.nn.Linear(self.encoder.features, 8, bias=False), torch.nn.BatchNorm1d(8), torch.nn.Dropout(0.1)
        self.torso, self.head = torch.nn.Sequential(*layers, torch.nn.Tanh()), torch.nn.Linear(8, 2 * actions)

    def forward(self, observation, levels, steps_left):
        centre, slope = self.head(self.torso(self.encoder(observation, steps_left)))[:, None].chunk(2, dim=2)
        return centre + slope * levels[:, :, None]


class OwnSwitch(Own):
    def train(self, mode=True):
        super().train(mode).torso[2].eval()
        return self


TASKS = [
    {"env": "trading"},
    {"env": "CartPole-v1", "algo": "iqn", "distortion": "cvar"},
    {"env": "Blackjack-v1", "horizon": 5, "lookahead": 3, "kappa": 0.0},
    {"env": "ruin", "algo": "iqn"},
]
TABLES = [{"env": "ruin"}, {"env": "FrozenLake-v1", "algo": "iqn"}, {"env": "cliff", "risk": "cvar", "horizon": 9}]
CASES = [SHORT | task | {"model": model} for model in ("mlp", "implicit") for task in TASKS]
CASES += [SHORT | TASKS[0] | {"model": Own, "hidden": None}, SHORT | TASKS[1] | {"model": OwnSwitch, "hidden": None}]
CONTINUOUS = [{"env": "hedge"}, {"env": "Pendulum-v1", "algo": "iqn", "distortion": "neutral", "hidden": (16,)}]
CONTINUOUS += [{"env": "wealth", "env_kwargs": {"weights": True}, "risk": "cvar", "hidden": (16, 8, 8)}]
FAR = [{"env": "trading"}, {"env": "trading", "algo": "iqn"}]
CASES += [SHORT | task | {"model": "mlp", "alpha": 0.01, "quantiles": 16} for task in FAR]
CASES += [SHORT | task | {"model": "mlp", "quantiles": 16} for task in CONTINUOUS]
CASES += [SHORT | task | {"model": "table", "source": "online", "hidden": None} for task in TABLES]
WITH_A_BASELINE = [
    {"env": Disguise(Stock(periods=5), fee=30), "model": "mlp", "lookahead": 3},
    {"env": Disguise(Stock(periods=5), fee=30), "model": "mlp", "risk": "cvar"},
    {"env": Disguise(Stock(periods=5), fee=30), "model": Own, "hidden": None},
    {"env": Disguise(Hedge(days=5), fee=2), "model": "mlp", "quantiles": 16},
    {"env": "inventory1", "model": "table", "source": "online", "hidden": None, "horizon": 5},
]
CASES += [SHORT | task for task in WITH_A_BASELINE]
CASES += [SHORT | {"env": "stock", "env_kwargs": {"most": 300}, "model": model} for model in ("mlp", "implicit")]


def name_of(settings):
    env = settings["env"] if isinstance(settings["env"], str) else "fee"
    return f"{env}-{getattr(settings['model'], '__name__', settings['model'])}"


@pytest.mark.parametrize("settings", CASES, ids=name_of)
def test_the_compiled_update_is_the_plain_one(settings):
    fast, plain = (make_trainer(**settings, compiled=each) for each in ("on", "off"))
    assert isinstance(fast.update, ArrayUpdate) and isinstance(plain.update, PlainUpdate)
    for _ in zip(range(30), plain.updates(), strict=False):  # with equal values, rounding would break the ties
        pass
    fast.restore(plain.state())
    for number in range(5):
        plain.source.gather()
        batch = plain.source.batch()
        losses = []
        fast.learner.algorithm.bounds = plain.learner.algorithm.bounds
        fast.learner.algorithm.kappa = plain.learner.algorithm.kappa
        fast.update.unused_draws = fast.update.unused_draws[:0]
        for trainer in (fast, plain):
            torch.manual_seed(number)
            losses.append(trainer.update(batch, 1e-3))
        assert losses[0] == pytest.approx(losses[1], rel=1e-4)
    states = [trainer.learner.algorithm.state_dict() for trainer in (fast, plain)]
    torch.testing.assert_close(*states, atol=2e-5, rtol=1e-3)
    torch.testing.assert_close(fast.optimizer.memory[0], plain.optimizer.memory[0], atol=2e-5, rtol=1e-2)


def test_a_network_that_cannot_be_mirrored_steps_aside():
    env = gymnasium.wrappers.TransformObservation(
        gymnasium.make("CartPole-v1"),
        lambda _: np.zeros((8, 8), np.uint8),
        gymnasium.spaces.Box(0, 255, (8, 8), np.uint8),
    )
    trainer = make_trainer(env=env, **SHORT)
    assert isinstance(trainer.update, ModuleUpdate) and np.isfinite(next(trainer.updates()))


def test_a_tables_update_touches_only_the_rows_of_its_batch():
    trainer = make_trainer(env="FrozenLake-v1", source="online", steps=9000, batch=4, quantiles=4)
    updates = trainer.updates()
    table = trainer.learner.q.timed.embedding.weight
    for _ in range(20):
        before = table.detach().clone()
        next(updates)
        assert 1 <= (table != before).any(dim=1).sum() <= 2 * 4  # the knots on either side


def test_a_network_with_dropout_carries_on_exactly_between_two_draws_ahead():
    first, second = (make_trainer(**SHORT | TASKS[0] | {"model": Own, "hidden": None}) for _ in range(2))
    updates = first.updates()
    for _ in range(5):
        next(updates)
    state = copy.deepcopy(first.state())
    losses = list(updates)
    assert len(state["generators"]["ahead"]) and len(losses) > 64
    second.restore(state)
    assert list(second.updates()) == losses
