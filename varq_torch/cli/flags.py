"""Flags from the settings dataclasses."""

import json
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import tyro
from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from varq_torch.config.settings import (
    AblateSettings,
    EvaluateSettings,
    FrontierSettings,
    ReproduceSettings,
    SolveSettings,
    TrainSettings,
)
from varq_torch.support.errors import InputError, check_alpha


@dataclass(frozen=True)
class _Output:
    json: bool = False
    """Print one JSON object on standard output, and nothing else there."""


@dataclass(frozen=True)
class _RunArgument:
    run: tyro.conf.Positional[Path]
    """The run's folder."""


@dataclass(frozen=True)
class _RunArguments:
    runs: tyro.conf.Positional[tuple[Path, ...]] = ()
    """The runs' folders."""


@dataclass(frozen=True)
class Train(_Output, TrainSettings):
    """Learn a policy that maximises VaR or CVaR, then measure it."""


@dataclass(frozen=True)
class Solve(_Output, SolveSettings):
    """Bracket the optimal VaR or CVaR of a known model, and measure the policy."""


@dataclass(frozen=True)
class Evaluate(_Output, EvaluateSettings, _RunArgument):
    """Measure a saved run at any level."""


@dataclass(frozen=True)
class Ablate(_Output, AblateSettings):
    """Compare VaR-Q with IQN, or any variants, and write a report."""


@dataclass(frozen=True)
class Reproduce(_Output, ReproduceSettings):
    """Run the paper's experiments, and write them as CSV, Markdown and figures."""


@dataclass(frozen=True)
class Frontier(_Output, FrontierSettings, _RunArguments):
    """Show what each level costs, for runs or for a known model."""


COMMANDS: dict[str, type] = {
    "train": Train,
    "solve": Solve,
    "evaluate": Evaluate,
    "frontier": Frontier,
    "ablate": Ablate,
    "reproduce": Reproduce,
}
_registry = ConstructorRegistry()


@_registry.primitive_rule
def _dictionaries_are_json(info: PrimitiveTypeInfo) -> PrimitiveConstructorSpec | None:
    if info.type is not dict:
        return None
    return PrimitiveConstructorSpec(
        nargs=1,
        metavar="JSON",
        instance_from_str=lambda words: _read_json(words[0]),
        is_instance=lambda value: isinstance(value, dict),
        str_from_instance=lambda value: [json.dumps(value)],
    )


def _read_json(text: str) -> dict[str, Any]:
    try:
        value = json.loads(text)
    except ValueError:
        value = None
    if not isinstance(value, dict):
        raise InputError(f"""Expected a JSON object such as '{{"is_slippery": true}}'; got {text!r}.""")
    return value


def parse(command: str, arguments: list[str]) -> dict[str, Any]:
    """The settings that the arguments name. A resumed run must tell those from defaults."""
    if percentage := re.search(r"--alpha[= ](?:[\d.]+ )*([\d.,]+ ?%)", " ".join(arguments)):
        check_alpha(percentage[1])
    config = (tyro.conf.DisallowNone, tyro.conf.FlagCreatePairsOff)
    parsed: Any = tyro.cli(COMMANDS[command], prog=f"varq {command}", args=arguments, registry=_registry, config=config)
    named = {word[2:].partition("=")[0].replace("-", "_") for word in arguments if word.startswith("--")}
    return {name: value for name, value in vars(parsed).items() if name in named or name in ("run", "runs")}
