"""The compiled update against the plain one."""

import gymnasium
import numpy as np
import pytest
import torch

from benchmarks.common import make_trainer

SHORT = {"steps": 1200, "batch": 32, "quantiles": 8, "hidden": (16, 8), "episodes": 0}


@pytest.mark.parametrize("model", ["mlp", "implicit"])
@pytest.mark.parametrize(
    "settings",
    [{"env": "trading"}, {"env": "CartPole-v1", "algo": "iqn", "distortion": "cvar"},
     {"env": "Blackjack-v1", "horizon": 5, "lookahead": 3, "kappa": 0.0}, {"env": "ruin", "algo": "iqn"}],
    ids=lambda settings: settings["env"],
)  # fmt: skip
def test_the_compiled_update_is_the_plain_one(model, settings):
    fast, plain = (make_trainer(**SHORT | settings, model=model, compiled=each) for each in ("on", "off"))
    assert fast.learner.mirror and not plain.learner.mirror
    for _ in zip(range(30), plain.updates(), strict=False):  # with equal values, rounding would break the ties
        pass
    fast.restore(plain.state())
    for number in range(5):
        plain.source.gather()
        batch, losses = plain.source.batch(), []
        fast.learner.algorithm.bounds, fast.learner.algorithm.kappa = (
            plain.learner.algorithm.bounds,
            plain.learner.algorithm.kappa,
        )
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
    assert not trainer.learner.mirror and np.isfinite(next(trainer.updates()))


def test_a_tables_update_touches_only_the_rows_of_its_batch():
    trainer = make_trainer(env="FrozenLake-v1", source="online", steps=9000, batch=4, quantiles=4)
    updates, table = trainer.updates(), trainer.learner.q.timed.embedding.weight
    for _ in range(20):
        before = table.detach().clone()
        next(updates)
        assert 1 <= (table != before).any(dim=1).sum() <= 4
