"""This module writes the episodes that a policy plays as a log, in a CSV file that `train(data=...)` reads."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.rollout import Step, fresh_episodes
from varq_torch.policies.player import Player
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.support.files import write_csv


class _Transitions(NamedTuple):
    """This holds steps that were played, with a row for each. Observations and actions are as the policy has them."""

    episode: np.ndarray
    step: np.ndarray
    observation: np.ndarray
    action: np.ndarray
    reward: np.ndarray
    next_observation: np.ndarray
    terminated: np.ndarray
    truncated: np.ndarray


def write_log(path: Path, problem: Problem, player: Player, episodes: int, seed: int, alpha: float) -> None:
    """Write the first `episodes` of those that measuring plays with this seed, in the environment's own ids."""
    played = _record(problem, player, episodes, seed, alpha)
    next_observation = _observation_columns(problem, played.next_observation)
    columns = {
        "episode": played.episode,
        "step": played.step,
        **_observation_columns(problem, played.observation),
        **_action_columns(problem, played.action),
        "reward": played.reward,
        **{f"next_{title}": column for title, column in next_observation.items()},
        "terminated": played.terminated.astype(int),
        "truncated": played.truncated.astype(int),
        "action_probability": np.ones(len(played.step), int),  # the policy is deterministic
    }
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    write_csv(path, list(columns), rows)


def _record(problem: Problem, player: Player, episodes: int, seed: int, alpha: float) -> _Transitions:
    """Play fresh episodes, and return their steps, episode after episode."""
    batches: list[list[np.ndarray]] = []

    def watch(step: Step) -> None:
        if step.begins_all:  # the episodes may be played again from the start
            batches.clear()
        simulator = step.simulator
        count = len(step.live)
        is_last_step = step.number + 1 == problem.max_steps
        batch = _Transitions(
            episode=step.episodes.start + np.arange(count),
            step=np.full(count, step.number),
            observation=step.before,
            action=step.actions,
            reward=step.reward,
            next_observation=simulator.observation,
            terminated=simulator.terminated,
            truncated=~simulator.terminated & (simulator.over | is_last_step),
        )
        batches.append([column[step.live] for column in batch])

    fresh_episodes(problem, player, episodes, seed, alpha, watch=watch)
    played = _Transitions._make(np.concatenate(parts) for parts in zip(*batches, strict=True))
    order = np.lexsort((played.step, played.episode))
    return _Transitions._make(column[order] for column in played)


def _observation_columns(problem: Problem, packed: np.ndarray) -> dict[str, np.ndarray]:
    """Return packed observations [N, ...] as columns by their titles: the state's id, or each of its numbers."""
    interface = problem.interface
    if isinstance(interface.observation_space, Discrete):
        return {"state": problem.state_names()[packed]}
    numbers = packed.reshape(len(packed), -1) + (0 if interface.offset is None else interface.offset)
    if packed.ndim == 1:  # It is a Box of a single number.
        return {"state": numbers[:, 0]}
    return {f"observation_{index}": column for index, column in enumerate(numbers.T)}


def _action_columns(problem: Problem, action: np.ndarray) -> dict[str, np.ndarray]:
    """Return actions [N, ...] as columns by their titles: the action's id, or each dimension of a continuous action."""
    actions = problem.interface.actions
    if not isinstance(actions, ContinuousActions):
        return {"action": problem.action_names()[action]}
    dimensions = actions.to_env_units(action.astype(float)).T
    if len(dimensions) == 1:
        return {"action": dimensions[0]}
    return {f"action_{index}": column for index, column in enumerate(dimensions)}
