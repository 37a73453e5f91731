"""Each built-in finance task has a hand-written baseline policy, which users ask for by the name "rule"."""

from pathlib import Path
from typing import Protocol, cast

import numpy as np

from varq_torch.config.settings import Env
from varq_torch.envs.factory import open_env
from varq_torch.envs.opening.sources import make_factory
from varq_torch.envs.registry import TASKS, short_task_name
from varq_torch.evaluation.rivals.batches import Batched
from varq_torch.support.errors import InputError
from varq_torch.support.types import JsonObject


class _HasHandRule(Protocol):
    """Every built-in finance task has this method, which maps a batch of observations to their actions."""

    def hand_rule(self, seen: np.ndarray) -> object: ...


def is_hand_rule(policy: object) -> bool:
    """Return whether the user asks for the hand rule. A run's folder that is called "rule" comes first."""
    return isinstance(policy, str) and policy == "rule" and not Path(policy).is_dir()


def make_hand_rule(env: Env | None, arguments: JsonObject | None) -> Batched:
    """Return the hand rule of a built-in task with these arguments. It knows nothing of other scenarios' changes."""
    name = short_task_name(env)
    if name is None or name not in (*TASKS, "trading"):
        raise InputError(
            f'"rule" is the hand rule of a built-in task: {", ".join(TASKS)} or trading. For any other, pass a '
            "function of your own, or FILE.py:function."
        )

    if arguments is None:
        arguments = {}
    with open_env(make_factory(name, arguments, max_envs=None)) as task:
        return Batched(cast(_HasHandRule, task.unwrapped).hand_rule)
