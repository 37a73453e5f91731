"""The kernel of a sweep against `backward()` on the custom loss, and what runs when kernels are off or outdated."""

import sys
from unittest.mock import Mock

import numpy as np
import pytest
import torch
from numba.core.dispatcher import Dispatcher

from benchmarks.trainer import make_trainer
from varq_torch import VaRQ, functional
from varq_torch._kernels import tensor_losses
from varq_torch._kernels.sweeps import SweepUpdate
from varq_torch.training.updates import PlainUpdate

KERNELS = Dispatcher.__subclasses__()
SHORT = {"env": "machine", "quantiles": 16, "steps": 40, "kappa": 0.01}  # with a tiny κ, rounding would flip slopes
CASES = [
    {},
    {"env": "ruin", "horizon": 4, "samples": 3, "next_samples": 5},
    {"env": "cliff", "level_draws": "uniform", "samples": 20},
    {"level_draws": "stratified", "loss": "huber", "lr": 5.0},  # its values pass the bounds, and are clipped
    {"env": "ruin", "algo": "iqn", "distortion": "cvar"},
    {"env": "ruin", "preset": "paper", "samples": 4, "lr": 0.5},
    {"horizon": 3, "time_index": "on", "levels": "lower"},
    {"constants": {"optimizer": {"betas": (0.5, 0.9)}}},
]


@pytest.mark.parametrize("settings", CASES, ids=str)
def test_the_kernel_makes_the_update_that_backward_makes(settings):
    fast, plain = (make_trainer(**SHORT | settings, compiled=each) for each in ("on", "off"))
    assert isinstance(fast.update, SweepUpdate) and isinstance(plain.update, PlainUpdate)
    for _ in zip(range(5), fast.updates(), strict=False):
        pass
    table = fast.learner.q.embedding.weight
    table.data += 0.05 * torch.randn_like(table)  # rounding would break ties between actions
    fast.update._plain = Mock(side_effect=AssertionError)
    for number in range(3):
        plain.restore(fast.state())
        for name in ("bounds", "kappa"):
            setattr(plain.learner.algorithm, name, getattr(fast.learner.algorithm, name))
        fast.source.gather()
        batch = fast.source.batch()
        before = table.detach().clone()
        found = []
        for trainer in (fast, plain):
            torch.manual_seed(number)
            found.append(trainer.update(batch, 0.05))
        assert found[0] == pytest.approx(found[1], rel=1e-5)
        assert (table != before).any()
        torch.testing.assert_close(table, plain.learner.q.embedding.weight, rtol=1e-5, atol=1e-4)
        for ours, theirs in zip(fast.optimizer.memory[:2], plain.optimizer.memory[:2], strict=True):
            torch.testing.assert_close(ours, theirs, rtol=1e-3, atol=1e-4 * float(theirs[0].abs().max()))


def trained(**settings):
    torch.manual_seed(0)
    trainer = make_trainer(**SHORT | settings)
    list(trainer.updates())
    return trainer


def test_a_hook_and_a_subclass_are_heeded():
    class Own(VaRQ):
        pass

    assert isinstance(make_trainer(**SHORT, algo=Own).update, PlainUpdate)
    trainer = make_trainer(**SHORT)
    spy = Mock(return_value=None)
    updates = trainer.updates()
    next(updates), next(updates)
    with trainer.learner.q.embedding.register_full_backward_hook(spy), pytest.warns(UserWarning):
        next(updates)
    assert spy.call_count == 4


@pytest.fixture
def edit(monkeypatch):
    """Change a function's body as an edit of its source would: it stays the same object, in the same module."""

    def replace(function, edited):
        monkeypatch.setattr(function, "__code__", edited.__code__)
        tensor_losses.kernel_matches.cache_clear()

    yield replace
    tensor_losses.kernel_matches.cache_clear()


@pytest.mark.parametrize("compiled", ["on", "off"])
@pytest.mark.parametrize(
    "settings",
    [{}, {"samples": 0}, {"source": "online", "steps": 200, "batch": 8}, {"model": "mlp", "steps": 200, "batch": 8}],
    ids=str,
)
def test_an_edit_of_the_loss_is_what_runs(settings, compiled, edit):
    def flat(prediction, target, levels, kappa, curvature, masses=None):
        return 0 * prediction + 7

    edit(functional.quantile_loss, flat)
    trainer = make_trainer(**SHORT | settings, compiled=compiled)
    updates = trainer.updates()
    next(updates)
    before = [each.clone() for each in trainer.learner.q.parameters()]
    assert min(updates) >= 7
    torch.testing.assert_close(list(trainer.learner.q.parameters()), before)


def test_an_edit_of_the_shortfall_is_what_runs(edit):
    def undefined(targets, knots, heights, floor=0.0):
        return targets * float("nan")

    edit(functional.expected_shortfall, undefined)
    with pytest.raises(ValueError, match="loss became nan"):
        trained(risk="cvar", kappa=None)


def test_an_edit_of_the_backup_is_what_a_default_sweep_runs(edit):
    def worst(values, mask=None, target_values=None):
        return values.amin(dim=2)

    usual = trained().learner.q.embedding.weight.mean()
    edit(functional.var_backup, worst)
    edited, plain = (trained(compiled=each).learner.q.embedding.weight.mean() for each in ("on", "off"))
    assert abs(edited - plain) < 0.1 * (usual - plain)


@pytest.mark.parametrize(
    "settings",
    [{}, {"samples": 0}, {"risk": "cvar", "kappa": None}, {"algo": "iqn"}, {"source": "online", "steps": 200},
     {"env": "trading", "steps": 200, "batch": 8}, {"env": "hedge", "steps": 200, "batch": 8}],
    ids=str,
)  # fmt: skip
def test_with_kernels_off_no_numba_code_runs_in_learning(settings, monkeypatch):
    trainer = make_trainer(**SHORT | settings, compiled="off")
    for name, module in list(sys.modules.items()):
        kernels = [key for key, each in vars(module).items() if name.startswith("varq") and type(each) in KERNELS]
        for key in kernels:
            monkeypatch.setattr(module, key, Mock(side_effect=AssertionError(key)))
    assert np.isfinite(list(trainer.updates())).all()
