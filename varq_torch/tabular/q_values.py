"""This module finds a solver's Q-values, the quantiles of every action, against which a learner's can be checked."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any, Self, TypeAlias

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Discounting
from varq_torch.tabular import bounds, exact, merge, soft
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.sampling import find_pairs

# If states × cells × steps exceeds this, only the step that was last asked for is cached.
_MAX_CACHED = 2e7

# Every state's values at one step are an array [states, J], or for the exact backup a list of step functions.
StateValues: TypeAlias = np.ndarray | list[exact.QuantileFunction]


class Backup(StrEnum):
    """This names the recursion that gives the Q-values. A pickled policy stores the string."""

    GRID = "grid"  # the dynamic programme on the grid
    SOFT = "soft"  # the fixed point of the soft loss
    EXACT = "exact"  # the optimum, which needs no grid and is only read at the grid's levels
    MARKOV = "markov"  # the quantiles of the return when a Markov policy is followed after the first action


@dataclass(eq=False)
class QValues:
    """This finds a solved model's Q-values on demand, since solving keeps only each state's best action.

    Attributes:
        mdp: The model.
        discounting: The discount and the horizon.
        grid: The J levels at which the quantiles are given.
        method: The recursion that gives them.
        kappa: The soft loss's κ, for `Backup.SOFT`.
        policy: The layers of the policy to follow, for `Backup.MARKOV`.
    """

    mdp: TabularMDP
    discounting: Discounting
    grid: Grid
    method: Backup
    kappa: float = 0.0
    policy: list[StepFunctions] | None = None
    _cache: dict[int, StateValues] = field(default_factory=dict, init=False, repr=False)  # by the steps left

    def of(self, states: np.ndarray, steps_left: int) -> np.ndarray:
        """Return the values [B, actions, J] of the states [B]. An action that a state lacks has NaN."""
        mdp = self.mdp
        if self.discounting.horizon is None:
            steps_left = self.discounting.steps

        distinct_states, state_index = np.unique(states, return_inverse=True)
        zero_if_valid = np.where(mdp.action_mask[distinct_states], 0.0, np.nan)
        values = zero_if_valid[:, :, None].repeat(self.grid.cells, axis=2)

        pairs = np.flatnonzero(np.isin(mdp.pair_state, distinct_states) & ~mdp.terminal[mdp.pair_state])
        if len(pairs):
            rows = np.searchsorted(distinct_states, mdp.pair_state[pairs])
            values[rows, mdp.pair_action[pairs]] = self._pair_values(pairs, steps_left)
        return values[state_index]

    def to_dict(self) -> dict[str, Any]:
        """Return plain data for a pickled policy. It leaves out the layers, which the policy stores itself."""
        return {
            "mdp": {each.name: getattr(self.mdp, each.name) for each in fields(self.mdp)},
            "discounting": vars(self.discounting),
            "grid": {"cells": self.grid.cells, "form": self.grid.form},
            "method": str(self.method),
            "kappa": self.kappa,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any], policy: list[StepFunctions]) -> Self:
        """Rebuild the Q-values from what `to_dict` returned, and from the policy's layers."""
        return cls(
            mdp=TabularMDP(**data["mdp"]),
            discounting=Discounting(**data["discounting"]),
            grid=Grid(**data["grid"]),
            method=Backup(data["method"]),
            kappa=data["kappa"],
            policy=policy,
        )

    def _pair_values(self, pairs: np.ndarray, steps_left: int) -> np.ndarray:
        """Return the values [pairs, J], by one backup of the states' values for one step fewer."""
        next_values = self._state_values(steps_left - 1)
        if isinstance(next_values, list):  # the exact backup's step functions
            return exact.pair_quantiles(self.mdp, self.discounting.gamma, next_values, pairs, self.grid.levels)
        if self.method == Backup.SOFT:
            return soft.pair_values(self.mdp, self.discounting, self.grid, self.kappa, next_values, steps_left, pairs)
        return self._grid_quantiles(next_values, pairs)

    def _state_values(self, steps_left: int) -> StateValues:
        """Return every state's values with `steps_left` steps left, solving again unless they are cached."""
        if steps_left in self._cache:
            return self._cache[steps_left]

        caches_all = self.mdp.states * self.grid.cells * steps_left <= _MAX_CACHED
        cache = {}
        for steps, values in zip(range(steps_left + 1), self._backups(), strict=False):
            if caches_all:
                cache[steps] = values
        cache[steps_left] = values  # the backups may have stopped early, at a fixed point
        self._cache = cache
        return values

    def _backups(self) -> Iterator[StateValues]:
        """Yield every state's values for 0, 1, 2, ... steps left."""
        mdp = self.mdp
        if self.method == Backup.EXACT:
            yield [exact.ZERO_RETURN] * (mdp.states + 1)
            for functions, _ in exact.backups(mdp, self.discounting, exact.mix):
                yield functions
            return

        yield np.zeros((mdp.states, self.grid.cells))
        if self.method == Backup.SOFT:
            for values, _ in soft.backups(mdp, self.discounting, self.grid, self.kappa):
                yield values
        elif self.method == Backup.GRID:
            for values, _ in bounds.backups(mdp, self.discounting, self.grid):
                yield values
        else:
            yield from self._evaluate_markov_policy()

    def _evaluate_markov_policy(self) -> Iterator[np.ndarray]:
        """Yield the quantiles [states, J] of the policy's return, for 1, 2, ... steps left."""
        assert self.policy
        mdp = self.mdp
        values = np.zeros((mdp.states, self.grid.cells))
        for steps_left in range(1, self.discounting.steps + 1):
            layer = self.policy[min(steps_left, len(self.policy)) - 1]
            pairs = find_pairs(mdp, np.arange(mdp.states), layer.actions.astype(np.int64))
            has_action = pairs >= 0

            next_values = values
            values = np.zeros_like(next_values)
            values[has_action] = self._grid_quantiles(next_values, pairs[has_action])
            yield values

    def _grid_quantiles(self, next_values: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Return the quantiles [pairs, J] of r + γ·v(s', u), where `next_values` [states, J] is v."""
        mdp = self.mdp
        rows = np.isin(mdp.outcome_pair, pairs)

        # The kernel maximises over each state's pairs, so it is given each pair as a state of its own.
        outcomes = merge.Outcomes(
            first_pair=np.arange(len(pairs) + 1),
            first_outcome=np.append(0, np.cumsum(np.diff(mdp.first_outcome)[pairs])),
            successor=mdp.successor[rows],
            probability=mdp.probability[rows],
            reward=mdp.reward[rows],
        )
        only_pair = np.repeat(outcomes.first_pair[:-1, None], self.grid.cells, axis=1).astype(np.int32)

        values = np.empty(only_pair.shape)
        atoms = merge.discount(next_values, self.discounting.gamma)
        merge.best_quantiles(outcomes, atoms, bounds.threshold_offset(self.grid), only_pair, values, only_pair.copy())
        return values
