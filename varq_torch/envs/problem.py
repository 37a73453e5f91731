"""What is to be solved: a known model or a real environment, with a discount and a horizon."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.arrays import made
from varq_torch.envs.gym_model import has_model
from varq_torch.envs.pool import EnvPool
from varq_torch.envs.registry import TASKS, task_named
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Discounting
from varq_torch.support.seeds import Stream
from varq_torch.tabular.model import TabularMDP

MODEL_EPISODES = 100_000  # a model is cheap to simulate
REAL_EPISODES = 20_000
MEASURING_STEPS = 400_000


@dataclass(frozen=True)
class Starts:
    """Where episodes begin: a model's start distribution, or a sample of an environment's."""

    observation: np.ndarray  # packed
    mask: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    name: str
    discounting: Discounting
    interface: Interface
    pool: EnvPool | None  # of the user's environment, if they gave one
    test: "Problem | None" = field(default=None, kw_only=True)  # where policies are measured, if not here
    horizon_given: bool = field(default=True, kw_only=True)  # by the user; otherwise it must end no episode in silence
    # The marks of every log that the weights have learned from. None if an older format did not keep them.
    learned_rows: tuple[np.ndarray, ...] | None = field(default=(), kw_only=True)

    @abstractmethod
    def simulator(self) -> Simulator:
        """Where policies are tried."""

    @abstractmethod
    def starts(self, seed: int) -> Starts: ...

    @abstractmethod
    def known_model(self, purpose: str) -> TabularMDP:
        """Or an error that says why there is none."""

    def training_simulator(self, envs: int) -> Simulator:
        return self.simulator()

    @property
    def playable(self) -> bool:
        return True

    @property
    def tabular(self) -> TabularMDP | None:
        """A model over whose states a policy can be worked out at once, if there is one."""
        return self.model

    @property
    def model(self) -> TabularMDP | None:
        """The true model, if it is known."""
        return None

    @property
    def record(self) -> dict[str, Any] | None:
        """What is noted of its log, if it is known only from one."""
        return None

    def source(self, table: bool) -> str:
        """Where a table's transitions come from by default, or a network's."""
        return "sweep" if table and self.tabular else "online"

    def measured_episodes(self, real: bool = False, steps: int | None = None) -> int:
        """How many fresh episodes by default. A real environment gets about so many `steps`, at the length that
        training showed; otherwise `MEASURING_STEPS`, at the horizon.
        """
        length = (steps and self.pool and self.pool.length) or self.discounting.steps
        return min(REAL_EPISODES, int((steps or MEASURING_STEPS) / min(length, 2000)))

    def calibration_episodes(self) -> int:
        """Likewise for calibration, which in a real environment also has a budget of steps."""
        return 60_000

    def best_var(self, alpha: float) -> float | None:
        """Where a task without a tabular model knows it."""
        return None

    def estimator(self) -> str | None:
        """The best that can judge a policy without playing it."""
        return None

    def with_data(self, data: Any, named: dict[str, Any] | None = None, later: bool = False) -> Self:
        """A saved problem with its log, which the user has passed again; or if it may be, with a `later` one."""
        raise InputError("The run was not trained on a log, and takes no data.")

    @property
    def closing(self) -> TabularMDP | None:
        """The model of the last step before the horizon, if that differs from `tabular`."""
        return None

    @property
    def restricts(self) -> bool:
        """Whether `allowed` has anything to say."""
        return bool(self.model or self.record)

    def state_names(self) -> np.ndarray:
        """The user's own id of each state of a Discrete space."""
        space: Any = self.interface.observation_space
        return np.arange(space.n) + space.start

    def action_names(self) -> np.ndarray:
        """Likewise of each action. A combination goes by its number."""
        actions = self.interface.actions
        numbers = np.arange(self.interface.actions.count)
        return actions.members(numbers) if actions.simple else numbers

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        """[B, actions]: the valid actions, as far as is known without being given a mask."""
        return np.ones((len(observation), self.interface.actions.count), bool)

    def observe(self, simulator: Simulator) -> tuple[np.ndarray, np.ndarray]:
        """Copies of the simulator's packed observations and of their action masks."""
        observation = simulator.observation.copy()
        return observation, self.allowed(observation) if simulator.mask is None else simulator.mask.copy()

    @property
    def most_steps(self) -> int:
        """For how long an episode is played. One may go on past a horizon that the user did not give."""
        return (self.pool and self.pool.patience) or self.discounting.steps

    @property
    def env_steps(self) -> int:
        """Steps played so far in the user's environment."""
        return self.pool.meter.steps if self.pool else 0

    @contextmanager
    def playing(self) -> Iterator[None]:
        """Whatever environments the block makes are closed at its end."""
        try:
            yield
        finally:
            for pool in self.all_pools:
                pool.close()

    @property
    def all_pools(self) -> list[EnvPool]:
        return [each.pool for each in (self, self.test) if each and each.pool]

    def twin(self) -> Self:
        """Return the same problem without its test, and with copies of its own. Playing it leaves this one as it is."""
        interface = replace(self.interface)
        return replace(self, interface=interface, pool=self.pool and self.pool.twin(interface), test=None)

    def share_among(self, workers: int | None) -> None:
        for pool in self.all_pools:
            pool.workers = workers or 1

    @property
    def info(self) -> TaskInfo:
        """What a policy keeps of it."""
        interface = self.interface
        discounting = self.discounting
        mdp = self.tabular
        own: dict[str, Any] = {"origin": "log" if self.record else "model" if self.model else "environment"}
        own["action_names"] = None if interface.actions.width else self.action_names()
        if mdp:
            own |= {"valid": mdp.action_mask, "terminal": mdp.terminal}
            own |= {"state_names": mdp.state_ids, "action_names": mdp.action_ids}
        return TaskInfo(interface, discounting.gamma, discounting.horizon, discounting.steps, self.horizon_given, **own)

    def describe(self) -> dict[str, Any]:
        """The problem's part of a report. `start` is a state id, or None when the start is random."""
        return {"env": self.name, "gamma": self.discounting.gamma, "horizon": self.discounting.horizon, "start": None}


@dataclass(frozen=True, eq=False)
class ModelProblem(Problem):
    """Policies are tried on the model, which is far faster. Online training plays the environment, if there is one."""

    mdp: TabularMDP
    last_step: TabularMDP | None = None  # a log's model may differ there

    @classmethod
    def of(cls, name: str, discounting: Discounting, mdp: TabularMDP) -> Self:
        return cls(name, discounting, Interface(Discrete(mdp.states), Discrete(mdp.actions)), None, mdp)

    def simulator(self) -> Simulator:
        return ModelSimulator(self.mdp, self.last_step, self.discounting.steps)

    def training_simulator(self, envs: int) -> Simulator:
        if self.pool is None:
            return self.simulator()
        if not has_model(self.pool.make, self.mdp):
            raise InputError(f"{self.name} now has another model than the run began with. Pass the same one with env=.")
        return self.pool.simulator(envs)

    def starts(self, seed: int) -> Starts:
        states = np.flatnonzero(self.mdp.start)
        return Starts(states, self.allowed(states), self.mdp.start[states])

    def known_model(self, purpose: str) -> TabularMDP:
        return self.mdp

    @property
    def model(self) -> TabularMDP:
        return self.mdp

    def measured_episodes(self, real: bool = False, steps: int | None = None) -> int:
        return super().measured_episodes() if real else MODEL_EPISODES

    def calibration_episodes(self) -> int:
        return 300_000

    def state_names(self) -> np.ndarray:
        return self.mdp.state_ids

    def action_names(self) -> np.ndarray:
        return self.mdp.action_ids

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        return self.mdp.action_mask[observation]

    def describe(self) -> dict[str, Any]:
        starts = self.mdp.state_ids[self.mdp.start > 0].tolist()
        return super().describe() | {"start": starts[0] if len(starts) == 1 else None}


@dataclass(frozen=True, eq=False)
class EnvProblem(Problem):
    pool: EnvPool
    why_no_model: str = "the run holds none"

    def simulator(self) -> Simulator:
        return self.pool.simulator()

    def training_simulator(self, envs: int) -> Simulator:
        return self.pool.simulator(envs)

    def starts(self, seed: int) -> Starts:
        simulator = self.simulator()
        rng = Stream.TRAINING.rng(seed, 2)
        seen = []
        count = 32 if self.pool.habits.memory else 256  # a history has only so many days
        for first in range(0, count, simulator.capacity):
            simulator.start(min(simulator.capacity, count - first), rng)
            seen.append(self.observe(simulator))
        observation, mask = map(np.concatenate, zip(*seen, strict=True))
        return Starts(observation, mask, np.full(count, 1 / count))

    def known_model(self, purpose: str) -> TabularMDP:
        raise InputError(f"To {purpose}, the model of {self.name} must be known, but {self.why_no_model}.")

    @property
    def info(self) -> TaskInfo:
        return replace(super().info, no_model=self.why_no_model)

    def best_var(self, alpha: float) -> float | None:
        env, arguments = self.pool.source  # a wrapped task is another one, whatever its name
        name = task_named(env)
        if name not in TASKS or arguments is None:
            return None
        task = made(TASKS[name], **arguments)
        return task.optimum(alpha, arguments.get("grid")) if self.discounting == Discounting(1, task.horizon) else None

    @property
    def playable(self) -> bool:
        return self.pool.available
