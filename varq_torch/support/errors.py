"""The error for bad input, and the checks that several layers share."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from varq_torch.exceptions import VarqWarning

_UPPER_TAIL = 0.9


class InputError(ValueError):
    """A setting, file or environment cannot be used. It is a `ValueError`, and its message names the cause.

    Examples:
        >>> import varq_torch
        >>> try:
        ...     varq_torch.solve("ruin", alpah=0.05)
        ... except varq_torch.InputError as error:
        ...     print(error)
        There is no setting 'alpah'. Did you mean 'alpha'?
    """


def suggestion(name: str, known: Collection[str], likeness: float = 0.6) -> str:
    """A sentence that offers the nearest known name, or nothing when none is near."""
    close = difflib.get_close_matches(name, list(known), n=1, cutoff=likeness)
    return f" Did you mean {close[0]!r}?" if close else ""


def check_choice(setting: str, value: object, known: Collection[str]) -> None:
    if value not in known:
        hint = suggestion(str(value), known)
        raise InputError(f"{setting} must be one of {', '.join(known)}; got {value!r}.{hint}")


def check_count(setting: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{setting} must be a whole number, at least {least}; got {value!r}.")


def check_range(setting: str, value: object, low: float, high: float) -> None:
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{setting} must lie in [{low:g}, {high:g}]; got {value!r}.")


def check_positive(setting: str, value: object) -> None:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{setting} must be a positive number; got {value!r}.")


def check_alpha(alpha: object) -> None:
    if not isinstance(alpha, numbers.Real) or not 0 < float(alpha) < 1:
        raise InputError(
            f"alpha must be a fraction strictly between 0 and 1; got {alpha!r}. It is the lower tail of "
            "the reward: write 0.25 for the worst quarter, and 0.05 for what finance calls 95% VaR."
        )


def warn_of_upper_tail(alpha: float | None) -> None:
    """Warn of a level that was probably written as a confidence level. Call it where a user's `alpha` comes in."""
    if alpha is not None and alpha >= _UPPER_TAIL:
        warn(
            f"alpha={alpha:g} is the upper tail: it asks for a return that only the best {100 * (1 - alpha):.6g}% of "
            f"the episodes reach. What finance calls {100 * alpha:.6g}% VaR is alpha={1 - alpha:.6g}."
        )


_raised: ContextVar[list[Warning] | None] = ContextVar("raised", default=None)


def warn(message: str, category: type[VarqWarning] = VarqWarning, stacklevel: int = 1) -> None:
    """As `warnings.warn`. Where warnings are errors, `raising_last` keeps this one from costing a run."""
    try:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    except Warning as error:
        raised = _raised.get()
        if raised is None:
            raise
        if message not in map(str, raised):
            raised.append(error)
            print(f"{type(error).__name__}: {message}", file=sys.stderr)


@contextmanager
def raising_last() -> Iterator[None]:
    """A warning of ours that is an error is shown at once, and raised only when the block is over."""
    raised: list[Warning] = []
    token = _raised.set(raised)
    try:
        yield
    finally:
        _raised.reset(token)
    if raised:
        raise raised[0]


@contextmanager
def held_warnings() -> Iterator[None]:
    """The block's warnings are given only once it is over."""
    try:
        with warnings.catch_warnings(record=True, action="always") as held:
            yield
    finally:
        modules = reversed(sys.modules.copy().items()) if held else ()
        files = {getattr(own, "__dict__", {}).get("__file__"): name for name, own in modules}
        for each in {(str(each.message), each.category): each for each in held}.values():
            warnings.warn_explicit(each.message, each.category, each.filename, each.lineno, files.get(each.filename))


@contextmanager
def about(source: object) -> Iterator[Callable[[str], None]]:
    """Put the name of what is being read before the block's errors, and before the warnings that it notes."""
    notes: list[str] = []
    try:
        yield notes.append
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    for note in dict.fromkeys(notes):
        warn(f"{source}: {note}", stacklevel=3)
