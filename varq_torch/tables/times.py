"""From text to dates and durations."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

DURATION = re.compile(r"(-?\d+) days?(?:,? \+?(\d+):(\d\d):(\d\d(?:\.\d+)?))?")  # as pandas writes one
_DAYS = ("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y-%m-%d", "%Y-%m", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S-%f", " %I:%M %p", " %I:%M:%S %p")


def seconds(text: str) -> float:
    """Those of a duration, or from 1970 to an ISO date or to a period's start. Anything else is a ValueError."""
    duration, quarter = DURATION.fullmatch(text), re.fullmatch(r"(\d{4})-?Q([1-4])", text)
    if duration:
        return float(np.dot([float(part or 0) for part in duration.groups()], [86400, 3600, 60, 1]))
    if quarter:
        return _since_1970(datetime(int(quarter[1]), 3 * int(quarter[2]) - 2, 1))
    return _since_1970(datetime.fromisoformat(text.partition("/")[0]))


def readings(texts: Sequence[str]) -> list[np.ndarray]:
    """The texts as numbers that rise with time: one array for each way in which all can be read."""
    with suppress(ValueError):
        whole = all(text.lstrip("-").isdigit() and len(text) < 20 for text in texts)
        return [np.array([int(text) if whole else float(text) for text in texts])]
    with suppress(ValueError):
        return [np.array([seconds(text) for text in texts])]
    found, plain = [], [re.sub(r"[./]", "-", text) for text in texts]
    for form in ((day + clock).strip() for day in _DAYS for clock in _CLOCKS):
        with suppress(ValueError):
            found.append(np.array([_since_1970(datetime.strptime(text, form)) for text in plain]))
    return found


def _since_1970(time: datetime) -> float:
    return time.replace(tzinfo=time.tzinfo or UTC).timestamp()
