"""A kernel never stands in for code that a user has changed, and serves again once the change is undone."""

from contextlib import contextmanager
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.modules.module import register_module_forward_hook

from benchmarks.trainer import make_trainer
from varq_torch import ActorCritic, VaRQ, functional, train
from varq_torch._kernels import acting_rules
from varq_torch.nn import QuantileMLP
from varq_torch.policies.builtin_rules import Fallback, Smooth
from varq_torch.training.updates import PlainUpdate

pytestmark = pytest.mark.filterwarnings("ignore::varq_torch.exceptions.PolicyWarning")
SHORT = {"horizon": 3, "steps": 400, "batch": 16, "quantiles": 16, "episodes": 0, "calibration": 0}


class Own(nn.Linear):
    def __init__(self, space, actions, horizon):
        super().__init__(3, actions)

    def forward(self, observation, levels, steps_left):
        return super().forward(observation)[:, None] + levels[..., None]


TASKS = {
    "network": {"env": "trading", "hidden": (8,)},
    "table": {"env": "machine", "source": "online"},
    "continuous": {"env": "hedge", "hidden": (8,)},
    "own": {"env": "trading", "model": Own},
}


@contextmanager
def patched(owner, name, change):
    """`change` gets each result, and gives another."""
    original = getattr(owner, name)
    was_own = name in vars(owner)
    setattr(owner, name, lambda *given, **named: change(original(*given, **named)))
    try:
        yield
    finally:
        setattr(owner, name, original) if was_own else delattr(owner, name)


def hooked(module, change):
    return module.register_forward_hook(lambda _, __, result: change(result))


def hooked_globally(module, change):
    return register_module_forward_hook(lambda each, _, result: change(result) if each is module else None)


def innermost(q):
    """A layer that every pass goes through."""
    return [each for each in q.modules() if isinstance(each, nn.Linear | nn.Embedding)][-1]


@pytest.mark.parametrize("task", TASKS)
def test_an_update_heeds_a_change_between_two_steps(task):
    trainer = make_trainer(**SHORT | TASKS[task])
    continuous = task == "continuous"
    updates = trainer.updates()
    algorithm = trainer.learner.algorithm
    q = trainer.learner.q
    next(updates)
    plain = trainer.update._plain = Mock(wraps=trainer.update._plain, metrics={})
    changes = [
        (patched, ActorCritic if continuous else VaRQ, "next_value"),
        (patched, VaRQ, "_next_value"),
        (patched, algorithm, "next_value"),
        (patched, algorithm, "_next_value"),
        (patched, functional, "between_cells" if continuous else "var_backup"),
        (patched, functional, "quantile_loss"),
        (patched, type(q), "forward"),
        (patched, type(innermost(q)), "forward"),
        (patched, innermost(q), "forward"),
        (patched, q, "of_action"),
        (hooked, algorithm),
        (hooked, innermost(q)),
        (hooked, innermost(algorithm.target_q or q)),
        (hooked_globally, innermost(q)),
    ]
    for make, *where in changes:
        spy = Mock(side_effect=lambda result: result)
        batch = trainer.source.batch()
        with make(*where, spy):
            trainer.update(batch, 1e-3)
        assert spy.called, where
        plain.reset_mock()
        trainer.update(batch, 1e-3)
        assert not plain.called, where


def test_a_kernel_takes_up_the_weights_that_the_plain_update_left():
    fast, plain = (make_trainer(**SHORT | TASKS["network"], compiled=each, interpolate=False) for each in ("on", "off"))
    for _ in zip(range(20), plain.updates(), strict=False):
        pass
    fast.restore(plain.state())
    batch = plain.source.batch()
    for name in ("bounds", "kappa"):
        setattr(fast.learner.algorithm, name, getattr(plain.learner.algorithm, name))
    losses = [fast.update(batch, 0.01)]
    with hooked_globally(None, None):
        losses += [fast.update(batch, 0.01)]
    losses += [fast.update(batch, 0.01), fast.update(batch, 0.01)]
    assert losses == pytest.approx([plain.update(batch, 0.01) for _ in range(4)], rel=1e-3)


def test_a_subclass_gets_no_kernel():
    class Hopeless(VaRQ):
        def next_value(self, batch, levels):
            return torch.full_like(super().next_value(batch, levels), torch.nan)

    trainer = make_trainer(**SHORT | TASKS["network"], algo=Hopeless)
    with pytest.raises(ValueError, match="loss became nan"):
        list(trainer.updates())
    assert isinstance(trainer.update, PlainUpdate)


@pytest.fixture
def kernel(monkeypatch):
    monkeypatch.setattr(acting_rules, "decide", Mock(wraps=acting_rules.decide))
    return acting_rules.decide


def favouring(action):
    """For values or scores, whose last axis is the actions."""
    return lambda values: values + 50 * (torch.arange(values.shape[-1]) == action)


@pytest.mark.parametrize(
    ("task", "seen"),
    [("network", np.zeros((2, 3), np.float32)), ("table", [3, 3]), ("table", [3] * 200)],
    ids=["network", "table", "crowd"],
)
def test_a_policy_heeds_a_change_between_two_steps(task, seen, kernel):
    run = train(**SHORT | TASKS[task], acting="firm")
    policy = run.policy()
    q = run.q
    usual = policy.start(seen)[0]
    rule = policy._player.values.rule
    other = int(usual == 0)
    changes = [
        (patched, type(q), "forward", favouring(other)),
        (patched, q, "forward", favouring(other)),
        (patched, Smooth, "scores", favouring(other)),
        (patched, rule, "scores", favouring(other)),
        (patched, functional, "best_action", lambda actions: 0 * actions + other),
        (hooked, q, favouring(other)),
        (hooked_globally, q, favouring(other)),
    ]
    for make, *where in changes:
        with make(*where):
            assert set(policy.start(seen)) == {other}, where
        assert set(policy.start(seen)) == {usual}, where
        kernel.reset_mock()
        assert policy.start(seen[:1])[0] == usual and kernel.called, where


def test_a_subclass_of_a_rule_or_a_network_acts_as_it_is_written():
    class Contrary(Fallback):
        def scores(self, quantiles, targets):
            return favouring(1)(quantiles.means[:, None].expand(*targets.shape, -1))

    class Biased(QuantileMLP):
        def forward(self, *given):
            return favouring(0)(super().forward(*given))

    seen = np.random.default_rng(0).random((30, 3), np.float32)
    settings = SHORT | TASKS["network"]
    assert set(train(**settings, acting=Contrary()).policy().start(seen)) == {1}
    run = train(**settings)
    policy = run.policy()
    assert set(policy.start(seen)) != {0}
    run.q.__class__ = Biased
    assert set(policy.start(seen)) == {0}
