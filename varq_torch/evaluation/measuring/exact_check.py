"""Checking learned values against those of a known model."""

from dataclasses import dataclass

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.risks import Chance, Risk, VaR
from varq_torch.policies.learned import LearnedValues
from varq_torch.tabular.reference import Optimum

_LEVEL_SLACK = 0.01  # beside a cell's width: VaR jumps, so a value is judged by the levels round its own
_LEVELS = [0.05 + 0.1 * each for each in range(10)]
_MANY_LEVELS = 4  # of those ten


@dataclass(frozen=True)
class ExactCheck:
    """How the values at the start compare with the exact ones. Without a model, nothing is known."""

    w1: float | None = None
    too_low: bool = False
    too_high: bool = False
    warning: str | None = None


def check_values(
    values: LearnedValues, starts: Starts, problem: Problem, recipe: Recipe, risk: Risk, optimum: Optimum | None
) -> ExactCheck:
    """Find whether the values are far off: for the `risk` that was asked for, or at many of the other levels.

    IQN learns the values of a Markov policy, so they may rightly be lower than the optimum.
    """
    if optimum is None:
        return ExactCheck()
    slack = _LEVEL_SLACK + 1 / recipe.shape.quantiles
    least_error = 1e-3 * problem.known_model("check values").reward_unit  # for returns that are all near 0

    def side(predicted: float, measure: Risk) -> int:
        low, high = measure.near_optimum(optimum, slack)
        rounding = 0.0 if isinstance(measure, Chance) else least_error
        if predicted < low - rounding and recipe.learning.algo == "varq":
            return -1
        return int(predicted > high + rounding)

    predicted = risk.forecast(values, starts).value
    verdict = side(predicted, risk)
    finding = _against_the_optimum(predicted, risk, optimum, too_high=verdict > 0)
    w1 = None
    if recipe.risk == "var":
        learned = values.start(starts)
        w1 = learned.distance(optimum.lower)
        sides = [side(learned.var(values.grid.start_level(level)), VaR(level)) for level in _LEVELS]
        usual = max((-1, 1), key=sides.count)
        if not verdict and sides.count(usual) >= _MANY_LEVELS:
            verdict = usual
            finding = f"at many levels they are far from the model's optimum, with a W1 distance of {w1:.4g}"
    if not verdict:
        return ExactCheck(w1)
    word = "overestimate" if verdict > 0 else "underestimate"
    warning = f"The values {word}: {finding}. What is measured is still right. More --steps usually narrow the gap."
    if verdict < 0 and recipe.learning.levels == "lower":
        warning += " With --levels lower they are only a lower bound, which more --quantiles raise."
    return ExactCheck(w1, too_low=verdict < 0, too_high=verdict > 0, warning=warning)


def _against_the_optimum(predicted: float, risk: Risk, optimum: Optimum, too_high: bool) -> str:
    known = risk.figures(np.zeros(0), None, optimum)
    end = "upper" if too_high else "lower"
    bound = known[end] if end in known else known[f"best_chance_{end}"]
    relation = "at most" if too_high else "at least"
    return f"they predict a {risk.label} of {predicted:.4g}, and the model's optimum is {relation} {bound:.4g}"
