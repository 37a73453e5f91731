"""The sparse tabular model."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from varq_torch.support.errors import InputError, suggestion
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import LARGEST_REWARD

SUM_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False, repr=False)
class TabularMDP:
    """A finite MDP, stored by outcome. Build one with `from_rows` or `from_dense`, and pass it as an `env`.

    States and actions are positions in the sorted `state_ids` and `action_ids`. A *pair* is a state
    with one of its actions. State s owns the pairs `first_pair[s]:first_pair[s + 1]`, and pair p owns
    the outcomes `first_outcome[p]:first_outcome[p + 1]`. A state with no pair is terminal.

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
        start: Any = None,
        shape: tuple[int, int] | None = None,
    ) -> Self:
        """Build from one row for each of N outcomes. Repeated rows stay separate outcomes.

        Args:
            state: [N] ids, which are whole numbers or words.
            action: [N] ids.
            next_state: [N] ids.
            probability: [N]. Those of one state and action must sum to 1.
            reward: [N].
            terminated: [N], True where the outcome ends the episode.
            start: A state id, or a dictionary from ids to probabilities. By default it is the smallest id.
            shape: The numbers of states and actions. With it, ids count from 0, and those in no row still exist.
        """
        source = np.asarray(state)
        choice = np.asarray(action)
        sink = np.asarray(next_state)
        chance = np.asarray(probability, dtype=np.float64)
        pay = np.asarray(reward, dtype=np.float64)
        ends = np.zeros(source.shape, bool) if terminated is None else np.asarray(terminated, dtype=bool)
        shapes = [column.shape for column in (source, choice, sink, chance, pay, ends)]
        if len(set(shapes)) > 1 or source.ndim != 1 or not len(source):
            raise InputError(f"A model needs columns of one length, with at least one row; got {shapes}.")
        for rule, column, good in (
            ("Probabilities must be finite and not negative", chance, np.isfinite(chance) & (chance >= 0)),
            (f"Rewards must be finite, and within ±{LARGEST_REWARD:g}", pay, np.abs(pay) <= LARGEST_REWARD),
        ):
            if not good.all():
                row = np.argmin(good)
                raise InputError(f"{rule}: state {source[row]}, action {choice[row]} has {column[row]}.")

        state_ids, positions = _number(np.concatenate([source, sink]), shape[0] if shape else None)
        action_ids, choice = _number(choice, shape[1] if shape else None)
        source, sink = np.split(positions, 2)
        keys, pair = np.unique(source * len(action_ids) + choice, return_inverse=True)
        pair_state, pair_action = np.divmod(keys, len(action_ids))
        total = np.bincount(pair, weights=chance)
        worst = np.argmax(np.abs(total - 1))
        if abs(total[worst] - 1) > SUM_TOLERANCE:
            raise InputError(
                f"The probabilities of state {state_ids[pair_state[worst]]}, action "
                f"{action_ids[pair_action[worst]]} sum to {total[worst]:.10g}, not 1."
            )

        rows = np.argsort(pair, kind="stable")
        rows = rows[chance[rows] > 0]
        model = cls(
            state_ids=state_ids,
            action_ids=action_ids,
            start=np.zeros(len(state_ids)),
            first_pair=np.searchsorted(pair_state, np.arange(len(state_ids) + 1)),
            pair_action=pair_action,
            first_outcome=np.searchsorted(pair[rows], np.arange(len(keys) + 1)),
            next_state=sink[rows],
            probability=(chance / total[pair])[rows],
            reward=pay[rows],
            terminated=ends[rows],
        )
        return model.starting_at(state_ids[0] if start is None else start)

    @classmethod
    def from_dense(cls, transitions: Any, rewards: Any, *, start: Any = None) -> Self:
        """Build from pymdptoolbox's arrays. Either may be a list of sparse matrices.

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
        chance = _dense("P", transitions)
        pay = _dense("R", rewards)
        if chance.ndim != 3 or chance.shape[1] != chance.shape[2]:
            raise InputError(f"P must be [actions, states, states]; got {list(chance.shape)}.")
        actions, states, _ = chance.shape
        action, state, next_state = np.nonzero(chance)
        places: dict[tuple, Any] = {
            (states,): state,
            (states, actions): (state, action),
            chance.shape: (action, state, next_state),
        }
        if pay.shape not in places:
            raise InputError(f"R must be one of {[list(shape) for shape in places]}; got {list(pay.shape)}.")
        columns = state, action, next_state, chance[action, state, next_state], pay[places[pay.shape]]
        return cls.from_rows(*columns, start=start, shape=(states, actions))

    def starting_at(self, start: Any) -> Self:
        """The same model from another `start`: a state id, or a dictionary from ids to probabilities."""
        positions = {str(name): position for position, name in enumerate(self.state_ids.tolist())}
        distribution = np.zeros(self.states)
        for name, chance in (start if isinstance(start, dict) else {start: 1.0}).items():
            if str(name) not in positions:
                raise InputError(
                    f"The start state {name} is not in the model, whose {self.states} states run from "
                    f"{self.state_ids[0]} to {self.state_ids[-1]}.{suggestion(str(name), list(positions)[:10_000])}"
                )
            distribution[positions[str(name)]] += chance
        if not ((distribution >= 0).all() and abs(distribution.sum() - 1) <= SUM_TOLERANCE):
            raise InputError("Start probabilities must not be negative, and must sum to 1.")
        return replace(self, start=distribution / distribution.sum())

    def same_as(self, other: "TabularMDP | None") -> bool:
        return other is not None and all(
            np.array_equal(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)
        )

    def __repr__(self) -> str:
        return f"TabularMDP({self.states} states, {self.actions} actions, {len(self.reward)} outcomes)"

    @property
    def states(self) -> int:
        """The number of states."""
        return len(self.state_ids)

    @property
    def actions(self) -> int:
        """The number of distinct actions."""
        return len(self.action_ids)

    @property
    def pairs(self) -> int:
        return len(self.pair_action)

    def action_of(self, pairs: np.ndarray) -> np.ndarray:
        """The action of each pair. -1, a terminal state's lack of one, gives action 0."""
        return np.append(self.pair_action, 0).astype(np.int32)[pairs]

    @cached_property
    def pair_state(self) -> np.ndarray:
        return np.repeat(np.arange(self.states), np.diff(self.first_pair))

    @cached_property
    def outcome_pair(self) -> np.ndarray:
        return np.repeat(np.arange(self.pairs), np.diff(self.first_outcome))

    @cached_property
    def action_mask(self) -> np.ndarray:
        """[states, actions], True where the action exists. A terminal state shows action 0."""
        check_memory("The action mask", self.states * self.actions, "Reuse action ids between states.")
        mask = np.zeros((self.states, self.actions), bool)
        mask[self.pair_state, self.pair_action] = True
        mask[~mask.any(axis=1), 0] = True
        return mask

    @cached_property
    def terminal(self) -> np.ndarray:
        """[states], True where nothing more can be earned: no rows, or only loops that pay 0."""
        state = self.pair_state[self.outcome_pair]
        return np.bincount(state[(self.next_state != state) | (self.reward != 0)], minlength=self.states) == 0

    @cached_property
    def ends(self) -> np.ndarray:
        """[outcomes], True where the episode is over after the outcome."""
        return self.terminated | self.terminal[self.next_state]

    @cached_property
    def successor(self) -> np.ndarray:
        """[outcomes], the row to bootstrap from: the next state, or the extra row `states`, worth 0."""
        return np.where(self.ends, self.states, self.next_state)

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """The least and the most that a step pays, counting 0 if an episode can be over."""
        paid = np.append(self.reward, 0.0) if self.ends.any() or self.terminal.any() else self.reward
        return float(paid.min()), float(paid.max())

    @property
    def reward_unit(self) -> float:
        """The width of `reward_range`: the unit in which κ and step sizes are given."""
        least, most = self.reward_range
        return (most - least) or abs(most) or 1.0


def _number(ids: np.ndarray, count: int | None) -> tuple[np.ndarray, np.ndarray]:
    """The sorted distinct ids, and each one's position among them."""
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


def _dense(name: str, array: Any) -> np.ndarray:
    try:
        if hasattr(array, "toarray"):
            return _dense(name, array.toarray())
        if isinstance(array, list | tuple) or getattr(array, "dtype", None) == np.object_:
            array = [matrix.toarray() if hasattr(matrix, "toarray") else matrix for matrix in array]
        return np.asarray(array, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers: {error}") from None
