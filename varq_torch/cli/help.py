"""`varq COMMAND --help`: the flags in groups, the everyday ones first, each with the text that its setting has."""

import ast
import inspect
import shutil
import textwrap
from dataclasses import MISSING, Field, fields, is_dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

# Whatever no group names comes last.
_GROUPS = {
    "Everyday": "run runs env data alpha risk method steps model variants seeds seed out resume json",
    "The goal": "mean_weight threshold gamma horizon",
    "The environment": "env_kwargs test_env test_env_kwargs start outcome max_envs workers ray",
    "A log": "columns holdout estimator",
    "Calibrating, measuring and exporting": "episodes calibration acting target export_policy export_log",
    "The learner": "algo distortion eta hidden quantiles time_index source lr final_lr schedule target_rate",
    "Learning online": "envs batch buffer update_every exploration curiosity lookahead",
    "The paper's variants": "preset levels least_reward loss kappa samples optimizer draws initial",
    "The machine": "device threads compiled checkpoint_every",
}
_FEW = 20  # so many flags need no groups
_EXAMPLES = {
    "train": ["--env CartPole-v1 --steps 100000", "--env hedge --alpha 0.05 --risk cvar", "--data log.csv --gamma 0.9"],
    "solve": ["--env machine --alpha 0.1", "--env model.csv --risk cvar", "--env ruin --threshold 4"],
    "evaluate": ["runs/ruin --alpha 0.1", "runs/ruin --export-policy policy.onnx"],
    "frontier": ["--env cliff", "runs/ruin runs/ruin-2 --alpha 0.05 0.25"],
    "ablate": ["--env machine ruin --alpha 0.1", "--ladder"],
    "reproduce": ["--quick"],
}


def help_text(command: str, flags: type) -> str:
    texts, left = _texts(flags), {field.name: field for field in fields(flags)}
    positional = {"run": " RUN", "runs": " [RUN ...]"}
    lines = [f"usage: varq {command}{''.join(text for name, text in positional.items() if name in left)} [flags]"]
    lines += ["", flags.__doc__ or "", "", "Examples", *(f"  varq {command} {each}" for each in _EXAMPLES[command])]
    groups = _GROUPS if len(left) > _FEW else {"Flags": " ".join(_GROUPS.values())}
    width = min(120, max(70, shutil.get_terminal_size((100, 24)).columns))
    for title, names in (*groups.items(), ("Other" * (len(groups) > 1), " ".join(left))):
        if chosen := [left.pop(name) for name in names.split() if name in left]:
            lines += ["", title] * bool(title)
        for field in chosen:
            head = f"  {positional[field.name].strip() if field.name in positional else _flag(field)}"
            body = textwrap.wrap(" ".join(texts[field.name].split()) + _default(field), width - 30)
            lines += [head] if len(head) > 28 else [f"{head:<30}{body.pop(0)}"]
            lines += [" " * 30 + line for line in body]
    return "\n".join(lines)


def _texts(flags: type) -> dict[str, str]:
    """The string after each field."""
    texts = {}
    for kind in filter(is_dataclass, reversed(flags.__mro__)):
        definition: Any = ast.parse(inspect.getsource(kind)).body[0]
        for field, following in pairwise(definition.body):
            if isinstance(field, ast.AnnAssign) and isinstance(following, ast.Expr):
                texts[ast.unparse(field.target)] = ast.literal_eval(following.value)
    return texts


def _flag(field: Field) -> str:
    return f"--{field.name.replace('_', '-')} {_value(field.type)}".rstrip()


def _value(kind: Any) -> str:
    if get_origin(kind) is Literal:
        return "|".join(get_args(kind))
    if get_args(kind):  # optional, or a tuple
        return _value(get_args(kind)[0]) + " ..." * (get_origin(kind) is tuple)
    return {bool: "", int: "N", float: "X", dict: "JSON", Path: "PATH"}.get(kind, "TEXT")


def _default(field: Field) -> str:
    """Where it is None, the text gives the rule."""
    if field.default in (None, (), MISSING) or field.default is False:
        return ""
    return f" Default: {' '.join(map(str, field.default)) if isinstance(field.default, tuple) else field.default}."
