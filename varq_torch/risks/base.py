"""What every risk measure offers: a loss to learn it by, a reading of the learned values, and a verdict on episodes."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from varq_torch.problems.base import Problem, Starts
from varq_torch.recipes.recipe import Learning
from varq_torch.solvers.reference import Optimum

if TYPE_CHECKING:  # solving must not import torch
    from varq_torch.algorithms.base import Algorithm
    from varq_torch.nn.base import QFunction
    from varq_torch.policies.learned import LearnedValues


@dataclass(frozen=True)
class Forecast:
    """What learned values promise at the start."""

    value: float
    target: float  # the first target that would earn it
    others: list[float]  # first targets that would be right if the values were a little off in their levels
    spread: float  # how widely returns vary


@dataclass(frozen=True)
class Risk(ABC):
    alpha: float
    mean_weight: float = 0.0

    label: ClassVar[str]
    curve: ClassVar[type]  # the dataclass of arrays that an `Optimum` holds two of

    @abstractmethod
    def algorithm(self, q: "QFunction", gamma: float, learning: Learning, options: dict[str, Any]) -> "Algorithm": ...

    @abstractmethod
    def forecast(self, values: "LearnedValues", starts: Starts) -> Forecast: ...

    @abstractmethod
    def of(self, returns: np.ndarray) -> float:
        """The measure of a sample."""

    @abstractmethod
    def score(self, returns: np.ndarray, caution: float) -> float:
        """The same for comparing policies. `caution` lowers it by so many standard errors."""

    @abstractmethod
    def optimum(self, problem: Problem) -> Optimum:
        """Of a known model."""

    @abstractmethod
    def figures(self, returns: np.ndarray, predicted: float | None, optimum: Optimum | None) -> dict[str, Any]:
        """Its own fields of a report, as far as these are there."""
