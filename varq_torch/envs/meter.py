"""Counting an environment's steps, and saying beforehand how long a slow one will take."""

import time

from varq_torch.support.errors import warn

_SAMPLE, _LONG = 1.0, 120.0  # seconds


class Meter:
    """After `expect`, it also times the first steps."""

    def __init__(self) -> None:
        self.steps, self.episodes = 0, 0.0  # played so far; for a vector environment, the episodes of one row
        self._planned: dict[str, float] = {}

    def expect(self, **steps: float) -> None:
        """The steps of each stage that lies ahead."""
        self._planned, self._timed, self._seconds = {name: count for name, count in steps.items() if count}, 0, 0.0

    def note(self, steps: int, begun: float) -> None:
        """So many steps have been taken since `time.perf_counter` gave `begun`."""
        self.steps += steps
        if not self._planned:
            return
        self._timed, self._seconds = self._timed + steps, self._seconds + time.perf_counter() - begun
        if self._seconds > _SAMPLE and self._timed > steps:
            planned, self._planned, pace = self._planned, {}, self._seconds / self._timed
            if (total := pace * sum(planned.values())) > _LONG:
                parts = ", ".join(f"{name} {_duration(pace * count)}" for name, count in planned.items())
                warn(
                    f"At {1 / pace:,.0f} steps a second, the simulator alone will take about {_duration(total)}: "
                    f"{parts}. For less, set --workers, or lower --steps, --calibration or --episodes."
                )


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} hours" if seconds > 7200 else f"{seconds / 60:.1f} minutes"
