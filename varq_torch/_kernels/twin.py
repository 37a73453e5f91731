"""The learner's compiled twins: only ever a faster way to the results of the torch code, which is the definition.

On a small network nearly all of torch's time goes to the calls themselves. These do the same sums in a few calls, on
the modules' own weights. Each serves only the very classes that it copies, and the tests hold it to them.
"""

import copy
from typing import Any

import numpy as np
import torch

from varq_torch._kernels import acting, updates
from varq_torch._kernels.adam import FastAdam
from varq_torch._kernels.rules import decoded
from varq_torch._kernels.watched import Watched
from varq_torch.algorithms.base import Algorithm
from varq_torch.config.recipe import Recipe
from varq_torch.policies.learned import read
from varq_torch.training.optimizer import SGD


def twin_for(algorithm: Algorithm, recipe: Recipe) -> "Twin | None":
    usable = all(weight.is_cpu and weight.dtype == torch.float32 for weight in algorithm.q.parameters())
    return Twin(algorithm, recipe) if usable and recipe.shape.compiled == "on" else None


class Twin:
    adam, knows = FastAdam, staticmethod(acting.knows)

    def __init__(self, algorithm: Algorithm, recipe: Recipe) -> None:
        self._algorithm, self._recipe = algorithm, recipe
        self._watched = Watched(algorithm.q, algorithm.grid.places)

    def update(self, optimizer: SGD) -> updates.ArrayUpdate | None:
        """In place of `PlainUpdate`, where it can be."""
        return updates.update_for(self._algorithm, self._recipe, optimizer, self._watched.mirror)

    def in_training(self) -> "Twin":
        """For as long as only its own `update` changes the Q-function, so that nothing need be watched."""
        twin = copy.copy(self)
        if mirror := self._watched.mirror:
            twin._watched = mirror  # type: ignore[assignment]
        return twin

    def values(self, observation: np.ndarray, steps_left: int | np.ndarray, live: np.ndarray | None) -> np.ndarray:
        """Those of `Quantiles.of`."""
        algorithm, offsets = self._algorithm, getattr(self._algorithm, "offsets", None)
        raw = self._watched.values(observation, np.full(len(observation), steps_left))
        raw = read(algorithm, observation, steps_left).numpy() if raw is None else raw
        raw = np.sort(raw) if offsets is None else raw  # sooner done in float32
        values = decoded(algorithm.scale, raw if algorithm.scale.compress else raw.astype(float)).astype(
            float, copy=False
        )
        if live is not None:
            values[~live] = 0
        return values if offsets is None else np.sort(values + offsets)

    @property
    def proposals(self) -> np.ndarray | None:
        """The actor's, for the last `values`, if they are to hand."""
        return self._watched.proposals

    def decide(self, way: Any, *inputs: Any) -> tuple[np.ndarray, ...]:
        """The fields of a `Decision`."""
        return acting.decide(way, self._algorithm.grid, getattr(self._algorithm, "offsets", None), *inputs)
