"""A tabular model as a Gymnasium environment."""

from typing import Any

import gymnasium
import numpy as np

from varq_torch.support.errors import InputError
from varq_torch.tabular.domains import make_domain
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.sampling import draw_outcomes


class TabularEnv(gymnasium.Env):
    """Observations and actions are positions in the sorted ids; `info["action_mask"]` shows valid actions.

    Gymnasium expects every member of the action space to be playable, so a masked action is played as
    the nearest valid one.
    """

    def __init__(self, model: TabularMDP | str) -> None:
        self.mdp = make_domain(model) if isinstance(model, str) else model
        self.observation_space = gymnasium.spaces.Discrete(self.mdp.states)
        self.action_space = gymnasium.spaces.Discrete(self.mdp.actions)
        self._state = 0

    def reset(self, *, seed: int | None = None, options: dict | None = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self._state = int(self.np_random.choice(self.mdp.states, p=self.mdp.start))
        return self._state, self._info()

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        if not self.action_space.contains(action):
            raise InputError(f"The action {action!r} is not in {self.action_space}.")
        mdp = self.mdp
        first, last = mdp.first_pair[self._state : self._state + 2]
        if first == last:
            return self._state, 0.0, True, False, self._info()
        pair = first + np.abs(mdp.pair_action[first:last] - action).argmin(keepdims=True)
        outcome = draw_outcomes(mdp, pair, self.np_random.random(1))[0]
        self._state = int(mdp.next_state[outcome])
        return self._state, float(mdp.reward[outcome]), bool(mdp.ends[outcome]), False, self._info()

    def _info(self) -> dict[str, Any]:
        return {"action_mask": self.mdp.action_mask[self._state].astype(np.int8)}
