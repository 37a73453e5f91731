"""These rules fill in the open settings of `recipe.q_function`."""

from collections import deque
from itertools import islice

import numpy as np

from varq_torch.config.declaration import SettingValues
from varq_torch.envs.problem import Problem
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Discounting
from varq_torch.tabular.bounds import backups
from varq_torch.tabular.model import TabularMDP
from varq_torch.training.planning.choices import Choices, on_or_off

# A discount, or a relative change in a value, counts as nothing up to this size.
_NEGLIGIBLE = 0.01

# A table that sweeps has this many cells. A time index multiplies its size by the horizon, so it then has fewer.
_STATIONARY_QUANTILES = 256
_TIME_INDEXED_QUANTILES = 64

# Cells that are crowded into the tail serve every level from `_FAR_TAIL` up. A coarser grid has none to spare.
_FAR_TAIL = 0.005
_MIN_QUANTILES_FOR_TAIL = 16

# A table whose time steps share their data keeps at most this many layers for the steps left.
_TIME_KNOTS = 16

# A critic gets wider layers beyond this many action dimensions, or this many numbers in an observation.
_MANY_ACTION_DIMENSIONS = 4
_MANY_OBSERVED_NUMBERS = 16

# A critic has no Fourier features for an observation of more numbers than this.
_MOST_NUMBERS_WITH_OCTAVES = 12

# A model's values are compared across horizons at this many levels.
_PROBED_LEVELS = 64


def plan_q_function(choices: Choices, problem: Problem) -> SettingValues:
    """Return the Q-function's settings that depend on the problem. A value that is already chosen is kept."""
    chosen = choices.chosen

    time_index = chosen.get("time_index")
    if time_index is None:
        time_index = on_or_off(_horizon_matters(problem, use_model=choices.sweeps))
    time_weight = chosen.get("time_weight", _default_time_weight(choices, problem.discounting))
    quantiles = chosen.get("quantiles", _TIME_INDEXED_QUANTILES if time_index == "on" else _STATIONARY_QUANTILES)

    # A sweep has enough data for each time step, and a pinned or optimistic start needs each one by itself.
    separate_steps = choices.sweeps or chosen["levels"] == "lower" or chosen["initial"] != "zero"
    return {
        "time_index": time_index,
        "time_weight": time_weight,
        "time_paces": chosen.get("time_paces", (0.25 * time_weight, time_weight)),
        "time_knots": chosen.get("time_knots", _TIME_KNOTS),
        "pool_time": chosen.get("pool_time", on_or_off(time_index == "on" and not separate_steps)),
        "baseline": chosen.get("baseline", on_or_off(not separate_steps)),
        "octaves": choices.given.get("octaves", _default_octaves(choices, problem)),
        "quantiles": quantiles,
        "tail": chosen.get("tail", _default_tail(choices, problem, quantiles)),
        "hidden": chosen.get("hidden", _default_hidden(problem)),
        "sparse": chosen["model"] == "table" and not choices.sweeps and chosen["optimizer"] != "custom",
        "proposals": _count_proposals(choices, problem),
    }


def _default_time_weight(choices: Choices, discounting: Discounting) -> float:
    """Return the discount at the horizon, which is how much the time limit matters at the start of an episode."""
    if "time_index" in choices.given:  # the user has said that it matters
        return 1.0
    return max(_NEGLIGIBLE, discounting.gamma ** (discounting.horizon or 0))


def _default_tail(choices: Choices, problem: Problem, quantiles: int) -> float:
    """Return the level at which the lowest cell ends, or 0 for evenly spaced cells."""
    if not (choices.online and choices.gains_from_interpolation) or quantiles < _MIN_QUANTILES_FOR_TAIL:
        return 0

    # With discrete actions, shortfalls have no levels, and a user's network reads its levels as they are.
    discrete_actions = not problem.interface.actions.dimension
    if discrete_actions and (not choices.learns_quantiles or choices.chosen["model"] == "custom"):
        return 0
    return min(_FAR_TAIL, choices.chosen["alpha"]) / 4


def _default_octaves(choices: Choices, problem: Problem) -> int:
    """Return the preset's octaves of Fourier features, or none for a critic that would use them to fit noise."""
    interface = problem.interface
    has_many_numbers = interface.observation_size > _MOST_NUMBERS_WITH_OCTAVES
    if interface.actions.dimension and has_many_numbers and not choices.warm_start:
        return 0
    return choices.chosen["octaves"]


def _default_hidden(problem: Problem) -> tuple[int, ...]:
    """Return the widths of the hidden layers. A critic needs more room for large observations or actions."""
    interface = problem.interface
    if interface.actions.dimension:
        if interface.observation_size > _MANY_OBSERVED_NUMBERS:
            return (256, 128, 128)
        if interface.actions.continuous_dimension > _MANY_ACTION_DIMENSIONS:
            return (128, 128, 128)
        if interface.actions.continuous_dimension > 1:  # They come in at the second layer, and need room there.
            return (128, 128)
    return (128, 64, 64)


def _count_proposals(choices: Choices, problem: Problem) -> int:
    """Return how many actions the actor proposes, or 0 if the actions are discrete and there is no actor."""
    if not problem.interface.actions.dimension:
        return 0
    if choices.chosen["algo"] == "iqn":  # it takes one action for all levels
        return 1
    return choices.chosen["proposals"]


def _horizon_matters(problem: Problem, use_model: bool) -> bool:
    """Return whether values have to depend on the number of steps left.

    Without a model, the discount at an episode's end decides. With one, the best VaR at every level does.
    """
    gamma = problem.discounting.gamma
    horizon = problem.discounting.horizon
    if horizon is None:
        return False

    length = horizon
    if problem.pool and problem.pool.profile.first_truncation:
        length = min(horizon, problem.pool.profile.first_truncation)
    discounted_away = gamma**length <= _NEGLIGIBLE

    mdp = problem.model
    if gamma in (0, 1) or not use_model or not mdp:
        return not discounted_away

    # Stationary values are those of a far longer horizon. They will do if the discount has left little of the
    # difference, or if episodes end by themselves well before the horizon at every level.
    if discounted_away:
        return _values_still_change(mdp, gamma, after=horizon, within=9 * horizon, tolerance=_NEGLIGIBLE)
    if horizon < 4:  # half of it is too short to show anything
        return True
    return _values_still_change(mdp, gamma, after=horizon // 2, within=9 * horizon, tolerance=1e-6)


def _values_still_change(mdp: TabularMDP, gamma: float, after: int, within: int, tolerance: float) -> bool:
    """Return whether the optimal quantiles at the start states still change once the horizon is `after` steps long.

    They change if any of the next `within` horizons moves one of them by more than the relative `tolerance`.
    """
    longest = Discounting(gamma, None).steps
    if after >= longest:
        return False

    starts = np.flatnonzero(mdp.start)
    layers = backups(mdp, Discounting(gamma, longest), Grid(_PROBED_LEVELS, "mid"))
    start_values = (values[starts] for values, _ in layers)

    reference = deque(islice(start_values, after), maxlen=1)[0]  # the last of the first `after`
    size = np.maximum(np.abs(reference), np.median(np.abs(reference)))
    changes = (np.abs(values - reference) for values in islice(start_values, within))
    return any((change > tolerance * size).any() for change in changes)
