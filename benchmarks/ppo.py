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
# Of the return less a target, in deviations. A little of the mean keeps a slope far from the target.
UTILITIES: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "chance": lambda gap: np.tanh(2 * gap) + 0.01 * gap,
    "shortfall": lambda gap: np.minimum(gap, 0) + 0.005 * gap,
}


class Paid(VecEnv):
    """Each step pays the change in utility, so that an episode's sum is the utility of its return."""

    def __init__(self, env: Any, utility: Callable[[np.ndarray], np.ndarray], pace: np.ndarray, seed: int) -> None:
        """`pace` [steps + 1] is what is still to come after so many steps, on average."""
        self._env, self._utility, self._pace, self._rng = env, utility, pace, np.random.default_rng(seed)
        actions = env.single_action_space
        seen = gymnasium.spaces.Box(-np.inf, np.inf, (env.single_observation_space.shape[0] + 1,))
        super().__init__(ROWS, seen, gymnasium.spaces.Box(-1, 1, actions.shape) if actions.shape else actions)

    def reset(self) -> np.ndarray:
        self._total, self._step = np.zeros(ROWS), 0
        return np.c_[self._env.reset(seed=int(self._rng.integers(2**30)))[0], self._total]

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        before = self._utility(self._total + self._pace[self._step])
        seen, reward, over, *_ = self._env.step(_own(self._actions))
        self._total, self._step = self._total + reward, self._step + 1
        paid = self._utility(self._total + self._pace[self._step]) - before
        return self.reset() if over.all() else np.c_[seen, self._total], paid, over, [{} for _ in range(ROWS)]

    def get_attr(self, *_: Any, **__: Any) -> list[Any]:
        return [None] * ROWS

    close = set_attr = env_method = env_is_wrapped = get_attr  # type: ignore[assignment]


def _own(actions: np.ndarray) -> np.ndarray:
    """The tasks' amounts run from 0 to 1."""
    return (actions + 1) / 2 if actions.dtype.kind == "f" else actions


def trained(
    name: str, arguments: dict[str, Any], utility: str, guide: np.ndarray, alpha: float, seed: int, steps: int
) -> Rule:
    """The returns of a hand rule, `guide`, place and scale the utility: a help that VaR-Q does not get."""
    torch.set_num_threads(1)
    env = gymnasium.make_vec(f"varq_torch/{name}-v0", ROWS, **arguments)
    horizon = getattr(env, "max_episode_steps", 10)
    target, deviation = np.quantile(guide, alpha), guide.std()
    # Where all is paid at the end, all is still to come until then.
    pace = guide.mean() * (np.arange(horizon + 1) < horizon if name == "wealth" else np.linspace(1, 0, horizon + 1))
    paid = VecNormalize(Paid(env, lambda total: UTILITIES[utility]((total - target) / deviation), pace, seed), gamma=1)
    model = PPO(
        "MlpPolicy",
        paid,
        lambda left: 1.5e-3 * left,
        n_steps=30,
        batch_size=480,
        n_epochs=6,
        gamma=1,
        gae_lambda=0.8,
        policy_kwargs={"log_std_init": -1.5},
        seed=seed,
    ).learn(steps)

    def rule(task: Any, seen: np.ndarray, total: np.ndarray) -> np.ndarray:
        return _own(model.predict(paid.normalize_obs(np.c_[seen, total]), deterministic=True)[0])

    return rule
