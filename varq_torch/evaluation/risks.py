# TEMP-ALIAS: the whole file. Use varq_torch.policies.objectives and varq_torch.evaluation.optimum.
# mypy: ignore-errors
# ruff: noqa
from varq_torch.evaluation.optimum import curve_type, objective_of as risk_of, solve_optimum
from varq_torch.policies.objectives import OBJECTIVES as RISKS, Chance, CVaR, Forecast, Objective as Risk, VaR
from varq_torch.policies.objectives import make_objective as make_risk
from varq_torch.policies.policy import Goal


def _goal(self, rules=()):
    if "objective" in Goal.__dataclass_fields__:
        return Goal(objective=self, rules=rules)
    return Goal(**self.to_dict(), rules=rules)


Risk.goal = _goal
Risk.optimum = solve_optimum
Risk.curve = property(curve_type)
Risk.floor = Risk.limit_with_tolerance
Risk.figures = lambda self, returns, predicted, optimum: self.optimum_metrics(optimum) if optimum else {}
CVaR.bracket = CVaR.optimum_bounds
