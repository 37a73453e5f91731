"""This module runs independent jobs on local worker processes."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pickle import PicklingError
from typing import Any, TypeVar

import cloudpickle

from varq_torch.support.errors import InputError
from varq_torch.support.machine import core_count

Job = TypeVar("Job")
Result = TypeVar("Result")

# Numerical libraries read these variables when they are imported.
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")

# A terminal, or a scheduler such as Slurm, LSF or Grid Engine, sends one of these before it kills a process.
STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
]

# A worker that ignores signals gets this many seconds to finish its job and tidy up.
_GRACE_SECONDS = 30.0

# Windows cannot wait for more than 63 pipes at once.
_MOST_IN_A_WAIT = 60


@dataclass(frozen=True)
class Failure:
    """A failure stands in for the result of a job that raised an error, or whose process died."""

    cause: str


def attempt(work: Callable[[Job], Result], job: Job) -> Result | Failure:
    """Return `work(job)`, or a `Failure` if that raises an error."""
    try:
        return work(job)
    except InputError as error:
        return Failure(str(error))
    except Exception as error:
        return Failure(repr(error))


def run_locally(
    work: Callable[[Job], Any], jobs: Sequence[Job], workers: int | None
) -> Generator[tuple[Job, Any], None, None]:
    """Yield each job as it ends, with its result or its `Failure`. A process that dies fails only its own job."""
    workers = workers or core_count()
    if workers == 1:
        for job in jobs:
            yield job, attempt(work, job)
        return

    waiting = list(reversed(jobs))
    idle: list[Connection] = []
    pool = WorkerPool()
    busy: dict[Connection, Job] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pipe = idle.pop() if idle else pool.start(1)[0]
                busy[pipe] = waiting.pop()
                pool.send(pipe, work, busy[pipe])
            for pipe in _ready(list(busy)):
                result = pool.receive(pipe)
                if not pipe.closed:
                    idle.append(pipe)
                yield busy.pop(pipe), result
    finally:
        pool.stop()


def _ready(pipes: list[Connection]) -> list[Any]:
    """Wait until some of the pipes can be read, and return those. Too many for one wait are polled in turns."""
    if len(pipes) <= _MOST_IN_A_WAIT:
        return wait(pipes)
    while True:
        for first in range(0, len(pipes), _MOST_IN_A_WAIT):
            ready = wait(pipes[first : first + _MOST_IN_A_WAIT], timeout=0.01)
            if ready:
                return ready


class WorkerPool:
    """A pool holds worker processes with one thread each. A worker is identified by the pipe to it.

    Args:
        ignore_signals: Set this if the parent still needs the workers while it saves its work after a signal. They
            then end only when their pipe closes.
    """

    def __init__(self, ignore_signals: bool = False) -> None:
        self._processes: dict[Connection, BaseProcess] = {}
        self._ignore_signals = ignore_signals

    def start(self, count: int) -> list[Connection]:
        """Start `count` workers, wait until they are ready, and return the pipes to them."""
        context = multiprocessing.get_context("spawn")  # Forking a process that has threads can deadlock.
        pipes = []
        limits = {name: "1" for name in _THREAD_LIMITS if name not in os.environ}
        os.environ.update(limits)
        try:
            for _ in range(count):
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs, self._ignore_signals))
                with theirs, _signals_blocked():
                    process.start()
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

    def send(self, pipe: Connection, work: Callable[[Job], object], job: Job) -> None:
        """Ask the worker at the other end of `pipe` to compute `work(job)`."""
        try:
            message = cloudpickle.dumps((work, job))
        except (TypeError, PicklingError) as error:
            raise InputError(f"The work cannot be sent to another process ({error}). Pass workers=1.") from None
        with suppress(OSError):  # If the worker is dead, `receive` says so.
            pipe.send_bytes(message)

    def receive(self, pipe: Connection) -> Any:
        """Return a worker's result or its `Failure`, once it comes. The pipe to a process that has died is closed."""
        try:
            return pipe.recv()
        except (EOFError, OSError):
            pipe.close()
            self._processes[pipe].join()
            return Failure(f"Its process died with status {self._processes[pipe].exitcode}.")

    def stop(self) -> None:
        """End all workers, and wait until they have gone."""
        for pipe, process in self._processes.items():
            if self._ignore_signals:
                pipe.close()
            else:
                process.terminate()  # A run saves a checkpoint before it ends.

        timeout = _GRACE_SECONDS if self._ignore_signals else None
        for process in self._processes.values():
            process.join(timeout)
            process.kill()
            process.join()


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """Block the stop signals, so that a process which starts in the block gets none before it has its handlers."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting the tracker would unblock them.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


# A worker closes whatever is put on this stack before it ends.
at_end = ExitStack()


def _serve(pipe: Connection, ignore_signals: bool) -> None:
    """Run the jobs that arrive on `pipe`, and send back their results, until it closes. This is a worker's life."""
    # The parent handles these signals, and then stops its workers.
    ignored = STOP_SIGNALS if ignore_signals else [signal.SIGINT]
    for number in ignored:
        signal.signal(number, lambda *_: None)  # A simulator's own processes would inherit SIG_IGN.
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=_end_with_parent, args=(ignore_signals,), daemon=True).start()
    with at_end, suppress(EOFError, OSError):
        pipe.send("ready")
        while True:
            pipe.send(attempt(_unpack_and_run, pipe.recv_bytes()))


def _unpack_and_run(message: bytes) -> object:
    """Run a job that the parent has sent with `WorkerPool.send`."""
    work, job = cloudpickle.loads(message)
    return work(job)


def _end_with_parent(ignore_signals: bool) -> None:
    """Wait until the parent process has died, and then end this worker."""
    parent = multiprocessing.parent_process()
    if parent is None:
        return
    parent.join()
    if ignore_signals:
        # The pipe has closed, so only a job that hangs keeps the worker alive this long.
        time.sleep(_GRACE_SECONDS)
        os._exit(1)
    os.kill(os.getpid(), signal.SIGTERM)
