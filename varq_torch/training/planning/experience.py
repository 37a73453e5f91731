"""These rules fill in the open settings of `recipe.experience`."""

import math

from varq_torch.config import presets
from varq_torch.config.declaration import SettingValues
from varq_torch.envs.pool import EnvPool
from varq_torch.envs.problem import Problem
from varq_torch.training.planning.choices import Choices, on_or_off

# A warm start makes this share of the usual updates. More, in a short one, would fit the noise of its few steps.
_WARM_START_UPDATE_RATIO = 0.35

# At the usual effort, at least this many environment steps lie between two updates.
_MIN_UPDATE_EVERY = 8

_MIN_LOG_BATCH = 256

# An n-step return spans one step for every so many of the effective horizon, up to a maximum.
_HORIZON_PER_LOOKAHEAD_STEP = 25
_MAX_LOOKAHEAD = 8

_MAX_BUFFER_TRANSITIONS = 1_000_000
_MAX_BUFFER_BYTES = 4 * 10**9

# This limits the parallel episodes of a problem that has no pool of environments to set a limit.
_MAX_ENVS_WITHOUT_POOL = 128

# Where a vector environment has more rows than training would choose, each row used plays at least so many episodes.
_MIN_EPISODES_PER_ROW = 8


def plan_experience(choices: Choices, problem: Problem) -> SettingValues:
    """Return the settings for collecting and replaying transitions that depend on the run."""
    chosen = choices.chosen
    update_every = chosen.get("update_every", _default_update_every(choices, problem))
    lookahead = chosen.get("lookahead", _default_lookahead(choices, problem))
    may_lengthen = choices.online and problem.interface.actions.continuous_dimension and "lookahead" not in chosen
    explores_afresh = choices.online and not choices.warm_start
    min_episodes = chosen["steps"] // problem.discounting.steps

    return {
        "update_every": update_every,
        "batch": chosen.get("batch", _default_batch(choices, update_every)),
        "curiosity": chosen.get("curiosity", 1.0 if explores_afresh else 0.0),
        "lookahead": lookahead,
        "warped_lookahead": max(lookahead, chosen.get("warped_lookahead", 1)),
        "span_lead_time": chosen.get("span_lead_time", on_or_off(bool(may_lengthen))),
        "action_warping": chosen.get("action_warping", "off"),
        "buffer": chosen.get("buffer", _default_buffer(problem)),
        "envs": _count_envs(chosen.get("envs"), 2 * update_every, min_episodes, problem.pool),
        "units": "returns",
    }


def _usual_updates(choices: Choices, problem: Problem) -> int:
    """Return how many updates a run of the usual length and effort makes."""
    updates = choices.chosen["total_updates"]
    actions = problem.interface.actions
    if not actions.dimension:
        return updates

    # An actor and its critic follow each other, which takes longer over a long horizon and in many dimensions.
    difficulty = max(problem.discounting.effective_horizon / 40, actions.continuous_dimension / 6, 1)
    updates = int(updates * min(difficulty, 2.5))

    # With discrete choices beside the continuous ones, an update costs more, since it values every choice's proposals.
    return int(updates / min(actions.count, 4) ** 0.5)


def _default_update_every(choices: Choices, problem: Problem) -> int:
    """Return the number of environment steps for each update that spreads the usual updates over the run."""
    effort = choices.chosen["effort"]
    usual_updates = _usual_updates(choices, problem)

    updates = usual_updates
    if choices.warm_start:
        updates = int(usual_updates * _WARM_START_UPDATE_RATIO)
    evenly_spread = choices.chosen["steps"] // math.ceil(effort * updates)

    # A run that is longer than usual makes more updates, and a very short one makes fewer.
    densest = math.ceil(_MIN_UPDATE_EVERY / effort)
    sparsest = int(presets.STEPS["online"] // usual_updates / min(effort, 1))
    return min(sparsest, max(densest, evenly_spread))


def _default_batch(choices: Choices, update_every: int) -> int:
    """Return a batch size that reaches the preset's replay ratio, which a low effort reduces."""
    chosen = choices.chosen
    if chosen["source"] == "log":
        return max(chosen["min_batch"], _MIN_LOG_BATCH)
    replayed = int(chosen["replay_ratio"] * update_every * min(chosen["effort"], 1))
    return max(chosen["min_batch"], replayed)


def _default_lookahead(choices: Choices, problem: Problem) -> int:
    """Return the n of n-step returns, which grows with the effective horizon."""
    if not choices.online:
        return 1
    steps = problem.discounting.effective_horizon / _HORIZON_PER_LOOKAHEAD_STEP
    rounded = math.ceil(steps) if choices.chosen["round_lookahead"] == "up" else math.floor(steps)
    return min(_MAX_LOOKAHEAD, max(1, rounded))


def _default_buffer(problem: Problem) -> int:
    """Return the size of the replay buffer, in transitions."""
    bytes_per_transition = 2 * 4 * problem.interface.observation_size  # two observations in float32
    return min(_MAX_BUFFER_TRANSITIONS, _MAX_BUFFER_BYTES // bytes_per_transition)


def _count_envs(given: int | None, wanted: int, min_episodes: int, pool: EnvPool | None) -> int:
    """Return how many episodes training plays in parallel.

    Args:
        given: The user's number, which only the pool's limit lowers.
        wanted: The number that suits the training frequency.
        min_episodes: Training plays at least this many episodes in all.
        pool: The problem's environments, if it has any.
    """
    if pool is None:
        return given or min(_MAX_ENVS_WITHOUT_POOL, wanted)

    count = min(pool.default_parallel, wanted)
    limit = pool.max_parallel
    if limit is None:
        return given or count

    if not pool.profile.is_vector:
        count = min(count, max(1, limit - 1))  # one environment is left for the episodes of the learning curves
    elif not pool.resizable:  # all its rows are stepped anyway, and they may differ
        count = max(count, min_episodes // _MIN_EPISODES_PER_ROW)
    return min(given or count, limit)
