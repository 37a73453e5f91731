"""Finding out, from a few random episodes, how an environment may be played.

Nothing here is proof, so a wrong guess must only ever cost speed. Training plays copies side by side if a seeded replay
shows no difference. Figures are measured side by side only if nothing at all is seen to survive a seeded reset.
"""

import copy
import time
import zlib
from collections.abc import Callable
from contextlib import AbstractContextManager, ExitStack, suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from varq_torch.envs.backends import Bank, PlainSimulator, VectorSimulator
from varq_torch.envs.instance import Instance
from varq_torch.envs.introspection import contents, differences, digest, spelled
from varq_torch.envs.seeding import global_chance_kept, pin_global_chance
from varq_torch.envs.simulators import EnvSimulator, Meter
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import find_offset, tidied
from varq_torch.support.errors import warn
from varq_torch.support.machine import traced_bytes

Opened = Callable[[], AbstractContextManager[Any]]  # makes a copy, and closes it

_LONGEST, _MOST_ROWS = 500, 8  # steps of a trial episode, and rows of a vector environment that play one
_COPIES_COMPARED = 10  # or two, if they are slow to make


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
            env, weight = stack.enter_context(opened()), taken()
        shared = {id(each) for _, each in contents(env) if id(each) in earlier and each is not env}
        weight += sum(_untraced_bytes(each) for _, each in contents(env, shared))
        salt = zlib.crc32(repr(sorted(seeds.intersection(_started(Instance(env)).names("first_seeds")))).encode())
    with opened() as env:
        instance = _started(Instance(env, salt, thorough=True))
        mark, played, carried = "" if instance.is_vector else digest(env), [], []
        for seed in (1, 1, 2):
            played += trials(interface, horizon, (instance, seed))
            carried += instance.carried()
        normalisers, unreadable = instance.names("normalisers"), instance.names("unreadable")
    _warn_of_faults(normalisers, played)
    carries, memory = None, False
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
    alike = bool(rows) and all(each == rows[0] for each in rows)
    return Habits(salt, carries, memory, bool(normalisers), min(cuts, default=None), offset, mark, weight, alike)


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
