"""These functions parse dates, times of day, periods and durations as numbers of seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime
from itertools import product

import numpy as np

# pandas writes a duration so. The groups are its days, hours, minutes and seconds.
DURATION = re.compile(r"(-?\d+) days?(?:,? \+?(\d+):(\d\d):(\d\d(?:\.\d+)?))?")
_SECONDS_PER_UNIT = (86400, 3600, 60, 1)

_QUARTER = re.compile(r"(\d{4})-?Q([1-4])")

# Every date format is tried with every time format, once dots and slashes have become hyphens. Either may be absent.
_DATE_FORMATS = (
    "%d-%m-%Y",
    "%m-%d-%Y",
    "%d-%m-%y",
    "%m-%d-%y",
    "%Y-%m-%d",
    "%Y-%m",
    "%d %b %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
    "",
)
_TIME_FORMATS = ("", "%H:%M", "%H:%M:%S", "%H:%M:%S-%f", "%I:%M %p", "%I:%M:%S %p")

# Whole numbers of up to this many characters stay integers, since a float would lose a timestamp's nanoseconds.
_MAX_INTEGER_LENGTH = 19


def parse_seconds(text: str) -> float:
    """Return the seconds of a duration, or those from 1970 to an ISO date or to the start of a period.

    Raises:
        ValueError: If the text is none of those.
    """
    duration = DURATION.fullmatch(text)
    if duration:
        counts = [float(count or 0) for count in duration.groups()]
        return float(np.dot(counts, _SECONDS_PER_UNIT))

    quarter = _QUARTER.fullmatch(text)
    if quarter:
        first_month = 3 * int(quarter[2]) - 2
        return _timestamp(datetime(int(quarter[1]), first_month, 1))

    start = text.partition("/")[0]  # pandas writes a week as START/END
    return _timestamp(datetime.fromisoformat(start))


def parse_times(texts: Sequence[str]) -> list[np.ndarray]:
    """Return the texts as numbers that rise with time, with one array for each way in which all of them can be read.

    There may be several, as for dates that could have the day or the month first, or there may be none.
    """
    with suppress(ValueError):
        if all(text.lstrip("-").isdigit() and len(text) <= _MAX_INTEGER_LENGTH for text in texts):
            return [np.array([int(text) for text in texts])]
        return [np.array([float(text) for text in texts])]

    with suppress(ValueError):
        return [np.array([parse_seconds(text) for text in texts])]

    interpretations = []
    hyphenated = [re.sub(r"[./]", "-", text) for text in texts]
    for date_format, time_format in product(_DATE_FORMATS, _TIME_FORMATS):
        pattern = f"{date_format} {time_format}".strip()
        with suppress(ValueError):
            interpretations.append(np.array([_timestamp(datetime.strptime(text, pattern)) for text in hyphenated]))
    return interpretations


def _timestamp(time: datetime) -> float:
    """Return the seconds since 1970. A time without a zone counts as UTC, so that no machine's own zone matters."""
    if time.tzinfo is None:
        time = time.replace(tzinfo=UTC)
    return time.timestamp()
