"""One Gymnasium environment, with its answers checked."""

import inspect
import math
import random
import sys
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from typing import Any

import gymnasium
import numpy as np

from varq_torch.simulation.introspection import Path, Sampling, contents, layers_of, reseed, spaces_of
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.tidying import tidied
from varq_torch.support.errors import InputError

_RESET = "The environment needs `def reset(self, *, seed=None, options=None)`, which returns (observation, info)"


class Instance:
    """After `reset` or `step` it holds the `observation`, the `mask` if there is one, and how the episode stands.

    `generators` are the places of the environment's own sources of chance, which are seeded for each episode, from
    its seed and the `salt`. So are its spaces, which it may sample. Nothing follows an episode's `horizon`.
    """

    def __init__(
        self,
        env: gymnasium.Env,
        interface: Interface,
        horizon: float = math.inf,
        generators: Collection[Path] = (),
        salt: int = 0,
    ) -> None:
        self.env, self._interface, self._horizon, self._salt = env, interface, horizon, salt
        spaces, self._sampling = list(spaces_of(env)), Sampling(np.random.PCG64(0))
        self._shared_spaces = [space for space, shared in spaces if shared]
        self._spaces = [space for space, shared in spaces if shared or isinstance(space._np_random, Sampling | None)]
        self.generators = [each for path, each in contents(env) if path in generators] if generators else []
        self._masks = _mask_method(env)
        self.observation: Any = None
        self._before: Any = None
        self.mask: np.ndarray | None = None
        self.terminated = self.truncated = False
        self.seed = 0
        self.played: list[Any] = []  # the numbers, or amounts, of this episode's actions

    def reset(self, seed: int) -> None:
        self.seed, self.played, self.terminated, self.truncated = seed, [], False, False
        for number, generator in enumerate(self.generators, start=1):
            reseed(generator, seed, number, self._salt)
        reseed(self._sampling, seed, 2**32 - 1)  # another stream than the seed alone gives
        for space in self._spaces:
            space._np_random = self._sampling
        try:
            result = self.env.reset(seed=seed)
        except (TypeError, AssertionError, gymnasium.error.Error) as error:
            if "reset" not in str(error):
                raise
            raise InputError(f"{_RESET}: {error}") from None
        if not (isinstance(result, tuple | list) and len(result) == 2 and isinstance(result[1], dict | None)):
            raise InputError(f"{_RESET}; it gave {result!r:.300}.")
        self._take(*result)

    def step(self, number: Any, action: Any) -> float:
        """Play the action that has this number, and give the reward."""
        for space in self._shared_spaces:
            space._np_random = self._sampling
        try:
            result = self.env.step(action)
        except NotImplementedError as error:
            raise InputError("The environment needs `def step(self, action)`.") from error
        self.played.append(number)
        try:
            observation, paid, terminated, truncated, info = result
            reward = float(paid.item() if isinstance(paid, np.ndarray) else paid)
            self.terminated, self.truncated = bool(terminated), bool(truncated)
        except (TypeError, ValueError):
            raise InputError(
                "The environment's step must give (observation, reward, terminated, truncated, info), with "
                f"one number as the reward; it gave {result!r:.300}."
            ) from None
        if not math.isfinite(reward):
            raise InputError(
                f"The environment gave the reward {reward} at the observation {self.observation!r:.300}, {self.where}."
            )
        self._take(observation, info)
        return reward

    def play(self, number: Any) -> float:
        return self.step(number, self._interface.actions.each(np.array([number]))[0])

    def play_at_random(self, rng: np.random.Generator) -> float:
        return self.play(self._interface.actions.at_random(rng, self.mask))

    @property
    def over(self) -> bool:
        return self.terminated or self.truncated

    @property
    def where(self) -> str:
        reset = f"reset(seed={self.seed})"
        if not self.played:
            return f"at {reset}"
        action = self._interface.actions.each(np.array(self.played[-1:]))[0]
        return f"for action {action} at step {len(self.played)} after {reset}"

    def packed(self) -> np.ndarray:
        """The observation [1, ...] as Q-functions take it."""
        interface = self._interface
        try:
            return interface.pack_each([self.observation])
        except InputError as error:
            last = self.played and (self.over or len(self.played) >= self._horizon)  # nothing is decided from it
            for stand_in in (tidied(interface.observation_space, self.observation), *[self._before] * bool(last)):
                try:
                    packed, self.observation = interface.pack_each([stand_in]), stand_in
                except InputError:
                    continue
                interface.note_untidy(error)
                return packed
            raise InputError(f"The environment gave a bad observation {self.where}. {error}") from None

    def _take(self, observation: Any, info: Any) -> None:
        if self._interface.untidy:
            observation = tidied(self._interface.observation_space, observation)
        self._before, self.observation, mask, actions = self.observation, observation, None, self._interface.actions
        if self._masks and not self.terminated:  # it may not expect to be asked after the end
            mask = actions.mask(self._masks(), "action_masks()")
        if info and isinstance(info, dict) and (given := info.get("action_mask")) is not None:
            mask = _both(mask, actions.mask(given, 'info["action_mask"]'))
        self._interface.masked |= mask is not None
        if self._interface.mask_key:
            mask = _both(mask, self._interface.mask_in(observation))
        if mask is not None and (mask.ndim > 1 or 1 not in mask.tobytes()):  # far quicker than any()
            if mask.size != actions.count:
                raise InputError(f"The action mask has the shape {mask.shape}, for {actions.count} actions.")
            if not (mask.any() or self.over):
                raise InputError(f"The action mask allows no action in an episode that is not over, {self.where}.")
            mask = mask.ravel() if mask.any() else None
        self.mask = mask


def _both(first: np.ndarray | None, second: Any) -> np.ndarray:
    return second if first is None else first & second


def _mask_method(env: gymnasium.Env) -> Callable[[], Any] | None:
    """The outermost `action_masks()`, unless a wrapper on the way has changed what actions mean."""
    changed = False
    for layer in layers_of(env):
        changed |= layer.action_space != env.action_space
        if callable(method := getattr(layer, "action_masks", None)):
            needs = [each for each in inspect.signature(method).parameters.values() if each.default is each.empty]
            if not changed and all(each.kind in (each.VAR_POSITIONAL, each.VAR_KEYWORD) for each in needs):
                return method
            cause = "a wrapper changes what actions mean" if changed else "it needs arguments"
            warnings.warn(
                f"action_masks() is ignored, since {cause}. Give the outermost wrapper its own.", stacklevel=1
            )
            break
        changed |= isinstance(layer, gymnasium.ActionWrapper)
    return None


@contextmanager
def global_chance_kept() -> Iterator[None]:
    """Hand back the global generators as they were."""
    torch, numpy = sys.modules.get("torch"), np.random.mtrand._rand
    states = numpy.get_state(), random.getstate(), torch and torch.get_rng_state()
    try:
        yield
    finally:
        numpy.set_state(states[0])
        random.setstate(states[1])
        if torch:
            torch.set_rng_state(states[2])


def pin_global_chance(seed: int) -> None:
    np.random.mtrand._rand.seed(seed)
    random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.default_generator.manual_seed(seed)
