"""A Q-function's values, for a policy."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from varq_torch.envs.problem import Problem
from varq_torch.levels import Grid
from varq_torch.nn.base import QFunction
from varq_torch.nn.scale import ReturnScale
from varq_torch.risk import Distribution
from varq_torch.solvers.values import StepFunctions, start_mixture


@dataclass(frozen=True)
class Starts:
    """Where episodes begin: a model's start distribution, or a sample of an environment's."""

    observation: np.ndarray  # packed
    mask: np.ndarray
    weight: np.ndarray


class LearnedValues:
    """Reads `q` on a fixed grid, so that the same input always gives the same action.

    With `weights` [J] the values are Markov: the action with the best weighted mean serves every level.
    For a known model it remembers what it has read: make a new one after further training.
    """

    def __init__(
        self, problem: Problem, q: QFunction, grid: Grid, scale: ReturnScale, weights: np.ndarray | None = None
    ) -> None:
        self._problem, self._q, self.grid, self._scale, self._weights = problem, q, grid, scale, weights
        self._levels = torch.from_numpy(grid.levels).to(next(q.parameters()))
        self.depth = q.horizon or 1
        self._layers: dict[int, StepFunctions] = {}

    def layer(self, steps_left: int) -> StepFunctions:
        if (layer := min(steps_left, self.depth)) not in self._layers:
            self._layers[layer] = self.functions(np.arange(self._problem.known_model("act").states), layer, None)
        return self._layers[layer]

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if mask is None and self._problem.mdp:
            return self.layer(steps_left).choose(observation, target)
        return self.functions(observation, steps_left, mask).choose(np.arange(len(observation)), target)

    def functions(
        self, observation: np.ndarray, steps_left: int | np.ndarray, mask: np.ndarray | None
    ) -> StepFunctions:
        """A step function for each observation."""
        return StepFunctions.from_grid(*self.best(observation, steps_left, mask))

    def best(
        self, observation: np.ndarray, steps_left: int | np.ndarray, mask: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best value, in the rewards' units, and its action: both [B, J]."""
        mdp = self._problem.mdp
        # Learned quantiles cross. Sorting each action's gives the monotone function nearest to them.
        values = np.sort(self._read(observation, steps_left).transpose(1, 2).contiguous().numpy(), axis=2)
        worth = values if self._weights is None else (self._decode(values) * self._weights).sum(axis=2, keepdims=True)
        for valid in (mask, mdp.action_mask[observation] if mdp else None):
            if valid is not None:
                worth[~valid] = -np.inf
        actions = worth.argmax(axis=1)
        best = self._decode(np.take_along_axis(values, actions[:, None], axis=1)[:, 0])
        if mdp:
            best[mdp.terminal[observation]] = 0
        return best, np.broadcast_to(actions, best.shape)

    def start(self, starts: Starts) -> Distribution:
        """The predicted quantile function at the start."""
        return start_mixture(
            self.best(starts.observation, self._problem.objective.steps, starts.mask)[0], starts.weight
        )

    def crossing_rate(self, starts: Starts) -> float:
        """The share of neighbouring levels in the wrong order: in all of a known model's states, else at the starts."""
        mdp = self._problem.mdp
        observation, mask = (np.arange(mdp.states), mdp.action_mask) if mdp else (starts.observation, starts.mask)
        values = self._read(observation, self._problem.objective.steps).numpy()
        return float((np.diff(values, axis=1) < 0).mean(axis=1)[mask].mean())

    def _decode(self, values: np.ndarray) -> np.ndarray:
        return self._scale.decode(torch.from_numpy(values).double()).numpy()

    @torch.no_grad()
    def _read(self, observation: np.ndarray, steps_left: int | np.ndarray) -> Tensor:
        device = self._levels.device
        steps = torch.from_numpy(np.full(len(observation), steps_left)).to(device)
        return self._q(torch.from_numpy(observation).to(device), self._levels, steps).cpu()
