"""Playing episodes."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from varq_torch.envs.backends import NeedsRestarts, VectorSimulator
from varq_torch.envs.problem import Problem
from varq_torch.envs.seeding import global_chance_kept
from varq_torch.envs.simulators import Simulator
from varq_torch.evaluation.rivals.base import PlayInTurn
from varq_torch.evaluation.rivals.external import ExternalPolicy
from varq_torch.policies.player import Player
from varq_torch.support.errors import warn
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
    paired: bool = True  # whether another policy would meet the same random draws on the same seed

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
    simulator = simulator or problem.simulator()
    unused = deepcopy(rng)
    try:
        return _rollout(problem, player, count, rng, simulator, stop, watch, targets)
    except NeedsRestarts as failure:
        assert problem.pool and isinstance(simulator, VectorSimulator)
        problem.pool.restarts_ended_rows = True
        simulator.leaves_ended_rows = False
        episodes = _rollout(problem, player, count, unused, simulator, stop, watch, targets)
        warn(
            f"{problem.name} fails on rows whose episodes are over: {failure}. So those are begun again while the "
            "others play, and no row may read another's state or a clock that they share."
        )
        return episodes


def _rollout(
    problem: Problem,
    player: Player,
    count: int,
    rng: np.random.Generator,
    simulator: Simulator,
    stop: int | None,
    watch: Watch | None,
    targets: np.ndarray | None,
) -> Episodes:
    returns, scores = np.zeros((2, count))
    overdue = cut = 0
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
    pool = problem.pool if count and (real or not problem.model) else None
    rival = player.rival if isinstance(player, ExternalPolicy) else None
    global_seed = int(Stream.GLOBAL.rng(seed).integers(2**32))
    while True:
        in_turn = bool(rival and rival.in_turn)
        simulator: Simulator | None = None
        if pool:
            simulator = pool.measuring_simulator(count, alpha, one_at_a_time=in_turn)
        elif in_turn:
            simulator = problem.simulator()
            simulator.capacity = 1
        try:
            with global_chance_kept(global_seed):
                episodes = rollout(problem, player, count, Stream.MEASUREMENT.rng(seed), simulator, watch=watch)
            if rival:
                rival.finish()
        except PlayInTurn:
            continue
        if not (pool and pool.found_carrying()):
            break
    if not pool:
        return replace(episodes, paired=not in_turn)
    own_seeds = not pool.kind.rows  # each episode of a plain environment has one, however many play side by side
    return replace(episodes, paired=(own_seeds or not in_turn) and not (pool.in_turn or pool.habits.draws_globally))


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
    discounting = problem.discounting
    overdue = 0
    actions = problem.interface.actions.blank(len(returns))
    reward = np.zeros(len(returns))
    for step in range(problem.most_steps):
        live: Any = slice(None)
        if stop is not None or 8 * np.count_nonzero(simulator.over) > len(returns):  # then picking the rest out pays
            live = np.flatnonzero(~simulator.over)
        if simulator.over.all():
            break
        if stop is not None and problem.env_steps + len(live) > stop:
            raise OutOfSteps
        if isinstance(player, ExternalPolicy):
            actions[~simulator.over] = player.act_in(simulator, step, reward)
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
