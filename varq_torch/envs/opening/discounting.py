"""These functions choose a problem's discount and horizon, from the settings or else from defaults."""

import math

from varq_torch.config.settings import ProblemSettings
from varq_torch.envs.arrays import ArrayEnv
from varq_torch.envs.factory import GymEnv
from varq_torch.envs.registry import TABULAR_GAMMA
from varq_torch.envs.tabular import TabularEnv
from varq_torch.envs.tasks.base import SingleTaskEnv
from varq_torch.envs.tasks.trading import TradingEnv
from varq_torch.support.returns import Discounting

# This is the default discount of an environment that is not ours, and of a log.
GYMNASIUM_GAMMA = 0.99


def default_gamma(unwrapped: GymEnv) -> float:
    """Return the discount of an environment for which the user gives none."""
    if isinstance(unwrapped, ArrayEnv) or type(unwrapped) in (TradingEnv, SingleTaskEnv):
        return 1.0
    if type(unwrapped) is TabularEnv:
        return TABULAR_GAMMA
    return GYMNASIUM_GAMMA


def make_discounting(settings: ProblemSettings, gamma: float, horizon: int | None) -> Discounting:
    """Return the discount and the horizon of the settings, with `gamma` and `horizon` for those that they leave out."""
    if settings.gamma is not None:
        gamma = float(settings.gamma)
    if settings.horizon == math.inf:
        horizon = None
    elif settings.horizon is not None:
        horizon = int(settings.horizon)
    return Discounting(gamma, horizon)
