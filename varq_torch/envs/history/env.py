"""A `HistoryEnv` is a simulator on arrays that replays recorded data, from days that the library chooses."""

from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, Self

import gymnasium
import numpy as np

from varq_torch.envs.arrays import ArrayEnv, State, active_checker
from varq_torch.envs.history.calendar import Calendar
from varq_torch.support.errors import InputError, check_count
from varq_torch.support.types import Action, Observation


class HistoryEnv(ArrayEnv):
    """Derive from this class to learn from a history, such as thirty years of prices, and to backtest on it.

    It is an `ArrayEnv` whose `begin` is told each episode's first day. `state["day"]` is kept for you, as
    `state["step"]` is. An episode from day d may read the data of the days d − `lookback` to d + `horizon`, and an
    observation on a day may show nothing of a later one. It may also draw from `rng`.

    `train` learns on the first period of the days, calibrates on the second, and reports on the third. It chooses
    `num_envs`, the number of rows, itself.

    Attributes:
        days: The history's days in order: a pandas index, an array of dates, or their count.
        lookback: The number of days before its first that an episode reads.

    Examples:
        >>> import gymnasium
        >>> import numpy as np
        >>> import varq_torch
        >>> MOVES = np.random.default_rng(0).normal(size=500)
        >>> class Trade(varq_torch.HistoryEnv):
        ...     horizon = 5
        ...     actions = gymnasium.spaces.Discrete(2)
        ...     days = len(MOVES)
        ...
        ...     def begin(self, day, rng):
        ...         return {}
        ...
        ...     def move(self, state, action, rng):
        ...         return action * MOVES[state["day"] + 1]
        ...
        ...     def observe(self, state):
        ...         return [MOVES[state["day"]], state["step"]]
        >>> report = varq_torch.evaluate(lambda seen: 1, env=Trade)
        >>> report.period, report.period_start, report.episodes
        ('test', 'day 400', 95)
    """

    days: Any
    lookback = 0

    # Episodes begin on days that are drawn from this range, or by default from the whole history.
    _history_range: range | None = None
    # If these are set, a reset of all the rows gives them these first days instead.
    _history_schedule: np.ndarray | None = None

    @abstractmethod
    def begin(self, day: np.ndarray, rng: np.random.Generator) -> State:
        """Return the first state of the episodes that begin at the positions `day` [episodes] of the history.

        It is a dictionary of arrays, each with a row for each episode. The entries "day" and "step" are added.
        """

    @cached_property
    def single_observation_space(self) -> gymnasium.Space:  # type: ignore[override]
        """This is `observations`, or else an unbounded Box in the shape of what `observe` gives on the first day."""
        first_day_only = self._history_within(self._history_first_days()[:1])
        with self._history_reading():
            return super(HistoryEnv, first_day_only).single_observation_space

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[Observation, dict]:
        """Begin all episodes, or those in `options["reset_mask"]`, on random days."""
        with self._history_reading():
            observation, info = super().reset(seed=seed, options=options)
        self._history_check_gaps("observation", observation, ~self._over)
        return observation, info

    def step(self, actions: Action) -> tuple[Observation, np.ndarray, np.ndarray, np.ndarray, dict]:
        """Step all episodes to their next day. One that is over pays 0 until it is reset."""
        was_live = None if self._state is None else ~self._over
        with self._history_reading():
            observation, reward, terminated, truncated, info = super().step(actions)
        self._history_check_gaps("reward", reward, was_live)
        self._history_check_gaps("observation", observation, was_live)
        return observation, reward, terminated, truncated, info

    # The prefix keeps these helpers from clashing with the names that a user's subclass chooses.

    @cached_property
    def _history_calendar(self) -> Calendar:
        name = type(self).__name__
        check_count(f"The lookback of {name}", self.lookback, 0)
        return Calendar.of(getattr(self, "days", None), name)

    def _history_first_days(self) -> range:
        """Return the positions from which first days are drawn."""
        if self._history_range is not None:
            return self._history_range
        count = len(self._history_calendar)
        days = range(self.lookback, count - self.max_episode_steps)
        if not days:
            raise InputError(
                f"The history of {type(self).__name__} is shorter than an episode. It has {count:,} days, for a "
                f"horizon of {self.horizon:,} and a lookback of {self.lookback:,}."
            )
        return days

    def _history_within(self, first_days: range, num_envs: int = 1) -> Self:
        """Return a copy with so many rows, whose episodes begin only on these days."""
        other = self.resized(num_envs)
        other._history_range = first_days
        other._history_schedule = None
        return other

    def _array_env_begin(self, count: int, rng: np.random.Generator) -> State:
        """Choose the first days, and call `begin` with them."""
        day = self._history_schedule
        if day is None or len(day) != count:
            days = self._history_first_days()
            day = rng.integers(days.start, days.stop, count)

        checker = active_checker.get()
        if checker:
            given = checker.begin(self, day.copy(), rng)
        else:
            given = self.begin(day.copy(), rng)
        if not isinstance(given, dict):
            return given
        if "day" in given and not np.array_equal(given["day"], day):
            raise InputError(f'{type(self).__name__}.begin gives an entry "day" of its own. That is kept for you.')
        return {**given, "day": day, "first day": day}

    def _array_env_set_step(self, state: State, step: np.ndarray) -> None:
        state["step"] = step
        state["day"] = state["first day"] + step

    @contextmanager
    def _history_reading(self) -> Iterator[None]:
        """Explain an `IndexError` of the user's methods, which is the usual sign of reading beyond the data."""
        try:
            yield
        except IndexError as error:
            if self._state is not None and self._over.any():  # It may have failed on a row that is over.
                raise
            raise InputError(
                f"{type(self).__name__} reads beyond its data: {error}. Each of its {len(self._history_calendar):,} "
                "days needs data, and an episode from day d may read up to day d + horizon."
            ) from error

    def _history_check_gaps(self, what: str, batch: Observation, live: np.ndarray | None) -> None:
        """Raise an `InputError` that names the day if a number of a live row is not finite."""
        if isinstance(batch, dict | tuple):
            for part in batch.values() if isinstance(batch, dict) else batch:
                self._history_check_gaps(what, part, live)
            return

        numbers = np.asarray(batch)
        if numbers.dtype.kind != "f" or np.isfinite(numbers).all():
            return
        has_gap = ~np.isfinite(numbers).reshape(len(numbers), -1).all(axis=1) & live
        if has_gap.any():
            assert self._state is not None
            position = int(self._state["day"][has_gap].min())
            raise InputError(
                f"{type(self).__name__} reads a gap in its data: the {what} is not finite on "
                f"{self._history_calendar.label(position)}, at position {position}. Fill the gap from earlier days, or "
                "drop the day. If it lies at the start, raise lookback."
            )
