"""A scenario is an environment as the user gave it, which can be opened for each policy that is measured in it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

from varq_torch.config.settings import Env, ProblemSettings
from varq_torch.envs.facts import EnvFacts
from varq_torch.envs.history.periods import Split
from varq_torch.envs.make import make_matching_problem, make_problem
from varq_torch.envs.pool import EnvPool
from varq_torch.envs.problem import EnvProblem, Problem
from varq_torch.policies.policy import Policy
from varq_torch.policies.task import Origin
from varq_torch.support.returns import Discounting
from varq_torch.support.types import JsonObject


class NamedTask(NamedTuple):
    """A named task is the name and the arguments of the environment that a run was trained in."""

    name: str
    arguments: JsonObject | None


class _TemplateKey(NamedTuple):
    """This key holds all that opening an environment to match a template depends on, beside the environment."""

    discounting: Discounting
    horizon_ends_episodes: bool
    choices: bool
    independent: bool
    max_envs: int | None
    split: Split | None

    @classmethod
    def of(cls, template: Problem, max_envs: int | None = None) -> Self:
        """Return the key of a template. A `max_envs` replaces the template's own."""
        independent = False
        if template.pool is not None:
            independent = bool(template.pool.facts.independent)
            if max_envs is None:
                max_envs = template.pool.max_envs
        choices = template.interface.choices
        return cls(template.discounting, template.horizon_given, choices, independent, max_envs, template.split)


class _SettingsKey(NamedTuple):
    """This key holds all that opening an environment without a template depends on, beside the environment."""

    gamma: float | None
    horizon: float | None
    max_envs: int | None
    choices: bool
    split: Split | None


@dataclass(eq=False)
class Scenario:
    """A scenario holds an environment with its arguments. It is probed once, and each policy gets fresh copies of it.

    Attributes:
        env: Anything that `train` takes as an environment.
        arguments: Its keyword arguments.
        training_task: If the scenario comes from a run, that run's task, with any changes to its arguments.
    """

    env: Env
    arguments: JsonObject | None = None
    training_task: NamedTask | None = None
    _opened: dict[_TemplateKey | _SettingsKey, Problem] = field(default_factory=dict, repr=False)

    @classmethod
    def from_policy(cls, policy: Policy) -> Self | None:
        """Return the scenario in which a policy's run is measured, or None if the policy holds no environment."""
        problem: Problem | None = policy._provenance.home
        if problem is None:
            return None

        pool = problem.pool
        if pool is not None and pool.available:
            env, arguments = pool.source
            scenario = cls(env, arguments, NamedTask(problem.name, pool.arguments))
        else:
            scenario = cls(problem.known_model("measure"))

        # The run has opened the environment already, so it need not be probed again.
        template = episode_template(policy)
        assert template is not None
        scenario._opened[_TemplateKey.of(template)] = problem
        return scenario

    def with_arguments(self, changes: Mapping[str, object] | None) -> Self:
        """Return the same environment with some of its arguments changed, or this scenario if there are no changes."""
        if not changes:
            return self
        task = self.training_task
        if task is not None:
            task = NamedTask(task.name, _updated(task.arguments, changes))
        return type(self)(self.env, _updated(self.arguments, changes), task)

    def open(self, template: Problem | None, settings: ProblemSettings, choices: bool = True) -> Problem:
        """Return a problem for this environment that has played no episode yet.

        Args:
            template: From `episode_template`, it says how the episodes must go. Without one, the settings and the
                environment decide.
            settings: They give `max_envs`, `workers` and any `split`, and without a template also γ and the horizon.
            choices: Without a template, whether the discrete parts of a Dict or Tuple action are unordered choices.
        """
        key: _TemplateKey | _SettingsKey
        if template is None:
            key = _SettingsKey(settings.gamma, settings.horizon, settings.max_envs, choices, settings.split)
        else:
            template = replace(template, split=settings.split or template.split)
            key = _TemplateKey.of(template, settings.max_envs)

        if key not in self._opened:
            if template is None:
                env_settings = replace(settings, env=self.env, env_kwargs=self.arguments)
                self._opened[key] = make_problem(env_settings, choices=choices)
            else:
                self._opened[key] = make_matching_problem(template, self.env, self.arguments, max_envs=key.max_envs)

        problem = self._opened[key].clone()
        problem.set_workers(settings.workers)
        return problem


def episode_template(policy: Policy, horizon_given: bool = False) -> Problem | None:
    """Return a problem without an environment that says how a policy's episodes go: their discount and their end.

    It is None for a policy from a user's own loop that knows no horizon. `horizon_given` says that the user has now
    given the horizon, so that it ends the episodes.
    """
    task = policy._task
    if task.origin == Origin.LOOP and task.horizon is None:
        return None

    if horizon_given or task.origin == Origin.LOG:
        horizon_ends_episodes = True
    elif task.origin == Origin.LOOP:
        horizon_ends_episodes = False
    else:
        horizon_ends_episodes = task.horizon_given

    provenance = policy._provenance
    facts = EnvFacts(independent=provenance.independent, max_steps=provenance.patience)
    pool = EnvPool.without_env(task.interface, task.steps, max_envs=provenance.max_envs, facts=facts)
    discounting = Discounting(task.gamma, task.horizon)
    return EnvProblem(
        "", discounting, task.interface, pool, horizon_given=horizon_ends_episodes, split=provenance.split
    )


def _updated(arguments: JsonObject | None, changes: Mapping[str, object]) -> JsonObject:
    if arguments is None:
        return dict(changes)
    return {**arguments, **changes}
