"""One open environment, plain or vector, with its calls checked."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv

from varq_torch.envs.member import Member, Rows
from varq_torch.envs.seeding import global_chance, global_chance_kept, set_global_chance
from varq_torch.support.errors import InputError, warn

Make = Callable[..., Any]  # makes an environment; a vector one may take `num_envs`

_RESET = "The environment needs `def reset(self, *, seed=None, options=None)`, which returns (observation, info)"


class Lent:
    """Makes nothing: it hands over the user's own object, which is theirs to close."""

    def __init__(self, env: Any) -> None:
        self.env = env

    def __call__(self) -> Any:
        return self.env


@contextmanager
def opened(make: Make, **arguments: Any) -> Iterator[Any]:
    with global_chance_kept():  # a constructor that seeds them would make later episodes repeat earlier ones
        env = make(**arguments)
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

    def __init__(self, env: Any, salt: int = 0, thorough: bool = False) -> None:
        self.env, self._salt, self.is_vector = env, salt, isinstance(env, VectorEnv)
        self._member, self._rows = Member(env, thorough), Rows(env, thorough)
        self._first_reset: tuple[int, list[Any]] | None = None
        self._own_masks, fault = self._member.find_mask_method(False)
        found = self._rows.ask("find_mask_method", self._member.translates_actions())
        self._row_masks = not self._own_masks and any(heeded for heeded, _ in found)
        if not self._own_masks and (fault := fault or next((cause for _, cause in found if cause), None)):
            warn(f"action_masks() is ignored, since {fault}. Give the outermost wrapper its own.")

    def ask(self, method: str, *arguments: Any) -> list[Any]:
        """What a method of `Member` gives for the environment itself, and then for each of its rows."""
        return [getattr(self._member, method)(*arguments), *self._rows.ask(method, *arguments)]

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
        if self._member.shared_spaces:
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
                terminated, truncated = bool(terminated), bool(truncated)
        except (TypeError, ValueError):
            count = f"{self.env.num_envs} of each" if self.is_vector else "one number as the reward"
            raise InputError(
                f"The environment's step must give (observation, reward, terminated, truncated, info), with {count}; "
                f"it gave {result!r:.300}."
            ) from None
        return Answer(observation, info, self._masks(terminated), reward, terminated, truncated)

    def carried(self) -> list[str]:
        """Repeat the first reset, and name what is not as it was then. Open episodes are lost."""
        if not self._first_reset:
            return []
        with global_chance_kept():
            set_global_chance(self._first_reset[1])
            self.reset(self._first_reset[0])
        return [name for names in self.ask("carried") for name in names]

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
        return Answer(result[0], result[1], self._masks(False))

    def _masks(self, terminated: Any) -> Any:
        if self._row_masks:
            restarted = self.env.metadata.get("autoreset_mode") == gymnasium.vector.AutoresetMode.SAME_STEP
            return self._rows.ask("masks", None if restarted or terminated is False else terminated)
        if self._own_masks and terminated is not True:
            return self._member.masks()
        return None
