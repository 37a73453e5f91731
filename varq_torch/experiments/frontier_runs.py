"""This module opens and measures the trained runs of a frontier. It is apart because it imports torch."""

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from varq_torch.api.evaluate import reopen_run
from varq_torch.api.load import load
from varq_torch.api.run import Run, agent_of
from varq_torch.config.keywords import as_tuple
from varq_torch.config.settings import FrontierSettings
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.experiments.frontier_report import RISK_NEUTRAL
from varq_torch.experiments.limit_curve import LimitPoint, has_limit_curve, measure_limit_curve
from varq_torch.support.errors import InputError
from varq_torch.training.devices import seeded_torch
from varq_torch.training.parts import Parts
from varq_torch.training.storage.runs import read_plan

# These settings say in which environment a run is opened and measured.
_ENV_SETTINGS = ("env", "test_env", "test_env_kwargs")

# This many episodes are measured if neither the user nor any run gives a number.
_FALLBACK_EPISODES = 2000


class RunSet:
    """A run set holds runs for one problem, and measures them all on the same episodes.

    Attributes:
        problem: The first run's problem, which the others share.
        named_agents: Each run's agent, with the name that the frontier shows for it.
    """

    def __init__(self, runs: Sequence[Run | str | os.PathLike[str]], settings: FrontierSettings) -> None:
        agents = [agent_of(_open_run(run, settings)) for run in runs]
        first = agents[0]
        self.problem = first.problem
        self._settings = settings
        self._limit_alpha = first.recipe.alpha
        self._episodes = _episode_count(agents, settings)

        self.named_agents: list[tuple[str, Agent]] = []
        for agent in agents:
            if not _is_same_problem(first.problem, agent.problem):
                raise InputError(f"{agent.directory} is for another problem than {first.directory}.")
            if not _can_be_measured(agent.problem):
                raise InputError(f"To measure {agent.directory}, pass its environment again: --env, or env= in Python.")
            taken = [name for name, _ in self.named_agents]
            self.named_agents.append((_display_name(agent, taken), agent))

    def measure(self, agent: Agent, alpha: float) -> Measurement:
        """Calibrate a run's policy for this level, and measure it on fresh episodes."""
        with agent.problem.playing(), seeded_torch(agent.recipe):
            _, measurement = agent.measure(agent.objective(alpha), self._episodes, self._settings.seed)
        return measurement

    def measure_limit_curves(self) -> list[LimitPoint]:
        """Measure the mean against the limit, at the first run's level, for each run that can keep a limit."""
        limits = self._settings.limits
        if limits == ():
            return []
        limit_values = None if limits is None else as_tuple(limits)

        agents = {name: agent for name, agent in self.named_agents if has_limit_curve(agent)}
        points = []
        for name, agent in agents.items():
            points += measure_limit_curve(
                name, agent, self._limit_alpha, self._episodes, self._settings.seed, limit_values
            )
        return points


def _open_run(run: Run | str | os.PathLike[str], settings: FrontierSettings) -> Run:
    """Load a run from its folder, or reopen a loaded one, in the environments that the settings name."""
    env_settings = {name: value for name, value in settings.given().items() if name in _ENV_SETTINGS}
    if not isinstance(run, Run):
        _, recipe = read_plan(Path(run))
        parts = Parts.of(settings).used_by(recipe)
        return load(run, **parts.given(), **env_settings)

    problem = agent_of(run).problem
    holds_its_model = problem.pool is None and not problem.record
    if holds_its_model:
        env_settings.pop("env", None)
    if not env_settings:
        return run
    return reopen_run(run, env_settings)


def _episode_count(agents: Sequence[Agent], settings: FrontierSettings) -> int:
    """Return the number of episodes that was asked for, or else the most that any run measures on by default."""
    if settings.episodes:
        return settings.episodes
    most = max(agent.measurer.default_episodes() for agent in agents)
    return most if most > 0 else _FALLBACK_EPISODES


def _is_same_problem(first: Problem, other: Problem) -> bool:
    """Return whether two problems have the same model, environment, arguments, discounting and observations."""
    if first.model is not None and not first.model.same_as(other.model):
        return False
    return _identity(first) == _identity(other)


def _identity(problem: Problem) -> tuple[object, ...]:
    arguments = None if problem.pool is None else problem.pool.arguments
    reported_days = problem.periods.reported if problem.periods else None
    return problem.describe(), arguments, problem.interface.observation_space, reported_days


def _can_be_measured(problem: Problem) -> bool:
    """Return whether real episodes can be played, in the test environment if there is one. A log has none."""
    if problem.test is not None:
        return problem.test.playable
    return problem.playable and not problem.record


def _display_name(agent: Agent, taken: Collection[str]) -> str:
    """Name a run by its folder and its risk measure, or by its whole path if that name is taken."""
    recipe = agent.recipe
    if recipe.learning.distortion == "neutral" and RISK_NEUTRAL not in taken:
        return RISK_NEUTRAL

    algorithm = "IQN, " if recipe.learning.algo == "iqn" else ""
    name = f"{agent.directory.name} ({algorithm}{agent.objective(recipe.alpha).label})"
    if name in taken:
        return str(agent.directory)
    return name
