"""What a policy is to maximise. Each risk measure is registered here, by its name."""

from varq_torch.recipes.recipe import Recipe
from varq_torch.risks.base import Risk
from varq_torch.risks.var import VaR

RISKS: dict[str, type[Risk]] = {"var": VaR}


def risk_of(recipe: Recipe, alpha: float | None = None) -> Risk:
    return RISKS[recipe.risk](alpha or recipe.alpha)
