"""One environment object from the inside: its wrappers, generators, time limit, mask method and state.

A plain environment is one member. So are a vector environment's own layers, and each row of Gymnasium's
`SyncVectorEnv` or `AsyncVectorEnv`. Every rule here therefore holds for them all.
"""

import copy
import gc
import inspect
from collections.abc import Iterator, Mapping
from typing import Any

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorActionWrapper, VectorEnv, VectorWrapper

from varq_torch.envs import introspection
from varq_torch.envs.arrays import Single
from varq_torch.envs.introspection import Path, contents, differences, digest, snapshot, spelled
from varq_torch.envs.seeding import Sampling, global_generators, is_generator, pin_global_chance, reseed
from varq_torch.envs.tabular import TabularEnv

HOLDERS = (SyncVectorEnv, AsyncVectorEnv)  # their rows are plain environments
TRANSPARENT = (*introspection.TRANSPARENT, wrappers.vector.RecordEpisodeStatistics, wrappers.vector.DictInfoToList)
_NORMALISERS = (
    wrappers.NormalizeObservation,
    wrappers.NormalizeReward,
    wrappers.vector.NormalizeObservation,
    wrappers.vector.NormalizeReward,
)
# What Gymnasium's vector classes keep for themselves: the rows, which are members of their own, and buffers.
_PLUMBING = ("envs", "env_fns", "parent_pipes", "processes", "error_queue", "observations", "out", "_env_obs",
             "_observations", "_rewards", "_terminations", "_truncations", "_autoreset_envs")  # fmt: skip


def layers_of(env: Any) -> list[Any]:
    """The wrappers from the outside in, then the environment itself."""
    return [env, *layers_of(env.env)] if isinstance(env, gymnasium.Wrapper | VectorWrapper) else [env]


class Member:
    """`row` is its place in a vector environment. If it is `thorough`, its state includes classes and globals."""

    def __init__(self, env: Any, thorough: bool, row: int = 0, in_worker: bool = False) -> None:
        self._layers, self._thorough, self._row, self._in_worker = layers_of(env), thorough, row, in_worker
        if not isinstance(self._layers[-1], HOLDERS):
            _ = self._layers[-1].np_random  # it is made on first use, and must be found
        self._generators = dict(enumerate(self._find_generators(), start=1))
        from_entropy = self._layers[-1]._np_random
        self._seeded_as = {id(each): digest(each) for each in self._generators.values() if each is not from_entropy}
        spaces, self._sampling = list(self._spaces()), Sampling(np.random.PCG64(0))
        self.shared_spaces = [space for space, shared in spaces if shared]
        self._own_spaces = [space for space, _ in spaces if isinstance(space._np_random, Sampling | None)]
        self._first_actions = [(layer, copy.deepcopy(_action_space(layer))) for layer in self._layers if thorough]
        self._first_state: dict[Path, str] = {}

    def seed(self, seed: int, salt: int) -> None:
        """Seed what `reset(seed=...)` does not: generators of its own, and its spaces, which it may sample."""
        row = (self._row,) if self._row else ()
        for number, generator in self._generators.items():
            reseed(generator, seed, number, salt, *row)
        reseed(self._sampling, seed, 2**32 - 1, *row)  # another stream than the seed alone gives
        for space in (*self._own_spaces, *self.shared_spaces):
            space._np_random = self._sampling
        if self._in_worker:  # forked workers all begin with their parent's
            pin_global_chance(int(self._sampling.integers(2**32)))

    def lend_sampling(self) -> None:
        """The spaces of a class serve all its copies in turn."""
        for space in self.shared_spaces:
            space._np_random = self._sampling

    def mark(self) -> None:
        """After the first reset: note the state, and forget the generators that a reset replaces anyway."""
        kept = set(map(id, self._find_generators()))
        self._generators = {number: each for number, each in self._generators.items() if id(each) in kept}
        self._first_state = self._state()
        self._first_opaque = self._opaque() if self._thorough else {}

    def first_state(self) -> dict[Path, str]:
        return self._first_state

    def first_seeds(self) -> list[str]:
        """The states in which its generators were made, but for Gymnasium's own."""
        return [self._seeded_as[id(each)] for each in self._generators.values() if id(each) in self._seeded_as]

    def carried(self) -> list[str]:
        """After the first reset has been repeated: the attributes that are not as they were then."""
        state = self._state()
        changed = differences(self._first_state, state)
        changed += [path for path, token in state.items() if token == introspection.ITERATOR]
        return [spelled(path[1:]) for path in changed]

    def unreadable(self) -> list[str]:
        """What has outlived a reset, and cannot be looked into."""
        return [spelled(path[1:]) for path, each in self._opaque().items() if self._first_opaque.get(path) is each]

    def time_limit(self) -> int | None:
        inner = self._layers[-1]
        limits = [layer._max_episode_steps for layer in self._layers if isinstance(layer, wrappers.TimeLimit)]
        if limits or isinstance(inner, HOLDERS):
            return min(limits, default=None)
        if isinstance(inner, VectorEnv):  # make_vec keeps the registered limit in the spec, and passes the real one
            stated = getattr(inner.spec, "kwargs", {}).get("max_episode_steps")
            return getattr(inner, "max_episode_steps", stated or getattr(inner.spec, "max_episode_steps", None))
        return inner.task.horizon if isinstance(inner, Single) else None

    def normalisers(self) -> list[str]:
        """The wrappers whose running statistics still move."""
        found = [layer for layer in self._layers if isinstance(layer, _NORMALISERS)]
        return [type(layer).__name__ for layer in found if layer.update_running_mean]

    def moved_actions(self) -> str | None:
        """How an action space is no longer the one that it was made with."""
        for layer, first in self._first_actions:
            if _action_space(layer) != first:
                return f"from {first} to {_action_space(layer)}"
        return None

    def translates_actions(self) -> bool:
        return any(map(_translates_actions, self._layers))

    def find_mask_method(self, translated: bool) -> tuple[bool, str | None]:
        """Whether `masks` will heed an `action_masks()`, and if it passes one over, why.

        It is the outermost one, unless actions are `translated` on their way to it.
        """
        self._mask_method = None
        for layer in self._layers:
            if callable(method := getattr(layer, "action_masks", None)):
                if translated:
                    return False, "a wrapper changes what actions mean"
                try:
                    inspect.signature(method).bind()
                except TypeError:
                    return False, "it needs arguments"
                self._mask_method = method
                return True, None
            translated = translated or _translates_actions(layer)
        return False, None

    def masks(self, terminated: np.ndarray | None = None) -> Any:
        """What `action_masks()` gives. It may not expect to be asked once its row has `terminated`."""
        if self._mask_method is None or (terminated is not None and terminated[self._row]):
            return None
        return self._mask_method()

    def _attributes(self) -> tuple[list[dict[str, Any]], set[int]]:
        """Those of each layer that may have a part in an episode, and the ids of what has none."""
        attributes, idle = [], {id(each) for each in (*self._layers, *global_generators())}
        for layer in self._layers:
            if isinstance(layer, TabularEnv):
                idle.add(id(layer.mdp))  # it only keeps what it has worked out
            if not isinstance(layer, TRANSPARENT):
                plumbed = isinstance(layer, HOLDERS) or type(layer).__module__.startswith("gymnasium.wrappers.vector")
                left_out = ("_np_random_seed", _Envoy.NAME, *(_PLUMBING if plumbed else ()))
                own = {name: value for name, value in vars(layer).items() if name not in left_out}
                attributes.append(own | {"class": type(layer)})
        return attributes, idle

    def _state(self) -> dict[Path, str]:
        state = snapshot(*self._attributes(), code=self._thorough, quick=not self._thorough)
        return {path: token for path, token in state.items() if len(path) > 1}  # a layer's place, then an attribute

    def _opaque(self) -> dict[Path, Any]:
        if introspection.OPAQUE not in self._first_state.values():
            return {}
        found = contents(*self._attributes())
        return {path: each for path, each in found if self._first_state.get(path) == introspection.OPAQUE}

    def _find_generators(self) -> list[Any]:
        """Gymnasium's own comes last, so that the others keep their numbers with or without it."""
        found = [(path, each) for path, each in contents(*self._attributes(), quick=True) if is_generator(each)]
        return [each for _, each in sorted(found, key=lambda item: item[0][-1] == "_np_random")]

    def _spaces(self) -> Iterator[tuple[gymnasium.Space, bool]]:
        """Each space among its attributes and in those, and whether it belongs to a class, which copies share."""
        for layer in self._layers:
            for owner in (layer, *type(layer).__mro__):
                for value in vars(owner).values():
                    yield from ((space, owner is not layer) for space in _spaces_in(value))


class Rows:
    """The members that a `SyncVectorEnv` or an `AsyncVectorEnv` holds. Any other environment has none."""

    def __init__(self, env: Any, thorough: bool) -> None:
        inner = env.unwrapped
        self._remote = inner if isinstance(inner, AsyncVectorEnv) else None
        rows = inner.envs if isinstance(inner, SyncVectorEnv) else []
        self._local = [Member(each, thorough, row) for row, each in enumerate(rows)]
        if self._remote:
            self._remote.set_attr(_Envoy.NAME, [_Envoy(thorough, row) for row in range(inner.num_envs)])

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """What a method of `Member` gives for each."""
        if self._remote:
            return list(self._remote.call(_Envoy.NAME, method, *arguments))
        return [getattr(member, method)(*arguments) for member in self._local]


class _Envoy:
    """Runs a `Member` in the worker process of an `AsyncVectorEnv`, as an attribute of the row's environment."""

    NAME = "_varq_envoy"

    def __init__(self, thorough: bool, row: int) -> None:
        self._options = thorough, row
        self._member: Member | None = None

    def __call__(self, method: str, *arguments: Any) -> Any:
        if self._member is None:  # Gymnasium's `call` does not say whose attribute it calls
            envs = (each for each in gc.get_objects() if issubclass(type(each), gymnasium.Env))
            env = next(each for each in envs if vars(each).get(self.NAME) is self)
            self._member = Member(env, *self._options, in_worker=True)
        return getattr(self._member, method)(*arguments)


def _action_space(layer: Any) -> Any:
    return getattr(layer, "single_action_space" if isinstance(layer, VectorEnv) else "action_space", None)


def _translates_actions(layer: Any) -> bool:
    if isinstance(layer, gymnasium.ActionWrapper | VectorActionWrapper):
        return True
    return isinstance(layer, gymnasium.Wrapper | VectorWrapper) and _action_space(layer) != _action_space(layer.env)


def _spaces_in(thing: Any) -> Iterator[gymnasium.Space]:
    if isinstance(thing, gymnasium.Space):
        yield thing
        parts = getattr(thing, "spaces", ())
        for part in parts.values() if isinstance(parts, Mapping) else parts:
            yield from _spaces_in(part)
