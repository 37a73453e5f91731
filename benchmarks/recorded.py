"""Simulated logs: a given policy that acts at random some of the time."""

from typing import Any

import numpy as np

from varq_torch import Run, Solution
from varq_torch.envs.problem import Problem


def problem_of(source: Run | Solution) -> Problem:
    return source._problem if isinstance(source, Solution) else source._agent.problem


def record(source: Run | Solution, steps: int, seed: int, random: float = 0.4, cut: int = 25) -> dict[str, Any]:
    """About so many steps as d3rlpy's arrays, in whole episodes of at most `cut` steps."""
    problem = problem_of(source)
    player = source.policy()._player
    rng = np.random.default_rng(seed)
    batches = []
    count = 0
    with problem.playing():
        simulator = problem.simulator()
        while count < steps:
            simulator.start(envs := min(simulator.capacity, 512), rng)
            target = player.initial_targets(envs)
            rows = []
            for step in range(length := min(cut, problem.discounting.steps)):
                if simulator.over.all() and not problem.model:  # An environment cannot be stepped any further.
                    break
                observation, valid = problem.observe(simulator)
                live = ~simulator.over
                own, target = player.act(target, observation, problem.discounting.steps - step, simulator.mask)
                action = np.where(
                    rng.random(envs) < random, ((1 + rng.random(valid.shape)) * valid).argmax(axis=1), own
                )
                chance = random / valid.sum(axis=1) + (1 - random) * (action == own)
                target = player.next_targets(target, reward := simulator.step(action))
                ended = simulator.terminated.copy()
                stopped = simulator.over | (step + 1 == length)
                rows.append(
                    (observation, action, reward, ended, stopped & ~ended, simulator.observation.copy(), chance, live)
                )
            *columns, live = (np.stack(column, axis=1) for column in zip(*rows, strict=True))
            batches.append([column[live] for column in columns])
            count += live.sum()
    names = "observations", "actions", "rewards", "terminals", "timeouts", "next_observations", "action_probabilities"
    log = dict(zip(names, map(np.concatenate, zip(*batches, strict=True)), strict=True))
    end = steps + int(np.argmax((log["terminals"] | log["timeouts"])[steps - 1 :]))
    return {name: column[:end] for name, column in log.items()}
