"""After online training, these functions read off the replay buffer what measuring should know of the environment."""

from collections.abc import Iterator

import numpy as np

from varq_torch.evaluation.measuring.history import traced_columns
from varq_torch.training.sources.replay import ReplayBuffer

# The mean length is taken over at most so many of the last episodes.
_RECENT_EPISODES = 500


def mean_episode_length(replay: ReplayBuffer, horizon: int, open_steps_left: np.ndarray) -> float:
    """Estimate the mean length of the last episodes, given also the steps left in those that are still open."""
    is_last_step = replay["terminated"] | (replay["steps_left"] == 1)
    if "real" in replay.columns:
        is_last_step &= replay["real"]

    # Rolling the ring puts its oldest row first.
    is_last_step = np.roll(is_last_step, -replay.added)
    steps_left = np.roll(replay["steps_left"], -replay.added)
    lengths = horizon + 1 - steps_left[is_last_step]
    ended_length = lengths[-_RECENT_EPISODES:].mean() if len(lengths) else horizon

    # Where few episodes have ended, those were the short ones.
    open_length = (horizon - open_steps_left).mean()
    return float(max(ended_length, open_length))


def known_loss(replay: ReplayBuffer, least_reward: float) -> float:
    """Return how far the worst reward lay below the median one. A fee or a bonus at every step does not change this.

    Args:
        replay: The latest transitions.
        least_reward: The least reward of the whole run, or 0 if none was below 0.
    """
    rewards = replay.without_idle_rows(replay["reward"])
    worst = least_reward if least_reward < 0 else float(rewards.min())
    return max(0.0, float(np.median(rewards)) - worst)


def observation_trails(replay: ReplayBuffer) -> Iterator[tuple[int, np.ndarray]]:
    """Yield some columns of the flattened observations, each with its trail as `History.found_in` takes it.

    A trail [N, 4] holds the column's value at three steps in a row, and the action between the last two. The third
    value is NaN where the episode was over before it.
    """
    if replay["observation"].dtype != np.float32:
        return

    def at_next_step(column: np.ndarray) -> np.ndarray:
        return np.roll(column, -replay.stride)

    observation = replay["observation"].reshape(len(replay), -1)
    next_observation = replay["next_observation"].reshape(len(replay), -1)
    episode_continues = at_next_step(replay["steps_left"]) == replay["steps_left"] - 1
    next_action = at_next_step(replay["action"].reshape(len(replay), -1)[:, 0])

    for column in traced_columns(observation.shape[1]):
        first = observation[:, column]
        second = next_observation[:, column]
        third = np.where(episode_continues, at_next_step(second), np.nan)
        trail = np.stack([first, second, third, next_action], axis=1, dtype=np.float32)
        yield column, replay.without_idle_rows(trail)
