"""Stable-Baselines3's PPO, made risk-averse as well as it can be: it sees the return so far, and is paid a utility."""

from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv, VecNormalize

from benchmarks.rules import Rule

ROWS = 128


def of_the_return(before: np.ndarray, reward: np.ndarray) -> np.ndarray:
    """The change in a squared shortfall. A plain shortfall or a step did worse: far below the target, where learning
    begins, they are blind to risk. The target is at 0, and the unit is a deviation.
    """
    return 0.02 * reward - np.minimum(before + reward - 0.5, 0) ** 2 + np.minimum(before - 0.5, 0) ** 2


def of_each_step(before: np.ndarray, reward: np.ndarray) -> np.ndarray:
    """Mean less variance, which is far easier to learn where every step's reward is a profit or a loss."""
    return reward - 1.5 * reward**2


class Paid(VecEnv):
    """Each step pays a `utility` of the return that was expected before it, and of the surprise that it brought."""

    def __init__(self, env: Any, utility: Callable[..., np.ndarray], pace: np.ndarray, unit: float, seed: int) -> None:
        """`pace` [steps + 1] is what is still to come after so many steps on average, less the target."""
        self._env = env
        self._utility = utility
        self._pace = pace
        self._unit = unit
        self._rng = np.random.default_rng(seed)
        actions = env.single_action_space
        seen = gymnasium.spaces.Box(-np.inf, np.inf, (env.single_observation_space.shape[0] + 1,))
        super().__init__(ROWS, seen, gymnasium.spaces.Box(-1, 1, actions.shape) if actions.shape else actions)

    def reset(self) -> np.ndarray:
        self._total = np.zeros(ROWS)
        self._step = 0
        return np.c_[self._env.reset(seed=int(self._rng.integers(2**30)))[0], self._total]

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        before = (self._total + self._pace[self._step]) / self._unit
        seen, reward, over, *_ = self._env.step(_own(self._actions))
        self._total, self._step = self._total + reward, self._step + 1
        paid = self._utility(before, (self._total + self._pace[self._step]) / self._unit - before)
        return self.reset() if over.all() else np.c_[seen, self._total], paid, over, [{} for _ in range(ROWS)]

    def get_attr(self, *_: Any, **__: Any) -> list[Any]:
        return [None] * ROWS

    close = set_attr = env_method = env_is_wrapped = get_attr  # type: ignore[assignment]


def _own(actions: np.ndarray) -> np.ndarray:
    """The tasks' amounts run from 0 to 1."""
    return (actions + 1) / 2 if actions.dtype.kind == "f" else actions


def trained(name: str, arguments: dict[str, Any], guide: np.ndarray, alpha: float, seed: int, steps: int) -> Rule:
    """The returns of a hand rule, `guide`, place and scale the utility: a help that VaR-Q does not get."""
    torch.set_num_threads(1)
    env = gymnasium.make_vec(f"varq_torch/{name}-v0", ROWS, **arguments)
    horizon = getattr(env, "max_episode_steps", 10)
    target, deviation = np.quantile(guide, alpha), guide.std() or 1.0  # the best rule may be to do nothing
    # Where all is paid at the end, all is still to come until then.
    pace = guide.mean() * (np.arange(horizon + 1) < horizon if name == "wealth" else np.linspace(1, 0, horizon + 1))
    stepwise = name in ("hedge", "gamma")  # the better utility and its settings were chosen on other seeds
    own: dict[str, Any] = {"n_epochs": 6, "gae_lambda": 0.6}
    if stepwise:
        own = {"n_epochs": 10, "gae_lambda": 0.2, "max_grad_norm": 5.0}
    paid = Paid(env, of_each_step if stepwise else of_the_return, pace - target, deviation, seed)
    scaled = VecNormalize(paid, gamma=1)
    model = PPO(
        "MlpPolicy",
        scaled,
        lambda left: (4e-3 if stepwise else 1.5e-3) * left,
        n_steps=30,
        batch_size=480,
        gamma=1,
        policy_kwargs={"log_std_init": -1.5},
        seed=seed,
        **own,
    ).learn(steps)

    def rule(task: Any, seen: np.ndarray, total: np.ndarray) -> np.ndarray:
        return _own(model.predict(scaled.normalize_obs(np.c_[seen, total]), deterministic=True)[0])

    return rule
