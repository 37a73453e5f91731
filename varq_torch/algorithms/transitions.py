"""This module defines the batch of transitions that every algorithm learns from."""

from dataclasses import dataclass

import torch
from torch import Tensor

from varq_torch.support.errors import InputError


@dataclass(frozen=True)
class Transitions:
    """This is a batch of B transitions, which an algorithm turns into a loss.

    A time limit is not a termination. A Q-function with a horizon sees it in `steps_left`.

    Attributes:
        observation: [B, ...].
        action: [B]; or for continuous actions [B, action dimension], from −1 to 1.
        reward: [B].
        next_observation: [B, ...].
        terminated: [B], True where nothing follows the reward.
        next_mask: [B, actions], True where an action is valid in the next state.
        steps_left: [B], the steps left until the horizon, counting this one.
        next_row: [B], the row of each transition's next state. With it, `next_observation` and `next_mask` may list
            a shared next state just once.
        span: [B], the n of an n-step transition. `reward` is then the discounted sum over those steps.
        tau: [B, K], the levels τ in [0, 1) at which to learn each transition, if you draw them yourself.
        next_tau: [B, K'], the levels τ' at which to value each next observation, if you draw them yourself.

    Examples:
        >>> import torch
        >>> from varq_torch import Transitions
        >>> ids = torch.tensor([0, 1])
        >>> batch = Transitions(ids, ids, torch.ones(2), ids, ids == 1, steps_left=torch.tensor([5, 3]))
        >>> batch.next_steps_left
        tensor([4, 2])
    """

    observation: Tensor
    action: Tensor
    reward: Tensor
    next_observation: Tensor
    terminated: Tensor
    next_mask: Tensor | None = None
    steps_left: Tensor | None = None
    next_row: Tensor | None = None
    span: Tensor | None = None
    tau: Tensor | None = None
    next_tau: Tensor | None = None

    def __post_init__(self) -> None:
        """Check that the shapes fit together, so that no mistake is hidden by broadcasting."""
        size = len(self.observation)
        for name in ("action", "reward", "terminated", "steps_left", "next_row", "span"):
            column = getattr(self, name)
            if column is None:
                continue
            is_continuous_action = name == "action" and column.is_floating_point() and column.ndim == 2
            batch_shape = column.shape[:1] if is_continuous_action else column.shape
            if batch_shape != (size,):
                raise InputError(f"{name} must have shape [{size}], like the batch; got {list(column.shape)}.")

        next_size = len(self.next_observation)
        if self.next_row is None and next_size != size:
            raise InputError(f"There are {size} observations and {next_size} next observations.")
        _check_matrix("next_mask", self.next_mask, next_size, "actions")
        _check_matrix("tau", self.tau, size, "levels")
        _check_matrix("next_tau", self.next_tau, next_size, "levels")

    @property
    def next_steps_left(self) -> Tensor | None:
        """These are the steps left [B] at each next observation. They read 1 in place of 0, where no value is used."""
        if self.steps_left is None:
            return None

        steps_taken = 1 if self.span is None else self.span
        steps = (self.steps_left - steps_taken).clamp(min=1)
        if self.next_row is None:
            return steps

        by_next_observation = torch.ones(len(self.next_observation), dtype=steps.dtype, device=steps.device)
        return by_next_observation.scatter(0, self.next_row, steps)


def _check_matrix(name: str, matrix: Tensor | None, rows: int, columns: str) -> None:
    """Raise an `InputError` unless an optional field is a matrix of so many rows. `columns` names its other axis."""
    if matrix is not None and (matrix.ndim != 2 or len(matrix) != rows):
        raise InputError(f"{name} must be [{rows}, {columns}]; got {list(matrix.shape)}.")
