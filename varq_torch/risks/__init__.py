"""What a policy is to maximise. Each risk measure is registered here, by its name for `--risk`."""

from varq_torch.recipes.recipe import Recipe
from varq_torch.risks.base import Risk
from varq_torch.risks.chance import Chance
from varq_torch.risks.cvar import CVaR
from varq_torch.risks.var import VaR

RISKS: dict[str, type[Risk]] = {"var": VaR, "cvar": CVaR}


def make_risk(name: str, alpha: float, mean_weight: float | None = None, threshold: float | None = None) -> Risk:
    if threshold is not None:
        return Chance(alpha, threshold=float(threshold))
    return RISKS[name](alpha, float(mean_weight or 0))


def risk_of(recipe: Recipe, alpha: float | None = None) -> Risk:
    """The run's own, or its measure at another level."""
    return make_risk(recipe.risk, alpha or recipe.alpha, recipe.mean_weight, None if alpha else recipe.threshold)
