"""Algorithm 1 of the paper: act on the return that is still needed."""

from typing import Any

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.policies.base import Policy
from varq_torch.solvers.values import StepFunctions, Values

_ROUNDING = 1e-13
_FAR = 1e200  # dividing by γ at every step must not overflow


def next_target(target: np.ndarray, reward: np.ndarray, gamma: float) -> np.ndarray:
    """(z − r)/γ, less a rounding allowance that is relative to |z| + |r|: z − r itself may cancel to 0."""
    if gamma == 0:
        return np.zeros_like(target)
    needed = target - reward - _ROUNDING * (np.abs(target) + np.abs(reward))
    return np.clip(needed / gamma, -_FAR, _FAR)


class TargetPolicy(Policy):
    """Plays the best action of the lowest level whose value reaches the target.

    With `reset`, as in the paper, the target then rises to that value. That suits values that are
    exact or too low; on noisy ones it ratchets the target up, so it is better carried.
    `slack` comes off the target at every step, for values that were rounded.
    """

    def __init__(self, problem: Problem, values: Values, first_target: float, reset: bool, slack: float = 0.0) -> None:
        super().__init__(problem, values)
        self.first_target, self._reset, self._slack = first_target, reset, slack

    def _choose(self, reward: np.ndarray | None, functions: StepFunctions, rows: np.ndarray) -> np.ndarray:
        if reward is None:
            self._target = np.full(len(rows), self.first_target)
        else:
            self._target = next_target(self._target - self._slack, reward, self._problem.objective.gamma)
        entries = functions.aim(rows, self._target)
        if self._reset:
            self._target = functions.values[entries]
        return entries

    def _rule(self) -> dict[str, Any]:
        gamma = self._problem.objective.gamma
        return {"first_target": self.first_target, "gamma": gamma, "reset": int(self._reset), "slack": self._slack}
