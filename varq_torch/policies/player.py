"""Algorithm 1 of the paper: act on the return that is still needed."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from varq_torch.tabular.values import Values

_ROUNDING = 1e-13
_FAR = 1e200  # dividing by γ at every step must not overflow


def next_target(target: Any, reward: Any, gamma: float, number: Callable[[float], Any] = float) -> Any:
    """(z − r)/γ, less a rounding allowance that is relative to |z| + |r|: z − r itself may cancel to 0.

    It takes arrays, since solving must not import torch, or tensors, with constants made by `number`.
    """
    needed = target - reward - number(_ROUNDING) * (abs(target) + abs(reward))
    return (needed / number(gamma)).clip(number(-_FAR), number(_FAR)) if gamma else abs(0 * needed)


@dataclass(frozen=True)
class Player:
    """Tracks a target for each of a batch of episodes, and plays what the `values` choose for it.

    Markov values choose the same for any target, and need no `first_target`. With `reset`, as in the paper, the
    target rises to the value that was aimed at. That suits values that are exact or too low; on noisy ones it
    ratchets the target up, so it is better carried. `slack` comes off it at every step, for values that were rounded.
    """

    values: Values
    gamma: float
    first_target: float | None = None
    reset: bool = False
    slack: float = 0.0

    def first(self, episodes: int) -> np.ndarray:
        return np.full(episodes, self.first_target or 0.0)

    def act(
        self, target: np.ndarray, observation: np.ndarray, steps_left: int, mask: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """The number of each episode's action, and the target to keep. `observation` is packed."""
        actions, aimed = self.values.choose(observation, steps_left, mask, target)
        return actions, aimed if self.reset else target

    def after(self, target: np.ndarray, reward: np.ndarray) -> np.ndarray:
        return target if self.first_target is None else next_target(target - self.slack, reward, self.gamma)
