"""Running independent jobs on local processes."""

import multiprocessing
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from multiprocessing import resource_tracker
from multiprocessing.connection import Connection, wait
from pickle import PicklingError
from typing import Any, TypeVar

import cloudpickle

from varq_torch.support.errors import InputError
from varq_torch.support.machine import core_count

Job = TypeVar("Job")
_THREAD_LIMITS = ("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS")
# What a terminal, or a scheduler such as Slurm, LSF or Grid Engine, sends before it kills.
STOP_SIGNALS = [
    getattr(signal, name)
    for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2", "SIGXCPU")
    if hasattr(signal, name)
]
_PATIENCE = 30.0  # seconds for a servant to finish its job and tidy up
_MOST_IN_A_WAIT = 60  # pipes. Windows cannot wait for more than 63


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
    waiting = list(reversed(jobs))
    idle = list[Connection]()
    pool = Pool()
    busy: dict[Any, Job] = {}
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
    """Wait until some can be read. Too many for one wait are looked at in turns."""
    if len(pipes) <= _MOST_IN_A_WAIT:
        return wait(pipes)
    while True:
        for first in range(0, len(pipes), _MOST_IN_A_WAIT):
            ready = wait(pipes[first : first + _MOST_IN_A_WAIT], timeout=0.01)
            if ready:
                return ready


class Pool:
    """Worker processes with one thread each. Each is known by the pipe to it."""

    def __init__(self, servants: bool = False) -> None:
        """`servants` heed no signal, since the parent needs them to save its work. They end when their pipe closes."""
        self._processes: dict[Connection, Any] = {}
        self._servants = servants

    def start(self, count: int) -> list[Connection]:
        context, pipes = multiprocessing.get_context("spawn"), []  # forking a process with threads can deadlock
        limits = {name: "1" for name in _THREAD_LIMITS if name not in os.environ}  # libraries read them on import
        os.environ.update(limits)
        try:
            for _ in range(count):
                ours, theirs = context.Pipe()
                process = context.Process(target=_serve, args=(theirs, self._servants))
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
        for pipe, process in self._processes.items():
            pipe.close() if self._servants else process.terminate()  # a run saves a checkpoint first
        for process in self._processes.values():
            process.join(_PATIENCE if self._servants else None)
            process.kill()
            process.join()


@contextmanager
def _signals_blocked() -> Iterator[None]:
    """A process that starts in this block is deaf until it has its own handlers."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # starting it unblocks them
    before = signal.pthread_sigmask(signal.SIG_BLOCK, STOP_SIGNALS)
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


at_end = ExitStack()  # what a worker closes before it ends


def _serve(pipe: Connection, servant: bool) -> None:
    for number in STOP_SIGNALS if servant else [signal.SIGINT]:  # the parent takes them, and then stops its workers
        signal.signal(number, lambda *_: None)  # SIG_IGN would pass to a simulator's own processes
    if hasattr(signal, "pthread_sigmask"):
        signal.pthread_sigmask(signal.SIG_UNBLOCK, STOP_SIGNALS)
    threading.Thread(target=_end_with_parent, args=(servant,), daemon=True).start()
    with at_end, suppress(EOFError, OSError):
        pipe.send("ready")
        while True:
            pipe.send(attempt(_unpack_and_run, pipe.recv_bytes()))


def _unpack_and_run(message: bytes) -> Any:
    work, job = cloudpickle.loads(message)
    return work(job)


def _end_with_parent(servant: bool) -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        if servant:  # its pipe has closed, so only a job that hangs keeps it this long
            time.sleep(_PATIENCE)
            os._exit(1)
        os.kill(os.getpid(), signal.SIGTERM)
