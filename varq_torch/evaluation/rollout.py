"""Playing episodes."""

from dataclasses import dataclass

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.envs.simulators import Simulator
from varq_torch.machine import check_memory
from varq_torch.objective import Objective
from varq_torch.policies.player import Player

_LOST_IN_ROUNDING = 1e-20  # a discount below this adds nothing to a float64 return
_WORTH_FINISHING = 1000  # steps that are played even so, for the score


@dataclass(frozen=True)
class Episodes:
    returns: np.ndarray  # discounted
    scores: np.ndarray  # undiscounted; NaN for an episode that was not played to its end

    def __len__(self) -> int:
        return len(self.returns)

    def first(self, count: int) -> "Episodes":
        return Episodes(self.returns[:count], self.scores[:count])


def check_episodes(episodes: int, flag: str) -> None:
    check_memory(f"{episodes:,} episodes", 64 * episodes, f"Lower {flag}.")


def rollout(problem: Problem, player: Player, count: int, rng: np.random.Generator, real: bool = False) -> Episodes:
    """Play `count` episodes: on the model if it is known, unless they must be `real`.

    Which episodes they are does not depend on how many run side by side.
    """
    check_episodes(count, "--episodes")
    returns, scores = np.zeros((2, count))
    if count:
        simulator = problem.simulator(real)
        blocks = range(0, count, simulator.block)
        for block, chance in zip(blocks, rng.spawn(len(blocks)), strict=True):
            end = min(count, block + simulator.block)
            for first in range(block, end, simulator.capacity):
                rows = slice(first, min(end, first + simulator.capacity))
                simulator.start(rows.stop - first, chance)
                _play(simulator, problem.objective, player, returns[rows], scores[rows])
    return Episodes(returns, scores)


def _play(simulator: Simulator, objective: Objective, player: Player, returns: np.ndarray, scores: np.ndarray) -> None:
    target = player.first(len(returns))
    for step in range(objective.steps):
        actions, target = player.act(target, simulator.observation, objective.steps - step, simulator.mask)
        target = player.after(target, reward := simulator.step(actions))
        returns += objective.gamma**step * reward
        scores += reward
        if simulator.over.all() or (step >= _WORTH_FINISHING and objective.gamma**step < _LOST_IN_ROUNDING):
            break
    if step + 1 != objective.horizon:
        scores[~simulator.over] = np.nan
