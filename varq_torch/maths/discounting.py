"""How rewards add up to a return."""

import math
from dataclasses import dataclass

from varq_torch.support.errors import InputError, check_count, check_range

# An episode with no horizon is simulated until the discount has fallen this far.
_NEGLIGIBLE_DISCOUNT = 1e-10
LARGEST_REWARD = 1e100  # so that no return overflows


@dataclass(frozen=True)
class Discounting:
    """The return is the sum of γ^k·r_k over k < horizon. A horizon of None has no end, and needs γ < 1."""

    gamma: float
    horizon: int | None

    def __post_init__(self) -> None:
        check_range("gamma", self.gamma, 0, 1)
        object.__setattr__(self, "gamma", float(self.gamma))  # an int would compile every kernel again
        if self.horizon is not None:
            check_count("horizon", self.horizon, 1)
        elif self.gamma == 1:
            raise InputError("With gamma = 1 the return needs an end. Give --horizon a number of steps.")

    @property
    def steps(self) -> int:
        """The most steps that an episode is played for."""
        if self.horizon is not None:
            return self.horizon
        return math.ceil(math.log(_NEGLIGIBLE_DISCOUNT, self.gamma)) if self.gamma else 1

    def worth(self, steps: int | None) -> float:
        """The return from a reward of 1 at each of `steps` steps; None is for ever."""
        if steps is None:
            return 1 / (1 - self.gamma)
        return float(steps) if self.gamma == 1 else (1 - self.gamma**steps) / (1 - self.gamma)
