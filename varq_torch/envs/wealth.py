"""Saving for a goal, after Das, Ostrov, Radhakrishnan and Srivastav (2020). docs/domains.md states the model."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from gymnasium.spaces import Box

from varq_torch.envs.arrays import State, Task
from varq_torch.support.errors import InputError, check_count

MEANS = (0.0493, 0.0770, 0.0886)
COVARIANCE = ((0.0017, -0.0017, -0.0021), (-0.0017, 0.0396, 0.0309), (-0.0021, 0.0309, 0.0392))
_STEP = 0.001  # of the optimum's grid, in log wealth


class Wealth(Task):
    """Observes (wealth, year). The action is a place on the efficient frontier, or `weights` for the assets."""

    def __init__(
        self,
        weights: bool = False,
        years: int = 10,
        means: Sequence[float] = MEANS,
        covariance: Sequence[Sequence[float]] = COVARIANCE,
    ) -> None:
        check_count("years", years, 1)
        self.horizon, self.weights, self.means, self.covariance = years, weights, np.array(means), np.array(covariance)
        if self.covariance.shape != (len(means),) * 2 or np.linalg.eigvalsh(self.covariance).min() <= 0:
            raise InputError("covariance must be positive definite, with a row for each of the means.")
        self.actions = Box(0, 1, (len(means) if weights else 1,))
        # With short sales, the frontier's portfolios lie on a line: from the least variance to the best asset's mean.
        safe, keen = (
            each / each.sum() for each in np.linalg.solve(self.covariance, np.c_[self.means**0, self.means]).T
        )
        self._ends = np.array(
            [safe, safe + (keen - safe) * (self.means.max() - safe @ self.means) / ((keen - safe) @ self.means)]
        )

    def begin(self, count: int, rng: np.random.Generator) -> State:
        return {"wealth": np.full(count, 100.0)}

    def move(self, state: State, action: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        drift, deviation = self.growth(action)
        state["wealth"] *= np.exp(drift + deviation * rng.standard_normal(len(action)))
        return state["wealth"] * (state["step"] == self.horizon - 1)

    def observe(self, state: State) -> list[np.ndarray]:
        return [state["wealth"]]

    def growth(self, action: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and the deviation of a year's change in log wealth."""
        shares = (
            (action + 1e-9) / (action + 1e-9).sum(axis=1)[:, None]
            if self.weights
            else np.c_[1 - action, action] @ self._ends
        )
        variance = ((shares @ self.covariance) * shares).sum(axis=1)
        return shares @ self.means - variance / 2, np.sqrt(variance)

    @cached_property
    def efficient(self) -> np.ndarray:
        """Actions along the frontier. Without short sales, the riskiest assets alone come after it."""
        from scipy.optimize import nnls

        if not self.weights:
            return np.linspace(0, 1, 57)[:, None]
        # The best weights for an appetite k minimise w'Cw/2 − k·w'μ. A heavy extra row makes them sum to 1.
        root, count = np.linalg.cholesky(self.covariance).T, len(self.means)
        rows, pull = np.r_[root, np.full((1, count), 100.0)], np.linalg.solve(root.T, self.means)
        return np.array(
            [*(nnls(rows, np.r_[k * pull, 100])[0] for k in np.r_[0, np.geomspace(0.005, 30, 80)]), *np.eye(count)]
        )

    def optimum(self, alpha: float, grid: int | None = None) -> float:
        """Log wealth adds up, so the least chance of a miss depends only on the log return that is still needed."""
        from scipy.signal import fftconvolve
        from scipy.special import ndtr

        drift, deviation = (
            each[:, None] for each in self.growth(np.linspace(0, 1, grid)[:, None] if grid else self.efficient)
        )
        reach = int((np.abs(drift) + 7 * deviation).max() / _STEP)
        kernels = np.diff(ndtr(((np.arange(-reach, reach + 2) - 0.5) * _STEP - drift) / deviation))
        needed = np.arange(-(span := int(reach * max(self.horizon / 4, self.horizon**0.5))), span + 1) * _STEP
        missed = (1 + np.sign(needed)) / 2
        for _ in range(self.horizon):
            missed = fftconvolve(np.pad(missed, reach, mode="edge")[None], kernels, axes=1)[
                :, 2 * reach : -2 * reach
            ].min(axis=0)
        return float(100 * np.exp(np.interp(alpha, np.maximum.accumulate(missed), needed)))
