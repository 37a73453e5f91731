"""Measuring a policy on fresh episodes."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from varq_torch.envs.copies import Copies
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.independence import bounds_by_group, crowding, history_length, run_together
from varq_torch.evaluation.level_gap import level_gaps
from varq_torch.evaluation.risks import Chance, Risk, VaR
from varq_torch.evaluation.rollout import Episodes, Watch, fresh_episodes
from varq_torch.evaluation.summary import summary
from varq_torch.policies.player import Player
from varq_torch.support.confidence import cvar_lower_bound, enough_episodes, var_lower_bound
from varq_torch.support.errors import warn
from varq_torch.support.returns import Distribution
from varq_torch.tabular.baselines import return_range
from varq_torch.tabular.reference import Optimum, solved_once

_ROUNDING = 1e-5  # returns that differ by less than this share differ only in float32's last bits
_FALSE_ALARM = 1e-5  # of taking a true model for a false one


@dataclass(frozen=True)
class Report:
    """How a policy did, in the rewards' own units. What was not measured, or is not known, is None.

    Trust `var` and its 95% confidence bound, `var_lower_bound`, which are measured on fresh episodes. `predicted` is
    only what the values promise. `print` shows a short table, and `dataclasses.asdict` gives every field.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.evaluate(lambda state: 0, env="riverswim", horizon=3, gamma=1, episodes=100)
        >>> report.var, report.var_lower_bound, report.mean, report.predicted
        (15.0, 15.0, 15.0, None)
    """

    env: str
    """The environment's name."""
    gamma: float
    """The discount."""
    horizon: int | None
    """The steps in an episode, or None if it has no end."""
    start: int | str | None
    """The start state of a known model, or None if the start is random."""
    alpha: float
    """The level of VaR and CVaR."""
    episodes: int
    """The fresh episodes that were measured."""
    predicted: float | None = None
    """The risk measure according to the learned or solved values. It can be wrong."""
    var: float | None = None
    """The VaR of the fresh episodes."""
    var_lower_bound: float | None = None
    """The true VaR is at least this, with 95% confidence. None if the episodes are too few, or not independent."""
    mean: float | None = None
    """Their mean return."""
    lower: float | None = None
    """The best possible value of the risk measure is at least this,"""
    upper: float | None = None
    """and at most this."""
    level_gap: float | None = None
    """The extra risk against the optimum: the policy earns the best VaR of the level α less this."""
    level_gap_upper: float | None = None
    """The same against the `upper` bound. The true gap lies between the two, up to sampling error."""
    risk: str = "var"
    """The risk measure, var or cvar."""
    mean_weight: float = 0.0
    """The weight of the mean beside CVaR."""
    objective: float | None = None
    """What the policy maximises, as measured."""
    cvar: float | None = None
    """The mean of the worst share α of the fresh episodes."""
    cvar_lower_bound: float | None = None
    """The true CVaR is at least this, with 95% confidence."""
    cvar_bound: str | None = None
    """Whether that bound is exact or approximate."""
    score: float | None = None
    """The mean return without discount, or None if some episodes did not end."""
    threshold: float | None = None
    """The return that the policy is to reach. The next five fields are chances of that."""
    predicted_chance: float | None = None
    """According to the values."""
    chance: float | None = None
    """As measured."""
    chance_lower_bound: float | None = None
    """Clopper and Pearson's 95% bound."""
    best_chance_lower: float | None = None
    """The best possible chance is at least this,"""
    best_chance_upper: float | None = None
    """and at most this."""
    measured_on: str | None = None
    """Whether the episodes came from the environment or from its model."""
    confirming_episodes: int = 0
    """The real episodes that bore out the model's."""
    measuring_steps: int | None = None
    """The steps in your environment that measuring took. Simulating a model takes none."""
    cut_episodes: int | None = None
    """So many episodes were stopped before the environment had ended them."""
    limit: float | None = None
    """The limit on VaR, or on CVaR if that is the `risk`. With it, the `objective` is the mean."""
    limit_met: bool | None = None
    """Whether calibration found a policy within the limit. If not, this is the one with the best measure."""
    limit_confirmed: bool | None = None
    """Whether the lower bound from the fresh episodes is within the limit."""

    def __str__(self) -> str:
        """The short table that the command line prints."""
        return summary(vars(self))


@dataclass(frozen=True, kw_only=True)
class RunReport(Report):
    """The `Report` of a run. It also says how the run was trained and calibrated, and what looked wrong.

    Examples:
        >>> import varq_torch
        >>> report = varq_torch.train("ruin", horizon=5, steps=50, episodes=100, calibration=0).report
        >>> report.algo, report.preset, report.episodes
        ('varq', 'swept-table', 100)
    """

    run_dir: str
    """The run's folder."""
    algo: str
    """The algorithm's family, varq or iqn."""
    time_index: bool
    """Whether the values depend on the steps left."""
    acting: str
    """The way to act that was played."""
    first_target: float | None
    """The return that an episode sets out to earn, or None for IQN's policy."""
    calibration_episodes: int
    """At most so many episodes chose those two. It is 0 if the target is just the prediction."""
    overestimates: bool
    """Whether the prediction is well above what was measured, or the values above a known model's optimum."""
    underestimates: bool = False
    """Whether VaR-Q's values are well below a known model's optimum."""
    w1: float | None = None
    """On a known model, the W1 distance from the learned quantiles at the start to the exact ones. None for CVaR."""
    samples: int | None = None
    """K, the levels τ that were drawn for each transition (Algorithm 3), or 0 if all were used (Algorithm 2)."""
    next_samples: int | None = None
    """K', the levels τ' that were drawn for each next state."""
    price: float | None = None
    """For the weighted ways to act: the mean that the policy would give for a sure target, or a unit of shortfall."""
    preset: str | None = None
    """The preset that gave the defaults."""
    training_steps: int | None = None
    """The steps in your environment that training took."""
    monitoring_steps: int | None = None
    """Those for TensorBoard's curves."""
    calibration_steps: int | None = None
    """Those for calibration."""
    learned_nothing: bool = False
    """Whether the policy does no better than the run's first, mostly random episodes."""
    kept_start: bool = False
    """Whether a warm start did worse than its first weights, and so kept those."""
    repeats_training: bool = False
    """Whether the measured episodes replay data that training saw."""
    test_env: str | None = None
    """The test environment. With one, all the figures above come from it."""
    training_objective: float | None = None
    """The same policy's `objective` in the training environment."""
    training_var: float | None = None
    """Its VaR there."""
    training_cvar: float | None = None
    """Its CVaR there."""
    training_mean: float | None = None
    """Its mean there."""
    overfits: bool = False
    """Whether training replayed a history, and the policy does far better on it than in the test."""
    columns: dict[str, Any] | None = None
    """For a log, as are all the rest: which column was taken for what."""
    test_data: str | None = None
    """The log that the policy was judged on, if that is not its own."""
    logged_episodes: int | None = None
    """The recorded episodes."""
    logged_cut: float | None = None
    """The share of them that stop before the horizon. Those lack their later rewards."""
    logged_var: float | None = None
    """The VaR of what they earned."""
    logged_cvar: float | None = None
    """Its CVaR."""
    logged_mean: float | None = None
    """Its mean."""
    held_out_episodes: int | None = None
    """Those that were kept out of training, for the estimate."""
    estimator: str | None = None
    """How the estimate was made: model or weights."""
    estimated_var: float | None = None
    """The policy's VaR, by that estimate."""
    estimated_var_lower_bound: float | None = None
    """Its 95% lower bound."""
    estimated_cvar: float | None = None
    """The policy's CVaR, by that estimate."""
    estimated_mean: float | None = None
    """Its mean."""
    coverage: float | None = None
    """The share of the policy's episodes that the held-out ones can speak for."""
    effective_sample_size: float | None = None
    """So many fresh episodes would say as much."""
    estimate_note: str | None = None
    """What the estimate assumes, or why there is no estimate or no bound."""


def noted(report: Report | None) -> dict[str, Any] | None:
    """The figures that go with an exported policy."""
    names = "env episodes var var_lower_bound cvar cvar_lower_bound mean chance limit_met limit_confirmed test_env"
    return {name: getattr(report, name, None) for name in names.split()} if report and report.episodes else None


def measure(
    problem: Problem,
    player: Player,
    risk: Risk,
    predicted: float | None,
    count: int,
    seed: int,
    optima: list[Optimum],
    watch: Watch | None = None,
) -> tuple[dict[str, Any], np.ndarray]:
    """The fields of a `Report`, and the returns. The first of `optima` is the one to report."""
    before, episodes = problem.env_steps, fresh_episodes(problem, player, count, seed, risk.alpha, watch=watch)
    figures: dict[str, Any] = {"episodes": 0}
    if problem.copies:
        _warn_of_lengths(problem, episodes)
    if count and (mdp := problem.model):
        floor = solved_once(mdp, ("range", problem.discounting), lambda: return_range(mdp, problem.discounting))[0]
        figures = _figures(episodes, risk, floor) | {"measured_on": "model"}
        if problem.copies and problem.copies.available:
            # Enough for a bound even at a low level.
            wanted = max(min(problem.measured_episodes(real=True), 2000), enough_episodes(risk.alpha))
            real = fresh_episodes(problem, player, min(count, wanted), seed, risk.alpha, real=True)
            real, confirming = _real_figures(real, risk, problem.copies, 0.0)
            if _differ(real.returns, episodes.returns, risk.alpha):
                warn(
                    "Real episodes contradict the environment's model, unwrapped.P, so they are reported instead, with "
                    "no optimum. Correct P, or delete it and train again."
                )
                figures, episodes, optima = confirming, real, []
            else:  # the bounds hold even if the model is a little off
                for name in _bounds(figures):
                    figures[name] = None if None in (both := (figures[name], confirming[name])) else min(both)
                figures |= {"confirming_episodes": len(real), "cvar_bound": confirming["cvar_bound"]}
    elif count and problem.copies:
        episodes, figures = _real_figures(episodes, risk, problem.copies, problem.copies.known_loss)
    if optima and count and type(risk) is VaR and risk.limit is None:
        figures["level_gap"], figures["level_gap_upper"] = level_gaps(problem, figures["var"], risk.alpha, optima)
    figures |= risk.figures(np.zeros(0), predicted, optima[0] if optima else None)
    if count and type(risk) is VaR and (best := problem.best_var(risk.alpha)) is not None:
        figures |= {"lower": best, "upper": best}
    figures |= {"alpha": risk.alpha, "measuring_steps": problem.env_steps - before}
    return problem.describe() | against_the_limit(figures, risk), episodes.returns


def against_the_limit(figures: dict[str, Any], risk: Risk) -> dict[str, Any]:
    """The figures, with what they say of the limit if there is one."""
    if risk.limit is None or not figures["episodes"]:
        return figures | {"limit": risk.limit}
    bound = figures[f"{figures.get('risk', 'var')}_lower_bound"]
    confirmed = bound is not None and bound >= risk.floor and not figures.get("repeats_training")
    return figures | {"limit": risk.limit, "limit_confirmed": bool(confirmed), "objective": figures["mean"]}


def _warn_of_lengths(problem: Problem, episodes: Episodes) -> None:
    horizon, most, count = problem.discounting.steps, problem.most_steps, len(episodes)
    if episodes.overdue and most > horizon:
        which = "the run's horizon" if problem.copies and problem.copies.time_limit else "the horizon that was found"
        warn(
            f"{episodes.overdue:,} of {count:,} episodes outlasted {which}, {horizon:,} steps. They count to their "
            f"end, or to {most:,} steps, but the policy plans no further. If that matters, train with a longer "
            "--horizon."
        )
    elif episodes.overdue and not (problem.horizon_given or problem.model):
        warn(
            f"{episodes.overdue:,} of {count:,} episodes were stopped after {horizon:,} steps, before the environment "
            "ended them, and what they would have earned later is left out. --horizon sets their length."
        )


def _figures(episodes: Episodes, risk: Risk, floor: float | None = None, known_loss: float = 0.0) -> dict[str, Any]:
    """`floor` is the least possible return, if that is known."""
    returns, score = episodes.returns, float(episodes.scores.mean())
    sample, cvar_bound = Distribution.of(returns), cvar_lower_bound(returns, risk.alpha, floor, known_loss)
    return risk.figures(returns, None, None) | {
        "episodes": len(episodes),
        "objective": risk.of(returns),
        "var": sample.var(risk.alpha),
        "var_lower_bound": var_lower_bound(returns, risk.alpha),
        "cvar": sample.cvar(risk.alpha),
        "cvar_lower_bound": cvar_bound,
        "cvar_bound": None if cvar_bound is None else "approximate" if floor is None else "exact",
        "mean": float(returns.mean()),
        "score": None if math.isnan(score) else score,
    }


def with_bounds_from(figures: dict[str, Any], returns: np.ndarray, risk: Risk, count: int) -> dict[str, Any]:
    """The figures, with the bounds that only `count` independent episodes with such returns would give."""
    few = returns[_typical(returns, count)]
    return _with_lower(figures, _figures(Episodes(few, few), risk))


def _with_lower(figures: dict[str, Any], others: dict[str, Any]) -> dict[str, Any]:
    """With the lower of each two bounds, and none where the `others` lack one."""
    pairs = {name: (figures[name], others.get(name)) for name in _bounds(figures)}
    figures = figures | {name: None if None in both else min(both) for name, both in pairs.items()}
    return figures | ({"cvar_bound": None} if figures["cvar_lower_bound"] is None else {})


def _typical(returns: np.ndarray, count: int) -> np.ndarray:
    """The places of so many returns, at evenly spaced ranks."""
    return np.sort(np.argsort(returns)[((np.arange(count) + 0.5) * len(returns) / count).astype(int)])


def _bounds(figures: dict[str, Any]) -> list[str]:
    return [name for name in figures if name.endswith("_lower_bound")]


def _real_figures(episodes: Episodes, risk: Risk, copies: Copies, known_loss: float) -> tuple[Episodes, dict[str, Any]]:
    """A model's episodes are independent by construction. An environment's have to show it. Gives those that count."""
    returns, together, own = episodes.returns, episodes.together, {"cut_episodes": episodes.cut}
    varied = np.ptp(returns) > _ROUNDING * max(np.abs(returns).max(), known_loss)
    length = history_length(returns) if varied and together == 1 and (copies.in_turn or copies.independent) else None
    if length:
        warn(
            f"The environment repeats a history of {length:,} episodes, so the figures rest on those alone. If it was "
            "trained on them too, measure it on another stretch, with --test-env."
        )
        once = np.arange(length)
        if not np.array_equal(returns[length:], returns[:-length]):  # rounds differ, so each rank stands for many
            once = _typical(returns, length)
        episodes = Episodes(returns[once], episodes.scores[once])
    figures = _figures(episodes, risk, None, known_loss) | own | {"measured_on": "environment"}
    if copies.habits.drifts or copies.rows_wait:
        return episodes, _with_lower(figures, {})
    if length or not varied:
        return episodes, figures if together == 1 else _with_lower(figures, _by_reset(episodes, risk, known_loss))
    crowded = crowding(returns, risk.alpha) if copies.in_turn else 1.0
    if crowded is None or run_together(returns[::together]):
        warn(
            "Episodes that follow each other have similar returns, so they are not independent, and there is no "
            "confidence bound. If the environment walks through a history, raise --episodes to twice its length, or "
            "let reset draw the day from self.np_random. Otherwise try --max-envs 1."
        )
        return episodes, _with_lower(figures, {})
    if crowded > 1:
        worth = max(int(len(returns) / crowded), min(len(returns), enough_episodes(risk.alpha)))
        figures = with_bounds_from(figures, returns, risk, worth)
    return episodes, figures if together == 1 else _with_lower(figures, _by_reset(episodes, risk, known_loss))


def _by_reset(episodes: Episodes, risk: Risk, known_loss: float) -> dict[str, Any]:
    least = risk.least if isinstance(risk, Chance) else None
    return bounds_by_group(episodes.returns, episodes.together, risk.alpha, least, known_loss)


def _differ(first: np.ndarray, second: np.ndarray, alpha: float) -> bool:
    """Whether the real returns `first` fall below the VaR of `second` too often, or differ from it anywhere by the
    two-sample Kolmogorov-Smirnov test. Both are blind to rounding in the rewards.
    """
    from scipy.stats import hypergeom

    samples, slack = (np.sort(first), np.sort(second)), 1e-6 * np.abs(np.concatenate([first, second])).mean()
    for edge in (Distribution.of(second).var(alpha) - slack, samples[1][0] - slack):  # Fisher's exact test
        real, modelled = (int(np.searchsorted(each, edge)) for each in samples)
        if hypergeom.sf(real - 1, len(first) + len(second), real + modelled, len(first)) < _FALSE_ALARM:
            return True
    distance = max(
        (np.arange(1, len(own) + 1) / len(own) - np.searchsorted(other, own + slack, "right") / len(other)).max()
        for own, other in (samples, samples[::-1])
    )
    return bool(distance > math.sqrt(math.log(2 / _FALSE_ALARM) / 2 * (1 / len(first) + 1 / len(second))))
