"""A baseline is the predictable part of the return, which a Q-function adds to what its weights have learned."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np
import torch
from torch import Tensor

# In a Q-function's `state_dict`, the names of the baseline's arrays begin with this.
BASELINE_PREFIX = "return_baseline."


@dataclass(frozen=True, eq=False)
class Baseline:
    """A baseline b(observation, steps left) is a sum of M terms, in the rewards' units. Its arrays are never changed.

    A term is a weight times two factors. A factor is one number of the observation, clamped to a range, less a centre.
    A factor whose range is a single point is a constant.

    Quantiles and CVaR move with a constant, so the weights may learn the return less any such function. It leaves
    their precision for the differences between actions.

    Attributes:
        columns: [M, 2], the factors' places in the flattened observation.
        lows: [M, 2], the lower ends of their ranges.
        highs: [M, 2], the upper ends.
        centres: [M, 2].
        weights: [horizon + 1, M], by the steps left; or [1, M] for a stationary Q-function.
    """

    columns: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    centres: np.ndarray
    weights: np.ndarray

    @property
    def reads_observations(self) -> bool:
        """This is true if the baseline has any term beside its first, the intercept."""
        return len(self.columns) > 1

    def values(self, observation: Tensor, steps_left: Tensor | None) -> Tensor:
        """Return the baseline [B] of `observation` [B, ...], with `steps_left` [B] if it depends on them."""
        arrays = {name: tensor.to(observation.device) for name, tensor in self._tensors().items()}
        flat = observation.reshape(observation.shape[0], -1).float()
        factors = flat[:, arrays["columns"]].clamp(arrays["lows"], arrays["highs"]) - arrays["centres"]

        weights = arrays["weights"]
        if len(self.weights) > 1:
            weights = weights[steps_left]
        return (weights * factors[:, :, 0] * factors[:, :, 1]).sum(dim=1)

    def for_horizon(self, horizon: int) -> Self:
        """Return this baseline for episodes of another length. Its first term, the intercept, goes on in a line."""
        known = len(self.weights) - 1
        if known == 0:
            return self
        steps_left = np.arange(horizon + 1)
        weights = self.weights[np.minimum(steps_left, known)]
        weights[:, 0] *= np.maximum(steps_left / known, 1)
        return replace(self, weights=weights)

    def to_state(self, prefix: str) -> dict[str, Tensor]:
        """Return copies of the arrays, as entries of a `state_dict`."""
        return {f"{prefix}{name}": tensor.clone() for name, tensor in self._tensors().items()}

    @classmethod
    def pop_from_state(cls, state: dict[str, Tensor], prefix: str) -> Self | None:
        """Take the entries of `to_state` out of a `state_dict`, and return their baseline, or None if it has none."""
        if not all(f"{prefix}{field.name}" in state for field in fields(cls)):
            return None
        arrays = {}
        for field in fields(cls):
            dtype = torch.int64 if field.name == "columns" else torch.float32
            arrays[field.name] = state.pop(f"{prefix}{field.name}").to(dtype).numpy(force=True).copy()
        return cls(**arrays)

    def _tensors(self) -> dict[str, Tensor]:
        return {name: torch.from_numpy(array) for name, array in vars(self).items()}
