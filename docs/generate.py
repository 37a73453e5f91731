"""Writes the reference pages that follow from the code, and renders formulas for MkDocs."""

import re
from dataclasses import MISSING, fields
from html import unescape
from pathlib import Path
from typing import Any

import varq_torch
from varq_torch.cli.flags import COMMANDS, flag_text, grouped
from varq_torch.config.keywords import described

_NOTE = "<!-- Written by docs/generate.py. -->\n\n"


def settings_page() -> str:
    text = (
        "# Settings and flags\n\nEach flag is also a keyword of the Python function of the same name, with underscores "
        "for hyphens. Where no default is stated, it comes from [the preset](training.md#presets), or follows from the "
        "task. `run.settings` shows the values that a run used.\n"
    )
    for command, flags in COMMANDS.items():
        text += f"\n## varq {command}\n\n{flags.__doc__}\n"
        groups = grouped(flags)
        texts = described(flags)
        for title, own in groups.items():
            text += f"\n### {title}\n\n" if len(groups) > 1 else "\n"
            for field in own:
                default = "" if field.default in (None, (), MISSING) else f" Default: `{field.default}`."
                meaning = re.sub(r'\{".*\}', lambda json: f"`{json[0]}`", texts[field.name][1])
                text += f"- `{flag_text(field)}`: {meaning}{default * (field.default is not False)}\n"
    return text


def reports_page() -> str:
    text = (
        "# Report fields\n\nThey are the attributes of a report, and the keys of `--json`. Figures are in the rewards' "
        "own units. What was not measured, or is not known, is None.\n"
    )
    titles = {"Report": "Every report", "RunReport": "A run's report also has", "SolveReport": "A solution's also has"}
    listed: set[str] = set()
    for name, title in titles.items():
        kind = getattr(varq_torch, name)
        own = [field.name for field in fields(kind) if field.name not in listed]
        texts = described(kind)
        text += f"\n## {title}\n\n| Field | Meaning |\n|---|---|\n"
        text += "".join(f"| `{each}` | {texts[each][1]} |\n" for each in own)
        listed |= set(own)
    return text


def api_page() -> str:
    text = "# Python\n\nThese are all the public names. `help` shows the same text, and `make docs` renders it here.\n"
    for module in (varq_torch, varq_torch.functional, varq_torch.nn):
        text += f"\n## {module.__name__}\n"
        for name in sorted(set(module.__all__) - {"functional", "nn"}, key=lambda name: (name[0].isupper(), name)):
            own = getattr(module, name)
            if module is varq_torch or name not in varq_torch.__all__:
                text += f"\n::: {own.__module__}.{own.__name__}\n"
                text += "    options: {members: false}\n" * name.endswith("Report")
    return text + "\n## What the algorithms share\n\n::: varq_torch.algorithms.base.Algorithm\n"


PAGES = {"settings.md": settings_page, "reports.md": reports_page, "api.md": api_page}


def content(name: str) -> str:
    return _NOTE + PAGES[name]()


def on_page_content(html: str, **_: Any) -> str:
    """Formulas become MathML, which a browser draws with no script and no network."""
    from latex2mathml.converter import convert

    def rendered(found: re.Match) -> str:
        latex = unescape(found[2]).replace("'", "′")  # without a font for mathematics, a raised prime floats away
        mathml = convert(latex, display="block" if found[1] == "div" else "inline")
        if "\\" in mathml:
            raise ValueError(f"latex2mathml does not know a command in {latex}")
        return mathml

    return re.sub(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', rendered, html, flags=re.DOTALL)


if __name__ == "__main__":
    for page in PAGES:
        Path(__file__).with_name("reference").joinpath(page).write_text(content(page), "utf-8")
