"""Choosing the first target by trying it.

VaR jumps: a first target one atom too high fails with probability just over α, and VaR collapses.
Learned values are never that exact, so nearby targets compete on simulated episodes.
"""

import math
from collections.abc import Callable
from statistics import NormalDist

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.rollout import rollout
from varq_torch.policies.player import Player
from varq_torch.risk import Distribution
from varq_torch.seeds import Stream

_LEVEL_SHIFTS = (-0.3, -0.15, -0.08, -0.04, -0.02, -0.01, 0.0, 0.02, 0.06)
# Where the quantile function is flat, other levels give the same target. These step off it anyway.
_VALUE_SHIFTS = (-0.3, -0.1, -0.03, -0.01, -1e-3, -1e-4, 0.01, 0.1)
_NORMAL = [NormalDist().inv_cdf((i + 0.5) / 50) for i in range(50)]


def is_enough(budget: int, alpha: float) -> bool:
    """Whether enough episodes would fall in the tail to tell the first round's targets apart."""
    return budget // 3 // (len(_LEVEL_SHIFTS) + len(_VALUE_SHIFTS)) * min(alpha, 1 - alpha) >= 5


def calibrate(
    problem: Problem,
    player_for: Callable[[float], Player],
    predicted: Distribution,
    level: float,
    alpha: float,
    budget: int,
    seed: int,
) -> float:
    """The best first target near the `predicted` quantile at `level`, on at most `budget` episodes.

    Three rounds get a third of the budget each: a wide net, then the leaders and the targets between
    them and their neighbours, then the leaders alone.
    """
    centre, spread = predicted.var(level), predicted.var(0.95) - predicted.var(0.05)
    targets = np.unique(
        [predicted.var(max(0.0, level + shift)) for shift in _LEVEL_SHIFTS]
        + [centre + shift * (spread or abs(centre)) for shift in _VALUE_SHIFTS]
    )
    if not is_enough(budget, alpha):
        return centre

    def ranked(targets: np.ndarray, stage: int, caution: float = 0.0) -> np.ndarray:
        episodes = budget // 3 // len(targets)
        scores = [
            _score(
                rollout(problem, player_for(target), episodes, Stream.CALIBRATION.rng(seed, stage)).returns,
                alpha,
                caution,
            )
            for target in targets
        ]
        # Among equals, the target nearest to what it earned is the one that the values describe.
        return np.array(sorted(range(len(targets)), key=lambda i: (-scores[i], abs(targets[i] - scores[i]))))

    leaders = ranked(targets, 0)[:3]
    between = (targets[np.clip([leaders - 1, leaders + 1], 0, len(targets) - 1)] + targets[leaders]) / 2
    targets = np.unique([*targets[leaders], *between.ravel()])
    targets = targets[ranked(targets, 1)[:3]]
    return float(targets[ranked(targets, 2, caution=1.0)[0]])


def _score(returns: np.ndarray, alpha: float, caution: float) -> float:
    """VaR averaged over the levels that sampling error cannot tell from alpha.

    A target on the edge of a jump pays for part of the fall, and loses to one safely before it.
    `caution`, in standard errors, leans further that way.
    """
    error, sample = math.sqrt(alpha * (1 - alpha) / len(returns)), Distribution.of(returns)
    return float(np.mean([sample.var(max(0.0, alpha + error * (shift - caution))) for shift in _NORMAL]))
