"""An instance is one open environment, plain or vector, which is seeded in full and whose answers are checked."""

from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, NamedTuple, Self, TypeAlias, TypeVar

import gymnasium
import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorEnv

from varq_torch.envs.arrays import RawMask
from varq_torch.envs.factory import EnvFactory, GymEnv, open_env
from varq_torch.envs.introspection import Snapshot
from varq_torch.envs.layers import Layers, RemoteLayers
from varq_torch.envs.seeding import RngState, get_global_rng_states, preserve_global_rngs, set_global_rng_states
from varq_torch.exceptions import EnvWarning
from varq_torch.support.errors import InputError, warn
from varq_torch.support.types import Action, Observation

# An environment's `info`. A vector environment gives a dict of batches, or a list with a dict for each row.
Info: TypeAlias = Any

_Result = TypeVar("_Result")

_NEEDS_RESET = "The environment needs `def reset(self, *, seed=None, options=None)`, which returns (observation, info)"


class EnvOutput(NamedTuple):
    """This is what an environment gave for a reset or a step. A vector environment's fields have an entry per row."""

    observation: Observation
    info: Info
    masks: RawMask  # They come from `action_masks()`, and are None without that method.
    reward: float | np.ndarray = 0.0
    terminated: bool | np.ndarray = False
    truncated: bool | np.ndarray = False


class Instance:
    """An instance resets and steps one environment, and inspects it together with any rows that it holds.

    At each reset it also seeds the environment's own generators, from the episode's seed and the `base_seed`.

    Args:
        env: The open environment.
        base_seed: See `Profile.base_seed`.
        thorough: See `Layers`.

    Attributes:
        output: What the latest reset or step gave.
        num_envs: The rows of a vector environment, and 1 for a plain one.
    """

    output: EnvOutput

    def __init__(self, env: GymEnv, base_seed: int = 0, thorough: bool = False) -> None:
        self.env = env
        self.is_vector = isinstance(env, VectorEnv)
        self.num_envs = env.num_envs if isinstance(env, VectorEnv) else 1
        self._base_seed = base_seed
        self._closing = ExitStack()
        self._first_reset: tuple[int, list[RngState]] | None = None  # It holds the seed and the global states.

        for name in ("action_space", "observation_space"):  # They may be made on first use, and must be found.
            getattr(env, name, None)
        self._layers = Layers(env, thorough)

        inner = env.unwrapped
        self._local_rows: list[Layers] = []
        self._remote_rows: AsyncVectorEnv | None = None
        if isinstance(inner, SyncVectorEnv):
            self._local_rows = [Layers(row_env, thorough, row) for row, row_env in enumerate(inner.envs)]
        elif isinstance(inner, AsyncVectorEnv):
            inner.set_attr(RemoteLayers.ATTRIBUTE, [RemoteLayers(thorough, row) for row in range(inner.num_envs)])
            self._remote_rows = inner

        self._find_mask_methods()

    @classmethod
    def open(cls, factory: EnvFactory, base_seed: int, rows: int = 1) -> Self:
        """Return an instance of a new environment, which `close` closes."""
        with ExitStack() as stack:
            env = stack.enter_context(open_env(factory, rows))
            instance = cls(env, base_seed)
            instance._closing = stack.pop_all()
        return instance

    def close(self) -> None:
        """Close the environment, if `open` made it."""
        self._closing.close()

    # Playing

    def reset(self, seed: int) -> EnvOutput:
        """Seed all generators, and begin an episode in every row."""
        self._ask_all(Layers.seed, seed, self._base_seed)
        if self._first_reset:
            return self._reset(seed=seed)

        self._first_reset = (seed, get_global_rng_states())
        output = self._reset(seed=seed)
        self._ask_all(Layers.record_first_state)

        mask_in_info = isinstance(output.info, dict) and "action_mask" in output.info
        if mask_in_info and any(self._ask_all(Layers.translates_actions)):
            warn(
                'A wrapper changes what actions mean, and info["action_mask"] is read as flags for its actions.',
                EnvWarning,
            )
        return output

    def reset_rows(self, chosen: np.ndarray) -> EnvOutput:
        """Begin an episode in those rows of a vector environment where `chosen` is True."""
        return self._reset(options={"reset_mask": chosen.copy()})

    def step(self, action: Action) -> EnvOutput:
        """Play an action, which is in the environment's own form, and check the shape of what comes back."""
        self._layers.claim_class_spaces()
        result: tuple
        try:
            result = self.env.step(action)
        except NotImplementedError as error:
            raise InputError("The environment needs `def step(self, action)`.") from error

        try:
            observation, reward, terminated, truncated, info = result
            if self.is_vector:
                reward = np.asarray(reward, float).reshape(self.num_envs)
                terminated = np.asarray(terminated, float).reshape(self.num_envs)
                truncated = np.asarray(truncated, float).reshape(self.num_envs)
            else:
                reward = float(reward.item() if isinstance(reward, np.ndarray) else reward)
                terminated = bool(terminated)
                truncated = bool(truncated)
        except (TypeError, ValueError):
            expected = f"{self.num_envs} of each" if self.is_vector else "one number as the reward"
            raise InputError(
                f"The environment's step must give (observation, reward, terminated, truncated, info), with "
                f"{expected}; it gave {result!r:.300}."
            ) from None

        self.output = EnvOutput(observation, info, self._masks(terminated), reward, terminated, truncated)
        return self.output

    # Inspecting. `Layers` has a method of each name, which is asked of the environment and of each of its rows.

    @property
    def autoreset_mode(self) -> AutoresetMode:
        """This says how a vector environment restarts a row that has ended."""
        stated = getattr(self.env.unwrapped, "autoreset_mode", None) or self.env.metadata.get("autoreset_mode")
        return AutoresetMode(stated or AutoresetMode.NEXT_STEP)

    def time_limit(self) -> int | None:
        """Return the steps that no episode exceeds, as far as the environment says."""
        outer_limit, *row_limits = self._ask_all(Layers.time_limit)
        stated = [limit for limit in row_limits if limit is not None]
        if row_limits and len(stated) == len(row_limits):
            return max(stated)
        return outer_limit

    def carried_attributes(self) -> list[str]:
        """Repeat the first reset, and return the attributes that are not as they were then. Open episodes are lost."""
        if not self._first_reset:
            return []
        seed, global_states = self._first_reset
        with preserve_global_rngs():
            set_global_rng_states(global_states)
            self.reset(seed)
        return self._collect(Layers.carried_attributes)

    def unreadable_attributes(self) -> list[str]:
        return self._collect(Layers.unreadable_attributes)

    def normalizers(self) -> list[str]:
        return self._collect(Layers.normalizers)

    def initial_seeds(self) -> list[str]:
        return self._collect(Layers.initial_seeds)

    def action_space_change(self) -> str | None:
        changes = self._ask_all(Layers.action_space_change)
        return next((change for change in changes if change), None)

    def first_states(self) -> list[Snapshot]:
        """Return the state after the first reset, of the environment and then of each row."""
        return self._ask_all(Layers.first_state)

    def row_states(self) -> list[Snapshot]:
        """Return the whole state of each row that is a plain environment."""
        return self._ask_rows(Layers.whole_state)

    def _ask_all(self, method: Callable[..., _Result], *arguments: object) -> list[_Result]:
        """Call a method of `Layers` for the environment itself, and then for each of its rows."""
        return [method(self._layers, *arguments), *self._ask_rows(method, *arguments)]

    def _ask_rows(self, method: Callable[..., _Result], *arguments: object) -> list[_Result]:
        """Call a method of `Layers` for each row, in that row's own process if it has one."""
        if self._remote_rows:
            return list(self._remote_rows.call(RemoteLayers.ATTRIBUTE, method.__name__, *arguments))
        return [method(layers, *arguments) for layers in self._local_rows]

    def _collect(self, method: Callable[[Layers], list[str]]) -> list[str]:
        """Return all the distinct names that a method of `Layers` lists, in order."""
        names = [name for listed in self._ask_all(method) for name in listed]
        return list(dict.fromkeys(names))

    def _find_mask_methods(self) -> None:
        """Decide whose `action_masks()` is called: the environment's own, or else those of its rows."""
        outer = self._layers.find_mask_method(translated=False)
        rows = self._ask_rows(Layers.find_mask_method, self._layers.translates_actions())
        self._has_outer_masks = outer.found
        self._has_row_masks = not outer.found and any(row.found for row in rows)

        reasons = [search.ignored_because for search in (outer, *rows) if search.ignored_because]
        if reasons and not outer.found:
            warn(f"action_masks() is ignored, since {reasons[0]}. Give the outermost wrapper its own.", EnvWarning)

    def _masks(self, terminated: bool | np.ndarray) -> RawMask:
        """Return what `action_masks()` gives. A plain environment, or a row, that has terminated is not asked."""
        if self._has_row_masks:
            already_reset = self.autoreset_mode == AutoresetMode.SAME_STEP
            if already_reset or terminated is False:
                return self._ask_rows(Layers.masks, None)
            return self._ask_rows(Layers.masks, terminated)
        if self._has_outer_masks and terminated is not True:
            return self._layers.masks()
        return None

    def _reset(self, **arguments: Any) -> EnvOutput:
        """Call the environment's `reset` with just these arguments, and check the shape of what comes back."""
        try:
            result = self.env.reset(**arguments)
        except (TypeError, AssertionError, gymnasium.error.Error) as error:
            # Python and Gymnasium have no class of error for a wrong signature or result, but both name the method.
            if "reset" not in str(error):
                raise
            raise InputError(f"{_NEEDS_RESET}: {error}") from None

        info_types = (dict, list, tuple) if self.is_vector else dict
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        if not (is_pair and (result[1] is None or isinstance(result[1], info_types))):
            raise InputError(f"{_NEEDS_RESET}; it gave {result!r:.300}.")

        observation, info = result
        self.output = EnvOutput(observation, info, self._masks(False))
        return self.output
