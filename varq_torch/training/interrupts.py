"""Making Ctrl-C and a scheduler's signals wait for a safe moment."""

import signal
import sys
import threading
from typing import Any, Self

from varq_torch.support.workers import STOP_SIGNALS

_PATIENCE = 8.0  # seconds


class Stalled(BaseException):
    """Breaks into whatever has kept a signal waiting. No handler of an environment's should swallow it."""


class HeldSignals:
    """Inside the block the first signal waits for `deliver`. A second Ctrl-C acts at once.

    None waits for ever: it breaks in with an exception, and if that is swallowed, it later acts regardless.
    """

    def __init__(self) -> None:
        self.waiting: int | None = None
        self._handlers: dict[int, Any] = {}
        self._timer: threading.Timer | None = None
        self._reminded = self.stalled = False

    def __enter__(self) -> Self:
        self._hold()
        return self

    def __exit__(self, *_: object) -> None:
        self._release()

    def deliver(self) -> None:
        """Let a waiting signal do what it would have done."""
        if self.waiting is not None:
            self._release()
            self._hold()  # the program's own handler chose to go on

    def be_patient(self) -> None:
        """The work is about to be saved, which nothing may cut short."""
        if self._timer:
            self._timer.cancel()
        self._timer = None
        self._reminded = False

    def _hold(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)

    def _note(self, number: int, frame: Any) -> None:
        # SIGTERM often comes twice, from a scheduler and from a parent, and must not cut the saving short.
        reminded = self._reminded
        self._reminded = False
        before = self.waiting
        self.waiting = number
        if reminded and not self.stalled:
            self._break_in(number, frame)
        elif reminded or before == number == signal.SIGINT:
            self.deliver()
        elif before is None:
            self._remind_later(number)

    def _break_in(self, number: int, frame: Any) -> None:
        print(f"Training has not paused for {_PATIENCE:g} s after a signal, which now acts.", file=sys.stderr)
        self.stalled = True
        self._remind_later(number)
        if not callable(handler := self._handlers[number]):
            raise Stalled
        self.waiting = None
        handler(number, frame)
        self.stalled = False  # the program's own handler chose to go on
        self.be_patient()

    def _remind_later(self, number: int) -> None:
        def remind() -> None:
            self._reminded = True
            if hasattr(signal, "pthread_kill"):  # it wakes a call that sleeps
                signal.pthread_kill(threading.main_thread().ident or 0, number)
            else:
                signal.raise_signal(number)

        self._timer = threading.Timer(_PATIENCE, remind)
        self._timer.daemon = True
        self._timer.start()

    def _release(self) -> None:
        self.be_patient()
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number = self.waiting
        self.waiting = None
        if number is not None:
            signal.raise_signal(number)
