"""What every source of transitions offers."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import LearnedValues
from varq_torch.problems.base import Problem
from varq_torch.recipes.recipe import Recipe


@dataclass
class Units:
    """What a source knows of the size of things."""

    observations: np.ndarray  # a sample, packed
    rewards: tuple[float, float]  # their range
    scale: ReturnScale
    bounds: tuple[float, float] | None = None  # what no return can pass
    focus: Tensor | None = None  # for continuous actions, as in `nn.focus`
    new: bool = True  # whether they have just been fitted


class Source(ABC):
    """The loop calls `gather`, takes over the `units`, and asks for a `batch`. `values` shows what is learned."""

    units: Units
    batch_size: int

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        self._problem, self._settings, self._values, self._rng = problem, recipe.experience, values, rng
        self.steps = 0

    @property
    def distinct(self) -> float:
        """How many transitions the batches are drawn from."""
        return self.steps

    @abstractmethod
    def gather(self) -> None:
        """Take the steps that one update calls for."""

    @abstractmethod
    def batch(self) -> dict[str, np.ndarray]:
        """The fields of `Transitions`."""

    def news(self) -> dict[str, float]:
        """Figures for the training curves, since it was last asked."""
        return {}

    def untaught_returns(self) -> np.ndarray:
        """Those of episodes that were played before anything much was learned."""
        return np.zeros(0)

    def findings(self) -> dict[str, Any]:
        """Of the user's environment: the `known_loss` and the `length` that `Copies` keeps."""
        return {}

    def trails(self) -> Iterator[tuple[int, np.ndarray]]:
        """What was seen in the user's environment, for `History.found_in`."""
        yield from ()

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]
