"""How the rows of an `EnvSimulator` are reset and stepped: as copies of a plain environment, or in a vector one."""

import os
import secrets
import sys
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from typing import Any

import numpy as np
from gymnasium.spaces import Discrete
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from varq_torch.envs.arrays import ArrayEnv
from varq_torch.envs.instance import Answer, Instance
from varq_torch.envs.registry import local_registrations, register_again
from varq_torch.envs.seeding import pin_global_chance
from varq_torch.envs.simulators import EnvSimulator, Meter, Seen, entry_of, read_batch, read_each, stacked_masks
from varq_torch.spaces.actions import row_of, with_rows
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.workers import Failure, Pool, at_end

Opener = Callable[[], Instance]
_MOST_TRIES = 1000


class NeedsRestarts(Exception):
    """An `ArrayEnv` has failed on rows whose episodes were over. The episodes must be played again."""


class Bank:
    """A copy is made when its place is first reset."""

    def __init__(self, opened: Opener, interface: Interface) -> None:
        self._opened = opened
        self.interface = interface
        self._instances: dict[int, Instance] = {}
        self._closing = ExitStack()

    def reset(self, places: Sequence[int], seeds: np.ndarray) -> Seen:
        instances = [self._instances.get(place) or self._open(place) for place in places]
        answers = [each.reset(seed) for each, seed in zip(instances, seeds.tolist(), strict=True)]
        return read_each(self.interface, answers)

    def step(self, places: Sequence[int], numbers: np.ndarray) -> Seen:
        played = zip(places, self.interface.actions.each(numbers), strict=True)
        return read_each(self.interface, [self._instances[place].step(action) for place, action in played])

    def answers(self, places: Sequence[int]) -> list[Answer]:
        return [self._instances[place].answer for place in places]

    def carried(self) -> list[str]:
        """As for `Instance`, in the first copy that has carried anything over."""
        return next(filter(None, (each.carried() for each in self._instances.values())), [])

    def close(self) -> None:
        self._closing.close()

    def _open(self, place: int) -> Instance:
        instance = self._opened()
        self._closing.callback(instance.close)
        if any(instance.env.unwrapped is other.env.unwrapped for other in self._instances.values()):
            raise InputError("The env function must make a new environment at every call. Or set --max-envs 1.")
        self._instances[place] = instance
        return instance


class SharedBank:
    """The same, with place p in worker p mod N. Which worker plays an episode makes no difference to it."""

    def __init__(self, opened: Opener, interface: Interface, workers: int) -> None:
        self._interface = interface
        self._pool = Pool(servants=True)
        try:
            self._pipes = self._pool.start(workers)
            self._ask(_set_up, dict.fromkeys(range(workers), (local_registrations(), opened, interface)))
        except BaseException:
            self._pool.stop()
            raise

    def reset(self, places: Sequence[int], seeds: np.ndarray) -> Seen:
        return self._shared("reset", np.array(places), seeds)

    def step(self, places: Sequence[int], numbers: np.ndarray) -> Seen:
        return self._shared("step", np.array(places), numbers)

    def carried(self) -> list[str]:
        answers = self._ask(_serve, dict.fromkeys(range(len(self._pipes)), ("carried",)))
        return [name for names, _ in answers for name in names]

    def close(self) -> None:
        self._pool.stop()

    def _shared(self, verb: str, places: np.ndarray, values: np.ndarray) -> Seen:
        owners = places % len(self._pipes)
        rows = {owner: np.flatnonzero(owners == owner) for owner in sorted(set(owners.tolist()))}
        answers = self._ask(_serve, {owner: (verb, places[own].tolist(), values[own]) for owner, own in rows.items()})
        self._interface.masked |= any(masked for _, masked in answers)
        return Seen.joined([seen for seen, _ in answers], list(rows.values()))

    def _ask(self, work: Callable[[Any], Any], jobs: dict[int, Any]) -> list[Any]:
        for worker, job in jobs.items():
            self._pool.send(self._pipes[worker], work, job)
        answers = [self._pool.receive(self._pipes[worker]) for worker in jobs]
        for answer in answers:
            if isinstance(answer, Failure):
                raise InputError(f"An environment failed in a worker: {answer.cause}")
        return answers


class PlainSimulator(EnvSimulator):
    """Copies of a plain environment, in these `places` of a `Bank`. Each episode has a seed of its own."""

    block = 256

    def __init__(
        self, bank: Bank | SharedBank, places: range, interface: Interface, horizon: int, meter: Meter
    ) -> None:
        super().__init__(interface, horizon, meter)
        self._bank = bank
        self._first_place = places.start
        self.capacity = len(places)
        actions = self._interface.action_space
        self._lowest = int(actions.start) if isinstance(actions, Discrete) else 0

    def each_shown(self, rows: np.ndarray) -> list[Any]:
        return [answer.observation for answer in self._answers(rows)]

    def _given_masks(self, rows: np.ndarray) -> Any:
        answers = self._answers(rows)
        by_method = [answer.masks for answer in answers]
        if any(each is not None for each in by_method):
            return stacked_masks(by_method)
        return stacked_masks(entry_of([answer.info for answer in answers], "action_mask"))

    def _answers(self, rows: np.ndarray) -> list[Answer]:
        assert isinstance(self._bank, Bank)  # a policy that is not ours plays in one process
        return self._bank.answers((rows + self._first_place).tolist())

    def state(self) -> dict[str, Any]:
        """Each episode's seed and actions. Playing them again restores it, and nothing is pickled."""
        played = [(self._played[row, :length] + self._lowest).tolist() for row, length in enumerate(self._lengths)]
        return {"seeds": self._seeds.tolist(), "played": played}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        self._reset(np.arange(len(earned)), np.array(state["seeds"]))
        own: Any = self._interface.actions
        again = np.zeros(len(earned))
        actions = own.blank(len(earned))
        for row, played in enumerate(state["played"]):
            for number in np.array(played, self._played.dtype) - self._lowest:
                # An environment that ignores its seed may end sooner this time, or allow other actions.
                if not self.over[row] and (self.mask is None or own.allows(self.mask[row], number)):
                    actions[row] = number
                    again += self._play(np.array([row]), actions)
        return np.array_equal(again, earned) and not self.runs_out

    def _start(self) -> None:
        actions = self._interface.actions.blank(len(self.over))
        self._played = np.stack([actions] * 16, axis=1)  # each episode's actions so far
        self._restart(np.arange(len(self.over)))

    def _restart(self, rows: np.ndarray) -> np.ndarray:
        self._reset(rows, self._rng.integers(2**31, size=len(rows)))
        return rows

    def _reset(self, rows: np.ndarray, seeds: np.ndarray) -> None:
        self._seeds[rows] = seeds
        self._begin(rows, self._bank.reset((rows + self._first_place).tolist(), seeds))

    def _step(self, rows: np.ndarray, actions: np.ndarray) -> Seen:
        lengths = self._lengths[rows]
        numbers = actions[rows]
        if lengths.max() == self._played.shape[1]:
            self._played = np.hstack([self._played, self._played])
        self._played[rows, lengths] = numbers
        return self._bank.step((rows + self._first_place).tolist(), numbers)


_in_worker: list[Bank] = []


def _set_up(job: tuple[list[bytes], Opener, Interface]) -> None:
    registrations, opened, interface = job
    register_again(registrations)
    if sys.platform == "linux":  # or a worker that wakes takes the parent's core, before the others have their work
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
    pin_global_chance(secrets.randbits(32))  # a script that seeds them on import would make the workers clones
    _in_worker[:] = [Bank(opened, interface)]
    at_end.callback(_in_worker[0].close)


def _serve(job: tuple[Any, ...]) -> tuple[Any, bool]:
    bank, (verb, *arguments) = _in_worker[0], job
    return getattr(bank, verb)(*arguments), bank.interface.masked


class VectorSimulator(EnvSimulator):
    """Only a row's first episode after `start` counts, so those that end soonest are not favoured.

    Where the environment has more rows than there are episodes, each `start` takes the next ones in a shuffled order.
    It restarts rows by its own autoreset mode. A row that is to be restarted before it can be stays `over`, and its
    steps are idle. Once half of them wait in vain, all are reset.
    """

    idles = shares_chance = True
    goes_on = False  # whether `start` takes episodes that autoreset has begun, so that none is skipped
    one_row = False  # whether the same row plays every episode, so that it carries over only what the policy did
    leaves_ended_rows = False  # whether an `ArrayEnv`'s rows stay over until the next `start`, as in a plain loop
    log: list[np.ndarray] | None = None  # what a checkpoint needs, if there will be any
    _instance: Instance
    _seen: Seen  # what every row of the environment shows
    _fresh: np.ndarray  # for each row, whether it has just begun an episode by itself
    _ended: np.ndarray  # or has just ended one, and waits for its reset

    def __init__(
        self, instance_for: Callable[[int], Instance], capacity: int, interface: Interface, horizon: int, meter: Meter
    ) -> None:
        """`instance_for` gives an environment with at least so many rows."""
        super().__init__(interface, horizon, meter)
        self._instance_for = instance_for
        self.block = capacity
        self.capacity = capacity

    def live_rows(self, batch: Any) -> list[Any]:
        """Of one of the environment's own batches, the rows whose episodes are not over."""
        return [row_of(batch, place) for place in self._places[~self.over].tolist()]

    def each_shown(self, rows: np.ndarray) -> list[Any]:
        batch = self.shown(rows)
        if isinstance(batch, np.ndarray) and batch.ndim > 1:  # the usual case, sooner
            return list(batch)
        return [row_of(batch, row) for row in range(len(rows))]

    def shown(self, rows: np.ndarray) -> Any:
        return row_of(self._instance.answer.observation, self._places[rows])

    def _given_masks(self, rows: np.ndarray) -> Any:
        answer = self._instance.answer
        places = self._places[rows]
        given = entry_of(answer.info, "action_mask") if answer.masks is None else answer.masks
        if given is None:
            return None
        by_parts = isinstance(given, tuple) and all(np.ndim(part) == 2 for part in given)
        if by_parts or self._interface.actions.is_nested(given):
            return row_of(given, places)
        if isinstance(given, np.ndarray) and given.ndim > 1:
            return given[places]
        if given[0] is not None and np.ndim(given[0]) == 0 and not isinstance(given[0], dict):  # one mask for all rows
            return np.tile(given, (len(places), 1))
        return stacked_masks([given[place] for place in places])

    def state(self) -> dict[str, Any]:
        """The last seed, and all that was done since: actions, and flags for the rows that were restarted."""
        log = self.log or []
        steps = np.array([each.dtype != bool for each in log], bool)
        played = np.array([each for each in log if each.dtype != bool])
        restarted = np.array([each for each in log if each.dtype == bool])
        seed = int(self._seeds[0])
        return {"seed": seed, "places": self._places, "steps": steps, "played": played, "restarted": restarted}

    def restore(self, state: dict[str, Any], earned: np.ndarray) -> bool:
        self._places = state.get("places", np.arange(len(earned)))  # up to format version 5, the first rows
        self._reset(state["seed"])
        played = iter(state["played"])
        restarted = iter(state["restarted"])
        again = np.zeros(len(earned))
        for is_step in state["steps"]:
            if is_step:
                again += self._play(np.flatnonzero(~self.over), next(played))
            else:
                again[self._restart(np.flatnonzero(next(restarted)))] = 0
        return np.array_equal(again, earned) and not self.runs_out

    def _count(self, episodes: int) -> None:
        self._meter.episodes += episodes / len(self.over)  # each row walks through a history by itself

    def _start(self) -> None:
        count = len(self.over)
        seed = int(self._rng.integers(2**31))
        instance = self._instance_for(count)
        if instance is not getattr(self, "_instance", None):
            self._instance = instance
            self._mode = instance.autoreset_mode
            self._width = instance.env.num_envs
            self._order, self._fresh = np.random.default_rng(seed).permutation(self._width), np.zeros(self._width, bool)
        self._places = np.sort(self._order[:count])
        if not self.one_row:
            self._order = np.roll(self._order, -count)
        if self.goes_on and self._fresh[self._places].all():
            self._begin(np.arange(count), self._seen.only(self._places))
        else:
            self._reset(seed)

    def _restart(self, rows: np.ndarray) -> np.ndarray:
        places = self._places
        count = len(self.over)
        self.over[rows] = True
        if self.log is not None:
            self.log.append(np.isin(np.arange(count), rows))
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
        if self.log is not None:
            self.log.append(actions.copy())
        leaves = self.leaves_ended_rows and isinstance(self._instance.env.unwrapped, ArrayEnv)
        if self._mode == AutoresetMode.DISABLED and self._ended.any() and not leaves:
            self._reset_rows(self._ended)
        every = self._idle_actions()
        places = self._places[rows]
        every[places] = actions[rows]
        if leaves and self._mode == AutoresetMode.DISABLED and self._ended.any():
            return self._step_past_ended_rows(every).only(places)
        self._read(self._instance.step(self._interface.actions.members(every)))
        ended = self._seen.over
        if self._mode != AutoresetMode.SAME_STEP:
            self._fresh = self._ended
            self._ended = ended
            return self._seen if len(places) == self._width else self._seen.only(places)
        self._fresh = ended
        return self._with_last_observations(places)

    def _step_past_ended_rows(self, actions: np.ndarray) -> Seen:
        """Step all rows. Those that were over keep their last observation, whatever their state has come to."""
        ended = np.flatnonzero(self._ended)
        last = row_of(self._instance.answer.observation, ended)
        try:
            with np.errstate(all="ignore"):
                answer = self._instance.step(self._interface.actions.members(actions))
        except InputError:
            raise
        except Exception as error:  # it may read past the end of its data, say
            raise NeedsRestarts(repr(error)) from error
        self._instance.answer = answer._replace(observation=with_rows(answer.observation, ended, last))
        self._read(self._instance.answer)
        self._ended = self._seen.over
        return self._seen

    def _with_last_observations(self, places: np.ndarray) -> Seen:
        """A row that was reset within the step shows its next episode. The end of this one is in `info`."""
        seen = self._seen.only(places)
        info = self._instance.answer.info
        observations = entry_of(info, "final_obs")
        infos = entry_of(info, "final_info")
        ended = places[seen.over].tolist()
        if not ended or observations is None or (isinstance(observations, list) and not observations):
            return seen
        masks = entry_of(infos, "action_mask")
        answers = [
            Answer(row_of(observations, place), {"action_mask": None if masks is None else masks[place]}, None)
            for place in ended
        ]
        going = np.flatnonzero(~seen.over)
        over = np.flatnonzero(seen.over)
        both = Seen.joined([seen.only(going), read_each(self._interface, answers)], [going, over])
        return both._replace(reward=seen.reward, terminated=seen.terminated, over=seen.over)

    def _idle_actions(self) -> np.ndarray:
        """A row that nobody plays must still get a valid action."""
        actions: Any = self._interface.actions
        return actions.blank(self._width) if self._seen.mask is None else actions.first_valid(self._seen.mask)

    def _reset(self, seed: int) -> None:
        inner = self._instance.env.unwrapped
        if isinstance(inner, AsyncVectorEnv) and not inner.shared_memory and self._mode == AutoresetMode.NEXT_STEP:
            self._clear_autoresets(seed)
        self._read(self._instance.reset(seed))
        self._seeds[:] = seed
        if self.log:
            self.log.clear()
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
        self._seen = read_batch(self._interface, answer, self._width)
