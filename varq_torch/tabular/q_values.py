"""A solver's Q-values: the quantiles of every action, against which a learner's can be checked."""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields
from enum import StrEnum
from typing import Any, Self

import numpy as np

from varq_torch.policies.player import StepFunctions
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Discounting
from varq_torch.tabular import bounds, exact, merge, soft
from varq_torch.tabular.model import TabularMDP
from varq_torch.tabular.sampling import find_pairs

_MOST_KEPT = 2e7  # states × cells × steps; beyond it, only the step that was last asked for is kept


class Backup(StrEnum):
    GRID = "grid"
    SOFT = "soft"
    EXACT = "exact"
    MARKOV = "markov"


@dataclass(eq=False)
class QValues:
    """Finds a solved model's Q-values when they are asked for. Solving keeps only each state's best action.

    Attributes:
        method: "grid" is the dynamic programme on the `grid`, and "soft" the fixed point of the soft loss with this
            `kappa`. "exact" needs no grid, and is only read at its levels. "markov" gives the quantiles of the return
            when the `policy` is followed after the first action.
    """

    mdp: TabularMDP
    discounting: Discounting
    grid: Grid
    method: str
    kappa: float = 0.0
    policy: list[StepFunctions] | None = None
    _next_values: dict[int, Any] = field(default_factory=dict, init=False, repr=False)  # by the steps left

    def of(self, states: np.ndarray, steps_left: int) -> np.ndarray:
        """Return the values [B, actions, J] of these states. An action that a state lacks has NaN."""
        mdp = self.mdp
        if self.discounting.horizon is None:
            steps_left = self.discounting.steps
        distinct, places = np.unique(states, return_inverse=True)
        values = np.where(mdp.action_mask[distinct], 0.0, np.nan)[:, :, None].repeat(self.grid.cells, axis=2)
        pairs = np.flatnonzero(np.isin(mdp.pair_state, distinct) & ~mdp.terminal[mdp.pair_state])
        if len(pairs):
            rows = np.searchsorted(distinct, mdp.pair_state[pairs])
            values[rows, mdp.pair_action[pairs]] = self._of_pairs(pairs, steps_left)
        return values[places]

    def to_dict(self) -> dict[str, Any]:
        """Return it as plain data, for a pickled policy."""
        return {
            "mdp": {each.name: getattr(self.mdp, each.name) for each in fields(self.mdp)},
            "discounting": vars(self.discounting),
            "grid": {"cells": self.grid.cells, "form": self.grid.form},
            "method": str(self.method),
            "kappa": self.kappa,
        }

    @classmethod
    def from_dict(cls, data: dict[str, Any], policy: list[StepFunctions]) -> Self:
        mdp = TabularMDP(**data["mdp"])
        return cls(mdp, Discounting(**data["discounting"]), Grid(**data["grid"]), data["method"], data["kappa"], policy)

    described = to_dict  # TEMP-ALIAS
    restored = from_dict  # TEMP-ALIAS

    def _of_pairs(self, pairs: np.ndarray, steps_left: int) -> np.ndarray:
        following = self._state_values(steps_left - 1)
        if self.method == "soft":
            return soft.pair_values(self.mdp, self.discounting, self.grid, self.kappa, following, steps_left, pairs)
        if self.method == "exact":
            return exact.pair_quantiles(self.mdp, self.discounting.gamma, following, pairs, self.grid.levels)
        return self._quantiles(following, pairs)

    def _state_values(self, steps_left: int) -> Any:
        """Return every state's values with so many steps left, in the form that the method's backup reads."""
        if steps_left in self._next_values:
            return self._next_values[steps_left]
        keeps_all = self.mdp.states * self.grid.cells * steps_left <= _MOST_KEPT
        kept = {}
        for steps, values in zip(range(steps_left + 1), self._backups(), strict=False):
            if keeps_all:
                kept[steps] = values
        self._next_values = kept | {steps_left: values}  # the backups stop early at a fixed point
        return values

    def _backups(self) -> Iterator[Any]:
        """Yield every state's values for 0, 1, 2, ... steps left."""
        mdp = self.mdp
        if self.method == "exact":
            yield [exact.NOTHING] * (mdp.states + 1)
            yield from (functions for functions, _ in exact.backups(mdp, self.discounting, exact.mix))
            return
        values = np.zeros((mdp.states, self.grid.cells))
        yield values
        if self.method == "soft":
            yield from (value for value, _ in soft.backups(mdp, self.discounting, self.grid, self.kappa))
        elif self.method == "grid":
            yield from (value for value, _ in bounds.backups(mdp, self.discounting, self.grid))
        else:
            assert self.policy
            for steps_left in range(1, self.discounting.steps + 1):
                layer = self.policy[min(steps_left, len(self.policy)) - 1]
                pairs = find_pairs(mdp, np.arange(mdp.states), layer.actions.astype(np.int64))
                backed_up = np.zeros_like(values)
                backed_up[pairs >= 0] = self._quantiles(values, pairs[pairs >= 0])
                values = backed_up
                yield values

    def _quantiles(self, following: np.ndarray, pairs: np.ndarray) -> np.ndarray:
        """Return the quantiles [pairs, J] of r + γ·`following`. The merge gets each pair as a state of its own."""
        mdp = self.mdp
        rows = np.isin(mdp.outcome_pair, pairs)
        first_outcome = np.append(0, np.cumsum(np.diff(mdp.first_outcome)[pairs]))
        first_pair = np.arange(len(pairs) + 1)
        outcomes = merge.Outcomes(
            first_pair, first_outcome, mdp.successor[rows], mdp.probability[rows], mdp.reward[rows]
        )
        only_pair = np.repeat(first_pair[:-1, None], self.grid.cells, axis=1).astype(np.int32)
        values = np.empty(only_pair.shape)
        atoms = merge.discount(following, self.discounting.gamma)
        merge.best_quantiles(outcomes, atoms, bounds.threshold_offset(self.grid), only_pair, values, only_pair.copy())
        return values
