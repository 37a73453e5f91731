"""Calibration chooses a `TargetedRule`, and returns it in a `CalibrationResult`."""

from dataclasses import dataclass
from typing import NamedTuple, Self


class TargetedRule(NamedTuple):
    """An acting rule with its first target is all that turns learned values into a policy.

    Attributes:
        rule: The name of the acting rule.
        target: The return that an episode sets out to earn.
        price: The weight of the target against the mean, for the rules that trade one for the other.
    """

    rule: str
    target: float
    price: float | None = None

    def with_target(self, target: float) -> Self:
        """Return the same rule and price with another first target."""
        return self._replace(target=float(target))

    def with_price(self, price: float) -> Self:
        """Return the same rule and first target with another price."""
        return self._replace(price=price)


@dataclass(frozen=True)
class CalibrationResult:
    """A calibration's result is its choice, and what it cost to make.

    Attributes:
        choice: The acting rule and the first target.
        episodes: At most so many episodes made the choice. It is 0 if the choice is only the values' prediction.
        steps: The steps that were taken in the user's environment.
        within_limit: Whether the choice was shown to keep the objective's limit, or None if there is no limit.
    """

    choice: TargetedRule
    episodes: int = 0
    steps: int | None = 0
    within_limit: bool | None = None
