"""Running independent jobs on local processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
from pickle import PicklingError
from typing import Any, TypeVar

import cloudpickle

from varq_torch.support.errors import InputError
from varq_torch.support.machine import core_count

Job = TypeVar("Job")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")


@dataclass(frozen=True)
class Failure:
    cause: str


def attempt(work: Callable[[Job], Any], job: Job) -> Any:
    try:
        return work(job)
    except Exception as error:
        return Failure(str(error) if isinstance(error, InputError) else repr(error))


def run_locally(work: Callable[[Job], Any], jobs: Sequence[Job], workers: int | None) -> Iterator[tuple[Job, Any]]:
    """Yield each job as it ends, with its result or its `Failure`. A process that dies fails only its own job."""
    workers = workers or core_count()
    if workers == 1:
        yield from ((job, attempt(work, job)) for job in jobs)
        return
    waiting, idle, pool = list(reversed(jobs)), list[Connection](), Pool()
    busy: dict[Any, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pipe = idle.pop() if idle else pool.start(1)[0]
                busy[pipe] = waiting.pop()
                pool.send(pipe, work, busy[pipe])
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                result = pool.receive(pipe)
                idle += [] if pipe.closed else [pipe]
                yield busy.pop(pipe), result
    finally:
        pool.stop()


class Pool:
    """Worker processes with one thread each. Each is known by the pipe to it."""

    def __init__(self) -> None:
        self._processes: dict[Connection, Any] = {}

    def start(self, count: int) -> list[Connection]:
        context, pipes = multiprocessing.get_context("spawn"), []  # forking a process with threads can deadlock
        limits = {name: "1" for name in _THREAD_LIMITS if name not in os.environ}  # libraries read them on import
        os.environ.update(limits)
        try:
            for _ in range(count):
                ours, theirs = context.Pipe()
                with theirs:
                    (process := context.Process(target=_serve, args=(theirs,))).start()
                self._processes[ours] = process
                pipes.append(ours)
        finally:
            for name in limits:
                del os.environ[name]
        if any(isinstance(self.receive(pipe), Failure) for pipe in pipes):
            raise InputError(
                'A worker could not start. In a script, call this under `if __name__ == "__main__":`, '
                "or pass workers=1."
            )
        return pipes

    def send(self, pipe: Connection, work: Callable[[Job], Any], job: Job) -> None:
        try:
            message = cloudpickle.dumps((work, job))
        except (TypeError, PicklingError) as error:
            raise InputError(f"The work cannot be sent to another process ({error}). Pass workers=1.") from None
        with suppress(OSError):  # a dead worker shows in `receive`
            pipe.send_bytes(message)

    def receive(self, pipe: Connection) -> Any:
        """The result of the job, or its `Failure`. The pipe to a process that has died is closed."""
        try:
            return pipe.recv()
        except (EOFError, OSError):
            pipe.close()
            self._processes[pipe].join()
            return Failure(f"Its process died with status {self._processes[pipe].exitcode}.")

    def stop(self) -> None:
        for process in self._processes.values():
            process.terminate()  # a run saves a checkpoint first
        for process in self._processes.values():
            process.join()


def _serve(pipe: Connection) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent takes Ctrl-C, and then stops its workers
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, OSError):
        pipe.send("ready")
        while True:
            pipe.send(attempt(_unpack_and_run, pipe.recv_bytes()))


def _unpack_and_run(message: bytes) -> Any:
    work, job = cloudpickle.loads(message)
    return work(job)


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os.kill(os.getpid(), signal.SIGTERM)
