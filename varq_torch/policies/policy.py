"""The policy that users hold: one episode or a batch, in the environment's own terms."""

import copy
import json
import math
import os
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from varq_torch.policies.player import Player, SolvedQValues, SolvedValues, Values
from varq_torch.policies.provenance import Provenance
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.observations import UNKNOWN
from varq_torch.support.errors import InputError, check_alpha, check_count, check_range, warn
from varq_torch.support.files import check_new_file, write_csv
from varq_torch.support.machine import check_memory
from varq_torch.support.returns import PROBABILITY_TOLERANCE


@dataclass(frozen=True)
class Goal:
    """What a policy was made to maximise."""

    alpha: float
    risk: str = "var"
    mean_weight: float = 0.0
    threshold: float | None = None
    rules: tuple[Any, ...] = ()  # the acting rules that calibration may choose from
    limit: float | None = None
    # What an exported file says of the policy: the name of its "run", and the figures that were "measured" for it,
    # with the digest of the "measured_weights".
    notes: dict[str, Any] = field(default_factory=dict)
    provenance: Provenance = field(default_factory=Provenance)


class Policy:
    """Call `start` with an episode's first observation, then `step` after each reward.

    It comes from `run.policy()`, `solution.policy()` or `algorithm.policy()`.

    Examples:
        >>> import varq_torch
        >>> policy = varq_torch.solve("ruin", alpha=0.4, horizon=5, quantiles=64, episodes=0).policy()
        >>> print(policy.start(4))  # the bet, with a capital of 4
        4
        >>> print(policy.step(reward=0, observation=8))
        2
    """

    def __init__(self, task: TaskInfo, player: Player, goal: Goal) -> None:
        self._task = task
        self._player = player
        self._goal = goal
        self._episodes = self._steps_left = 0
        self._target = np.zeros(0)
        self._action: Any = None
        self._seen: tuple[np.ndarray, np.ndarray | None, bool] | None = None  # packed, its mask, and if it was single
        self._expects_mask = task.interface.masked and task.origin != "model"  # which knows its masks

    def __reduce__(self) -> tuple:
        import varq_torch
        from varq_torch.policies.saving import described

        return varq_torch._unpickled_policy, (described(self),)

    def __copy__(self) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(vars(self))
        return clone

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        clone = object.__new__(type(self))
        vars(clone).update(copy.deepcopy(vars(self), memo))
        return clone

    @property
    def first_target(self) -> float | None:
        """The return that an episode sets out to earn; None for a Markov policy, and NaN if each has its own."""
        return self._player.first_target

    @first_target.setter
    def first_target(self, target: float | None) -> None:
        self._player = replace(self._player, first_target=target)
        self._goal = replace(self._goal, notes=self._goal.notes | {"measured": None})  # it is another policy now

    def start(self, observation: Any, action_mask: ArrayLike | None = None) -> Any:
        """Begin one episode, or a batch of B, and return the first action, or B of them.

        Args:
            observation: As the environment gives it, or a batch as a vector environment does.
            action_mask: [actions] or [B, actions], True where an action is allowed.
        """
        packed, single = self._packed(observation)
        self._episodes, self._steps_left = len(packed), self._task.steps
        return self._act(self._player.first(len(packed)), packed, single, self._mask(observation, action_mask))

    def step(self, reward: ArrayLike, observation: Any, action_mask: ArrayLike | None = None) -> Any:
        """Take in what the last action led to, and return the next action, or B of them.

        Args:
            reward: A number, or [B]. Keep an ended episode in the batch, with its last observation and a reward of 0.
            observation: The new one, or a batch of B.
            action_mask: [actions] or [B, actions], True where an action is allowed.
        """
        if not self._episodes:
            raise InputError("Call policy.start(observation) before policy.step.")
        try:
            packed, single = self._task.interface.pack(observation)
        except InputError:
            if self._steps_left > 1 or not self._task.interface.untidy:
                raise
            return self._action  # the episode is over, and its environment is careless with last observations
        rewards = np.array(reward, dtype=np.float64, ndmin=1)
        if rewards.shape != (self._episodes,) or len(packed) != self._episodes:
            raise InputError(
                f"The policy was started on {self._episodes} episodes, and now gets rewards of shape "
                f"{list(rewards.shape)} and {len(packed)} observations. Keep an ended episode in the batch, with its "
                "last observation and a reward of 0."
            )
        if not (math.isfinite(rewards[0]) if single else np.isfinite(rewards).all()):
            raise InputError(f"Rewards must be finite; got {reward!r}.")
        self._steps_left = max(1, self._steps_left - 1)  # loops often ask once more after the last step
        return self._act(
            self._player.after(self._target, rewards), packed, single, self._mask(observation, action_mask)
        )

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write a tabular policy to a new file at `path`, in the model's own ids. The model must be known."""
        self._task.check_tabular("export a policy")
        _write_csv(Path(path), self._task, self._player)

    def to_onnx(self, path: str | os.PathLike[str]) -> None:
        """Write the whole policy to a new file at `path`, as one graph that needs neither torch nor this package.

        Its metadata are also written beside it, with ".json" added to the name.
        """
        _check_onnx_tools()
        from varq_torch.policies.onnx import write_onnx  # solving must not import torch

        write_onnx(Path(path), self._task, self._player, self._goal, self._measured())

    def quantiles(self, levels: ArrayLike = (0.05, 0.25, 0.5, 0.75, 0.95)) -> np.ndarray:
        """The quantiles of the return that is still to come, from where the policy stands after `start` or `step`.

        They are what the learned values predict, and no measurement. Each is the best that can be had at its level, so
        for VaR-Q no single policy need reach them all. A CVaR run's are those of each level's best policy for CVaR.

        Args:
            levels: K numbers between 0 and 1, or just one.

        Returns:
            [K], or [B, K] for a batch of episodes, in the rewards' units.
        """
        if self._seen is None:
            raise InputError("Call policy.start(observation) before policy.quantiles.")
        (packed, mask, single) = self._seen
        asked = np.asarray(levels)
        for level in asked.ravel().tolist():
            check_alpha(level)
        if isinstance(self._player.values, SolvedValues):
            found = self._solved_quantiles(packed, mask, asked.ravel())
        else:
            found = self._learned().quantile_function(packed, self._steps_left, mask, asked.ravel())
        return found.reshape(asked.shape if single else (len(found), *asked.shape))

    def values(self, observation: Any, steps_left: int | None = None) -> np.ndarray:
        """The Q-function's cells for each action. To ask from where the policy stands in an episode, use `quantiles`.

        Cell j is the quantile at `levels[j]`, but for one kind of run. **For CVaR with discrete actions the cells are
        no quantiles.** Each is the highest target that can be met with an expected shortfall that grows with j.

        An action that a model or a log rules out has NaN. With continuous actions, the rows are the `proposals`.

        A solved policy gives its solver's values in the same form, so a learner can be checked against them.

        Args:
            observation: One, or a batch of B.
            steps_left: The whole horizon unless given, even if an episode is under way.

        Returns:
            [actions, J], or [B, actions, J] for a batch, in the rewards' units.
        """
        packed, steps, single = self._asked(observation, steps_left)
        if isinstance(self._player.values, SolvedValues):
            values = self._solved().of(packed, steps)
        else:
            read = self._learned().quantiles(packed, steps)
            values = np.where(read.valid.numpy()[:, :, None], read.values.numpy(), np.nan)
        return values[0] if single else values

    @property
    def levels(self) -> np.ndarray:
        """[J]: the level of each cell of `values`. For CVaR with discrete actions they only put the cells in order."""
        if isinstance(self._player.values, SolvedValues):
            return self._solved().grid.levels
        return self._learned().grid.levels

    def proposals(self, observation: Any, steps_left: int | None = None) -> list[Any]:
        """The continuous actions that the rows of `values` are for, from the lowest level's to the highest's.

        Args:
            observation: One, or a batch of B. For a batch, each item of the list holds B actions.
            steps_left: The whole horizon unless given.
        """
        if not (actions := self._task.interface.actions).width:
            raise InputError("This policy's actions are discrete, and `values` has a row for each.")
        packed, steps, single = self._asked(observation, steps_left)
        amounts = self._learned().proposals(packed, steps)
        return actions.each(amounts[0]) if single else [actions.members(each) for each in amounts.swapaxes(0, 1)]

    def _measured(self) -> dict[str, Any] | None:
        """Return the figures that were measured for this policy, unless its weights have changed since."""
        notes = self._goal.notes
        values: Any = self._player.values
        if not notes.get("measured") or isinstance(values, SolvedValues):
            return notes.get("measured")
        from varq_torch.nn.base import state_digest

        return notes["measured"] if notes.get("measured_weights") == state_digest(values.chooser.q) else None

    def _learned(self) -> Any:
        return self._player.values

    def _solved(self) -> SolvedQValues:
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
        solved = self._solved()
        values = solved.of(states, self._steps_left)
        if self._player.first_target is None:
            actions = self._player.act(self._target, states, self._steps_left, mask)[0]
            best = values[np.arange(len(states)), actions]
        else:
            best = np.nanmax(values if mask is None else np.where(mask[:, :, None], values, np.nan), axis=1)
        cells = np.searchsorted(solved.grid.edges[1:-1], levels + PROBABILITY_TOLERANCE, side="right")
        return best[:, cells]

    def _asked(self, observation: Any, steps_left: int | None) -> tuple[np.ndarray, int, bool]:
        (packed, single) = self._packed(observation)
        steps = self._task.steps
        if steps_left is not None:
            check_count("steps_left", steps_left, 1)
            check_range("steps_left", steps_left, 1, steps)
        return packed, steps_left or steps, single

    def _packed(self, observation: Any) -> tuple[np.ndarray, bool]:
        interface = self._task.interface
        if interface.observation_space == UNKNOWN:
            interface.observation_space = _space_shown_by(observation)
        return interface.pack(observation)

    def _mask(self, observation: Any, given: Any) -> np.ndarray | None:
        interface = self._task.interface
        mask = interface.mask_in(observation)
        if given is not None:
            given = np.atleast_2d(interface.actions.mask(given, "action_mask"))
            if given.shape != (wanted := (self._episodes, interface.actions.count)):
                raise InputError(f"action_mask must be {list(wanted)}; got {list(given.shape)}.")
            mask = given if mask is None else given & mask
        elif self._expects_mask and mask is None:
            self._expects_mask = False  # once is enough
            warn(
                "This policy was trained with action masks and is acting without one, so it may play a forbidden "
                "action. Pass action_mask= to start and step.",
                stacklevel=3,
            )
        if mask is None:
            return None
        mask = np.atleast_2d(mask)
        return mask | ~mask.any(axis=1, keepdims=True)  # a finished episode may have no valid action

    def _act(self, target: np.ndarray, packed: np.ndarray, single: bool, mask: np.ndarray | None) -> Any:
        numbers, self._target = self._player.act(target, packed, self._steps_left, mask)
        actions = self._task.interface.actions
        self._seen = (packed.copy(), mask, single)
        if mask is not None and not actions.width and not mask[np.arange(len(numbers)), numbers].all():
            raise InputError("action_mask forbids the model's best action. Solve a model without that action.")
        self._action = actions.each(numbers)[0] if single else actions.members(numbers)
        return self._action


def _space_shown_by(observation: Any) -> Space:
    """Whole numbers are ids, and others a vector; or a batch of either."""
    try:
        array = np.asarray(observation)
    except ValueError:
        array = np.zeros(0)
    if array.dtype.kind in "iu" and array.ndim <= 1 and not isinstance(observation, tuple):
        return Discrete(2**62)
    if array.dtype.kind == "f" and array.size and array.ndim <= 2:
        return Box(-np.inf, np.inf, array.shape[-1:] or (1,))
    raise InputError(f"To read observations like {observation!r:.100}, the policy needs algorithm.policy(env=...).")


def check_export(path: Path | None, task: TaskInfo) -> None:
    """Refuse, before any work, a form that the policy cannot be written in."""
    if path and Path(path).suffix.lower() != ".onnx":
        task.check_tabular("export a policy as CSV")
    elif path:
        _check_onnx_tools()
        metadata_file(Path(path))


def _check_onnx_tools() -> None:
    if not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("Writing ONNX needs onnx and onnxscript. Install this package with its extra, onnx.")
    if tuple(map(int, version("torch").split(".")[:2])) < (2, 13):
        raise InputError("Writing ONNX needs torch 2.13 or later. Install this package with its extra, onnx.")


def metadata_file(path: Path) -> Path:
    """Return where an ONNX file's metadata go. A file there is replaced only if an earlier export has left it."""
    beside = path.with_name(f"{path.name}.json")
    with suppress(OSError, ValueError, TypeError):
        if {"varq_torch", "measured"} <= set(json.loads(beside.read_bytes())):
            return beside
    check_new_file(beside)
    return beside


def export(policy: Policy, path: Path) -> None:
    (policy.to_onnx if Path(path).suffix.lower() == ".onnx" else policy.to_csv)(path)


def _write_csv(path: Path, task: TaskInfo, player: Player) -> None:
    """docs/reference/models.md says how to act from it."""
    check_new_file(path)
    rule = None
    if player.first_target is not None:
        rule = {"first_target": player.first_target, "gamma": player.gamma}
        rule |= {"reset": int(player.reset), "slack": player.slack}
    header = ["steps_left", "state", "action", *(["target_up_to", *rule] if rule else [])]
    write_csv(path, header, _rows(task, player.values, rule))


def _rows(task: Any, values: Values, rule: dict[str, Any] | None) -> Iterator[list[Any]]:
    written = 0
    for steps_left in range(values.depth, 0, -1):
        functions = values.layer(steps_left)
        state = np.repeat(np.arange(len(task.valid)), np.diff(functions.first))
        # A stretch of one action needs only its top value, unless the target is reset to each value.
        last = (np.diff(state, append=-1) != 0) | (np.diff(functions.actions, append=-1) != 0)
        keep = (last | bool(rule and rule["reset"])) & ~task.terminal[state]
        written += keep.sum()
        check_memory("The policy's file", 300 * written, "Lower --quantiles.")
        columns = task.state_names[state[keep]], task.action_names[functions.actions[keep]], functions.values[keep]
        for name, action, value in zip(*(column.tolist() for column in columns), strict=True):
            yield [steps_left, name, action, *([value, *rule.values()] if rule else [])]


export_policy = export
