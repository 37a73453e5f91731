"""A warm start: where it begins, whether its values fit the task, and falling back on them."""

import copy
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.config.constants import WarmStartConstants
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.contest import Calibrated
from varq_torch.evaluation.calibration.trials import Aim
from varq_torch.evaluation.measuring.history import History
from varq_torch.evaluation.risks import Risk
from varq_torch.evaluation.rollout import rollout
from varq_torch.nn.scale import ReturnScale
from varq_torch.support.errors import InputError, warn
from varq_torch.support.seeds import Stage, Stream
from varq_torch.training.learner import restore_own_state
from varq_torch.training.updates import Batch, transitions_of


@dataclass(frozen=True)
class Start:
    weights: dict[str, Any]
    scale: ReturnScale
    aim: Aim | None  # as the earlier run calibrated it
    histories: list[History]  # the days that the weights have seen
    algorithm: dict[str, Any] | None = None  # the state that a subclass of the algorithm has added

    def put_in(self, algorithm: Algorithm) -> None:
        try:
            algorithm.q.load_state_dict(self.weights)
        except RuntimeError as error:
            raise InputError(f"The earlier run's weights do not fit these spaces. {error}") from None
        restore_own_state(algorithm, self.algorithm)
        algorithm.scale = self.scale
        algorithm.update_target(1.0)


def keep_the_better(start: Start, algorithm: Algorithm, agent: Agent, risk: Risk) -> bool:
    """Play the calibrated policy and the `start` on the same draws. True if the start won, and is now in place."""
    weights, own = copy.deepcopy((algorithm.q.state_dict(), algorithm._own_state()))
    trained = replace(start, weights=weights, scale=algorithm.scale, algorithm=own)
    chosen = agent.aim(risk, calibrating=True)
    problem = agent.problem
    before = agent.problem.env_steps

    def score(aim: Aim, caution: float) -> float:
        rng = Stream.CALIBRATION.rng(agent.recipe.seed, Stage.AGAINST_THE_START)
        return risk.score(rollout(problem, agent.player(risk, aim), max(chosen.episodes // 3, 1), rng).returns, caution)

    new = score(chosen.aim, 0.0)
    start.put_in(algorithm)
    aim = start.aim or agent.aim(risk, calibrating=False).aim
    won = bool(score(aim, 0.5) > new)
    if won:
        warn("Training made the policy worse, so the run keeps the weights that it began with. More --steps may help.")
    else:
        trained.put_in(algorithm)
    steps = (chosen.steps or 0) + problem.env_steps - before
    agent.calibrated = {risk: Calibrated(aim if won else chosen.aim, chosen.episodes, steps)}
    agent.note(kept_start=won)
    return won


@dataclass
class Misfit:
    """Whether a warm start's batches refute its values, as they do in a task that has changed.

    It tests the first batches, and again whenever the transitions that they are drawn from have doubled. A wrong answer
    changes only how training goes on, and never a measured figure.
    """

    refuted: bool = False
    looked_at: float = 0.0  # so many distinct transitions
    evidence: list[Batch] = field(default_factory=list)

    def look(
        self, algorithm: Algorithm, batch: Batch, distinct: float, horizon: float, test: WarmStartConstants
    ) -> None:
        """An error at each step adds up over the effective `horizon`, so a long one narrows the margin."""
        if distinct <= 2 * self.looked_at:
            return
        span = float(np.mean(batch.get("span", 1)))
        self.evidence.append(_evidence(algorithm, batch, test.margin * (span / horizon) ** 0.5, test))
        if len(self.evidence) == test.batches:
            rows = {name: np.concatenate([each[name] for each in self.evidence]) for name in self.evidence[0]}
            self.refuted = _share_refuting(rows, distinct, test) >= test.refuting
            self.looked_at = distinct
            self.evidence = []


def _evidence(algorithm: Algorithm, batch: Batch, margin: float, test: WarmStartConstants) -> Batch:
    """How hard the loss pulls each transition's lower and upper cells up, and down.

    Each pull is taken with the values already moved that way by the `margin`, so that small errors do not count.
    """
    with torch.random.fork_rng(devices=[]):
        values, (above, below) = algorithm.slopes(transitions_of(batch, algorithm), (margin, -margin))
    pulls = [half.sum(axis=1) for pull in (-above, below) for half in np.array_split(pull, 2, axis=1)]
    rows = {"value": values.mean(axis=1), "pulls": np.column_stack(pulls)}
    for name in ("observation", "action"):
        flat = batch[name].reshape(len(values), -1)
        rows[name] = flat[:, :: 1 + (flat.shape[1] - 1) // test.most_columns]
    return {name: each[:: 1 + len(values) // test.most_rows].copy() for name, each in rows.items()}


def _share_refuting(rows: Batch, distinct: float, test: WarmStartConstants) -> float:
    """The share of the rows that lie in a group of like transitions which is pulled one way, beyond chance."""
    size = len(rows["value"])
    anywhere = np.zeros(size, np.int64)
    places = [anywhere, *map(_bins, (rows["value"], *rows["observation"].T))]
    actions = [anywhere, *map(_bins, rows["action"].T)]
    refuting = np.zeros(size, bool)
    for place, action in product(places, actions):
        group = np.unique(place * size + action, return_inverse=True)[1]
        drawn = np.bincount(group)
        count = drawn / (1 + size / distinct)  # a transition that is drawn twice tells no more
        for pull in rows["pulls"].T:
            mean = np.bincount(group, pull) / drawn
            variance = np.bincount(group, (pull - mean[group]) ** 2) / drawn
            refuting |= ((count >= test.least_rows) & (mean > test.standard_errors * np.sqrt(variance / count)))[group]
    return float(refuting.mean())


def _bins(column: np.ndarray) -> np.ndarray:
    """Ids each by themselves, and numbers by quartile."""
    if column.dtype == np.int64:
        return np.unique(column, return_inverse=True)[1]
    return np.searchsorted(np.quantile(column, [0.25, 0.5, 0.75]), column)
