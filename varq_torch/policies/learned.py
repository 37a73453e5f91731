"""A Q-function's values, for a policy."""

from typing import Any, NamedTuple

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.shortfall import ShortfallQ
from varq_torch.envs.problem import Problem, Starts
from varq_torch.policies.quantiles import Quantiles, exact
from varq_torch.policies.ways.base import Way
from varq_torch.support.returns import Distribution
from varq_torch.tabular.values import StepFunctions, start_mixture

_NUMBERS_AT_ONCE = 2**22


class Decision(NamedTuple):
    actions: np.ndarray  # [B, K], one for each target
    targets: np.ndarray  # [B, K]
    aimed: np.ndarray  # [B, K]: what the targets become, if they are reset
    regret: np.ndarray  # [B, actions]: how much less each action is worth, over all targets, than the best


def narrowed(mask: Any, allowed: Any, strictly: bool) -> Any:
    """The actions that are both valid and allowed, for arrays or tensors.

    Where there are none, a log's support gives way to what is valid. A model allows `strictly`, having no others.
    """
    other = allowed if strictly else mask | ~mask.any(1)[:, None]
    return (mask & allowed) | (~(mask & allowed).any(1)[:, None] & other)


class LearnedValues:
    """Reads a Q-function on a fixed grid, so that the same input always gives the same action.

    For a known model it `remembers` what it has read: make a new one after the Q-function has changed. A `twin` may
    give the same answers sooner.
    """

    def __init__(self, problem: Problem, algorithm: Algorithm, way: Way, twin: Any = None) -> None:
        self._problem, self.algorithm, self.way, self._twin, self._mdp = problem, algorithm, way, twin, problem.tabular
        self.grid, self.depth, self.remembers = algorithm.grid, algorithm.q.horizon or 1, True
        self._layers: dict[int, StepFunctions] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_problem": self._problem.for_acting(), "_layers": {}}

    @property
    def offsets(self) -> np.ndarray | None:
        """[J], if the cells are shortfalls."""
        return self.algorithm.offsets if isinstance(self.algorithm, ShortfallQ) else None

    def layer(self, steps_left: int) -> StepFunctions:
        if (layer := min(steps_left, self.depth)) not in self._layers or not self.remembers:
            states, actions, parts = self._problem.known_model("act").states, self.algorithm.q.actions, []
            size = max(self.grid.cells + actions, 128) * actions * (1 if self._twin else self.grid.cells)
            for observation in np.array_split(np.arange(states), min(states, 1 + states * size // _NUMBERS_AT_ONCE)):
                knots = self.way.knots(self.quantiles(observation, layer)).numpy()
                parts.append((knots, self.decide(observation, layer, None, knots).actions))
            knots, chosen = map(np.concatenate, zip(*parts, strict=True))
            self._layers[layer] = StepFunctions.from_grid(knots, chosen)
        return self._layers[layer]

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        # Working out a whole layer pays only if many episodes will look it up.
        if (mdp := self._mdp) and self.remembers and mask is None:  # noqa: SIM102
            if self.depth == 1 or len(observation) > 8 * mdp.states or steps_left in self._layers:
                return self.layer(steps_left).choose(observation, target)
        decision = self.decide(observation, steps_left, mask, target[:, None])
        return decision.actions[:, 0], decision.aimed[:, 0]

    def decide(
        self,
        observation: np.ndarray,
        steps_left: int | np.ndarray,
        mask: np.ndarray | None,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> Decision:
        """With `cells` [B], a target that is NaN becomes the best value in that cell."""
        if self._twin and self._twin.knows(self.way):
            values, valid = (
                self._twin.values(observation, steps_left, self._live(observation)),
                self._valid(observation, mask),
            )
            return Decision(*self._twin.decide(self.way, values, valid, targets, cells))
        quantiles, way = self.quantiles(observation, steps_left, mask), self.way
        aims = quantiles.filled(torch.tensor(targets), cells)
        regret = ((worth := way.worth(quantiles)) + quantiles.sunk).amax(dim=1, keepdim=True) - worth
        return Decision(
            *(each.numpy() for each in (way.choose(quantiles, aims), aims, way.aimed(quantiles, aims), regret))
        )

    def quantiles(
        self, observation: np.ndarray, steps_left: int | np.ndarray, mask: np.ndarray | None = None
    ) -> Quantiles:
        live, valid = self._live(observation), torch.tensor(self._valid(observation, mask))
        offsets = None if self.offsets is None else exact(self.offsets)
        if self._twin:
            return Quantiles(
                torch.from_numpy(self._twin.values(observation, steps_left, live)), valid, offsets, self.grid.tail
            )
        raw = read(self.algorithm, observation, steps_left)
        return Quantiles.of(
            raw, self.algorithm.scale, None if live is None else torch.from_numpy(live), valid, offsets, self.grid.tail
        )

    def at_start(self, starts: Starts) -> Quantiles:
        return self.quantiles(starts.observation, self._problem.discounting.steps, starts.mask)

    def start(self, starts: Starts) -> Distribution:
        """The predicted quantile function at the start."""
        return start_mixture(self.way.expected(self.at_start(starts)).numpy(), starts.weight, self.grid.masses)

    def crossing_rate(self, starts: Starts) -> float:
        """The share of neighbouring levels in the wrong order: in all of a known model's states, else at the starts."""
        mdp = self._mdp
        observation, mask = (np.arange(mdp.states), mdp.action_mask) if mdp else (starts.observation, starts.mask)
        raw = read(self.algorithm, observation, self._problem.discounting.steps).numpy()
        return float((np.diff(raw) < 0).mean(axis=2)[self._valid(observation, mask)].mean())

    def _live(self, observation: np.ndarray) -> np.ndarray | None:
        return ~self._mdp.terminal[observation] if self._mdp else None

    def _valid(self, observation: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        if mask is None:
            return self._problem.allowed(observation)
        problem = self._problem
        return narrowed(mask, problem.allowed(observation), bool(problem.model)) if problem.restricts else mask


@torch.no_grad()
def read(algorithm: Algorithm, observation: np.ndarray, steps_left: int | np.ndarray) -> torch.Tensor:
    """[B, actions, J] on the CPU, in the Q-function's units."""
    inputs = (observation, np.full(len(observation), steps_left))
    seen, steps = (torch.from_numpy(each).to(algorithm.levels.device) for each in inputs)
    values = algorithm.q(seen, algorithm.levels, steps).mT
    return values.to(torch.promote_types(values.dtype, torch.float32)).contiguous().cpu()
