"""This module plays one candidate's episodes in one scenario, and records the first of them for the page."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from varq_torch.api.evaluator import Evaluator
from varq_torch.api.scenario import Scenario
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.measurer import Measurement, combine_watches
from varq_torch.evaluation.rollout import Step, fresh_episodes
from varq_torch.experiments.comparison.candidates import Candidate
from varq_torch.policies.objectives import Objective, make_objective
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.support.errors import InputError
from varq_torch.support.types import JsonObject

# About this many numbers are recorded of one policy's steps, at most.
_MAX_RECORDED_NUMBERS = 2**22
# Beside its observation, a step is taken to need this many numbers.
_OTHER_NUMBERS_PER_STEP = 8


class RecordedSteps(NamedTuple):
    """These arrays hold the steps of some episodes, with a row for each step.

    Attributes:
        episode: [N], the index of the step's episode.
        step: [N], its number within that episode, from 0.
        observation: [N, ...], the packed observation before it.
        mask: [N, actions], which actions were allowed.
        action: [N, action dimension], the action in the environment's units.
        reward: [N], what it earned.
    """

    episode: np.ndarray
    step: np.ndarray
    observation: np.ndarray
    mask: np.ndarray
    action: np.ndarray
    reward: np.ndarray

    @classmethod
    def concatenate(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    @property
    def size(self) -> int:
        return len(self.step)

    def take(self, rows: np.ndarray | slice) -> Self:
        """Return only the steps in these rows."""
        return type(self)(*(array[rows] for array in self))


@dataclass(frozen=True)
class CandidateResult:
    """A candidate's result is what it earned in one scenario, with all that the page needs to show how it acts.

    Attributes:
        candidate: The policy and its name.
        problem: The scenario, opened for this policy.
        player: What played the episodes.
        objective: What the policy was made for, which may be at another level than the comparison.
        measurement: Its returns and metrics, at the comparison's level.
        steps: The steps of its first episodes, if they were recorded.
        quantities: Each episode's total of each quantity that the environment records, by its name.
        returns_by_period: For a backtest with recorded steps, its returns on each of the three periods.
    """

    candidate: Candidate
    problem: Problem
    player: Player
    objective: Objective
    measurement: Measurement
    steps: RecordedSteps | None
    quantities: dict[str, np.ndarray]
    returns_by_period: dict[str, np.ndarray]

    @property
    def name(self) -> str:
        return self.candidate.name

    @property
    def metrics(self) -> JsonObject:
        return self.measurement.metrics

    @property
    def returns(self) -> np.ndarray:
        return self.measurement.returns


class _StepRecorder:
    """A recorder watches a rollout, and keeps the steps of as many of its first episodes as fit in memory."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._parts: list[RecordedSteps] = []
        numbers_per_step = problem.interface.observation_size + _OTHER_NUMBERS_PER_STEP
        self._max_episodes = max(1, _MAX_RECORDED_NUMBERS // (numbers_per_step * problem.discounting.steps))

    def __call__(self, step: Step) -> None:
        if step.begins_all:  # Episodes that are measured again replace the earlier ones.
            self._parts.clear()

        live_rows = np.flatnonzero(step.live)
        rows = live_rows[step.episodes.start + live_rows < self._max_episodes]
        if len(rows) == 0:
            return

        if step.mask is None:
            mask = np.ones((len(rows), self._problem.interface.actions.count), bool)
        else:
            mask = step.mask[rows]
        part = RecordedSteps(
            episode=step.episodes.start + rows,
            step=np.full(len(rows), step.number),
            observation=step.before[rows],
            mask=mask,
            action=actions_in_env_units(self._problem, step.actions[rows]),
            reward=step.reward[rows],
        )
        self._parts.append(part)

    def steps(self) -> RecordedSteps | None:
        """Return all that was recorded, or None if nothing was."""
        if not self._parts:
            return None
        return RecordedSteps.concatenate(self._parts)


class _QuantityRecorder:
    """This recorder watches a rollout, and adds up what the environment records in each episode."""

    def __init__(self) -> None:
        self._parts: dict[str, dict[int, np.ndarray]] = {}  # by name, and then by the first episode of a batch

    def __call__(self, step: Step) -> None:
        if step.begins_all:
            self._parts.clear()
        for name, numbers in step.simulator.records().items():
            batches = self._parts.setdefault(name, {})
            batches[step.episodes.start] = batches.get(step.episodes.start, 0) + np.where(step.live, numbers, 0)

    def totals(self, episodes: int) -> dict[str, np.ndarray]:
        """Return each quantity's totals in the first so many `episodes`."""
        all_totals = {}
        for name, batches in self._parts.items():
            totals = np.zeros(episodes)
            for first, numbers in batches.items():
                totals[first : first + len(numbers)] = numbers[: max(0, episodes - first)]
            if not np.isfinite(totals).all():
                raise InputError(f"The environment has recorded a value of {name} that is not finite.")
            all_totals[name] = totals
        return all_totals


def actions_in_env_units(problem: Problem, actions: np.ndarray) -> np.ndarray:
    """Convert a player's actions to the environment's own numbers [B, action dimension]."""
    codec = problem.interface.actions
    if isinstance(codec, ContinuousActions):
        return codec.to_env_units(actions.astype(float))

    action_ids = problem.action_names()
    if codec.is_plain_discrete and action_ids.dtype.kind == "i":
        decoded = action_ids[actions]
    else:
        decoded = codec.decode(actions)
    return decoded.reshape(len(actions), -1)


def play(
    candidate: Candidate,
    scenario: Scenario,
    settings: ProblemSettings,
    reference: Policy | None,
    episodes: int,
    record_steps: bool,
    period: str | None = None,
) -> CandidateResult:
    """Measure a candidate as `evaluate` would. An external policy's episodes end where the `reference` policy's do."""
    common = settings
    if reference is not None and not settings.split:  # Runs with different splits must still play the same days.
        common = replace(settings, split=reference._provenance.split)
    evaluator = Evaluator.of(candidate.policy, scenario, common, like=reference)
    evaluator = evaluator.reporting(period, settings.split)
    objective = evaluator.objective()
    measured_objective = objective
    if objective.alpha != settings.alpha:
        measured_objective = make_objective("var", settings.alpha)

    player = evaluator.player()
    recorder = _StepRecorder(evaluator.problem)
    quantities = _QuantityRecorder()
    watch = combine_watches(quantities, recorder if record_steps else None)
    measurement = evaluator.measure(player, measured_objective, episodes, settings.seed, watch=watch)

    returns_by_period = {}
    if measurement.backtest and record_steps:
        returns_by_period = _returns_by_period(evaluator, measurement, settings)
    totals = quantities.totals(len(measurement.returns))
    return CandidateResult(
        candidate, evaluator.problem, player, objective, measurement, recorder.steps(), totals, returns_by_period
    )


def _returns_by_period(evaluator: Evaluator, measured: Measurement, settings: ProblemSettings) -> dict[str, np.ndarray]:
    """Return a policy's returns on each of a history's three periods, of which one may be `measured` already."""
    assert measured.backtest is not None
    periods = measured.backtest.periods
    returns = {periods.reported.name: measured.returns}
    for period in periods.three:
        if period.name not in returns:
            other = evaluator.reporting(period.name)
            with other.playing():
                returns[period.name] = fresh_episodes(other.problem, other.player(), 1, settings.seed).returns
    return returns
