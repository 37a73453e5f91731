"""One open environment, plain or vector: its wrappers, generators, time limit, masks and state.

A plain environment is one `Member`. So are a vector environment's own layers, and each row of Gymnasium's
`SyncVectorEnv` or `AsyncVectorEnv`. Every rule here therefore holds for them all.
"""

import copy
import gc
import inspect
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, NamedTuple, Self

import gymnasium
import numpy as np
from gymnasium import wrappers
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorActionWrapper, VectorEnv, VectorWrapper

from varq_torch.envs.arrays import Single
from varq_torch.envs.introspection import (
    BOOKKEEPING,
    ITERATOR,
    OPAQUE,
    Path,
    contents,
    differences,
    digest,
    snapshot,
    spelled,
)
from varq_torch.envs.seeding import (
    Sampling,
    global_chance,
    global_chance_kept,
    global_generators,
    is_generator,
    pin_global_chance,
    reseed,
    set_global_chance,
)
from varq_torch.envs.tabular import TabularEnv
from varq_torch.support.errors import InputError, warn

HOLDERS = (SyncVectorEnv, AsyncVectorEnv)  # their rows are plain environments
TRANSPARENT = (*BOOKKEEPING, wrappers.vector.RecordEpisodeStatistics, wrappers.vector.DictInfoToList)
_NORMALISERS = tuple(
    kind for module in (wrappers, wrappers.vector) for kind in (module.NormalizeObservation, module.NormalizeReward)
)
# What Gymnasium's vector classes keep for themselves: the rows, which are members of their own, and buffers.
_PLUMBING = ("envs", "env_fns", "parent_pipes", "processes", "error_queue", "observations", "out", "_env_obs",
             "_observations", "_rewards", "_terminations", "_truncations", "_autoreset_envs")  # fmt: skip
Make = Callable[..., Any]  # makes an environment; a vector one may take `num_envs`
_RESET = "The environment needs `def reset(self, *, seed=None, options=None)`, which returns (observation, info)"


def layers_of(env: Any) -> list[Any]:
    """The wrappers from the outside in, then the environment itself."""
    return [env, *layers_of(env.env)] if isinstance(env, gymnasium.Wrapper | VectorWrapper) else [env]


class Member:
    """`row` is its place in a vector environment. If it is `thorough`, its state includes classes and globals."""

    def __init__(self, env: Any, thorough: bool, row: int = 0, in_worker: bool = False) -> None:
        self._layers = layers_of(env)
        self._thorough = thorough
        self._row = row
        self._in_worker = in_worker
        if not isinstance(self._layers[-1], HOLDERS):
            _ = self._layers[-1].np_random  # it is made on first use, and must be found
        self._generators = dict(enumerate(self._find_generators(), start=1))
        from_entropy = self._layers[-1]._np_random
        self._seeded_as = {id(each): digest(each) for each in self._generators.values() if each is not from_entropy}
        spaces = list(self._spaces())
        self._sampling = Sampling(np.random.PCG64(0))
        self._shared_spaces = [space for space, shared in spaces if shared]
        self._own_spaces = [space for space, _ in spaces if isinstance(space._np_random, Sampling | None)]
        self._first_actions = [(layer, copy.deepcopy(_action_space(layer))) for layer in self._layers if thorough]
        self._first_state: dict[Path, str] = {}

    def seed(self, seed: int, salt: int) -> None:
        """Seed what `reset(seed=...)` does not: generators of its own, and its spaces, which it may sample."""
        row = (self._row,) if self._row else ()
        for number, generator in self._generators.items():
            reseed(generator, seed, number, salt, *row)
        reseed(self._sampling, seed, 2**32 - 1, *row)  # another stream than the seed alone gives
        for space in (*self._own_spaces, *self._shared_spaces):
            space._np_random = self._sampling
        if self._in_worker:  # forked workers all begin with their parent's
            pin_global_chance(int(self._sampling.integers(2**32)))

    def lend_sampling(self) -> None:
        """The spaces of a class serve all its copies in turn."""
        for space in self._shared_spaces:
            space._np_random = self._sampling

    def mark(self) -> None:
        """After the first reset: note the state, and forget the generators that a reset replaces anyway."""
        kept = set(map(id, self._find_generators()))
        self._generators = {number: each for number, each in self._generators.items() if id(each) in kept}
        self._first_state = self._state()
        self._first_opaque = self._opaque() if self._thorough else {}

    def first_state(self) -> dict[Path, str]:
        return self._first_state

    def whole_state(self) -> dict[Path, str]:
        """Its whole state and its code, but for the generators, which are seeded anew for each episode."""
        attributes, idle = self._attributes()
        return snapshot(attributes, idle | set(map(id, self._generators.values())), code=True)

    def first_seeds(self) -> list[str]:
        """The states in which its generators were made, but for Gymnasium's own."""
        return [self._seeded_as[id(each)] for each in self._generators.values() if id(each) in self._seeded_as]

    def carried(self) -> list[str]:
        """After the first reset has been repeated: the attributes that are not as they were then."""
        state = self._state()
        changed = differences(self._first_state, state)
        changed += [path for path, token in state.items() if token == ITERATOR]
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
        attributes = []
        idle = {id(each) for each in (*self._layers, *global_generators())}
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
        if OPAQUE not in self._first_state.values():
            return {}
        found = contents(*self._attributes())
        return {path: each for path, each in found if self._first_state.get(path) == OPAQUE}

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


class Lent:
    """Makes nothing: it hands over the user's own object, which is theirs to close."""

    def __init__(self, env: Any) -> None:
        self.env = env

    def __call__(self) -> Any:
        return self.env


def resizable(make: Make) -> bool:
    """Whether it takes `num_envs`, and has not been given it."""
    try:
        return "num_envs" in inspect.signature(make).parameters and "num_envs" not in getattr(make, "keywords", {})
    except (TypeError, ValueError):
        return False


@contextmanager
def opened(make: Make, rows: int = 2) -> Iterator[Any]:
    """One environment, which has so many `rows` if it takes a number."""
    with global_chance_kept():  # a constructor that seeds them would make later episodes repeat earlier ones
        env = make(num_envs=rows) if resizable(make) else make()
    try:
        yield env
    finally:
        if not isinstance(make, Lent) and hasattr(env, "close"):
            with suppress(EOFError, ConnectionError):  # a signal may have ended its workers already
                env.close()


class Answer(NamedTuple):
    """What an environment gave, as it gave it. A vector environment's fields have a row for each episode."""

    observation: Any
    info: Any
    masks: Any  # from `action_masks()`, or None
    reward: Any = 0.0
    terminated: Any = False
    truncated: Any = False


class Instance:
    """Seeds the environment's own generators for each episode, from the episode's seed and the `salt`."""

    answer: Answer  # the latest

    def __init__(self, env: Any, salt: int = 0, thorough: bool = False) -> None:
        self.env = env
        self._salt = salt
        self.is_vector = isinstance(env, VectorEnv)
        for name in ("action_space", "observation_space"):  # they may be made on first use, and must be found
            getattr(env, name, None)
        self._member = Member(env, thorough)
        inner = env.unwrapped
        rows = inner.envs if isinstance(inner, SyncVectorEnv) else []
        self._rows = [Member(each, thorough, row) for row, each in enumerate(rows)]
        self._remote = inner if isinstance(inner, AsyncVectorEnv) else None
        if self._remote:
            self._remote.set_attr(_Envoy.NAME, [_Envoy(thorough, row) for row in range(inner.num_envs)])
        self._first_reset: tuple[int, list[Any]] | None = None
        self.close: Callable[[], None] = lambda: None
        self._own_masks, fault = self._member.find_mask_method(False)
        found = self.ask_rows("find_mask_method", self._member.translates_actions())
        self._row_masks = not self._own_masks and any(heeded for heeded, _ in found)
        fault = fault or next((cause for _, cause in found if cause), None)
        if fault and not self._own_masks:
            warn(f"action_masks() is ignored, since {fault}. Give the outermost wrapper its own.")

    @classmethod
    def made(cls, make: Make, salt: int, rows: int = 1) -> Self:
        """With a new environment, which `close` closes."""
        with ExitStack() as stack:
            instance = cls(stack.enter_context(opened(make, rows)), salt)
            instance.close = stack.pop_all().close
        return instance

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """What a method of `Member` gives for the environment itself, and then for each of its rows."""
        return [getattr(self._member, method)(*arguments), *self.ask_rows(method, *arguments)]

    def ask_rows(self, method: str, *arguments: Any) -> list[Any]:
        if self._remote:
            return list(self._remote.call(_Envoy.NAME, method, *arguments))
        return [getattr(member, method)(*arguments) for member in self._rows]

    def names(self, method: str) -> list[str]:
        """All the distinct names that a method of `Member` lists."""
        return list(dict.fromkeys(name for names in self.ask(method) for name in names))

    @property
    def autoreset_mode(self) -> AutoresetMode:
        stated = getattr(self.env.unwrapped, "autoreset_mode", None) or self.env.metadata.get("autoreset_mode")
        return AutoresetMode(stated or AutoresetMode.NEXT_STEP)

    @property
    def time_limit(self) -> int | None:
        """No episode is longer, as far as the environment says."""
        own, *rows = self.ask("time_limit")
        return own if not rows or None in rows else max(rows)

    def reset(self, seed: int) -> Answer:
        self.ask("seed", seed, self._salt)
        if self._first_reset:
            return self._reset(seed=seed)
        self._first_reset = seed, global_chance()
        answer = self._reset(seed=seed)
        self.ask("mark")
        if isinstance(answer.info, dict) and "action_mask" in answer.info and any(self.ask("translates_actions")):
            warn('A wrapper changes what actions mean, and info["action_mask"] is read as flags for its actions.')
        return answer

    def reset_rows(self, rows: np.ndarray) -> Answer:
        return self._reset(options={"reset_mask": rows.copy()})

    def step(self, action: Any) -> Answer:
        self._member.lend_sampling()
        try:
            result = self.env.step(action)
        except NotImplementedError as error:
            raise InputError("The environment needs `def step(self, action)`.") from error
        try:
            observation, reward, terminated, truncated, info = result
            if self.is_vector:
                flags = (np.asarray(each, float).reshape(self.env.num_envs) for each in (reward, terminated, truncated))
                reward, terminated, truncated = flags
            else:
                reward = float(reward.item() if isinstance(reward, np.ndarray) else reward)
                terminated = bool(terminated)
                truncated = bool(truncated)
        except (TypeError, ValueError):
            count = f"{self.env.num_envs} of each" if self.is_vector else "one number as the reward"
            raise InputError(
                f"The environment's step must give (observation, reward, terminated, truncated, info), with {count}; "
                f"it gave {result!r:.300}."
            ) from None
        self.answer = Answer(observation, info, self._masks(terminated), reward, terminated, truncated)
        return self.answer

    def carried(self) -> list[str]:
        """Repeat the first reset, and name what is not as it was then. Open episodes are lost."""
        if not self._first_reset:
            return []
        with global_chance_kept():
            set_global_chance(self._first_reset[1])
            self.reset(self._first_reset[0])
        return self.names("carried")

    def _reset(self, **arguments: Any) -> Answer:
        try:
            result = self.env.reset(**arguments)
        except (TypeError, AssertionError, gymnasium.error.Error) as error:
            if "reset" not in str(error):
                raise
            raise InputError(f"{_RESET}: {error}") from None
        infos = (dict, list, tuple) if self.is_vector else (dict,)
        if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], (*infos, type(None)))):
            raise InputError(f"{_RESET}; it gave {result!r:.300}.")
        self.answer = Answer(result[0], result[1], self._masks(False))
        return self.answer

    def _masks(self, terminated: Any) -> Any:
        if self._row_masks:
            restarted = self.autoreset_mode == AutoresetMode.SAME_STEP
            return self.ask_rows("masks", None if restarted or terminated is False else terminated)
        if self._own_masks and terminated is not True:
            return self._member.masks()
        return None
