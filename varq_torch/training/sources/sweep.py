"""This source sweeps a known model: every batch holds one sampled outcome of each state and action."""

from collections.abc import Callable, Iterator

import numpy as np

from varq_torch.config.recipe import LearningConfig, Recipe
from varq_torch.envs.problem import Problem
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import LearnedValues
from varq_torch.tabular.baselines import return_range
from varq_torch.tabular.sampling import draw_outcomes
from varq_torch.training.sources.base import Batch, Scaling, Source

# At each sweep, the low-discrepancy sequences for the outcomes, for τ and for τ' move on by these steps. No whole
# multiples of the three add up to a whole number, so the sequences never fall in step.
_OUTCOME_STEP = (5**0.5 - 1) / 2
_TAU_STEP = 3**0.5 - 1
_NEXT_TAU_STEP = 2**0.5 - 1


class SweepSource(Source):
    """A sweep draws an outcome of every state and action, and for a time-indexed Q-function of every time step too.

    A table with sampled levels makes several updates from those outcomes, each at other levels.

    With even draws, each pair's uniform number moves on by the golden ratio from a random start. Every draw still
    follows the model, but the outcomes' frequencies err by about 1/n instead of 1/√n.
    """

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        super().__init__(problem, recipe, values, rng)
        mdp = problem.known_model("sweep")
        time_indexed = recipe.q_function.time_index == "on"
        self._mdp = mdp
        self._last_step_model = problem.closing if time_indexed else None
        self.scaling = self._fit_scaling(is_table=recipe.q_function.model == "table")

        # A batch has one layer of all pairs for each number of steps left, from 1 up. The next states are listed once
        # for each layer, and `next_row` points into that list.
        layers = problem.discounting.steps if time_indexed else 1
        steps_left = np.repeat(np.arange(1, layers + 1), mdp.pairs)
        self.batch_size = layers * mdp.pairs
        self._pairs = np.tile(np.arange(mdp.pairs), layers)
        self._next_layer_start = np.maximum(steps_left - 2, 0) * mdp.states

        self._fixed_columns = {
            "observation": mdp.pair_state[self._pairs],
            "action": mdp.pair_action[self._pairs],
            "next_observation": np.tile(np.arange(mdp.states), layers),
        }
        if time_indexed:
            self._fixed_columns["steps_left"] = steps_left
        if not mdp.action_mask.all():
            self._fixed_columns["next_mask"] = np.tile(mdp.action_mask, (layers, 1))

        self._phases = rng.random(self.batch_size)
        self._even_levels = None
        if recipe.learning.level_draws == "even":
            self._even_levels = _EvenLevels(recipe.learning, self.batch_size, layers * mdp.states, rng)

        # `gather` sets these for each sweep.
        self._outcome_columns: Batch = {}
        self._level_columns: Iterator[Batch] = iter(())

    def gather(self) -> None:
        """Draw the outcomes of one sweep."""
        mdp = self._mdp
        if self._settings.draws == "even":
            uniforms = (self._phases + self.steps * _OUTCOME_STEP) % 1
        else:
            uniforms = self._rng.random(self.batch_size)

        outcomes = draw_outcomes(mdp, self._pairs, uniforms)
        reward = mdp.reward[outcomes].astype(np.float32)
        if self._last_step_model:
            # The first layer is the one with a single step left.
            last_outcomes = draw_outcomes(self._last_step_model, np.arange(mdp.pairs), uniforms[: mdp.pairs])
            reward[: mdp.pairs] = self._last_step_model.reward[last_outcomes]

        self._outcome_columns = {
            "reward": reward,
            "terminated": mdp.ends[outcomes],
            "next_row": self._next_layer_start + mdp.next_state[outcomes],
        }
        if self._even_levels:
            self._level_columns = self._even_levels.draw_sweep(self.steps)
        self.steps += 1

    def batch(self) -> Batch:
        """Return the sweep's transitions, with the next update's levels if the source draws those."""
        levels = next(self._level_columns, {})
        return {**self._fixed_columns, **self._outcome_columns, **levels}

    @property
    def distinct_transitions(self) -> float:
        return np.inf

    def _fit_scaling(self, is_table: bool) -> Scaling:
        """Work out the scaling from the model's rewards."""
        mdp = self._mdp
        discounting = self._problem.discounting
        least_return, most_return = return_range(mdp, discounting)
        least_reward, most_reward = mdp.reward_range

        last_step = self._last_step_model
        if last_step:
            least_return = min(least_return, 0) + min(last_step.reward.min(), 0)
            most_return = max(most_return, 0) + max(last_step.reward.max(), 0)
            least_reward = min(least_reward, last_step.reward_range[0])
            most_reward = max(most_reward, last_step.reward_range[1])

        if is_table:  # The paper measures returns in units of the rewards' range.
            scale = ReturnScale(max(mdp.reward_unit, most_reward - least_reward))
        else:
            largest_return = max(-least_return, most_return)
            scale = ReturnScale.fitted(mdp.reward, discounting, largest_return or 1.0)
        return Scaling(np.arange(mdp.states), (least_reward, most_reward), scale, bounds=(least_return, most_return))


class _EvenLevels:
    """This draws τ and τ' for the updates of a sweep: stratified in each update, and spread evenly over time.

    Each of the K strata of τ is cut into one slice for each update, and the updates take those slices in a random
    order. So a sweep draws every cell once. The τ' that a cell meets starts at a random place in its stratum, and moves
    on by an irrational step at every sweep. Each single draw is still uniform on its stratum.
    """

    def __init__(self, learning: LearningConfig, rows: int, next_rows: int, rng: np.random.Generator) -> None:
        assert learning.samples and learning.next_samples
        self._samples = learning.samples
        self._next_samples = learning.next_samples
        self._updates = learning.updates_per_sweep
        self._phases = rng.random(rows)
        self._next_phases = rng.random(next_rows)
        self._rng = rng

    def draw_sweep(self, sweep: int) -> Iterator[Batch]:
        """Yield the fields `tau` and `next_tau` for each update of the sweep with this number."""
        within_slice = (self._phases + sweep * _TAU_STEP) % 1
        next_phases = self._next_phases + sweep * _NEXT_TAU_STEP
        for slice_index in self._rng.permutation(self._updates):
            shifts = (slice_index + within_slice) / self._updates
            next_shifts = (next_phases + slice_index / self._updates) % 1
            yield {"tau": _stratified(self._samples, shifts), "next_tau": _stratified(self._next_samples, next_shifts)}


def _stratified(count: int, shifts: np.ndarray) -> np.ndarray:
    """Return levels [B, count]: one in each stratum, at the fraction `shifts` [B] of its width."""
    edges = np.arange(count, dtype=np.float32) / count
    return edges + (shifts[:, None] / count).astype(np.float32)
