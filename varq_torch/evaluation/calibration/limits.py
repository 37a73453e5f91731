"""The best mean within a limit on VaR or CVaR.

The policy maximises its mean less a price on missing the target. A rough search finds where to start, and then the
least price that passes a 95% test on other episodes is sought. Those tests share their draws, and a higher price is
nearly always safer on them, so together they are hardly luckier than one.
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.calibration.contest import Calibrated
from varq_torch.evaluation.calibration.trials import Aim, Budget, Trials
from varq_torch.evaluation.report import Report
from varq_torch.evaluation.risks import CVaR, Risk
from varq_torch.evaluation.rollout import OutOfSteps, rollout
from varq_torch.policies.player import Player, SolvedValues
from varq_torch.support.confidence import cvar_lower_bound, var_lower_bound
from varq_torch.support.errors import warn
from varq_torch.support.numbers import beside, in_full
from varq_torch.support.returns import sample_var
from varq_torch.support.seeds import Stage, Stream
from varq_torch.tabular.baselines import solve_mean
from varq_torch.tabular.priced import solve_priced
from varq_torch.tabular.shortfall import default_knots, solve_shortfall

_LEAST_IN_TAIL = 400  # of all the episodes, so that each test has about fifty
_HALVINGS, _PRICES = 5, (0.1, 3000.0)  # in spreads of the return for a chance; a shortfall's has no unit
_LEAD = 0.01  # of the target over a limit on VaR, in spreads, since learned values track it a little loosely
_PARTS, _TESTS = 48, 5  # each try of the search gets one part of the budget, and the tests share the rest
_STRIDE = 4.0  # from one price that is tested to the next, until one has passed and one has failed
_MARGIN = 2.0  # in a test's standard errors. It allows for there being several, and lets most measurements confirm it


def budget_for_a_limit(usual: Budget, problem: Problem, alpha: float) -> Budget:
    """Return three times the steps of the `usual` calibration, and enough for the tests in any case."""
    least = math.ceil(_LEAST_IN_TAIL / alpha)
    length = (problem.pool and problem.pool.length) or problem.discounting.steps
    steps = usual.steps and max(3 * usual.steps, int(least * length))
    return Budget(max(usual.episodes, least), steps)


def calibrate_to_a_limit(
    problem: Problem,
    player_for: Callable[[Aim], Player],
    risk: Risk,
    safest: Aim,
    spread: float,
    budget: Budget,
    seed: int,
    exact: bool = False,
) -> Calibrated:
    """`safest` has the best measure, and serves if no other keeps the limit. Values that are `exact` need no lead."""
    trials = Trials(problem, player_for, budget, seed, None)
    shortfall = isinstance(risk, CVaR)
    trials.leader, richest, passed = safest, Aim("mean", safest.target), None
    try:
        trials.pace()
        returns = trials.returns(richest, count := max(1, trials.episodes_left // _PARTS), Stage.LIMIT_SEARCH)
        unit = 1.0 if shortfall else max(spread, float(returns.std()))
        near = (
            Aim("shortfall", safest.target) if shortfall else Aim("weighted", risk.floor + _LEAD * spread * (not exact))
        )
        # A price on the limit itself may jump from too bold to too safe. One on a lower target can stop in between.
        lower = near.at(sample_var(returns, risk.alpha / 4))
        found = _cheapest(trials, risk, near, unit, count, shortfall), _cheapest(trials, risk, lower, unit, count)
        aim, price, _ = max(found, key=lambda each: each[2])
        count = trials.episodes_left // _TESTS
        low = 0.0
        high = math.inf
        tries_richest = _keeps(risk, returns, -1.0)
        if tries_richest and _passes(risk, trials.returns(richest, count, Stage.LIMIT_TEST), _MARGIN):
            return Calibrated(richest, trials.played, trials.steps, within_limit=True)
        for left in reversed(range(_TESTS - tries_richest)):
            if not (left or passed):
                passed = safest if _passes(risk, trials.returns(safest, count, Stage.LIMIT_TEST), 0.0) else None
            elif _passes(risk, trials.returns(aim._replace(price=price), count, Stage.LIMIT_TEST), _MARGIN):
                passed = aim._replace(price=price)
                high = price
            else:
                low = price
            price = high / _STRIDE if not low else low * _STRIDE if passed is None else math.sqrt(low * high)
    except OutOfSteps:
        pass
    return Calibrated(passed or safest, trials.played, trials.steps, within_limit=passed is not None)


def solved_within(problem: Problem, risk: Risk, safest: Player, promised: float, seed: int) -> tuple[Player, bool]:
    """For a known model, where each price has its own exact policy. `safest` is sure of the measure `promised`.

    Gives the policy, and whether it keeps the limit.
    """
    model = (problem.known_model("solve"), problem.discounting)
    alpha = risk.alpha
    if promised < risk.floor:
        return safest, False

    @cache
    def against_shortfall(price: float) -> SolvedValues:
        """They serve every target."""
        return SolvedValues(solve_shortfall(*model, 1 / (1 + price), default_knots(*model, effort=1 / 32))[1])

    @cache
    def solved(way: str, target: float, price: float) -> Player:
        if way == "mean":
            return Player(SolvedValues(solve_mean(*model).layers), model[1].gamma)
        if way == "weighted":
            return Player(SolvedValues(solve_priced(*model, target, price)), model[1].gamma, target)
        if way == "shortfall":
            return Player(against_shortfall(price), model[1].gamma, target)
        return safest

    episodes = max(problem.calibration_episodes(), math.ceil(_LEAST_IN_TAIL / alpha))
    returns = rollout(
        problem, solved("mean", 0.0, None), 2000, Stream.CALIBRATION.rng(seed, Stage.LIMIT_SEARCH)
    ).returns
    spread = float(returns.std() + abs(returns.mean() - promised)) or 1.0
    first = Aim("safest", safest.first_target or 0.0)
    aim = calibrate_to_a_limit(
        problem, lambda aim: solved(*aim), risk, first, spread, Budget(episodes), seed, exact=True
    ).aim
    return solved(*aim), True


def warn_if_unmet(report: Report) -> None:
    """Say that calibration found no policy within the limit, in words that agree with the measured figures."""
    if report.limit is None or report.limit_met is not False:
        return
    label = "CVaR" if report.risk == "cvar" else "VaR"
    best = report.cvar if report.risk == "cvar" else report.var
    limit = f"The limit of {in_full(report.limit)}"
    safest = f"This is the policy with the best {label}"
    if report.limit_confirmed:
        message = (
            f"{limit} is confirmed by the fresh episodes, but the search had too few to show that of any policy. "
            f"{safest}. More --calibration may find one with a better mean."
        )
    elif best is not None and best >= report.limit:
        message = (
            f"{limit} seems to be kept, but was not shown to be with 95% confidence. {safest}, which is "
            f"{beside(best, report.limit)}. More --calibration and --episodes may show it."
        )
    else:
        figure = "" if best is None else f", which is {beside(best, report.limit)}"
        message = f"{limit} cannot be met: no policy that was tried keeps it with 95% confidence. {safest}{figure}."
    warn(message, stacklevel=4)


def _cheapest(
    trials: Trials, risk: Risk, aim: Aim, unit: float, count: int, follows: bool = False
) -> tuple[Aim, float, float]:
    """The aim and the least price that seem to keep the limit, and the mean that they earn, or else −∞.

    If the target `follows`, it moves to each try's VaR, which is the best one for that policy's CVaR.
    """
    low, high = (unit * each for each in _PRICES)
    best = None
    for tries in range(_HALVINGS):
        if tries == 2 and best is None:  # a still higher price hardly changes the policy
            break
        price = math.sqrt(low * high)
        returns = trials.returns(aim._replace(price=price), count, Stage.LIMIT_SEARCH)
        if _keeps(risk, returns, 1.0):
            high = price
            best = (aim, price, float(returns.mean()))
        else:
            low = price
        if follows:
            aim = aim.at(sample_var(returns, risk.alpha))
    return best or (aim, low, -math.inf)


def _passes(risk: Risk, returns: np.ndarray, margin: float) -> bool:
    """Whether the 95% bound keeps the limit, and the sample does with this `margin`."""
    cvar = isinstance(risk, CVaR)
    bound = cvar_lower_bound(returns, risk.alpha, None) if cvar else var_lower_bound(returns, risk.alpha)
    return bound is not None and bound >= risk.floor and _keeps(risk, returns, margin)


def _keeps(risk: Risk, returns: np.ndarray, margin: float) -> bool:
    """With so many standard errors to spare."""
    if isinstance(risk, CVaR):
        return bool(risk.score(returns, margin) >= risk.floor)
    error = math.sqrt(risk.alpha * (1 - risk.alpha) / len(returns))
    return float(np.mean(returns < risk.floor)) <= risk.alpha - margin * error
