"""The optimal static CVaR of a known model, as a policy at any level."""

import math
from typing import NamedTuple

import numpy as np

from varq_torch.config.settings import SolveSettings
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.risks import CVaR
from varq_torch.policies.player import Player, SolvedValues, StepFunctions
from varq_torch.support.errors import InputError
from varq_torch.tabular.reference import Optimum
from varq_torch.tabular.shortfall import default_knots, solve_shortfall

_MOST_KNOTS = 2**20


class Bracketed(NamedTuple):
    optimum: Optimum
    layers: list[StepFunctions]
    knots: int
    stopped: str | None = None  # why the tolerance was not met


class ShortfallMethod:
    """One solution serves every level, unless the mean has a weight."""

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        self._model = (problem.known_model("solve"), problem.discounting)
        self._settings = settings
        self._solved: dict[float, Bracketed] = {}

    def player(self, risk: CVaR) -> tuple[Player, float]:
        """The policy, and what it is sure to earn."""
        solved = self._bracket(risk)
        target, value = solved.optimum.lower.aim(risk.slopes[1])
        return Player(SolvedValues(solved.layers), self._model[1].gamma, target), value

    def result(self, risk: CVaR) -> tuple[Optimum, int | None, str | None]:
        """The bounds, their grid, and why the tolerance was not met."""
        solved = self._bracket(risk)
        return solved.optimum, solved.knots, solved.stopped

    def _bracket(self, risk: CVaR) -> Bracketed:
        if (floor := risk.slopes[0]) not in self._solved:
            self._solved[floor] = self._refined(risk)
        return self._solved[floor]

    def _refined(self, risk: CVaR) -> Bracketed:
        """The width falls as 1/knots, which says how many to try next."""
        tolerance = self._settings.tolerance
        most = self._settings.max_quantiles or _MOST_KNOTS
        solved = self._solve(
            risk, min(most, self._settings.quantiles or default_knots(*self._model, 1 / 8 if tolerance else 1))
        )
        while tolerance and (width := float(np.ptp(risk.bracket(solved.optimum)))) > tolerance:
            cause = f"The targets reached --max-quantiles ({most:,})."
            if solved.knots < most:
                try:
                    solved = self._solve(risk, min(most, math.ceil(solved.knots * min(16, 1.2 * width / tolerance))))
                    continue
                except InputError as error:
                    cause = str(error)
            return solved._replace(stopped=f"The bracket is {width:.3g} wide, not {tolerance:g}. {cause}")
        return solved

    def _solve(self, risk: CVaR, knots: int) -> Bracketed:
        bounds, layers = solve_shortfall(*self._model, risk.slopes[0], knots)
        return Bracketed(Optimum(*bounds), layers, knots)
