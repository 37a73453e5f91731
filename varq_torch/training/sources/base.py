"""Where transitions come from: what every source offers, sweeps of a model, and a log."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from varq_torch.config.recipe import Learning, Recipe
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.history import trailed_columns
from varq_torch.nn.scale import ReturnScale
from varq_torch.offline.problem import LogProblem
from varq_torch.policies.learned import LearnedValues
from varq_torch.tabular.baselines import return_range
from varq_torch.tabular.sampling import draw_outcomes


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
        self._problem = problem
        self._settings = recipe.experience
        self._values = values
        self._rng = rng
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
        """Metrics for the training curves, since it was last asked."""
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


_GOLDEN = (5**0.5 - 1) / 2
_TAU_STEP = 3**0.5 - 1
_NEXT_TAU_STEP = 2**0.5 - 1  # no whole multiples of the three add up to a whole number, so they never fall in step


class _EvenLevels:
    """Draws τ and τ' for the updates of a sweep: stratified in each update, and spread evenly over time.

    Each of the K strata of τ is cut into one slice for each update, and the updates take those slices in a random
    order. So a sweep draws every cell once. The τ' that a cell meets starts at a random place in its stratum, and moves
    on by an irrational step at every sweep. Each single draw is still uniform on its stratum.
    """

    def __init__(self, learning: Learning, rows: int, next_rows: int, rng: np.random.Generator) -> None:
        assert learning.samples and learning.next_samples
        self._samples = learning.samples
        self._next_samples = learning.next_samples
        self._updates = learning.updates_per_sweep
        self._phases = rng.random(rows)
        self._next_phases = rng.random(next_rows)
        self._rng = rng

    def of_sweep(self, sweep: int) -> Iterator[dict[str, np.ndarray]]:
        """Yield the fields `tau` and `next_tau` of each update's batch."""
        within_slice = (self._phases + sweep * _TAU_STEP) % 1
        next_shifts = self._next_phases + sweep * _NEXT_TAU_STEP
        for part in self._rng.permutation(self._updates):
            yield {
                "tau": _stratified(self._samples, (part + within_slice) / self._updates),
                "next_tau": _stratified(self._next_samples, (next_shifts + part / self._updates) % 1),
            }


def _stratified(count: int, shifts: np.ndarray) -> np.ndarray:
    """Return levels [B, count]: one in each stratum, at the share `shifts` [B] of its width."""
    edges = np.arange(count, dtype=np.float32) / count
    return edges + (shifts[:, None] / count).astype(np.float32)


class Sweeps(Source):
    """A sweep draws an outcome of every state and action, and for a time-indexed Q-function of every step too.

    A table with sampled levels makes several updates from those outcomes, each at other levels.

    With even draws, each pair's uniform number moves on by the golden ratio from a random start. Every
    draw still follows the model, but the outcomes' frequencies err by about 1/n instead of 1/√n.
    """

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        super().__init__(problem, recipe, values, rng)
        mdp = self._mdp = problem.known_model("sweep")
        timed = recipe.shape.time_index == "on"
        (low, high) = return_range(mdp, problem.discounting)
        paid = mdp.reward_range
        self._closing = closing = problem.closing if timed else None
        if closing:
            low = min(low, 0) + min(closing.reward.min(), 0)
            high = max(high, 0) + max(closing.reward.max(), 0)
            paid = min(paid[0], closing.reward_range[0]), max(paid[1], closing.reward_range[1])
        scale = ReturnScale(max(mdp.reward_unit, paid[1] - paid[0]))  # the paper's
        if recipe.shape.model != "table":
            scale = ReturnScale.fitted(mdp.reward, problem.discounting, max(-low, high) or 1.0)
        self.units = Units(np.arange(mdp.states), paid, scale, (low, high))
        layers = problem.discounting.steps if timed else 1
        self._pairs = np.tile(np.arange(mdp.pairs), layers)
        self.batch_size = layers * mdp.pairs
        self._phase = rng.random(self.batch_size)
        steps_left = np.repeat(np.arange(1, layers + 1), mdp.pairs)
        self._next_layer = np.maximum(steps_left - 2, 0) * mdp.states
        self._fixed = {
            "observation": mdp.pair_state[self._pairs],
            "action": mdp.pair_action[self._pairs],
            "next_observation": np.tile(np.arange(mdp.states), layers),
        }
        if timed:
            self._fixed["steps_left"] = steps_left
        if not mdp.action_mask.all():
            self._fixed["next_mask"] = np.tile(mdp.action_mask, (layers, 1))
        self._even_levels = None
        if recipe.learning.level_draws == "even":
            self._even_levels = _EvenLevels(recipe.learning, self.batch_size, layers * mdp.states, rng)

    @property
    def distinct(self) -> float:
        return np.inf

    def gather(self) -> None:
        even = self._settings.draws == "even"
        uniforms = (self._phase + self.steps * _GOLDEN) % 1 if even else self._rng.random(self.batch_size)
        mdp = self._mdp
        outcomes = draw_outcomes(self._mdp, self._pairs, uniforms)
        reward = mdp.reward[outcomes].astype(np.float32)
        next_row = self._next_layer + mdp.next_state[outcomes]
        if closing := self._closing:  # the first layer is the last step's
            reward[: mdp.pairs] = closing.reward[draw_outcomes(closing, np.arange(mdp.pairs), uniforms[: mdp.pairs])]
        self._drawn = {"reward": reward, "terminated": mdp.ends[outcomes], "next_row": next_row}
        self._levels = self._even_levels.of_sweep(self.steps) if self._even_levels else iter(())
        self.steps += 1

    def batch(self) -> dict[str, np.ndarray]:
        return self._fixed | self._drawn | next(self._levels, {})


class Logged(Source):
    """A step is one batch of recorded steps. A next value is the best among the actions that the log supports."""

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        super().__init__(problem, recipe, values, rng)
        assert isinstance(problem, LogProblem)
        log = problem.log
        discounting = problem.discounting
        self.batch_size = recipe.experience.batch
        self._log = log
        self._horizon = discounting.steps
        self._mask = problem.allowed(log.next_observation)
        if log.mask is not None:  # after an episode's last step none was recorded, so all actions count as valid
            valid = np.roll(log.mask, -1, axis=0) | log.last[:, None]
            self._mask = np.where((self._mask & valid).any(axis=1, keepdims=True), self._mask & valid, valid)
        # Where episodes were cut short, the later steps are learned as well only if a step may stand for any.
        self._any_time = log.step.max() + 1 != self._horizon and discounting.horizon is not None
        paid = min(0.0, log.reward.min()), max(0.0, log.reward.max())
        effective = discounting.worth(discounting.horizon if discounting.gamma == 1 else None)
        scale = ReturnScale.fitted(log.reward, discounting)
        if not log.returns(discounting)[1].any():  # whole episodes show how large returns get
            most = max(np.add.reduceat(np.maximum(sign * log.reward, 0), log.first[:-1]).max() for sign in (-1, 1))
            scale = ReturnScale.fitted(log.reward, discounting, most or 1.0)
        sample = log.observation[:: 1 + len(log.reward) // 100_000]
        self.units = Units(sample, paid, scale, (float(paid[0] * effective), float(paid[1] * effective)))

    @property
    def distinct(self) -> float:
        return len(self._log.step)

    def trails(self) -> Iterator[tuple[int, np.ndarray]]:
        if self._log.observation.dtype == np.float32:
            for column in trailed_columns(self._log.observation[0].size):
                yield column, self._log.trail(column)

    def gather(self) -> None:
        self.steps += 1

    def batch(self) -> dict[str, np.ndarray]:
        log = self._log
        rows = self._rng.integers(len(self._log.step), size=self.batch_size)
        elapsed = self._rng.integers(self._horizon, size=len(rows)) if self._any_time else log.step[rows]
        return {
            "observation": log.observation[rows],
            "action": log.action[rows],
            "reward": log.reward[rows].astype(np.float32),
            "next_observation": log.next_observation[rows],
            "terminated": log.terminated[rows],
            "next_mask": self._mask[rows],
            "steps_left": np.maximum(self._horizon - elapsed, 1),
        }
