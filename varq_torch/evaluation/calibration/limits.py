"""Calibration with a limit finds the best mean return for which VaR or CVaR is at least the limit.

The policy maximises its mean less a price on missing its target. A rough search finds a target and a price to start
from. Then the lowest price that passes a 95% test on other episodes is sought. The tests share their random numbers, on
which a higher price is nearly always safer, so testing several prices adds little error.
"""

import math
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.calibration.trials import Budget, PlayerFactory, Trials
from varq_torch.evaluation.report import Report
from varq_torch.evaluation.rollout import OutOfSteps
from varq_torch.exceptions import LimitWarning
from varq_torch.policies.objectives import OBJECTIVES, Objective, ValueKind
from varq_torch.support.errors import warn
from varq_torch.support.numbers import format_exact, format_near_limit
from varq_torch.support.returns import sample_var
from varq_torch.support.seeds import Stage

_LEAST_IN_TAIL = 400  # of all the episodes, so that each test has about fifty in the tail
_STEP_BUDGET_FACTOR = 3  # A limit may take so many times the steps of the usual calibration.

# The rough search.
_SEARCH_PARTS = 48  # Each try gets one such part of the budget, and the tests share the rest.
_BISECTIONS = 5
_LOWEST_PRICE = 0.1  # This and the next are in spreads of the return for a probability. A shortfall's have no unit.
_HIGHEST_PRICE = 3000.0
_TARGET_LEAD = 0.01  # in spreads above a limit on VaR, since learned values track their target a little loosely

# The tests.
_TESTS = 5
_PRICE_FACTOR = 4.0  # from one tested price to the next, until one has passed and one has failed
_TEST_MARGIN = 2.0  # in standard errors. It allows for there being several tests, and lets most measurements confirm.


class _Lead(NamedTuple):
    """A lead is the rough search's best guess. Its `mean` return is −∞ if no price seemed to keep the limit."""

    candidate: TargetedRule
    price: float
    mean: float


def episodes_for_a_limit(usual: int, alpha: float) -> int:
    """Return the `usual` number of calibration episodes, or more if the statistical tests of the limit need more."""
    return max(usual, math.ceil(_LEAST_IN_TAIL / alpha))


def budget_for_a_limit(usual: Budget, problem: Problem, alpha: float) -> Budget:
    """Return a budget with three times the `usual` steps, and in any case enough for the tests."""
    episodes = episodes_for_a_limit(usual.episodes, alpha)
    if not usual.steps:
        return Budget(episodes, usual.steps)

    episode_length: float = problem.discounting.steps
    if problem.pool and problem.pool.facts.mean_length:
        episode_length = problem.pool.facts.mean_length
    steps_for_tests = int(episodes_for_a_limit(0, alpha) * episode_length)
    return Budget(episodes, max(_STEP_BUDGET_FACTOR * usual.steps, steps_for_tests))


def calibrate_to_a_limit(
    problem: Problem,
    player_for: PlayerFactory,
    objective: Objective,
    safest: TargetedRule,
    spread: float,
    budget: Budget,
    seed: int,
    exact: bool = False,
) -> CalibrationResult:
    """Return the rule, target and price with the best mean that keep the objective's limit with 95% confidence.

    Args:
        problem: Where the episodes are played.
        player_for: Builds the player of a candidate.
        objective: The risk measure, with its limit.
        safest: The candidate with the best risk measure. It is the result if no other keeps the limit.
        spread: How widely the returns vary, which is the unit of prices and of shifts of the target.
        budget: The most that may be played.
        seed: Seeds the episodes.
        exact: Whether the values are a solver's, which track their target exactly.
    """
    trials = Trials(problem, player_for, budget, seed)
    trials.leader = safest
    search = _LimitSearch(trials, objective, safest)
    with suppress(OutOfSteps):  # The best candidate that has passed so far is then the result.
        search.run(spread, target_lead=0.0 if exact else _TARGET_LEAD * spread)

    if search.passed is None:
        return CalibrationResult(safest, trials.played, trials.steps, within_limit=False)
    return CalibrationResult(search.passed, trials.played, trials.steps, within_limit=True)


class _LimitSearch:
    """A limit search looks for the lowest price that keeps the limit. `passed` is the best candidate that does so."""

    def __init__(self, trials: Trials, objective: Objective, safest: TargetedRule) -> None:
        self._trials = trials
        self._objective = objective
        self._safest = safest
        self.passed: TargetedRule | None = None

    def run(self, spread: float, target_lead: float) -> None:
        """Search roughly, and then test: first the risk-neutral policy if it may keep the limit, and then prices."""
        trials = self._trials
        trials.estimate_length()
        search_episodes = max(1, trials.episodes_left // _SEARCH_PARTS)
        neutral = TargetedRule("mean", self._safest.target)
        neutral_returns = trials.play(neutral, search_episodes, Stage.LIMIT_SEARCH)
        lead = self._search_roughly(neutral_returns, spread, target_lead, search_episodes)

        tests = _TESTS
        test_episodes = trials.episodes_left // _TESTS
        if self._objective.keeps_limit(neutral_returns, margin=-1.0):
            if self._test(neutral, test_episodes, _TEST_MARGIN):
                return
            tests -= 1
        self._test_prices(lead, tests, test_episodes)

    def _search_roughly(self, neutral_returns: np.ndarray, spread: float, target_lead: float, episodes: int) -> _Lead:
        """Bisect the price for two targets, and return the lead with the better mean."""
        objective = self._objective
        prices_shortfall = objective.value_kind is ValueKind.SHORTFALLS
        if prices_shortfall:
            price_unit = 1.0
            at_limit = TargetedRule("shortfall", self._safest.target)
        else:
            price_unit = max(spread, float(neutral_returns.std()))
            at_limit = TargetedRule("weighted", objective.limit_with_tolerance + target_lead)

        # A price on the limit itself may jump from too bold to too safe. One on a lower target can stop in between.
        below_limit = at_limit.with_target(sample_var(neutral_returns, objective.alpha / 4))
        leads = [
            self._bisect_price(at_limit, price_unit, episodes, follows_var=prices_shortfall),
            self._bisect_price(below_limit, price_unit, episodes, follows_var=False),
        ]
        return max(leads, key=lambda lead: lead.mean)

    def _bisect_price(self, candidate: TargetedRule, price_unit: float, episodes: int, follows_var: bool) -> _Lead:
        """Return the lowest price that seems to keep the limit, by bisection on a logarithmic scale.

        With `follows_var`, the target moves to each try's VaR, which is the best target for that policy's CVaR.
        """
        low = price_unit * _LOWEST_PRICE
        high = price_unit * _HIGHEST_PRICE
        best = None
        for bisection in range(_BISECTIONS):
            if bisection == 2 and best is None:  # A still higher price would hardly change the policy.
                break
            price = math.sqrt(low * high)
            returns = self._trials.play(candidate.with_price(price), episodes, Stage.LIMIT_SEARCH)
            if self._objective.keeps_limit(returns, margin=1.0):
                high = price
                best = _Lead(candidate, price, float(returns.mean()))
            else:
                low = price
            if follows_var:
                candidate = candidate.with_target(sample_var(returns, self._objective.alpha))

        if best is None:
            return _Lead(candidate, low, -math.inf)
        return best

    def _test_prices(self, lead: _Lead, tests: int, episodes: int) -> None:
        """Test prices from the lead's onwards. If none has passed by the last test, that goes to the safest policy."""
        price = lead.price
        highest_failed = 0.0
        lowest_passed = math.inf
        for test in range(tests):
            if test == tests - 1 and self.passed is None:
                self._test(self._safest, episodes, margin=0.0)
                return

            if self._test(lead.candidate.with_price(price), episodes, _TEST_MARGIN):
                lowest_passed = price
            else:
                highest_failed = price

            if not highest_failed:
                price = lowest_passed / _PRICE_FACTOR
            elif self.passed is None:
                price = highest_failed * _PRICE_FACTOR
            else:
                price = math.sqrt(highest_failed * lowest_passed)

    def _test(self, candidate: TargetedRule, episodes: int, margin: float) -> bool:
        """Play a candidate, and record it as `passed` if it passes the test.

        To pass, its 95% lower bound must keep the limit, and its sample must do so by `margin` standard errors.
        """
        objective = self._objective
        returns = self._trials.play(candidate, episodes, Stage.LIMIT_TEST)
        bound = objective.lower_bound(returns)
        passes = (
            bound is not None and bound >= objective.limit_with_tolerance and objective.keeps_limit(returns, margin)
        )
        if passes:
            self.passed = candidate
        return passes


def warn_if_limit_unmet(report: Report, stacklevel: int = 4) -> None:
    """Warn if calibration found no policy within the limit, in words that agree with what was then measured."""
    if report.limit is None or report.limit_met is not False:
        return
    measure = OBJECTIVES[report.risk]
    measured = getattr(report, measure.statistic)
    limit = f"The limit of {format_exact(report.limit)}"
    safest = f"This is the policy with the best {measure.label}"
    more_search = "A longer calibration period" if report.period else "More --calibration"
    more_evidence = "A longer history" if report.period else "More --calibration and --episodes"
    if report.limit_confirmed:
        message = (
            f"{limit} is confirmed by the fresh episodes, but the search had too few to show that of any policy. "
            f"{safest}. {more_search} may find one with a better mean."
        )
    elif measured is not None and measured >= report.limit:
        message = (
            f"{limit} seems to be kept, but was not shown to be with 95% confidence. {safest}, which is "
            f"{format_near_limit(measured, report.limit)}. {more_evidence} may show it."
        )
    elif report.period:
        message = f"{limit} is unconfirmed: the calibration period shows of no policy that it keeps it. {safest}."
    else:
        value = "" if measured is None else f", which is {format_near_limit(measured, report.limit)}"
        message = f"{limit} cannot be met: no policy that was tried keeps it with 95% confidence. {safest}{value}."
    warn(message, LimitWarning, stacklevel=stacklevel)
