"""This module measures a task's lead time: how many steps after an action its effect on the rewards jumps.

With one-step backups, a critic's slope in the action must pass through one learned value for each step of that delay,
and little of it arrives. An n-step return that spans the delay reaches the reward itself.
"""

import numpy as np

from varq_torch.training.sources.replay import ReplayBuffer

# Lead times of up to this many steps are looked for, and of at most half of the longest episode.
_LONGEST = 16

# An effect must jump from one lag to the next by this many standard errors, and by this share of the rewards' standard
# deviation. The jump must also be this many times as large as the one before it.
_SIGNIFICANCE = 5.0
_NEGLIGIBLE = 1e-3
_ABRUPTNESS = 3.0

# The regression has at most this many action dimensions, and needs this many rows for each of its columns.
_MOST_DIMENSIONS = 12
_ROWS_PER_COLUMN = 10


def measure_lead_time(replay: ReplayBuffer, horizon: int, dimensions: int) -> int:
    """Return the delay of two steps or more at which an action's effect on the reward first jumps, or 0.

    The rewards are regressed on their episodes' earlier actions, which must have been drawn at random. An effect that
    builds up or dies down gradually has no lead time. Of several dimensions, the one with the longest counts.

    Args:
        replay: The transitions of random play.
        horizon: The most steps in an episode.
        dimensions: The number of the actions' first dimensions that are continuous.
    """
    transitions = replay.latest(len(replay), with_idle=True)
    elapsed = horizon - transitions["steps_left"]
    longest = min(_LONGEST, int(elapsed.max() + 1) // 2)
    actions = transitions["action"][:, : min(dimensions, _MOST_DIMENSIONS)].astype(float)

    # Each row gets the actions of its own step and of those before it, which are 0 before the episode began.
    history = np.zeros((len(actions), longest + 1, actions.shape[1]))
    for lag in range(longest + 1):
        earlier = np.roll(actions, lag * replay.stride, axis=0)
        is_known = (elapsed >= lag) & (np.arange(len(actions)) >= lag * replay.stride)
        history[is_known, lag] = earlier[is_known]

    real = transitions.get("real", np.ones(len(actions), bool))
    design = _less_step_means(history[real].reshape(real.sum(), -1), elapsed[real])
    reward = _less_step_means(transitions["reward"][real, None].astype(float), elapsed[real])[:, 0]
    if longest < 3 or len(design) < _ROWS_PER_COLUMN * design.shape[1]:
        return 0

    # Each row's influence on the effects gives standard errors that allow for unequal variances.
    influence = design @ np.linalg.pinv(design.T @ design, hermitian=True)
    effects = reward @ influence
    influence *= (reward - design @ effects)[:, None]

    effects = effects.reshape(longest + 1, -1)
    effects[0] = 0  # What an action pays or costs at once has no bearing on when the rest comes.
    jumps = np.abs(np.diff(effects, axis=0))  # Row k is the jump from lag k to lag k + 1.
    jump_influence = np.diff(influence.reshape(len(design), longest + 1, -1), axis=1)
    standard_errors = np.sqrt((jump_influence**2).sum(axis=0))
    is_clear = jumps > np.maximum(_SIGNIFICANCE * standard_errors, _NEGLIGIBLE * reward.std())

    # The last lag stands in for all the later ones, so its jump says nothing.
    is_abrupt = is_clear[1:-1] & (jumps[1:-1] > _ABRUPTNESS * jumps[:-2])
    lead_times = 2 + is_abrupt.argmax(axis=0)
    return int(lead_times[is_abrupt.any(axis=0)].max(initial=0))


def _less_step_means(columns: np.ndarray, step: np.ndarray) -> np.ndarray:
    """Subtract from each row of `columns` [N, C] the mean of all the rows that have its `step` [N]."""
    _, group, counts = np.unique(step, return_inverse=True, return_counts=True)
    sums = np.zeros((len(counts), columns.shape[1]))
    np.add.at(sums, group, columns)
    return columns - (sums / counts[:, None])[group]
