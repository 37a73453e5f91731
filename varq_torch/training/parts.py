"""The user's own code in a run. A run's folder only names it, so it is passed again when the run is opened."""

import copy
import importlib.util
import sys
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from types import ModuleType
from typing import Any, Self

import numpy as np
from torch import nn

from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.varq import VaRQ
from varq_torch.config.keywords import PARTS, Settings, flag, is_own
from varq_torch.config.recipe import Recipe
from varq_torch.support.errors import InputError, suggestion, warn
from varq_torch.support.levels import distorted_levels

_NOUNS = {
    "model": "network",
    "algo": "algorithm",
    "acting": "way to act",
    "optimizer": "optimiser",
    "distortion": "distortion",
}
_DISTORTION_MARKS = 32


@dataclass(frozen=True)
class Parts:
    """Each is None where the run uses a built-in one. Until they are `loaded`, any may be "FILE.py:Name"."""

    model: Any = None  # a module, or its class
    algo: Any = None  # a subclass of one of our algorithms
    acting: Any = None  # an acting rule, which the recipe's `ways` call "custom"
    optimizer: Any = None  # makes a torch optimiser from weights and `lr=`
    distortion: Any = None  # a function from levels to levels, for a Markov policy

    @classmethod
    def of(cls, settings: Settings) -> Self:
        return cls(**{name: part for name, part in settings.given().items() if name in PARTS and is_own(part)})

    def given(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if part is not None}

    def loaded(self) -> Self:
        """With files imported, and each part checked for its form. The model's form is checked where it is built."""
        files = {name: part for name, part in self.given().items() if isinstance(part, str) and is_own(part)}
        parts = replace(self, **{name: imported(flag(name), part) for name, part in files.items()})
        algo = parts.algo
        acting = parts.acting
        optimizer = parts.optimizer
        if algo is not None and not (isinstance(algo, type) and issubclass(algo, VaRQ | IQN)):
            raise InputError(f"Your own algo must be a subclass of varq_torch.VaRQ or IQN; got {algo!r:.100}.")
        for name in vars(algo) if algo and not {"next_value", "_next_value"} & vars(algo).keys() else ():
            if suggestion(name, ["next_value"], likeness=0.85):
                warn(f"Your own algo defines {name}, which training never calls. The backup is next_value.")
        if acting is not None and not callable(getattr(acting, "scores", None)):
            raise InputError(f"Your own acting must have a method scores(quantiles, targets); got {acting!r:.100}.")
        if optimizer is not None and not callable(optimizer):
            raise InputError(
                f"Your own optimizer must be a class or a function that makes one; got {optimizer!r:.100}."
            )
        if parts.distortion is not None and not callable(parts.distortion):
            raise InputError(f"Your own distortion must be a function of the levels τ; got {parts.distortion!r:.100}.")
        if isinstance(acting, type):
            try:
                return replace(parts, acting=acting())
            except TypeError as error:
                raise InputError(f"acting needs an object, since its class takes arguments: {error}.") from None
        return parts

    def copied(self) -> Self:
        """With a module of its own, so that two runs never share weights."""
        if isinstance(self.model, nn.Module):
            try:
                return replace(self, model=copy.deepcopy(self.model))
            except (TypeError, RuntimeError):
                warn("The model cannot be copied, so any other run that is given it changes this one. Pass its class.")
        return self

    def choices(self) -> dict[str, str]:
        """What the recipe calls them: the algorithm's family, and "custom" for the rest."""
        choices = dict.fromkeys(self.given(), "custom")
        if self.algo is not None:
            choices["algo"] = "iqn" if issubclass(self.algo, IQN) else "varq"
        return choices

    def names(self) -> dict[str, str]:
        """By which a run knows them again. A model is known by its weights, and our own classes need no name."""
        own = {name: part for name, part in self.given().items() if part is not VaRQ and part is not IQN}
        return {name: name_of(part) for name, part in own.items() if name != "model"}

    def distortion_marks(self) -> tuple[float, ...]:
        """Return a few values of the distortion. They tell it from another, which a lambda's name would not."""
        if self.distortion is None:
            return ()
        return tuple(distorted_levels(self.distortion, _DISTORTION_MARKS).tolist())

    def used_by(self, recipe: Recipe) -> Self:
        """Without those for which that run has a built-in one."""
        return type(self)(**{name: part for name, part in self.given().items() if name in _own(recipe)})

    def check(self, run: object, recipe: Recipe, training: bool = False) -> None:
        """Refuse parts that are not those of the `run`. Only further `training` needs the optimiser."""
        own = _own(recipe)
        built_in = recipe.flat()
        names = self.names()
        choices = self.choices()
        for name, noun in _NOUNS.items():
            if name not in choices:
                if name in own and (training or name != "optimizer"):
                    which = f"{noun}, {own[name]}" if own[name] else noun
                    kind = "function" if name == "distortion" else "Class"
                    raise InputError(
                        f"{run} was trained with your own {which}. Pass it again: "
                        f"--{name} FILE.py:{kind}, or {name}= in Python."
                    )
            elif name not in own:
                if name in names or choices[name] != built_in[name]:
                    hint = " To try another on its values, use run.policy(acting=...)." * (name == "acting")
                    raise InputError(f"{run} holds the built-in {built_in[name]}, and takes no {name}.{hint}")
            elif name == "distortion":
                if not np.allclose(self.distortion_marks(), recipe.learning.distortion_marks, atol=1e-6):
                    raise InputError(f"{run} was trained with the distortion {own[name]}, which gives other levels.")
            elif name != "model" and (names.get(name), choices[name]) != (own[name], built_in[name]):
                raise InputError(f"{run} was trained with the {noun} {own[name]}, not {name_of(getattr(self, name))}.")


def _own(recipe: Recipe) -> dict[str, str]:
    return recipe.own | ({"model": ""} if recipe.shape.model == "custom" else {})


def name_of(part: Any) -> str:
    """Of a class or function, or else of the object's class."""
    return name_of(part.func) if isinstance(part, partial) else getattr(part, "__name__", type(part).__name__)


def imported(setting: str, name: str) -> Any:
    """What "FILE.py:Name" names."""
    file, _, attribute = name.rpartition(":")
    if not Path(file).is_file():
        raise InputError(f"There is no file {file}, which {setting} {name} names.")
    module = _module(Path(file).resolve(), Path(file).read_bytes())
    if not hasattr(module, attribute):
        raise InputError(f"{file} defines no {attribute}.{suggestion(attribute, vars(module))}")
    return getattr(module, attribute)


@cache
def _module(file: Path, content: bytes) -> ModuleType:
    """Once for each `content`. If Python would find the file, it gets that name, so that its objects can be pickled."""
    found = file.stem.isidentifier() and file.stem not in sys.modules and importlib.util.find_spec(file.stem)
    named = found and Path(found.origin or "").resolve() == file
    spec = importlib.util.spec_from_file_location(file.stem if named else f"varq_model_{file.stem}", file)
    assert spec and spec.loader
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        del sys.modules[spec.name]
        raise InputError(f"{file} cannot be imported: {error!r}") from error
    return module
