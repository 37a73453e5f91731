"""This simulator plays episodes in the rows of a Gymnasium vector environment, under any of its autoreset modes."""

from collections.abc import Callable

import numpy as np
from gymnasium.vector import AsyncVectorEnv, AutoresetMode

from varq_torch.envs.arrays import ArrayEnv, RawMask
from varq_torch.envs.instance import EnvOutput, Instance
from varq_torch.envs.simulators.base import NeedsRestarts, SimulatorState
from varq_torch.envs.simulators.env import EnvSimulator
from varq_torch.envs.simulators.meter import Meter
from varq_torch.envs.simulators.reading import StepBatch, info_entry, read_plain, read_vector, stack_masks
from varq_torch.spaces.batches import replace_rows, take_rows
from varq_torch.spaces.interface import Interface
from varq_torch.support.errors import InputError
from varq_torch.support.types import Observation

# After this many attempts, an `AsyncVectorEnv` is taken to have no clean reset.
_MAX_RESET_ATTEMPTS = 1000


class VectorSimulator(EnvSimulator):
    """This simulator plays each of its rows in one row of a vector environment, here called an env row.

    Only an env row's first episode after `start` counts, so that those which end soonest are not favoured. Where there
    are more env rows than episodes, each `start` takes the next ones in a shuffled order.

    Rows restart by the environment's own autoreset mode. One that is to be restarted before it can be stays `over`,
    and its steps are idle. Once more than half of them wait in vain, all are reset.

    Args:
        instance_for: Returns an environment with at least so many rows.
        capacity: The most episodes that run at once.

    Attributes:
        keeps_autoresets: True if `start` takes episodes that autoreset has begun, so that none is skipped.
        uses_one_row: True if the same env row plays every episode, so that it carries over only what the policy did.
        leaves_ended_rows: True if an `ArrayEnv`'s rows stay over until the next `start`, as in a plain loop.
        log: For a checkpoint, all that was done since the last reset: an array of actions for each step, and one of
            flags for each restart. It is None if there will be no checkpoints.
    """

    may_idle = True
    correlated_rows = True
    keeps_autoresets = False
    uses_one_row = False
    leaves_ended_rows = False
    log: list[np.ndarray] | None = None

    _instance: Instance
    _row_order: np.ndarray  # It holds all env rows, in the order in which they are next taken.
    _env_rows: np.ndarray  # It holds the env row of each of our rows, in rising order.
    _latest: StepBatch  # It holds what every env row shows.
    _fresh: np.ndarray  # It is True for each env row that has just begun an episode which we have not asked for.
    _ended: np.ndarray  # It is True for each env row that has ended an episode, and waits for its reset.

    def __init__(
        self, instance_for: Callable[[int], Instance], capacity: int, interface: Interface, horizon: int, meter: Meter
    ) -> None:
        super().__init__(interface, horizon, meter)
        self._instance_for = instance_for
        self.block = capacity
        self.capacity = capacity

    # What the environment gave

    def live_rows(self, batch: Observation) -> list[Observation]:
        """Split one of the environment's own batches, and return the rows whose episodes are not over."""
        return [take_rows(batch, env_row) for env_row in self._env_rows[~self.over].tolist()]

    def raw_observations(self, rows: np.ndarray) -> list[Observation]:
        batch = self.raw_batch(rows)
        if isinstance(batch, np.ndarray) and batch.ndim > 1:  # This is the usual case, which is quicker.
            return list(batch)
        return [take_rows(batch, index) for index in range(len(rows))]

    def raw_batch(self, rows: np.ndarray) -> Observation:
        return take_rows(self._instance.output.observation, self._env_rows[rows])

    def records(self) -> dict[str, np.ndarray]:
        env = self._instance.env.unwrapped
        if not isinstance(env, ArrayEnv) or not env._array_env_records:
            return {}
        return {name: numbers[self._env_rows] for name, numbers in env._array_env_records.items()}

    def _given_masks(self, rows: np.ndarray) -> RawMask:
        """Return these episodes' part of the masks that the environment gave, in whichever layout that was."""
        output = self._instance.output
        given = output.masks
        if given is None:
            given = info_entry(output.info, "action_mask")
        if given is None:
            return None

        env_rows = self._env_rows[rows]
        batch_for_each_part = isinstance(given, tuple) and all(np.ndim(part) == 2 for part in given)
        if batch_for_each_part or self._interface.actions.is_nested_mask(given):
            return take_rows(given, env_rows)
        if isinstance(given, np.ndarray) and given.ndim > 1:
            return given[env_rows]

        first = given[0]
        one_for_all_rows = first is not None and np.ndim(first) == 0 and not isinstance(first, dict)
        if one_for_all_rows:
            return np.tile(given, (len(env_rows), 1))
        return stack_masks([given[env_row] for env_row in env_rows])

    # Checkpoints

    def state(self) -> SimulatorState:
        """Return the last reset's seed and all that was done since. Doing that again restores the episodes."""
        log = self.log or []
        return {
            "seed": int(self._seeds[0]),
            "places": self._env_rows,
            "steps": np.array([entry.dtype != bool for entry in log], bool),
            "played": np.array([entry for entry in log if entry.dtype != bool]),
            "restarted": np.array([entry for entry in log if entry.dtype == bool]),
        }

    def restore(self, state: SimulatorState, earned: np.ndarray) -> bool:
        """Reset the environment from its seed, and repeat each step and restart in the log."""
        # Up to format version 5, a run played the first rows.
        self._env_rows = state.get("places", np.arange(len(earned)))
        self._reset(state["seed"])

        actions = iter(state["played"])
        restarts = iter(state["restarted"])
        earned_again = np.zeros(len(earned))
        for is_step in state["steps"]:
            if is_step:
                earned_again += self._play(np.flatnonzero(~self.over), next(actions))
            else:
                restarted = self._restart(np.flatnonzero(next(restarts)))
                earned_again[restarted] = 0
        return np.array_equal(earned_again, earned) and not self.may_run_out

    # Starting episodes

    def _count_episodes(self, episodes: int) -> None:
        self._meter.episodes += episodes / len(self.over)  # Each row walks through a history by itself.

    def _start(self) -> None:
        """Choose the env rows of the new episodes, and reset the environment unless autoreset has begun them."""
        episodes = len(self.over)
        seed = int(self._rng.integers(2**31))
        instance = self._instance_for(episodes)
        if instance is not getattr(self, "_instance", None):
            self._attach(instance, seed)

        self._env_rows = np.sort(self._row_order[:episodes])
        if not self.uses_one_row:
            self._row_order = np.roll(self._row_order, -episodes)

        if self.keeps_autoresets and self._fresh[self._env_rows].all():
            self._begin_episodes(np.arange(episodes), self._latest.take(self._env_rows))
        else:
            self._reset(seed)

    def _attach(self, instance: Instance, seed: int) -> None:
        """Play in this environment from now on, and take its rows in an order that the `seed` shuffles."""
        self._instance = instance
        self._mode = instance.autoreset_mode
        self._num_envs = instance.num_envs
        self._row_order = np.random.default_rng(seed).permutation(self._num_envs)
        self._fresh = np.zeros(self._num_envs, bool)

    def _restart(self, rows: np.ndarray) -> np.ndarray:
        """Begin new episodes in those of these rows that are ready, or reset all if too many of them are stuck."""
        env_rows = self._env_rows
        episodes = len(self.over)
        self.over[rows] = True
        if self.log is not None:
            self.log.append(np.isin(np.arange(episodes), rows))

        if self._mode == AutoresetMode.DISABLED and not self.over.all():
            self._reset_env_rows(np.isin(np.arange(self._num_envs), env_rows[rows]))

        # We have given these episodes up, but the environment goes on playing them.
        stuck = self.over & ~(self._fresh | self._ended)[env_rows]
        if self.over.all() or 2 * stuck.sum() > episodes:
            self._reset(int(self._rng.integers(2**31)))
            return np.arange(episodes)

        ready = np.flatnonzero(self.over & self._fresh[env_rows])
        self._begin_episodes(ready, self._latest.take(env_rows[ready]))
        return rows

    def _reset(self, seed: int) -> None:
        """Reset the whole environment, and begin an episode in each of our rows."""
        inner = self._instance.env.unwrapped
        if isinstance(inner, AsyncVectorEnv) and not inner.shared_memory and self._mode == AutoresetMode.NEXT_STEP:
            self._clear_pending_autoresets(seed)

        self._read(self._instance.reset(seed))
        self._seeds[:] = seed
        if self.log:
            self.log.clear()
        self._fresh = np.zeros(self._num_envs, bool)
        self._ended = np.zeros(self._num_envs, bool)
        self._begin_episodes(np.arange(len(self.over)), self._latest.take(self._env_rows))

    def _clear_pending_autoresets(self, seed: int) -> None:
        """Reset and step the environment until a step ends no episode.

        Without shared memory, Gymnasium's workers still autoreset a row that had ended, even after `reset`.
        """
        for attempt in range(1, _MAX_RESET_ATTEMPTS + 1):
            self._read(self._instance.reset(seed + attempt * self._num_envs))
            self._read(self._instance.step(self._interface.actions.decode(self._idle_actions())))
            if not self._latest.over.any():
                return
        raise InputError("This AsyncVectorEnv cannot be reset cleanly. Give it shared_memory=True.")

    def _reset_env_rows(self, chosen: np.ndarray) -> None:
        """Reset the env rows where `chosen` is True, in an environment whose autoreset is disabled."""
        before = self._latest
        self._read(self._instance.reset_rows(chosen))
        if not np.array_equal(self._latest.observation[~chosen], before.observation[~chosen]):
            raise InputError("With autoreset disabled, the vector environment's reset must heed options['reset_mask'].")

        if before.mask is not None:  # The new info speaks only of the rows that were reset.
            new_mask = True if self._latest.mask is None else self._latest.mask
            self._latest = self._latest._replace(mask=np.where(chosen[:, None], new_mask, before.mask))
        self._fresh = self._fresh | chosen
        self._ended = self._ended & ~chosen

    # Stepping

    def _step(self, rows: np.ndarray, actions: np.ndarray) -> StepBatch:
        """Step every env row, with idle actions in those that play no live episode."""
        if self.log is not None:
            self.log.append(actions.copy())

        ended_rows_remain = False
        if self._mode == AutoresetMode.DISABLED and self._ended.any():
            if self.leaves_ended_rows and isinstance(self._instance.env.unwrapped, ArrayEnv):
                ended_rows_remain = True
            else:
                self._reset_env_rows(self._ended)

        env_rows = self._env_rows[rows]
        all_actions = self._idle_actions()
        all_actions[env_rows] = actions[rows]
        if ended_rows_remain:
            self._step_past_ended_rows(all_actions)
            return self._latest.take(env_rows)

        self._read(self._instance.step(self._interface.actions.decode(all_actions)))
        if self._mode == AutoresetMode.SAME_STEP:
            self._fresh = self._latest.over
            return self._with_final_observations(env_rows)

        self._fresh = self._ended
        self._ended = self._latest.over
        if len(env_rows) == self._num_envs:
            return self._latest
        return self._latest.take(env_rows)

    def _step_past_ended_rows(self, actions: np.ndarray) -> None:
        """Step all env rows. Those that were over keep their last observation, whatever their state has come to."""
        ended = np.flatnonzero(self._ended)
        last_observations = take_rows(self._instance.output.observation, ended)
        try:
            with np.errstate(all="ignore"):
                output = self._instance.step(self._interface.actions.decode(actions))
        except InputError:
            raise
        except Exception as error:  # It may read past the end of its data, say.
            raise NeedsRestarts(repr(error)) from error

        observation = replace_rows(output.observation, ended, last_observations)
        self._instance.output = output._replace(observation=observation)
        self._read(self._instance.output)
        self._ended = self._latest.over

    def _with_final_observations(self, env_rows: np.ndarray) -> StepBatch:
        """Return what these env rows show, with the true last observation and mask of each episode that has ended.

        A row that was reset within the step shows its next episode. The end of this one is in `info`.
        """
        batch = self._latest.take(env_rows)
        info = self._instance.output.info
        final_observations = info_entry(info, "final_obs")
        final_infos = info_entry(info, "final_info")
        ended = env_rows[batch.over].tolist()
        not_given = final_observations is None or (isinstance(final_observations, list) and not final_observations)
        if not ended or not_given:
            return batch

        final_masks = info_entry(final_infos, "action_mask")
        final_outputs = []
        for env_row in ended:
            mask = None if final_masks is None else final_masks[env_row]
            final_outputs.append(EnvOutput(take_rows(final_observations, env_row), {"action_mask": mask}, None))

        live = np.flatnonzero(~batch.over)
        over = np.flatnonzero(batch.over)
        merged = StepBatch.merge([batch.take(live), read_plain(self._interface, final_outputs)], [live, over])
        return merged._replace(reward=batch.reward, terminated=batch.terminated, over=batch.over)

    def _idle_actions(self) -> np.ndarray:
        """Return a valid action for every env row, since one that nobody plays must still get one."""
        actions = self._interface.actions
        if self._latest.mask is None:
            return actions.placeholder(self._num_envs)
        return actions.first_valid(self._latest.mask)

    def _read(self, output: EnvOutput) -> None:
        self._latest = read_vector(self._interface, output, self._num_envs)
