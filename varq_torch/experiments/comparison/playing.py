"""One policy's episodes in one scenario."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varq_torch.api.evaluator import Evaluator, Scenario
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.instance import opened
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.evaluation.risks import Risk, make_risk
from varq_torch.evaluation.rollout import Step
from varq_torch.experiments.comparison.candidates import Candidate
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.spaces.actions import ContinuousActions

_MOST_NUMBERS = 2**22  # that are kept of one policy's steps


class Steps(NamedTuple):
    """Each field has a row for each step."""

    episode: np.ndarray
    number: np.ndarray
    observation: np.ndarray  # packed
    mask: np.ndarray
    action: np.ndarray  # [steps, parts], in the environment's own numbers
    reward: np.ndarray


@dataclass(frozen=True)
class Played:
    candidate: Candidate
    problem: Problem
    player: Player
    goal: Risk  # what the policy was made for
    measured: Measurement
    steps: Steps | None  # of its first episodes

    @property
    def figures(self) -> dict[str, Any]:
        return self.measured.figures

    @property
    def returns(self) -> np.ndarray:
        return self.measured.returns


class _Tape:
    """Keeps the steps of as many of the first episodes as fit."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._parts = list[Steps]()
        self._episodes = max(1, _MOST_NUMBERS // ((problem.interface.width + 8) * problem.discounting.steps))

    def __call__(self, step: Step) -> None:
        if step.begins_all:
            self._parts.clear()
        rows = np.flatnonzero(step.live)
        if len(rows := rows[step.episodes.start + rows < self._episodes]):
            action = shown_actions(self._problem, step.actions[rows])
            mask = step.mask
            mask = np.ones((len(rows), self._problem.interface.actions.count), bool) if mask is None else mask[rows]
            own = step.episodes.start + rows, np.full(len(rows), step.number), step.before[rows], mask
            self._parts.append(Steps(*own, action, step.reward[rows]))

    def steps(self) -> Steps | None:
        return Steps(*map(np.concatenate, zip(*self._parts, strict=True))) if self._parts else None


def shown_actions(problem: Problem, actions: np.ndarray) -> np.ndarray:
    """[B, parts], in the environment's own numbers."""
    own = problem.interface.actions
    if isinstance(own, ContinuousActions):
        return own.numbers(actions.astype(float))
    names = problem.action_names()
    return (names[actions] if own.simple and names.dtype.kind == "i" else own.members(actions)).reshape(
        len(actions), -1
    )


def play(
    candidate: Candidate, place: Scenario, settings: ProblemSettings, leader: Policy | None, count: int, taped: bool
) -> Played:
    """Measure the entrant as `evaluate` would. Someone else's policy plays episodes like the `leader`'s."""
    entry = Evaluator.of(candidate.policy, place, settings, leader)
    goal = entry.risk(None)
    risk = goal if goal.alpha == settings.alpha else make_risk("var", settings.alpha)
    player = entry.player()
    tape = _Tape(entry.problem)
    measured = entry.measure(player, risk, count, settings.seed, watch=tape if taped else None)
    return Played(candidate, entry.problem, player, goal, measured, tape.steps())


def numbers_of(problem: Problem) -> dict[str, Any]:
    """The plain attributes of a new environment, by which scenarios may differ."""
    if not problem.pool or isinstance(problem.pool.source[0], str):  # then its arguments say it all
        return {}
    with opened(problem.pool.make) as env:
        own = vars(env.unwrapped).items()
        return {
            name: each for name, each in own if isinstance(each, int | float) and name[0] != "_" and name != "num_envs"
        }
