"""Making Ctrl-C and a scheduler's signals wait for a safe moment."""

import signal
import threading
from typing import Any, Self

from varq_torch.support.workers import STOP_SIGNALS


class HeldSignals:
    """Inside the block the first signal waits for `deliver`. A second Ctrl-C acts at once."""

    def __init__(self) -> None:
        self.waiting: int | None = None
        self._handlers: dict[int, Any] = {}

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

    def _hold(self) -> None:
        if threading.current_thread() is threading.main_thread():
            for number in STOP_SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._note)

    def _note(self, number: int, _: object) -> None:
        # SIGTERM often comes twice, from a scheduler and from a parent, and must not cut the saving short.
        insisting, self.waiting = self.waiting == number == signal.SIGINT, number
        if insisting:
            self.deliver()

    def _release(self) -> None:
        while self._handlers:
            signal.signal(*self._handlers.popitem())
        number, self.waiting = self.waiting, None
        if number is not None:
            signal.raise_signal(number)
