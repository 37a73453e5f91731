"""How far a policy's VaR falls short of the optimum, in levels."""

from collections.abc import Iterator

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.rollout import rollout
from varq_torch.policies.player import Player, SolvedValues
from varq_torch.support.levels import Grid
from varq_torch.support.returns import RETURN_TOLERANCE
from varq_torch.support.seeds import Stream
from varq_torch.tabular.baselines import solve_mean
from varq_torch.tabular.bounds import solve_grid
from varq_torch.tabular.exact import best_chance
from varq_torch.tabular.reference import Optimum, reference_cells, solved_once

_LOOSE = 0.02  # a range of level gaps wider than this is worth narrowing by playing rivals
_RIVAL_EPISODES = 100_000


def level_gaps(problem: Problem, var: float, alpha: float, references: list[Optimum]) -> tuple[float, float]:
    """The least and the most that the level gap can be.

    It is α less the least chance, over all policies, of earning no more than `var`. An upper bound on the optimum puts
    a floor under that chance. A lower bound puts a ceiling on it, and so does any policy.
    """
    mdp = problem.known_model("find a level gap")
    rewards = np.abs(mdp.reward)
    # The same return, summed in another order, differs by rounding. A huge reward elsewhere has no part in that.
    reached = var + RETURN_TOLERANCE * max(abs(var), rewards[rewards > 0].min(initial=rewards.max()))
    least = max(0.0, *(alpha - each.lower.mass_up_to(reached) for each in references))
    most = max(least, min(alpha - each.upper.mass_up_to(reached) for each in references))
    if most - least > _LOOSE / 10 and (chance := best_chance(mdp, problem.discounting, reached)) is not None:
        least = most = min(most, max(least, alpha - 1 + chance))
    if most - least > _LOOSE:
        for rival in _rivals(problem, reached):
            returns = rollout(problem, rival, _RIVAL_EPISODES, Stream.COMPARISON.rng(0)).returns
            least = min(most, max(least, alpha - float(np.mean(returns <= reached))))
    return least, most


def _rivals(problem: Problem, reached: float) -> Iterator[Player]:
    """On a coarse grid the lower bound is far below what good policies earn."""
    mdp = problem.known_model("find a level gap")
    discounting = problem.discounting
    grid = Grid(min(1024, reference_cells(mdp, discounting)), "mid")
    both = solved_once(
        mdp,
        ("rivals", discounting),
        lambda: (solve_grid(mdp, discounting, grid, "actions"), solve_mean(mdp, discounting)),
    )
    tracking, neutral = (SolvedValues(each.layers) for each in both)
    yield Player(tracking, discounting.gamma, reached + 1e-6 * abs(reached))
    yield Player(neutral, discounting.gamma)
