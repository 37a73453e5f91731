"""This module decides when training fits a baseline, whether to use it, and in what units the rest is learned."""

from dataclasses import replace

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.config.rules import learns_shortfalls
from varq_torch.nn.baseline import Baseline
from varq_torch.nn.scale import KNEE, ReturnScale
from varq_torch.support.returns import Discounting
from varq_torch.training.sources.base import Batch, Scaling, passed_a_share
from varq_torch.training.sources.lstd import fit_baseline, shaped_rewards

# A shaped reward below this share of the largest reward is only the rounding of float32.
_ROUNDING = 1e-5


class BaselineFitter:
    """A fitter gives a source's scaling a baseline, if the return less that baseline fits into clearly finer units.

    Otherwise the baseline's own errors would cost more than it saves.

    Attributes:
        enabled: Whether the run may have a baseline at all.
        sample_size: The number of transitions that a fit should be given.
    """

    def __init__(self, discounting: Discounting, recipe: Recipe) -> None:
        self._discounting = discounting
        self._recipe = recipe
        self._constants = recipe.constants.baseline
        self.enabled = recipe.q_function.baseline
        self.sample_size = self._constants.transitions

    def is_due(self, steps_before: int, steps: int, has_baseline: bool) -> bool:
        """Return whether online training has just passed a point at which the baseline follows the better policy.

        A network soon makes up for the change. A table would not, in the entries that it seldom visits.
        """
        recipe = self._recipe
        if not self.enabled or recipe.warm_start or recipe.q_function.model == "table":
            return False

        shares = self._constants.refit_at
        if not has_baseline:
            shares = tuple(share for share in shares if share <= self._constants.latest_start)
        return passed_a_share(shares, recipe.experience.steps, steps_before, steps)

    def improve(self, scaling: Scaling, sample: Batch, plain_scale: ReturnScale) -> None:
        """Fit a baseline and its return scale to a `sample`, and put them into `scaling` unless they gain too little.

        Args:
            scaling: It is changed in place. If it has a baseline already, it always gets the new one.
            sample: One-step transitions.
            plain_scale: The return scale that would serve without a baseline.
        """
        timed = self._recipe.q_function.time_index == "on"
        baseline = fit_baseline(sample, self._discounting, timed, self._constants)
        unit = min(self._unit_with(baseline, sample), plain_scale.unit)
        if scaling.baseline or unit * self._constants.least_gain <= plain_scale.unit:
            scaling.baseline = baseline
            scaling.scale = replace(plain_scale, unit=unit)

    def _unit_with(self, baseline: Baseline, sample: Batch) -> float:
        """Return the unit that fits the return less a `baseline`, or infinity if the `sample` cannot tell."""
        # Where most steps pay the same, only the others say how large the differences between returns are.
        unusual = sample["reward"] != np.median(sample["reward"])
        sizes = np.abs(shaped_rewards(sample, baseline, self._discounting.gamma))
        if sizes[unusual].max(initial=0) <= _ROUNDING * np.abs(sample["reward"]).max():
            return np.inf

        largest_return = max(sizes.max(), sizes.mean() * self._discounting.effective_horizon)
        scale = ReturnScale.fitted(sizes[unusual], self._discounting, largest_return)
        unit = scale.unit
        recipe = self._recipe
        if learns_shortfalls(recipe.learning.algo, recipe.risk) and not recipe.q_function.tail:
            # Shortfalls are learned up to one typical return, which must cover at least the spread of a single step.
            unit = max(unit, float(np.sqrt(np.mean(sizes**2))) / KNEE)
        return unit / recipe.experience.return_scale
