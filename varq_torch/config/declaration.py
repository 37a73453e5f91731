"""`setting` declares a field of a settings class, and `Settings` checks each value against its declaration."""

import math
import os
from collections.abc import Callable
from dataclasses import Field, dataclass, field, fields
from enum import Enum
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self, TypeAlias, get_args, get_origin

import numpy as np

from varq_torch.config.hints import translation_hint
from varq_torch.support.errors import (
    InputError,
    check_alpha,
    check_choice,
    check_count,
    check_positive,
    check_range,
    suggestion,
    warn_of_upper_tail,
)
from varq_torch.support.files import check_new_file

# Settings by name. Each value has the type that its setting declares.
SettingValues: TypeAlias = dict[str, Any]

# A check takes a setting's name and one value, and raises `InputError` if the value is not allowed.
Check: TypeAlias = Callable[[str, object], None]

# These settings take either the name of a built-in or the user's own code.
PARTS = ("model", "algo", "acting", "optimizer", "distortion")

_SWITCH_CHOICES = ("on", "off")


class Group(Enum):
    """A group is a heading of `--help` and of the reference. The headings appear in this order."""

    EVERYDAY = "Everyday"
    OBJECTIVE = "The objective"
    LEARNER = "The learner"
    ONLINE = "Learning online"
    ENVIRONMENT = "The environment"
    LOG = "Learning from a log"
    EVALUATION = "Calibrating, measuring and exporting"
    CONTINUOUS_ACTIONS = "Continuous actions"  # planning refuses these settings if the actions are discrete
    DETAILS = "Details of the method"
    PAPER = "The paper's variants"
    MACHINE = "The machine"
    OTHER = "Other"


class Need(NamedTuple):
    """A setting with a need has a meaning only while the setting `other` has one of the `values`."""

    other: str
    values: tuple[str, ...]


@dataclass(frozen=True)
class Declaration:
    """A declaration holds what `setting` was told, apart from the default. `setting` explains the fields."""

    group: Group = Group.OTHER
    check: Check | None = None
    resolves_to: object = None
    needs: Need | None = None
    off: object = None
    allow_empty: bool = False


def setting(
    default: object = None,
    *,
    group: Group,
    check: Check | None = None,
    resolves_to: object = None,
    needs: Need | None = None,
    off: object = None,
    allow_empty: bool = False,
) -> Any:
    """Declare a field of a settings class. The field's annotation is its type, and the string below it is its help.

    Args:
        default: The keyword's default. Leave it at None if a preset or the problem may choose the value.
        group: The heading under which `--help` and the reference list the flag.
        check: Refuses bad values, as `whole_number(1)` does. A `Literal`, a `bool` or a `dict` is checked by its type.
        resolves_to: The value that a training run takes if the keyword is None and its preset has no value either.
        needs: The values that another setting must have. Giving this setting without them is refused.
        off: The value that turns the setting's method off. Any run accepts it, even one to which the setting does not
            apply, so that one ablation can cover several kinds of run.
        allow_empty: Whether a setting that takes several values may be given none.
    """
    declaration = Declaration(group, check, resolves_to, needs, off, allow_empty)
    return field(default=default, metadata={Declaration: declaration})


def declaration_of(settings_field: Field) -> Declaration:
    """Return a field's declaration, which is empty if the field was not made by `setting`."""
    return settings_field.metadata.get(Declaration, Declaration())


def declared_default(settings_field: Field) -> object:
    """Return the value that a setting has if neither the user, a preset nor the problem chooses one."""
    if settings_field.default is None:
        return declaration_of(settings_field).resolves_to
    return settings_field.default


def whole_number(at_least: int, at_most: float = math.inf) -> Check:
    """Return a check that a value is an integer within these bounds."""

    def check(name: str, value: Any) -> None:
        check_count(name, value, at_least)
        if value > at_most:
            raise InputError(f"{name} must be at most {at_most:,}; got {value:,}.")

    return check


def in_range(low: float, high: float) -> Check:
    """Return a check that a value is a number from `low` to `high`, both included."""

    def check(name: str, value: object) -> None:
        check_range(name, value, low, high)

    return check


def positive(at_most: float = math.inf) -> Check:
    """Return a check that a value is a finite number above 0, and no more than `at_most`."""

    def check(name: str, value: object) -> None:
        check_positive(name, value)
        check_range(name, value, 0, at_most)

    return check


def valid_alpha(name: str, value: object) -> None:
    """Check that a value is a level strictly between 0 and 1."""
    check_alpha(value)


def valid_horizon(name: str, value: object) -> None:
    """Check that a value is a whole number of steps, or infinity. The command line gives it as a float."""
    if value == math.inf:
        return
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    check_count(name, value, 1)


def valid_reward(name: str, value: object) -> None:
    """Check that a value is a reward or a return of a size that float32 holds with room to spare."""
    check_range(name, value, -1e30, 1e30)


def valid_path(name: str, value: object) -> None:
    """Check that a value is a path, as text or as an object."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path; got {value!r}.")


def new_file(name: str, value: Any) -> None:
    """Check that a value is the path of a file that does not exist yet, in a folder that does."""
    valid_path(name, value)
    check_new_file(Path(value))


@dataclass(frozen=True)
class Settings:
    """This is the base of each command's settings. It checks every value on construction, before any work starts."""

    @classmethod
    def of(cls, **values: Any) -> Self:
        """Build the settings from a user's keywords. An unknown keyword is refused, with a hint at the right one."""
        known = [each.name for each in fields(cls)]
        for name in values:
            if name not in known:
                hint = translation_hint(name, known) or suggestion(name, known)
                raise InputError(f"There is no setting {name!r}.{hint}")

        settings = cls(**values)
        if values.get("alpha") is not None:
            alphas = as_tuple(settings.given()["alpha"])
            warn_of_upper_tail(max(alphas))
        return settings

    def given(self) -> SettingValues:
        """Return the settings that are not None. They include those that are left at a default such as `seed=0`."""
        return {name: value for name, value in vars(self).items() if value is not None}

    def __post_init__(self) -> None:
        for each in fields(self):
            value = getattr(self, each.name)
            if value is None and each.default is None:
                continue
            if _takes_several(each):
                value = _check_several(each, as_tuple(value))
            else:
                value = _check_one(each, value)
            object.__setattr__(self, each.name, value)  # the class is frozen


def as_tuple(value: object) -> tuple[Any, ...]:
    """Return the values of a setting that takes either one value or several."""
    if isinstance(value, list | tuple | range) or getattr(value, "ndim", None) == 1:
        return tuple(value)  # type: ignore[arg-type]
    return (value,)


def is_custom(part: object) -> bool:
    """Return whether the value of a setting among `PARTS` is the user's code, and not the name of a built-in."""
    if isinstance(part, str):
        return ".py:" in part
    return part is not None


def is_switch(settings_field: Field) -> bool:
    """Return whether a setting takes "on" or "off"."""
    return _choices(settings_field.type) == _SWITCH_CHOICES


def _choices(annotation: object) -> tuple[str, ...]:
    """Return the values of every `Literal` within an annotation."""
    if get_origin(annotation) is Literal:
        return get_args(annotation)

    choices: tuple[str, ...] = ()
    for member in get_args(annotation):
        choices += _choices(member)
    return choices


def _member_types(settings_field: Field) -> tuple[object, ...]:
    """Return a field's type, followed by its members if it is a union."""
    return (settings_field.type, *get_args(settings_field.type))


def _takes_several(settings_field: Field) -> bool:
    return any(get_origin(member) is tuple for member in _member_types(settings_field))


def _check_several(settings_field: Field, values: tuple[object, ...]) -> tuple[object, ...]:
    may_be_empty = settings_field.default == () or declaration_of(settings_field).allow_empty
    if not values and not may_be_empty:
        raise InputError(f"{settings_field.name} needs at least one value.")
    return tuple(_check_one(settings_field, value) for value in values)


def _check_one(settings_field: Field, value: object) -> object:
    """Check one value against its field's type and declaration, and return it in its standard form."""
    name = settings_field.name
    if isinstance(value, np.generic) and not isinstance(value, np.datetime64):  # JSON cannot hold it
        value = value.item()
    if isinstance(value, bool) and is_switch(settings_field):
        value = "on" if value else "off"

    if name in PARTS:
        if is_custom(value):
            return value
        if value == "custom":  # as `run.settings` of a loaded run has it
            raise InputError(f"That run had your own {name}, which its folder only names. Pass it again, as {name}=.")

    choices = _choices(settings_field.type)
    if choices:
        check_choice(name, value, choices)
    if dict in _member_types(settings_field) and not isinstance(value, dict):
        raise InputError(f"{name} must be a dictionary; got {value!r}.")
    if settings_field.type is bool and not isinstance(value, bool):
        raise InputError(f"{name} must be True or False; got {value!r}.")

    check = declaration_of(settings_field).check
    if check is not None:
        check(name, value)
    return value
