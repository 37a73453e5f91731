"""From what the user names to what is solved: an environment together with an objective."""

import json
import math
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import gymnasium
import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.wrappers import TimeLimit

from varq_torch.envs import makers
from varq_torch.envs.copies import Copies, Lent, opened
from varq_torch.envs.gym_model import checked_model
from varq_torch.envs.interface import Interface
from varq_torch.envs.introspection import layers_of
from varq_torch.envs.observations import leaves
from varq_torch.envs.registry import TABULAR_GAMMA, TABULAR_HORIZON
from varq_torch.envs.simulators import GymSimulator, ModelSimulator, Simulator
from varq_torch.envs.tabular import TabularEnv
from varq_torch.envs.trading import TradingEnv
from varq_torch.errors import InputError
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
    interface: Interface
    mdp: TabularMDP | None = None
    copies: Copies | None = None
    has_env: bool = False  # stays true when a saved run has lost its `copies`
    why_no_model: str = "the run holds none"
    gymnasium_arguments: dict[str, Any] | None = None  # set if `name` is an id, and JSON can hold its arguments
    max_envs: int | None = None

    @classmethod
    def of_model(cls, name: str, objective: Objective, mdp: TabularMDP) -> Self:
        return cls(name, objective, Interface(Discrete(mdp.states), Discrete(mdp.actions)), mdp)

    def known_model(self, purpose: str) -> TabularMDP:
        if self.mdp is None:
            raise InputError(f"To {purpose}, the model of {self.name} must be known, but {self.why_no_model}.")
        return self.mdp

    @property
    def playable(self) -> bool:
        return self.mdp is not None or self.copies is not None

    @property
    def env_steps(self) -> int:
        """Steps played so far in the user's environment."""
        return self.copies.steps if self.copies else 0

    def played_by_id(self, arguments: dict[str, Any]) -> Self:
        """With its name as a Gymnasium id, if it is registered. A `module:Id` never is: it would import."""
        copies = None
        if self.name == "trading" or self.name in gymnasium.registry:
            make = partial(makers.by_id, self.name, arguments)
            copies = Copies(make, self.interface, self.objective.steps, self.max_envs)
        return replace(self, copies=copies, gymnasium_arguments=arguments)

    @contextmanager
    def playing(self) -> Iterator[None]:
        """Whatever environments the block makes are closed at its end."""
        try:
            yield
        finally:
            if self.copies:
                self.copies.close()

    def training_simulator(self, envs: int) -> Simulator:
        """Where online training plays: in the environment itself, if there is one."""
        if not self.has_env:
            return self.simulator()
        copies = self._copies()
        if self.mdp and not makers.has_model(copies.make, self.mdp):
            raise InputError(f"{self.name} now has another model than the run began with. Pass the same one with env=.")
        copies.reserved = envs
        return GymSimulator(copies, range(envs))

    def simulator(self, real: bool = False) -> Simulator:
        """Where policies are tried: on the model if it is known, since that is far faster, unless it must be `real`."""
        if self.mdp and not real:
            return ModelSimulator(self.mdp)
        return GymSimulator(copies := self._copies(), copies.spare)

    def _copies(self) -> Copies:
        if self.copies is None:
            raise InputError(
                f"To play episodes of {self.name}, pass the environment again: --env, or env= in Python. "
                "Opening a run never runs code that it merely names."
            )
        return self.copies

    def observe(self, simulator: Simulator) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the simulator's packed observations and of their action masks."""
        observation = simulator.observation.copy()
        if simulator.mask is not None:
            return observation, simulator.mask.copy()
        if self.mdp:
            return observation, self.mdp.action_mask[observation]
        return observation, np.ones((len(observation), self.interface.actions.count), bool)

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
    make = makers.maker(source, arguments, settings.max_envs)
    with opened(make) as env:
        makers.check_env(env)
        name = source if isinstance(source, str) else env.spec.id if env.spec else type(env.unwrapped).__name__
        interface = Interface.of(env.observation_space, env.action_space)
        list(leaves(env.observation_space))  # refuses an unsupported space
        limits = [layer._max_episode_steps for layer in layers_of(env) if isinstance(layer, TimeLimit)]
        limit = min(limits, default=None)
        objective = _objective(settings, _GAMMAS.get(type(env.unwrapped), _GYMNASIUM_GAMMA), limit)
        first = env.unwrapped
    if limit is not None and objective.steps > limit:
        if not isinstance(source, str):
            raise InputError(f"The horizon is longer than the time limit of {name}, {limit} steps.")
        arguments["max_episode_steps"] = objective.steps

    with opened(make) as env:
        if env.unwrapped is first and not isinstance(make, Lent):  # the function hands out one object
            make = Lent(env)
        same_again = makers.frozen(env) if hasattr(env.unwrapped, "P") else None
        model = checked_model(env, objective.steps)
    if not (isinstance(model, str) or makers.has_model(make, model)):  # each call draws another map
        if same_again and makers.has_model(same_again, model):
            make = same_again
        else:
            model = "each copy has another unwrapped.P"
    copies = Copies(make, interface, objective.steps, settings.max_envs)
    if copies.habits.memory and not isinstance(make, Lent) and settings.max_envs != 1:
        warnings.warn(
            f"{name} {copies.habits.memory}, so one copy plays all episodes in turn, which is slower. A confidence "
            "bound covers only the kind of episodes that those reach. --max-envs 1 asks for this, with no warning.",
            stacklevel=2,
        )
    copies.interface = interface = replace(interface, masked=copies.habits.masked, offset=copies.habits.offset)
    problem = Problem(name, objective, interface, copies=copies, has_env=True, max_envs=settings.max_envs)
    if isinstance(source, str):
        with suppress(TypeError, ValueError):
            problem = replace(problem, gymnasium_arguments=json.loads(json.dumps(arguments, allow_nan=False)))
    problem = replace(problem, why_no_model=model) if isinstance(model, str) else replace(problem, mdp=model)
    if settings.start is not None:  # the environment itself would not start there, so only its model is kept
        return Problem.of_model(name, objective, problem.known_model("choose --start").starting_at(settings.start))
    return problem


def _objective(settings: ProblemSettings, gamma: float, horizon: int | None) -> Objective:
    if settings.horizon is not None:
        horizon = None if settings.horizon == math.inf else int(settings.horizon)
    return Objective(gamma if settings.gamma is None else float(settings.gamma), horizon)
