"""These checks compare what learned values predict with what the policy earns, and with a known model's optimum."""

from dataclasses import dataclass

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.calibration.limits import warn_if_limit_unmet
from varq_torch.evaluation.measuring.backtest import independent_sample
from varq_torch.evaluation.measuring.exact_check import ExactCheck, check_values
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.evaluation.report import RunReport
from varq_torch.exceptions import PredictionWarning
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.objectives import Objective
from varq_torch.support.errors import warn
from varq_torch.tabular.reference import Optimum


@dataclass(frozen=True)
class PredictionCheck:
    """A prediction check says whether the values are far from the truth.

    Attributes:
        predicted: The risk measure according to the values.
        above_measurement: Whether that is well above what the policy earned.
        exact: How the values compare with the exact ones, if the model is known.
    """

    predicted: float
    above_measurement: bool
    exact: ExactCheck


def check_prediction(
    predicted: float,
    measured: Measurement,
    objective: Objective,
    values: LearnedValues,
    starts: Starts,
    problem: Problem,
    recipe: Recipe,
    optimum: Optimum | None,
) -> PredictionCheck:
    """Compare a run's prediction with its measurement, and its values with the `optimum` if that is known."""
    # The values describe only the training environment. For a run from a log, the test environment stands for that.
    returns: np.ndarray | None = measured.returns
    if problem.test and not problem.record:
        returns = measured.training_returns
    elif problem.periods and measured.training_returns is not None:
        returns = independent_sample(measured.training_returns, problem.periods.horizon, objective.alpha)
    elif problem.periods:
        returns = None
    above_measurement = returns is not None and _is_overestimate(predicted, returns, objective)
    exact = check_values(values, starts, problem, recipe, objective, optimum)
    return PredictionCheck(predicted, above_measurement, exact)


def warn_of_findings(report: RunReport, check: PredictionCheck, objective: Objective) -> None:
    """Warn of a limit that was not met, and of values that are far from the truth."""
    warn_if_limit_unmet(report, stacklevel=5)
    if check.above_measurement:
        earned = f"{report.objective:.4g}"
        if report.training_objective is not None:
            earned = f"{report.training_objective:.4g} where it was trained"
        warn(
            f"The values overestimate: they predict a {objective.label} of {check.predicted:.4g}, and the policy earns "
            f"{earned}. Trust the measured figure; more --effort usually narrows the gap.",
            PredictionWarning,
            stacklevel=4,
        )
    elif check.exact.warning:
        warn(check.exact.warning, PredictionWarning, stacklevel=4)


def _is_overestimate(predicted: float, returns: np.ndarray, objective: Objective) -> bool:
    """Return whether a prediction is too high for these returns, beyond two standard errors.

    The excess must also pass a tenth of the returns' standard deviation, and a hundredth of the measure's size.
    """
    # The prediction is for the policy with the best risk measure, and a policy within a limit is another one.
    if not len(returns) or objective.limit is not None:
        return False
    at_most = objective.score(returns, caution=-2)
    return bool(predicted - at_most > max(0.1 * objective.deviation(returns), 0.01 * abs(at_most)))
