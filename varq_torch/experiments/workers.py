"""Running independent jobs on local processes."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection, wait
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
    waiting, idle = list(reversed(jobs)), list[Connection]()
    busy: dict[Any, Job] = {}
    processes: dict[Any, Any] = {}
    try:
        while waiting or busy:
            while waiting and len(busy) < workers:
                pipe = idle.pop() if idle else _start_worker(processes)
                busy[pipe] = waiting.pop()
                with suppress(OSError):  # a dead worker shows below
                    pipe.send_bytes(cloudpickle.dumps((work, busy[pipe])))
            ready: list[Any] = wait(list(busy))
            for pipe in ready:
                try:
                    result = pipe.recv()
                    idle.append(pipe)
                except (EOFError, OSError):
                    processes[pipe].join()
                    result = Failure(f"Its process died with status {processes[pipe].exitcode}.")
                yield busy.pop(pipe), result
    finally:
        for process in processes.values():
            process.terminate()  # a run saves a checkpoint first
        for process in processes.values():
            process.join()


def _start_worker(processes: dict[Any, Any]) -> Connection:
    context = multiprocessing.get_context("spawn")  # forking a process with threads, as torch has, can deadlock
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(theirs,))
    limits = {name: "1" for name in _THREAD_LIMITS if name not in os.environ}  # libraries read them on import
    os.environ.update(limits)
    try:
        process.start()
    finally:
        theirs.close()
        for name in limits:
            del os.environ[name]
    processes[ours] = process
    try:
        ours.recv()
    except EOFError:
        raise InputError(
            'A worker could not start. In a script, call this under `if __name__ == "__main__":`, or pass workers=1.'
        ) from None
    return ours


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
