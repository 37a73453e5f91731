"""The task `insurer` is to buy reinsurance and invest a surplus, after Schmidli (2002)."""

import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

from varq_torch.envs.arrays import State
from varq_torch.envs.tasks.base import Task
from varq_torch.support.errors import check_range

_FIRST_SURPLUS = 100.0

# Each year brings these premiums, and ordinary claims from a gamma distribution of this shape and mean.
_PREMIUMS = 90
_CLAIMS_SHAPE = 64
_CLAIMS_MEAN = 70

# A catastrophe's loss has a Pareto distribution of shape 2 from this least value, with this cap.
_MIN_DISASTER = 30
_MAX_DISASTER = 300

# These describe the yearly returns of cash and of equities.
_INTEREST = 0.02
_EQUITY_DRIFT = 0.07
_EQUITY_VOLATILITY = 0.18

# The catastrophe treaty pays a disaster's loss above this.
_CATASTROPHE_RETENTION = 15

# The stop loss pays a year's total claims above this retention, up to this limit.
_STOP_LOSS_RETENTION = 80
_STOP_LOSS_LIMIT = 400

# A treaty's expected payment is averaged over this many quantiles of each loss.
_PRICING_LEVELS = 400


class Insurer(Task):
    """The agent observes (surplus, year), and picks a treaty and the share of its surplus in equities.

    The treaties are none, cover for a catastrophe, half of all claims, and a stop loss. Ruin ends the episode.

    Args:
        catastrophe: The probability of a catastrophe in a year.
    """

    horizon = 10
    names = ("surplus", "year")
    choices = ("none", "catastrophe", "half", "stop loss")
    LOADINGS = (0, 1.6, 1.17, 1.9)  # Each treaty's price is so many times what it is expected to pay.

    def __init__(self, catastrophe: float = 0.15) -> None:
        check_range("catastrophe", catastrophe, 0, 1)
        self.catastrophe = catastrophe
        self.actions = Dict(equity=Box(0, 1, (1,)), treaty=Discrete(4))
        self.prices = self._expected_payments() * self.LOADINGS

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"surplus": np.full(count, _FIRST_SURPLUS)}

    def move(self, state: State, action: dict[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
        """Play a year, and return the gain in surplus."""
        count = len(state["surplus"])
        treaty = action["treaty"]
        equity_share = action["equity"][:, 0]

        claims = rng.gamma(_CLAIMS_SHAPE, _CLAIMS_MEAN / _CLAIMS_SHAPE, count)
        disaster = _disaster_quantile(rng.random(count))
        disaster *= rng.random(count) < self.catastrophe
        equity_return = np.expm1(rng.normal(_EQUITY_DRIFT - _EQUITY_VOLATILITY**2 / 2, _EQUITY_VOLATILITY, count))

        investment_return = _INTEREST + equity_share * (equity_return - _INTEREST)
        income = state["surplus"] * investment_return + _PREMIUMS - self.prices[treaty]
        recovered = np.choose(treaty, _treaty_payments(claims, disaster))
        gain = income - claims - disaster + recovered
        state["surplus"] = state["surplus"] + gain
        return gain

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["surplus"], state["step"]]

    def ended(self, state: State) -> np.ndarray:
        return state["surplus"] <= 0

    def rule(self, seen: np.ndarray) -> dict[str, np.ndarray]:
        """Always buy cover for a catastrophe, and hold a fifth in equities."""
        return {"equity": np.full((len(seen), 1), 0.2), "treaty": np.full(len(seen), 1)}

    def _expected_payments(self) -> np.ndarray:
        """Return what each treaty is expected to pay in a year."""
        from scipy.special import gammaincinv

        levels = (np.arange(_PRICING_LEVELS) + 0.5) / _PRICING_LEVELS
        claims = gammaincinv(_CLAIMS_SHAPE, levels)[:, None] * _CLAIMS_MEAN / _CLAIMS_SHAPE
        disasters = _disaster_quantile(levels)
        in_calm_year = np.mean(_treaty_payments(claims, np.zeros_like(disasters)), axis=(1, 2))
        in_bad_year = np.mean(_treaty_payments(claims, disasters), axis=(1, 2))
        return in_calm_year + self.catastrophe * (in_bad_year - in_calm_year)


def _disaster_quantile(level: np.ndarray) -> np.ndarray:
    return np.minimum(_MIN_DISASTER / np.sqrt(1 - level), _MAX_DISASTER)


def _treaty_payments(claims: np.ndarray, disaster: np.ndarray) -> list[np.ndarray]:
    """Return what each of the four treaties pays, each in the shape of `claims + disaster`."""
    total = claims + disaster
    nothing = np.zeros_like(total)
    catastrophe = (disaster - _CATASTROPHE_RETENTION).clip(min=0) + nothing
    half = total / 2
    stop_loss = (total - _STOP_LOSS_RETENTION).clip(0, _STOP_LOSS_LIMIT)
    return [nothing, catastrophe, half, stop_loss]
