"""The one measurement: any policy, on fresh episodes of an opened environment, whoever asks."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from varq_torch.envs.pool import EnvPool
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.history import History, Sightings
from varq_torch.evaluation.measuring.independence import bounds_by_group, crowding, history_length, run_together
from varq_torch.evaluation.measuring.level_gap import level_gaps
from varq_torch.evaluation.risks import Risk
from varq_torch.evaluation.rollout import Episodes, Step, Watch, fresh_episodes
from varq_torch.policies.player import Player
from varq_torch.policies.provenance import Provenance
from varq_torch.support.confidence import cvar_lower_bound, enough_episodes, var_lower_bound
from varq_torch.support.errors import warn
from varq_torch.support.returns import ROUNDING, Distribution
from varq_torch.tabular.baselines import return_range
from varq_torch.tabular.reference import Optimum, solved_once

_FALSE_ALARM = 1e-5  # of taking a true model for a false one
_NETWORK_ROUNDING = 1e-6  # of the rewards' spread: a network's amounts differ in their last bits from row to row
_STRETCHES = 40  # where one copy plays all episodes in turn, they are resampled in so many runs
_DISTINCT = 0.99  # the share of the steps whose data must be new, for episodes to count as independent


@dataclass(frozen=True)
class Measurement:
    """What some fresh episodes showed.

    Attributes:
        figures: The fields of a `Report`.
        returns: Of the episodes that count, in the order in which they were played.
        group: So many episodes in a row may depend on each other, and an interval resamples them together. It is None
            if no interval can be given.
        known_loss: What the bounds allow a step to lose, though these episodes may not show it.
        paired: Whether another policy, measured on the same seed, meets the same random draws.
        shares_draws: Whether the episodes of a group are known to share a draw, and are not only allowed to.
    """

    metrics: dict[str, Any]
    returns: np.ndarray
    group_size: int | None = None
    known_loss: float = 0.0
    paired: bool = True
    shares_draws: bool = False
    training_returns: np.ndarray | None = None

    @property  # TEMP-ALIAS
    def figures(self) -> dict[str, Any]:
        return self.metrics

    @property  # TEMP-ALIAS
    def group(self) -> int | None:
        return self.group_size


def measure(
    problem: Problem,
    player: Player,
    objective: Risk,
    predicted: float | None,
    episodes: Any,
    seed: int,
    optima: list[Optimum],
    provenance: Provenance | None = None,
    watch: Watch | None = None,
) -> Measurement:
    """Play `count` fresh episodes, and judge them with what the policy's run knows, its `provenance`.

    The first of the `optima` is the one to report.
    """
    provenance = provenance or Provenance()
    risk = objective
    count = episodes
    steps_before = problem.env_steps
    sightings = _sightings_for(problem, provenance, count)
    episodes = fresh_episodes(problem, player, count, seed, risk.alpha, watch=_all_of(sightings, watch))
    played = episodes
    figures: dict[str, Any] = {"episodes": 0}
    if problem.pool:
        _warn_of_lengths(problem, episodes)
    if count and problem.model:
        episodes, figures = _model_figures(problem, player, episodes, risk, seed)
        if figures["measured_on"] != "model":
            optima = []
    elif count and problem.pool:
        episodes, figures = _real_figures(episodes, risk, problem.pool, provenance.known_loss)
    replayed = False
    if sightings:
        figures, replayed = _allowing_for_a_history(figures, episodes.returns, risk, sightings)
    figures |= _against_the_optimum(problem, figures, risk, predicted, optima)
    figures |= {"alpha": risk.alpha, "measuring_steps": problem.env_steps - steps_before}
    figures = problem.describe() | _against_the_limit(figures, risk)
    has_intervals = episodes is played and not replayed and figures.get("var_lower_bound") is not None
    group = _group_size(problem, episodes) if has_intervals else None
    known_loss = 0.0 if problem.model else provenance.known_loss
    shares_draws = bool(group and episodes.together > 1 and problem.pool and problem.pool.habits.shares_draws)
    return Measurement(figures, episodes.returns, group, known_loss, played.paired, shares_draws)


def _sightings_for(problem: Problem, provenance: Provenance, count: int) -> Sightings | None:
    """Return a watcher for data that come again. A model replays none, and neither does a built-in task."""
    pool = problem.pool
    if not count or problem.model or not pool or (pool.kind.built_in and not provenance.histories):
        return None
    return Sightings([History(**each) for each in provenance.histories])


def _all_of(*watches: Watch | None) -> Watch | None:
    present = [each for each in watches if each]

    def watch(step: Step) -> None:
        for each in present:
            each(step)

    return watch if present else None


def _model_figures(
    problem: Problem, player: Player, episodes: Episodes, risk: Risk, seed: int
) -> tuple[Episodes, dict[str, Any]]:
    """Judge a model's episodes. If it came from an environment, real episodes must bear them out, or replace them."""
    mdp = problem.known_model("measure")
    floor = solved_once(mdp, ("range", problem.discounting), lambda: return_range(mdp, problem.discounting))[0]
    figures = _figures(episodes, risk, floor) | {"measured_on": "model"}
    if not (problem.pool and problem.pool.available):
        return episodes, figures
    wanted = max(min(problem.measured_episodes(real=True), 2000), enough_episodes(risk.alpha))  # enough for a bound
    real = fresh_episodes(problem, player, min(len(episodes), wanted), seed, risk.alpha, real=True)
    real, confirming = _real_figures(real, risk, problem.pool, 0.0)
    if _differ(real.returns, episodes.returns, risk.alpha):
        warn(
            "Real episodes contradict the environment's model, unwrapped.P, so they are reported instead, with "
            "no optimum. Correct P, or delete it and train again."
        )
        return real, confirming
    figures = _with_lower(figures, confirming)  # the bounds hold even if the model is a little off
    return episodes, figures | {"confirming_episodes": len(real), "cvar_bound": confirming["cvar_bound"]}


def _allowing_for_a_history(
    figures: dict[str, Any], returns: np.ndarray, risk: Risk, sightings: Sightings
) -> tuple[dict[str, Any], bool]:
    """Return the figures with what they owe to replayed data, and whether the episodes share their days."""
    share = sightings.distinct_share()
    if sightings.repeat_training():
        warn(
            "The measured episodes repeat data that training saw, so the policy may have learned it by heart, and "
            "neither the figures nor the bound speak of other days. Keep a later stretch apart, as --test-env.",
            stacklevel=5,
        )
        return figures | {"repeats_training": True}, share < _DISTINCT
    distinct = max(1, int(share * len(returns)))
    if share < _DISTINCT:
        warn(
            f"The episodes replay the same days of a history, so they are not independent. The bounds count them as "
            f"{distinct:,}, and a comparison gives no interval."
        )
    if distinct < len(returns):
        figures = _with_bounds_from(figures, returns, risk, distinct)
    return figures, share < _DISTINCT


def _against_the_optimum(
    problem: Problem, figures: dict[str, Any], risk: Risk, predicted: float | None, optima: list[Optimum]
) -> dict[str, Any]:
    found = risk.prediction_metrics(predicted) | (risk.optimum_metrics(optima[0]) if optima else {})
    if not figures["episodes"] or not risk.is_quantile:
        return found
    if optima and risk.limit is None:
        found["level_gap"], found["level_gap_upper"] = level_gaps(problem, figures["var"], risk.alpha, optima)
    best = problem.best_var(risk.alpha)
    if best is not None:
        found |= {"lower": best, "upper": best}
    return found


def _against_the_limit(figures: dict[str, Any], risk: Risk) -> dict[str, Any]:
    """Return the figures, with what they say of the limit if there is one."""
    if risk.limit is None or not figures["episodes"]:
        return figures | {"limit": risk.limit}
    bound = figures[f"{figures.get('risk', 'var')}_lower_bound"]
    confirmed = bound is not None and bound >= risk.floor and not figures.get("repeats_training")
    return figures | {"limit": risk.limit, "limit_confirmed": bool(confirmed), "objective": figures["mean"]}


def _group_size(problem: Problem, episodes: Episodes) -> int:
    if problem.pool and problem.pool.in_turn and not problem.model:  # any stretch may then share its draws
        return max(1, len(episodes) // _STRETCHES)
    return episodes.together


def _warn_of_lengths(problem: Problem, episodes: Episodes) -> None:
    horizon = problem.discounting.steps
    most = problem.most_steps
    count = len(episodes)
    if episodes.overdue and most > horizon:
        which = "the run's horizon" if problem.pool and problem.pool.time_limit else "the horizon that was found"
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
    returns = episodes.returns
    score = float(episodes.scores.mean())
    sample = Distribution.of(returns)
    cvar_bound = cvar_lower_bound(returns, risk.alpha, floor, known_loss)
    return risk.sample_metrics(returns) | {
        "episodes": len(episodes),
        "independent_draws": math.ceil(len(episodes) / episodes.together),
        "objective": risk.of(returns),
        "var": sample.var(risk.alpha),
        "var_lower_bound": var_lower_bound(returns, risk.alpha),
        "cvar": sample.cvar(risk.alpha),
        "cvar_lower_bound": cvar_bound,
        "cvar_bound": None if cvar_bound is None else "approximate" if floor is None else "exact",
        "mean": float(returns.mean()),
        "score": None if math.isnan(score) else score,
    }


def _with_bounds_from(figures: dict[str, Any], returns: np.ndarray, risk: Risk, count: int) -> dict[str, Any]:
    """The figures, with the bounds that only `count` independent episodes with such returns would give."""
    few = returns[_typical(returns, count)]
    draws = figures["independent_draws"] and min(figures["independent_draws"], count)
    return _with_lower(figures, _figures(Episodes(few, few), risk)) | {"independent_draws": draws}


def _without_bounds(figures: dict[str, Any]) -> dict[str, Any]:
    return _with_lower(figures, {}) | {"independent_draws": None}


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


def _real_figures(episodes: Episodes, risk: Risk, pool: EnvPool, known_loss: float) -> tuple[Episodes, dict[str, Any]]:
    """A model's episodes are independent by construction. An environment's have to show it. Gives those that count."""
    returns = episodes.returns
    together = episodes.together
    own = {"cut_episodes": episodes.cut}
    varied = np.ptp(returns) > max(ROUNDING * np.abs(returns).max(), _NETWORK_ROUNDING * known_loss)
    length = history_length(returns) if varied and together == 1 and (pool.in_turn or pool.independent) else None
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
    if pool.habits.drifts or pool.rows_wait or (pool.kind.apart and pool.habits.shares_draws):
        return episodes, _without_bounds(figures)
    if length or not varied:
        return episodes, figures if together == 1 else _with_lower(figures, _by_reset(episodes, risk, known_loss))
    crowded = crowding(returns, risk.alpha) if pool.in_turn else 1.0
    if crowded is None or run_together(returns[::together]):
        warn(
            "Episodes that follow each other have similar returns, so they are not independent, and there is no "
            "confidence bound. If the environment walks through a history, raise --episodes to twice its length, or "
            "let reset draw the day from self.np_random. Otherwise try --max-envs 1."
        )
        return episodes, _without_bounds(figures)
    if crowded > 1:
        worth = max(int(len(returns) / crowded), min(len(returns), enough_episodes(risk.alpha)))
        figures = _with_bounds_from(figures, returns, risk, worth)
    return episodes, figures if together == 1 else _with_lower(figures, _by_reset(episodes, risk, known_loss))


def _by_reset(episodes: Episodes, risk: Risk, known_loss: float) -> dict[str, Any]:
    least = risk.threshold_with_tolerance
    return bounds_by_group(episodes.returns, episodes.together, risk.alpha, least, known_loss)


def _differ(first: np.ndarray, second: np.ndarray, alpha: float) -> bool:
    """Whether the real returns `first` fall below the VaR of `second` too often, or differ from it anywhere by the
    two-sample Kolmogorov-Smirnov test. Both are blind to rounding in the rewards.
    """
    from scipy.stats import hypergeom

    samples = (np.sort(first), np.sort(second))
    slack = 1e-6 * np.abs(np.concatenate([first, second])).mean()
    for edge in (Distribution.of(second).var(alpha) - slack, samples[1][0] - slack):  # Fisher's exact test
        real, modelled = (int(np.searchsorted(each, edge)) for each in samples)
        if hypergeom.sf(real - 1, len(first) + len(second), real + modelled, len(first)) < _FALSE_ALARM:
            return True
    distance = max(
        (np.arange(1, len(own) + 1) / len(own) - np.searchsorted(other, own + slack, "right") / len(other)).max()
        for own, other in (samples, samples[::-1])
    )
    return bool(distance > math.sqrt(math.log(2 / _FALSE_ALARM) / 2 * (1 / len(first) + 1 / len(second))))


def _init(self, *parts, figures=None, _init=Measurement.__init__, **named):  # type: ignore  # TEMP-ALIAS
    _init(self, *parts, **named | ({} if figures is None else {"metrics": figures}))


Measurement.__init__ = _init  # type: ignore  # TEMP-ALIAS
