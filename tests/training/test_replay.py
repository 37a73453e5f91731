import gymnasium
import numpy as np
import pytest
import torch

from benchmarks.trainer import make_trainer
from varq_torch import QTable, Transitions, VaRQ, train
from varq_torch.training.sources.replay import ReplayBuffer


def test_a_transition_spans_steps_only_while_they_follow_and_are_still_there():
    replay = ReplayBuffer(capacity=9, stride=2)
    for step in range(6):  # two environments, of which the second breaks off before step 4
        place = np.array([step, 10 + step])
        follows = np.array([True, step != 4])
        replay.add(observation=place, next_observation=place + 1, reward=np.float32([1, 2]), follows=follows)
    batch = replay.sample(300, np.random.default_rng(0), n_steps=3, gamma=0.5)
    seen = set(
        zip(*(batch[name].tolist() for name in ("observation", "span", "next_observation", "reward")), strict=True)
    )
    assert seen == {
        (2, 3, 5, 1.75), (3, 3, 6, 1.75), (4, 2, 6, 1.5), (5, 1, 6, 1),
        (11, 3, 14, 3.5), (12, 2, 14, 3), (13, 1, 14, 2), (14, 2, 16, 3), (15, 1, 16, 2),
    }  # fmt: skip


@pytest.mark.parametrize(("steps_left", "target"), [(3, 1 + 0.25 * 8), (2, 1)])
def test_a_span_discounts_and_moves_the_clock(steps_left, target):
    q, zero = QTable(1, 1, 2, horizon=3), torch.zeros(1, dtype=torch.long)
    q.embedding.weight.data[0] = 8  # with one step left
    batch = Transitions(zero, zero, torch.ones(1), zero, zero == 1, steps_left=zero + steps_left, span=zero + 2)
    assert VaRQ(q, gamma=0.5, kappa=0)(batch).item() == target / 2


def test_by_default_calibration_takes_fewer_steps_than_training():
    report = train("trading", steps=6000, hidden=(8,), quantiles=4, update_every=200, batch=16, episodes=20).report
    assert 0 < report.calibration_steps == 10 * report.calibration_episodes <= report.training_steps / 2


class LatePay(gymnasium.Env):
    """Every step pays `pay`, which a test changes during training."""

    observation_space = gymnasium.spaces.Discrete(1)
    action_space = gymnasium.spaces.Discrete(2)
    pay = 0.0

    def reset(self, *, seed=None, options=None):
        return 0, {}

    def step(self, action):
        return 0, LatePay.pay, True, False, {}


def test_the_first_reward_sets_the_return_scale(monkeypatch):
    trainer = make_trainer(env=LatePay, horizon=2, steps=200, model="mlp", hidden=(8,), quantiles=4, envs=8)
    updates = trainer.updates()
    next(updates)
    assert not trainer.source.replay["reward"].any()
    monkeypatch.setattr(LatePay, "pay", 1000.0)
    sum(updates)
    assert trainer.learner.algorithm.scale.typical == trainer.learner.algorithm.bounds[1] == 1000
