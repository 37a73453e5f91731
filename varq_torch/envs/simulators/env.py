"""This base class plays a user's environment: it keeps each episode's state, and checks what the environment gives."""

import time
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from varq_torch.envs.arrays import RawMask
from varq_torch.envs.simulators.base import Simulator
from varq_torch.envs.simulators.meter import Meter
from varq_torch.envs.simulators.reading import StepBatch
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import zero_observations
from varq_torch.support.errors import InputError

_LIMITS_HINT = (
    "The limits of an action are played exactly, all at once too. For weights that sum to 1, write "
    "(action + 1e-9) / (action + 1e-9).sum()."
)


class EnvSimulator(Simulator):
    """This simulator checks and stores what a user's environment gives. Subclasses only reset and step its rows.

    Attributes:
        may_run_out: True if the environment may be walking through a finite history.
    """

    may_run_out = False

    def __init__(self, interface: Interface, horizon: int, meter: Meter) -> None:
        self._interface = interface
        self._horizon = horizon
        self._meter = meter

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self.mask = None
        self.observation = zero_observations(self._interface.observation_space, episodes)
        self.over = np.ones(episodes, bool)
        self.terminated = np.zeros(episodes, bool)
        self._seeds = np.zeros(episodes, np.int64)
        self._lengths = np.zeros(episodes, np.int64)
        with self._calling_env():
            self._start()
        self._count_episodes(episodes)

    def restart(self, rows: np.ndarray) -> np.ndarray:
        with self._calling_env():
            rows = self._restart(rows)
        self._count_episodes(len(rows))
        return rows

    def step(self, actions: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(~self.over)
        with self._calling_env(steps=len(rows)):
            return self._play(rows, actions)

    def step_at_random(self, rng: np.random.Generator) -> np.ndarray:
        """Play a random valid action in each episode, and return the rewards."""
        masks = [None] * len(self.over) if self.mask is None else self.mask
        actions = [self._interface.actions.sample(rng, mask) for mask in masks]
        return self.step(np.array(actions))

    def raw_masks(self, rows: np.ndarray) -> RawMask:
        # The mask of a Discrete space has only one layout.
        if self.mask is None or self._interface.actions.is_plain_discrete:
            return super().raw_masks(rows)
        given = self._given_masks(rows)
        if given is None and self._interface.mask_key:
            return self.raw_batch(rows)[self._interface.mask_key]
        return given

    @abstractmethod
    def _start(self) -> None:
        """Reset all rows, and pass what they show to `_begin_episodes`."""

    @abstractmethod
    def _restart(self, rows: np.ndarray) -> np.ndarray:
        """Reset these rows as `restart` says, and pass what they show to `_begin_episodes`."""

    @abstractmethod
    def _step(self, rows: np.ndarray, actions: np.ndarray) -> StepBatch:
        """Play `actions`, which has an entry for every row, and return what the live `rows` show."""

    @abstractmethod
    def _given_masks(self, rows: np.ndarray) -> RawMask:
        """Return the masks that `action_masks()` gave for these episodes, or else those in their `info`."""

    def _count_episodes(self, episodes: int) -> None:
        self._meter.episodes += episodes

    def _play(self, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Step these rows, and return a reward for every row, which is 0 for the others."""
        batch = self._step(rows, actions)
        self._lengths[rows] += 1

        finite = np.isfinite(batch.reward)
        if not finite.all():
            index = finite.argmin()
            row = rows[index]
            raise InputError(
                f"The environment gave the reward {batch.reward[index]} at the observation "
                f"{self.observation[row]!s:.300}, {self._describe_step(row, actions)}"
            )

        self._store(rows, batch, actions)
        rewards = np.zeros(len(actions))
        rewards[rows] = batch.reward
        return rewards

    def _begin_episodes(self, rows: np.ndarray, batch: StepBatch) -> None:
        """Store what these rows show just after their reset."""
        self._lengths[rows] = 0
        not_over = np.zeros(len(rows), bool)
        self._store(rows, batch._replace(terminated=not_over, over=not_over), actions=None)

    def _store(self, rows: np.ndarray, batch: StepBatch, actions: np.ndarray | None) -> None:
        """Check and store what these rows show after the `actions`, which are None after a reset."""
        if batch.errors is not None:
            self._replace_bad_observations(rows, batch, batch.errors, actions)
        self.observation[rows] = batch.observation
        self.terminated[rows] = batch.terminated
        self.over[rows] = batch.over

        if batch.mask is None:
            if self.mask is not None:
                self.mask[rows] = True
            return

        no_action = np.logical_not(batch.mask.any(axis=1))
        stuck = no_action & ~batch.over
        if stuck.any():
            where = self._describe_step(rows[stuck.argmax()], actions)
            raise InputError(f"The action mask allows no action in an episode that is not over, {where}")
        if self.mask is None:
            self.mask = np.ones((len(self.over), batch.mask.shape[1]), bool)
        self.mask[rows] = batch.mask | no_action[:, None]

    def _replace_bad_observations(
        self, rows: np.ndarray, batch: StepBatch, errors: np.ndarray, actions: np.ndarray | None
    ) -> None:
        """Replace an episode's unreadable last observation by the one before, and refuse any other that is unreadable.

        Nothing is decided from a last observation, so it may be anything.
        """
        for index in np.flatnonzero(errors):
            row = rows[index]
            is_last = batch.over[index] or self._lengths[row] >= self._horizon
            if not is_last:
                where = self._describe_step(row, actions)
                raise InputError(f"The environment gave a bad observation {where} {errors[index]}")
            batch.observation[index] = self.observation[row]
            self._interface.enable_coercion(InputError(errors[index]))

    def _describe_step(self, row: int, actions: np.ndarray | None) -> str:
        """Return the end of a sentence, which says how to reach this row's present step again."""
        reset = f"reset(seed={self._seeds[row]})"
        if actions is None:
            return f"at {reset}."

        action = self._interface.actions.decode_each(actions[[row]])[0]
        where = f"for action {action} at step {self._lengths[row]} after {reset}."
        all_at_limits = self._interface.actions.dimension > 1 and (np.abs(actions[row]) == 1).all()
        if all_at_limits:
            return f"{where} {_LIMITS_HINT}"
        return where

    @contextmanager
    def _calling_env(self, steps: int = 0) -> Iterator[None]:
        """Time the block, which takes so many `steps`, and explain the environment's errors that have a known cause."""
        started = time.perf_counter()
        try:
            yield
        except (IndexError, StopIteration) as error:
            if not self.may_run_out:
                raise
            raise InputError(
                f"The environment raised {error!r} after {self._meter.episodes:,.0f} episodes. If its history has run "
                "out, let it start over at the end, or lower --steps, --calibration and --episodes."
            ) from error
        except ZeroDivisionError as error:
            if self._interface.actions.dimension > 1:
                error.add_note(_LIMITS_HINT)
            raise
        self._meter.record(steps, started)
