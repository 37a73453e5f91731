"""`Policy` is what users hold. It plays one episode or a batch, in the environment's own observations and actions."""

import copy
import math
import os
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Self, cast

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from varq_torch.exceptions import PolicyWarning
from varq_torch.policies import saving
from varq_torch.policies.episodes import EpisodeState
from varq_torch.policies.export import check_onnx_tools, is_onnx_path, write_policy_csv
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player, SolvedQValues, SolvedValues
from varq_torch.policies.provenance import Provenance, RunNotes
from varq_torch.policies.task import Origin, TaskInfo
from varq_torch.policies.threads import limited_blas_threads, max_unthreaded_batch
from varq_torch.spaces.structure import UNKNOWN_SPACE
from varq_torch.support.errors import InputError, check_alpha, check_count, check_range, warn
from varq_torch.support.returns import PROBABILITY_TOLERANCE
from varq_torch.support.types import Action, JsonObject, Observation

if TYPE_CHECKING:  # Solving must not import torch.
    from varq_torch.policies.learned import LearnedValues
    from varq_torch.policies.rules import ActingRule

# If only an observation shows that the states are ids, their number is not known, and is taken to be this.
_ANY_NUMBER_OF_STATES = 2**62


class Policy:
    """A policy acts in episodes: call `start` with the first observation, and then `step` after each reward.

    It comes from `run.policy()`, `solution.policy()` or `algorithm.policy()`.

    Examples:
        >>> import varq_torch
        >>> policy = varq_torch.solve("ruin", alpha=0.4, horizon=5, quantiles=64, episodes=0).policy()
        >>> print(policy.start(4))  # the bet, with a capital of 4
        4
        >>> print(policy.step(reward=0, observation=8))
        2
    """

    def __init__(
        self,
        task: TaskInfo,
        player: Player,
        objective: Objective,
        candidate_rules: tuple["ActingRule", ...] = (),
        provenance: Provenance | None = None,
        notes: RunNotes | None = None,
    ) -> None:
        self._task = task
        self._player = player
        self._objective = objective
        self._candidate_rules = candidate_rules  # Calibration may choose among these acting rules.
        self._provenance = Provenance() if provenance is None else provenance
        self._notes = RunNotes() if notes is None else notes

        # A model knows which actions are valid, so its policy never misses a mask.
        self._episodes = EpisodeState(expects_mask=task.interface.masked and task.origin != Origin.MODEL)

        multiplications = 0 if self._is_solved else self._learned_values.largest_product()
        self._max_unthreaded_batch = max_unthreaded_batch(multiplications)

    @property
    def first_target(self) -> float | None:
        """This is the return that an episode sets out to earn: None for a Markov policy, or NaN if each has its own."""
        return self._player.first_target

    @first_target.setter
    def first_target(self, target: float | None) -> None:
        self._player = replace(self._player, first_target=target)
        self._notes = self._notes.copy()
        self._notes["measured"] = None  # What was measured does not hold for another target.

    def start(self, observation: Observation, action_mask: ArrayLike | None = None) -> Action:
        """Begin one episode, or a batch of B, and return the first action, or B of them.

        Args:
            observation: One observation as the environment gives it, or a batch as a vector environment does.
            action_mask: [actions] or [B, actions], True where an action is allowed.
        """
        self._settle_observation_space(observation)
        packed, single = self._task.interface.pack(observation)
        self._episodes.count = len(packed)
        self._episodes.steps_left = self._task.steps

        target = self._player.initial_targets(len(packed))
        mask = self._read_mask(observation, action_mask)
        return self._act(target, packed, single, mask)

    def step(self, reward: ArrayLike, observation: Observation, action_mask: ArrayLike | None = None) -> Action:
        """Take in the reward and the observation that the last action led to, and return the next action, or B of them.

        Args:
            reward: A number, or [B]. Keep an ended episode in the batch, with its last observation and a reward of 0.
            observation: The new observation, or a batch of B.
            action_mask: [actions] or [B, actions], True where an action is allowed.
        """
        episodes = self._episodes
        if not episodes.count:
            raise InputError("Call policy.start(observation) before policy.step.")

        try:
            packed, single = self._task.interface.pack(observation)
        except InputError:
            if episodes.steps_left > 1 or not self._task.interface.needs_coercion:
                raise
            return episodes.action  # The episode is over, and its environment is careless with last observations.

        rewards = np.array(reward, dtype=np.float64, ndmin=1)
        if rewards.shape != (episodes.count,) or len(packed) != episodes.count:
            raise InputError(
                f"The policy was started on {episodes.count} episodes, and now gets rewards of shape "
                f"{list(rewards.shape)} and {len(packed)} observations. Keep an ended episode in the batch, with its "
                "last observation and a reward of 0."
            )
        are_finite = math.isfinite(rewards[0]) if single else np.isfinite(rewards).all()
        if not are_finite:
            raise InputError(f"Rewards must be finite; got {reward!r}.")

        episodes.steps_left = max(1, episodes.steps_left - 1)  # Loops often ask once more after the last step.
        target = self._player.next_targets(episodes.target, rewards)
        mask = self._read_mask(observation, action_mask)
        return self._act(target, packed, single, mask)

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a tabular policy to a new file at `path`, in the model's own ids. The model must be known."""
        self._task.check_tabular("export a policy")
        write_policy_csv(Path(path), self._task, self._player)

    def to_onnx(self, path: str | os.PathLike[str]) -> None:
        """Write the whole policy to a new file at `path`, as one graph that needs neither torch nor this package.

        Its metadata are also written beside it, with ".json" added to the name.
        """
        check_onnx_tools()
        from varq_torch.policies.onnx import write_onnx

        write_onnx(Path(path), self._task, self._player, self._objective, self._notes.get("run"), self._measured())

    def quantiles(self, levels: ArrayLike = (0.05, 0.25, 0.5, 0.75, 0.95)) -> np.ndarray:
        """Predict quantiles of the return that is still to come, from where the policy stands after `start` or `step`.

        They are what the learned values predict, and no measurement. Each is the best that can be had at its level, so
        for VaR-Q no single policy need reach them all. A CVaR run's are those of each level's best policy for CVaR.

        Args:
            levels: K numbers between 0 and 1, or just one.

        Returns:
            [K], or [B, K] for a batch of episodes, in the rewards' units.
        """
        if self._episodes.last_input is None:
            raise InputError("Call policy.start(observation) before policy.quantiles.")
        packed, mask, single = self._episodes.last_input

        shape = np.shape(levels)
        flat_levels = np.asarray(levels).ravel()
        for level in flat_levels.tolist():
            check_alpha(level)

        if self._is_solved:
            predicted = self._solved_quantiles(packed, mask, flat_levels)
        else:
            with self._thread_limit(len(packed)):
                predicted = self._learned_values.quantile_function(packed, self._episodes.steps_left, mask, flat_levels)
        if single:
            return predicted.reshape(shape)
        return predicted.reshape(len(predicted), *shape)

    def values(self, observation: Observation, steps_left: int | None = None) -> np.ndarray:
        """Return the Q-function's cells for each action. To ask from within an episode, use `quantiles` instead.

        Cell j is the quantile at `levels[j]`, but for one kind of run. **For CVaR with discrete actions the cells are
        no quantiles.** Each is the highest target that can be met with an expected shortfall that grows with j.

        An action that a model or a log rules out has NaN. With continuous actions, the rows are the `proposals`.

        A solved policy gives its solver's values in the same form, so a learner can be checked against them.

        Args:
            observation: One observation, or a batch of B.
            steps_left: The whole horizon unless given, even if an episode is under way.

        Returns:
            [actions, J], or [B, actions, J] for a batch, in the rewards' units.
        """
        self._settle_observation_space(observation)
        packed, single = self._task.interface.pack(observation)
        steps_left = self._check_steps_left(steps_left)

        if self._is_solved:
            values = self._solved_q_values().of(packed, steps_left)
        else:
            with self._thread_limit(len(packed)):
                quantiles = self._learned_values.quantiles(packed, steps_left)
            values = np.where(quantiles.valid.numpy()[:, :, None], quantiles.values.numpy(), np.nan)
        return values[0] if single else values

    @property
    def levels(self) -> np.ndarray:
        """These are the levels [J] of the cells of `values`. For CVaR with discrete actions they only order them."""
        if self._is_solved:
            return self._solved_q_values().grid.levels
        return self._learned_values.grid.levels

    def proposals(self, observation: Observation, steps_left: int | None = None) -> list[Action]:
        """Return the continuous actions that the rows of `values` are for, from the lowest level's to the highest's.

        Args:
            observation: One observation, or a batch of B. For a batch, each item of the list holds B actions.
            steps_left: The whole horizon unless given.
        """
        codec = self._task.interface.actions
        if not codec.dimension:
            raise InputError("This policy's actions are discrete, and `values` has a row for each.")

        self._settle_observation_space(observation)
        packed, single = self._task.interface.pack(observation)
        steps_left = self._check_steps_left(steps_left)
        with self._thread_limit(len(packed)):
            proposals = self._learned_values.proposals(packed, steps_left)

        if single:
            return codec.decode_each(proposals[0])
        return [codec.decode(batch) for batch in proposals.swapaxes(0, 1)]

    # Acting

    def _act(self, target: np.ndarray, packed: np.ndarray, single: bool, mask: np.ndarray | None) -> Action:
        """Choose the actions for these targets, record the episodes' new state, and decode the actions."""
        episodes = self._episodes
        if len(packed) <= self._max_unthreaded_batch:  # Even an empty `with` would slow a single action measurably.
            actions, episodes.target = self._player.act(target, packed, episodes.steps_left, mask)
        else:
            with self._thread_limit(len(packed)):
                actions, episodes.target = self._player.act(target, packed, episodes.steps_left, mask)
        episodes.last_input = (packed.copy(), mask, single)

        codec = self._task.interface.actions
        if mask is not None and not codec.dimension and not mask[np.arange(len(actions)), actions].all():
            raise InputError("action_mask forbids the model's best action. Solve a model without that action.")

        episodes.action = codec.decode_each(actions)[0] if single else codec.decode(actions)
        return episodes.action

    def _thread_limit(self, batch_size: int) -> AbstractContextManager[None]:
        """Return a context in which BLAS has the run's threads, or one without a run, if this batch could use more."""
        if batch_size <= self._max_unthreaded_batch:
            return nullcontext()
        return limited_blas_threads(self._provenance.threads or 1)

    def _read_mask(self, observation: Observation, action_mask: ArrayLike | None) -> np.ndarray | None:
        """Combine the mask that the user passed with any inside the observation, as flags [B, actions] or None."""
        interface = self._task.interface
        mask = interface.mask_in(observation)

        if action_mask is not None:
            passed = np.atleast_2d(interface.actions.read_mask(action_mask, "action_mask"))
            shape = (self._episodes.count, interface.actions.count)
            if passed.shape != shape:
                raise InputError(f"action_mask must be {list(shape)}; got {list(passed.shape)}.")
            mask = passed if mask is None else passed & mask

        if mask is not None:
            mask = np.atleast_2d(mask)
            return mask | ~mask.any(axis=1, keepdims=True)  # A finished episode may have no valid action.

        if self._episodes.expects_mask:
            self._episodes.expects_mask = False
            warn(
                "This policy was trained with action masks and is acting without one, so it may play a forbidden "
                "action. Pass action_mask= to start and step.",
                PolicyWarning,
                stacklevel=3,
            )
        return None

    def _settle_observation_space(self, observation: Observation) -> None:
        """Infer the observation space from this observation, if the policy was made without one."""
        interface = self._task.interface
        if interface.observation_space == UNKNOWN_SPACE:
            interface.observation_space = _infer_space(observation)

    def _check_steps_left(self, steps_left: int | None) -> int:
        """Check a user's `steps_left` and return it, with the whole horizon in place of None."""
        if steps_left is None:
            return self._task.steps
        check_count("steps_left", steps_left, 1)
        check_range("steps_left", steps_left, 1, self._task.steps)
        return steps_left

    # Solved and learned values

    @property
    def _is_solved(self) -> bool:
        return isinstance(self._player.values, SolvedValues)

    @property
    def _learned_values(self) -> "LearnedValues":
        """These are the values of a policy that is not solved."""
        return cast("LearnedValues", self._player.values)

    def _solved_q_values(self) -> SolvedQValues:
        """Return the solver's quantiles of every action, or explain why it has none."""
        values = self._player.values
        assert isinstance(values, SolvedValues)
        if values.q_values is None:
            raise InputError(
                "This solved policy keeps only its best actions, which to_csv writes with their values. Solving gives "
                "Q-values for VaR and for the Markov baselines, and none for CVaR or within a limit."
            )
        return values.q_values

    def _solved_quantiles(self, states: np.ndarray, mask: np.ndarray | None, levels: np.ndarray) -> np.ndarray:
        """Return the quantiles [B, K] of a Markov policy's own action, or else the best at each level."""
        q_values = self._solved_q_values()
        steps_left = self._episodes.steps_left
        values = q_values.of(states, steps_left)

        if self._player.first_target is None:
            actions, _ = self._player.act(self._episodes.target, states, steps_left, mask)
            best = values[np.arange(len(states)), actions]
        else:
            if mask is not None:
                values = np.where(mask[:, :, None], values, np.nan)
            best = np.nanmax(values, axis=1)

        inner_edges = q_values.grid.edges[1:-1]
        cells = np.searchsorted(inner_edges, levels + PROBABILITY_TOLERANCE, side="right")
        return best[:, cells]

    def _measured(self) -> JsonObject | None:
        """Return the metrics that were measured for this policy, unless its weights have changed since."""
        measured = self._notes.get("measured")
        if not measured or self._is_solved:
            return measured
        from varq_torch.nn.base import state_digest

        if self._notes.get("measured_weights") != state_digest(self._learned_values.chooser.q):
            return None
        return measured

    # Copying and pickling

    def _replace(
        self,
        *,
        task: TaskInfo | None = None,
        player: Player | None = None,
        notes: RunNotes | None = None,
        provenance: Provenance | None = None,
    ) -> "Policy":
        """Return a new policy with these parts replaced, and with no open episodes."""
        return Policy(
            self._task if task is None else task,
            self._player if player is None else player,
            self._objective,
            self._candidate_rules,
            self._provenance if provenance is None else provenance,
            self._notes if notes is None else notes,
        )

    def __copy__(self) -> Self:
        # Without this and `__deepcopy__`, copying would go through `__reduce__` and rebuild the Q-function.
        clone = object.__new__(type(self))
        clone.__dict__ = dict(self.__dict__)
        clone._episodes = copy.copy(self._episodes)
        return clone

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        clone = object.__new__(type(self))
        clone.__dict__ = copy.deepcopy(self.__dict__, memo)
        return clone

    def __reduce__(self) -> tuple[Callable[[saving.Saved], "Policy"], tuple[saving.Saved]]:
        import varq_torch

        parts = saving.PolicyParts(
            task=self._task,
            player=self._player,
            objective=self._objective,
            candidate_rules=self._candidate_rules,
            provenance=self._provenance,
            notes=self._notes,
            episodes=self._episodes,
        )
        return varq_torch._unpickled_policy, (saving.save(parts),)

    @classmethod
    def _from_saved(cls, data: saving.Saved) -> Self:
        """Rebuild a policy, with its open episodes, from the plain data that `__reduce__` gave."""
        parts = saving.load(data)
        policy = cls(parts.task, parts.player, parts.objective, parts.candidate_rules, parts.provenance, parts.notes)
        policy._episodes = parts.episodes
        return policy


def export_policy(policy: Policy, path: Path) -> None:
    """Write a policy to a new file: as ONNX if the path ends in .onnx, and otherwise as CSV."""
    if is_onnx_path(path):
        policy.to_onnx(path)
    else:
        policy.to_csv(path)


def _infer_space(observation: Observation) -> Space:
    """Guess a space from one observation or a batch: integers are the ids of states, and floats are a vector."""
    try:
        array = np.asarray(observation)
    except ValueError:  # It is ragged.
        array = np.zeros(0)

    if array.dtype.kind in "iu" and array.ndim <= 1 and not isinstance(observation, tuple):
        return Discrete(_ANY_NUMBER_OF_STATES)
    if array.dtype.kind == "f" and array.size and array.ndim <= 2:
        length = array.shape[-1] if array.ndim else 1
        return Box(-np.inf, np.inf, (length,))
    raise InputError(f"To read observations like {observation!r:.100}, the policy needs algorithm.policy(env=...).")
