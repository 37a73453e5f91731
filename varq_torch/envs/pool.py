"""A pool holds the open copies of a user's environment, and hands out the simulators that play them.

These words recur in this package:

- A *plain* environment is a `gymnasium.Env`. Each of its open *copies* plays one episode, and has a numbered *slot*.
- A *vector* environment plays many episodes at once, each in a *row*.
- *Spare* copies or rows are those that training's open episodes do not hold.
- An environment has *carryover* if an episode may depend on more than its seed, for instance on earlier episodes.
- It is *stateful* if a seeded replay has shown such a difference. Walking through a recorded history does that.
- The `Profile` is what probing finds each time that it is opened. The `EnvFacts` are what a run saves about it.
"""

import copy
import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple, Self

import numpy as np
from gymnasium.vector import VectorEnv

from varq_torch.envs.factory import EnvFactory, EnvKwargs, GymEnv, UserObject, missing_env, open_env, takes_num_envs
from varq_torch.envs.facts import EnvFacts
from varq_torch.envs.instance import Instance
from varq_torch.envs.introspection import digest
from varq_torch.envs.probing.probe import probe
from varq_torch.envs.profile import Carryover, Cause, Profile
from varq_torch.envs.scheduling import Schedule
from varq_torch.envs.simulators.base import Simulator
from varq_torch.envs.simulators.copies import LocalCopies, WorkerCopies
from varq_torch.envs.simulators.env import EnvSimulator
from varq_torch.envs.simulators.meter import Meter
from varq_torch.envs.simulators.plain import PlainSimulator
from varq_torch.envs.simulators.vector import VectorSimulator
from varq_torch.exceptions import BoundWarning, EnvWarning
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import warn
from varq_torch.support.types import JsonObject


class EnvSource(NamedTuple):
    """This is an environment and its arguments as the user passed them. They open it again, with any wrappers."""

    env: object
    kwargs: EnvKwargs | None = None


class EnvPool:
    """A pool makes copies of an environment when they are needed, and keeps them open until `close`.

    Training has copies of its own, or a vector environment of its own, unless only one may exist. Then other episodes
    borrow it. Code outside this class reads its attributes, and changes them only through its methods.

    Attributes:
        factory: Makes a copy of the environment.
        interface: Reads the environment's observations and actions.
        horizon: The steps that a policy plans for.
        max_envs: The most episodes that may run at once, if there is a cap.
        source: What the user passed.
        arguments: The arguments with which a saved run makes the environment from its id. They are None if it has no
            id, or JSON cannot hold them.
        facts: What a run saves about the environment.
        meter: Counts the steps and the episodes that have been played.
    """

    def __init__(
        self,
        factory: EnvFactory,
        interface: Interface,
        horizon: int,
        max_envs: int | None = None,
        *,
        source: EnvSource | None = None,
        arguments: JsonObject | None = None,
        facts: EnvFacts | None = None,
        episodes_played: int = 0,
    ) -> None:
        if isinstance(factory, UserObject) and not isinstance(factory.env, VectorEnv):
            max_envs = 1
        self.factory = factory
        self.interface = interface
        self.horizon = horizon
        self.max_envs = max_envs
        self.source = source or EnvSource(factory)
        self.arguments = arguments
        self.facts = facts or EnvFacts()
        self.meter = Meter(episodes_played)

        self._workers = 1
        self._restarts_ended_rows = False  # It is True once an `ArrayEnv` has failed to step rows that were over.
        self._reserved = 0  # This many copies, or rows, hold training's open episodes.
        self._borrowed = False  # It is True if other episodes have since been played in those.
        self._plain_copies: LocalCopies | WorkerCopies | None = None
        self._vector_envs: dict[bool, Instance] = {}  # The key is True for training's own.

    @classmethod
    def without_env(
        cls, interface: Interface, horizon: int, *, max_envs: int | None = None, facts: EnvFacts | None = None
    ) -> Self:
        """Return a pool that only holds facts. Playing it raises an error that asks for the environment."""
        return cls(missing_env, interface, horizon, max_envs=max_envs, facts=facts)

    def clone(self, interface: Interface) -> Self:
        """Return a pool of the same environment that has no copy open yet, and shares this one's profile."""
        if self.available:
            _ = self.profile
        other = copy.copy(self)
        other.interface = interface
        other.meter = Meter(self.meter.episodes)
        other._forget_copies()
        return other

    # What is known of the environment

    @cached_property
    def profile(self) -> Profile:
        """The environment is probed when this is first read, so that a saved run can be opened without it."""
        return probe(
            self.factory,
            self.interface,
            self.horizon,
            max_envs=self.max_envs,
            single=self._single,
            independent=self.facts.independent,
        )

    @property
    def available(self) -> bool:
        """This is False for a saved run whose environment has not been passed again."""
        return self.factory is not missing_env

    @property
    def uses_user_object(self) -> bool:
        """This is True if the user's own object is played, and no copies are made."""
        return isinstance(self.factory, UserObject)

    @property
    def resizable(self) -> bool:
        """This is True if the pool chooses the number of a vector environment's rows."""
        return takes_num_envs(self.factory)

    @property
    def digest(self) -> str:
        """This hash changes with the environment's settings, its data and its code."""
        if self.profile.is_vector:
            return digest(self.factory)
        return self.profile.digest

    @property
    def episodes_played(self) -> int:
        """This counts the episodes played so far; for a vector environment, those of one row."""
        return math.ceil(self.meter.episodes)

    def open_env(self) -> AbstractContextManager[GymEnv]:
        """Make a copy that is no part of the pool, and close it after the block."""
        return open_env(self.factory)

    # Updating the facts

    def settle(self, *, horizon: int, max_steps: int | None) -> None:
        """Finish opening: fix the length of episodes, and note in the facts what the profile says."""
        self.horizon = horizon
        self.facts = replace(
            self.facts,
            max_steps=max_steps,
            carryover=self.profile.carryover,
            history_digest=self.digest if self.profile.stateful else None,
        )

    def allow_steps(self, max_steps: int) -> None:
        """Let episodes go on for so many steps, whatever horizon a policy plans for."""
        self.facts = replace(self.facts, max_steps=max_steps)

    def record_training(self, *, known_loss: float, mean_length: float | None) -> None:
        """Note the worst step that training has seen, unless a worse one is known, and its episodes' mean length."""
        self.facts = replace(self.facts, known_loss=max(self.facts.known_loss, known_loss), mean_length=mean_length)

    def expect_length(self, mean_length: float | None) -> None:
        """Take the mean length of episodes from a similar environment in which the run was trained."""
        self.facts = replace(self.facts, mean_length=mean_length)

    def warm_start_from(self, earlier: "EnvPool") -> None:
        """Keep an earlier run's known loss. If both walk through the same history, go on from where that stopped."""
        self.facts = replace(self.facts, known_loss=earlier.facts.known_loss)
        if self.digest == earlier.facts.history_digest:
            self.meter.episodes = earlier.meter.episodes

    def take_over_from(self, saved: "EnvPool") -> None:
        """Stand in for a saved run's pool, whose environment the user has passed again to open this one."""
        self.interface = saved.interface
        self.arguments = saved.arguments
        self.meter.episodes = saved.meter.episodes
        self.facts = replace(
            self.facts,
            known_loss=saved.facts.known_loss,
            mean_length=saved.facts.mean_length,
            history_digest=saved.facts.history_digest,
        )

    # How many episodes run side by side

    @property
    def sequential(self) -> bool:
        """This is True if measured episodes come from one copy, one after another."""
        return self._carryover is not None

    @property
    def rows_take_turns(self) -> bool:
        """This is True if a vector environment's rows may differ and keep state, so that they are measured in turn.

        The rows that wait then play a fixed action, and not the policy.
        """
        keeps_state = self._carryover is not None and self._carryover.cause is Cause.KEEPS_STATE
        several_rows = (self.profile.max_rows or 1) > 1
        return keeps_state and several_rows and not self.profile.identical_rows

    @property
    def max_parallel(self) -> int | None:
        """This is the most episodes that training may play side by side, or None if there is no such number."""
        return self._schedule.max_parallel

    @property
    def default_parallel(self) -> int:
        """This many episodes are played side by side unless the user says otherwise."""
        return self._schedule.default_parallel

    def set_workers(self, workers: int | None) -> None:
        """Have so many processes step the plain copies that are opened from now on."""
        self._workers = workers or 1

    # Simulators

    def simulator(self, capacity: int | None = None) -> EnvSimulator:
        """Return a simulator for calibration or learning curves, which plays at most `capacity` episodes at once."""
        if self.profile.is_vector:
            simulator: EnvSimulator = self._spare_vector_simulator(capacity)
        else:
            slots = self._schedule.spare_slots(self._reserved)[:capacity]
            self._borrowed = slots.start < self._reserved
            simulator = self._plain_simulator(slots, workers=1 if capacity == 1 else self._workers)
        simulator.may_run_out = self.profile.stateful or self.sequential
        return simulator

    def training_simulator(self, envs: int) -> EnvSimulator:
        """Return a simulator for training, and reserve `envs` copies or rows for its open episodes."""
        self._reserved = envs
        self._borrowed = False
        if self.profile.is_vector:
            vector = self._vector_simulator(envs, for_training=self._schedule.training_has_own_vector_env)
            vector.log = []
            simulator: EnvSimulator = vector
        else:
            simulator = self._plain_simulator(range(envs), self._workers)
        simulator.may_run_out = self.profile.stateful
        return simulator

    def measuring_simulator(self, episodes: int, alpha: float, one_at_a_time: bool = False) -> EnvSimulator:
        """Return a simulator for so many `episodes` whose metrics are reported. Afterwards, call `detect_carryover`."""
        if not self.sequential:
            capacity = 1 if one_at_a_time else self._schedule.rows_per_reset(episodes, alpha)
            return self.simulator(capacity)

        if not self.profile.stateful:
            self.close()  # A new copy begins where the user's own loop would.
        if self.rows_take_turns:
            warn(
                "The rows of the vector environment may differ, so they take turns, and those that wait play a "
                "fixed action. What they carry over may depend on it, so there is no bound. To get one, measure on a "
                "plain environment.",
                BoundWarning,
            )
        return self.simulator(capacity=1)

    def detect_carryover(self) -> bool:
        """Return whether copies that played side by side kept state after all. If so, the pool becomes `sequential`."""
        if self.sequential or self.facts.independent or self.profile.built_in:
            return False

        if self._plain_copies:
            carried = self._plain_copies.carried_attributes()
        else:
            carried = [name for instance in self._vector_envs.values() for name in instance.carried_attributes()]
        if not carried:
            return False

        carryover = Carryover.blaming(Cause.KEEPS_STATE, carried)
        self.facts = replace(self.facts, carryover=carryover)
        warn(
            f"The environment {carryover.describe()}, so it is measured again, by one copy that plays in turn.",
            EnvWarning,
        )
        return True

    def restart_ended_rows(self, simulator: Simulator) -> None:
        """Have this simulator and all later ones reset an `ArrayEnv`'s ended rows. Call it after `NeedsRestarts`."""
        assert isinstance(simulator, VectorSimulator)
        self._restarts_ended_rows = True
        simulator.leaves_ended_rows = False

    @property
    def is_training(self) -> bool:
        """This is True while copies are reserved for training's open episodes."""
        return self._reserved > 0

    def pop_was_borrowed(self) -> bool:
        """Return whether other episodes have borrowed training's copies since the last call, and so ended its own."""
        borrowed = self._borrowed
        self._borrowed = False
        return borrowed

    def release_training_envs(self) -> None:
        """Free training's copies for other episodes."""
        self._reserved = 0

    @contextmanager
    def uncounted(self) -> Iterator[None]:
        """Leave the block's episodes out of the run's counts, and close the copies that played them."""
        meter = self.meter
        self.meter = Meter()
        try:
            yield
        finally:
            self.close()
            self.meter = meter

    def close(self) -> None:
        """Close all open copies, even if one of them fails to close. The pool can be used again."""
        with ExitStack() as closing:
            if self._plain_copies:
                closing.callback(self._plain_copies.close)
            for instance in self._vector_envs.values():
                closing.callback(instance.close)
            self._forget_copies()

    # Opening copies

    @cached_property
    def _schedule(self) -> Schedule:
        return Schedule(self.profile, self.max_envs, resizable=self.resizable, single=self._single)

    def _forget_copies(self) -> None:
        self._reserved = 0
        self._plain_copies = None
        self._vector_envs = {}

    @property
    def _carryover(self) -> Carryover | None:
        return self.facts.carryover or self.profile.carryover

    @property
    def _single(self) -> bool:
        """This is True if only one copy may be open at a time."""
        return self.max_envs == 1 or self.uses_user_object

    def _episodes_to_skip(self) -> int:
        """Return how often to reset a new copy, so that it goes on in a history from where the earlier ones stopped."""
        if self.profile.stateful and not self.uses_user_object:
            return self.episodes_played
        return 0

    def _plain_simulator(self, slots: range, workers: int) -> PlainSimulator:
        """Return a simulator of these slots. The number of `workers` counts only if no copies are open yet."""
        if not self._plain_copies:
            open_instance = partial(Instance.open, self.factory, self.profile.base_seed)
            workers = min(workers, self.max_parallel or workers)
            if workers > 1:
                self._plain_copies = WorkerCopies(open_instance, self.interface, workers)
            else:
                self._plain_copies = LocalCopies(open_instance, self.interface)
            for seed in range(self._episodes_to_skip()):
                self._plain_copies.reset([0], np.array([seed]))
        return PlainSimulator(self._plain_copies, slots, self.interface, self.horizon, self.meter)

    def _spare_vector_simulator(self, capacity: int | None) -> VectorSimulator:
        """Return a simulator for episodes other than training's."""
        self._borrowed = self.is_training and not self._schedule.training_has_own_vector_env
        simulator = self._vector_simulator(capacity or self.max_parallel or 1, for_training=False)
        simulator.keeps_autoresets = capacity == 1 and self.sequential
        simulator.uses_one_row = simulator.keeps_autoresets and self.profile.identical_rows
        simulator.leaves_ended_rows = not self._restarts_ended_rows
        return simulator

    def _vector_simulator(self, capacity: int, for_training: bool) -> VectorSimulator:
        """Return a simulator of training's own vector environment, or else of the spare one."""
        instance_for = partial(self._vector_env, for_training)
        simulator = VectorSimulator(instance_for, capacity, self.interface, self.horizon, self.meter)
        simulator.correlated_rows = not self.profile.independent_rows
        return simulator

    def _vector_env(self, for_training: bool, episodes: int) -> Instance:
        """Return training's own vector environment or the other one, with rows for at least so many `episodes`."""
        rows = self._schedule.rows_to_open(episodes, for_training)
        instance = self._vector_envs.get(for_training)
        if instance and self._schedule.resizable and instance.num_envs != rows:
            self._vector_envs.pop(for_training).close()

        if for_training not in self._vector_envs:
            self._vector_envs[for_training] = Instance.open(self.factory, self.profile.base_seed, rows)
            for seed in range(self._episodes_to_skip()):
                self._vector_envs[for_training].reset(seed)
        return self._vector_envs[for_training]
