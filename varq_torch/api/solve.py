"""`solve` solves a known model by dynamic programming, and measures the policy that results. It imports no torch."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from varq_torch.api.old_pickles.names import restore_old_names
from varq_torch.api.old_pickles.problems import upgrade_env_problem, upgrade_objective
from varq_torch.config import rules
from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import Env, SolveSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import MODEL_EPISODES, Problem
from varq_torch.evaluation.calibration.limits import warn_if_limit_unmet
from varq_torch.evaluation.measuring.measurer import measure
from varq_torch.evaluation.report import Report, exported_metrics
from varq_torch.evaluation.solved.limits import solve_within_limit
from varq_torch.evaluation.solved.solver import make_solver
from varq_torch.exceptions import LimitWarning
from varq_torch.policies.export import check_export
from varq_torch.policies.objectives import Objective, ValueKind, make_objective
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy, export_policy
from varq_torch.policies.provenance import Provenance
from varq_torch.support.errors import InputError, warn, warn_of_upper_tail
from varq_torch.support.numbers import format_exact, format_near_limit
from varq_torch.tabular.reference import reference_cells, var_optimum


@dataclass(frozen=True, kw_only=True)
class SolveReport(Report):
    """A solve report is the `Report` of a solution. For a baseline, `predicted` is the value of its own objective.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.solve("ruin", horizon=5, quantiles=64, episodes=0).report
        >>> report.method, report.quantiles
        ('var', 64)
    """

    method: str
    """The method that solved it."""
    quantiles: int | None
    """The size of the method's grid, if it has one."""
    stopped: str | None
    """Why the `tolerance` was not met."""


class Solution:
    """A solution is a solved model, which `solve` returns. Its method `policy` gives a policy for any level.

    Attributes:
        report: The `SolveReport`, with the optimum and the measured statistics.

    Examples:
        >>> import varq_torch
        >>> solution = varq_torch.solve("ruin", horizon=5, quantiles=64, episodes=0)
        >>> round(solution.policy(alpha=0.6).first_target, 2)  # another level, without solving again
        2.2
    """

    def __init__(self, problem: Problem, settings: SolveSettings) -> None:
        problem.known_model("solve")  # This refuses an environment whose model is not known.
        self._problem = problem
        self._settings = settings
        self._objective = make_objective(
            settings.risk, settings.alpha, settings.mean_weight, settings.threshold, settings.limit
        )
        self._solver = make_solver(self._objective, problem, settings)
        self._limit_solutions: dict[Objective, tuple[Player, bool]] = {}

        self.report = self._solve_and_measure()
        warn_if_limit_unmet(self.report)

    def policy(
        self,
        alpha: float | None = None,
        bound: str | None = None,
        *,
        threshold: float | None = None,
        limit: float | None = None,
    ) -> Policy:
        """Return the method's policy, by default for the objective that was solved for.

        Args:
            alpha: Any level; by default the one that was solved for.
            bound: For the method `var`, "lower" or "upper".
            threshold: Gives the policy most likely to earn at least this.
            limit: Gives the policy with the best mean whose VaR, or CVaR, is at least this.
        """
        objective = self._requested_objective(alpha, bound, threshold, limit)
        is_reported_objective = objective == self._objective

        if objective.limit is None:
            player, _ = self._solver.player(objective, bound)
        else:
            player, limit_met = self._solve_within_limit(objective)
            if not limit_met and not is_reported_objective:  # `solve` has warned of its own limit.
                _, best_value = self._solver.player(objective)
                warn(
                    f"The limit of {format_exact(objective.limit)} cannot be met. This policy has the best "
                    f"{objective.label}, {format_near_limit(best_value, objective.limit)}.",
                    LimitWarning,
                )

        measured = None
        if is_reported_objective and not bound:
            measured = exported_metrics(self.report)
        settings = self._settings
        provenance = Provenance(independent=settings.independent, max_envs=settings.max_envs, home=self._problem)
        return Policy(self._problem.info, player, objective, provenance=provenance, notes={"measured": measured})

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take over a pickled solution's attributes. One of an earlier release is solved again when it is used."""
        if "_solver" in state:
            vars(self).update(state)
            return
        self.report = state["report"]
        self._problem = upgrade_env_problem(state["_problem"])
        self._settings = state["_settings"]
        self._objective = upgrade_objective(state["_risk"])
        self._solver = make_solver(self._objective, self._problem, self._settings)
        self._limit_solutions = {}

    def _solve_and_measure(self) -> SolveReport:
        """Solve for the settings' objective, and measure its policy on fresh episodes."""
        problem = self._problem
        settings = self._settings
        objective = self._objective
        episodes = MODEL_EPISODES if settings.episodes is None else settings.episodes

        player, predicted = self._solver.player(objective)
        result = self._solver.result(objective)
        limit_met = None
        if objective.limit is not None:
            player, limit_met = self._solve_within_limit(objective)

        optima = [result.optimum]
        if episodes and self._brackets_on_a_grid():
            model = problem.known_model("solve")
            assert result.grid_size is not None
            if result.grid_size < reference_cells(model, problem.discounting):
                # A coarse grid would flatter its own policy, so the level gap is also taken against a finer one.
                optima.append(var_optimum(model, problem.discounting))

        with problem.playing():
            measurement = measure(problem, player, objective, predicted, episodes, settings.seed, optima)
        method = "shortfall" if objective.value_kind is ValueKind.SHORTFALLS else settings.method
        return SolveReport(
            **measurement.metrics,
            method=method,
            quantiles=result.grid_size,
            stopped=result.stopped,
            limit_met=limit_met,
        )

    def _brackets_on_a_grid(self) -> bool:
        """Return whether the method is `var`, which bounds the optimal quantiles from below and from above."""
        return self._objective.value_kind is ValueKind.QUANTILES and self._settings.method == "var"

    def _requested_objective(
        self, alpha: float | None, bound: str | None, threshold: float | None, limit: float | None
    ) -> Objective:
        """Check the arguments of `policy`, and return the objective that they ask for."""
        settings = self._settings
        level = settings.alpha if alpha is None else alpha
        requested = SolveSettings(alpha=level, threshold=threshold, limit=limit)  # This checks their values.
        if bound is not None and not self._brackets_on_a_grid():
            raise InputError("Only the method var has bounds to choose from.")
        rules.check_alpha_or_threshold(alpha, threshold)
        warn_of_upper_tail(alpha)

        if alpha is None and threshold is None and limit is None:
            requested = settings

        # The request must suit the method, as if it had been given to `solve`.
        combined = replace(settings, threshold=None, limit=None, bound=None).given()
        if requested.threshold is not None:
            combined["threshold"] = requested.threshold
        if requested.limit is not None:
            combined["limit"] = requested.limit
        if bound:
            combined["bound"] = bound
        rules.check_solving(combined)
        return make_objective(
            settings.risk, requested.alpha, settings.mean_weight, requested.threshold, requested.limit
        )

    def _solve_within_limit(self, objective: Objective) -> tuple[Player, bool]:
        """Return the player with the best mean within the objective's limit, and whether the limit can be met."""
        if objective not in self._limit_solutions:
            safest, best_value = self._solver.player(objective)
            solved = solve_within_limit(self._problem, objective, safest, best_value, self._settings.seed)
            self._limit_solutions[objective] = solved
        return self._limit_solutions[objective]


@keywords_of(SolveSettings)
def solve(env: Env = "ruin", **settings: Any) -> Solution:
    """Solve a known model. The keywords are the flags of `varq solve`.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.solve("ruin", alpha=0.4, horizon=5, episodes=1000).report
        >>> round(report.lower, 2), round(report.upper, 2)  # the best VaR lies between them
        (1.39, 1.39)
    """
    checked = SolveSettings.of(env=env, **settings)
    rules.check_solving(checked.given())
    problem = make_problem(checked).reporting(split=checked.split)

    export_path = Path(checked.export_policy) if checked.export_policy else None
    check_export(export_path, problem.info)  # A bad path should fail before the work, and not after it.
    solution = Solution(problem, checked)
    if export_path is not None:
        export_policy(solution.policy(), export_path)
    return solution


restore_old_names()
