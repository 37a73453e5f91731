"""This module parses a command's arguments into its settings."""

import json
import re
from dataclasses import fields

import tyro
from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from varq_torch.cli.commands import COMMANDS, POSITIONAL
from varq_torch.config.declaration import SettingValues
from varq_torch.config.hints import translation_hint
from varq_torch.config.keywords import flag
from varq_torch.support.errors import InputError, check_alpha
from varq_torch.support.types import JsonObject

# This finds a level that is written as a percentage, even after other levels: `--alpha 0.1 95%`.
_ALPHA_AS_PERCENTAGE = re.compile(r"--alpha[= ](?:[\d.]+ )*([\d.,]+ ?%)")

_registry = ConstructorRegistry()


@_registry.primitive_rule
def _parse_dict_as_json(info: PrimitiveTypeInfo) -> PrimitiveConstructorSpec | None:
    """Tell tyro that a setting of the type `dict` takes one word, which is a JSON object."""
    if info.type is not dict:
        return None
    return PrimitiveConstructorSpec(
        nargs=1,
        metavar="JSON",
        instance_from_str=lambda words: _read_json_object(words[0]),
        is_instance=lambda value: isinstance(value, dict),
        str_from_instance=lambda value: [json.dumps(value)],
    )


def _read_json_object(text: str) -> JsonObject:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise InputError(f"""Expected a JSON object such as '{{"is_slippery": true}}'; got {text!r}.""")
    return value


def parse(command: str, arguments: list[str]) -> SettingValues:
    """Return the settings that the arguments name, and no defaults, since a resumed run must tell the two apart."""
    named = _named_settings(arguments)
    _refuse_common_mistakes(command, arguments, named)

    parsed: object = tyro.cli(
        COMMANDS[command],
        prog=f"varq {command}",
        args=arguments,
        registry=_registry,
        config=(tyro.conf.DisallowNone, tyro.conf.FlagCreatePairsOff),
    )
    return {name: value for name, value in vars(parsed).items() if name in named or name in POSITIONAL}


def _named_settings(arguments: list[str]) -> set[str]:
    """Return the name of the setting behind each flag among the arguments."""
    named = set()
    for word in arguments:
        if word.startswith("--"):
            name = word.removeprefix("--").partition("=")[0]
            named.add(name.replace("-", "_"))
    return named


def _refuse_common_mistakes(command: str, arguments: list[str], named: set[str]) -> None:
    """Refuse a level written as a percentage, or another library's flag, with more help than the parser would give."""
    percentage = _ALPHA_AS_PERCENTAGE.search(" ".join(arguments))
    if percentage:
        check_alpha(percentage[1])  # always raises, since this is text

    known = {field.name for field in fields(COMMANDS[command])}
    for name in sorted(named - known):
        hint = translation_hint(name, known, flag)
        if hint:
            raise InputError(f"There is no flag {flag(name)}.{hint}")
