"""Playing episodes."""

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.machine import check_memory
from varq_torch.policies.base import Policy

_LOST_IN_ROUNDING = 1e-20  # a discount below this adds nothing to a float64 return


def check_episodes(episodes: int, flag: str) -> None:
    check_memory(f"{episodes:,} episodes", 48 * episodes, f"Lower {flag}.")


def rollout(problem: Problem, policy: Policy, episodes: int, rng: np.random.Generator) -> np.ndarray:
    """The discounted return of each of `episodes` episodes."""
    if not episodes:
        return np.zeros(0)
    check_episodes(episodes, "--episodes")
    simulator, objective = problem.simulator, problem.objective
    returns = np.zeros(episodes)
    firsts = range(0, episodes, simulator.capacity)
    for first, chance in zip(firsts, rng.spawn(len(firsts)), strict=True):
        batch = returns[first : first + simulator.capacity]
        simulator.start(len(batch), chance)
        action = policy.start(simulator.observation, simulator.mask)
        for step in range(objective.steps):
            reward = simulator.step(action)
            batch += objective.gamma**step * reward
            if simulator.over.all() or objective.gamma**step < _LOST_IN_ROUNDING:
                break
            action = policy.step(reward, simulator.observation, simulator.mask)
    return returns
