"""A problem is what is to be solved: a known model or a real environment, with a discount and a horizon."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.factory import missing_env
from varq_torch.envs.history.calendar import Calendar
from varq_torch.envs.history.periods import Period, Periods, Split
from varq_torch.envs.history.simulator import PeriodFactory, PeriodSimulator
from varq_torch.envs.opening.gym_model import has_model
from varq_torch.envs.pool import EnvPool
from varq_torch.envs.registry import TASKS, short_task_name
from varq_torch.envs.simulators import ModelSimulator, Simulator
from varq_torch.envs.tasks.base import make_task
from varq_torch.policies.task import Origin, TaskInfo
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.returns import Discounting
from varq_torch.support.seeds import Stream, TrainingPart
from varq_torch.support.types import JsonObject
from varq_torch.tabular.model import TabularMDP

# By default a policy is measured on this many episodes of a model, which is cheap to simulate.
MODEL_EPISODES = 100_000

# In a real environment it gets about this many steps, and at most this many episodes.
MEASURING_STEPS = 400_000
REAL_EPISODES = 20_000

# That budget counts an episode as at most this many steps, so that long episodes are not too few.
_MAX_COUNTED_LENGTH = 2000

# Calibration plays at most this many episodes by default.
_REAL_CALIBRATION_EPISODES = 60_000
_MODEL_CALIBRATION_EPISODES = 300_000

# This many resets sample an environment's start states. One that walks through a history has only so many days.
_START_SAMPLES = 256
_STATEFUL_START_SAMPLES = 32

# Every prediction reads all the actions of all those starts. With very many actions there are fewer starts, so that
# they have about this many in all.
_MOST_START_ACTIONS = 2**15
_LEAST_START_SAMPLES = 16


@dataclass(frozen=True)
class Starts:
    """This says where episodes begin. It is a model's start distribution, or a sample of an environment's.

    Attributes:
        observation: [starts, ...], packed.
        mask: [starts, actions], True for valid actions.
        weight: [starts], the probabilities.
    """

    observation: np.ndarray
    mask: np.ndarray
    weight: np.ndarray


@dataclass(frozen=True, eq=False)
class Problem(ABC):
    """A problem is a task with its discount and horizon. Its subclasses know it by a model, an environment or a log.

    Attributes:
        name: The name that reports show.
        discounting: The discount and the horizon.
        interface: Reads observations, actions and masks.
        pool: The copies of the user's environment, if they gave one.
        test: The problem in which policies are measured, if not in this one.
        horizon_given: True if the user gave the horizon. Otherwise it must end no episode without a warning.
        learned_rows: The fingerprints of the rows of every log that the weights have learned from. It is None if an
            older format did not keep them.
        split: How a history that is opened to match this problem is split, if not by default.
        periods: The periods of a `HistoryEnv`. Its `pool` then plays only the training period.
        used_days: The periods of any history that shape a run's policy, those of earlier runs included.
    """

    name: str
    discounting: Discounting
    interface: Interface
    pool: EnvPool | None
    test: "Problem | None" = field(default=None, kw_only=True)
    horizon_given: bool = field(default=True, kw_only=True)
    learned_rows: tuple[np.ndarray, ...] | None = field(default=(), kw_only=True)
    split: Split | None = field(default=None, kw_only=True)
    periods: Periods | None = field(default=None, kw_only=True)
    used_days: tuple[Period, ...] = field(default=(), kw_only=True)

    # Playing

    @abstractmethod
    def simulator(self) -> Simulator:
        """Return a simulator in which policies are tried."""

    def training_simulator(self, envs: int) -> Simulator:
        """Return a simulator in which training plays so many episodes side by side."""
        return self.simulator()

    @abstractmethod
    def starts(self, seed: int) -> Starts:
        """Return where episodes begin. If that must be sampled, the `seed` decides the sample."""

    @property
    def playable(self) -> bool:
        """This is False for a saved run that needs its environment to be passed again."""
        return True

    def observe(self, simulator: Simulator) -> tuple[np.ndarray, np.ndarray]:
        """Return copies of the simulator's packed observations and of their action masks."""
        observation = simulator.observation.copy()
        if simulator.mask is None:
            return observation, self.allowed(observation)
        return observation, simulator.mask.copy()

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        """Return [B, actions] flags for the valid actions, as far as they are known without being given a mask."""
        return np.ones((len(observation), self.interface.actions.count), bool)

    @property
    def restricts(self) -> bool:
        """This is True if `allowed` may forbid an action."""
        return bool(self.model or self.record)

    @property
    def max_steps(self) -> int:
        """An episode is played for at most so many steps. It may go on past a horizon that the user did not give."""
        if self.pool and self.pool.facts.max_steps:
            return self.pool.facts.max_steps
        return self.discounting.steps

    @property
    def env_steps(self) -> int:
        """This counts the steps played so far in the user's environment."""
        return self.pool.meter.steps if self.pool else 0

    @property
    def all_pools(self) -> list[EnvPool]:
        """These are the pools of this problem and of its test, where they have one."""
        return [problem.pool for problem in (self, self.test) if problem and problem.pool]

    @contextmanager
    def playing(self) -> Iterator[None]:
        """Close whatever environments the block makes, at its end."""
        try:
            yield
        finally:
            for pool in self.all_pools:
                pool.close()

    def set_workers(self, workers: int | None) -> None:
        """Have so many processes step the copies of the environment, and of the test environment."""
        for pool in self.all_pools:
            pool.set_workers(workers)

    def clone(self) -> Self:
        """Return the same problem without its test, and with copies of its own. Playing it leaves this one as it is."""
        interface = replace(self.interface)
        pool = self.pool.clone(interface) if self.pool else None
        return replace(self, interface=interface, pool=pool, test=None)

    # Histories

    @property
    def calendar(self) -> Calendar:
        """These are the days of a history."""
        return self._period_factory.calendar

    def reporting(self, period: str | None = None, split: Split | None = None) -> Self:
        """Return the problem with another period to be measured on, which may be one of another `split`.

        Training and calibration keep their own periods. With a test environment, it is that one's period.
        """
        if period is None and split is None:
            return self
        if self.test:
            return replace(self, test=self.test.reporting(period, split))
        if self.periods is None:
            setting = "period" if split is None else "split"
            raise InputError(f"{setting} is for a HistoryEnv, and {self.name} is none.")

        periods = self.periods
        if split is not None:
            periods = Periods.of(self.calendar, split, periods.horizon, periods.lookback)
        return replace(self, periods=replace(self.periods, reported=periods.named(period or "test")))

    def backtest_simulator(self, first_days: range, one_at_a_time: bool = False) -> Simulator:
        """Return a simulator of a history that plays these first days, in order."""
        assert self.pool is not None
        profile = self.pool.profile
        most_rows = None
        if one_at_a_time or profile.shares_draws:
            most_rows = 1
        elif profile.draws and not profile.independent_rows:  # Only episodes that overlap anyway may share a draw.
            most_rows = self.discounting.steps
        return self._period_simulator(first_days, in_order=True, most_rows=most_rows)

    def _period_simulator(self, first_days: range, in_order: bool, most_rows: int | None = None) -> Simulator:
        pool = self.pool
        assert pool is not None
        factory = PeriodFactory(self._period_factory.env, first_days)
        capacity = min(pool.max_parallel or 1, most_rows or len(first_days))
        return PeriodSimulator(
            factory, in_order, pool.profile.base_seed, capacity, pool.interface, pool.horizon, pool.meter
        )

    @property
    def _period_factory(self) -> PeriodFactory:
        """This is the factory of a history's pool. A saved run has none until the history is passed again."""
        factory = self.pool.factory if self.pool else None
        if not isinstance(factory, PeriodFactory):
            missing_env()
        return factory

    # Models and logs

    @property
    def model(self) -> TabularMDP | None:
        """This is the true model, if it is known."""
        return None

    @abstractmethod
    def known_model(self, purpose: str) -> TabularMDP:
        """Return a model, or raise an `InputError` that says why the `purpose` needs one and there is none."""

    @property
    def tabular(self) -> TabularMDP | None:
        """This is a model over whose states a policy can be worked out at once: the true one, or a log's."""
        return self.model

    @property
    def closing(self) -> TabularMDP | None:
        """This is the model of the last step before the horizon, if that differs from `tabular`."""
        return None

    @property
    def record(self) -> JsonObject | None:
        """This is what a run saves about the log. It is None unless the problem is known only from a log."""
        return None

    def estimator(self) -> str | None:
        """Return the name of the best off-policy estimator that a log allows, or None if there is none."""
        return None

    def with_data(self, data: object, named: dict[str, Any] | None = None, later: bool = False) -> Self:
        """Return a saved problem with its log, which the user has passed again with its columns `named`.

        If `later` is True, it may also be a later log of the same task.
        """
        raise InputError("The run was not trained on a log, and takes no data.")

    def best_var(self, alpha: float) -> float | None:
        """Return the optimal VaR at `alpha` of a task that knows it without a tabular model, and otherwise None."""
        return None

    # Defaults

    def source(self, table: bool) -> str:
        """Return the default source of transitions, for a `table` or else for a network."""
        return "sweep" if table and self.tabular else "online"

    def measured_episodes(self, real: bool = False, steps: int | None = None) -> int:
        """Return the default number of fresh episodes that measure a policy.

        Args:
            real: Count episodes of the real environment, even if there is a model.
            steps: About how many steps they may take, at the length that training showed. Without it they get
                `MEASURING_STEPS`, at the length of the horizon.
        """
        length: float = self.discounting.steps
        if not steps:
            steps = MEASURING_STEPS
        elif self.pool and self.pool.facts.mean_length:
            length = self.pool.facts.mean_length
        return min(REAL_EPISODES, int(steps / min(length, _MAX_COUNTED_LENGTH)))

    def calibration_episodes(self) -> int:
        """Return the default number of episodes for calibration. A real environment also has a budget of steps."""
        return _REAL_CALIBRATION_EPISODES

    # Describing

    def state_names(self) -> np.ndarray:
        """Return the user's own id of each state. The observation space must be Discrete."""
        space = self.interface.observation_space
        assert isinstance(space, Discrete)
        return np.arange(space.n) + space.start

    def action_names(self) -> np.ndarray:
        """Return the user's own id of each discrete action. A combination of several parts goes by its number."""
        actions = self.interface.actions
        numbers = np.arange(actions.count)
        if actions.is_plain_discrete:
            return actions.decode(numbers)
        return numbers

    @property
    def info(self) -> TaskInfo:
        """This is the part of the problem that a policy keeps."""
        is_continuous = self.interface.actions.dimension > 0
        info = TaskInfo(
            interface=self.interface,
            gamma=self.discounting.gamma,
            horizon=self.discounting.horizon,
            steps=self.discounting.steps,
            horizon_given=self.horizon_given,
            origin=self._origin,
            action_names=None if is_continuous else self.action_names(),
        )
        mdp = self.tabular
        if not mdp:
            return info
        return replace(
            info, valid=mdp.action_mask, terminal=mdp.terminal, state_names=mdp.state_ids, action_names=mdp.action_ids
        )

    @property
    def _origin(self) -> Origin:
        """This says whether the problem is known by a log, a model or an environment."""
        if self.record:
            return Origin.LOG
        if self.model:
            return Origin.MODEL
        return Origin.ENVIRONMENT

    def describe(self) -> JsonObject:
        """Return the problem's part of a report. `start` is a state's id, or None when the start is random."""
        return {"env": self.name, "gamma": self.discounting.gamma, "horizon": self.discounting.horizon, "start": None}


@dataclass(frozen=True, eq=False)
class ModelProblem(Problem):
    """This problem has a known tabular model, and perhaps the environment that exposes it.

    Policies are tried on the model, which is far faster. Online training plays the environment, if there is one.

    Attributes:
        mdp: The model.
        last_step: The model of the last step before the horizon. That of a log may differ there.
    """

    mdp: TabularMDP
    last_step: TabularMDP | None = None

    @classmethod
    def of(cls, name: str, discounting: Discounting, mdp: TabularMDP) -> Self:
        """Return the problem of a model that comes without an environment."""
        interface = Interface(Discrete(mdp.states), Discrete(mdp.actions))
        return cls(name, discounting, interface, pool=None, mdp=mdp)

    def simulator(self) -> Simulator:
        return ModelSimulator(self.mdp, self.last_step, self.discounting.steps)

    def training_simulator(self, envs: int) -> Simulator:
        if self.pool is None:
            return self.simulator()
        if not has_model(self.pool.factory, self.mdp):
            raise InputError(f"{self.name} now has another model than the run began with. Pass the same one with env=.")
        return self.pool.training_simulator(envs)

    def starts(self, seed: int) -> Starts:
        states = np.flatnonzero(self.mdp.start)
        return Starts(states, self.allowed(states), self.mdp.start[states])

    def allowed(self, observation: np.ndarray) -> np.ndarray:
        return self.mdp.action_mask[observation]

    @property
    def model(self) -> TabularMDP:
        return self.mdp

    def known_model(self, purpose: str) -> TabularMDP:
        return self.mdp

    def measured_episodes(self, real: bool = False, steps: int | None = None) -> int:
        if real:
            return super().measured_episodes()
        return MODEL_EPISODES

    def calibration_episodes(self) -> int:
        return _MODEL_CALIBRATION_EPISODES

    def state_names(self) -> np.ndarray:
        return self.mdp.state_ids

    def action_names(self) -> np.ndarray:
        return self.mdp.action_ids

    def describe(self) -> JsonObject:
        description = super().describe()
        starts = self.mdp.state_ids[self.mdp.start > 0].tolist()
        if len(starts) == 1:
            description["start"] = starts[0]
        return description


@dataclass(frozen=True, eq=False)
class EnvProblem(Problem):
    """This problem is known only by playing its environment.

    Attributes:
        why_no_model: A clause for messages, which says why there is no tabular model.
    """

    pool: EnvPool
    why_no_model: str = "the run holds none"

    def simulator(self) -> Simulator:
        if self.periods:
            return self._period_simulator(self.periods.first_days(self.periods.calibration), in_order=False)
        return self.pool.simulator()

    def training_simulator(self, envs: int) -> Simulator:
        return self.pool.training_simulator(envs)

    def starts(self, seed: int) -> Starts:
        simulator = self.simulator()
        rng = Stream.TRAINING.rng(seed, TrainingPart.START_STATES)
        count = _STATEFUL_START_SAMPLES if self.pool.profile.stateful else _START_SAMPLES
        count = min(count, max(_LEAST_START_SAMPLES, _MOST_START_ACTIONS // self.interface.actions.count))

        observations = []
        masks = []
        for first in range(0, count, simulator.capacity):
            simulator.start(min(simulator.capacity, count - first), rng)
            observation, mask = self.observe(simulator)
            observations.append(observation)
            masks.append(mask)
        return Starts(np.concatenate(observations), np.concatenate(masks), np.full(count, 1 / count))

    @property
    def playable(self) -> bool:
        return self.pool.available

    def known_model(self, purpose: str) -> TabularMDP:
        raise InputError(f"To {purpose}, the model of {self.name} must be known, but {self.why_no_model}.")

    def best_var(self, alpha: float) -> float | None:
        # The source counts, and not the problem's name, since a wrapped task is another task under the same name.
        env, arguments = self.pool.source
        name = short_task_name(env)
        if name not in TASKS or arguments is None:
            return None

        task = make_task(TASKS[name], **arguments)
        if self.discounting != Discounting(1, task.horizon):
            return None
        return task.optimum(alpha, arguments.get("grid"))

    @property
    def info(self) -> TaskInfo:
        return replace(super().info, no_model=self.why_no_model)
