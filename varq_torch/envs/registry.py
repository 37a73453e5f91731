"""This module lists the built-in tasks, and registers them with Gymnasium as `varq_torch/ruin-v0` and so on."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial

import cloudpickle
import gymnasium
from gymnasium.envs.registration import EnvSpec, load_env_creator

from varq_torch.envs.tasks import trading
from varq_torch.envs.tasks.base import SingleTaskEnv, Task, make_task
from varq_torch.envs.tasks.battery import Battery
from varq_torch.envs.tasks.execution import Execution
from varq_torch.envs.tasks.gamma import Gamma
from varq_torch.envs.tasks.hedge import Hedge
from varq_torch.envs.tasks.insurer import Insurer
from varq_torch.envs.tasks.perishables import Perishables
from varq_torch.envs.tasks.stock import Stock
from varq_torch.envs.tasks.wealth import Wealth
from varq_torch.tabular.domains import DOMAINS

# These are the paper's discount and horizon. They are also the defaults for a model's file.
TABULAR_GAMMA = 0.9
TABULAR_HORIZON = 100

TRADING_ID = "varq_torch/trading-v0"

# These are the built-in tasks on arrays, by their short names.
TASKS: dict[str, type[Task]] = {
    "hedge": Hedge,
    "gamma": Gamma,
    "wealth": Wealth,
    "stock": Stock,
    "battery": Battery,
    "execution": Execution,
    "insurer": Insurer,
    "perishables": Perishables,
}


def register_environments() -> None:
    """Register each built-in task and each tabular domain with Gymnasium."""
    for name, task in TASKS.items():
        gymnasium.register(
            f"varq_torch/{name}-v0",
            entry_point=partial(SingleTaskEnv, task),
            vector_entry_point=partial(make_task, task),
        )

    gymnasium.register(
        TRADING_ID, entry_point="varq_torch.envs.tasks.trading:TradingEnv", max_episode_steps=trading.STEPS
    )

    for name in DOMAINS:
        gymnasium.register(
            f"varq_torch/{name}-v0",
            entry_point="varq_torch.envs.tabular:TabularEnv",
            max_episode_steps=TABULAR_HORIZON,
            kwargs={"model": name},
        )


def export_registrations() -> list[bytes]:
    """Pickle the spec of every registered id for a worker, which would not know those of a notebook."""
    pickled = []
    for spec in gymnasium.registry.values():
        with suppress(Exception):  # An id that cannot be pickled fails only if it is used.
            pickled.append(cloudpickle.dumps(_without_main_reference(spec)))
    return pickled


def _without_main_reference(spec: EnvSpec) -> EnvSpec:
    """Return a spec whose entry point is the object itself, if it was a name in `__main__`, which a worker lacks."""
    if isinstance(spec.entry_point, str) and spec.entry_point.startswith("__main__:"):
        creator: Callable = load_env_creator(spec.entry_point)
        return replace(spec, entry_point=creator)
    return spec


def import_registrations(pickled: list[bytes]) -> None:
    """Register in a worker the ids that its parent has exported."""
    for content in pickled:
        with suppress(Exception):  # An id that cannot be unpickled fails only if it is used.
            spec: EnvSpec = cloudpickle.loads(content)
            gymnasium.registry[spec.id] = spec


def short_task_name(env: object) -> str | None:
    """Return a name without the "varq_torch/" and "-v0" of a built-in id, or None if `env` is no string."""
    if not isinstance(env, str):
        return None
    return env.removeprefix("varq_torch/").removesuffix("-v0")
