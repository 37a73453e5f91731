"""This module writes `--help` from the settings' declarations. docs/generate.py uses it for the reference too."""

import shutil
import textwrap
from dataclasses import MISSING, Field, fields
from pathlib import Path
from typing import Literal, get_args, get_origin

from varq_torch.cli.commands import COMMANDS, EXAMPLES, POSITIONAL
from varq_torch.config.declaration import Group, declaration_of, declared_default
from varq_torch.config.keywords import field_docs, flag
from varq_torch.config.presets import PRESETS

# A command with at most this many flags lists them under one heading.
_MAX_UNGROUPED_FLAGS = 22

# A flag's text starts in this column, and its lines follow the terminal's width within these bounds.
_TEXT_COLUMN = 30
_MIN_WIDTH = 70
_MAX_WIDTH = 120

_PLACEHOLDERS: dict[object, str] = {bool: "", int: "N", float: "X", dict: "JSON", Path: "PATH"}

_NOTE_ON_DEFAULTS = """Defaults
  Where none is stated, it comes from the preset or follows from the problem. A warm start takes some from the earlier
  run instead. A run prints its preset, and its run.json holds every value."""


def usage_text() -> str:
    """Return the text of `varq --help`, which lists the commands."""
    lines = ["usage: varq COMMAND [flags]", ""]
    for name, command_class in COMMANDS.items():
        lines.append(f"  {name:<10} {command_class.__doc__}")
    lines += ["", "`varq COMMAND --help` lists a command's flags."]
    return "\n".join(lines)


def help_text(command: str) -> str:
    """Return the text of `varq COMMAND --help`."""
    command_class = COMMANDS[command]
    docs = field_docs(command_class)
    positionals = [POSITIONAL[field.name] for field in fields(command_class) if field.name in POSITIONAL]

    lines = [" ".join(["usage: varq", command, *positionals, "[flags]"]), "", command_class.__doc__ or ""]
    lines += ["", "Examples"]
    lines += [f"  varq {command} {example}" for example in EXAMPLES[command]]

    for heading, group in group_flags(command_class).items():
        lines += ["", heading]
        for field in group:
            text = f"{docs[field.name].text} {default_sentence(field)}"
            lines += _format_entry(flag_synopsis(field), text)

    if command == "train":
        lines += ["", _NOTE_ON_DEFAULTS]
    return "\n".join(lines)


def group_flags(command_class: type) -> dict[str, list[Field]]:
    """Return a command's fields by their heading, in the order of `Group`. Positional arguments come first."""
    all_fields = fields(command_class)
    groups: dict[str, list[Field]] = {}
    for group in Group:
        heading = group.value if len(all_fields) > _MAX_UNGROUPED_FLAGS else "Flags"
        for field in all_fields:
            if _group_of(field) is group:
                groups.setdefault(heading, []).append(field)
    return groups


def flag_synopsis(field: Field) -> str:
    """Return a flag with a placeholder for its value, such as `--steps N` or `--risk var|cvar`."""
    if field.name in POSITIONAL:
        return POSITIONAL[field.name]
    return f"{flag(field.name)} {_placeholder(field.type)}".rstrip()


def default_sentence(field: Field, quote: str = "") -> str:
    """Return a sentence that states a flag's declared default between two `quote`s, or "" if it has none."""
    default = declared_default(field)
    if default in (None, (), MISSING) or default is False:
        return ""

    if isinstance(default, tuple):
        default = " ".join(str(each) for each in default)
    sentence = f"The default is {quote}{default}{quote}"
    if field.default is None and any(field.name in preset for preset in PRESETS.values()):
        return f"{sentence}, unless the preset has another."
    return f"{sentence}."


def _group_of(field: Field) -> Group:
    if field.name in POSITIONAL:
        return Group.EVERYDAY
    return declaration_of(field).group


def _placeholder(annotation: object) -> str:
    """Return what stands for a value of this type in the help."""
    members = get_args(annotation)
    if get_origin(annotation) is Literal:
        return "|".join(members)
    if get_origin(annotation) is tuple:
        return f"{_placeholder(members[0])} ..."
    if members:  # it is a union, whose first member is the usual one
        return _placeholder(members[0])
    return _PLACEHOLDERS.get(annotation, "TEXT")


def _format_entry(synopsis: str, text: str) -> list[str]:
    """Return the lines for one flag. Its text starts beside the synopsis if there is room, and otherwise below it."""
    terminal_width = shutil.get_terminal_size(fallback=(100, 24)).columns
    width = min(_MAX_WIDTH, max(_MIN_WIDTH, terminal_width))
    indent = " " * _TEXT_COLUMN
    lines = textwrap.wrap(text, width, initial_indent=indent, subsequent_indent=indent)

    head = f"  {synopsis}"
    if len(head) + 2 > _TEXT_COLUMN:
        return [head, *lines]
    lines[0] = head + lines[0][len(head) :]
    return lines
