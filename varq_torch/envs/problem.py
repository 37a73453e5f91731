"""From what the user names to what is solved: an environment together with an objective."""

import copy
import json
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TimeLimit

from varq_torch.envs.gym_model import layers_of, model_of
from varq_torch.envs.observations import leaves
from varq_torch.envs.registry import TABULAR_GAMMA, TABULAR_HORIZON, TRADING_ID
from varq_torch.envs.simulators import GymSimulator, ModelSimulator, Simulator
from varq_torch.envs.tabular import TabularEnv
from varq_torch.envs.trading import TradingEnv
from varq_torch.errors import InputError, suggestion
from varq_torch.mdp.csv.reader import read_csv
from varq_torch.mdp.domains import DOMAINS, make_domain
from varq_torch.mdp.model import TabularMDP
from varq_torch.mdp.npz_file import read_npz
from varq_torch.objective import Objective
from varq_torch.settings import ProblemSettings

_GYMNASIUM_GAMMA = 0.99
_GAMMAS: dict[type, float] = {TabularEnv: TABULAR_GAMMA, TradingEnv: 1.0}


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    objective: Objective
    observation_space: gymnasium.Space
    action_space: Discrete
    mdp: TabularMDP | None = None
    make_env: Callable[[], gymnasium.Env] | None = None
    has_env: bool = False  # stays true when a saved run has lost `make_env`
    why_no_model: str = "the run holds none"
    gymnasium_arguments: dict[str, Any] | None = None  # set if `name` is an id, and JSON can hold its arguments

    @classmethod
    def of_model(cls, name: str, objective: Objective, mdp: TabularMDP) -> Self:
        return cls(name, objective, Discrete(mdp.states), Discrete(mdp.actions), mdp)

    def known_model(self, purpose: str) -> TabularMDP:
        if self.mdp is None:
            raise InputError(f"To {purpose}, the model of {self.name} must be known, but {self.why_no_model}.")
        return self.mdp

    @property
    def playable(self) -> bool:
        return self.mdp is not None or self.make_env is not None

    def played_by_id(self, arguments: dict[str, Any]) -> Self:
        """With its name as a Gymnasium id, if it is registered. A `module:Id` never is: it would import."""
        known = self.name == "trading" or self.name in gymnasium.registry
        make = partial(_make_again, self.name, arguments, self.mdp) if known else None
        return replace(self, make_env=make, gymnasium_arguments=arguments)

    def new_simulator(self) -> Simulator:
        """Where online training plays: in the environment itself, if there is one."""
        if self.make_env:
            return GymSimulator(self.make_env, self.observation_space, self.action_space)
        if self.mdp is None or self.has_env:
            raise InputError(
                f"To play episodes of {self.name}, pass the environment again: --env, or env= in Python. "
                "Opening a run never runs code that it merely names."
            )
        return ModelSimulator(self.mdp)

    @cached_property
    def simulator(self) -> Simulator:
        """Where policies are tried and measured: on the model, if it is known, since that is far faster."""
        return ModelSimulator(self.mdp) if self.mdp else self.new_simulator()

    def observe(self, simulator: Simulator) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the simulator's packed observations and of their action masks."""
        observation = simulator.packed.copy()
        if simulator.mask is not None:
            return observation, simulator.mask.copy()
        if self.mdp:
            return observation, self.mdp.action_mask[observation]
        return observation, np.ones((len(observation), self.action_space.n), bool)

    def describe(self) -> dict[str, Any]:
        """The problem's part of a report. `start` is a state id, or None when the start is random."""
        starts = self.mdp.state_ids[self.mdp.start > 0].tolist() if self.mdp else []
        return {
            "env": self.name,
            "gamma": self.objective.gamma,
            "horizon": self.objective.horizon,
            "start": starts[0] if len(starts) == 1 else None,
        }


def make_problem(settings: ProblemSettings) -> Problem:
    env: Any = settings.env
    if settings.outcome is not None and not (_is_path(env) and Path(env).suffix.lower() != ".npz"):
        raise InputError("--outcome is for a CSV file of several models.")
    if isinstance(env, TabularMDP):
        name, mdp = "model", env
    elif isinstance(env, str) and env in DOMAINS:
        name, mdp = env, make_domain(env)
    elif _is_path(env):
        path = Path(env).expanduser()
        if not path.is_file():
            raise InputError(f"There is no file {path}.")
        npz = path.suffix.lower() == ".npz"
        name, mdp = path.name, read_npz(path) if npz else read_csv(path, settings.outcome, settings.start)
    else:
        return _gymnasium_problem(settings)
    if settings.env_kwargs:
        raise InputError("--env-kwargs is for Gymnasium ids.")
    if settings.start is not None:
        mdp = mdp.starting_at(settings.start)
    return Problem.of_model(name, _objective(settings, TABULAR_GAMMA, TABULAR_HORIZON), mdp)


def _is_path(env: Any) -> bool:
    if not isinstance(env, str) or env in DOMAINS:
        return isinstance(env, os.PathLike)
    return Path(env).is_file() or env.lower().endswith((".csv", ".tsv", ".txt", ".npz", ".gz", ".xz", ".bz2"))


def _gymnasium_problem(settings: ProblemSettings) -> Problem:
    source: Any = settings.env
    arguments = dict(settings.env_kwargs or {})
    make: Callable[[], gymnasium.Env]
    if isinstance(source, str):
        make = partial(_make_by_id, source, arguments)
    elif isinstance(source, gymnasium.Env) and not arguments:
        make = partial(_copy, source)
    elif callable(source):
        make = partial(source, **arguments)
    else:
        raise InputError(
            "env must be a name, a path, a TabularMDP, a Gymnasium environment (with no env_kwargs) or a "
            f"function that makes one; got {source!r}."
        )
    env = make()
    if not isinstance(env, gymnasium.Env):
        raise InputError(f"The env function must return a Gymnasium environment; got {env!r}.")
    name = source if isinstance(source, str) else env.spec.id if env.spec else type(env.unwrapped).__name__
    if not isinstance(actions := env.action_space, Discrete):
        raise InputError(
            f"{name} has the action space {env.action_space}, and only Discrete actions are supported. "
            "Wrap it, for example with gymnasium.wrappers.DiscretizeAction."
        )
    limits = [layer._max_episode_steps for layer in layers_of(env) if isinstance(layer, TimeLimit)]
    limit = min(limits, default=None)
    gamma = _GAMMAS.get(type(env.unwrapped), _GYMNASIUM_GAMMA)
    objective = _objective(settings, gamma, limit)
    if limit is not None and objective.steps > limit:
        if not isinstance(source, str):
            raise InputError(f"The horizon is longer than the time limit of {name}, {limit} steps.")
        arguments["max_episode_steps"] = objective.steps
        env = make()

    list(leaves(env.observation_space))  # refuses an unsupported space
    model = model_of(env)
    if isinstance(model, str):
        env.close()
    else:  # a second call might draw another random map
        make = partial(_copy, env)
    problem = Problem(name, objective, env.observation_space, actions, make_env=make, has_env=True)
    if isinstance(source, str):
        with suppress(TypeError, ValueError):
            problem = replace(problem, gymnasium_arguments=json.loads(json.dumps(arguments, allow_nan=False)))
    problem = replace(problem, why_no_model=model) if isinstance(model, str) else replace(problem, mdp=model)
    if settings.start is not None:  # the environment itself would not start there, so only its model is kept
        return Problem.of_model(name, objective, problem.known_model("choose --start").starting_at(settings.start))
    return problem


def _make_by_id(name: str, arguments: dict[str, Any]) -> gymnasium.Env:
    try:
        return gymnasium.make(TRADING_ID if name == "trading" else name, **arguments)
    except gymnasium.error.UnregisteredEnv as error:
        hint = suggestion(name, (*DOMAINS, "trading")) or f" Gymnasium says: {error}"
        raise InputError(f"{name!r} is no built-in name, no file, and no Gymnasium id.{hint}") from None
    except (gymnasium.error.Error, ImportError, TypeError, ValueError, LookupError, AssertionError) as error:
        raise InputError(f"Gymnasium cannot make {name!r}: {error!r}") from None


def _make_again(name: str, arguments: dict[str, Any], mdp: TabularMDP | None) -> gymnasium.Env:
    env = _make_by_id(name, arguments)
    if mdp and (isinstance(model := model_of(env), str) or not model.same_as(mdp)):
        raise InputError(f"{name} now has another model than the run began with. Pass the same one with env=.")
    return env


def _copy(env: gymnasium.Env) -> gymnasium.Env:
    try:
        return copy.deepcopy(env)
    except (TypeError, copy.Error) as error:
        raise InputError(f"The environment cannot be copied ({error}). Pass a function that makes one.") from None


def _objective(settings: ProblemSettings, gamma: float, horizon: int | None) -> Objective:
    if settings.horizon is not None:
        horizon = None if settings.horizon == math.inf else int(settings.horizon)
    return Objective(gamma if settings.gamma is None else float(settings.gamma), horizon)
