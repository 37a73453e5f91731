"""The watcher knows a module as it was imported, however late it is first asked."""

import importlib
import inspect
import sys

import pytest

import varq_torch
from varq_torch._kernels import choose
from varq_torch._kernels.watcher.imports import watch_imports


@pytest.fixture
def functional(monkeypatch):
    """Import `functional` afresh, as a user's program does before any kernel is loaded."""
    monkeypatch.setattr(varq_torch, "functional", varq_torch.functional)
    monkeypatch.delitem(sys.modules, "varq_torch.functional")
    return importlib.import_module("varq_torch.functional")


@pytest.mark.parametrize("name", ["var_backup", "Reduction", "a_new_name"])
def test_a_patch_before_the_first_question_is_noticed(functional, name):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(functional, name, functional.iqn_backup, raising=False)
        assert not choose.is_unpatched(functional)
    assert choose.is_unpatched(functional)


def test_the_import_hook_leaves_no_trace(functional):
    finders = list(sys.meta_path)
    watch_imports()
    assert sys.meta_path == finders
    assert type(functional.__loader__) is type(functional.__spec__.loader) is type(varq_torch.__loader__)
    assert "def var_backup" in inspect.getsource(functional)
