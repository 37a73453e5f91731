"""An evaluator puts a policy of any kind into a scenario. `evaluate`, `calibrate` and `compare` all go through it.

A solved policy must not import torch, so the modules that need it are imported inside the functions.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self, TypeGuard

import numpy as np
from gymnasium import Space

from varq_torch.api.scenario import Scenario, episode_template
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.history.periods import Split
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.logs.translated import TranslatedValues
from varq_torch.evaluation.measuring.measurer import Measurement, measure
from varq_torch.evaluation.rivals.base import UserPolicy
from varq_torch.evaluation.rivals.external import ExternalPolicy, raw_actions
from varq_torch.evaluation.rollout import Watch
from varq_torch.policies.objectives import Objective, VaR
from varq_torch.policies.player import Player, Values
from varq_torch.policies.policy import Policy
from varq_torch.policies.provenance import Provenance
from varq_torch.policies.task import Origin, TaskInfo
from varq_torch.spaces.structure import UNKNOWN_SPACE, layout, space_to_json
from varq_torch.support.errors import InputError
from varq_torch.tabular.reference import Optimum

if TYPE_CHECKING:
    from varq_torch.policies.learned import LearnedValues


@dataclass(frozen=True)
class Evaluator:
    """An evaluator holds a policy and an opened environment that fits it, and measures the one in the other.

    Attributes:
        policy: A `Policy`, which now knows its task, or an external policy as it was given.
        problem: The opened environment.
    """

    policy: Policy | UserPolicy
    problem: Problem

    @classmethod
    def of(
        cls, policy: Policy | UserPolicy, scenario: Scenario, settings: ProblemSettings, like: Policy | None = None
    ) -> Self:
        """Open a scenario for a policy.

        Args:
            policy: A `Policy`, or an external one.
            scenario: The environment.
            settings: They give γ, the horizon, `max_envs` and `workers`.
            like: An external policy's episodes are discounted and ended as those of this one are.

        Raises:
            InputError: If a `Policy` does not fit the environment or the settings.
        """
        if isinstance(policy, Policy):
            problem = _open_for_policy(policy, scenario, settings)
            return cls(_fit_to_problem(policy, problem), problem)

        template = None
        if like is not None:
            template = episode_template(like, horizon_given=settings.horizon is not None)
        # An external policy needs the raw observations, which workers do not send back.
        return cls(policy, scenario.open(template, replace(settings, workers=None)))

    def reporting(self, period: str | None, split: Split | None = None) -> Self:
        """Return the evaluator for another period of a history. Anything but a history refuses both arguments."""
        return replace(self, problem=self.problem.reporting(period, split))

    @property
    def provenance(self) -> Provenance:
        """The provenance is what the policy's run knows. An external policy has the defaults."""
        if isinstance(self.policy, Policy):
            return self.policy._provenance
        return Provenance()

    def objective(self, alpha: float | None = None) -> Objective:
        """Return what the policy was made for, at the level `alpha` or else its own. An external one gets VaR."""
        if isinstance(self.policy, Policy):
            objective = self.policy._objective
        else:
            objective = VaR(ProblemSettings.alpha)
        if alpha is None:
            return objective
        return replace(objective, alpha=alpha)

    def player(self) -> Player:
        """Return the player that acts for the policy in rollouts. The policy itself is left as it is."""
        if not isinstance(self.policy, Policy):
            return ExternalPolicy(self.policy, self.problem)

        values = self.policy._player.values
        if are_learned(values):
            # The weights do not change during a measurement, so its copy of the values may cache their actions.
            values = type(values)(values.chooser.replace(), frozen=True)
        if self.policy._task.origin == Origin.LOG:
            values = TranslatedValues(values, self.policy._task, self.problem)
        return replace(self.policy._player, values=values)

    @contextmanager
    def playing(self) -> Iterator[None]:
        """Within the block, let episodes be played, with the number of threads that the policy's run had."""
        with ExitStack() as stack:
            stack.enter_context(self.problem.playing())
            if not isinstance(self.policy, Policy):
                stack.enter_context(raw_actions(self.problem.interface))
            if self.provenance.threads:
                from varq_torch.training.devices import limited_threads

                stack.enter_context(limited_threads(self.provenance.threads))
            yield

    def measure(
        self,
        player: Player,
        objective: Objective,
        episodes: int,
        seed: int,
        predicted: float | None = None,
        optimum: Optimum | None = None,
        watch: Watch | None = None,
    ) -> Measurement:
        """Play fresh episodes, and return their returns and metrics.

        Args:
            player: The result of `player()`.
            objective: What to measure, and at which level.
            episodes: How many to play.
            seed: Seeds them.
            predicted: What the policy's values predict, for the report.
            optimum: The bounds on the optimum of a known model, for the report.
            watch: It is called after each step.
        """
        optima = [] if optimum is None else [optimum]
        with self.playing():
            return measure(self.problem, player, objective, predicted, episodes, seed, optima, self.provenance, watch)


def are_learned(values: Values) -> TypeGuard["LearnedValues"]:
    """Return whether the values read a Q-function, without importing torch to find out."""
    return hasattr(values, "chooser")


def compiled_values(values: "LearnedValues", task: TaskInfo) -> "LearnedValues":
    """Return values for this task that read the same Q-function, through the kernels if those are available."""
    from varq_torch._kernels import choose

    return choose.values_class(compiled=True)(values.chooser.replace(task=task))


def _open_for_policy(policy: Policy, scenario: Scenario, settings: ProblemSettings) -> Problem:
    """Open a scenario with the policy's discount and horizon, and refuse settings that ask for others."""
    task = policy._task
    if settings.gamma is not None and settings.gamma != task.gamma:
        raise InputError(f"The policy is for gamma {task.gamma:g}, and cannot be measured with {settings.gamma:g}.")

    takes_any_horizon = task.origin == Origin.LOOP and not task.horizon
    if settings.horizon is not None and settings.horizon != task.horizon and not takes_any_horizon:
        raise InputError(f"The policy plans for a horizon of {task.horizon}, and not for {settings.horizon:g}.")

    template = episode_template(policy, horizon_given=settings.horizon is not None)
    return scenario.open(template, replace(settings, gamma=task.gamma), choices=task.interface.choices)


def _fit_to_problem(policy: Policy, problem: Problem) -> Policy:
    """Check that the policy's spaces are the problem's, and have the problem pack observations as the policy expects.

    Returns:
        The policy itself, or for one from a user's own loop, a copy that knows the problem's task.
    """
    task = policy._task
    if task.origin == Origin.LOG:  # `TranslatedValues` checks it, and converts between the two.
        return policy

    problem.interface.offset = task.interface.offset
    if task.origin == Origin.LOOP:
        return _fit_loop_policy(policy, problem)

    _check_observation_space(task.interface.observation_space, problem)
    policy_actions = task.interface.action_space
    env_actions = problem.interface.action_space
    if space_to_json(policy_actions) != space_to_json(env_actions):
        raise InputError(f"The policy's actions are {policy_actions}, and env has {env_actions}.")

    is_tabular = task.valid is not None
    if is_tabular and not np.array_equal(np.asarray(task.state_names), problem.state_names()):
        raise InputError("env must have the same ids of states as the policy's model.")
    return policy


def _fit_loop_policy(policy: Policy, problem: Problem) -> Policy:
    """Return a copy of a policy from a user's own loop that knows its task, which was only guessed until now."""
    from varq_torch.policies.learned import check_actions_match

    values = policy._player.values
    assert are_learned(values)
    q = values.chooser.q
    observation_space, _ = q.spaces_expected()
    _check_observation_space(observation_space, problem)
    check_actions_match(q, problem.interface)

    task = problem.info
    player = replace(policy._player, values=compiled_values(values, task))
    return policy._replace(task=task, player=player)


def _check_observation_space(expected: Space, problem: Problem) -> None:
    """Raise an `InputError` unless the problem's observations are laid out as the policy expects."""
    actual = problem.interface.observation_space
    if expected != UNKNOWN_SPACE and layout(expected) != layout(actual):
        raise InputError(f"The policy's observations are {expected}, and env has {actual}.")
