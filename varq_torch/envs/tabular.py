"""This module presents a tabular model as a Gymnasium environment."""

import gymnasium
import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.tabular.domains import make_domain
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.sampling import draw_outcomes


class TabularEnv(gymnasium.Env):
    """This environment samples from a tabular model, or from the built-in domain of that name.

    Observations and actions are positions in the sorted ids, and `info["action_mask"]` shows the valid actions.
    Gymnasium expects every member of the action space to be playable, so a masked action is played as the nearest
    valid one.
    """

    def __init__(self, model: TabularMDP | str) -> None:
        self.mdp = make_domain(model) if isinstance(model, str) else model
        self.observation_space = gymnasium.spaces.Discrete(self.mdp.states)
        self.action_space = gymnasium.spaces.Discrete(self.mdp.actions)
        self._state = 0

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[int, dict]:
        super().reset(seed=seed)
        self._state = int(self.np_random.choice(self.mdp.states, p=self.mdp.start))
        return self._state, self._info()

    def step(self, action: int) -> tuple[int, float, bool, bool, dict]:
        if not self.action_space.contains(action):
            raise InputError(f"The action {action!r} is not in {self.action_space}.")

        mdp = self.mdp
        first, end = mdp.first_pair[self._state : self._state + 2]
        if first == end:  # The state has no actions.
            return self._state, 0.0, True, False, self._info()

        distance = np.abs(mdp.pair_action[first:end] - action)
        pair = first + distance.argmin(keepdims=True)
        outcome = draw_outcomes(mdp, pair, self.np_random.random(1))[0]
        self._state = int(mdp.next_state[outcome])
        return self._state, float(mdp.reward[outcome]), bool(mdp.ends[outcome]), False, self._info()

    def _info(self) -> dict[str, np.ndarray]:
        return {"action_mask": self.mdp.action_mask[self._state].astype(np.int8)}
