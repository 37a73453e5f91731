"""Transitions from a known model: one for every state and action at each step."""

from collections.abc import Callable

import numpy as np

from varq_torch.mdp.sampling import draw_outcomes
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import LearnedValues
from varq_torch.problems.base import Problem
from varq_torch.recipes.recipe import Recipe
from varq_torch.solvers.baselines import return_range
from varq_torch.sources.base import Source, Units

_GOLDEN = (5**0.5 - 1) / 2


class Sweeps(Source):
    """For a time-indexed Q-function, a sweep covers every number of steps left too.

    With even draws, each pair's uniform number moves on by the golden ratio from a random start. Every
    draw still follows the model, but the outcomes' frequencies err by about 1/n instead of 1/√n.
    """

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        super().__init__(problem, recipe, values, rng)
        mdp = self._mdp = problem.known_model("sweep")
        timed = recipe.shape.time_index == "on"
        (low, high), paid = return_range(mdp, problem.discounting), mdp.reward_range
        self._closing = closing = problem.closing if timed else None
        if closing:
            low, high = min(low, 0) + min(closing.reward.min(), 0), max(high, 0) + max(closing.reward.max(), 0)
            paid = min(paid[0], closing.reward_range[0]), max(paid[1], closing.reward_range[1])
        scale = ReturnScale(max(mdp.reward_unit, paid[1] - paid[0]))  # the paper's
        if recipe.shape.model != "table":
            scale = ReturnScale.fitted(mdp.reward, problem.discounting, max(-low, high) or 1.0)
        self.units = Units(np.arange(mdp.states), paid, scale, (low, high))
        layers = problem.discounting.steps if timed else 1
        self._pairs, self.batch_size = np.tile(np.arange(mdp.pairs), layers), layers * mdp.pairs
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

    @property
    def distinct(self) -> float:
        return np.inf

    def gather(self) -> None:
        even = self._settings.draws == "even"
        uniforms = (self._phase + self.steps * _GOLDEN) % 1 if even else self._rng.random(self.batch_size)
        mdp, outcomes = self._mdp, draw_outcomes(self._mdp, self._pairs, uniforms)
        reward, next_row = mdp.reward[outcomes].astype(np.float32), self._next_layer + mdp.next_state[outcomes]
        if closing := self._closing:  # the first layer is the last step's
            reward[: mdp.pairs] = closing.reward[draw_outcomes(closing, np.arange(mdp.pairs), uniforms[: mdp.pairs])]
        self._drawn = {"reward": reward, "terminated": mdp.ends[outcomes], "next_row": next_row}
        self.steps += 1

    def batch(self) -> dict[str, np.ndarray]:
        return self._fixed | self._drawn
