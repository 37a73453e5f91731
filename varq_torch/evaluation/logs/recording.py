"""Writing played episodes as a log."""

from pathlib import Path
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.problem import Problem
from varq_torch.evaluation.rollout import Step, fresh_episodes
from varq_torch.policies.player import Player
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.support.files import write_csv


def write_log(path: Path, problem: Problem, player: Player, episodes: int, seed: int, alpha: float) -> None:
    """The first of the episodes that measuring plays, in the environment's own ids."""
    steps: list[list[np.ndarray]] = []
    interface = problem.interface

    def watch(step: Step) -> None:
        if step.begins_all:
            steps.clear()
        simulator = step.simulator
        count = len(step.live)
        cut = ~simulator.terminated & (simulator.over | (step.number + 1 == problem.most_steps))
        columns = step.episodes.start + np.arange(count), np.full(count, step.number), step.before, step.actions
        more = step.reward, simulator.observation, simulator.terminated, cut
        steps.append([column[step.live] for column in (*columns, *more)])

    fresh_episodes(problem, player, episodes, seed, alpha, watch=watch)
    joined = [np.concatenate(column) for column in zip(*steps, strict=True)]
    episode, step, before, action, reward, after, ended, cut = (each[np.lexsort(joined[1::-1])] for each in joined)

    def shown(packed: np.ndarray) -> list[Any]:
        if isinstance(interface.observation_space, Discrete):
            return [problem.state_names()[packed]]
        return list((packed.reshape(len(packed), -1) + (0 if interface.offset is None else interface.offset)).T)

    seen = shown(before)
    names = ["state"] if before.ndim == 1 else [f"observation_{place}" for place in range(len(seen))]
    actions = interface.actions
    titles = ["action"]
    played = (
        list(actions.numbers(action.astype(float)).T)
        if isinstance(actions, ContinuousActions)
        else [problem.action_names()[action]]
    )
    titles = [f"action_{place}" for place in range(len(played))] if played[1:] else titles
    header = ["episode", "step", *names, *titles, "reward", *(f"next_{name}" for name in names)]
    columns = episode, step, *seen, *played, reward, *shown(after), 1 * ended, 1 * cut
    rows = zip(*(column.tolist() for column in (*columns, np.ones(len(step), int))), strict=True)
    write_csv(path, [*header, "terminated", "truncated", "action_probability"], rows)
