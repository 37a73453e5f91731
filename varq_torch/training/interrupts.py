"""This module defers Ctrl-C and a scheduler's signals until training can write a checkpoint."""

import signal
import sys
import threading
from collections.abc import Callable
from types import FrameType
from typing import Self

from varq_torch.support.workers import STOP_SIGNALS

# A deferred signal waits at most so long for training to pause.
_DEADLINE_SECONDS = 8.0

# This is a Python function, or one of the constants such as `signal.SIG_DFL`.
_Handler = Callable[[int, FrameType | None], object] | int | None


class Stalled(BaseException):
    """This breaks into whatever has kept a signal waiting. It is no `Exception`, so that environments let it pass."""


class DeferredSignals:
    """Within this context manager, a signal to stop waits until `deliver` is called or the block ends.

    A second Ctrl-C acts at once. No signal waits for ever: at a deadline it breaks in with an exception. If that is
    swallowed, the signal is delivered at a second deadline regardless.

    Attributes:
        pending: The number of the signal that is waiting, if any.
        stalled: Whether a signal has missed its deadline and broken in.
    """

    def __init__(self) -> None:
        self.pending: int | None = None
        self.stalled = False
        self._original_handlers: dict[int, _Handler] = {}
        self._timer: threading.Timer | None = None
        self._deadline_passed = False

    def __enter__(self) -> Self:
        self._install_handlers()
        return self

    def __exit__(self, *_: object) -> None:
        self._restore_handlers_and_raise()

    def deliver(self) -> None:
        """Let a pending signal do what it would have done."""
        if self.pending is not None:
            self._restore_handlers_and_raise()
            self._install_handlers()  # The program's own handler has chosen to go on.

    def cancel_deadline(self) -> None:
        """Keep a pending signal from breaking in. Call this before writing a checkpoint."""
        if self._timer:
            self._timer.cancel()
        self._timer = None
        self._deadline_passed = False

    def _install_handlers(self) -> None:
        """Take over the signals that are not ignored. Python allows this only in the main thread."""
        if threading.current_thread() is not threading.main_thread():
            return
        for number in STOP_SIGNALS:
            if signal.getsignal(number) not in (signal.SIG_IGN, None):
                self._original_handlers[number] = signal.signal(number, self._handle)

    def _handle(self, number: int, frame: FrameType | None) -> None:
        """Handle a signal, which comes either from outside or from the deadline's timer."""
        deadline_passed = self._deadline_passed
        self._deadline_passed = False
        already_pending = self.pending
        self.pending = number

        # A second SIGTERM is not urgent. It often comes from both a scheduler and a parent, and must not cut the
        # saving short.
        second_ctrl_c = already_pending == number == signal.SIGINT
        if deadline_passed and not self.stalled:
            self._break_in(number, frame)
        elif deadline_passed or second_ctrl_c:
            self.deliver()
        elif already_pending is None:
            self._start_deadline(number)

    def _break_in(self, number: int, frame: FrameType | None) -> None:
        """Interrupt the code that is running, by the original handler if that is a function, or else by `Stalled`."""
        print(f"Training has not paused for {_DEADLINE_SECONDS:g} s after a signal, which now acts.", file=sys.stderr)
        self.stalled = True
        self._start_deadline(number)

        handler = self._original_handlers[number]
        if not callable(handler):
            raise Stalled
        self.pending = None
        handler(number, frame)

        # The program's own handler has chosen to go on.
        self.stalled = False
        self.cancel_deadline()

    def _start_deadline(self, number: int) -> None:
        """Start a timer that sends the signal again at the deadline."""

        def send_again() -> None:
            self._deadline_passed = True
            if hasattr(signal, "pthread_kill"):  # This also wakes a call that sleeps, but Windows lacks it.
                signal.pthread_kill(threading.main_thread().ident or 0, number)
            else:
                signal.raise_signal(number)

        self._timer = threading.Timer(_DEADLINE_SECONDS, send_again)
        self._timer.daemon = True
        self._timer.start()

    def _restore_handlers_and_raise(self) -> None:
        """Put the original handlers back, and raise the pending signal if there is one."""
        self.cancel_deadline()
        while self._original_handlers:
            number, handler = self._original_handlers.popitem()
            signal.signal(number, handler)

        pending = self.pending
        self.pending = None
        if pending is not None:
            signal.raise_signal(pending)
