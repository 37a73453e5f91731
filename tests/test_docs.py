"""The Python examples in the manual run as written, with training cut short."""

import re
from functools import partial
from pathlib import Path

import pytest

import varq_torch

ROOT = Path(__file__).parents[1]
PAGES = [
    page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in page.read_text("utf-8")
]


def briefly(train, *arguments, **settings):
    brief = {"steps": 200, "calibration": 0, "quantiles": 8} | ({} if "data" in settings else {"episodes": 20})
    return train(*arguments, **settings | brief)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, monkeypatch, capsys):
    if page.name == "deploying.md":
        pytest.importorskip("torch", minversion="2.13")
    monkeypatch.setattr(varq_torch, "train", partial(briefly, varq_torch.train))
    names = {"__name__": "example"}
    for block in re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL):
        exec(block, names)
    assert capsys.readouterr().out


def test_links_lead_somewhere():
    for page in [ROOT / "README.md", *ROOT.glob("docs/*.md")]:
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8")):
            assert (page.parent / link).exists(), (page.name, link)
