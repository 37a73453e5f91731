"""Flags from the settings dataclasses, and their help."""

import json
import re
import shutil
import textwrap
from dataclasses import MISSING, Field, dataclass, fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import tyro
from tyro.constructors import ConstructorRegistry, PrimitiveConstructorSpec, PrimitiveTypeInfo

from varq_torch.config.keywords import described, flag, our_word
from varq_torch.config.settings import (
    AblateSettings,
    CompareSettings,
    EvaluateFlags,
    FrontierSettings,
    ReproduceSettings,
    SolveSettings,
    TrainSettings,
)
from varq_torch.support.errors import InputError, check_alpha


@dataclass(frozen=True, kw_only=True)
class _Output:
    json: bool = False
    """Print one JSON object on standard output, and nothing else there."""


@dataclass(frozen=True)
class _RunArgument:
    run: tyro.conf.Positional[str]
    """The run's folder. With --env it may also be FILE.py:function, or rule for a built-in task's hand rule."""


@dataclass(frozen=True)
class _RunArguments:
    runs: tyro.conf.Positional[tuple[Path, ...]] = ()
    """The runs' folders."""


@dataclass(frozen=True)
class _PolicyArguments:
    policies: tyro.conf.Positional[tuple[str, ...]]
    """Each is a run's folder, FILE.py:function, or rule for a built-in task's hand rule, with NAME= before it if you
    like. The first is the one to beat."""


@dataclass(frozen=True)
class Compare(_Output, CompareSettings, _PolicyArguments):
    """Play policies on the same random draws, and write a page for a committee."""


@dataclass(frozen=True)
class Train(_Output, TrainSettings):
    """Learn a policy that maximises VaR or CVaR, then measure it."""


@dataclass(frozen=True)
class Solve(_Output, SolveSettings):
    """Bracket the optimal VaR or CVaR of a known model, and measure the policy."""


@dataclass(frozen=True)
class Evaluate(_Output, EvaluateFlags, _RunArgument):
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
    "compare": Compare,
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
    named = {word[2:].partition("=")[0].replace("-", "_") for word in arguments if word.startswith("--")}
    known = {field.name for field in fields(COMMANDS[command])}
    for name in sorted(named - known):
        if hint := our_word(name, known, flag):
            raise InputError(f"There is no flag {flag(name)}.{hint}")
    config = (tyro.conf.DisallowNone, tyro.conf.FlagCreatePairsOff)
    parsed: Any = tyro.cli(COMMANDS[command], prog=f"varq {command}", args=arguments, registry=_registry, config=config)
    return {name: value for name, value in vars(parsed).items() if name in named or name in ("run", "runs", "policies")}


# Whatever no group names comes last.
_GROUPS = {
    "Everyday": "run runs policies scenarios env data alpha risk limit method effort steps preset model "
    "variants seeds seed out resume json",
    "The goal": "mean_weight threshold limits gamma horizon",
    "The learner": "algo lr final_lr schedule optimizer batch hidden quantiles target_rate source warm_start fresh_lr",
    "Learning online": "envs buffer update_every exploration curiosity lookahead return_scale",
    "The environment": "env_kwargs test_env test_env_kwargs start outcome max_envs independent workers ray",
    "A log": "columns holdout estimator",
    "Calibrating, measuring and exporting": "episodes measuring_steps calibration calibration_steps acting ways target "
    "export_policy export_log",
    "Continuous actions": "proposals tail_weight countdown action_warping warped_lookahead",
    "Details of the method": "tail early_kappa interpolate clip octaves time_index time_weight pool_time constants",
    "The paper's variants": "levels least_reward loss kappa samples next_samples level_draws draws initial "
    "distortion eta",
    "The machine": "device threads compiled checkpoint_every",
}
_DEFAULTS = """Defaults
  Where none is stated, it comes from the preset or follows from the problem. A warm start takes some from the earlier
  run instead. A run prints its preset, and its run.json holds every value."""
_FEW = 22  # so many flags need no groups
_EXAMPLES = {
    "train": ["--env CartPole-v1 --steps 100000", "--env hedge --alpha 0.05 --risk cvar", "--data log.csv --gamma 0.9"],
    "solve": ["--env machine --alpha 0.1", "--env model.csv --risk cvar", "--env ruin --threshold 4"],
    "evaluate": ["runs/ruin --alpha 0.1", "runs/ruin --export-policy policy.onnx"],
    "compare": [
        "rule runs/battery --limit 60",
        "desk=desk.py:rule runs/battery",
        """rule runs/battery --scenarios '{"base": {}, "spiky": {"jump": 0.06}}'""",
    ],
    "frontier": ["--env cliff", "runs/ruin runs/ruin-2 --alpha 0.05 0.25"],
    "ablate": ["--env machine ruin --alpha 0.1", "--ladder"],
    "reproduce": ["--quick"],
}


_POSITIONAL = {"run": "RUN", "runs": "[RUN ...]", "policies": "POLICY ..."}


def grouped(flags: type) -> dict[str, list[Field]]:
    """A command's flags, under their titles."""
    left = {field.name: field for field in fields(flags)}
    groups = dict[str, list[Field]]()
    many = len(left) > _FEW
    for title, names in (*_GROUPS.items(), ("Other", " ".join(left))):
        if chosen := [left.pop(name) for name in names.split() if name in left]:
            groups.setdefault(title if many else "Flags", []).extend(chosen)
    return groups


def help_text(command: str, flags: type) -> str:
    texts = described(flags)
    lines = [
        f"usage: varq {command}{''.join(f' {text}' for name, text in _POSITIONAL.items() if name in texts)} [flags]"
    ]
    lines += ["", flags.__doc__ or "", "", "Examples", *(f"  varq {command} {each}" for each in _EXAMPLES[command])]
    width = min(120, max(70, shutil.get_terminal_size((100, 24)).columns))
    for title, chosen in grouped(flags).items():
        lines += ["", title]
        for field in chosen:
            head = f"  {flag_text(field)}"
            body = textwrap.wrap(texts[field.name][1] + _default(field), width - 30)
            lines += [head] if len(head) > 28 else [f"{head:<30}{body.pop(0)}"]
            lines += [" " * 30 + line for line in body]
    return "\n".join([*lines, "", _DEFAULTS] if command == "train" else lines)


def flag_text(field: Field) -> str:
    return _POSITIONAL.get(field.name) or f"{flag(field.name)} {_value(field.type)}".rstrip()


def _value(kind: Any) -> str:
    if get_origin(kind) is Literal:
        return "|".join(get_args(kind))
    if get_origin(kind) is tuple:
        return f"{_value(get_args(kind)[0])} ..."
    if get_args(kind):  # it is optional
        return _value(get_args(kind)[0])
    return {bool: "", int: "N", float: "X", dict: "JSON", Path: "PATH"}.get(kind, "TEXT")


def _default(field: Field) -> str:
    """Where it is None, the text gives the rule."""
    if field.default in (None, (), MISSING) or field.default is False:
        return ""
    return f" Default: {' '.join(map(str, field.default)) if isinstance(field.default, tuple) else field.default}."
