"""The level gap says how far a policy's VaR falls short of the optimum, in levels rather than in units of return.

A policy with a gap of 0.02 at α earns the optimal VaR of the level α − 0.02.
"""

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.rollout import rollout
from varq_torch.policies.player import Player, SolvedValues
from varq_torch.support.levels import Grid
from varq_torch.support.returns import RETURN_TOLERANCE
from varq_torch.support.seeds import Stream
from varq_torch.tabular.baselines import MarkovSolved, solve_mean
from varq_torch.tabular.bounds import Keep, solve_grid
from varq_torch.tabular.reference import Optimum, reference_cells, solve_cached
from varq_torch.tabular.threshold import best_chance
from varq_torch.tabular.values import Solved

# A range of level gaps that is wider than this is narrowed by playing reference policies. One that is wider than a
# tenth of it is first given to the exact solver.
_WIDE_RANGE = 0.02
_REFERENCE_EPISODES = 100_000
_MAX_REFERENCE_CELLS = 1024


def level_gaps(problem: Problem, var: float, alpha: float, optima: list[Optimum]) -> tuple[float, float]:
    """Return the least and the most that the level gap can be, for a policy that earned this `var` at `alpha`.

    The gap is α less the least probability, over all policies, of earning no more than `var`. An upper bound on the
    optimum bounds that probability from below. A lower bound on the optimum bounds it from above, as any policy does.
    """
    mdp = problem.known_model("find a level gap")
    rewards = np.abs(mdp.reward)
    smallest_reward = rewards[rewards > 0].min(initial=rewards.max())
    # The same return, summed in another order, differs by rounding. A huge reward elsewhere has no part in that.
    reached = var + RETURN_TOLERANCE * max(abs(var), smallest_reward)

    least = max(0.0, *(alpha - optimum.lower.mass_up_to(reached) for optimum in optima))
    most = max(least, min(alpha - optimum.upper.mass_up_to(reached) for optimum in optima))

    if most - least > _WIDE_RANGE / 10:
        chance_of_more = best_chance(mdp, problem.discounting, reached)
        if chance_of_more is not None:
            exact = min(most, max(least, alpha - 1 + chance_of_more))
            return exact, exact

    if most - least > _WIDE_RANGE:
        for player in _reference_players(problem, reached):
            returns = rollout(problem, player, _REFERENCE_EPISODES, Stream.COMPARISON.rng(0)).returns
            least = min(most, max(least, alpha - float(np.mean(returns <= reached))))
    return least, most


def _reference_players(problem: Problem, reached: float) -> list[Player]:
    """Return a policy that aims just above `reached`, and the risk-neutral one.

    On a coarse grid, they earn far more than the lower bound on the optimum promises.
    """
    mdp = problem.known_model("find a level gap")
    discounting = problem.discounting
    grid = Grid(min(_MAX_REFERENCE_CELLS, reference_cells(mdp, discounting)), "mid")

    def solve_both() -> tuple[Solved, MarkovSolved]:
        return solve_grid(mdp, discounting, grid, Keep.ACTIONS), solve_mean(mdp, discounting)

    tracking, neutral = solve_cached(mdp, ("reference policies", discounting), solve_both)
    return [
        Player(SolvedValues(tracking.layers), discounting.gamma, first_target=reached + 1e-6 * abs(reached)),
        Player(SolvedValues(neutral.layers), discounting.gamma),
    ]
