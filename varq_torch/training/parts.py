"""Parts are the user's own code in a run: a model, an algorithm, an acting rule, an optimiser or a distortion.

A run's folder holds only their names, so the user passes them again when the run is opened.
"""

import copy
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from torch import nn

from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.varq import VaRQ
from varq_torch.config.keywords import PARTS, Settings, flag, is_custom
from varq_torch.config.recipe import Recipe
from varq_torch.exceptions import SettingWarning
from varq_torch.support.distortions import distorted_levels
from varq_torch.support.errors import InputError, suggestion, warn
from varq_torch.support.importing import import_object

# Messages call the parts by these words.
_NOUNS = {
    "model": "network",
    "algo": "algorithm",
    "acting": "acting rule",
    "optimizer": "optimiser",
    "distortion": "distortion",
}

# A run saves the user's distortion at this many levels.
_DISTORTION_SAMPLES = 32

# A method whose name is at least this similar to `next_value` is taken for a misspelling of it.
_MISSPELLING_LIKENESS = 0.85


@dataclass(frozen=True)
class Parts:
    """This holds the user's own parts. Each is None where the run uses a built-in one.

    Until `resolve` has imported and checked them, each may also be "FILE.py:Name", or anything that the user passed.

    Attributes:
        model: A module, or a class or function that builds one.
        algo: A subclass of `VaRQ` or `IQN`.
        acting: An acting rule, which the recipe lists as "custom".
        optimizer: A class or function that builds a torch optimiser from the weights and `lr=`.
        distortion: A function from levels to levels, for a Markov policy.
    """

    model: Any = None
    algo: Any = None
    acting: Any = None
    optimizer: Any = None
    distortion: Any = None

    @classmethod
    def of(cls, settings: Settings) -> Self:
        """Pick the user's own parts out of the settings. The names of built-in ones are left out."""
        return cls(**{name: part for name, part in settings.given().items() if name in PARTS and is_custom(part)})

    def given(self) -> dict[str, Any]:
        """Return the parts that are not None, by the names of their settings."""
        return {name: part for name, part in vars(self).items() if part is not None}

    def resolve(self) -> Self:
        """Return the parts with their files imported, their forms checked and an acting rule's class instantiated.

        The model's form is checked later, where it is built.
        """
        from_files = {}
        for name, part in self.given().items():
            if isinstance(part, str) and is_custom(part):
                from_files[name] = import_object(flag(name), part)
        parts = replace(self, **from_files)
        parts._check_forms()

        if not isinstance(parts.acting, type):
            return parts
        try:
            return replace(parts, acting=parts.acting())
        except TypeError as error:
            raise InputError(f"acting needs an object, since its class takes arguments: {error}.") from None

    def with_model_copy(self) -> Self:
        """Return the parts with a deep copy of a model that is a module, so that two runs never share weights."""
        if not isinstance(self.model, nn.Module):
            return self
        try:
            return replace(self, model=copy.deepcopy(self.model))
        except (TypeError, RuntimeError):
            warn(
                "The model cannot be copied, so any other run that is given it changes this one. Pass its class.",
                SettingWarning,
            )
            return self

    def choices(self) -> dict[str, str]:
        """Return the value that a recipe holds for each given part: an algorithm's family, or else "custom"."""
        choices = dict.fromkeys(self.given(), "custom")
        if self.algo is not None:
            choices["algo"] = "iqn" if issubclass(self.algo, IQN) else "varq"
        return choices

    def names(self) -> dict[str, str]:
        """Return the names by which a run recognises its parts when they are passed again.

        A model is recognised by its weights instead, and the classes `VaRQ` and `IQN` themselves need no name.
        """
        names = {}
        for setting, part in self.given().items():
            if setting != "model" and part is not VaRQ and part is not IQN:
                names[setting] = name_of(part)
        return names

    def distortion_marks(self) -> tuple[float, ...]:
        """Return the distortion's values at a few levels. They tell it from another, which a lambda's name does not."""
        if self.distortion is None:
            return ()
        return tuple(distorted_levels(self.distortion, _DISTORTION_SAMPLES).tolist())

    def used_by(self, recipe: Recipe) -> Self:
        """Return only those parts for which the run of this recipe had one of the user's own."""
        expected = _custom_parts_of(recipe)
        return type(self)(**{name: part for name, part in self.given().items() if name in expected})

    def check(self, run: object, recipe: Recipe, training: bool = False) -> None:
        """Raise an `InputError` unless these are the parts that a saved run was trained with.

        Args:
            run: What the message calls the run, such as its folder.
            recipe: That run's recipe.
            training: Whether the run is to be trained further. Only then does it need its optimiser.
        """
        expected = _custom_parts_of(recipe)
        given = self.given()
        for setting in _NOUNS:
            if setting in given and setting in expected:
                self._check_same_part(setting, run, recipe)
            elif setting in given:
                self._check_is_built_in(setting, run, recipe)
            elif setting in expected and (training or setting != "optimizer"):
                raise _missing_part_error(setting, expected[setting], run)

    def _check_same_part(self, setting: str, run: object, recipe: Recipe) -> None:
        """Refuse a part that differs from the user's own part in the run. A model's weights are checked on loading."""
        if setting == "model":
            return
        expected_name = recipe.own[setting]

        if setting == "distortion":
            if not np.allclose(self.distortion_marks(), recipe.learning.distortion_marks, atol=1e-6):
                raise InputError(f"{run} was trained with the distortion {expected_name}, which gives other levels.")
            return

        same_name = self.names().get(setting) == expected_name
        same_family = self.choices()[setting] == recipe.to_dict()[setting]
        if not (same_name and same_family):
            given_name = name_of(getattr(self, setting))
            raise InputError(f"{run} was trained with the {_NOUNS[setting]} {expected_name}, not {given_name}.")

    def _check_is_built_in(self, setting: str, run: object, recipe: Recipe) -> None:
        """Refuse a part where the run had a built-in one, unless it is that very class."""
        built_in = recipe.to_dict()[setting]
        if setting not in self.names() and self.choices()[setting] == built_in:
            return
        message = f"{run} holds the built-in {built_in}, and takes no {setting}."
        if setting == "acting":
            message += " To try another on its values, use run.policy(acting=...)."
        raise InputError(message)

    def _check_forms(self) -> None:
        """Raise an `InputError` for a part that is of the wrong kind."""
        if self.algo is not None:
            _check_algorithm_class(self.algo)
        if self.acting is not None and not callable(getattr(self.acting, "scores", None)):
            raise InputError(
                f"Your own acting must have a method scores(quantiles, targets); got {self.acting!r:.100}."
            )
        if self.optimizer is not None and not callable(self.optimizer):
            raise InputError(
                f"Your own optimizer must be a class or a function that makes one; got {self.optimizer!r:.100}."
            )
        if self.distortion is not None and not callable(self.distortion):
            raise InputError(f"Your own distortion must be a function of the levels τ; got {self.distortion!r:.100}.")


def _check_algorithm_class(algo: object) -> None:
    """Refuse what is no subclass of our algorithms, and warn of a method that looks like a misspelt `next_value`."""
    if not (isinstance(algo, type) and issubclass(algo, VaRQ | IQN)):
        raise InputError(f"Your own algo must be a subclass of varq_torch.VaRQ or IQN; got {algo!r:.100}.")

    defined = vars(algo)
    if "next_value" in defined or "_next_value" in defined:
        return
    for name in defined:
        if suggestion(name, ["next_value"], likeness=_MISSPELLING_LIKENESS):
            warn(f"Your own algo defines {name}, which training never calls. The backup is next_value.", SettingWarning)


def _custom_parts_of(recipe: Recipe) -> dict[str, str]:
    """Return the names of the user's own parts in a run, by their settings. A model's name is empty."""
    names = dict(recipe.own)
    if recipe.q_function.model == "custom":
        names["model"] = ""
    return names


def _missing_part_error(setting: str, name: str, run: object) -> InputError:
    """Return the error that asks the user to pass one of a run's parts again."""
    description = _NOUNS[setting]
    if name:
        description += f", {name}"
    placeholder = "function" if setting == "distortion" else "Class"
    return InputError(
        f"{run} was trained with your own {description}. Pass it again: "
        f"--{setting} FILE.py:{placeholder}, or {setting}= in Python."
    )


def name_of(part: object) -> str:
    """Return the name of a class or a function, or else that of the object's class."""
    if isinstance(part, partial):
        return name_of(part.func)
    return getattr(part, "__name__", type(part).__name__)
