"""What `help`, an editor and mypy know of the verbs."""

import inspect
import re
from dataclasses import fields
from pathlib import Path

import pytest

import varq_torch
from varq_torch.config import settings

VERBS = {
    "train": settings.TrainSettings,
    "solve": settings.SolveSettings,
    "evaluate": settings.EvaluateSettings,
    "ablate": settings.AblateSettings,
    "frontier": settings.FrontierSettings,
}
PROGRAM = """
from functools import partial
from pathlib import Path
import gymnasium, torch
from varq_torch import VaRQ, ablate, evaluate, frontier, load, solve, train

class Gentle(VaRQ): ...
class Rule:
    def scores(self, quantiles: object, targets: torch.Tensor) -> torch.Tensor:
        return targets

run = train(gymnasium.make("x"), hidden=[8], out="a", model=torch.nn.Linear(1, 1), progress=True, time_index=False)
train(lambda: gymnasium.make("x"), hidden=8, out=Path(), model=torch.nn.Linear, callback=lambda at: at.steps < 5)
train(algo=Gentle, acting=Rule(), optimizer=partial(torch.optim.AdamW), warm_start=run, device=torch.device("cpu"))
train(data={"reward": [1]}, optimizer=torch.optim.SGD, start=3, **run.settings)
evaluate(load("a", algo=Gentle, acting=Rule), alpha=0.1), evaluate(run=Path(), algo=Gentle)
evaluate(solve(Path(), export_policy="a.csv").policy(), env="x", horizon=5, gamma=1)
ablate(["a", "b"], alpha=0.1, variants="iqn", progress=True), frontier(run, "b", alpha=[0.1], risk="var", out="a")
train(alpah=0.05)  # wrong
train(risk="variance")  # wrong
solve(lr=0.1)  # wrong
evaluate(run, alpha="low")  # wrong
ablate(seed="one")  # wrong
frontier(run, alpah=0.1)  # wrong
"""


@pytest.mark.parametrize("name", VERBS)
def test_the_signature_and_the_docstring_show_every_setting(name):
    verb = getattr(varq_torch, name)
    for field in fields(VERBS[name]):
        assert field.name in inspect.signature(verb).parameters
        assert re.search(rf"^    {field.name}: \S", verb.__doc__, re.MULTILINE)


def test_frontiers_typed_keywords_are_its_settings():
    assert set(settings.FrontierKeywords.__annotations__) == {field.name for field in fields(settings.FrontierSettings)}


def test_mypy_rejects_only_the_wrong_calls(monkeypatch, tmp_path):
    """It shares the cache of `make lint`, without which reading torch would take a minute."""
    mypy, root = pytest.importorskip("mypy.api"), Path(__file__).parents[2]
    if not (root / ".mypy_cache").is_dir():
        pytest.skip("mypy has not been run here")
    (tmp_path / "calls.py").write_text(PROGRAM)
    monkeypatch.chdir(root)
    report = mypy.run([str(tmp_path / "calls.py")])[0]
    wrong = {number for number, line in enumerate(PROGRAM.split("\n"), start=1) if line.endswith("# wrong")}
    assert set(map(int, re.findall(r"calls\.py:(\d+): error", report))) == wrong, report
