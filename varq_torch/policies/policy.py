"""The policy that users hold: one episode or a batch, in the environment's own terms."""

import os
from dataclasses import replace
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from varq_torch.envs.problem import Problem
from varq_torch.policies.export import write_policy
from varq_torch.policies.player import Player
from varq_torch.support.errors import InputError, check_count, check_range, warn


class Policy:
    """Call `start` with an episode's first observation, then `step` after each reward."""

    def __init__(self, problem: Problem, player: Player) -> None:
        self._problem, self._player = problem, player
        self._episodes = self._steps_left = 0
        self._target = np.zeros(0)
        self._expects_mask = problem.interface.masked and not problem.model  # it knows its masks

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_problem": self._problem.for_acting()}

    @property
    def first_target(self) -> float | None:
        """The return that an episode sets out to earn; None for a Markov policy."""
        return self._player.first_target

    @first_target.setter
    def first_target(self, target: float) -> None:
        self._player = replace(self._player, first_target=target)

    def start(self, observation: Any, action_mask: ArrayLike | None = None) -> Any:
        """Begin one episode, or a batch of them, and return the first action."""
        packed, single = self._problem.interface.pack(observation)
        self._episodes, self._steps_left = len(packed), self._problem.discounting.steps
        return self._act(self._player.first(len(packed)), packed, single, self._mask(observation, action_mask))

    def step(self, reward: ArrayLike, observation: Any, action_mask: ArrayLike | None = None) -> Any:
        """Take in the last action's reward and the new observation, and return the next action."""
        if not self._episodes:
            raise InputError("Call policy.start(observation) before policy.step.")
        try:
            packed, single = self._problem.interface.pack(observation)
        except InputError:
            if self._steps_left > 1 or not self._problem.interface.untidy:
                raise
            return self._action  # the episode is over, and its environment is careless with last observations
        rewards = np.array(reward, dtype=np.float64, ndmin=1)
        if rewards.shape != (self._episodes,) or len(packed) != self._episodes:
            raise InputError(
                f"The policy was started on {self._episodes} episodes, and now gets rewards of shape "
                f"{list(rewards.shape)} and {len(packed)} observations. Keep an ended episode in the batch, with its "
                "last observation and a reward of 0."
            )
        if not np.isfinite(rewards).all():
            raise InputError(f"Rewards must be finite; got {reward!r}.")
        self._steps_left = max(1, self._steps_left - 1)  # loops often ask once more after the last step
        return self._act(
            self._player.after(self._target, rewards), packed, single, self._mask(observation, action_mask)
        )

    def to_csv(self, path: str | os.PathLike[str]) -> None:
        """Write the policy to a new file, in the model's own ids. The model must be known."""
        write_policy(Path(path), self._problem.known_model("export a policy"), self._player)

    def to_onnx(self, path: str | os.PathLike[str]) -> None:
        """Write the whole policy to a new file, as one graph that needs neither torch nor this package."""
        check_export(Path("policy.onnx"), self._problem)
        from varq_torch.policies.graph import write_onnx  # solving must not import torch

        write_onnx(Path(path), self._problem, self._player)

    def values(self, observation: Any, steps_left: int | None = None) -> np.ndarray:
        """The learned quantiles [actions, J] of each action, or [B, actions, J], in the rewards' units.

        Cell j is the level `levels[j]`. An action that a model or a log rules out has NaN. `steps_left` is the whole
        horizon unless given. With continuous actions, the rows are the `proposals`. For CVaR with discrete actions, the
        cells are targets instead, for ever larger shortfalls.
        """
        packed, steps, single = self._asked(observation, steps_left)
        read = self._learned().quantiles(packed, steps)
        values = np.where(read.valid.numpy()[:, :, None], read.values.numpy(), np.nan)
        return values[0] if single else values

    @property
    def levels(self) -> np.ndarray:
        """[J]: the level of each cell of `values`."""
        return self._learned().grid.levels

    def proposals(self, observation: Any, steps_left: int | None = None) -> list[Any]:
        """The continuous actions that the rows of `values` are for, from the lowest level's to the highest's."""
        if not (actions := self._problem.interface.actions).width:
            raise InputError("This policy's actions are discrete, and `values` has a row for each.")
        packed, steps, single = self._asked(observation, steps_left)
        amounts = self._learned().proposals(packed, steps).numpy()
        return actions.each(amounts[0]) if single else [actions.members(each) for each in amounts.swapaxes(0, 1)]

    def _learned(self) -> Any:
        if not hasattr(self._player.values, "quantiles"):
            raise InputError("A solved policy keeps only its best actions. to_csv writes them, with their values.")
        return self._player.values

    def _asked(self, observation: Any, steps_left: int | None) -> tuple[np.ndarray, int, bool]:
        (packed, single), steps = self._problem.interface.pack(observation), self._problem.discounting.steps
        if steps_left is not None:
            check_count("steps_left", steps_left, 1)
            check_range("steps_left", steps_left, 1, steps)
        return packed, steps_left or steps, single

    def _mask(self, observation: Any, given: Any) -> np.ndarray | None:
        interface = self._problem.interface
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
        if mask is not None and not mask[np.arange(len(numbers)), numbers].all():
            raise InputError("action_mask forbids the model's best action. Solve a model without that action.")
        actions = self._problem.interface.actions
        self._action = actions.each(numbers)[0] if single else actions.members(numbers)
        return self._action


def check_export(path: Path | None, problem: Problem) -> None:
    """Refuse, before any work, a form that the policy cannot be written in."""
    if path and Path(path).suffix.lower() != ".onnx":
        problem.known_model("export a policy as CSV")
    elif path and not (find_spec("onnx") and find_spec("onnxscript")):
        raise InputError("Writing ONNX needs onnx and onnxscript. Install this package with its extra, onnx.")
    elif path and tuple(map(int, version("torch").split(".")[:2])) < (2, 13):
        raise InputError("Writing ONNX needs torch 2.13 or later. Install this package with its extra, onnx.")


def export(policy: Policy, path: Path) -> None:
    (policy.to_onnx if Path(path).suffix.lower() == ".onnx" else policy.to_csv)(path)
