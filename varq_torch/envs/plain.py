"""Copies of a plain environment, stepped together: in this process, or shared out among workers."""

import os
import secrets
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.instance import Answer, Instance
from varq_torch.envs.reading import Seen, read_each
from varq_torch.envs.registry import local_registrations, register_again
from varq_torch.envs.seeding import pin_global_chance
from varq_torch.envs.simulators import EnvSimulator
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.workers import Failure, Pool, at_end

Opener = Callable[[], AbstractContextManager[Instance]]


class Bank:
    """A copy is made when its place is first reset."""

    def __init__(self, opened: Opener, interface: Interface) -> None:
        self._opened, self._interface = opened, interface
        self._instances: dict[int, Instance] = {}
        self._closing = ExitStack()
        self.answers: list[Answer] = []  # the latest

    def reset(self, places: Sequence[int], seeds: np.ndarray) -> Seen:
        instances = [self._instances.get(place) or self._open(place) for place in places]
        self.answers = [each.reset(seed) for each, seed in zip(instances, seeds.tolist(), strict=True)]
        return read_each(self._interface, self.answers)

    def step(self, places: Sequence[int], numbers: np.ndarray) -> Seen:
        played = zip(places, self._interface.actions.each(numbers), strict=True)
        self.answers = [self._instances[place].step(action) for place, action in played]
        return read_each(self._interface, self.answers)

    def carried(self) -> list[str]:
        """As for `Instance`, in the first copy that has carried anything over."""
        return next(filter(None, (each.carried() for each in self._instances.values())), [])

    def close(self) -> None:
        self._closing.close()

    def _open(self, place: int) -> Instance:
        instance = self._closing.enter_context(self._opened())
        if any(instance.env.unwrapped is other.env.unwrapped for other in self._instances.values()):
            raise InputError("The env function must make a new environment at every call. Or set --max-envs 1.")
        self._instances[place] = instance
        return instance


class SharedBank:
    """The same, with place p in worker p mod N. Which worker plays an episode makes no difference to it."""

    def __init__(self, opened: Opener, interface: Interface, workers: int) -> None:
        self._interface, self._pool = interface, Pool(servants=True)
        try:
            self._pipes = self._pool.start(workers)
            self._ask(_set_up, dict.fromkeys(range(workers), (local_registrations(), opened, interface)))
        except BaseException:
            self._pool.stop()
            raise

    def reset(self, places: Sequence[int], seeds: np.ndarray) -> Seen:
        return self._shared("reset", np.array(places), seeds)

    def step(self, places: Sequence[int], numbers: np.ndarray) -> Seen:
        return self._shared("step", np.array(places), numbers)

    def carried(self) -> list[str]:
        answers = self._ask(_serve, dict.fromkeys(range(len(self._pipes)), ("carried",)))
        return [name for names, _ in answers for name in names]

    def close(self) -> None:
        self._pool.stop()

    def _shared(self, verb: str, places: np.ndarray, values: np.ndarray) -> Seen:
        owners = places % len(self._pipes)
        rows = {owner: np.flatnonzero(owners == owner) for owner in sorted(set(owners.tolist()))}
        answers = self._ask(_serve, {owner: (verb, places[own].tolist(), values[own]) for owner, own in rows.items()})
        self._interface.masked |= any(masked for _, masked in answers)
        return Seen.joined([seen for seen, _ in answers]).only(np.argsort(np.concatenate(list(rows.values()))))

    def _ask(self, work: Callable[[Any], Any], jobs: dict[int, Any]) -> list[Any]:
        for worker, job in jobs.items():
            self._pool.send(self._pipes[worker], work, job)
        answers = [self._pool.receive(self._pipes[worker]) for worker in jobs]
        if failures := [answer.cause for answer in answers if isinstance(answer, Failure)]:
            raise InputError(f"An environment failed in a worker: {failures[0]}")
        return answers


class PlainSimulator(EnvSimulator):
    """Copies of a plain environment, in these `places` of a `Bank`. Each episode has a seed of its own."""

    block = 256

    def __init__(self, bank: Bank | SharedBank, places: range, *parts: Any) -> None:
        super().__init__(*parts)
        self._bank, self._first_place, self.capacity = bank, places.start, len(places)
        actions = self._interface.action_space
        self._lowest = int(actions.start) if isinstance(actions, Discrete) else 0

    def raw_observations(self) -> list[Any]:
        return [answer.observation for answer in self._bank.answers]

    def state(self) -> dict[str, Any]:
        """Each episode's seed and actions. Playing them again restores it, and nothing is pickled."""
        played = [
            (own[:length] + self._lowest).tolist() for own, length in zip(self._played, self._lengths, strict=True)
        ]
        return {"seeds": self._seeds.tolist(), "played": played}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        self._reset(np.arange(len(earned)), np.array(state["seeds"]))
        again, actions = np.zeros(len(earned)), self._interface.actions.blank(len(earned))
        for row, played in enumerate(state["played"]):
            for number in np.array(played, self._played.dtype) - self._lowest:
                # An environment that ignores its seed may end sooner this time, or allow other actions.
                if not self.over[row] and (self.mask is None or self.mask[row, number]):
                    actions[row] = number
                    again += self._play(np.array([row]), actions)
        return np.array_equal(again, earned) and not self.runs_out

    def _start(self) -> None:
        actions = self._interface.actions.blank(len(self.over))
        self._played = np.stack([actions] * 16, axis=1)  # each episode's actions so far
        self._restart(np.arange(len(self.over)))

    def _restart(self, rows: np.ndarray) -> np.ndarray:
        self._reset(rows, self._rng.integers(2**31, size=len(rows)))
        return rows

    def _reset(self, rows: np.ndarray, seeds: np.ndarray) -> None:
        self._seeds[rows] = seeds
        self._begin(rows, self._bank.reset((rows + self._first_place).tolist(), seeds))

    def _step(self, rows: np.ndarray, actions: np.ndarray) -> Seen:
        lengths, numbers = self._lengths[rows], actions[rows]
        if lengths.max() == self._played.shape[1]:
            self._played = np.hstack([self._played, self._played])
        self._played[rows, lengths] = numbers
        return self._bank.step((rows + self._first_place).tolist(), numbers)


_in_worker: list[tuple[Bank, Interface]] = []


def _set_up(job: tuple[list[bytes], Opener, Interface]) -> None:
    registrations, opened, interface = job
    register_again(registrations)
    if sys.platform == "linux":  # or a worker that wakes takes the parent's core, before the others have their work
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    pin_global_chance(secrets.randbits(32))  # a script that seeds them on import would make the workers clones
    bank = Bank(opened, interface)
    _in_worker[:] = [(bank, interface)]
    at_end.callback(bank.close)


def _serve(job: tuple[Any, ...]) -> tuple[Any, bool]:
    ((bank, interface),), (verb, *arguments) = _in_worker, job
    return getattr(bank, verb)(*arguments), interface.masked
