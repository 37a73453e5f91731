"""This module decides when training fits a baseline, whether to use it, and in what units the rest is learned."""

from dataclasses import replace

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.config.rules import learns_shortfalls
from varq_torch.nn.baseline import Baseline
from varq_torch.nn.scale import KNEE, ReturnScale
from varq_torch.support.returns import Discounting
from varq_torch.training.sources.base import Batch, Scaling, passed_a_share
from varq_torch.training.sources.lstd import constant_baseline, fit_baseline, shaped_rewards

# A shaped reward below this share of the largest reward is only the rounding of float32.
_ROUNDING = 1e-5

# With fewer rewards than this that differ from the usual one, a fit could learn them by heart.
_LEAST_UNUSUAL = 30

# The spread of a sum is taken to be so many of its median sizes, or so many of its standard deviations.
_MEDIANS_COVERED = 3.0
_DEVIATIONS_COVERED = 2.5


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

    def is_due(self, steps_before: int, steps: int, baseline: Baseline | None) -> bool:
        """Return whether online training has just passed a point at which its `baseline` follows the better policy.

        A network soon makes up for the change. A table would not, in the entries that it seldom visits.
        """
        recipe = self._recipe
        if not self.enabled or recipe.warm_start or recipe.q_function.model == "table":
            return False

        shares = self._constants.refit_at
        if not (baseline and baseline.reads_observations):
            shares = tuple(share for share in shares if share <= self._constants.latest_start)
        return passed_a_share(shares, recipe.experience.steps, steps_before, steps)

    def improve(self, scaling: Scaling, sample: Batch, plain_scale: ReturnScale) -> None:
        """Fit a baseline and its return scale to a `sample`, and put them into `scaling` unless they gain too little.

        The median reward is tried first, and then a fit of the mean return, which has to beat it. So a fee does not
        bring in a fit that the same task would not get without the fee.

        Args:
            scaling: It is changed in place. If it has a baseline, it gets a new one. If that one reads observations,
                the new one is the fit.
            sample: One-step transitions.
            plain_scale: The return scale that would serve without a baseline.
        """
        timed = self._recipe.q_function.time_index == "on"
        median_reward = float(np.median(sample["reward"]))
        centring = constant_baseline(median_reward, self._discounting, timed)
        fitted = fit_baseline(sample, self._discounting, timed, self._constants)

        has_baseline = scaling.baseline is not None
        has_fitted = scaling.baseline is not None and scaling.baseline.reads_observations
        unit_to_beat = plain_scale.unit
        for baseline, is_kept in ((centring, has_baseline), (fitted, has_fitted)):
            unit, covering_unit = self._units_with(baseline, sample)
            if is_kept or max(unit, covering_unit) * self._constants.least_gain <= unit_to_beat:
                unit_to_beat = min(unit, plain_scale.unit)
                scaling.baseline = baseline
                scaling.scale = replace(plain_scale, unit=unit_to_beat)

    def _units_with(self, baseline: Baseline, sample: Batch) -> tuple[float, float]:
        """Return two units for the return less a `baseline`. They are infinite if the `sample` cannot tell.

        The first fits its typical size, and is the one to learn in. The second covers its spread, rare rewards
        included, and so says whether the baseline has explained much.
        """
        # Where most steps pay the same, only the others say how large the differences between returns are.
        unusual = sample["reward"] != np.median(sample["reward"])
        sizes = np.abs(shaped_rewards(sample, baseline, self._discounting.gamma))
        if unusual.sum() < _LEAST_UNUSUAL or sizes[unusual].max() <= _ROUNDING * np.abs(sample["reward"]).max():
            return np.inf, np.inf

        # Errors that persist add up with the horizon. Those that do not add up with its root, which matters if short.
        horizon = self._discounting.effective_horizon
        typical_return = np.median(sizes[unusual]) * max(horizon, _MEDIANS_COVERED * horizon**0.5)
        largest_return = max(sizes.max(), sizes.mean() * horizon)
        typical_return = min(typical_return, largest_return)

        step_spread = np.sqrt(np.mean(sizes**2))
        recipe = self._recipe
        if learns_shortfalls(recipe.learning.algo, recipe.risk) and not recipe.q_function.tail:
            # Shortfalls are learned up to one typical return, which must cover at least the spread of a single step.
            typical_return = max(typical_return, step_spread)

        covered_return = _DEVIATIONS_COVERED * step_spread * horizon**0.5
        per_unit = KNEE * recipe.experience.return_scale
        return float(typical_return / per_unit), float(covered_return / per_unit)
