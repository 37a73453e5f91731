"""The built-in environments' Gymnasium ids: `varq_torch/ruin-v0` and so on."""

from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import gymnasium
from gymnasium.envs.registration import EnvSpec, load_env_creator

from varq_torch.envs.arrays import Single, Task, made
from varq_torch.envs.tasks.desks import Battery, Execution, Insurer
from varq_torch.envs.tasks.finance import Gamma, Hedge, Wealth
from varq_torch.envs.tasks.stock import Stock
from varq_torch.envs.tasks.trading import STEPS
from varq_torch.tabular.domains import DOMAINS

# The paper's objective. It is also the default for MDP files.
TABULAR_GAMMA = 0.9
TABULAR_HORIZON = 100
TRADING_ID = "varq_torch/trading-v0"
TASKS: dict[str, type[Task]] = {
    "hedge": Hedge,
    "gamma": Gamma,
    "wealth": Wealth,
    "stock": Stock,
    "battery": Battery,
    "execution": Execution,
    "insurer": Insurer,
}


def register_environments() -> None:
    for name, task in TASKS.items():
        gymnasium.register(f"varq_torch/{name}-v0", partial(Single, task), vector_entry_point=partial(made, task))
    gymnasium.register(TRADING_ID, entry_point="varq_torch.envs.tasks.trading:TradingEnv", max_episode_steps=STEPS)
    for name in DOMAINS:
        gymnasium.register(
            f"varq_torch/{name}-v0",
            entry_point="varq_torch.envs.tabular:TabularEnv",
            max_episode_steps=TABULAR_HORIZON,
            kwargs={"model": name},
        )


def local_registrations() -> list[bytes]:
    """Every registered id, pickled for a worker, which would not know those of a notebook."""
    packed = []
    for spec in gymnasium.registry.values():
        entry: Any = spec.entry_point
        with suppress(Exception):  # an id that cannot travel fails only if it is used
            if isinstance(entry, str) and entry.startswith("__main__:"):
                entry = load_env_creator(entry)
            packed.append(cloudpickle.dumps(replace(spec, entry_point=entry)))
    return packed


def register_again(packed: list[bytes]) -> None:
    """In a worker: take over the ids of the process that sent it work."""
    for each in packed:
        with suppress(Exception):  # likewise
            spec: EnvSpec = cloudpickle.loads(each)
            gymnasium.registry[spec.id] = spec


def task_named(env: object) -> str | None:
    """Return the short name in a built-in task's Gymnasium id. Any other name stays as it is."""
    return env.removeprefix("varq_torch/").removesuffix("-v0") if isinstance(env, str) else None
