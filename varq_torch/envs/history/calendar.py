"""A calendar holds the days of a history in order, and converts between their labels and their positions."""

from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from numbers import Integral
from typing import Any, Self

import numpy as np

from varq_torch.exceptions import EnvWarning
from varq_torch.support.errors import InputError, warn

_EPOCH = datetime(1970, 1, 1)
_MICROSECOND = timedelta(microseconds=1)

# Dates are missing if a gap is this long, and this many times as long as all but one in a hundred of the others.
_LONG_GAP = timedelta(days=14)
_LONG_GAP_RATIO = 10


@dataclass(frozen=True, eq=False)
class Calendar:
    """A calendar holds the days of a history. A day is any one step of it, which may be an hour or a month.

    Attributes:
        keys: [days], ascending. Dates are microseconds since 1970, in UTC if they have a zone. Numbers are themselves.
        has_dates: Whether the days are dates.
        zone: The dates' time zone, if they have one.
    """

    keys: np.ndarray
    has_dates: bool = False
    zone: tzinfo | None = None

    @classmethod
    def of(cls, days: object, owner: str) -> Self:
        """Read the attribute `days` of the class `owner`: a count, or a sequence of dates or of whole numbers."""
        subject = f"{owner}.days"
        if isinstance(days, Integral) and not isinstance(days, bool):
            return cls(np.arange(max(int(days), 0)))
        if np.ndim(days) != 1:  # type: ignore[arg-type]
            raise InputError(f"{subject} must be a pandas index, an array of dates, or a count; got {days!r:.100}.")

        values, zone = _plain_values(days)
        if values.dtype.kind in "iu":
            calendar = cls(values.astype(np.int64))
        elif values.dtype.kind == "M":
            _check_none_missing(np.isnat(values), subject)
            calendar = cls(values.astype("datetime64[us]").astype(np.int64), True, zone)
        else:
            calendar = cls._of_objects(values.tolist(), subject)
        calendar._check_order(subject)
        return calendar

    @classmethod
    def _of_objects(cls, values: list[object], subject: str) -> Self:
        """Read dates that are strings or objects, one at a time."""
        _check_none_missing(np.array([value is None or value != value for value in values]), subject)
        moments = [_as_datetime(value, subject) for value in values]
        zones = [moment.tzinfo for moment in moments]
        if None in zones and any(zones):
            raise InputError(f"Some of {subject} have a time zone, and some have none.")
        keys = np.array([_microseconds(moment) for moment in moments], np.int64)
        return cls(keys, True, _common_zone(zones))

    def __len__(self) -> int:
        return len(self.keys)

    def position(self, label: object) -> int:
        """Return the position of the first day on or after a date. It is the number of days if there is none."""
        moment = _as_datetime(label, "split")
        if not self.has_dates:
            raise InputError(f"The history has no dates, so split takes positions, and not {label!r}.")
        if self.zone is None:
            moment = moment.replace(tzinfo=None)
        elif moment.tzinfo is None:
            moment = _localized(moment, self.zone)
        return int(np.searchsorted(self.keys, _microseconds(moment)))

    def moment(self, position: int) -> datetime:
        """Return the date at a position, in the calendar's own time zone."""
        moment = _EPOCH + int(self.keys[position]) * _MICROSECOND
        if self.zone is None:
            return moment
        return moment.replace(tzinfo=UTC).astimezone(self.zone)

    def label(self, position: int) -> str:
        """Return what messages and reports call the day at a position, such as "2010-01-04" or "day 40"."""
        if not self.has_dates:
            return f"day {self.keys[position]}"
        moment = self.moment(position)
        if moment.time() == time():
            return moment.date().isoformat()
        return moment.replace(tzinfo=None).isoformat(" ")

    def saved_label(self, position: int) -> str | int:
        """Return a value of `split` that finds this very day again, also in a history that has grown."""
        if not self.has_dates:
            return position
        if self.zone is None:
            return self.label(position)
        return self.moment(position).isoformat(" ")

    def warn_of_missing_dates(self, owner: str) -> None:
        """Warn of a gap between two dates that is far longer than weekends and holidays make."""
        if not self.has_dates or len(self) < 3:
            return
        gaps = np.diff(self.keys)
        before = int(gaps.argmax())
        usual = np.quantile(np.delete(gaps, before), 0.99)
        if gaps[before] > max(_LONG_GAP / _MICROSECOND, _LONG_GAP_RATIO * usual):
            warn(
                f"{owner}.days has a gap from {self.label(before)} to {self.label(before + 1)}. Episodes read across "
                "it as if it were one step.",
                EnvWarning,
            )

    def _check_order(self, subject: str) -> None:
        """Raise an `InputError` that names the first day which is repeated or out of order."""
        faults = np.flatnonzero(np.diff(self.keys) <= 0)
        if not len(faults):
            return
        position = int(faults[0]) + 1
        if self.keys[position] == self.keys[position - 1]:
            raise InputError(f"{subject} has {self.label(position)} repeated, at position {position}. Keep it once.")
        raise InputError(
            f"{subject} is out of order: {self.label(position)} comes after {self.label(position - 1)}, at position "
            f"{position}. Sort the data, the oldest first."
        )


def _plain_values(days: Any) -> tuple[np.ndarray, tzinfo | None]:
    """Return a sequence as an array, and its time zone if pandas holds one for it. Such dates are then in UTC."""
    dates = getattr(days, "dt", days)  # A series keeps the methods of an index under this name.
    if str(getattr(days, "dtype", "")).startswith("period"):
        return np.asarray(dates.to_timestamp()), None
    zone = getattr(dates, "tz", None)
    if zone is not None:
        return np.asarray(dates.tz_convert(None)), zone
    return np.asarray(days), None


def _check_none_missing(missing: np.ndarray, subject: str) -> None:
    if missing.any():
        raise InputError(f"{subject} has a missing date, at position {missing.argmax()}.")


def _as_datetime(value: object, subject: str) -> datetime:
    """Convert a string, a date or a time of Python, NumPy or pandas to a `datetime`."""
    if hasattr(value, "to_timestamp"):  # It is a period of pandas.
        value = value.to_timestamp()
    if isinstance(value, str):
        value = _parse(value.strip(), subject)
    if isinstance(value, np.datetime64):
        value = value.astype("datetime64[us]").item()
    if isinstance(value, datetime) and value == value:  # The missing time of pandas differs from itself.
        return datetime.combine(value.date(), value.timetz())
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime.combine(value, time())
    raise InputError(f"{subject} holds {value!r:.100}, which is no date.")


def _parse(text: str, subject: str) -> datetime:
    """Read a date in ISO order, which may be just a month. Any other order of day and month could be misread."""
    for candidate in (text.replace("/", "-"), f"{text}-01"):
        try:
            return datetime.fromisoformat(candidate)
        except ValueError:
            continue
    raise InputError(f"{subject} holds {text!r:.100}, which is no date of the form 2010-01-31.")


def _microseconds(moment: datetime) -> int:
    """Return the microseconds since 1970, in UTC if the moment has a time zone."""
    if moment.tzinfo is not None:
        moment = moment.astimezone(UTC).replace(tzinfo=None)
    return (moment - _EPOCH) // _MICROSECOND


def _common_zone(zones: list[tzinfo | None]) -> tzinfo | None:
    """Return the zone in which to show some dates. Of fixed offsets that follow summer time, it is the easternmost.

    Every local midnight then falls on its own date.
    """
    if not zones or zones[0] is None:
        return None
    return max((zone for zone in zones if zone), key=lambda zone: zone.utcoffset(None) or timedelta())


def _localized(moment: datetime, zone: tzinfo) -> datetime:
    """Return a local time with its zone. A zone of pytz must attach itself."""
    if hasattr(zone, "localize"):
        return zone.localize(moment)
    return moment.replace(tzinfo=zone)
