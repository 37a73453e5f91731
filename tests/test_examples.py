"""The programs that extend the library use only its public names, and run."""

import ast
import importlib
from functools import partial
from pathlib import Path

import pytest
import torch

import varq_torch
from examples import own_backup, own_loop, own_loop_continuous

PUBLIC = {
    name: importlib.import_module(name).__all__ for name in ("varq_torch", "varq_torch.nn", "varq_torch.functional")
}


@pytest.mark.parametrize("example", [own_loop, own_loop_continuous, own_backup], ids=lambda each: each.__name__)
def test_an_example_uses_only_public_names(example):
    text = Path(example.__file__).read_text("utf-8")
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("varq_torch"):
            assert {each.name for each in node.names} <= set(PUBLIC[node.module])
        elif isinstance(node, ast.Attribute):
            assert not node.attr.startswith("_") or node.attr == "__init__"
            owner = getattr(vars(example).get(ast.unparse(node.value)), "__name__", None)
            assert node.attr in PUBLIC.get(owner, [node.attr])


@pytest.mark.parametrize("example", [own_loop, own_loop_continuous], ids=lambda each: each.__name__)
def test_a_loop_of_ones_own_trains_calibrates_and_measures(example, monkeypatch):
    """benchmarks/checks/examples.py runs them in full, and checks that they reach the optimum."""
    monkeypatch.setattr(example, "UPDATES", 20)
    monkeypatch.setattr(varq_torch, "calibrate", partial(with_few_episodes, varq_torch.calibrate))
    monkeypatch.setattr(varq_torch, "evaluate", partial(with_few_episodes, varq_torch.evaluate))
    report = example.main()
    assert report.episodes == 400
    assert report.var_lower_bound <= report.var


def with_few_episodes(function, *arguments, **settings):
    return function(*arguments, **settings | {"episodes": 400})


def test_a_new_backup_is_what_an_ablation_trains_with(monkeypatch):
    monkeypatch.setattr("varq_torch.experiments.ablation.report.png", lambda figure: b"")
    monkeypatch.setattr(own_backup.Gentle, "temperature", 1e9)
    brief = {"calibration": 0, "quantiles": 8, "hidden": (8,)}
    done = own_backup.main(steps=500, horizon=3, seeds=1, episodes=50, workers=1, settings=brief)
    assert [row["variant"] for row in done.rows] == ["varq", "gentle"] and not done.failed
    assert Path("runs/own-backup/report.html").exists()
    assert done.rows[0]["predicted"] != pytest.approx(done.rows[1]["predicted"], rel=1e-3)


@pytest.mark.parametrize("temperature", [1e-6, 1e6])
def test_the_new_backup_runs_from_the_maximum_to_the_mean(temperature):
    q, states = varq_torch.QTable(3, 2, 4), torch.arange(3)
    values = q.embedding.weight.detach().normal_().view(3, 2, 4)
    algorithm = own_backup.Gentle(q, gamma=1)
    algorithm.temperature = temperature
    found = algorithm.next_value(varq_torch.Transitions(*[states] * 5), algorithm.levels)
    assert found.allclose(values.amax(dim=1) if temperature < 1 else values.mean(dim=1), atol=1e-5)
