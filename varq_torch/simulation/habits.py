"""Finding out, from a few random episodes, how an environment may be played.

Copies can be played side by side only if an episode depends on nothing but its seed and its actions. Otherwise they
would be clones: of a history, each starting on its first day.
"""

import copy
import random
import time
import zlib
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from typing import Any

import gymnasium
import numpy as np

from varq_torch.simulation.instance import Instance, global_chance_kept, pin_global_chance
from varq_torch.simulation.introspection import (
    ITERATOR,
    Path,
    contents,
    differences,
    digest,
    is_generator,
    reseed,
    settings_in_use,
    snapshot,
    spelled,
)
from varq_torch.simulation.spies import only_written
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import find_offset
from varq_torch.support.machine import traced_bytes

Fresh = Callable[[], AbstractContextManager[Instance]]
_LONGEST = 500  # steps of a trial episode
_COPIES_COMPARED = 10  # or two, if they are slow to make


@dataclass(frozen=True, eq=False)
class Habits:
    generators: frozenset[Path]  # its sources of chance that `reset(seed=...)` does not seed
    salt: int  # stands for the seeds that the user gave those
    memory: str | None  # how an episode depends on more than its seed, if it does
    cut: int | None  # the earliest step at which it truncated an episode
    offset: np.ndarray | None  # as for `Interface`
    digest: str  # changes with its settings, its data and its code
    varied: bool = False  # whether, despite its memory, the seed decides how an episode begins
    weight: int = 0  # the bytes that a copy takes


@dataclass
class Episode:
    observations: list[Any] = field(default_factory=list, compare=False)
    packed: list[bytes] = field(default_factory=list)
    rewards: list[float] = field(default_factory=list)
    truncated: bool = False


def trial_episodes(steps: int, *seeded: tuple[Instance, int]) -> list[Episode]:
    """Random play, a step of each in turn. Copies may share the global generators, so these are pinned at each step."""
    episodes, choices = [Episode() for _ in seeded], [np.random.default_rng(seed) for _, seed in seeded]
    with global_chance_kept():
        for step in range(min(steps, _LONGEST) + 1):
            for (instance, seed), episode, rng in zip(seeded, episodes, choices, strict=True):
                if not (step and instance.over):
                    pin_global_chance(1000 * seed + step)
                    if step:
                        episode.rewards.append(instance.play_at_random(rng))
                    else:
                        instance.reset(seed)
                    episode.packed.append(instance.packed().tobytes())
                    episode.observations.append(copy.deepcopy(instance.observation))
                    episode.truncated = instance.truncated and not instance.terminated
    return episodes


def study(
    opened: Callable[[], AbstractContextManager[gymnasium.Env]],
    interface: Interface,
    steps: int,
    alone: bool,
    independent: bool,
) -> Habits:
    """`opened` makes a copy, and closes it. Two are open at once, unless each must be `alone`.

    If the user declares that copies are `independent`, no memory is looked for.
    """
    with opened() as env:
        earlier, seeded = {id(each): each for _, each in contents(env)}, _seeded_as(env)
    with ExitStack() as stack:
        with traced_bytes() as taken:
            env, weight = stack.enter_context(opened()), taken()
        shared = {id(each) for _, each in contents(env) if id(each) in earlier and each is not env}
        weight += sum(_untraced_bytes(each) for _, each in contents(env, shared))
        seeded &= _seeded_as(env)
        generators = _own_generators(Instance(env, interface), shared)
    salt = zlib.crc32(repr(sorted(state for path, state in seeded if path in generators)).encode())

    @contextmanager
    def fresh() -> Iterator[Instance]:
        with opened() as env:
            yield Instance(env, interface, steps, generators, salt)

    with fresh() as instance:
        _start(instance)
        mark = digest(instance.env)
        episodes, states = [], []
        for seed in (1, 1, 2):
            episodes += trial_episodes(steps, (instance, seed))
            _start(instance)
            states.append(snapshot(instance.env, shared))
    memory, varied = (None, False) if independent else _memory(fresh, steps, episodes, states, shared, alone)
    cuts = [len(episode.rewards) for episode in episodes if episode.truncated]
    offset = find_offset(interface.observation_space, [each for episode in episodes for each in episode.observations])
    return Habits(generators, salt, memory, min(cuts, default=None), offset, mark, varied, weight)


def _memory(
    fresh: Fresh, steps: int, episodes: list[Episode], states: list[dict], shared: Collection[int], alone: bool
) -> tuple[str | None, bool]:
    """The fields `memory` and `varied`, from the `episodes` of the seeds 1, 1 and 2, and the `states` after each."""

    def harmless(paths: list[Path]) -> bool:
        for answer in (False, True):
            with fresh() as spied:
                replay(spied)  # so that it has all of them
                if not only_written(spied.env, paths, answer, lambda: replay(spied) == episodes):
                    return False
        return True

    def replay(instance: Instance) -> list[Episode]:
        return [trial_episodes(steps, (instance, seed))[0] for seed in (1, 1, 2)]

    changing = differences(*states[:2]) + [path for path, token in states[0].items() if token == ITERATOR]
    if changing and (alone or not harmless(changing)):
        return f"carries `{spelled(changing[0])}` over from one episode to the next", False
    if drawn := _drawn_for_each_copy(fresh, shared):
        return f"makes each new copy with another `{spelled(drawn)}`", False
    with fresh() as instance:
        again = together = [episodes[1], *trial_episodes(steps, (instance, 2))]
        if not alone:
            with fresh() as other:
                together = trial_episodes(steps, (other, 1), (instance, 2))
    if again != episodes[::2]:
        starts = [each.packed[0] for each in (*episodes, again[1])]
        varied = starts[0] == starts[1] != starts[2] == starts[3]  # as where a physics engine keeps its old contacts
        return "does not repeat an episode from its seed", varied
    return "shares something with its copies" if together != again else None, False


def _drawn_for_each_copy(fresh: Fresh, shared: Collection[int]) -> Path | None:
    """Something that episodes use, in which new copies differ after one reset. Random play may never show it."""
    first: dict[Path, str] | None = None
    for number in range(_COPIES_COMPARED):
        begun = time.perf_counter()
        with global_chance_kept():
            pin_global_chance(number)
            with fresh() as instance:
                _start(instance)
                state = settings_in_use(instance.env, shared)
        if changing := differences(first := state if first is None else first, state):
            return changing[0]
        if number and time.perf_counter() - begun > 0.1:
            break
    return None


def _untraced_bytes(thing: Any) -> int:
    """These libraries take memory by themselves."""
    with suppress(AttributeError, RuntimeError):  # a sparse tensor does not say
        if type(thing).__module__.split(".")[0] in ("torch", "pyarrow"):
            return thing.nbytes
    return 0


def _seeded_as(env: gymnasium.Env) -> set[tuple[Path, str]]:
    """The state of each generator in a new copy, but for Gymnasium's own, which starts from entropy."""
    return {(path, digest(each)) for path, each in contents(env) if is_generator(each) and path[-1] != "_np_random"}


def _start(instance: Instance) -> None:
    with global_chance_kept():
        pin_global_chance(0)
        instance.reset(0)


def _own_generators(instance: Instance, shared: Collection[int]) -> frozenset[Path]:
    """Those whose state after a reset still depends on what it was before."""
    everyones = np.random.mtrand._rand, random._inst
    shared, states = {*shared, *map(id, everyones)}, []
    for scramble in (1, 2):
        found = {path: each for path, each in contents(instance.env, shared) if is_generator(each)}
        for generator in found.values():
            reseed(generator, scramble)
        _start(instance)
        states.append(snapshot(instance.env, shared))
    return frozenset(found).intersection(differences(*states))
