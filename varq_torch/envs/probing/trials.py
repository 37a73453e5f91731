"""A trial is a seeded episode of random actions, recorded so that it can be compared with a replay."""

import copy
from dataclasses import dataclass, field

import numpy as np

from varq_torch.envs.instance import Instance
from varq_torch.envs.seeding import preserve_global_rngs, seed_global_rngs
from varq_torch.envs.simulators.copies import LocalCopies
from varq_torch.envs.simulators.env import EnvSimulator
from varq_torch.envs.simulators.meter import Meter
from varq_torch.envs.simulators.plain import PlainSimulator
from varq_torch.envs.simulators.vector import VectorSimulator
from varq_torch.spaces.interface import Interface
from varq_torch.support.types import Observation

# A trial stops after this many steps, whatever the horizon.
_MAX_STEPS = 500

# At most this many rows of a vector environment play a trial.
_MAX_ROWS = 8


@dataclass
class Trial:
    """A trial records one random episode, or one in each of a few rows. Equal trials showed the same.

    Attributes:
        trace: The bytes of the first observation, and then of each step's reward and observation.
        truncated: True if the environment truncated an episode.
        observations: The observations at which an action was due, as the environment gave them.
        action_space_change: How the action space changed during the trial, if it did.
    """

    trace: list[bytes] = field(default_factory=list)
    truncated: bool = False
    observations: list[Observation] = field(default_factory=list, compare=False)
    action_space_change: str | None = field(default=None, compare=False)

    @property
    def steps(self) -> int:
        return len(self.trace) // 2

    @property
    def first_observation(self) -> bytes:
        return self.trace[0]


def simulator_for(instance: Instance, interface: Interface, horizon: int) -> EnvSimulator:
    """Return a simulator that plays one environment, which is open already."""
    if instance.is_vector:
        rows = min(instance.num_envs, _MAX_ROWS)
        return VectorSimulator(lambda _: instance, rows, interface, horizon, Meter())
    copies = LocalCopies(lambda: instance, interface)
    return PlainSimulator(copies, range(1), interface, horizon, Meter())


def play_trials(interface: Interface, horizon: int, *seeded: tuple[Instance, int]) -> list[Trial]:
    """Play a trial in each instance from its seed, taking a step of each in turn."""
    players = [_TrialPlayer(instance, seed, interface, horizon) for instance, seed in seeded]
    with preserve_global_rngs():
        for step in range(min(horizon, _MAX_STEPS) + 1):
            for player in players:
                player.advance(step)
    return [player.trial for player in players]


class _TrialPlayer:
    """This plays and records one trial, a step at a time."""

    def __init__(self, instance: Instance, seed: int, interface: Interface, horizon: int) -> None:
        self.trial = Trial()
        self._instance = instance
        self._seed = seed
        self._horizon = horizon
        self._simulator = simulator_for(instance, interface, horizon)
        self._rng = np.random.default_rng(seed)

    def advance(self, step: int) -> None:
        """Reset at step 0, and play a random action at any later step until the episode is over."""
        simulator = self._simulator
        if step > 0 and simulator.over.all():
            return

        # Copies may share the global generators, so those are seeded at each step.
        seed_global_rngs(1000 * self._seed + step)
        if step == 0:
            simulator.start(simulator.capacity, self._rng)
        else:
            rewards = simulator.step_at_random(self._rng)
            self.trial.trace.append(rewards.tobytes())
        self._record(step)

    def _record(self, step: int) -> None:
        """Add to the trial what the environment shows at this step."""
        trial = self.trial
        simulator = self._simulator
        trial.trace.append(simulator.observation.tobytes())
        trial.truncated = bool((simulator.over & ~simulator.terminated).any())
        if not trial.action_space_change:
            trial.action_space_change = self._instance.action_space_change()

        if step >= self._horizon or simulator.over.all():  # A last observation may be anything.
            return
        observation = copy.deepcopy(self._instance.output.observation)
        if isinstance(simulator, VectorSimulator):
            trial.observations.extend(simulator.live_rows(observation))
        else:
            trial.observations.append(observation)
