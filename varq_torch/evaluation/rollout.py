"""Playing episodes."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.envs.simulators import Simulator
from varq_torch.evaluation.outsider import Outsider
from varq_torch.policies.player import Player
from varq_torch.support.machine import check_memory
from varq_torch.support.seeds import Stream

_LOST_IN_ROUNDING = 1e-20  # a discount below this adds nothing to a float64 return
_WORTH_FINISHING = 1000  # steps that are played even so, for the score


class OutOfSteps(Exception):
    """The next step would pass the budget."""


@dataclass(frozen=True)
class Episodes:
    returns: np.ndarray  # discounted
    scores: np.ndarray  # undiscounted; NaN for an episode that was not played to its end
    overdue: int = 0  # so many were not over at the horizon
    cut: int = 0  # and so many, when they were stopped
    together: int = 1  # so many in a row came from one reset of a vector environment, and may share their luck

    def __len__(self) -> int:
        return len(self.returns)


class Step(NamedTuple):
    """What a batch of episodes has just done."""

    number: int  # from 0
    episodes: slice  # their places among all that are played
    simulator: Simulator
    live: np.ndarray  # which of them played
    before: np.ndarray  # their observations
    mask: np.ndarray | None
    actions: np.ndarray
    reward: np.ndarray

    @property
    def begins_all(self) -> bool:
        """Whether it is the very first. Episodes that are measured again begin anew."""
        return self.number == self.episodes.start == 0


Watch = Callable[[Step], None]


def rollout(
    problem: Problem,
    player: Player,
    count: int,
    rng: np.random.Generator,
    simulator: Simulator | None = None,
    stop: int | None = None,
    watch: Watch | None = None,
    targets: np.ndarray | None = None,
) -> Episodes:
    """Play `count` episodes: in the problem's simulator unless another is given, and each for its own first target if
    there are `targets`.

    Which episodes they are does not depend on how many run side by side. The problem's `env_steps` never pass `stop`.
    """
    check_memory(f"{count:,} episodes", 64 * count, "Lower --episodes.")
    if not count:
        return Episodes(np.zeros(0), np.zeros(0))
    simulator, (returns, scores), overdue, cut = simulator or problem.simulator(), np.zeros((2, count)), 0, 0
    blocks = range(0, count, simulator.block)
    for block, chance in zip(blocks, rng.spawn(len(blocks)), strict=True):
        end = min(count, block + simulator.block)
        for first in range(block, end, simulator.capacity):
            rows = slice(first, min(end, first + simulator.capacity))
            simulator.start(rows.stop - first, chance)
            target = player.first(rows.stop - first) if targets is None else targets[rows].copy()
            overdue += _play(simulator, problem, player, target, returns[rows], scores[rows], rows, stop, watch)
            cut += int(np.count_nonzero(~simulator.over))
    return Episodes(returns, scores, overdue, cut, simulator.capacity if simulator.shares_chance else 1)


def fresh_episodes(
    problem: Problem,
    player: Player,
    count: int,
    seed: int,
    alpha: float = 0.5,
    real: bool = False,
    watch: Watch | None = None,
) -> Episodes:
    """Episodes that played no part in training or calibration, and whose figures at `alpha` may be reported.

    They are played on the model if it is known, unless they must be `real`.
    """
    copies = problem.copies if count and (real or not problem.model) else None
    while True:
        simulator = copies.measuring_simulator(count, alpha) if copies else None
        episodes = rollout(problem, player, count, Stream.MEASUREMENT.rng(seed), simulator, watch=watch)
        if not (copies and copies.found_carrying()):
            return episodes


def _play(
    simulator: Simulator,
    problem: Problem,
    player: Player,
    target: np.ndarray,
    returns: np.ndarray,
    scores: np.ndarray,
    rows: slice,
    stop: int | None,
    watch: Watch | None,
) -> int:
    """Gives how many were not over at the horizon."""
    discounting, overdue = problem.discounting, 0
    actions = problem.interface.actions.blank(len(returns))
    for step in range(problem.most_steps):
        live: Any = slice(None)
        if stop is not None or 8 * np.count_nonzero(simulator.over) > len(returns):  # then picking the rest out pays
            live = np.flatnonzero(~simulator.over)
        if simulator.over.all():
            break
        if stop is not None and problem.env_steps + len(live) > stop:
            raise OutOfSteps
        if isinstance(player, Outsider):
            actions[~simulator.over] = player.act_in(simulator, step)
        else:
            mask = None if simulator.mask is None else simulator.mask[live]
            actions[live], target[live] = player.act(
                target[live], simulator.observation[live], max(1, discounting.steps - step), mask
            )
        before: Any = (~simulator.over, simulator.observation.copy(), copy(simulator.mask)) if watch else ()
        target = player.after(target, reward := simulator.step(actions))
        if watch:
            watch(Step(step, rows, simulator, before[0], before[1], before[2], actions, reward))
        returns += discounting.gamma**step * reward
        scores += reward
        if step + 1 == discounting.steps:
            overdue = int(np.count_nonzero(~simulator.over))
        if step >= _WORTH_FINISHING and discounting.gamma**step < _LOST_IN_ROUNDING:
            break
    if step + 1 != (discounting.horizon and problem.most_steps):
        scores[~simulator.over] = np.nan
    return overdue
