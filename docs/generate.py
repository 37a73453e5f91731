"""Run this script to write the reference pages that follow from the code. MkDocs also loads it, to render formulas."""

import re
from dataclasses import fields
from html import unescape
from pathlib import Path

import varq_torch
import varq_torch.exceptions
from varq_torch.cli.commands import COMMANDS
from varq_torch.cli.help import default_sentence, flag_synopsis, group_flags
from varq_torch.config import presets
from varq_torch.config.declaration import SettingValues, declared_default
from varq_torch.config.keywords import field_docs, flag
from varq_torch.config.settings import TrainSettings

_NOTE = "<!-- Written by docs/generate.py. -->\n\n"
_JSON_OBJECT = re.compile(r'\{".*\}')
_FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)

_SETTINGS_INTRODUCTION = """# Settings and flags

Each flag is also a keyword of the Python function of the same name, with underscores for hyphens. Where no default is
stated, it comes from [the preset](presets.md), or follows from the task. `run.settings` shows the values that a run
used."""

_REPORTS_INTRODUCTION = """# Report fields

These fields are the attributes of a report, and the keys of `--json`. Returns are in the rewards' own units. What was
not measured, or is not known, is None."""

_API_INTRODUCTION = """# Python

These are all the public names. `help` shows the same text, and `make docs` renders it here."""

_PRESETS_INTRODUCTION = f"""# Presets

A run takes its defaults from one preset. It prints the name, which is also `preset` in the report and in `run.json`.
The presets are data, in `varq_torch/config/presets.py`. Any setting that you give wins.

| Preset | Chosen for | Online with α < {presets.LOW_ALPHA} |
|---|---|---|
| `swept-table` | A table, on sweeps | |
| `table` | A table, on any other source | `table-low-alpha` |
| `network` | A network, with discrete actions | `network-low-alpha` |
| `actor-critic` | [Continuous actions](actions.md) | `actor-critic-low-alpha` |
| `paper` | Only when you name it | |

`--preset` names either preset of the run's kind, at any α. So `--alpha 0.05 --preset network` differs from
`--alpha 0.25` only in the level, and in the budgets and the `--tail` that follow it."""

# These rules are code, in varq_torch/training/planning/, so this text has to follow a change there by hand.
_RULES = f"""## What follows from the problem

These rules fill in what a preset leaves open. They are in `varq_torch/training/planning/`, and none depends on a task's
name. W is the effective horizon, the return of a reward of 1 at every step. It is 10 for the built-in domains.

| Setting | Default |
|---|---|
| `--steps` | {presets.STEPS["online"]:,} online, {presets.STEPS["log"]:,} updates on a log, and \
{presets.STEPS["sweep"]:,} sweeps. A table makes more sweeps with few `--samples` |
| `--quantiles` | 256 for `swept-table`, or 64 with a time index |
| `--samples` | J/4 for a table that sweeps, unless it learns shortfalls for CVaR. Otherwise 0 |
| `--lr` | 3/W for `swept-table`, at most 0.3, but more where returns span many reward ranges |
| `--final-lr` | 1e-5 for `swept-table`. Otherwise `final_lr_ratio` × `--lr` |
| `--hidden` | 128 64 64. An actor and its critic get 128 128 for two to four action dimensions, \
128 128 128 for more, and 256 128 128 for observations of over 16 numbers |
| `--lookahead` | W/25 online, rounded as the preset says, from 1 to 8 |
| `--update-every` | `--steps`/`total_updates`, from 8 to {presets.STEPS["online"]:,}/`total_updates`. An actor \
updates up to 2.5 times as often where W passes 40 or actions have over six dimensions |
| `--batch` | `replay_ratio` × `--update-every` online and 256 on a log, but at least `min_batch` |

`--effort` multiplies the default steps and the number of updates. Below 1 it also lowers the part of the batch that
follows `--update-every`."""


def settings_page() -> list[str]:
    """Return the blocks of the page that lists each command's flags."""
    blocks = [_SETTINGS_INTRODUCTION]
    for command, command_class in COMMANDS.items():
        blocks += [f"## varq {command}", command_class.__doc__ or ""]
        docs = field_docs(command_class)
        groups = group_flags(command_class)

        for heading, group in groups.items():
            if len(groups) > 1:
                blocks.append(f"### {heading}")
            items = []
            for field in group:
                text = _JSON_OBJECT.sub(r"`\g<0>`", docs[field.name].text)
                default = default_sentence(field, quote="`")
                items.append(f"- `{flag_synopsis(field)}`: {text} {default}".rstrip())
            blocks.append("\n".join(items))
    return blocks


def presets_page() -> list[str]:
    """Return the blocks of the page that shows the presets' values."""
    kinds = [name for name in presets.PRESETS if name != "paper" and not name.endswith("-low-alpha")]
    paper = presets.PRESETS["paper"]
    swept_table = presets.PRESETS["swept-table"]
    paper_changes = {name: value for name, value in paper.items() if value != swept_table.get(name)}

    return [
        _PRESETS_INTRODUCTION,
        "## The values",
        "A value in brackets is that of the `-low-alpha` preset. Where a cell is empty, the setting has its "
        "[usual default](settings.md), follows from the problem, or has no meaning. `--early-kappa` serves only a log "
        "that is replayed.",
        _presets_table(kinds),
        "The rows that are not flags steer the rules in the next section.",
        _table(["Key", "Meaning"], [[f"`{key}`", meaning] for key, meaning in presets.RULE_KEYS.items()]),
        _RULES,
        "## The paper's protocol",
        "`paper` runs Algorithm 2 as it is printed. It is `swept-table` with these changes.",
        _values_table(paper_changes),
        "## A table with SGD",
        "Under any preset, a table with `--optimizer sgd` takes the paper's learning rates. With `--schedule harmonic` "
        f"it starts at {presets.HARMONIC_TABLE_WITH_SGD['lr']:g} instead.",
        _values_table(presets.TABLE_WITH_SGD),
    ]


def _presets_table(kinds: list[str]) -> str:
    """Return a table with a column for each kind of preset, which also shows its `-low-alpha` variant."""
    usual = {kind: _label_values(presets.PRESETS[kind]) for kind in kinds}
    low_alpha = {kind: _label_values(presets.PRESETS.get(f"{kind}-low-alpha", presets.PRESETS[kind])) for kind in kinds}
    defaults = {field.name: declared_default(field) for field in fields(TrainSettings)}
    declared = _label_values({name: value for name, value in defaults.items() if value is not None})

    labels: set[str] = set()
    for values in [*usual.values(), *low_alpha.values()]:
        labels.update(values)

    rows = []
    for label in sorted(labels):
        row = [label]
        for kind in kinds:
            cell = usual[kind].get(label, "")
            variant = low_alpha[kind].get(label, "")
            if variant != cell:
                cell = f"{cell or declared.get(label, '')} ({variant})"
            row.append(cell)
        rows.append(row)
    return _table(["Setting", *(f"`{kind}`" for kind in kinds)], rows)


def _label_values(preset: SettingValues) -> dict[str, str]:
    """Return a preset's values as text, by the label of their row. Each value of `for_cvar` gets a row of its own."""
    labelled = {}
    for name, value in preset.items():
        if name == "for_cvar":
            for label, text in _label_values(value).items():
                labelled[f"{label}, for CVaR"] = text
        elif name in presets.RULE_KEYS:
            labelled[f"`{name}`"] = _format_value(value)
        else:
            labelled[f"`{flag(name)}`"] = _format_value(value)
    return labelled


def _format_value(value: object) -> str:
    if isinstance(value, tuple):
        return " ".join(_format_value(each) for each in value)
    if isinstance(value, float):
        return f"{value:g}".replace("e-0", "e-")
    if isinstance(value, int):
        return f"{value:,}"
    return str(value)


def _values_table(values: SettingValues) -> str:
    return _table(["Setting", "Value"], [[label, text] for label, text in _label_values(values).items()])


def _table(header: list[str], rows: list[list[str]]) -> str:
    """Return a Markdown table."""
    lines = [f"| {' | '.join(cells)} |" for cells in [header, *rows]]
    lines.insert(1, "|---" * len(header) + "|")
    return "\n".join(lines)


def reports_page() -> list[str]:
    """Return the blocks of the page that lists the reports' fields. A subclass lists only those that it adds."""
    headings = {
        varq_torch.Report: "Every report",
        varq_torch.RunReport: "A run's report also has",
        varq_torch.SolveReport: "A solution's also has",
    }
    blocks = [_REPORTS_INTRODUCTION]
    listed: set[str] = set()
    for report_class, heading in headings.items():
        docs = field_docs(report_class)
        names = [field.name for field in fields(report_class) if field.name not in listed]
        listed.update(names)
        blocks.append(f"## {heading}")
        blocks.append(_table(["Field", "Meaning"], [[f"`{name}`", docs[name].text] for name in names]))
    return blocks


def api_page() -> list[str]:
    """Return the blocks of the page on which mkdocstrings renders every public name."""
    blocks = [_API_INTRODUCTION]
    for module in (varq_torch, varq_torch.functional, varq_torch.nn, varq_torch.exceptions):
        blocks.append(f"## {module.__name__}")
        names = set(module.__all__) - {"functional", "nn", "exceptions"}
        if module is not varq_torch:
            names -= set(varq_torch.__all__)  # these are listed already

        for name in sorted(names, key=lambda name: (name[0].isupper(), name)):  # functions before classes
            member = getattr(module, name)
            directive = f"::: {member.__module__}.{member.__name__}"
            if name.endswith("Report"):  # their fields have a page of their own
                directive += "\n    options: {members: false}"
            blocks.append(directive)

    blocks += ["## What the algorithms share", "::: varq_torch.algorithms.base.Algorithm"]
    return blocks


PAGES = {"settings.md": settings_page, "presets.md": presets_page, "reports.md": reports_page, "api.md": api_page}


def content(name: str) -> str:
    """Return the Markdown of one of the `PAGES`."""
    blocks = PAGES[name]()
    return _NOTE + "\n\n".join(blocks) + "\n"


def on_page_content(html: str, **_: object) -> str:
    """Turn a page's formulas into MathML, which a browser draws with no script and no network. MkDocs calls this."""
    from latex2mathml.converter import convert

    def render(formula: re.Match) -> str:
        tag, source = formula.groups()
        latex = unescape(source).replace("'", "′")  # without a font for mathematics, a raised prime floats away
        mathml = convert(latex, display="block" if tag == "div" else "inline")
        if "\\" in mathml:
            raise ValueError(f"latex2mathml does not know a command in {latex}")
        return mathml

    return _FORMULA.sub(render, html)


if __name__ == "__main__":
    reference = Path(__file__).with_name("reference")
    for page in PAGES:
        (reference / page).write_text(content(page), "utf-8")
