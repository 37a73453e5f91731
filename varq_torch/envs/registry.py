"""The built-in environments' Gymnasium ids: `varq_torch/ruin-v0` and so on."""

import gymnasium

from varq_torch.envs.trading import STEPS
from varq_torch.mdp.domains import DOMAINS

# The paper's objective. It is also the default for MDP files.
TABULAR_GAMMA = 0.9
TABULAR_HORIZON = 100
TRADING_ID = "varq_torch/trading-v0"


def register_environments() -> None:
    gymnasium.register(TRADING_ID, entry_point="varq_torch.envs.trading:TradingEnv", max_episode_steps=STEPS)
    for name in DOMAINS:
        gymnasium.register(
            f"varq_torch/{name}-v0",
            entry_point="varq_torch.envs.tabular:TabularEnv",
            max_episode_steps=TABULAR_HORIZON,
            kwargs={"model": name},
        )
