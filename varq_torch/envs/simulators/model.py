"""This simulator samples episodes from a tabular model."""

import numpy as np

from varq_torch.envs.simulators.base import Simulator, SimulatorState
from varq_torch.support.errors import InputError
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.sampling import draw_outcomes, find_pairs

# A batch of this size stays in the processor's cache.
_BATCH_SIZE = 2**14


class ModelSimulator(Simulator):
    """This simulator samples episodes from a tabular model. Its observations are the indices of states.

    Args:
        mdp: The model.
        closing: A model that takes over for the last step before the horizon.
        horizon: That horizon, counted from `start`.
    """

    block = _BATCH_SIZE
    capacity = _BATCH_SIZE

    def __init__(self, mdp: TabularMDP, closing: TabularMDP | None = None, horizon: int = 0) -> None:
        self._mdp = mdp
        self._closing = closing
        self._horizon = horizon

    def start(self, episodes: int, rng: np.random.Generator) -> None:
        self._rng = rng
        self._steps_left = self._horizon
        self.observation = np.zeros(episodes, np.int64)
        self.over = np.zeros(episodes, bool)
        self.terminated = self.over  # A model never truncates, so these are one array.
        self.restart(np.arange(episodes))

    def restart(self, rows: np.ndarray) -> np.ndarray:
        self.observation[rows] = self._rng.choice(self._mdp.states, len(rows), p=self._mdp.start)
        self.over[rows] = self._mdp.terminal[self.observation[rows]]
        return rows

    def step(self, actions: np.ndarray) -> np.ndarray:
        mdp = self._mdp
        if self._closing and self._steps_left == 1:
            mdp = self._closing
        self._steps_left -= 1

        was_over = self.over
        pairs = find_pairs(mdp, self.observation, actions)
        invalid = (pairs < 0) & ~was_over
        if invalid.any():
            state = mdp.state_ids[self.observation[invalid][0]]
            raise InputError(f"State {state} has no action at position {actions[invalid][0]}.")

        # Finished episodes draw too, so that two policies on one seed have common random numbers.
        outcomes = draw_outcomes(mdp, np.maximum(pairs, 0), self._rng.random(len(pairs)))
        self.observation = np.where(was_over, self.observation, mdp.next_state[outcomes])
        self.over = was_over | mdp.ends[outcomes]
        self.terminated = self.over
        return np.where(was_over, 0.0, mdp.reward[outcomes])

    def state(self) -> SimulatorState:
        return {"observation": self.observation}

    def restore(self, state: SimulatorState, earned: np.ndarray) -> bool:
        self.observation[:] = state["observation"]
        self.over[:] = self._mdp.terminal[self.observation]
        return True
