"""These classes hold copies of a plain environment in numbered slots, in this process or in workers."""

import os
import secrets
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import NamedTuple, TypeAlias, TypeVar

import numpy as np

from varq_torch.envs.instance import EnvOutput, Instance
from varq_torch.envs.registry import export_registrations, import_registrations
from varq_torch.envs.seeding import seed_global_rngs
from varq_torch.envs.simulators.reading import StepBatch, read_plain
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.workers import Failure, WorkerPool, at_end

_Job = TypeVar("_Job")
_Result = TypeVar("_Result")


class LocalCopies:
    """This holds copies of a plain environment in this process. A copy is made when its slot is first reset."""

    def __init__(self, open_instance: Callable[[], Instance], interface: Interface) -> None:
        self._open_instance = open_instance
        self.interface = interface
        self._instances: dict[int, Instance] = {}
        self._closing = ExitStack()

    def reset(self, slots: Sequence[int], seeds: np.ndarray) -> StepBatch:
        """Reset the copy in each slot from its seed."""
        for slot in slots:
            if slot not in self._instances:
                self._open(slot)
        outputs = [self._instances[slot].reset(seed) for slot, seed in zip(slots, seeds.tolist(), strict=True)]
        return read_plain(self.interface, outputs)

    def step(self, slots: Sequence[int], actions: np.ndarray) -> StepBatch:
        """Play an action, as a simulator takes it, in the copy in each slot."""
        env_actions = self.interface.actions.decode_each(actions)
        outputs = [self._instances[slot].step(action) for slot, action in zip(slots, env_actions, strict=True)]
        return read_plain(self.interface, outputs)

    def outputs(self, slots: Sequence[int]) -> list[EnvOutput]:
        """Return what the copies in these slots last gave."""
        return [self._instances[slot].output for slot in slots]

    def carried_attributes(self) -> list[str]:
        """Return the attributes that outlive a reset, in the first copy that has any. Open episodes are lost."""
        for instance in self._instances.values():
            carried = instance.carried_attributes()
            if carried:
                return carried
        return []

    def close(self) -> None:
        self._closing.close()

    def _open(self, slot: int) -> None:
        """Make the copy for a slot, and check that it is a new object."""
        instance = self._open_instance()
        self._closing.callback(instance.close)
        if any(instance.env.unwrapped is other.env.unwrapped for other in self._instances.values()):
            raise InputError("The env function must make a new environment at every call. Or set --max-envs 1.")
        self._instances[slot] = instance


# This is `LocalCopies.reset` or `LocalCopies.step`.
_Method: TypeAlias = Callable[[LocalCopies, Sequence[int], np.ndarray], StepBatch]


class _SetUp(NamedTuple):
    """A worker needs this to make copies."""

    registrations: list[bytes]
    open_instance: Callable[[], Instance]
    interface: Interface


class WorkerCopies:
    """This holds copies of a plain environment in worker processes, and acts as `LocalCopies` does, less `outputs`.

    Slot s is in worker s mod N. Which worker plays an episode makes no difference to the episode.
    """

    def __init__(self, open_instance: Callable[[], Instance], interface: Interface, workers: int) -> None:
        self._interface = interface
        self._workers = workers
        self._pool = WorkerPool(ignore_signals=True)
        try:
            self._pipes = self._pool.start(workers)
            set_up = _SetUp(export_registrations(), open_instance, interface)
            self._run(_set_up_worker, dict.fromkeys(range(workers), set_up))
        except BaseException:
            self._pool.stop()
            raise

    def reset(self, slots: Sequence[int], seeds: np.ndarray) -> StepBatch:
        return self._distribute(LocalCopies.reset, np.array(slots), seeds)

    def step(self, slots: Sequence[int], actions: np.ndarray) -> StepBatch:
        return self._distribute(LocalCopies.step, np.array(slots), actions)

    def carried_attributes(self) -> list[str]:
        by_worker = self._run(_find_carried_in_worker, dict.fromkeys(range(self._workers)))
        return [name for names in by_worker for name in names]

    def close(self) -> None:
        self._pool.stop()

    def _distribute(self, method: _Method, slots: np.ndarray, values: np.ndarray) -> StepBatch:
        """Have each worker call `method` on its share of the slots and values, and merge the results in order."""
        owners = slots % self._workers
        jobs = {}
        rows_by_worker = []
        for worker in sorted(set(owners.tolist())):
            rows = np.flatnonzero(owners == worker)
            jobs[worker] = (method, slots[rows].tolist(), values[rows])
            rows_by_worker.append(rows)

        batches = []
        for batch, masked in self._run(_play_in_worker, jobs):
            batches.append(batch)
            self._interface.masked |= masked
        return StepBatch.merge(batches, rows_by_worker)

    def _run(self, work: Callable[[_Job], _Result], jobs: dict[int, _Job]) -> list[_Result]:
        """Send each worker its job, and return the results in the same order."""
        for worker, job in jobs.items():
            self._pool.send(self._pipes[worker], work, job)
        results = [self._pool.receive(self._pipes[worker]) for worker in jobs]
        for result in results:
            if isinstance(result, Failure):
                raise InputError(f"An environment failed in a worker: {result.cause}")
        return results


# In a worker process, this holds that worker's copies.
_worker_copies: LocalCopies


def _set_up_worker(set_up: _SetUp) -> None:
    """Prepare this worker process to make and step copies."""
    global _worker_copies
    import_registrations(set_up.registrations)

    if sys.platform == "linux":
        # Otherwise a worker that wakes takes the parent's core, before the other workers have their jobs.
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))

    # A script that seeds the global generators on import would make the workers clones.
    seed_global_rngs(secrets.randbits(32))
    _worker_copies = LocalCopies(set_up.open_instance, set_up.interface)
    at_end.callback(_worker_copies.close)


def _play_in_worker(job: tuple[_Method, list[int], np.ndarray]) -> tuple[StepBatch, bool]:
    """Reset or step some copies. Also return whether this worker's copy of the interface has seen a mask."""
    method, slots, values = job
    batch = method(_worker_copies, slots, values)
    return batch, _worker_copies.interface.masked


def _find_carried_in_worker(_: None) -> list[str]:
    return _worker_copies.carried_attributes()
