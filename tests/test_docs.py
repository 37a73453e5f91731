"""The Python examples in the manual run as written, with training cut short."""

import re
from functools import partial
from pathlib import Path

import pytest

import varq_torch
from docs import generate

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def briefly(train, *arguments, **settings):
    brief = {"steps": 200, "calibration": 0, "quantiles": 8} | ({} if "data" in settings else {"episodes": 20})
    return train(*arguments, **settings | brief)


@pytest.mark.filterwarnings("ignore::varq_torch.exceptions.LimitWarning")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text("utf-8")], ids=lambda page: page.stem
)
def test_examples_run(page, monkeypatch, capsys):
    text = page.read_text("utf-8")
    if "to_onnx" in text:
        pytest.importorskip("torch", minversion="2.13")
    monkeypatch.setattr(varq_torch, "train", partial(briefly, varq_torch.train))
    monkeypatch.setattr(varq_torch, "compare", partial(varq_torch.compare, episodes=50, curve=False))
    monkeypatch.setattr(varq_torch, "ablate", partial(varq_torch.ablate, seeds=1, workers=1, horizon=3, episodes=50))
    monkeypatch.setattr("varq_torch.experiments.ablation.report.png", lambda figure: b"")
    monkeypatch.setattr("varq_torch.evaluation.calibration.limits._LEAST_IN_TAIL", 20)
    names = {"__name__": "__main__"}
    for block in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(block, names)
    assert capsys.readouterr().out


def test_links_lead_somewhere():
    for page in PAGES:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page.name, link)


def test_the_examples_fit_the_manuals_column():
    for page in PAGES:
        for block in re.findall(r"```(?:python|sh)\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
            assert max(map(len, block.splitlines())) <= 80, (page.name, block)


@pytest.mark.parametrize("name", generate.PAGES)
def test_the_generated_pages_follow_the_code(name):
    assert (ROOT / "docs" / "reference" / name).read_text("utf-8") == generate.content(name), "Run docs/generate.py."
