"""A meter counts what has been played in a user's environment, and warns if the rest will take long."""

import time

from varq_torch.exceptions import PerformanceWarning
from varq_torch.support.errors import warn

# The environment's speed is judged after it has run for this long.
_SAMPLE_SECONDS = 1.0

# A longer estimate than this gets a warning.
_LONG_SECONDS = 120.0


class Meter:
    """A meter counts steps and episodes. After `expect`, it also times the next steps.

    Attributes:
        steps: The steps played so far.
        episodes: The episodes begun so far; for a vector environment, those of one row.
    """

    def __init__(self, episodes: float = 0.0) -> None:
        self.steps = 0
        self.episodes = episodes
        self._planned: dict[str, float] = {}
        self._timed_steps = 0
        self._timed_seconds = 0.0

    def expect(self, **steps: float) -> None:
        """Take note of the steps of each stage that lies ahead, to warn with an estimate if the environment is slow."""
        self._planned = {stage: count for stage, count in steps.items() if count}
        self._timed_steps = 0
        self._timed_seconds = 0.0

    def record(self, steps: int, started: float) -> None:
        """Count so many steps, which were taken since `time.perf_counter` gave `started`."""
        self.steps += steps
        if not self._planned:
            return

        self._timed_steps += steps
        self._timed_seconds += time.perf_counter() - started
        stepped_before = self._timed_steps > steps  # One call is too few to judge by.
        if self._timed_seconds > _SAMPLE_SECONDS and stepped_before:
            planned = self._planned
            self._planned = {}
            _warn_if_slow(planned, seconds_per_step=self._timed_seconds / self._timed_steps)


def _warn_if_slow(planned: dict[str, float], seconds_per_step: float) -> None:
    """Warn with an estimate of the time of each planned stage, if together they will take long."""
    total = seconds_per_step * sum(planned.values())
    if total <= _LONG_SECONDS:
        return
    stages = ", ".join(f"{stage} {_format_duration(seconds_per_step * steps)}" for stage, steps in planned.items())
    warn(
        f"At {1 / seconds_per_step:,.0f} steps a second, the simulator alone will take about "
        f"{_format_duration(total)}: {stages}. For less, set --workers, or lower --steps, --calibration or --episodes.",
        PerformanceWarning,
    )


def _format_duration(seconds: float) -> str:
    if seconds > 2 * 3600:
        return f"{seconds / 3600:.1f} hours"
    return f"{seconds / 60:.1f} minutes"
