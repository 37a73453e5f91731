"""Calibration without a limit finds the acting rule and the first target with the best risk measure.

Learned values may predict far more than any policy earns. So a `Search` first looks for the target, between what acting
by the mean earns and what the values predict. VaR also jumps: a target that is one atom too high is missed with a
probability just over α, and VaR collapses. So where the returns have large atoms, and on any known model, the search's
result then enters a `Contest` against targets near the predicted one.
"""

from collections.abc import Callable, Sequence

from varq_torch.config.constants import CalibrationConstants
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.calibration.contest import ROUNDS, Contest
from varq_torch.evaluation.calibration.search import Search
from varq_torch.evaluation.calibration.trials import Budget, PlayerFactory, Trials
from varq_torch.evaluation.rollout import OutOfSteps
from varq_torch.policies.objectives import Forecast, Objective
from varq_torch.support.confidence import rarity

_DEFAULTS = CalibrationConstants()
_FORECAST_ALTERNATIVES = 9  # the length of `Forecast.alternatives`
_SEARCH_SHARE = 0.25  # of the budget, if a contest follows the search
# The search may stop at an atom on the very edge of a jump, so targets that are so many spreads lower compete too.
_STEPS_BACK = (0.1, 0.3)
# These rules switch action exactly at the target, so their VaR is discontinuous in it.
_HARD_THRESHOLD_RULES = ("level", "fallback", "target")


def is_enough(
    episodes: int, alpha: float, rule_names: Sequence[str], constants: CalibrationConstants = _DEFAULTS
) -> bool:
    """Return whether enough of these episodes would fall in the tail to tell the first round's candidates apart."""
    shares = 2
    if _is_algorithm_1_alone(rule_names):
        shares = ROUNDS * (_FORECAST_ALTERNATIVES + len(constants.fine_shifts))
    return episodes // shares * min(alpha, 1 - alpha) >= constants.tail_episodes


def predicted_candidates(
    rule_names: Sequence[str], forecast: Forecast, alpha: float, constants: CalibrationConstants = _DEFAULTS
) -> list[TargetedRule]:
    """Return each acting rule with the predicted target, and with its default price if it takes one."""
    # The rarer a miss must be, the more of the risk measure a given probability of missing costs.
    price = constants.price * rarity(alpha)
    # The price of a probability is in units of return. That of a shortfall has no unit.
    prices = {"weighted": price * (forecast.target_scale or 1.0), "shortfall": price}
    return [TargetedRule(name, forecast.target, prices.get(name)) for name in rule_names]


def calibrate(
    problem: Problem,
    player_for: PlayerFactory,
    objective: Objective,
    forecast: Forecast,
    rule_names: Sequence[str],
    budget: Budget,
    seed: int,
    *,
    searches: bool = True,
    weighs_tails: bool = False,
    constants: CalibrationConstants = _DEFAULTS,
    on_progress: Callable[[float], None] | None = None,
) -> CalibrationResult:
    """Return the best of the named acting rules, with its best first target.

    `Calibrator` calls this, and describes the arguments. `weighs_tails` is passed on to the `Contest`.
    """
    trials = Trials(problem, player_for, budget, seed, on_progress)
    pools_rounds = not _is_algorithm_1_alone(rule_names)
    contest = Contest(trials, objective, constants, pools_rounds=pools_rounds, weighs_tails=weighs_tails)
    search = Search(trials, objective, constants)

    predicted = predicted_candidates(rule_names, forecast, objective.alpha, constants)
    nearby = _nearby_candidates(predicted, forecast, constants)
    trials.leader = predicted[0]
    try:
        trials.estimate_length()
        if not is_enough(trials.episodes_left, objective.alpha, rule_names, constants):
            return CalibrationResult(predicted[0], episodes=0, steps=trials.steps)

        if not searches:
            contest.run(nearby)
        elif search.begin(predicted, forecast) and not problem.model:
            search.narrow(budget_share=1.0)
        else:
            found = search.narrow(_SEARCH_SHARE)
            contest.run(_merged_candidates(found, nearby, forecast.spread), finalists=found[:1])
    except OutOfSteps:
        pass  # The leader so far is the result.

    episodes = trials.played if trials.has_step_budget else budget.episodes
    return CalibrationResult(trials.leader, episodes, trials.steps)


def _is_algorithm_1_alone(rule_names: Sequence[str]) -> bool:
    """Return whether the paper's acting rule is the only one. It then gets a plain contest among targets."""
    return list(rule_names) == ["target"]


def _nearby_candidates(
    predicted: list[TargetedRule], forecast: Forecast, constants: CalibrationConstants
) -> list[TargetedRule]:
    """Return the rules with targets near the predicted one, the likeliest to win first.

    The first hard-threshold rule gets a finer grid of targets, since its VaR is discontinuous.
    """
    centre = forecast.target
    scale = forecast.target_scale

    candidates = []
    if not _is_algorithm_1_alone([each.rule for each in predicted]):
        for shift in constants.shifts:
            target = centre + shift * scale
            for each in predicted:
                if each.rule != "mean" or target == centre:  # The mean's rule ignores its target, so one is enough.
                    candidates.append(each.with_target(target))

    # Where the quantile function is flat, the alternatives are all the same target. The fine shifts step off it anyway.
    fine_targets = forecast.alternatives + [centre + shift * scale for shift in constants.fine_shifts]
    sharpest = next((each for each in predicted if each.rule in _HARD_THRESHOLD_RULES), predicted[0])
    candidates += [sharpest.with_target(target) for target in fine_targets]
    return list(dict.fromkeys(candidates))


def _merged_candidates(found: list[TargetedRule], nearby: list[TargetedRule], spread: float) -> list[TargetedRule]:
    """Return the field for a contest: the likeliest nearby candidate, what the search `found`, and then the rest."""
    safer = []
    if found:
        best = found[0]
        safer = [best.with_target(best.target - shift * spread) for shift in _STEPS_BACK]
    return list(dict.fromkeys([nearby[0], *found[:2], *safer, *nearby[1:]]))
