"""The copies of a user's environment: how many there are, which plays what, and the study that decides it.

The study plays a few random episodes and proves nothing, so a wrong guess must only ever cost speed. Training plays
copies side by side if a seeded replay shows no difference. Figures are measured side by side only if nothing at all is
seen to survive a seeded reset.
"""

import copy
import math
import time
import zlib
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from varq_torch.envs.array_checks import Slips, watching
from varq_torch.envs.arrays import ArrayEnv
from varq_torch.envs.backends import Bank, PlainSimulator, SharedBank, VectorSimulator
from varq_torch.envs.instance import Instance, Lent, Make, opened, resizable
from varq_torch.envs.introspection import ITERATOR, OPAQUE, contents, differences, digest, spelled
from varq_torch.envs.registry import TASKS
from varq_torch.envs.seeding import global_chance_kept, pin_global_chance
from varq_torch.envs.simulators import EnvSimulator, Meter
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import find_offset, tidied
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, warn
from varq_torch.support.machine import core_count, memory_size, traced_bytes

_SIDE_BY_SIDE = 128  # more would not make a policy's work any cheaper
_FEWEST, _LIGHT = 8, 32 * 2**20  # heavy copies are slow to make, too: beyond so many, they may take so many bytes
_MEMORY_SHARE = 1 / 8  # for training's copies, and again for the others
_WIDEST, _NARROWEST = 1024, 64  # rows on arrays. More would fall out of the cache, and fewer be no cheaper
_LEAST_RESETS = 100  # of a vector environment, over which its figures are measured
_NOTES = ("known_loss", "independent", "patience", "length", "time_limit", "carries", "mark")
Opened = Callable[[], AbstractContextManager[Any]]  # makes a copy, and closes it
_LONGEST, _MOST_ROWS = 500, 8  # steps of a trial episode, and rows of a vector environment that play one
_COPIES_COMPARED = 10  # or two, if they are slow to make


def lost() -> Any:
    """Stands in for the environment of a saved run, until it is passed again."""
    raise InputError(
        "To play episodes, pass the environment again: --env, or env= in Python. Opening a run never runs code "
        "that it merely names."
    )


@dataclass(frozen=True, eq=False)
class Habits:
    salt: int  # stands for the seeds that the user gave its own generators
    carries: str | None  # how an episode may depend on more than its seed, if it may
    memory: bool  # whether a replay shows that it does, so that one copy must play everything
    drifts: bool  # whether a wrapper rescales it by running statistics
    cut: int | None  # the earliest step at which it truncated an episode
    offset: np.ndarray | None  # as for `Interface`
    digest: str  # of a plain one: it changes with its settings, its data and its code
    weight: int  # the bytes that a copy takes
    rows_alike: bool  # whether it is a vector environment whose rows are seen to be made alike
    shares_draws: bool = False  # whether it is an `ArrayEnv` that is seen to draw single numbers for all its rows
    draws_globally: bool = False  # or to draw from a global generator


class Kind(NamedTuple):
    rows: int | None = None  # the most that a vector environment has; None for a plain one
    on_arrays: bool = False  # whether it is a vector environment that steps all rows at once
    built_in: bool = False  # then its rows are known to be alike and independent, and to carry nothing
    apart: bool = False  # whether its rows are said to share no luck
    names: Sequence[str] | None = None  # of the observation's numbers, if it gives them
    choices: Sequence[str] | None = None  # likewise of a Discrete action's values


class EnvPool:
    """They are made when they are needed, and stay open until `close`. At most `most` episodes run at once.

    Training has copies of its own, or a vector environment of its own, unless only one may exist.
    """

    given: tuple[Any, dict | None] | None = None  # the environment and its arguments, as the user passed them
    restarts_ended_rows = False  # whether it is an `ArrayEnv` that has failed to step rows which were over

    def __init__(
        self, make: Make, interface: Interface, horizon: int, most: int | None, arguments: dict | None = None
    ) -> None:
        self.make = make
        self.interface = interface
        self.horizon = horizon
        self.available = make is not lost
        self.arguments = arguments  # set if the environment has an id, and JSON can hold its arguments
        self.most = 1 if isinstance(make, Lent) and not isinstance(make.env, VectorEnv) else most
        self._alone = self.most == 1 or isinstance(make, Lent)  # whether only one may be open at a time
        self.reserved = 0  # so many hold training's open episodes
        self.borrowed = False  # whether other episodes have since been played in those
        self.workers = 1  # processes that step them
        self.meter = Meter()
        # A run keeps the rest.
        self.known_loss = 0.0  # the most that a step of training paid below the usual, which a sample may miss
        self.independent = False  # the user's word that an episode depends on nothing but its seed
        self.patience: int | None = None  # the steps for which an episode may go on, if the horizon does not end it
        self.length: float | None = None  # of training's last episodes, on average
        self.time_limit: int | None = None  # the environment's own
        self.carries: str | None = None  # as for `Habits`; measuring may find it out later
        self.mark: str | None = None  # the digest of an environment that walks through a history
        self._bank: Bank | SharedBank | None = None
        self._vectors: dict[bool, Instance] = {}  # training's, and the other

    @property
    def notes(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _NOTES}

    @property
    def source(self) -> tuple[Any, dict | None]:
        """The environment and the arguments that open it again as it is here, with any wrappers."""
        return self.given or (self.make, None)

    def twin(self, interface: Interface) -> "EnvPool":
        """Return a pool of the same environment that has no copy open yet, and needs no study of its own."""
        if self.available:
            _ = self.habits
        other = copy.copy(self)
        other.interface = interface
        other.meter = Meter()
        other.meter.episodes = self.meter.episodes
        other.reserved = 0
        other._bank = None
        other._vectors = {}
        return other

    @cached_property
    def habits(self) -> Habits:
        opening = partial(opened, self.make, min(self.kind.rows or 1, self.most or _FEWEST, _FEWEST))
        return study(opening, self.interface, self.horizon, self._alone, self.independent or self.kind.built_in)

    @cached_property
    def kind(self) -> Kind:
        with opened(self.make) as env:
            if not isinstance(env, VectorEnv):
                return Kind()
            inner = env.unwrapped
            rows = env.num_envs
        on_arrays = not isinstance(inner, SyncVectorEnv | AsyncVectorEnv)
        if resizable(self.make) and isinstance(inner, AsyncVectorEnv):  # each row is a process
            rows = min(max(2, core_count()), _SIDE_BY_SIDE)
        elif resizable(self.make):
            rows = _WIDEST if on_arrays else _FEWEST
        return Kind(
            rows,
            on_arrays,
            type(env) in TASKS.values(),
            *((env.independent_rows, env.names, env.choices) if isinstance(env, ArrayEnv) else ()),
        )

    @property
    def digest(self) -> str:
        """It changes with the environment's settings, its data and its code."""
        return digest(self.make) if self.kind.rows else self.habits.digest

    @property
    def in_turn(self) -> bool:
        """Whether figures come from one copy, one episode after another."""
        return bool(self.carries or self.habits.carries)

    @property
    def rows_wait(self) -> bool:
        """Whether rows that differ and carry state take turns. The others then play a fixed action, not the policy."""
        carries = self.carries or self.habits.carries or ""
        return (self.kind.rows or 1) > 1 and not self.habits.rows_alike and carries.startswith("carries")

    @property
    def limit(self) -> int | None:
        """The most episodes that training may play side by side, if there is such a number."""
        if rows := self.kind.rows:
            rows = min(rows, _NARROWEST) if self.habits.memory and resizable(self.make) else rows
            return min(rows, self.most or rows)
        return 1 if self.habits.memory else self.most

    @property
    def room(self) -> int:
        """How many to play side by side unless told: a power of two, so that a few bytes more change no run."""
        if self.most or self.kind.rows or not self.habits.weight:
            return _SIDE_BY_SIDE
        weight = self.habits.weight
        fitting = min(max(_FEWEST, _LIGHT / weight), _MEMORY_SHARE * memory_size() / weight, _SIDE_BY_SIDE)
        return 2 ** int(math.log2(max(1, fitting)))

    def simulator(self, reserve: int = 0, capacity: int | None = None) -> EnvSimulator:
        """For calibration and curves; or for training, which reserves so many copies for its open episodes."""
        self.reserved = reserve or self.reserved
        parts = self.interface, self.horizon, self.meter
        simulator: EnvSimulator
        if self.kind.rows:
            apart = not (self.habits.memory or self._alone)
            self.borrowed = not (reserve or apart) and self.reserved > 0
            instance_for = partial(self._vector, apart and reserve > 0)
            simulator = VectorSimulator(instance_for, reserve or capacity or self.limit or 1, *parts)
            simulator.goes_on = capacity == 1 and self.in_turn
            simulator.one_row = simulator.goes_on and self.habits.rows_alike
            simulator.shares_chance = not self.kind.apart
            simulator.log = [] if reserve else None
            simulator.leaves_ended_rows = not (reserve or self.restarts_ended_rows)
        else:
            places = range(reserve) if reserve else self._spare[:capacity]
            self.borrowed = not reserve and places.start < self.reserved
            simulator = PlainSimulator(self._open_bank(1 if capacity == 1 else self.workers), places, *parts)
        simulator.runs_out = self.habits.memory or (self.in_turn and not reserve)
        return simulator

    def measuring_simulator(self, episodes: int, alpha: float, one_at_a_time: bool = False) -> EnvSimulator:
        """For figures that are reported. Afterwards, ask `found_carrying`."""
        if self.in_turn:
            if not self.habits.memory:
                self.close()  # a new copy begins where the user's own loop would
            if self.rows_wait:
                warn(
                    "The rows of the vector environment may differ, so they take turns, and those that wait play a "
                    "fixed action. What they carry over may depend on it, so there is no bound. For one, measure on a "
                    "plain environment."
                )
            return self.simulator(capacity=1)
        return self.simulator(capacity=1 if one_at_a_time else self.rows_together(episodes, alpha))

    def rows_together(self, episodes: int, alpha: float) -> int | None:
        """How many measured episodes come from one reset, if they may share a shock. Each reset is then one draw."""
        if not self.kind.rows or self.kind.apart:
            return None
        return min(max(1, episodes // max(_LEAST_RESETS, enough_episodes(alpha))), self.limit or 1)

    def found_carrying(self) -> bool:
        """Whether copies that were trusted have carried something over after all. They no longer are."""
        if self.in_turn or self.independent or self.kind.built_in:
            return False
        carried = (
            self._bank.carried() if self._bank else [name for each in self._vectors.values() for name in each.carried()]
        )
        if carried:
            self.carries = carries_over(carried)
            warn(f"The environment {self.carries}, so it is measured again, by one copy that plays in turn.")
        return bool(carried)

    def close(self) -> None:
        with ExitStack() as closing:
            if self._bank:
                closing.callback(self._bank.close)
            for instance in self._vectors.values():
                closing.callback(instance.close)
            self.reserved = 0
            self._bank = None
            self._vectors = {}

    @property
    def _spare(self) -> range:
        """The places for other episodes than training's. Where it holds them all, they are borrowed."""
        limit = self.limit or self.reserved + self.room
        first = self.reserved if self.reserved < limit else 0
        return range(first, min(limit, first + self.room))

    def _open_bank(self, workers: int) -> Bank | SharedBank:
        if not self._bank:
            opening = partial(Instance.made, self.make, self.habits.salt)
            workers = min(workers, self.limit or workers)
            self._bank = SharedBank(opening, self.interface, workers) if workers > 1 else Bank(opening, self.interface)
            for seed in self._skipped_days():
                self._bank.reset([0], np.array([seed]))
        return self._bank

    def _vector(self, training: bool, episodes: int) -> Instance:
        """Only one on arrays is made again for another number of rows: that is cheap, and idle rows are not."""
        rows = self.limit or 1
        if self.kind.on_arrays and not self.habits.memory:
            rows = episodes if training or self.kind.built_in else max(episodes, min(rows, _NARROWEST))
        if training in self._vectors and resizable(self.make) and self._vectors[training].env.num_envs != rows:
            self._vectors.pop(training).close()
        if training not in self._vectors:
            self._vectors[training] = Instance.made(self.make, self.habits.salt, rows)
            for seed in self._skipped_days():
                self._vectors[training].reset(seed)
        return self._vectors[training]

    def _skipped_days(self) -> range:
        """A new copy of a history is reset as often as the earlier ones were, so that it goes on from there."""
        return range(math.ceil(self.meter.episodes) if self.habits.memory and not isinstance(self.make, Lent) else 0)


@dataclass
class Trial:
    """A random episode; or for a vector environment, a few."""

    shown: list[bytes] = field(default_factory=list)
    truncated: bool = False
    observations: list[Any] = field(default_factory=list, compare=False)
    moved_actions: str | None = field(default=None, compare=False)


def simulator_of(instance: Instance, interface: Interface, horizon: int) -> EnvSimulator:
    """For one environment that is open already."""
    parts = interface, horizon, Meter()
    if instance.is_vector:
        return VectorSimulator(lambda _: instance, min(instance.env.num_envs, _MOST_ROWS), *parts)
    return PlainSimulator(Bank(lambda: instance, interface), range(1), *parts)


def trials(interface: Interface, horizon: int, *seeded: tuple[Instance, int]) -> list[Trial]:
    """Random play, a step of each in turn. Copies may share the global generators, so these are pinned at each step."""
    results = [Trial() for _ in seeded]
    players = [(simulator_of(instance, interface, horizon), np.random.default_rng(seed)) for instance, seed in seeded]
    with global_chance_kept():
        for step in range(min(horizon, _LONGEST) + 1):
            for (instance, seed), (simulator, rng), trial in zip(seeded, players, results, strict=True):
                if step and simulator.over.all():
                    continue
                pin_global_chance(1000 * seed + step)
                if step:
                    trial.shown.append(simulator.play_at_random(rng).tobytes())
                else:
                    simulator.start(simulator.capacity, rng)
                trial.shown.append(simulator.observation.tobytes())
                trial.truncated = bool((simulator.over & ~simulator.terminated).any())
                trial.moved_actions = trial.moved_actions or next(filter(None, instance.ask("moved_actions")), None)
                if step < horizon and not simulator.over.all():  # a last observation may be anything
                    seen = copy.deepcopy(instance.answer.observation)
                    trial.observations += (
                        simulator.live_rows(seen) if isinstance(simulator, VectorSimulator) else [seen]
                    )
    return results


def study(opened: Opened, interface: Interface, horizon: int, alone: bool, independent: bool) -> Habits:
    """Two copies are open at once, unless each must be `alone`. `independent` is the user's word that none carries."""
    with opened() as env:
        earlier = {id(each): each for _, each in contents(env)}
        instance = Instance(env)
        rows = instance.ask_rows("whole_state")
        seeds = set(_started(instance).names("first_seeds"))
    with ExitStack() as stack:
        with traced_bytes() as taken:
            env = stack.enter_context(opened())
            weight = taken()
        shared = {id(each) for _, each in contents(env) if id(each) in earlier and each is not env}
        weight += sum(_untraced_bytes(each) for _, each in contents(env, shared))
        salt = zlib.crc32(repr(sorted(seeds.intersection(_started(Instance(env)).names("first_seeds")))).encode())
    with opened() as env:
        instance = _started(Instance(env, salt, thorough=True))
        mark = "" if instance.is_vector else digest(env)
        played = []
        carried = []
        slips = Slips()
        for seed in (1, 1, 2):
            with watching(None if type(env) in TASKS.values() else slips):
                played += trials(interface, horizon, (instance, seed))
            carried += instance.carried()
        normalisers = instance.names("normalisers")
        unreadable = instance.names("unreadable")
    slips.warn()
    _warn_of_faults(normalisers, played)
    carries = None
    memory = False
    if not independent:
        drawn = _drawn_for_each_copy(opened, salt)
        fault, follows_seed = _replay_fault(opened, interface, horizon, salt, played, alone)
        if carried:
            carries = carries_over(carried)
        elif drawn:
            carries = f"makes each new copy with another {_listed(drawn)}"
        elif fault or unreadable:
            carries = fault or f"holds {_listed(unreadable)}, whose state cannot be read"
        # A physics engine may keep its old contacts. The seed still gives varied episodes, and training needs no more.
        memory = bool(fault) and not (follows_seed and unreadable)
    cuts = [len(trial.shown) // 2 for trial in played if trial.truncated]
    space = interface.observation_space
    offset = find_offset(space, [tidied(space, each) for trial in played for each in trial.observations])
    alike = bool(rows) and all(each == rows[0] for each in rows) and {OPAQUE, ITERATOR}.isdisjoint(rows[0].values())
    drifts = bool(normalisers)
    cut = min(cuts, default=None)
    return Habits(
        salt, carries, memory, drifts, cut, offset, mark, weight, alike, slips.shares_draws, slips.draws_globally
    )


def carries_over(names: list[str]) -> str:
    return f"carries {_listed(names)} over from one episode to the next"


def _warn_of_faults(normalisers: list[str], played: list[Trial]) -> None:
    if normalisers:
        warn(
            f"{' and '.join(normalisers)} rescales the environment by running statistics that a run does not save. The "
            "policy would meet other inputs than it learned from, or be measured in drifting units, so there is no "
            "bound. Drop the wrapper: observations and rewards are scaled for you."
        )
    moved = next((trial.moved_actions for trial in played if trial.moved_actions), None)
    if moved:
        warn(
            f"The environment's action space changes as it is played, {moved}, and the policy keeps to the first. "
            "Declare one that stays, and act in shares of the limit: Box(0, 1), which step multiplies by the limit of "
            "the moment. For discrete actions, give a mask."
        )


def _replay_fault(
    opened: Opened, interface: Interface, horizon: int, salt: int, played: list[Trial], alone: bool
) -> tuple[str | None, bool]:
    """How episodes differ from those `played` from the seeds 1, 1 and 2, and whether at least their starts do not."""
    with opened() as env:
        instance = Instance(env, salt)
        again = together = [played[1], *trials(interface, horizon, (instance, 2))]
        if not alone:
            with opened() as other:
                together = trials(interface, horizon, (Instance(other, salt), 1), (instance, 2))
    if again != played[::2]:
        starts = [trial.shown[0] for trial in (*played, again[1])]
        return "does not repeat an episode from its seed", starts[0] == starts[1] != starts[2] == starts[3]
    return None if together == again else "shares something with its copies", False


def _drawn_for_each_copy(opened: Opened, salt: int) -> list[str]:
    """The attributes in which new copies differ after the same reset. Random play may never show them."""
    states = []
    for number in range(_COPIES_COMPARED):
        begun = time.perf_counter()
        with global_chance_kept(number), opened() as env:
            states.append(_started(Instance(env, salt)).ask("first_state"))
        changed = [path for pair in zip(states[0], states[-1], strict=True) for path in differences(*pair)]
        if changed or (number and time.perf_counter() - begun > 0.1):
            break
    return [spelled(path[1:]) for path in changed]


def _started(instance: Instance) -> Instance:
    with global_chance_kept(0):
        instance.reset(0)
    return instance


def _listed(names: list[str]) -> str:
    return ", ".join(f"`{name}`" for name in list(dict.fromkeys(names))[:3])


def _untraced_bytes(thing: Any) -> int:
    """These libraries take memory by themselves."""
    with suppress(AttributeError, RuntimeError):  # a sparse tensor does not say
        if type(thing).__module__.split(".")[0] in ("torch", "pyarrow"):
            return thing.nbytes
    return 0
