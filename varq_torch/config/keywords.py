"""These helpers present a settings class to the user: as a function's documented keywords, and as flags."""

import ast
import inspect
import sys
import textwrap
from collections.abc import Callable
from dataclasses import fields
from functools import cache
from itertools import pairwise
from typing import Any, NamedTuple, ParamSpec, TypeVar

from varq_torch.config.declaration import PARTS, Settings, as_tuple, declaration_of, is_custom

__all__ = [
    "PARTS",
    "FieldDoc",
    "Settings",
    "as_tuple",
    "field_docs",
    "flag",
    "is_custom",
    "keywords_of",
    "show_keywords",
]

P = ParamSpec("P")
T = TypeVar("T")

_DOCSTRING_WIDTH = 110


class FieldDoc(NamedTuple):
    """This holds what the source says of a dataclass field: its annotation as written, and the string below it."""

    annotation: str
    text: str


def flag(name: str) -> str:
    """Return a setting's name as the command line spells it: `final_lr` becomes `--final-lr`."""
    return f"--{name.replace('_', '-')}"


def field_docs(dataclass_type: type) -> dict[str, FieldDoc]:
    """Return the documentation of a dataclass's fields, by name, including those that it inherits.

    Python does not keep the string below a field, so this reads the source.
    """
    docs = {}
    for base in reversed(dataclass_type.__mro__[:-1]):  # all but `object`, and a subclass after its bases
        statements = _class_bodies(base.__module__).get(base.__name__, [])
        for statement, following in pairwise(statements):
            if isinstance(statement, ast.AnnAssign) and isinstance(following, ast.Expr):
                name = ast.unparse(statement.target)
                words = ast.literal_eval(following.value).split()
                docs[name] = FieldDoc(ast.unparse(statement.annotation), " ".join(words))
    return docs


@cache
def _class_bodies(module: str) -> dict[str, list[ast.stmt]]:
    """Return the statements of each class in a module, by the class's name."""
    try:
        source = inspect.getsource(sys.modules[module])
    except OSError:  # a frozen program has no source
        return {}
    return {node.name: node.body for node in ast.parse(source).body if isinstance(node, ast.ClassDef)}


def keywords_of(settings: Callable[P, Settings]) -> Callable[[Callable[..., T]], Callable[P, T]]:
    """Return a decorator that gives a function with `**settings` the signature of a settings class's constructor.

    Type checkers, editors and `help` then show each setting as a keyword of the function.
    """

    def decorate(function: Callable[..., T]) -> Callable[P, T]:
        show_keywords(function, settings)
        return function

    return decorate


def show_keywords(function: Any, settings: Any) -> None:
    """Add the fields of the class `settings` to a function's signature and docstring, in place of its `**settings`."""
    signature = inspect.signature(function)
    parameters = {name: each for name, each in signature.parameters.items() if each.kind != each.VAR_KEYWORD}
    lines = [inspect.getdoc(function) or "", "", "Args:"]
    docs = field_docs(settings)

    for field in fields(settings):
        annotation, text = docs.get(field.name, (field.type, ""))
        if field.name not in parameters:
            parameters[field.name] = inspect.Parameter(
                field.name, inspect.Parameter.KEYWORD_ONLY, default=field.default
            )
        parameters[field.name] = parameters[field.name].replace(annotation=annotation)
        entry = f"{field.name}: {text}"
        resolves_to = declaration_of(field).resolves_to
        if resolves_to is not None:
            entry += f" Unless the preset has another value, None means {resolves_to!r}."
        lines += textwrap.wrap(entry, _DOCSTRING_WIDTH, initial_indent=" " * 4, subsequent_indent=" " * 8)

    function.__signature__ = signature.replace(parameters=list(parameters.values()))
    function.__doc__ = "\n".join(lines)
