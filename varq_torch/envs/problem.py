"""From what the user names to what is solved: an environment together with an objective."""

import math
import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import gymnasium
from gymnasium.spaces import Discrete

from varq_torch.envs.registry import TABULAR_GAMMA, TABULAR_HORIZON
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.errors import InputError, suggestion
from varq_torch.mdp.csv_file import read_csv
from varq_torch.mdp.domains import DOMAINS, make_domain
from varq_torch.mdp.model import TabularMDP
from varq_torch.objective import Objective
from varq_torch.settings import ProblemSettings


@dataclass(frozen=True, eq=False)
class Problem:
    name: str
    objective: Objective
    mdp: TabularMDP

    @cached_property
    def observation_space(self) -> gymnasium.Space:
        return Discrete(self.mdp.states)

    @cached_property
    def action_space(self) -> Discrete:
        return Discrete(self.mdp.actions)

    def simulator(self) -> Simulator:
        return ModelSimulator(self.mdp)

    def describe(self) -> dict[str, Any]:
        """The problem's part of a report. `start` is a state id, or None when the start is random."""
        starts = self.mdp.state_ids[self.mdp.start > 0].tolist()
        return {
            "env": self.name,
            "gamma": self.objective.gamma,
            "horizon": self.objective.horizon,
            "start": starts[0] if len(starts) == 1 else None,
        }


def make_problem(settings: ProblemSettings) -> Problem:
    env: Any = settings.env
    if settings.env_kwargs:
        raise InputError("--env-kwargs is for Gymnasium ids.")
    if isinstance(env, TabularMDP):
        name, mdp = "model", env
    elif isinstance(env, str) and env in DOMAINS:
        name, mdp = env, make_domain(env)
    elif Path(env).is_file():
        name, mdp = Path(os.fspath(env)).name, read_csv(Path(env))
    else:
        raise InputError(f"{env!r} is no built-in name and no file.{suggestion(str(env), DOMAINS)}")
    if settings.start is not None:
        mdp = mdp.starting_at(settings.start)
    return Problem(name, _objective(settings, TABULAR_GAMMA, TABULAR_HORIZON), mdp)


def _objective(settings: ProblemSettings, gamma: float, horizon: int | None) -> Objective:
    if settings.horizon is not None:
        horizon = None if settings.horizon == math.inf else int(settings.horizon)
    return Objective(gamma if settings.gamma is None else float(settings.gamma), horizon)
