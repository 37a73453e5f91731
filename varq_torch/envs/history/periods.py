"""A history is split into three periods. Training sees the first, calibration the second, and only reports the last."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from numbers import Integral
from typing import Self, TypeAlias

from varq_torch.envs.history.calendar import Calendar
from varq_torch.support.errors import InputError, check_choice
from varq_torch.support.types import JsonObject

# The first day of calibration and the first of the test. Each is a date, a position, or a share of the days.
Split: TypeAlias = Sequence[object]

DEFAULT_SPLIT = (0.6, 0.8)
TRAINING = "training"
CALIBRATION = "calibration"
TEST = "test"
ALL = "all"


@dataclass(frozen=True)
class Period:
    """A period is a stretch of a history's days.

    Attributes:
        name: What it serves for.
        start: The position of its first day.
        stop: The position after its last day.
        first: The label of its first day.
        last: The label of its last day.
        keys: The calendar's keys of those two days.
        has_dates: Whether those keys are dates.
    """

    name: str
    start: int
    stop: int
    first: str
    last: str
    keys: tuple[int, int]
    has_dates: bool

    @classmethod
    def of(cls, name: str, calendar: Calendar, start: int, stop: int) -> Self:
        """Return the period of these positions, which must hold at least one day."""
        keys = (int(calendar.keys[start]), int(calendar.keys[stop - 1]))
        return cls(name, start, stop, calendar.label(start), calendar.label(stop - 1), keys, calendar.has_dates)

    @classmethod
    def from_dict(cls, saved: JsonObject) -> Self:
        """Return the period that `dataclasses.asdict` has described."""
        return cls(**{**saved, "keys": tuple(saved["keys"])})

    def __str__(self) -> str:
        name = "whole history" if self.name == ALL else f"{self.name} period"
        return f"the {name}, {self.first} to {self.last}"

    def first_shared_with(self, others: Iterable[Self]) -> Self | None:
        """Return the first of the `others` that has days in common with this period, or None.

        They may be of a history that has since grown. Dates are compared where both have them, and otherwise positions.
        """
        for other in others:
            if self.has_dates == other.has_dates:
                overlaps = self.keys[0] <= other.keys[1] and other.keys[0] <= self.keys[1]
            else:
                overlaps = self.start < other.stop and other.start < self.stop
            if overlaps:
                return other
        return None


@dataclass(frozen=True)
class Periods:
    """These are the three periods of a history, and the one that reports are about.

    Attributes:
        training: The days that are learned from.
        calibration: The days that choose the acting rule, its target and price, and when to stop learning.
        test: The days that nothing but a report reads.
        reported: The days on which a policy is measured.
        split: The values of the setting `split` that find the same first days again.
        is_given: Whether the user chose the split.
        horizon: An episode from day d reads up to day d + `horizon`.
        lookback: It also reads so many days before d.
    """

    training: Period
    calibration: Period
    test: Period
    reported: Period
    split: Split
    is_given: bool
    horizon: int
    lookback: int

    @classmethod
    def of(cls, calendar: Calendar, split: Split | None, horizon: int, lookback: int) -> Self:
        """Split a calendar, by default at 60% and 80% of its days. Reports are about the test period.

        Raises:
            InputError: If the split lies outside the history, or leaves a period that holds no episode.
        """
        if split is not None and len(split) != 2:
            raise InputError(f"split is two days, the first of calibration and the first of the test; got {split}.")
        least_days = lookback + 3 * (horizon + 1)
        if len(calendar) < least_days:
            raise InputError(
                f"The history has {len(calendar):,} days, so a period would be shorter than an episode. A horizon of "
                f"{horizon:,} and a lookback of {lookback:,} need {least_days:,} days at the very least."
            )

        calibration_start, test_start = (_position(calendar, day) for day in split or DEFAULT_SPLIT)
        if test_start <= calibration_start:
            raise InputError(
                "split is the first day of calibration and then the first of the test, which must come later; got "
                f"{calendar.label(calibration_start)} and {calendar.label(test_start)}."
            )

        test = Period.of(TEST, calendar, test_start, len(calendar))
        periods = cls(
            training=Period.of(TRAINING, calendar, 0, calibration_start),
            calibration=Period.of(CALIBRATION, calendar, calibration_start, test_start),
            test=test,
            reported=test,
            split=(calendar.saved_label(calibration_start), calendar.saved_label(test_start)),
            is_given=split is not None,
            horizon=horizon,
            lookback=lookback,
        )
        for period in periods.three:
            periods._check_holds_an_episode(period)
        return periods

    @classmethod
    def from_dict(cls, saved: JsonObject) -> Self:
        """Return the periods that `to_dict` has described."""
        periods = {name: Period.from_dict(saved[name]) for name in (TRAINING, CALIBRATION, TEST, "reported")}
        return cls(**{**saved, **periods, "split": tuple(saved["split"])})

    def to_dict(self) -> JsonObject:
        """Describe the periods for run.json."""
        return asdict(self)

    @property
    def three(self) -> tuple[Period, Period, Period]:
        """These are the periods for training, calibration and the test."""
        return self.training, self.calibration, self.test

    def named(self, name: str) -> Period:
        """Return the period that a value of the setting `period` names."""
        whole = replace(
            self.test, name=ALL, start=0, first=self.training.first, keys=(self.training.keys[0], self.test.keys[1])
        )
        periods = {period.name: period for period in (*self.three, whole)}
        if name == "train":
            name = TRAINING
        check_choice("period", name, periods)
        return periods[name]

    def first_days(self, period: Period) -> range:
        """Return the positions of the days on which an episode of a period may begin."""
        return range(max(period.start, self.lookback), period.stop - self.horizon)

    def _check_holds_an_episode(self, period: Period) -> None:
        if self.first_days(period):
            return
        needs = f"{self.horizon + 1:,} days"
        if period.start < self.lookback:
            needs += f", after a lookback of {self.lookback:,}"
        raise InputError(
            f"The {period.name} period, {period.first} to {period.last}, is shorter than an episode. It has "
            f"{period.stop - period.start:,} days, and an episode needs {needs}. Change the split."
        )


def _position(calendar: Calendar, day: object) -> int:
    """Return the position that one entry of a split stands for. The command line gives numbers as text."""
    if isinstance(day, str) and day.lstrip("-").replace(".", "", 1).isdigit():
        day = float(day) if "." in day else int(day)

    if isinstance(day, Integral) and not isinstance(day, bool):
        position = int(day)
    elif isinstance(day, float):
        if not 0 < day < 1:
            raise InputError(f"split has the share {day}, which lies outside the history. A position is an integer.")
        position = round(day * len(calendar))
    else:
        position = calendar.position(day)

    if not 0 < position < len(calendar):
        raise InputError(
            f"split has {day}, which lies outside the history or on its first day. That has {len(calendar):,} days, "
            f"from {calendar.label(0)} to {calendar.label(len(calendar) - 1)}."
        )
    return position
