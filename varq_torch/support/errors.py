"""This module has the error for bad input, the checks that several layers share, and the way to give a warning."""

import difflib
import math
import numbers
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from varq_torch.exceptions import DataWarning, SettingWarning, VarqWarning

# A level this high was probably meant as a confidence level.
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
    """Return a sentence that offers the nearest known name, or an empty string if none is near."""
    close = difflib.get_close_matches(name, list(known), n=1, cutoff=likeness)
    if not close:
        return ""
    return f" Did you mean {close[0]!r}?"


def check_choice(setting: str, value: object, known: Collection[str]) -> None:
    """Raise an `InputError` unless `value` is one of the `known` names."""
    if value not in known:
        hint = suggestion(str(value), known)
        raise InputError(f"{setting} must be one of {', '.join(known)}; got {value!r}.{hint}")


def check_count(setting: str, value: object, least: int) -> None:
    """Raise an `InputError` unless `value` is a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{setting} must be a whole number, at least {least}; got {value!r}.")


def check_range(setting: str, value: object, low: float, high: float) -> None:
    """Raise an `InputError` unless `value` is a number from `low` to `high`, both included."""
    if not isinstance(value, numbers.Real) or not low <= float(value) <= high:
        raise InputError(f"{setting} must lie in [{low:g}, {high:g}]; got {value!r}.")


def check_positive(setting: str, value: object) -> None:
    """Raise an `InputError` unless `value` is a positive, finite number."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise InputError(f"{setting} must be a positive number; got {value!r}.")


def check_alpha(alpha: object) -> None:
    """Raise an `InputError` unless `alpha` lies strictly between 0 and 1."""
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
            f"the episodes reach. What finance calls {100 * alpha:.6g}% VaR is alpha={1 - alpha:.6g}.",
            SettingWarning,
        )


# Within `raising_last`, this holds the warnings that the user has turned into errors.
_raised: ContextVar[list[Warning] | None] = ContextVar("raised", default=None)


def warn(message: str, category: type[VarqWarning], stacklevel: int = 1) -> None:
    """Give a warning, as `warnings.warn` does.

    If warnings are errors, then within `raising_last` this one is printed now and raised later, so no run is lost.
    """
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
    """Postpone, until the block is over, any error that comes from a warning of ours."""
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
    """Hold back all warnings of the block, and give each distinct one when it is over."""
    try:
        with warnings.catch_warnings(record=True, action="always") as held:
            yield
    finally:
        if held:
            _warn_again(held)


def _warn_again(held: list[warnings.WarningMessage]) -> None:
    """Give recorded warnings again, each from its own module, so that filters by module still apply."""
    module_names = {}
    for name, module in reversed(sys.modules.copy().items()):
        file = getattr(module, "__dict__", {}).get("__file__")  # A lazy module would load on plain attribute access.
        module_names[file] = name

    distinct = {(str(warning.message), warning.category): warning for warning in held}
    for warning in distinct.values():
        module_name = module_names.get(warning.filename)
        warnings.warn_explicit(warning.message, warning.category, warning.filename, warning.lineno, module_name)


@contextmanager
def about(source: object) -> Iterator[Callable[[str], None]]:
    """Put the name of the file or table that is being read before the block's errors and warnings.

    Yields:
        A function that notes a message. Each distinct one is given as a `DataWarning` when the block is over.
    """
    notes: list[str] = []
    try:
        yield notes.append
    except InputError as error:
        raise InputError(f"{source}: {error}") from None
    for note in dict.fromkeys(notes):
        warn(f"{source}: {note}", DataWarning, stacklevel=3)
