"""On a known model, each price has an exact policy, and calibration picks the one that keeps a limit."""

from functools import cache

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.calibration.choice import TargetedRule
from varq_torch.evaluation.calibration.limits import calibrate_to_a_limit, episodes_for_a_limit
from varq_torch.evaluation.calibration.trials import Budget
from varq_torch.evaluation.rollout import rollout
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player, SolvedValues
from varq_torch.support.seeds import Stage, Stream
from varq_torch.tabular.baselines import solve_mean
from varq_torch.tabular.priced import solve_priced
from varq_torch.tabular.shortfall import default_knots, solve_shortfall

_SPREAD_EPISODES = 2000  # of the risk-neutral policy, to see how widely the returns vary
_SHORTFALL_EFFORT = 1 / 32  # of the usual work, since every price that is tried needs its own solution


def solve_within_limit(
    problem: Problem, objective: Objective, safest: Player, promised: float, seed: int
) -> tuple[Player, bool]:
    """Return the solved policy with the best mean that keeps the objective's limit, and whether there is one.

    Args:
        problem: It must have a known model.
        objective: The risk measure, with its limit.
        safest: The solved policy with the best risk measure. It is returned if no other keeps the limit.
        promised: The risk measure that `safest` is sure to earn.
        seed: Seeds the episodes on which the prices are tried.
    """
    mdp = problem.known_model("solve")
    discounting = problem.discounting
    if promised < objective.limit_with_tolerance:
        return safest, False

    @cache
    def shortfall_values(price: float) -> SolvedValues:
        """Solve for a price on the shortfall. One solution serves every target."""
        knots = default_knots(mdp, discounting, effort=_SHORTFALL_EFFORT)
        _, layers = solve_shortfall(mdp, discounting, 1 / (1 + price), knots)
        return SolvedValues(layers)

    @cache
    def player_for(candidate: TargetedRule) -> Player:
        rule, target, price = candidate
        if rule == "mean":
            return Player(SolvedValues(solve_mean(mdp, discounting).layers), discounting.gamma)
        if price is None:
            return safest
        if rule == "shortfall":
            return Player(shortfall_values(price), discounting.gamma, target)
        return Player(SolvedValues(solve_priced(mdp, discounting, target, price)), discounting.gamma, target)

    rng = Stream.CALIBRATION.rng(seed, Stage.LIMIT_SEARCH)
    returns = rollout(problem, player_for(TargetedRule("mean", 0.0)), _SPREAD_EPISODES, rng).returns
    spread = float(returns.std() + abs(returns.mean() - promised))
    result = calibrate_to_a_limit(
        problem,
        player_for,
        objective,
        safest=TargetedRule("safest", safest.first_target or 0.0),
        spread=spread or 1.0,
        budget=Budget(episodes_for_a_limit(problem.calibration_episodes(), objective.alpha)),
        seed=seed,
        exact=True,
    )
    # Even if no candidate passed its test, the result is `safest`, which is known to keep the limit.
    return player_for(result.choice), True
