"""A rollout plays episodes of a policy side by side, and returns what they earned."""

from collections.abc import Callable
from copy import copy, deepcopy
from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import numpy as np

from varq_torch.envs.pool import EnvPool
from varq_torch.envs.problem import Problem
from varq_torch.envs.seeding import preserve_global_rngs
from varq_torch.envs.simulators import NeedsRestarts, Simulator
from varq_torch.evaluation.rivals.base import NeedsSequentialPlay
from varq_torch.evaluation.rivals.external import ExternalPolicy
from varq_torch.exceptions import EnvWarning
from varq_torch.policies.player import Player
from varq_torch.support.errors import warn
from varq_torch.support.machine import check_memory
from varq_torch.support.seeds import Stream

_BYTES_PER_EPISODE = 64
_NEGLIGIBLE_DISCOUNT = 1e-20  # A reward with a smaller discount adds nothing to a float64 return.
_MIN_STEPS = 1000  # So many steps are played whatever the discount is, for the undiscounted score.
_SKIP_ENDED_RATIO = 8  # Once more than one episode in so many is over, it pays to pick out the others.


class OutOfSteps(Exception):
    """The next step would pass the budget."""


@dataclass(frozen=True)
class Episodes:
    """These are the results of N episodes, in the order in which they were played.

    Attributes:
        returns: [N], the discounted returns.
        scores: [N], the undiscounted returns. An episode that was not played to its end has NaN.
        overdue: So many episodes were not over at the horizon.
        cut: So many were not over when they were stopped, which may be later.
        group_size: So many in a row came from one reset of a vector environment, and may share random draws.
        paired: Whether another policy would get the same random draws from the same seed.
    """

    returns: np.ndarray
    scores: np.ndarray
    overdue: int = 0
    cut: int = 0
    group_size: int = 1
    paired: bool = True

    def __len__(self) -> int:
        return len(self.returns)


class Step(NamedTuple):
    """A step describes what a batch of B episodes has just done. Its arrays may be reused, so copy what you keep.

    Attributes:
        number: The index of the step in its episodes, from 0.
        episodes: The batch's indices among all the episodes of the rollout.
        simulator: It holds the state after the step.
        live: [B], True for the episodes that were not yet over, and so took the step.
        before: [B, ...], the packed observations before the step.
        mask: [B, actions], the action masks before the step, if there are any.
        actions: [B, ...], the actions that were taken.
        reward: [B], their rewards.
    """

    number: int
    episodes: slice
    simulator: Simulator
    live: np.ndarray
    before: np.ndarray
    mask: np.ndarray | None
    actions: np.ndarray
    reward: np.ndarray

    @property
    def begins_all(self) -> bool:
        """This is True for a rollout's very first step. A rollout may start again, so a watch must then forget all."""
        return self.number == 0 and self.episodes.start == 0


# A watch is a callback that a rollout calls after each step.
Watch: TypeAlias = Callable[[Step], None]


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
    """Play `count` episodes. Which episodes they are does not depend on how many run side by side.

    Args:
        problem: Gives the discount, the horizon and by default the simulator.
        player: Plays the policy.
        count: The number of episodes.
        rng: Seeds them.
        simulator: Where to play, if not in the problem's own simulator.
        stop: A value that the problem's `env_steps` must not pass.
        watch: Is called after each step.
        targets: [count], a first target for each episode in place of the player's.

    Raises:
        OutOfSteps: The next step would pass `stop`.
    """
    check_memory(f"{count:,} episodes", _BYTES_PER_EPISODE * count, "Lower --episodes.")
    if not count:
        return Episodes(np.zeros(0), np.zeros(0))
    if simulator is None:
        simulator = problem.simulator()

    runner = _Runner(problem, player, simulator, stop, watch)
    unused_rng = deepcopy(rng)
    try:
        return runner.play(count, rng, targets)
    except NeedsRestarts as failure:
        assert problem.pool
        problem.pool.restart_ended_rows(simulator)
        episodes = runner.play(count, unused_rng, targets)
        warn(
            f"{problem.name} fails on rows whose episodes are over: {failure}. So those are begun again while the "
            "others play, and no row may read another's state or a clock that they share.",
            EnvWarning,
        )
        return episodes


def fresh_episodes(
    problem: Problem,
    player: Player,
    count: int,
    seed: int,
    alpha: float = 0.5,
    real: bool = False,
    watch: Watch | None = None,
) -> Episodes:
    """Play episodes that had no part in training or calibration, so that their statistics may be reported.

    Args:
        problem: Where to play.
        player: Plays the policy.
        count: The number of episodes. A history plays each first day of its reported period once, unless this is 0.
        seed: Seeds them, and the global generators while they are played.
        alpha: The level that will be reported. A lower one needs more resets of a vector environment.
        real: Whether to play in the environment even if its model is known.
        watch: Is called after each step.
    """
    pool = None
    if count and (real or not problem.model):
        pool = problem.pool
    if count and problem.periods:
        count = len(problem.periods.first_days(problem.periods.reported))
    adapter = player.adapter if isinstance(player, ExternalPolicy) else None
    global_seed = int(Stream.GLOBAL.rng(seed).integers(2**32))

    # Playing may show that the policy or the environment has a memory. Then all the episodes are played again, in turn.
    while True:
        one_at_a_time = bool(adapter and adapter.sequential)
        simulator = _measuring_simulator(problem, pool, count, alpha, one_at_a_time)
        try:
            with preserve_global_rngs(global_seed):
                episodes = rollout(problem, player, count, Stream.MEASUREMENT.rng(seed), simulator, watch=watch)
            if adapter:
                adapter.finish()
        except NeedsSequentialPlay:
            continue
        if not (pool and pool.detect_carryover()):
            return replace(episodes, paired=_is_paired(problem, pool, one_at_a_time))


def _measuring_simulator(
    problem: Problem, pool: EnvPool | None, count: int, alpha: float, one_at_a_time: bool
) -> Simulator | None:
    """Return the simulator for fresh episodes, or None if the problem's own will do."""
    if pool and problem.periods:
        return problem.backtest_simulator(problem.periods.first_days(problem.periods.reported), one_at_a_time)
    if pool:
        return pool.measuring_simulator(count, alpha, one_at_a_time=one_at_a_time)
    if not one_at_a_time:
        return None
    simulator = problem.simulator()
    simulator.capacity = 1
    return simulator


def _is_paired(problem: Problem, pool: EnvPool | None, one_at_a_time: bool) -> bool:
    """Return whether another policy that is played side by side would get the same draws from the same seed."""
    if not pool:
        return not one_at_a_time
    if pool.sequential or pool.profile.uses_global_rng:
        return False
    if problem.periods and not pool.profile.draws:
        return True
    # Each episode of a plain environment has its own seed, however many are played side by side.
    return not (one_at_a_time and pool.profile.is_vector)


@dataclass(frozen=True)
class _Runner:
    """A runner plays the episodes of one rollout, in batches that fill its simulator."""

    problem: Problem
    player: Player
    simulator: Simulator
    stop: int | None
    watch: Watch | None

    def play(self, count: int, rng: np.random.Generator, targets: np.ndarray | None) -> Episodes:
        """Play all the episodes. Each block of them has its own generator, however it is split into batches."""
        simulator = self.simulator
        simulator.rewind()
        returns = np.zeros(count)
        scores = np.zeros(count)
        overdue = 0
        cut = 0

        block_starts = range(0, count, simulator.block)
        for block_start, block_rng in zip(block_starts, rng.spawn(len(block_starts)), strict=True):
            block_end = min(count, block_start + simulator.block)
            for first in range(block_start, block_end, simulator.capacity):
                rows = slice(first, min(block_end, first + simulator.capacity))
                size = rows.stop - first
                simulator.start(size, block_rng)
                first_targets = self.player.initial_targets(size) if targets is None else targets[rows].copy()
                overdue += self._play_batch(rows, first_targets, returns[rows], scores[rows])
                cut += int(np.count_nonzero(~simulator.over))

        group_size = simulator.capacity if simulator.correlated_rows else 1
        return Episodes(returns, scores, overdue, cut, group_size)

    def _play_batch(self, rows: slice, targets: np.ndarray, returns: np.ndarray, scores: np.ndarray) -> int:
        """Play the episodes that the simulator has just begun, and add their rewards to `returns` and `scores`.

        Returns:
            The number of episodes that were not over at the horizon.
        """
        problem = self.problem
        player = self.player
        simulator = self.simulator
        discounting = problem.discounting
        max_steps = problem.max_steps
        size = len(returns)
        actions = problem.interface.actions.placeholder(size)
        reward = np.zeros(size)
        overdue = 0

        for step in range(max_steps):
            ended = np.count_nonzero(simulator.over)
            if ended == size:
                break
            if self.stop is not None and problem.env_steps + size - ended > self.stop:
                raise OutOfSteps

            if isinstance(player, ExternalPolicy):
                actions[~simulator.over] = player.act_in(simulator, step, reward)
            else:
                live: slice | np.ndarray = slice(None)
                if self.stop is not None or _SKIP_ENDED_RATIO * ended > size:
                    live = np.flatnonzero(~simulator.over)
                mask = None if simulator.mask is None else simulator.mask[live]
                steps_left = max(1, discounting.steps - step)
                actions[live], targets[live] = player.act(targets[live], simulator.observation[live], steps_left, mask)

            if self.watch is None:
                reward = simulator.step(actions)
            else:
                reward = self._watched_step(self.watch, step, rows, actions)
            targets = player.next_targets(targets, reward)
            discount = discounting.gamma**step
            returns += discount * reward
            scores += reward

            if step + 1 == discounting.steps:
                overdue = int(np.count_nonzero(~simulator.over))
            if step >= _MIN_STEPS and discount < _NEGLIGIBLE_DISCOUNT:
                break

        # An episode that was played up to its horizon has a score, even if the environment has not ended it.
        if discounting.horizon is None or step + 1 != max_steps:
            scores[~simulator.over] = np.nan
        return overdue

    def _watched_step(self, watch: Watch, number: int, rows: slice, actions: np.ndarray) -> np.ndarray:
        """Step the simulator, show the step to the watch, and return the rewards."""
        simulator = self.simulator
        live = ~simulator.over
        before = simulator.observation.copy()
        mask = copy(simulator.mask)
        reward = simulator.step(actions)
        watch(Step(number, rows, simulator, live, before, mask, actions, reward))
        return reward
