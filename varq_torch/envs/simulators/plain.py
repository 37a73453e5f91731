"""This simulator plays each episode in its own copy of a plain Gymnasium environment."""

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.arrays import RawMask
from varq_torch.envs.instance import EnvOutput
from varq_torch.envs.simulators.base import SimulatorState
from varq_torch.envs.simulators.copies import LocalCopies, WorkerCopies
from varq_torch.envs.simulators.env import EnvSimulator
from varq_torch.envs.simulators.meter import Meter
from varq_torch.envs.simulators.reading import StepBatch, info_entry, stack_masks
from varq_torch.spaces.interface import Interface
from varq_torch.support.types import Observation

# The record of each episode's actions first has room for this many steps, and doubles when it is full.
_INITIAL_STEPS = 16


class PlainSimulator(EnvSimulator):
    """This simulator plays the `copies` in these `slots`, one for each row. Each episode has a seed of its own."""

    block = 256

    def __init__(
        self, copies: LocalCopies | WorkerCopies, slots: range, interface: Interface, horizon: int, meter: Meter
    ) -> None:
        super().__init__(interface, horizon, meter)
        self._copies = copies
        self._first_slot = slots.start
        self.capacity = len(slots)

        # A checkpoint holds the actions of a Discrete space as the environment numbers them.
        space = interface.action_space
        self._first_action = int(space.start) if isinstance(space, Discrete) else 0

    def raw_observations(self, rows: np.ndarray) -> list[Observation]:
        return [output.observation for output in self._outputs(rows)]

    def state(self) -> SimulatorState:
        """Return each episode's seed and actions. Playing them again restores it, so nothing is pickled."""
        played = []
        for row, length in enumerate(self._lengths):
            actions = self._actions[row, :length] + self._first_action
            played.append(actions.tolist())
        return {"seeds": self._seeds.tolist(), "played": played}

    def restore(self, state: SimulatorState, earned: np.ndarray) -> bool:
        """Reset each episode from its seed, and play its actions again."""
        episodes = len(earned)
        self._reset(np.arange(episodes), np.array(state["seeds"]))

        earned_again = np.zeros(episodes)
        actions = self._interface.actions.placeholder(episodes)
        for row, played in enumerate(state["played"]):
            for action in np.array(played, self._actions.dtype) - self._first_action:
                # An environment that ignores its seed may end sooner this time, or allow other actions.
                if not self.over[row] and self._allows(row, action):
                    actions[row] = action
                    earned_again += self._play(np.array([row]), actions)
        return np.array_equal(earned_again, earned) and not self.may_run_out

    def _start(self) -> None:
        episodes = len(self.over)
        placeholder = self._interface.actions.placeholder(episodes)
        self._actions = np.stack([placeholder] * _INITIAL_STEPS, axis=1)  # It is [episodes, steps, ...].
        self._restart(np.arange(episodes))

    def _restart(self, rows: np.ndarray) -> np.ndarray:
        self._reset(rows, self._rng.integers(2**31, size=len(rows)))
        return rows

    def _step(self, rows: np.ndarray, actions: np.ndarray) -> StepBatch:
        """Record the actions for a checkpoint, and play them."""
        lengths = self._lengths[rows]
        live_actions = actions[rows]
        if lengths.max() == self._actions.shape[1]:
            self._actions = np.hstack([self._actions, self._actions])
        self._actions[rows, lengths] = live_actions
        return self._copies.step(self._slots(rows), live_actions)

    def _given_masks(self, rows: np.ndarray) -> RawMask:
        outputs = self._outputs(rows)
        from_method = [output.masks for output in outputs]
        if any(mask is not None for mask in from_method):
            return stack_masks(from_method)
        infos = [output.info for output in outputs]
        return stack_masks(info_entry(infos, "action_mask"))

    def _reset(self, rows: np.ndarray, seeds: np.ndarray) -> None:
        self._seeds[rows] = seeds
        self._begin_episodes(rows, self._copies.reset(self._slots(rows), seeds))

    def _allows(self, row: int, action: np.ndarray) -> bool:
        return self.mask is None or self._interface.actions.allows(self.mask[row], action)

    def _outputs(self, rows: np.ndarray) -> list[EnvOutput]:
        assert isinstance(self._copies, LocalCopies)  # Only external policies ask, and they play in one process.
        return self._copies.outputs(self._slots(rows))

    def _slots(self, rows: np.ndarray) -> list[int]:
        return (rows + self._first_slot).tolist()
