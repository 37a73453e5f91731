"""Finding a column of times that puts a log's rows in order."""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from datetime import UTC, datetime

import numpy as np

from varq_torch.support.errors import InputError

SURELY_TIME = re.compile(
    r"(event|decision|log|trade|created)?(timestamp|datetime|date)(utc|ms|ns|s)?|ts|(created|logged|recorded)(at|on)|(event|decision|log|unix)time"
)
MAYBE_TIME = re.compile(r"time|day|week|month|quarter|year|period|hour|tick|round|turn|seq(uence)?|.*(date|timestamp)")
_DAYS = ("%d-%m-%Y", "%m-%d-%Y", "%d-%m-%y", "%m-%d-%y", "%Y-%m-%d", "%Y-%m", "%d %b %Y", "%d-%b-%Y", "%b %d, %Y", "")
_CLOCKS = ("", " %H:%M", " %H:%M:%S", " %H:%M:%S-%f", " %I:%M %p", " %I:%M:%S %p")


def readings(texts: Sequence[str]) -> list[np.ndarray]:
    """The texts as numbers that rise with time: one array for each way in which all can be read."""
    with suppress(ValueError):
        whole = all(text.lstrip("-").isdigit() and len(text) < 20 for text in texts)
        return [np.array([int(text) if whole else float(text) for text in texts])]
    with suppress(ValueError):
        return [_seconds(datetime.fromisoformat, texts)]
    found, plain = [], [re.sub(r"[./]", "-", text) for text in texts]
    for form in ((day + clock).strip() for day in _DAYS for clock in _CLOCKS):
        with suppress(ValueError):
            found.append(_seconds(lambda text, form=form: datetime.strptime(text, form), plain))  # type: ignore[misc]
    return found


def _seconds(read: Callable[[str], datetime], texts: Sequence[str]) -> np.ndarray:
    return np.array([(each if each.tzinfo else each.replace(tzinfo=UTC)).timestamp() for each in map(read, texts)])


def one_reading(name: str, found: list[np.ndarray], episode: np.ndarray) -> np.ndarray:
    """01/02/2024 has two. Where they order the rows differently, one that agrees with the file's order wins."""
    orders = [np.lexsort((each, episode)) for each in found]
    if all(np.array_equal(order, orders[0]) for order in orders):
        return found[0]
    for each in found:
        if not all(directions(each, episode)):
            return each
    raise InputError(f"its column {name} may have the day or the month first. Write dates as 2024-01-31.")


def directions(time: np.ndarray, episode: np.ndarray) -> tuple[bool, bool]:
    """Whether it ever rises, and whether it ever falls, from one of an episode's rows to its next in the file."""
    order = np.argsort(episode, kind="stable")
    within, time = episode[order][1:] == episode[order][:-1], time[order]
    return bool((within & (time[1:] > time[:-1])).any()), bool((within & (time[1:] < time[:-1])).any())
