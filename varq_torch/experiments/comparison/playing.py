"""One policy's episodes in one scenario."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varq_torch.api.policies import entered, playing
from varq_torch.api.run import agent_of
from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.instance import opened
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.history import Sightings
from varq_torch.evaluation.paired import rows_together
from varq_torch.evaluation.report import measure
from varq_torch.evaluation.risks import Risk, make_risk
from varq_torch.evaluation.rollout import Step
from varq_torch.experiments.comparison.entrants import Entrant
from varq_torch.policies.player import Player
from varq_torch.spaces.actions import Amounts
from varq_torch.support.errors import warn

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
    entrant: Entrant
    problem: Problem
    player: Player
    goal: Risk  # what the policy was made for
    figures: dict[str, Any]  # the fields of a report
    returns: np.ndarray
    together: int | None  # so many episodes in a row may share their luck; None if more do
    steps: Steps | None  # of its first episodes


class _Tape:
    """Keeps the steps of as many of the first episodes as fit."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._parts = problem, list[Steps]()
        self._episodes = max(1, _MOST_NUMBERS // ((problem.interface.width + 8) * problem.discounting.steps))

    def __call__(self, step: Step) -> None:
        if step.begins_all:
            self._parts.clear()
        rows = np.flatnonzero(step.live)
        if len(rows := rows[step.episodes.start + rows < self._episodes]):
            action, mask = shown_actions(self._problem, step.actions[rows]), step.mask
            mask = np.ones((len(rows), self._problem.interface.actions.count), bool) if mask is None else mask[rows]
            own = step.episodes.start + rows, np.full(len(rows), step.number), step.before[rows], mask
            self._parts.append(Steps(*own, action, step.reward[rows]))

    def steps(self) -> Steps | None:
        return Steps(*map(np.concatenate, zip(*self._parts, strict=True))) if self._parts else None


def shown_actions(problem: Problem, actions: np.ndarray) -> np.ndarray:
    """[B, parts], in the environment's own numbers."""
    own = problem.interface.actions
    if isinstance(own, Amounts):
        return own.numbers(actions.astype(float))
    names = problem.action_names()
    return (names[actions] if own.simple and names.dtype.kind == "i" else own.members(actions)).reshape(
        len(actions), -1
    )


def play(entrant: Entrant, settings: ProblemSettings, like: Problem | None, count: int, taped: bool) -> Played:
    problem, player, goal = entered(entrant.policy, settings, None, like)
    seen, tape = Sightings(agent_of(entrant.run).histories if entrant.run else []), _Tape(problem)

    def watch(step: Step) -> None:
        seen(step)
        if taped:
            tape(step)

    with playing(problem, player):
        risk = make_risk("var", settings.alpha)
        figures, returns = measure(problem, player, risk, None, count, settings.seed, [], watch)
    if seen.repeat_training():
        warn("The episodes repeat data that training saw, so the figures do not speak of other days.")
    independent = figures["var_lower_bound"] is not None and len(returns) == count
    if independent and seen.distinct_share() < 0.99:
        warn("The episodes replay the same days of a history, so they are not independent, and there is no interval.")
        independent = False
    together = rows_together(problem, count, settings.alpha) if independent else None
    return Played(entrant, problem, player, goal, figures, returns, together, tape.steps())


def numbers_of(problem: Problem) -> dict[str, Any]:
    """The plain attributes of a new environment, by which scenarios may differ."""
    if not (problem.copies and problem.copies.arguments is None):  # or those say it all
        return {}
    with opened(problem.copies.make) as env:
        own = vars(env.unwrapped).items()
        return {
            name: each for name, each in own if isinstance(each, int | float) and name[0] != "_" and name != "num_envs"
        }
