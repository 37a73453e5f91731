"""The one way in which a policy meets an environment: where it is measured, and what plays it there."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.make import make_alike, make_problem
from varq_torch.envs.pool import EnvPool, lost
from varq_torch.envs.problem import EnvProblem, Problem
from varq_torch.evaluation.logs.translated import Translated
from varq_torch.evaluation.measuring.measurer import Measurement, measure
from varq_torch.evaluation.risks import Risk, make_risk
from varq_torch.evaluation.rivals.external import ExternalPolicy, playing_as_given
from varq_torch.evaluation.rollout import Watch
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.policies.provenance import Provenance
from varq_torch.spaces.observations import UNKNOWN, layout, space_to_json
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Discounting
from varq_torch.tabular.reference import Optimum


class _Terms(NamedTuple):
    """All that opening an environment depends on, beside the environment."""

    discounting: Discounting
    horizon_ends_episodes: bool
    choices: bool
    independent: bool
    max_envs: int | None

    @classmethod
    def of(cls, plan: Problem, max_envs: int | None = None) -> Self:
        pool = plan.pool
        independent = bool(pool and pool.independent)
        most = max_envs or (pool.most if pool else None)
        return cls(plan.discounting, plan.horizon_given, plan.interface.choices, independent, most)


@dataclass(eq=False)
class Scenario:
    """An environment as the user gave it. It is studied once, and each policy then gets fresh copies of it.

    Attributes:
        task: The name and the arguments that the run was trained with, if the place is a run's own.
    """

    env: Any
    arguments: dict[str, Any] | None = None
    task: tuple[str, dict[str, Any] | None] | None = None
    _opened: list[tuple[object, Problem]] = field(default_factory=list, repr=False)

    @classmethod
    def home_of(cls, policy: Any) -> Self | None:
        """Return the place in which a policy's run is measured, as that was loaded; None if it has none."""
        home: Problem | None = policy._goal.provenance.home if isinstance(policy, Policy) else None
        if home is None:
            return None
        pool = home.pool
        if pool and pool.available:
            place = cls(*pool.source, task=(home.name, pool.arguments))
        else:
            place = cls(home.model)
        plan = plan_of(policy)
        assert plan is not None
        place._opened.append((_Terms.of(plan), home))
        return place

    def changed(self, changes: Mapping[str, Any] | None) -> Self:
        """Return the same environment with other arguments."""
        if not changes:
            return self
        task = self.task and (self.task[0], (self.task[1] or {}) | dict(changes))
        return type(self)(self.env, (self.arguments or {}) | dict(changes), task)

    def open(self, plan: Problem | None, settings: ProblemSettings, choices: bool = True) -> Problem:
        """Open it for a policy that has this `plan`. Without one, the settings and the environment decide."""
        terms: object = settings.gamma, settings.horizon, settings.max_envs, choices
        if plan is not None:
            terms = _Terms.of(plan, settings.max_envs)
        problem = next((each for known, each in self._opened if known == terms), None)
        if problem is None:
            if isinstance(terms, _Terms) and plan is not None:
                problem = make_alike(plan, self.env, self.arguments, max_envs=terms.max_envs)
            else:
                problem = make_problem(replace(settings, env=self.env, env_kwargs=self.arguments), choices=choices)
            self._opened.append((terms, problem))
        problem = problem.twin()
        problem.share_among(settings.workers)
        return problem


def plan_of(policy: Policy, horizon_given: bool = False) -> Problem | None:
    """Return a problem without an environment, which says how the policy's episodes go; None if it does not know."""
    task = policy._task
    known = policy._goal.provenance
    if task.origin == "loop" and task.horizon is None:
        return None
    pool = EnvPool(lost, task.interface, task.steps, known.max_envs)
    pool.independent = known.independent
    pool.patience = known.patience
    ends_episodes = horizon_given or task.origin == "log" or (task.horizon_given and task.origin != "loop")
    return EnvProblem("", Discounting(task.gamma, task.horizon), task.interface, pool, horizon_given=ends_episodes)


@dataclass(frozen=True)
class Evaluator:
    """A policy of any kind, in an opened environment.

    Attributes:
        policy: One of ours, which now knows its task, or someone else's as it was given.
    """

    policy: Any
    problem: Problem

    @classmethod
    def of(cls, policy: Any, place: Scenario, settings: ProblemSettings, like: Policy | None = None) -> Self:
        """Put a policy in a place. Someone else's plays episodes `like` one of ours, if one is given."""
        if isinstance(policy, Policy):
            return cls(*_fitted(policy, place, settings))
        plan = plan_of(like, settings.horizon is not None) if like else None
        return cls(policy, place.open(plan, replace(settings, workers=None)))  # it is shown the observations themselves

    @property
    def provenance(self) -> Provenance:
        return self.policy._goal.provenance if isinstance(self.policy, Policy) else Provenance()

    def risk(self, alpha: float | None) -> Risk:
        """Return what the policy was made for, at this level or else at its own. Someone else's is judged by VaR."""
        if not isinstance(self.policy, Policy):
            return make_risk("var", alpha or ProblemSettings.alpha)
        goal = self.policy._goal
        return make_risk(goal.risk, alpha or goal.alpha, goal.mean_weight, goal.threshold, goal.limit)

    def player(self) -> Player:
        """Return what plays the policy here."""
        if not isinstance(self.policy, Policy):
            return ExternalPolicy(self.policy, self.problem)
        player = self.policy._player
        if hasattr(player.values, "chooser"):
            player = replace(player, values=values_like(player.values))
            player.values.frozen = True  # type: ignore[attr-defined]
        if self.policy._task.origin == "log":
            player = replace(player, values=Translated(player.values, self.policy._task, self.problem))
        return player

    @contextmanager
    def playing(self) -> Iterator[None]:
        """Within the block, episodes can be played, with the run's own number of threads."""
        with ExitStack() as stack:
            stack.enter_context(self.problem.playing())
            if not isinstance(self.policy, Policy):
                stack.enter_context(playing_as_given(self.problem.interface))
            if threads := self.provenance.threads:
                from varq_torch.training.devices import limited_threads  # a solved policy must not import torch

                stack.enter_context(limited_threads(threads))
            yield

    def measure(
        self,
        player: Player,
        risk: Risk,
        episodes: int,
        seed: int,
        predicted: float | None = None,
        optimum: Optimum | None = None,
        watch: Watch | None = None,
    ) -> Measurement:
        optima = [optimum] if optimum else []
        with self.playing():
            return measure(self.problem, player, risk, predicted, episodes, seed, optima, self.provenance, watch)


def values_like(values: Any, compiled: bool = False, **changes: Any) -> Any:
    """Return learned values that read the same Q-function, through kernels if they are asked for and there."""
    from varq_torch.training.learner import load_kernels  # a solved policy must not import torch

    kernels = load_kernels() if compiled else None
    return (kernels.FastValues if kernels else type(values))(values.chooser.changed(**changes))


def _fitted(policy: Policy, place: Scenario, settings: ProblemSettings) -> tuple[Policy, Problem]:
    """Open the place for one of our policies, and check that they fit. One from a user's loop now learns its task."""
    task = policy._task
    if settings.gamma not in (None, task.gamma):
        raise InputError(f"The policy is for gamma {task.gamma:g}, and cannot be measured with {settings.gamma:g}.")
    if settings.horizon not in (None, task.horizon) and (task.horizon or task.origin != "loop"):
        raise InputError(f"The policy plans for a horizon of {task.horizon}, and not for {settings.horizon:g}.")
    plan = plan_of(policy, settings.horizon is not None)
    problem = place.open(plan, replace(settings, gamma=task.gamma), task.interface.choices)
    if task.origin == "log":
        return policy, problem
    own = task.interface
    real = problem.interface
    real.offset = own.offset
    values: Any = policy._player.values
    seen = values.chooser.q.spaces_expected()[0] if task.origin == "loop" else own.observation_space
    if seen != UNKNOWN and layout(seen) != layout(real.observation_space):
        raise InputError(f"The policy's observations are {seen}, and env has {real.observation_space}.")
    if task.origin == "loop":
        from varq_torch.policies.learned import check_fits

        check_fits(values.chooser.q, real)
        info = problem.info
        player = replace(policy._player, values=values_like(values, True, task=info))
        return Policy(info, player, policy._goal), problem
    if space_to_json(own.action_space) != space_to_json(real.action_space):
        raise InputError(f"The policy's actions are {own.action_space}, and env has {real.action_space}.")
    if task.valid is not None and not np.array_equal(task.state_names, problem.state_names()):  # type: ignore[arg-type]
        raise InputError("env must have the same ids of states as the policy's model.")
    return policy, problem
