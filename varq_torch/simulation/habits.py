"""Finding out, from a few random episodes, how an environment may be played.

Copies can be played side by side only if an episode depends on nothing but its seed and its actions. Otherwise they
would be clones: of a history, each starting on its first day.
"""

import copy
import random
import time
import zlib
from collections.abc import Callable, Collection
from contextlib import AbstractContextManager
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
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import find_offset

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
    opened: Callable[[], AbstractContextManager[gymnasium.Env]], interface: Interface, steps: int, alone: bool
) -> Habits:
    """`opened` makes a copy, and closes it. Two are open at once, unless each must be `alone`."""
    with opened() as env:
        earlier, seeded = {id(each): each for _, each in contents(env)}, _seeded_as(env)
    with opened() as env:
        shared = {id(each) for _, each in contents(env) if id(each) in earlier and each is not env}
        seeded &= _seeded_as(env)
        generators = _own_generators(Instance(env, interface), shared)
    salt = zlib.crc32(repr(sorted(state for path, state in seeded if path in generators)).encode())
    with opened() as env:
        instance = Instance(env, interface, generators, salt)
        _start(instance)
        mark = digest(env)
        episodes, states = [], []
        for seed in (1, 1, 2):
            episodes += trial_episodes(steps, (instance, seed))
            _start(instance)
            states.append(snapshot(env, shared))
    with opened() as env:
        instance = Instance(env, interface, generators, salt)
        again = together = [episodes[1], *trial_episodes(steps, (instance, 2))]
        if not alone:
            with opened() as other:
                together = trial_episodes(steps, (Instance(other, interface, generators, salt), 1), (instance, 2))

    memory, varied = None, False
    if changing := differences(*states[:2]) + [path for path, token in states[0].items() if token == ITERATOR]:
        memory = f"carries `{spelled(changing[0])}` over from one episode to the next"
    elif drawn := _drawn_for_each_copy(opened, interface, generators, salt, shared):
        memory = f"makes each new copy with another `{spelled(drawn)}`"
    elif again != episodes[::2]:
        memory, starts = "does not repeat an episode from its seed", [each.packed[0] for each in (*episodes, again[1])]
        varied = starts[0] == starts[1] != starts[2] == starts[3]  # as where a physics engine keeps its old contacts
    elif together != again:
        memory = "shares something with its copies"
    cuts = [len(episode.rewards) for episode in episodes if episode.truncated]
    offset = find_offset(interface.observation_space, [each for episode in episodes for each in episode.observations])
    return Habits(generators, salt, memory, min(cuts, default=None), offset, mark, varied)


def _drawn_for_each_copy(
    opened: Callable[[], AbstractContextManager[gymnasium.Env]],
    interface: Interface,
    generators: frozenset[Path],
    salt: int,
    shared: Collection[int],
) -> Path | None:
    """Something that episodes use, in which new copies differ after one reset. Random play may never show it."""
    first: dict[Path, str] | None = None
    for number in range(_COPIES_COMPARED):
        begun = time.perf_counter()
        with global_chance_kept():
            pin_global_chance(number)
            with opened() as env:
                _start(Instance(env, interface, generators, salt))
                state = settings_in_use(env, shared)
        if changing := differences(first := state if first is None else first, state):
            return changing[0]
        if number and time.perf_counter() - begun > 0.1:
            break
    return None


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
