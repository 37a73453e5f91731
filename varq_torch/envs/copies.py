"""The copies of a user's environment: how many there are, which plays what, and closing them."""

import math
from contextlib import ExitStack
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from varq_torch.envs.arrays import Batch
from varq_torch.envs.backends import Bank, PlainSimulator, SharedBank, VectorSimulator
from varq_torch.envs.habits import Habits, carries_over, study
from varq_torch.envs.instance import Instance, Lent, Make, opened, resizable
from varq_torch.envs.introspection import digest
from varq_torch.envs.registry import TASKS
from varq_torch.envs.simulators import EnvSimulator, Meter
from varq_torch.spaces.interface import Interface
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, warn
from varq_torch.support.machine import core_count, memory_size

_SIDE_BY_SIDE = 128  # more would not make a policy's work any cheaper
_FEWEST, _LIGHT = 8, 32 * 2**20  # heavy copies are slow to make, too: beyond so many, they may take so many bytes
_MEMORY_SHARE = 1 / 8  # for training's copies, and again for the others
_WIDEST, _NARROWEST = 1024, 64  # rows on arrays. More would fall out of the cache, and fewer be no cheaper
_LEAST_RESETS = 100  # of a vector environment, over which its figures are measured
_NOTES = ("known_loss", "independent", "patience", "length", "time_limit", "carries", "mark")


def lost() -> Any:
    """Stands in for the environment of a saved run, until it is passed again."""
    raise InputError(
        "To play episodes, pass the environment again: --env, or env= in Python. Opening a run never runs code "
        "that it merely names."
    )


class Kind(NamedTuple):
    rows: int | None = None  # the most that a vector environment has; None for a plain one
    on_arrays: bool = False  # whether it is a vector environment that steps all rows at once
    built_in: bool = False  # then its rows are known to be alike and independent, and to carry nothing


class Copies:
    """They are made when they are needed, and stay open until `close`. At most `most` episodes run at once.

    Training has copies of its own, or a vector environment of its own, unless only one may exist.
    """

    def __init__(
        self, make: Make, interface: Interface, horizon: int, most: int | None, arguments: dict | None = None
    ) -> None:
        self.make, self.interface, self.horizon, self.available = make, interface, horizon, make is not lost
        self.arguments = arguments  # set if the environment has an id, and JSON can hold its arguments
        self.most = 1 if isinstance(make, Lent) and not isinstance(make.env, VectorEnv) else most
        self._alone = self.most == 1 or isinstance(make, Lent)  # whether only one may be open at a time
        self.reserved = 0  # so many hold training's open episodes
        self.borrowed = False  # whether other episodes have since been played in those
        self.workers = 1  # processes that step them
        self.meter = Meter()
        # A run keeps the rest.
        self.known_loss = 0.0  # the most that one step lost in training, which a smaller sample may never show
        self.independent = False  # the user's word that an episode depends on nothing but its seed
        self.patience: int | None = None  # the steps for which an episode may go on, if the horizon does not end it
        self.length: float | None = None  # of training's last episodes, on average
        self.time_limit: int | None = None  # the environment's own
        self.carries: str | None = None  # as for `Habits`; measuring may find it out later
        self.mark: str | None = None  # the digest of an environment that walks through a history
        self._bank: Bank | SharedBank | None = None
        self._vectors: dict[bool, Instance] = {}  # training's, and the other

    @property
    def notes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NOTES}

    @cached_property
    def habits(self) -> Habits:
        opening = partial(opened, self.make, min(self.kind.rows or 1, self.most or _FEWEST, _FEWEST))
        return study(opening, self.interface, self.horizon, self._alone, self.independent or self.kind.built_in)

    @cached_property
    def kind(self) -> Kind:
        with opened(self.make) as env:
            if not isinstance(env, VectorEnv):
                return Kind()
            inner, rows = env.unwrapped, env.num_envs
        on_arrays = not isinstance(inner, SyncVectorEnv | AsyncVectorEnv)
        if resizable(self.make) and isinstance(inner, AsyncVectorEnv):  # each row is a process
            rows = min(max(2, core_count()), _SIDE_BY_SIDE)
        elif resizable(self.make):
            rows = _WIDEST if on_arrays else _FEWEST
        return Kind(rows, on_arrays, type(env) is Batch and type(env.task) in TASKS.values())

    @property
    def digest(self) -> str:
        """It changes with the environment's settings, its data and its code."""
        return digest(self.make) if self.kind.rows else self.habits.digest

    @property
    def in_turn(self) -> bool:
        """Whether figures come from one copy, one episode after another."""
        return bool(self.carries or self.habits.carries)

    @property
    def limit(self) -> int | None:
        """The most episodes that training may play side by side, if there is such a number."""
        if rows := self.kind.rows:
            rows = min(rows, _NARROWEST) if self.habits.memory and resizable(self.make) else rows
            return min(rows, self.most or rows)
        return 1 if self.habits.memory else self.most

    @property
    def room(self) -> int:
        """How many to play side by side unless told: a power of two, so that a few bytes more change no run."""
        if self.most or self.kind.rows or not self.habits.weight:
            return _SIDE_BY_SIDE
        weight = self.habits.weight
        fitting = min(max(_FEWEST, _LIGHT / weight), _MEMORY_SHARE * memory_size() / weight, _SIDE_BY_SIDE)
        return 2 ** int(math.log2(max(1, fitting)))

    def simulator(self, reserve: int = 0, capacity: int | None = None) -> EnvSimulator:
        """For calibration and curves; or for training, which reserves so many copies for its open episodes."""
        self.reserved = reserve or self.reserved
        parts = self.interface, self.horizon, self.meter
        simulator: EnvSimulator
        if self.kind.rows:
            apart = not (self.habits.memory or self._alone)
            self.borrowed = not (reserve or apart) and self.reserved > 0
            instance_for = partial(self._vector, apart and reserve > 0)
            simulator = VectorSimulator(instance_for, reserve or capacity or self.limit or 1, *parts)
            simulator.goes_on = capacity == 1 and self.in_turn
            simulator.one_row = simulator.goes_on and self.habits.rows_alike
            simulator.shares_chance = not self.kind.built_in
            simulator.log = [] if reserve else None
        else:
            places = range(reserve) if reserve else self._spare[:capacity]
            self.borrowed = not reserve and places.start < self.reserved
            simulator = PlainSimulator(self._open_bank(1 if capacity == 1 else self.workers), places, *parts)
        simulator.runs_out = self.habits.memory or (self.in_turn and not reserve)
        return simulator

    def measuring_simulator(self, episodes: int, alpha: float) -> EnvSimulator:
        """For figures that are reported. Afterwards, ask `found_carrying`."""
        if self.in_turn:
            if not self.habits.memory:
                self.close()  # a new copy begins where the user's own loop would
            if (self.kind.rows or 1) > 1 and not self.habits.rows_alike:
                warn(
                    "The rows of the vector environment may differ, so they take turns, and those that wait play a "
                    "fixed action. If what they carry over depends on the actions, measure on a plain environment."
                )
            return self.simulator(capacity=1)
        if not self.kind.rows or self.kind.built_in:
            return self.simulator()
        resets = max(_LEAST_RESETS, enough_episodes(alpha))  # rows may share a shock, so each reset is one draw
        return self.simulator(capacity=min(max(1, episodes // resets), self.limit or 1))

    def found_carrying(self) -> bool:
        """Whether copies that were trusted have carried something over after all. They no longer are."""
        if self.in_turn or self.independent or self.kind.built_in:
            return False
        carried = (
            self._bank.carried() if self._bank else [name for each in self._vectors.values() for name in each.carried()]
        )
        if carried:
            self.carries = carries_over(carried)
            warn(f"The environment {self.carries}, so it is measured again, by one copy that plays in turn.")
        return bool(carried)

    def close(self) -> None:
        with ExitStack() as closing:
            if self._bank:
                closing.callback(self._bank.close)
            for instance in self._vectors.values():
                closing.callback(instance.close)
            self.reserved, self._bank, self._vectors = 0, None, {}

    @property
    def _spare(self) -> range:
        """The places for other episodes than training's. Where it holds them all, they are borrowed."""
        limit = self.limit or self.reserved + self.room
        first = self.reserved if self.reserved < limit else 0
        return range(first, min(limit, first + self.room))

    def _open_bank(self, workers: int) -> Bank | SharedBank:
        if not self._bank:
            opening = partial(Instance.made, self.make, self.habits.salt)
            workers = min(workers, self.limit or workers)
            self._bank = SharedBank(opening, self.interface, workers) if workers > 1 else Bank(opening, self.interface)
            for seed in self._skipped_days():
                self._bank.reset([0], np.array([seed]))
        return self._bank

    def _vector(self, training: bool, episodes: int) -> Instance:
        """Only one on arrays is made again for another number of rows: that is cheap, and idle rows are not."""
        rows = self.limit or 1
        if self.kind.on_arrays and not self.habits.memory:
            rows = episodes if training or self.kind.built_in else max(episodes, min(rows, _NARROWEST))
        if training in self._vectors and resizable(self.make) and self._vectors[training].env.num_envs != rows:
            self._vectors.pop(training).close()
        if training not in self._vectors:
            self._vectors[training] = Instance.made(self.make, self.habits.salt, rows)
            for seed in self._skipped_days():
                self._vectors[training].reset(seed)
        return self._vectors[training]

    def _skipped_days(self) -> range:
        """A new copy of a history is reset as often as the earlier ones were, so that it goes on from there."""
        return range(math.ceil(self.meter.episodes) if self.habits.memory and not isinstance(self.make, Lent) else 0)
