"""Transitions from a known model: one for every state and action at each step."""

from typing import Any

import numpy as np
import torch

from varq_torch.algorithms.transitions import Transitions
from varq_torch.machine import check_memory
from varq_torch.mdp.sampling import draw_outcomes
from varq_torch.nn.scale import ReturnScale
from varq_torch.solvers.baselines import return_range
from varq_torch.training.agent import Agent

_GOLDEN = (5**0.5 - 1) / 2


class Sweeps:
    """For a time-indexed Q-function, a sweep covers every number of steps left too.

    With even draws, each pair's uniform number moves on by the golden ratio from a random start. Every
    draw still follows the model, but the outcomes' frequencies err by about 1/n instead of 1/√n.
    """

    def __init__(self, agent: Agent, rng: np.random.Generator) -> None:
        self.steps = 0
        mdp, horizon = agent.problem.known_model("sweep"), agent.q.horizon
        self._mdp, self._even, self._rng, self._device = mdp, agent.recipe.draws == "even", rng, agent.device
        table = agent.recipe.model == "table"
        reach = return_range(mdp, agent.problem.objective)
        scale = (
            ReturnScale(mdp.reward_unit)
            if table
            else ReturnScale.fitted(mdp.reward, agent.problem.objective, max(-reach[0], reach[1]) or 1.0)
        )
        agent.prepare(np.arange(mdp.states), scale, mdp.reward_range)
        if agent.recipe.optimizer == "adam":
            # Each maximum adds a share of the noise. Left alone, that can lift values beyond any possible return.
            agent.algorithm.bounds = reach
        layers, levels = horizon or 1, max(agent.recipe.quantiles, agent.recipe.samples or 0)
        size = 32 * layers * levels * (mdp.pairs + mdp.states * mdp.actions)
        check_memory("A sweep", size, "Lower --quantiles, --samples or --horizon.")
        self._pairs = np.tile(np.arange(mdp.pairs), layers)
        self._phase = rng.random(len(self._pairs))
        steps_left = np.repeat(np.arange(1, layers + 1), mdp.pairs)
        self._next_layer = np.maximum(steps_left - 2, 0) * mdp.states
        self._fixed = {
            "observation": self._tensor(mdp.pair_state[self._pairs]),
            "action": self._tensor(mdp.pair_action[self._pairs]),
            "next_observation": self._tensor(np.tile(np.arange(mdp.states), layers)),
        }
        if horizon:
            self._fixed["steps_left"] = self._tensor(steps_left)
        if not mdp.action_mask.all():
            self._fixed["next_mask"] = self._tensor(np.tile(mdp.action_mask, (layers, 1)))

    @property
    def batch_size(self) -> int:
        return len(self._pairs)

    def next_batch(self) -> Transitions:
        mdp = self._mdp
        uniforms = (self._phase + self.steps * _GOLDEN) % 1 if self._even else self._rng.random(self.batch_size)
        outcomes = draw_outcomes(mdp, self._pairs, uniforms)
        self.steps += 1
        return Transitions(
            reward=self._tensor(mdp.reward[outcomes].astype(np.float32)),
            terminated=self._tensor(mdp.ends[outcomes]),
            next_row=self._tensor(self._next_layer + mdp.next_state[outcomes]),
            **self._fixed,
        )

    def state(self) -> dict[str, Any]:
        return {"steps": self.steps}

    def restore(self, state: dict[str, Any]) -> None:
        self.steps = state["steps"]

    def _tensor(self, array: np.ndarray) -> torch.Tensor:
        return torch.from_numpy(array).to(self._device)
