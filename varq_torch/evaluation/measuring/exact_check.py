"""On a known model, learned values are checked against the exact ones."""

from dataclasses import dataclass
from enum import Enum

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.objectives import Objective, ValueKind, VaR
from varq_torch.tabular.reference import Optimum

_LEVEL_SLACK = 0.01  # on top of a cell's width. VaR jumps, so a value is judged by the levels round its own.
_RETURN_SLACK = 1e-3  # of a typical reward, for returns that are all near 0
_CHECKED_LEVELS = [0.05 + 0.1 * index for index in range(10)]
_MANY_LEVELS = 4  # If so many of those are off in the same direction, the values are too.


class Bias(Enum):
    """Values that are far from the optimum are off in one of two directions. Each value is the warning's verb."""

    LOW = "underestimate"
    HIGH = "overestimate"


@dataclass(frozen=True)
class ExactCheck:
    """An exact check says how the values at the start compare with the optimal ones. The defaults mean no finding.

    Attributes:
        w1: The Wasserstein-1 distance between the learned and the optimal quantiles, if the values are quantiles.
        too_low: Whether the values are far below the optimum.
        too_high: Whether they are far above it.
        warning: The message for the user, if they are either.
    """

    w1: float | None = None
    too_low: bool = False
    too_high: bool = False
    warning: str | None = None


def check_values(
    values: LearnedValues,
    starts: Starts,
    problem: Problem,
    recipe: Recipe,
    objective: Objective,
    optimum: Optimum | None,
) -> ExactCheck:
    """Check whether the values are far from the optimum, for the objective itself or at many other levels."""
    if optimum is None:
        return ExactCheck()
    level_slack = _LEVEL_SLACK + 1 / recipe.q_function.quantiles
    return_slack = _RETURN_SLACK * problem.known_model("check values").reward_unit

    def bias_of(predicted: float, measure: Objective) -> Bias | None:
        low, high = measure.near_optimum(optimum, level_slack)
        slack = 0.0 if measure.is_probability else return_slack
        # IQN learns the values of a Markov policy, so they may rightly be lower than the optimum.
        if predicted < low - slack and recipe.learning.algo == "varq":
            return Bias.LOW
        if predicted > high + slack:
            return Bias.HIGH
        return None

    predicted = objective.forecast(values, starts).value
    bias = bias_of(predicted, objective)
    w1 = None
    biases = []
    if objective.value_kind is ValueKind.QUANTILES:
        learned = values.start_distribution(starts)
        w1 = learned.distance(optimum.lower)
        biases = [bias_of(learned.var(values.grid.start_level(level)), VaR(level)) for level in _CHECKED_LEVELS]

    if bias is not None:
        finding = _describe_gap(predicted, objective, optimum, bias)
    else:
        bias = max(Bias, key=biases.count)
        if biases.count(bias) < _MANY_LEVELS:
            return ExactCheck(w1)
        finding = f"at many levels they are far from the model's optimum, with a W1 distance of {w1:.4g}"

    warning = f"The values {bias.value}: {finding}. What is measured is still right. "
    warning += "More --steps usually narrow the gap."
    if bias is Bias.LOW and recipe.learning.levels == "lower":
        warning += " With --levels lower they are only a lower bound, which more --quantiles raise."
    return ExactCheck(w1, too_low=bias is Bias.LOW, too_high=bias is Bias.HIGH, warning=warning)


def _describe_gap(predicted: float, objective: Objective, optimum: Optimum, bias: Bias) -> str:
    """Return a clause that sets the prediction beside the nearer bound on the optimum."""
    prediction = f"they predict a {objective.label} of {predicted:.4g}"
    bounds = objective.optimum_bounds(optimum)
    if bounds is None:
        return prediction
    low, high = bounds
    bound = f"at most {high:.4g}" if bias is Bias.HIGH else f"at least {low:.4g}"
    return f"{prediction}, and the model's optimum is {bound}"
