"""This module defines the finite MDP that the solvers work on, stored sparsely."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from varq_torch.support.errors import InputError, suggestion
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import LARGEST_REWARD

# Probabilities may miss a sum of 1 by this much. They are then rescaled.
SUM_TOLERANCE = 1e-6

# An array, nested lists, a SciPy sparse matrix, or a list of those matrices. SciPy's have no common type to name.
Matrices: TypeAlias = Any


@dataclass(frozen=True, eq=False, repr=False)
class TabularMDP:
    """A finite MDP is stored here by outcome. Build one with `from_rows` or `from_dense`, and pass it as an `env`.

    States and actions are positions in the sorted `state_ids` and `action_ids`. A *pair* is a state
    with one of its actions, and an *outcome* is a next state and a reward that may follow a pair.
    State s owns the pairs `first_pair[s]:first_pair[s + 1]`, and pair p owns the outcomes
    `first_outcome[p]:first_outcome[p + 1]`. A state with no pair is terminal.

    Examples:
        >>> import varq_torch
        >>> model = varq_torch.TabularMDP.from_rows(
        ...     state=[0, 0, 0], action=[0, 1, 1], next_state=[1, 1, 1], probability=[1, 0.5, 0.5], reward=[3, 10, -4]
        ... )
        >>> model
        TabularMDP(2 states, 2 actions, 3 outcomes)
        >>> varq_torch.solve(model, alpha=0.25, horizon=1, episodes=100).report.var
        3.0
    """

    state_ids: np.ndarray  # [states]
    action_ids: np.ndarray  # [actions]
    start: np.ndarray  # [states], the start distribution
    first_pair: np.ndarray  # [states + 1]
    pair_action: np.ndarray  # [pairs]
    first_outcome: np.ndarray  # [pairs + 1]
    next_state: np.ndarray  # [outcomes]
    probability: np.ndarray  # [outcomes]
    reward: np.ndarray  # [outcomes]
    terminated: np.ndarray  # [outcomes], True where the outcome itself ends the episode

    @classmethod
    def from_rows(
        cls,
        state: ArrayLike,
        action: ArrayLike,
        next_state: ArrayLike,
        probability: ArrayLike,
        reward: ArrayLike,
        *,
        terminated: ArrayLike | None = None,
        start: object = None,
        shape: tuple[int, int] | None = None,
    ) -> Self:
        """Build a model from one row for each of N outcomes. Repeated rows stay separate outcomes.

        Args:
            state: [N] ids, which are whole numbers or words.
            action: [N] ids.
            next_state: [N] ids.
            probability: [N]. For each state and action they must sum to 1.
            reward: [N].
            terminated: [N], True where the outcome ends the episode.
            start: A state id, or a dictionary from ids to probabilities. By default it is the smallest id.
            shape: The numbers of states and actions. With it, ids count from 0, and those in no row still exist.
        """
        states = np.asarray(state)
        actions = np.asarray(action)
        next_states = np.asarray(next_state)
        probabilities = np.asarray(probability, dtype=np.float64)
        rewards = np.asarray(reward, dtype=np.float64)
        ends = np.zeros(states.shape, bool) if terminated is None else np.asarray(terminated, dtype=bool)
        _check_shapes([states, actions, next_states, probabilities, rewards, ends])
        _check_numbers(states, actions, probabilities, rewards)

        state_count, action_count = shape if shape else (None, None)
        state_ids, state_positions = _index_ids(np.concatenate([states, next_states]), state_count)
        states, next_states = np.split(state_positions, 2)
        action_ids, actions = _index_ids(actions, action_count)
        pair_keys, pair_of_row = np.unique(states * len(action_ids) + actions, return_inverse=True)
        pair_state, pair_action = np.divmod(pair_keys, len(action_ids))

        totals = np.bincount(pair_of_row, weights=probabilities)
        worst = np.argmax(np.abs(totals - 1))
        if abs(totals[worst] - 1) > SUM_TOLERANCE:
            raise InputError(
                f"The probabilities of state {state_ids[pair_state[worst]]}, action "
                f"{action_ids[pair_action[worst]]} sum to {totals[worst]:.10g}, not 1."
            )

        rows = np.argsort(pair_of_row, kind="stable")
        rows = rows[probabilities[rows] > 0]
        model = cls(
            state_ids=state_ids,
            action_ids=action_ids,
            start=np.zeros(len(state_ids)),
            first_pair=np.searchsorted(pair_state, np.arange(len(state_ids) + 1)),
            pair_action=pair_action,
            first_outcome=np.searchsorted(pair_of_row[rows], np.arange(len(pair_keys) + 1)),
            next_state=next_states[rows],
            probability=(probabilities / totals[pair_of_row])[rows],
            reward=rewards[rows],
            terminated=ends[rows],
        )
        return model.starting_at(state_ids[0] if start is None else start)

    @classmethod
    def from_dense(cls, transitions: Matrices, rewards: Matrices, *, start: object = None) -> Self:
        """Build a model from pymdptoolbox's arrays. Either may be a list of sparse matrices.

        Args:
            transitions: P, [actions, states, states]. A row that is all 0 is an action that the state lacks.
            rewards: R, which is [states], [states, actions] or [actions, states, states].
            start: A state, or a dictionary from states to probabilities. By default it is 0.

        Examples:
            >>> from varq_torch import TabularMDP
            >>> model = TabularMDP.from_dense([[[0.5, 0.5], [0, 1]]], rewards=[1, 0])
            >>> model.start, model.starting_at({0: 0.2, 1: 0.8}).start
            (array([1., 0.]), array([0.2, 0.8]))
        """
        dense_probability = _to_dense("P", transitions)
        dense_reward = _to_dense("R", rewards)
        if dense_probability.ndim != 3 or dense_probability.shape[1] != dense_probability.shape[2]:
            raise InputError(f"P must be [actions, states, states]; got {list(dense_probability.shape)}.")

        actions, states, _ = dense_probability.shape
        action, state, next_state = np.nonzero(dense_probability)
        index_by_shape: dict[tuple[int, ...], tuple[np.ndarray, ...]] = {
            (states,): (state,),
            (states, actions): (state, action),
            (actions, states, states): (action, state, next_state),
        }
        if dense_reward.shape not in index_by_shape:
            shapes = [list(shape) for shape in index_by_shape]
            raise InputError(f"R must be one of {shapes}; got {list(dense_reward.shape)}.")

        probability = dense_probability[action, state, next_state]
        reward = dense_reward[index_by_shape[dense_reward.shape]]
        return cls.from_rows(state, action, next_state, probability, reward, start=start, shape=(states, actions))

    def starting_at(self, start: object) -> Self:
        """Return the same model with another `start`: a state id, or a dictionary from ids to probabilities."""
        positions = {str(name): position for position, name in enumerate(self.state_ids.tolist())}
        probability_by_id = start if isinstance(start, dict) else {start: 1.0}
        distribution = np.zeros(self.states)
        for name, probability in probability_by_id.items():
            if str(name) not in positions:
                hint = suggestion(str(name), list(positions)[:10_000])
                raise InputError(
                    f"The start state {name} is not in the model, whose {self.states} states run from "
                    f"{self.state_ids[0]} to {self.state_ids[-1]}.{hint}"
                )
            distribution[positions[str(name)]] += probability
        if not ((distribution >= 0).all() and abs(distribution.sum() - 1) <= SUM_TOLERANCE):
            raise InputError("Start probabilities must not be negative, and must sum to 1.")
        return replace(self, start=distribution / distribution.sum())

    def same_as(self, other: "TabularMDP | None") -> bool:
        """Return whether `other` is a model with exactly the same arrays."""
        if other is None:
            return False
        return all(np.array_equal(getattr(self, field.name), getattr(other, field.name)) for field in fields(self))

    def __repr__(self) -> str:
        return f"TabularMDP({self.states} states, {self.actions} actions, {len(self.reward)} outcomes)"

    @property
    def states(self) -> int:
        """Return the number of states."""
        return len(self.state_ids)

    @property
    def actions(self) -> int:
        """Return the number of distinct actions."""
        return len(self.action_ids)

    @property
    def pairs(self) -> int:
        """Return the number of state-action pairs."""
        return len(self.pair_action)

    def action_of(self, pairs: np.ndarray) -> np.ndarray:
        """Return the action of each pair. The pair -1, which solvers give to a state with no action, has action 0."""
        return np.append(self.pair_action, 0).astype(np.int32)[pairs]

    @cached_property
    def pair_state(self) -> np.ndarray:
        """Return the state [pairs] of each pair."""
        return np.repeat(np.arange(self.states), np.diff(self.first_pair))

    @cached_property
    def outcome_pair(self) -> np.ndarray:
        """Return the pair [outcomes] of each outcome."""
        return np.repeat(np.arange(self.pairs), np.diff(self.first_outcome))

    @cached_property
    def action_mask(self) -> np.ndarray:
        """Return a mask [states, actions] of the actions that exist. A state with none shows action 0."""
        check_memory("The action mask", self.states * self.actions, "Reuse action ids between states.")
        mask = np.zeros((self.states, self.actions), bool)
        mask[self.pair_state, self.pair_action] = True
        mask[~mask.any(axis=1), 0] = True
        return mask

    @cached_property
    def terminal(self) -> np.ndarray:
        """Return a mask [states] of the states that earn nothing more: they have no rows, or only loops that pay 0."""
        state = self.pair_state[self.outcome_pair]
        moves_or_pays = (self.next_state != state) | (self.reward != 0)
        return np.bincount(state[moves_or_pays], minlength=self.states) == 0

    @cached_property
    def ends(self) -> np.ndarray:
        """Return a mask [outcomes] of the outcomes after which the episode is over."""
        return self.terminated | self.terminal[self.next_state]

    @cached_property
    def successor(self) -> np.ndarray:
        """Return the row [outcomes] to bootstrap from: the next state, or after an end the extra row `states`.

        Solvers give that extra row the value 0.
        """
        return np.where(self.ends, self.states, self.next_state)

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """Return the least and the most that a step pays, counting 0 if an episode can be over."""
        rewards = self.reward
        if self.ends.any() or self.terminal.any():
            rewards = np.append(rewards, 0.0)
        return float(rewards.min()), float(rewards.max())

    @property
    def reward_unit(self) -> float:
        """Return the width of `reward_range`, the unit in which κ and learning rates are given. It is never 0."""
        least, most = self.reward_range
        if most > least:
            return most - least
        return abs(most) if most else 1.0


def _check_shapes(columns: list[np.ndarray]) -> None:
    """Raise an `InputError` unless the columns are vectors of one length, with at least one row."""
    shapes = [column.shape for column in columns]
    if len(set(shapes)) > 1 or columns[0].ndim != 1 or not len(columns[0]):
        raise InputError(f"A model needs columns of one length, with at least one row; got {shapes}.")


def _check_numbers(states: np.ndarray, actions: np.ndarray, probabilities: np.ndarray, rewards: np.ndarray) -> None:
    """Raise an `InputError` that names the first row whose probability or reward cannot be used."""

    def require(valid: np.ndarray, column: np.ndarray, rule: str) -> None:
        if not valid.all():
            row = np.argmin(valid)
            raise InputError(f"{rule}: state {states[row]}, action {actions[row]} has {column[row]}.")

    valid_probabilities = np.isfinite(probabilities) & (probabilities >= 0)
    require(valid_probabilities, probabilities, "Probabilities must be finite and not negative")
    require(np.abs(rewards) <= LARGEST_REWARD, rewards, f"Rewards must be finite, and within ±{LARGEST_REWARD:g}")


def _index_ids(ids: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """Return the sorted distinct ids, and each row's position among them. With a `count`, they are 0 to count − 1."""
    if ids.dtype.kind == "f" and (ids == np.round(ids)).all() and np.abs(ids).max() < 2**53:
        ids = ids.astype(np.int64)
    if ids.dtype.kind == "O":
        ids = np.array(ids.tolist())
    if ids.dtype.kind not in "iuU":
        raise InputError("Ids must be words, or whole numbers that fit in 64 bits.")

    if count is None:
        return np.unique(ids, return_inverse=True)
    if ids.dtype.kind == "U" or ids.min() < 0 or ids.max() >= count:
        raise InputError(f"Ids must lie in 0..{count - 1}.")
    return np.arange(count), ids.astype(np.int64)


def _to_dense(name: str, array: Matrices) -> np.ndarray:
    """Convert an array, a sparse matrix or a list of either to float64. An error calls it `name`."""
    try:
        if hasattr(array, "toarray"):
            return _to_dense(name, array.toarray())
        if isinstance(array, list | tuple) or getattr(array, "dtype", None) == np.object_:
            array = [matrix.toarray() if hasattr(matrix, "toarray") else matrix for matrix in array]
        return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
