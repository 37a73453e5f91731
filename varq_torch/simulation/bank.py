"""Open copies of an environment, stepped together: in this process, or shared out among workers."""

import os
import secrets
import sys
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from typing import Any, NamedTuple

import gymnasium
import numpy as np

from varq_torch.envs.registry import local_registrations, register_again
from varq_torch.simulation.habits import Habits
from varq_torch.simulation.instance import Instance, pin_global_chance
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.workers import Failure, Pool, at_end

Opener = Callable[[], AbstractContextManager[gymnasium.Env]]


class Seen(NamedTuple):
    """What some copies show after a reset or a step."""

    reward: np.ndarray
    observation: np.ndarray  # packed
    terminated: np.ndarray
    over: np.ndarray
    mask: np.ndarray | None


class Bank:
    """A copy is made when its place is first reset."""

    def __init__(self, opened: Opener, interface: Interface, habits: Habits, horizon: int) -> None:
        self._opened, self._interface, self._habits, self._horizon = opened, interface, habits, horizon
        self._instances: dict[int, Instance] = {}
        self._closing = ExitStack()

    def reset(self, places: Sequence[int], seeds: np.ndarray) -> Seen:
        envs = [self._instances.get(place) or self._open(place) for place in places]
        for env, seed in zip(envs, seeds.tolist(), strict=True):
            env.reset(seed)
        return self._seen(envs, [0.0] * len(envs))

    def step(self, places: Sequence[int], numbers: np.ndarray) -> Seen:
        envs = [self._instances[place] for place in places]
        played = zip(envs, numbers.tolist(), self._interface.actions.each(numbers), strict=True)
        return self._seen(envs, [env.step(number, action) for env, number, action in played])

    def close(self) -> None:
        self._closing.close()

    def _open(self, place: int) -> Instance:
        env = self._closing.enter_context(self._opened())
        if any(env.unwrapped is other.env.unwrapped for other in self._instances.values()):
            raise InputError("The env function must make a new environment at every call. Or set --max-envs 1.")
        self._instances[place] = Instance(
            env, self._interface, self._horizon, self._habits.generators, self._habits.salt
        )
        return self._instances[place]

    def _seen(self, envs: list[Instance], rewards: list[float]) -> Seen:
        try:
            packed = self._interface.pack_each([env.observation for env in envs])
        except InputError:
            packed = np.concatenate([env.packed() for env in envs])  # this mends the one at fault, or names it
        mask = None
        if any(env.mask is not None for env in envs):
            every = np.ones(self._interface.actions.count, bool)
            mask = np.array([every if env.mask is None else env.mask for env in envs])
        ended, over = np.array([[env.terminated for env in envs], [env.terminated or env.truncated for env in envs]])
        return Seen(np.array(rewards), packed, ended, over, mask)


class SharedBank:
    """The same, with place p in worker p mod N. Which worker plays an episode makes no difference to it."""

    def __init__(self, opened: Opener, interface: Interface, habits: Habits, horizon: int, workers: int) -> None:
        self._interface, self._pool = interface, Pool(servants=True)
        try:
            self._pipes = self._pool.start(workers)
            setup = local_registrations(), opened, interface, habits, horizon
            self._ask(_set_up, dict.fromkeys(range(workers), setup))
        except BaseException:
            self._pool.stop()
            raise

    def reset(self, places: Sequence[int], seeds: np.ndarray) -> Seen:
        return self._shared("reset", np.array(places), seeds)

    def step(self, places: Sequence[int], numbers: np.ndarray) -> Seen:
        return self._shared("step", np.array(places), numbers)

    def close(self) -> None:
        self._pool.stop()

    def _shared(self, verb: str, places: np.ndarray, values: np.ndarray) -> Seen:
        owners = places % len(self._pipes)
        rows = {owner: np.flatnonzero(owners == owner) for owner in sorted(set(owners.tolist()))}
        answers = self._ask(_serve, {owner: (verb, places[own].tolist(), values[own]) for owner, own in rows.items()})
        self._interface.masked |= any(masked for _, masked in answers)
        parts, order = [seen for seen, _ in answers], np.argsort(np.concatenate(list(rows.values())))
        if any(part.mask is not None for part in parts):
            width = self._interface.actions.count
            parts = [
                part._replace(mask=np.ones((len(part.over), width), bool)) if part.mask is None else part
                for part in parts
            ]
        columns: list[Any] = [
            None if each[0] is None else np.concatenate(each)[order] for each in zip(*parts, strict=True)
        ]
        return Seen(*columns)

    def _ask(self, work: Callable[[Any], Any], jobs: dict[int, Any]) -> list[Any]:
        for worker, job in jobs.items():
            self._pool.send(self._pipes[worker], work, job)
        answers = [self._pool.receive(self._pipes[worker]) for worker in jobs]
        if failures := [answer.cause for answer in answers if isinstance(answer, Failure)]:
            raise InputError(f"An environment failed in a worker: {failures[0]}")
        return answers


_in_worker: list[tuple[Bank, Interface]] = []


def _set_up(job: tuple[list[bytes], Opener, Interface, Habits, int]) -> None:
    register_again(job[0])
    if sys.platform == "linux":  # or a worker that wakes takes the parent's core, before the others have their work
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    pin_global_chance(secrets.randbits(32))  # a script that seeds them on import would make the workers clones
    _in_worker[:] = [(bank := Bank(*job[1:]), job[2])]
    at_end.callback(bank.close)


def _serve(job: tuple[Any, ...]) -> tuple[Seen, bool]:
    ((bank, interface),), (verb, *arguments) = _in_worker, job
    return getattr(bank, verb)(*arguments), interface.masked
