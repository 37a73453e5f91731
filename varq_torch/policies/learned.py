"""A Q-function's values, for a policy."""

import copy
from typing import Any, Self

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.maths.distribution import Distribution
from varq_torch.nn.mirror import Mirror, Watched
from varq_torch.nn.scale import ReturnScale
from varq_torch.nn.table_mirror import TableMirror
from varq_torch.policies.quantiles import Quantiles
from varq_torch.policies.ways.base import Way
from varq_torch.problems.base import Problem, Starts
from varq_torch.problems.model import ModelProblem
from varq_torch.solvers.values import StepFunctions, start_mixture

_NUMBERS_AT_ONCE = 2**22


class LearnedValues:
    """Reads a Q-function, or its faster `mirror`, on a fixed grid, so that the same input always gives the same action.

    For a known model it remembers what it has read: make a new one after further training. Values are decoded
    in float64 if `precise`, and otherwise in float32, which is ten times as fast.
    """

    def __init__(
        self,
        problem: Problem,
        algorithm: Algorithm,
        mirror: Mirror | TableMirror | Watched | None,
        way: Way,
        precise: bool,
    ) -> None:
        self._problem, self.algorithm, self._q, self._mirror = problem, algorithm, algorithm.q, mirror
        self._mdp = problem.tabular
        self.way, self.grid, self.depth = way, algorithm.grid, algorithm.q.horizon or 1
        self._precise = precise
        self._layers: dict[int, StepFunctions] = {}
        self._remembers = True

    def live(self) -> Self:
        """The same values, read anew at every step, for a policy whose user may change the Q-function."""
        values = copy.copy(self)
        values._remembers = False
        return values

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_problem": self._problem.for_acting(), "_layers": {}}

    @property
    def scale(self) -> ReturnScale:
        return self.algorithm.scale

    def layer(self, steps_left: int) -> StepFunctions:
        if (layer := min(steps_left, self.depth)) not in self._layers or not self._remembers:
            states, parts = self._problem.known_model("act").states, []
            chunk = max(1, _NUMBERS_AT_ONCE // (self._q.actions * max(self.grid.cells + self._q.actions, 128)))
            for first in range(0, states, chunk):
                quantiles = self.quantiles(np.arange(first, min(states, first + chunk)), layer)
                parts.append((knots := self.way.knots(quantiles), self.way.choose(quantiles, knots)))
            knots, actions = map(np.concatenate, zip(*parts, strict=True))
            self._layers[layer] = StepFunctions.from_grid(knots, actions)
        return self._layers[layer]

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        mdp = self._mdp
        # Working out a whole layer pays only if many episodes will look it up.
        if (
            mdp
            and self._remembers
            and mask is None
            and (self.depth == 1 or len(observation) > 8 * mdp.states or steps_left in self._layers)
        ):
            return self.layer(steps_left).choose(observation, target)
        quantiles = self.quantiles(observation, steps_left, mask)
        return self.way.choose(quantiles, target[:, None])[:, 0], self.way.aimed(quantiles, target)

    def quantiles(
        self, observation: np.ndarray, steps_left: int | np.ndarray, mask: np.ndarray | None = None
    ) -> Quantiles:
        # Learned quantiles cross. Sorting each action's gives the monotone function nearest to them.
        values, mdp, offsets = self._read(observation, steps_left), self._mdp, self.algorithm._offsets
        values = np.sort(values) if offsets is None else values
        if self._precise:
            values = self.scale.decode(torch.from_numpy(values).double()).numpy()
        else:
            values = self.scale.decode_array(values).astype(np.float64)
        if mdp:
            values[mdp.terminal[observation]] = 0
        if self._problem.restricts:
            allowed = self._problem.allowed(observation)
            if mask is not None:  # a log's support gives way to what is valid; a model has no other actions
                other = allowed if isinstance(self._problem, ModelProblem) else mask | ~mask.any(axis=1, keepdims=True)
                allowed = np.where((mask & allowed).any(axis=1)[:, None], mask & allowed, other)
            mask = allowed
        values = values if offsets is None else np.sort(values + offsets)
        return Quantiles(values, np.ones(values.shape[:2], bool) if mask is None else mask, offsets)

    def at_start(self, starts: Starts) -> Quantiles:
        return self.quantiles(starts.observation, self._problem.discounting.steps, starts.mask)

    def start(self, starts: Starts) -> Distribution:
        """The predicted quantile function at the start."""
        return start_mixture(self.way.expected(self.at_start(starts)), starts.weight)

    def crossing_rate(self, starts: Starts) -> float:
        """The share of neighbouring levels in the wrong order: in all of a known model's states, else at the starts."""
        mdp = self._mdp
        observation, mask = (np.arange(mdp.states), mdp.action_mask) if mdp else (starts.observation, starts.mask)
        return float((np.diff(self._read(observation, self._problem.discounting.steps)) < 0).mean(axis=2)[mask].mean())

    def _read(self, observation: np.ndarray, steps_left: int | np.ndarray) -> np.ndarray:
        """[B, actions, J], in the Q-function's units."""
        steps = np.full(len(observation), steps_left)
        if self._mirror and (mirrored := self._mirror.values(observation, steps)) is not None:
            return mirrored
        with torch.no_grad():
            inputs = [torch.from_numpy(each).to(self.algorithm.levels.device) for each in (observation, steps)]
            values = self._q(inputs[0], self.algorithm.levels, inputs[1]).mT
        return values.to(torch.promote_types(values.dtype, torch.float32)).contiguous().cpu().numpy()
