"""A Q-function's values, for a policy."""

import numpy as np
import torch
from torch import Tensor

from varq_torch.envs.problem import Problem
from varq_torch.levels import Grid
from varq_torch.nn.base import QFunction
from varq_torch.nn.scale import ReturnScale
from varq_torch.risk import Distribution
from varq_torch.solvers.values import StepFunctions, start_mixture


class LearnedValues:
    """Reads `q` on a fixed grid, so that the same input always gives the same action.

    It remembers what it has read: make a new one after further training.
    """

    def __init__(self, problem: Problem, q: QFunction, grid: Grid, scale: ReturnScale) -> None:
        self._problem, self._q, self.grid, self._scale = problem, q, grid, scale
        self._layers: dict[int, StepFunctions] = {}

    def at(self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None) -> tuple[StepFunctions, np.ndarray]:
        if mask is not None:
            return StepFunctions.from_grid(*self.best(observation, steps_left, mask)), np.arange(len(observation))
        layer = min(steps_left, self._q.horizon or 1)
        if layer not in self._layers:
            self._layers[layer] = StepFunctions.from_grid(*self.best(np.arange(self._problem.mdp.states), layer))
        return self._layers[layer], observation

    def best(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The best value, in the rewards' units, and its action: both [B, J]."""
        mdp = self._problem.mdp
        mask = mdp.action_mask[observation] if mask is None else mask & mdp.action_mask[observation]
        # Learned quantiles cross. Sorting each action's is the monotone function nearest to them.
        values = np.sort(self._read(observation, steps_left).transpose(1, 2).contiguous().numpy(), axis=2)
        values[~mask] = -np.inf
        best = self._scale.decode(torch.from_numpy(values.max(axis=1)).double()).numpy()
        best[mdp.terminal[observation]] = 0
        return best, values.argmax(axis=1)

    def start(self) -> Distribution:
        """The predicted quantile function at the start."""
        mdp = self._problem.mdp
        states = np.flatnonzero(mdp.start)
        return start_mixture(self.best(states, self._problem.objective.steps)[0], mdp.start[states])

    def crossing_rate(self) -> float:
        """The share of neighbouring levels that are in the wrong order, over valid states and actions."""
        mdp = self._problem.mdp
        values = self._read(np.arange(mdp.states), self._problem.objective.steps).numpy()
        return float((np.diff(values, axis=1) < 0).mean(axis=1)[mdp.action_mask].mean())

    @torch.no_grad()
    def _read(self, observation: np.ndarray, steps_left: int) -> Tensor:
        weight = next(self._q.parameters())
        levels = torch.from_numpy(self.grid.levels).to(weight)
        steps = torch.full((len(observation),), steps_left, device=weight.device)
        return self._q(torch.from_numpy(observation).to(weight.device), levels, steps).cpu()
