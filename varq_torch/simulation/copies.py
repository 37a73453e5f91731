"""The copies of a user's environment: making, counting and closing them."""

import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import cached_property, partial
from typing import Any

import gymnasium
import numpy as np

from varq_torch.simulation.bank import Bank, SharedBank
from varq_torch.simulation.habits import Habits, study
from varq_torch.simulation.instance import global_chance_kept
from varq_torch.simulation.pace import Pace
from varq_torch.simulation.simulators import GymSimulator, Simulator
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.machine import memory_size

Make = Callable[[], gymnasium.Env]
_SIDE_BY_SIDE = 128  # more would not make a policy's work any cheaper
_FEWEST, _LIGHT = 8, 32 * 2**20  # heavy copies are slow to make, too: beyond so many, they may take so many bytes
_MEMORY_SHARE = 1 / 8  # for training's copies, and again for the others


class Lent:
    """Makes nothing: it hands over the user's own object, which is theirs to close."""

    def __init__(self, env: gymnasium.Env) -> None:
        self.env = env

    def __call__(self) -> gymnasium.Env:
        return self.env


def lost() -> gymnasium.Env:
    """Stands in for the environment of a saved run, until it is passed again."""
    raise InputError(
        "To play episodes, pass the environment again: --env, or env= in Python. Opening a run never runs code "
        "that it merely names."
    )


def new_env(make: Make) -> gymnasium.Env:
    with global_chance_kept():  # a constructor that seeds them would make later episodes repeat earlier ones
        env = make()
    _ = isinstance(env, gymnasium.Env) and env.unwrapped.np_random  # it is made on first use, and must be found
    return env


@contextmanager
def opened(make: Make) -> Iterator[gymnasium.Env]:
    env = new_env(make)
    try:
        yield env
    finally:
        if not isinstance(make, Lent) and hasattr(env, "close"):
            env.close()


class Copies:
    """At most `most` are open at once, until `close`. They are made again when they are next needed."""

    def __init__(
        self, make: Make, interface: Interface, horizon: int, most: int | None, arguments: dict | None = None
    ) -> None:
        self.make, self.interface, self.horizon, self.available = make, interface, horizon, make is not lost
        self.arguments = arguments  # set if the environment has an id, and JSON can hold its arguments
        self.most = 1 if isinstance(make, Lent) else most
        self.reserved = 0  # the first so many hold training's open episodes
        self.borrowed = False  # whether other episodes have since been played in those
        self.steps = 0  # played so far, by all of them
        self.episodes = 0  # likewise
        self.known_loss = 0.0  # the most that one step lost in training, which a smaller sample may never show
        self.workers = 1  # processes that step them
        self.independent = False  # the user's word that an episode depends on nothing but its seed
        self.patience: int | None = None  # if the horizon was only found: the steps for which an episode may go on
        self.length: float | None = None  # of training's last episodes, on average
        self.pace = Pace()
        self._closing = ExitStack()

    def simulator(self, reserve: int = 0) -> Simulator:
        """Training's reserves so many copies for its open episodes."""
        return GymSimulator(self, reserve)

    @cached_property
    def habits(self) -> Habits:
        return study(lambda: opened(self.make), self.interface, self.horizon, self.most == 1, self.independent)

    @property
    def room(self) -> int:
        """How many to play side by side unless told: a power of two, so that a few bytes more change no run."""
        if self.most or not (weight := self.habits.weight):
            return _SIDE_BY_SIDE
        fitting = min(max(_FEWEST, _LIGHT / weight), _MEMORY_SHARE * memory_size() / weight, _SIDE_BY_SIDE)
        return 2 ** int(math.log2(max(1, fitting)))

    @property
    def notes(self) -> dict[str, Any]:
        """What a run keeps of it."""
        return {name: getattr(self, name) for name in ("known_loss", "independent", "patience", "length")}

    @property
    def limit(self) -> int | None:
        """The most that may be played side by side, if there is such a number. Training only needs varied episodes."""
        return 1 if self.habits.memory and not self.habits.varied else self.most

    @property
    def spare(self) -> range:
        """The places for other episodes than training's. Where it holds them all, they are borrowed."""
        limit = self.limit or self.reserved + self.room
        first = self.reserved if self.reserved < limit else 0
        return range(first, min(limit, first + (1 if self.habits.memory else self.room)))

    @cached_property
    def bank(self) -> Bank | SharedBank:
        parts, workers = (
            (partial(opened, self.make), self.interface, self.habits, self.horizon),
            min(self.workers, self.limit or self.workers),
        )
        bank = SharedBank(*parts, workers) if workers > 1 else Bank(*parts)
        self._closing.callback(bank.close)
        if (
            self.limit == 1 and self.habits.memory and not isinstance(self.make, Lent)
        ):  # a history goes on from where the last copy left it
            with self.running_out():
                for seed in range(self.episodes):
                    bank.reset([0], np.array([seed]))
        return bank

    @contextmanager
    def running_out(self) -> Iterator[None]:
        try:
            yield
        except (IndexError, StopIteration) as error:
            if not self.habits.memory:
                raise
            raise InputError(
                f"The environment raised {error!r} after {self.episodes:,} episodes. If its history has run out, "
                "let it start over at the end, or lower --steps, --calibration and --episodes."
            ) from error

    def close(self) -> None:
        self.reserved = 0
        vars(self).pop("bank", None)
        self._closing.close()
