"""Resetting and stepping the rows of a vector environment, in any of Gymnasium's autoreset modes."""

from collections.abc import Callable
from typing import Any

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from varq_torch.envs.instance import Answer, Instance
from varq_torch.envs.reading import Seen, entry_of, read_batch, read_each
from varq_torch.envs.simulators import EnvSimulator
from varq_torch.spaces.actions import row_of
from varq_torch.support.errors import InputError

_MOST_TRIES = 1000


class VectorSimulator(EnvSimulator):
    """Only a row's first episode after `start` counts, so those that end soonest are not favoured.

    Where the environment has more rows than there are episodes, each `start` takes the next ones in a shuffled order.
    It restarts rows by its own autoreset mode. A row that is to be restarted before it can be stays `over`, and its
    steps are idle. Once half of them wait in vain, all are reset.
    """

    idles = shares_chance = True
    _seen: Seen  # what every row of the environment shows
    _fresh: np.ndarray  # for each row, whether it has just begun an episode by itself
    _ended: np.ndarray  # or has just ended one, and waits for its reset

    def __init__(self, instance_for: Callable[[int], Instance], capacity: int, *parts: Any) -> None:
        """`instance_for` gives an environment with at least so many rows."""
        super().__init__(*parts)
        self._instance_for, self.block, self.capacity = instance_for, capacity, capacity
        self._instance: Any = None
        self._log: list[np.ndarray] | None = None  # what a checkpoint needs, if there will be any
        self.goes_on = False  # whether `start` takes episodes that autoreset has begun, so that none is skipped

    def keep_log(self) -> None:
        self._log = []

    def raw_observations(self) -> list[Any]:
        return [row_of(self._answer.observation, place) for place in self._places[~self.over].tolist()]

    def state(self) -> dict[str, Any]:
        """The last seed, and all that was done since: actions, and flags for the rows that were restarted."""
        log = self._log or []
        steps = np.array([each.dtype != bool for each in log], bool)
        played = np.array([each for each in log if each.dtype != bool])
        restarted = np.array([each for each in log if each.dtype == bool])
        own = {"seed": int(self._seeds[0]), "places": self._places}
        return own | {"steps": steps, "played": played, "restarted": restarted}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        self._places = state.get("places", np.arange(len(earned)))  # up to format version 5, the first rows
        self._reset(state["seed"])
        played, restarted, again = iter(state["played"]), iter(state["restarted"]), np.zeros(len(earned))
        for is_step in state["steps"]:
            if is_step:
                again += self._play(np.flatnonzero(~self.over), next(played))
            else:
                again[self._restart(np.flatnonzero(next(restarted)))] = 0
        return np.array_equal(again, earned) and not self.runs_out

    def _count(self, episodes: int) -> None:
        self._meter.episodes += episodes / len(self.over)  # each row walks through a history by itself

    def _start(self) -> None:
        count, seed = len(self.over), int(self._rng.integers(2**31))
        instance = self._instance_for(count)
        if instance is not self._instance:
            self._instance, env = instance, instance.env
            stated = getattr(env.unwrapped, "autoreset_mode", None) or env.metadata.get("autoreset_mode")
            self._mode, self._width = AutoresetMode(stated or AutoresetMode.NEXT_STEP), env.num_envs
            self._order, self._fresh = np.random.default_rng(seed).permutation(self._width), np.zeros(self._width, bool)
        self._places, self._order = np.sort(self._order[:count]), np.roll(self._order, -count)
        if self.goes_on and self._fresh[self._places].all():
            self._begin(np.arange(count), self._seen.only(self._places))
        else:
            self._reset(seed)

    def _restart(self, rows: np.ndarray) -> np.ndarray:
        places, count = self._places, len(self.over)
        self.over[rows] = True
        if self._log is not None:
            self._log.append(np.isin(np.arange(count), rows))
        if self._mode == AutoresetMode.DISABLED and not self.over.all():
            self._reset_rows(np.isin(np.arange(self._width), places[rows]))
        stuck = self.over & ~(self._fresh | self._ended)[places]
        if self.over.all() or 2 * stuck.sum() > count:
            self._reset(int(self._rng.integers(2**31)))
            return np.arange(count)
        ready = np.flatnonzero(self.over & self._fresh[places])
        self._begin(ready, self._seen.only(places[ready]))
        return rows

    def _step(self, rows: np.ndarray, actions: np.ndarray) -> Seen:
        if self._log is not None:
            self._log.append(actions.copy())
        if self._mode == AutoresetMode.DISABLED and self._ended.any():
            self._reset_rows(self._ended)
        every, places = self._idle_actions(), self._places[rows]
        every[places] = actions[rows]
        self._read(self._instance.step(self._interface.actions.members(every)))
        ended = self._seen.over
        if self._mode != AutoresetMode.SAME_STEP:
            self._fresh, self._ended = self._ended, ended
            return self._seen if len(places) == self._width else self._seen.only(places)
        self._fresh = ended
        return self._with_last_observations(places)

    def _with_last_observations(self, places: np.ndarray) -> Seen:
        """A row that was reset within the step shows its next episode. The end of this one is in `info`."""
        seen, info = self._seen.only(places), self._answer.info
        observations, infos = entry_of(info, "final_obs"), entry_of(info, "final_info")
        ended = places[seen.over].tolist()
        if not ended or observations is None or (isinstance(observations, list) and not observations):
            return seen
        masks = entry_of(infos, "action_mask")
        answers = [
            Answer(row_of(observations, place), {"action_mask": None if masks is None else masks[place]}, None)
            for place in ended
        ]
        last = read_each(self._interface, answers)
        last = last._replace(
            reward=seen.reward[seen.over], terminated=seen.terminated[seen.over], over=seen.over[seen.over]
        )
        order = np.concatenate([np.flatnonzero(~seen.over), np.flatnonzero(seen.over)])
        return Seen.joined([seen.only(~seen.over), last]).only(np.argsort(order))

    def _idle_actions(self) -> np.ndarray:
        """A row that nobody plays must still get a valid action."""
        mask = self._seen.mask
        return self._interface.actions.blank(self._width) if mask is None else mask.argmax(axis=1)

    def _reset(self, seed: int) -> None:
        inner = self._instance.env.unwrapped
        if isinstance(inner, AsyncVectorEnv) and not inner.shared_memory and self._mode == AutoresetMode.NEXT_STEP:
            self._clear_autoresets(seed)
        self._read(self._instance.reset(seed))
        self._seeds[:], self._log = seed, None if self._log is None else []
        self._fresh, self._ended = np.zeros((2, self._width), bool)
        self._begin(np.arange(len(self.over)), self._seen.only(self._places))

    def _clear_autoresets(self, seed: int) -> None:
        """Without shared memory, Gymnasium's workers still reset a row that had ended, even after `reset`."""
        for attempt in range(1, _MOST_TRIES + 1):
            self._read(self._instance.reset(seed + attempt * self._width))
            self._read(self._instance.step(self._interface.actions.members(self._idle_actions())))
            if not self._seen.over.any():
                return
        raise InputError("This AsyncVectorEnv cannot be reset cleanly. Give it shared_memory=True.")

    def _reset_rows(self, chosen: np.ndarray) -> None:
        before = self._seen
        self._read(self._instance.reset_rows(chosen))
        if not np.array_equal(self._seen.observation[~chosen], before.observation[~chosen]):
            raise InputError("With autoreset disabled, the vector environment's reset must heed options['reset_mask'].")
        if before.mask is not None:  # its info speaks only of the rows that were reset
            now = True if self._seen.mask is None else self._seen.mask
            self._seen = self._seen._replace(mask=np.where(chosen[:, None], now, before.mask))
        self._fresh, self._ended = self._fresh | chosen, self._ended & ~chosen

    def _read(self, answer: Answer) -> None:
        self._answer, self._seen = answer, read_batch(self._interface, answer, self._width)
