"""Many episodes side by side: the one interface to models and environments."""

import time
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np

from varq_torch.envs.instance import Answer
from varq_torch.spaces.actions import batch_of, row_of
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import blank, tidied
from varq_torch.support.errors import InputError, warn
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.sampling import draw_outcomes, find_pairs

_SAMPLE, _LONG = 1.0, 120.0  # seconds
_AT_LIMITS = (
    " The limits of an action are played exactly, all at once too. For weights that sum to 1, write "
    "(action + 1e-9) / (action + 1e-9).sum()."
)


class Seen(NamedTuple):
    """What some episodes show after a reset or a step. Each field has a row for each."""

    reward: np.ndarray
    terminated: np.ndarray
    over: np.ndarray
    observation: np.ndarray  # packed
    mask: np.ndarray | None
    fault: np.ndarray | None  # why an observation could not be read, or None where it could

    def only(self, rows: np.ndarray) -> Self:
        return type(self)(*(None if each is None else each[rows] for each in self))  # type: ignore[arg-type]

    @classmethod
    def joined(cls, parts: Sequence[Self], rows: Sequence[np.ndarray]) -> Self:
        """Each part fills its own `rows`. One that has no mask forbids nothing."""
        columns: dict[str, Any] = dict.fromkeys(cls._fields)
        for part, own in zip(parts, rows, strict=True):
            for name, column in part._asdict().items():
                if column is not None:
                    if columns[name] is None:
                        shape = sum(map(len, rows)), *column.shape[1:]
                        columns[name] = np.full(shape, None if name == "fault" else 1, column.dtype)
                    columns[name][own] = column
        return cls(**columns)


def read_each(interface: Interface, answers: Sequence[Answer]) -> Seen:
    """From plain environments."""
    observations, infos, masks, reward, terminated, truncated = zip(*answers, strict=True)
    packed, fault = _pack_each(interface, list(observations))
    inside = None
    if interface.mask_key:
        own = [
            interface.mask_in(each) if fault is None or not fault[row] else None
            for row, each in enumerate(observations)
        ]
        inside = _flags(interface, len(answers), own, "The observation's mask")
    mask = _mask(interface, len(answers), masks, infos, inside)
    ended = np.array(terminated)
    return Seen(np.array(reward), ended, ended | np.array(truncated), packed, mask, fault)


def read_batch(interface: Interface, answer: Answer, rows: int) -> Seen:
    """From a vector environment."""
    try:
        packed = interface.pack_batch(answer.observation)
        fault = None
    except InputError:
        packed, fault = _pack_each(interface, _rows_of(answer.observation, rows))
    if len(packed) != rows:
        raise InputError(f"The vector environment has {rows} rows, and gave {len(packed)} observations.")
    mask = _mask(interface, rows, answer.masks, answer.info, interface.mask_in(answer.observation))
    reward, terminated, truncated = (each + np.zeros(rows) for each in answer[3:])
    return Seen(reward, terminated > 0, terminated + truncated > 0, packed, mask, fault)


def _rows_of(batch: Any, rows: int) -> list[Any]:
    try:
        return [row_of(batch, row) for row in range(rows)]
    except (LookupError, TypeError):
        raise InputError(f"The vector environment has {rows} rows, and gave the observations {batch!r:.200}.") from None


def entry_of(infos: Any, key: str) -> Any:
    """An entry of a vector environment's info, or of a list of plain ones: an array, or a list with None for gaps."""
    if not isinstance(infos, dict):
        return [info.get(key) if isinstance(info, dict) else None for info in infos or ()]
    given = infos.get(key)
    present = infos.get(f"_{key}")
    if given is None or present is None or np.all(present):
        return given
    return [row_of(given, row) if has else None for row, has in enumerate(present)]


def stacked_masks(masks: list[Any]) -> Any:
    """Return single episodes' masks as one batch, as sb3-contrib stacks them. A missing one forbids nothing."""
    given = next((each for each in masks if each is not None), None)
    if given is None:
        return None
    with suppress(ValueError):
        if np.asarray(given).dtype != object:
            return np.stack([np.ones_like(given) if each is None else each for each in masks])
    nested = [tuple(each) if isinstance(each, list) else each for each in masks]  # their parts differ in size
    return batch_of([_all_allowed(given) if each is None else each for each in nested])


def _all_allowed(mask: Any) -> Any:
    if isinstance(mask, dict):
        return {key: _all_allowed(part) for key, part in mask.items()}
    if isinstance(mask, tuple | list):
        return tuple(map(_all_allowed, mask))
    return None if mask is None else np.ones_like(mask)


def _pack_each(interface: Interface, observations: list[Any]) -> tuple[np.ndarray, np.ndarray | None]:
    """Also the faults. An observation that has one is packed as zeros."""
    space = interface.observation_space
    with suppress(InputError):
        given = [tidied(space, each) for each in observations] if interface.untidy else observations
        return interface.pack_each(given), None
    rows = []
    fault = np.full(len(observations), None)
    for row, observation in enumerate(observations):
        try:
            rows.append(interface.pack_each([observation]))
        except InputError as error:
            try:
                rows.append(interface.pack_each([tidied(space, observation)]))
                interface.note_untidy(error)
            except InputError:
                rows.append(blank(space, 1))
                fault[row] = str(error)
    return np.concatenate(rows), fault if fault.any() else None


def _mask(
    interface: Interface, rows: int, from_method: Any, infos: Any, inside: np.ndarray | None
) -> np.ndarray | None:
    """[rows, actions]: what all the masks allow, with the one `inside` the observations. None if there are none."""
    given = {"action_masks()": from_method, 'info["action_mask"]': entry_of(infos, "action_mask")}
    masks = [_flags(interface, rows, each, source) for source, each in given.items()]
    interface.masked |= any(each is not None for each in masks)
    present = [each for each in (*masks, inside) if each is not None]
    return reduce(np.logical_and, present) if present else None


def _flags(interface: Interface, rows: int, given: Any, source: str) -> np.ndarray | None:
    """From an array of all rows' flags, or from each row's own. A row that gives None forbids nothing."""
    actions = interface.actions
    if given is None or (isinstance(given, list | tuple) and all(each is None for each in given)):
        return None
    listed = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    listed &= not actions.is_nested(given)
    if listed and len(given) == rows and {getattr(each, "shape", None) for each in given} == {(actions.count,)}:
        given = np.array(list(given))  # the usual case, which is far quicker to read at once
    elif listed and len(given) == rows and (actions.count == 1 or not np.isscalar(given[0])):
        masks = [np.ones(actions.count, bool) if each is None else actions.mask(each, source) for each in given]
        for each in masks:
            if each.size != actions.count:
                raise InputError(f"The action mask has the shape {each.shape}, for {actions.count} actions.")
        return np.array([each.ravel() for each in masks])
    mask = actions.mask(given, source)
    if mask.size not in (actions.count, rows * actions.count):
        raise InputError(f"The action mask has the shape {mask.shape}, for {rows} rows of {actions.count} actions.")
    return mask.reshape(-1, actions.count) & np.ones((rows, 1), bool)


class Meter:
    """After `expect`, it also times the first steps."""

    def __init__(self) -> None:
        self.steps, self.episodes = 0, 0.0  # played so far; for a vector environment, the episodes of one row
        self._planned: dict[str, float] = {}

    def expect(self, **steps: float) -> None:
        """The steps of each stage that lies ahead."""
        self._planned = {name: count for name, count in steps.items() if count}
        self._timed = 0
        self._seconds = 0.0

    def note(self, steps: int, begun: float) -> None:
        """So many steps have been taken since `time.perf_counter` gave `begun`."""
        self.steps += steps
        if not self._planned:
            return
        self._timed, self._seconds = self._timed + steps, self._seconds + time.perf_counter() - begun
        if self._seconds > _SAMPLE and self._timed > steps:
            planned, self._planned, pace = self._planned, {}, self._seconds / self._timed
            if (total := pace * sum(planned.values())) > _LONG:
                parts = ", ".join(f"{name} {_duration(pace * count)}" for name, count in planned.items())
                warn(
                    f"At {1 / pace:,.0f} steps a second, the simulator alone will take about {_duration(total)}: "
                    f"{parts}. For less, set --workers, or lower --steps, --calibration or --episodes."
                )


def _duration(seconds: float) -> str:
    return f"{seconds / 3600:.1f} hours" if seconds > 7200 else f"{seconds / 60:.1f} minutes"


class Simulator(ABC):
    """A vector of environments in which nothing resets by itself. Actions are numbered from 0.

    An episode that is over keeps its true final observation, and pays 0, until `restart`.
    """

    block: int  # so many episodes draw from one stream of chance
    capacity: int  # the most that run at once
    observation: np.ndarray  # packed, as Q-functions take it
    mask: np.ndarray | None = None  # [episodes, actions]; None if the model says it all, or all are valid
    over: np.ndarray  # [episodes], terminated or truncated
    terminated: np.ndarray
    idles = False  # whether a row may stay over after `restart`
    shares_chance = False  # whether the episodes of one `start` may depend on each other

    @abstractmethod
    def start(self, episodes: int, rng: np.random.Generator) -> None:
        """Begin a new batch, with all of its chance drawn from `rng`."""

    @abstractmethod
    def restart(self, rows: np.ndarray) -> np.ndarray:
        """Give up the episodes in these rows for new ones. Gives the rows, with any others that had to go too."""

    @abstractmethod
    def step(self, actions: np.ndarray) -> np.ndarray:
        """Play one action in each episode, and return the rewards."""

    def each_shown(self, rows: np.ndarray) -> list[Any]:
        """These episodes' observations, as the environment gave them."""
        return self.observation[rows].tolist()

    def shown(self, rows: np.ndarray) -> Any:
        """The same as one batch."""
        return batch_of(self.each_shown(rows))

    def shown_masks(self, rows: np.ndarray) -> Any:
        """Return these episodes' masks in the layout that the environment gave, or None if it gives none."""
        return None if self.mask is None else self.mask[rows]

    @abstractmethod
    def state(self) -> dict[str, Any]:
        """What `restore` needs, when no episode is over."""

    @abstractmethod
    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        """After `start`: put every episode back where it was. False if some has not `earned` the same again."""


class ModelSimulator(Simulator):
    block = capacity = 2**14  # a batch this size stays in the processor's cache

    def __init__(self, mdp: TabularMDP, closing: TabularMDP | None = None, horizon: int = 0) -> None:
        """A `closing` model takes over for the last step before the `horizon`, counted from `start`."""
        self._mdp = mdp
        self._closing = closing
        self._horizon = horizon

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng, self._steps_left = rng, self._horizon
        self.observation = np.zeros(episodes, np.int64)
        self.over = self.terminated = np.zeros(episodes, bool)
        self.restart(np.arange(episodes))

    def restart(self, rows: np.ndarray) -> np.ndarray:
        self.observation[rows] = self._rng.choice(self._mdp.states, len(rows), p=self._mdp.start)
        self.over[rows] = self._mdp.terminal[self.observation[rows]]
        return rows

    def step(self, actions: np.ndarray) -> np.ndarray:
        mdp = self._closing if self._closing and self._steps_left == 1 else self._mdp
        over = self.over
        self._steps_left -= 1
        pairs = find_pairs(mdp, self.observation, actions)
        wrong = (pairs < 0) & ~over
        if wrong.any():
            state = mdp.state_ids[self.observation[wrong][0]]
            raise InputError(f"State {state} has no action at position {actions[wrong][0]}.")
        # Finished episodes draw too, so that two policies on one seed meet the same random draws.
        outcomes = draw_outcomes(mdp, np.maximum(pairs, 0), self._rng.random(len(pairs)))
        self.observation = np.where(over, self.observation, mdp.next_state[outcomes])
        self.over = self.terminated = over | mdp.ends[outcomes]
        return np.where(over, 0.0, mdp.reward[outcomes])

    def state(self) -> dict[str, Any]:
        return {"observation": self.observation}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        self.observation[:] = state["observation"]
        self.over[:] = self._mdp.terminal[self.observation]
        return True


class EnvSimulator(Simulator):
    """Takes in and judges what a user's environment shows. Subclasses only know how to reset and step its rows."""

    runs_out = False  # whether it may be walking through a finite history

    def __init__(self, interface: Interface, horizon: int, meter: Meter) -> None:
        self._interface = interface
        self._horizon = horizon
        self._meter = meter

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self.mask = None
        self.observation = blank(self._interface.observation_space, episodes)
        self.over = np.ones(episodes, bool)
        self.terminated = np.zeros(episodes, bool)
        self._seeds, self._lengths = np.zeros((2, episodes), np.int64)
        with self._playing():
            self._start()
        self._count(episodes)

    def restart(self, rows: np.ndarray) -> np.ndarray:
        with self._playing():
            rows = self._restart(rows)
        self._count(len(rows))
        return rows

    def step(self, actions: np.ndarray) -> np.ndarray:
        rows = np.flatnonzero(~self.over)
        with self._playing(len(rows)):
            return self._play(rows, actions)

    def shown_masks(self, rows: np.ndarray) -> Any:
        if self.mask is None or self._interface.actions.simple:  # a Discrete space has only one layout
            return super().shown_masks(rows)
        given = self._given_masks(rows)
        if given is None and self._interface.mask_key:
            return self.shown(rows)[self._interface.mask_key]
        return given

    @abstractmethod
    def _given_masks(self, rows: np.ndarray) -> Any:
        """Return the masks that `action_masks()` gave for these episodes, or else those in their `info`."""

    def play_at_random(self, rng: np.random.Generator) -> np.ndarray:
        masks = [None] * len(self.over) if self.mask is None else self.mask
        return self.step(np.array([self._interface.actions.at_random(rng, mask) for mask in masks]))

    @abstractmethod
    def _start(self) -> None: ...

    @abstractmethod
    def _restart(self, rows: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _step(self, rows: np.ndarray, actions: np.ndarray) -> Seen:
        """Play `actions`, which has an entry for every row, and give what the live `rows` show."""

    def _count(self, episodes: int) -> None:
        self._meter.episodes += episodes

    def _play(self, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        rewards = np.zeros(len(actions))
        seen = self._step(rows, actions)
        self._lengths[rows] += 1
        if not np.isfinite(seen.reward).all():
            place = np.isfinite(seen.reward).argmin()
            raise InputError(
                f"The environment gave the reward {seen.reward[place]} at the observation "
                f"{self.observation[rows[place]]!s:.300}, {self._where(rows[place], actions)}"
            )
        self._take(rows, seen, actions)
        rewards[rows] = seen.reward
        return rewards

    def _begin(self, rows: np.ndarray, seen: Seen) -> None:
        """These rows have just been reset."""
        self._lengths[rows] = 0
        no = np.zeros(len(rows), bool)
        self._take(rows, seen._replace(terminated=no, over=no), None)

    def _take(self, rows: np.ndarray, seen: Seen, actions: np.ndarray | None) -> None:
        faults = {} if seen.fault is None else {place: seen.fault[place] for place in np.flatnonzero(seen.fault)}
        for place, fault in faults.items():
            row = rows[place]
            if not (seen.over[place] or self._lengths[row] >= self._horizon):
                raise InputError(f"The environment gave a bad observation {self._where(row, actions)} {fault}")
            seen.observation[place] = self.observation[row]  # nothing is decided from the last one
            self._interface.note_untidy(InputError(fault))
        self.observation[rows] = seen.observation
        self.terminated[rows] = seen.terminated
        self.over[rows] = seen.over
        if seen.mask is not None:
            empty = np.logical_not(seen.mask.any(axis=1))
            stuck = empty & ~seen.over
            if stuck.any():
                where = self._where(rows[stuck.argmax()], actions)
                raise InputError(f"The action mask allows no action in an episode that is not over, {where}")
            if self.mask is None:
                self.mask = np.ones((len(self.over), seen.mask.shape[1]), bool)
            self.mask[rows] = seen.mask | empty[:, None]
        elif self.mask is not None:
            self.mask[rows] = True

    def _where(self, row: int, actions: np.ndarray | None) -> str:
        """The end of a sentence."""
        reset = f"reset(seed={self._seeds[row]})"
        if actions is None:
            return f"at {reset}."
        action = self._interface.actions.each(actions[[row]])[0]
        where = f"for action {action} at step {self._lengths[row]} after {reset}."
        at_limits = self._interface.actions.width > 1 and (np.abs(actions[row]) == 1).all()
        return where + _AT_LIMITS if at_limits else where

    @contextmanager
    def _playing(self, steps: int = 0) -> Iterator[None]:
        """Time the block, which takes so many `steps`, and explain the errors that have a known cause."""
        begun = time.perf_counter()
        try:
            yield
        except (IndexError, StopIteration) as error:
            if not self.runs_out:
                raise
            raise InputError(
                f"The environment raised {error!r} after {self._meter.episodes:,.0f} episodes. If its history has run "
                "out, let it start over at the end, or lower --steps, --calibration and --episodes."
            ) from error
        except ZeroDivisionError as error:
            if self._interface.actions.width > 1:
                error.add_note(_AT_LIMITS.strip())
            raise
        self._meter.note(steps, begun)
