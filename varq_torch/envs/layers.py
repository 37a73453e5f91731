"""`Layers` seeds and inspects one environment with its wrappers: its generators, state, time limit and masks.

A plain environment is one `Layers`. So are a vector environment's own wrappers and core, and so is each row of
Gymnasium's `SyncVectorEnv` or `AsyncVectorEnv`. Every rule here therefore holds for them all.
"""

import copy
import gc
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple

import gymnasium
import numpy as np
from gymnasium import Space, wrappers
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorActionWrapper, VectorEnv, VectorWrapper

from varq_torch.envs.arrays import RawMask
from varq_torch.envs.factory import GymEnv
from varq_torch.envs.introspection import (
    BOOKKEEPING_WRAPPERS,
    ITERATOR,
    OPAQUE,
    Path,
    Snapshot,
    differences,
    digest,
    format_path,
    is_pandas_internal,
    snapshot,
    walk,
)
from varq_torch.envs.seeding import (
    AnyGenerator,
    SpaceGenerator,
    global_generators,
    is_generator,
    reseed,
    seed_global_rngs,
)
from varq_torch.envs.tabular import TabularEnv
from varq_torch.envs.tasks.base import SingleTaskEnv

# These wrappers change no reward, observation or action.
TRANSPARENT_WRAPPERS = (*BOOKKEEPING_WRAPPERS, wrappers.vector.RecordEpisodeStatistics, wrappers.vector.DictInfoToList)

# The rows of these vector environments are plain environments.
_ROW_HOLDERS = (SyncVectorEnv, AsyncVectorEnv)

_NORMALIZERS = (
    wrappers.NormalizeObservation,
    wrappers.NormalizeReward,
    wrappers.vector.NormalizeObservation,
    wrappers.vector.NormalizeReward,
)

# Gymnasium's vector classes keep these for themselves: their buffers, and their rows, which are inspected apart.
_VECTOR_INTERNALS = (
    "envs",
    "env_fns",
    "parent_pipes",
    "processes",
    "error_queue",
    "observations",
    "out",
    "_env_obs",
    "_observations",
    "_rewards",
    "_terminations",
    "_truncations",
    "_autoreset_envs",
)

# This number goes into the seed of the spaces' generator, which gives it another stream than the seed alone.
_SPACE_STREAM = 2**32 - 1


def list_layers(env: GymEnv) -> list[GymEnv]:
    """Return the wrappers from the outside in, and then the environment itself."""
    layers = [env]
    while isinstance(env, gymnasium.Wrapper | VectorWrapper):
        env = env.env
        layers.append(env)
    return layers


class MaskSearch(NamedTuple):
    """This says whether an `action_masks()` method will be used, or else why one that exists is ignored."""

    found: bool
    ignored_because: str | None = None


class Layers:
    """This seeds and inspects an environment and its wrappers, but not the rows that they may hold.

    Args:
        env: The outermost wrapper.
        thorough: Inspect large values in full, with the user's classes and globals, and watch the action spaces.
        row: The environment's index in a vector environment.
        in_worker: True in a worker process of an `AsyncVectorEnv`.
    """

    def __init__(self, env: GymEnv, thorough: bool, row: int = 0, in_worker: bool = False) -> None:
        self._layers = list_layers(env)
        self._inner = self._layers[-1]
        self._thorough = thorough
        self._row = row
        self._in_worker = in_worker

        if not isinstance(self._inner, _ROW_HOLDERS):
            _ = self._inner.np_random  # It is made on first use, and must be found.
        self._generators = dict(enumerate(self._find_generators(), start=1))
        # Gymnasium seeds its own generator from entropy, so that one says nothing of the user's seeds.
        self._initial_seeds = {
            id(generator): digest(generator)
            for generator in self._generators.values()
            if generator is not self._inner._np_random
        }

        self._space_generator = SpaceGenerator(np.random.PCG64(0))
        self._class_spaces: list[Space] = []
        self._unseeded_spaces: list[Space] = []
        for space, belongs_to_class in self._find_spaces():
            if belongs_to_class:
                self._class_spaces.append(space)
            if isinstance(space._np_random, SpaceGenerator | None):
                self._unseeded_spaces.append(space)

        self._first_action_spaces: list[tuple[GymEnv, Space | None]] = []
        if thorough:
            self._first_action_spaces = [(layer, copy.deepcopy(_action_space(layer))) for layer in self._layers]
        self._first_state: Snapshot = {}
        self._first_opaque: dict[Path, object] = {}
        self._mask_method: Callable[[], RawMask] | None = None

    # Seeding

    def seed(self, seed: int, base_seed: int) -> None:
        """Seed what `reset(seed=...)` does not: the environment's own generators, and the spaces that it may sample."""
        row_entropy = (self._row,) if self._row else ()  # Row 0 draws what a plain environment would.
        for number, generator in self._generators.items():
            reseed(generator, seed, number, base_seed, *row_entropy)

        reseed(self._space_generator, seed, _SPACE_STREAM, *row_entropy)
        for space in (*self._unseeded_spaces, *self._class_spaces):
            space._np_random = self._space_generator

        if self._in_worker:  # Forked workers all begin with their parent's global generators.
            seed_global_rngs(int(self._space_generator.integers(2**32)))

    def claim_class_spaces(self) -> None:
        """Give this copy's generator to the spaces that are class attributes, which all copies use in turn."""
        for space in self._class_spaces:
            space._np_random = self._space_generator

    def initial_seeds(self) -> list[str]:
        """Return digests of the states in which the generators were made, but for Gymnasium's own."""
        ids = [id(generator) for generator in self._generators.values()]
        return [self._initial_seeds[key] for key in ids if key in self._initial_seeds]

    # State

    def record_first_state(self) -> None:
        """Record the state after the first reset, and forget the generators that a reset replaces anyway."""
        surviving = {id(generator) for generator in self._find_generators()}
        self._generators = {
            number: generator for number, generator in self._generators.items() if id(generator) in surviving
        }
        self._first_state = self._state()
        if self._thorough:
            self._first_opaque = self._opaque_values()

    def first_state(self) -> Snapshot:
        return self._first_state

    def whole_state(self) -> Snapshot:
        """Return the whole state and the code, but for the generators, which are seeded anew for each episode."""
        generator_ids = {id(generator) for generator in self._generators.values()}
        return snapshot(self._attributes(), self._ignored_ids() | generator_ids, code=True)

    def carried_attributes(self) -> list[str]:
        """Return the attributes that are not as they were after the first reset. Repeat that reset first."""
        state = self._state()
        changed = differences(self._first_state, state)
        changed += [path for path, token in state.items() if token == ITERATOR]
        return [format_path(path[1:]) for path in changed]

    def unreadable_attributes(self) -> list[str]:
        """Return the attributes that have outlived a reset, and cannot be looked into."""
        names = []
        for path, value in self._opaque_values().items():
            if self._first_opaque.get(path) is value and not is_pandas_internal(value):
                names.append(format_path(path[1:]))
        return names

    # Wrappers

    def time_limit(self) -> int | None:
        """Return the most steps of an episode, if these layers state it."""
        inner = self._inner
        limits = [layer._max_episode_steps for layer in self._layers if isinstance(layer, wrappers.TimeLimit)]
        if limits or isinstance(inner, _ROW_HOLDERS):
            return min(limits, default=None)

        if isinstance(inner, VectorEnv):
            # `make_vec` keeps the registered limit in the spec, and passes the real one among the arguments.
            passed = getattr(inner.spec, "kwargs", {}).get("max_episode_steps")
            registered = getattr(inner.spec, "max_episode_steps", None)
            return getattr(inner, "max_episode_steps", passed or registered)
        if isinstance(inner, SingleTaskEnv):
            return inner.task.horizon
        return None

    def normalizers(self) -> list[str]:
        """Return the names of the normalising wrappers whose running statistics still move."""
        normalizers = [layer for layer in self._layers if isinstance(layer, _NORMALIZERS)]
        return [type(layer).__name__ for layer in normalizers if layer.update_running_mean]

    def action_space_change(self) -> str | None:
        """Describe how an action space has changed since it was made, if one has. Only a `thorough` look sees it."""
        for layer, first_space in self._first_action_spaces:
            if _action_space(layer) != first_space:
                return f"from {first_space} to {_action_space(layer)}"
        return None

    def translates_actions(self) -> bool:
        """Return whether a wrapper changes what actions mean."""
        return any(_translates_actions(layer) for layer in self._layers)

    # Masks

    def find_mask_method(self, translated: bool) -> MaskSearch:
        """Look for the outermost `action_masks()`, which `masks` then calls.

        It is ignored if actions are translated on their way to it. `translated` says that outer layers do so already.
        """
        self._mask_method = None
        for layer in self._layers:
            method = getattr(layer, "action_masks", None)
            if not callable(method):
                translated = translated or _translates_actions(layer)
                continue

            if translated:
                return MaskSearch(False, "a wrapper changes what actions mean")
            try:
                inspect.signature(method).bind()
            except TypeError:
                return MaskSearch(False, "it needs arguments")
            self._mask_method = method
            return MaskSearch(True)
        return MaskSearch(False)

    def masks(self, terminated: np.ndarray | None = None) -> RawMask:
        """Return what `action_masks()` gives. It may not expect a call once this row has `terminated`, so gets none."""
        if self._mask_method is None:
            return None
        if terminated is not None and terminated[self._row]:
            return None
        return self._mask_method()

    def _attributes(self) -> list[dict[str, object]]:
        """Return the attributes that may have a part in an episode, for each layer that is not transparent."""
        by_layer = []
        for layer in self._layers:
            if isinstance(layer, TRANSPARENT_WRAPPERS):
                continue
            left_out = ["_np_random_seed", RemoteLayers.ATTRIBUTE]
            if isinstance(layer, _ROW_HOLDERS) or type(layer).__module__.startswith("gymnasium.wrappers.vector"):
                left_out += _VECTOR_INTERNALS
            attributes = {name: value for name, value in vars(layer).items() if name not in left_out}
            attributes["class"] = type(layer)
            by_layer.append(attributes)
        return by_layer

    def _ignored_ids(self) -> set[int]:
        """Return the ids of the objects that a walk through `_attributes` must not enter."""
        ignored: list[object] = [*self._layers, *global_generators()]
        # A tabular model changes only by caching what it has worked out.
        ignored += [layer.mdp for layer in self._layers if isinstance(layer, TabularEnv)]
        return {id(value) for value in ignored}

    def _state(self) -> Snapshot:
        """Return a snapshot whose paths begin with a layer's index, and then name one of its attributes."""
        state = snapshot(self._attributes(), self._ignored_ids(), code=self._thorough, quick=not self._thorough)
        return {path: token for path, token in state.items() if len(path) > 1}

    def _opaque_values(self) -> dict[Path, object]:
        """Return the present values at the paths that could not be read after the first reset."""
        if OPAQUE not in self._first_state.values():
            return {}
        values = walk(self._attributes(), self._ignored_ids())
        return {path: value for path, value in values if self._first_state.get(path) == OPAQUE}

    def _find_generators(self) -> list[AnyGenerator]:
        """Return all generators. Gymnasium's own come last, so the others keep their numbers with or without them."""
        users = []
        gymnasiums = []
        for path, value in walk(self._attributes(), self._ignored_ids(), quick=True):
            if not is_generator(value):
                continue
            if path[-1] == "_np_random":
                gymnasiums.append(value)
            else:
                users.append(value)
        return users + gymnasiums

    def _find_spaces(self) -> Iterator[tuple[Space, bool]]:
        """Yield each space in the layers' attributes, and whether it belongs to a class, which copies share."""
        for layer in self._layers:
            for owner in (layer, *type(layer).__mro__):
                for value in vars(owner).values():
                    for space in _nested_spaces(value):
                        yield space, owner is not layer


class RemoteLayers:
    """This calls the methods of a row's `Layers` in a worker process of an `AsyncVectorEnv`.

    It is set as an attribute of the row's environment, which Gymnasium's `call` can then reach.
    """

    ATTRIBUTE = "_varq_layers"

    def __init__(self, thorough: bool, row: int) -> None:
        self._thorough = thorough
        self._row = row
        self._layers: Layers | None = None

    def __call__(self, method: str, *arguments: object) -> object:
        if self._layers is None:
            self._layers = Layers(self._find_owner(), self._thorough, self._row, in_worker=True)
        return getattr(self._layers, method)(*arguments)

    def _find_owner(self) -> gymnasium.Env:
        """Return the environment that holds this object. Gymnasium's `call` does not say whose attribute it calls."""
        envs = (value for value in gc.get_objects() if issubclass(type(value), gymnasium.Env))
        return next(env for env in envs if vars(env).get(self.ATTRIBUTE) is self)


def _action_space(layer: GymEnv) -> Space | None:
    """Return the space of one episode's action."""
    name = "single_action_space" if isinstance(layer, VectorEnv) else "action_space"
    return getattr(layer, name, None)


def _translates_actions(layer: GymEnv) -> bool:
    if isinstance(layer, gymnasium.ActionWrapper | VectorActionWrapper):
        return True
    return isinstance(layer, gymnasium.Wrapper | VectorWrapper) and _action_space(layer) != _action_space(layer.env)


def _nested_spaces(value: object) -> Iterator[Space]:
    """Yield a value if it is a space, and then all the spaces inside it."""
    if not isinstance(value, Space):
        return
    yield value
    parts = getattr(value, "spaces", ())
    if isinstance(parts, Mapping):
        parts = parts.values()
    for part in parts:
        yield from _nested_spaces(part)
