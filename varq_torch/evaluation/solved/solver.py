"""`make_solver` picks the solver that serves an objective on a known model."""

from typing import Protocol

from varq_torch.config.settings import SolveSettings
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.solved.methods import QuantileSolver
from varq_torch.evaluation.solved.result import SolverResult
from varq_torch.evaluation.solved.shortfall import ShortfallSolver
from varq_torch.policies.objectives import Objective, ValueKind
from varq_torch.policies.player import Player
from varq_torch.support.errors import InputError


class Solver(Protocol):
    """A solver gives a known model's policy at any level. It solves only what is asked for, and each thing once."""

    def player(self, objective: Objective, bound: str | None = None) -> tuple[Player, float]:
        """Return the policy for an objective, and the value that the solver predicts for it.

        `bound` is "lower" or "upper", for a method that has a policy for each of its bounds.
        """

    def result(self, objective: Objective) -> SolverResult:
        """Return the bounds on the optimum, the size of the grid, and why the tolerance was not met."""


def make_solver(objective: Objective, problem: Problem, settings: SolveSettings) -> Solver:
    """Return a solver for the objective's risk measure, which then serves it at every level."""
    if not objective.has_solver:
        raise InputError(f"No solver maximises {objective.label}. Use train.")
    if objective.value_kind is ValueKind.SHORTFALLS:
        return ShortfallSolver(problem, settings)
    return QuantileSolver(problem, settings)
