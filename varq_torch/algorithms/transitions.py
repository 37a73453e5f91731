"""A batch of transitions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from varq_torch.support.errors import InputError


@dataclass(frozen=True)
class Transitions:
    """A batch of B transitions. A time limit is no termination: a time-indexed function sees it in `steps_left`.

    Attributes:
        observation: [B, ...].
        action: [B]; or for continuous actions [B, width], from −1 to 1.
        reward: [B].
        next_observation: [B, ...].
        terminated: [B], True where nothing follows the reward.
        next_mask: [B, actions], True where an action is valid in the next state.
        steps_left: [B], counting this step.
        next_row: [B], the row of each transition's next state. With it, `next_observation` and `next_mask` may list
            a shared next state just once.
        span: [B], the n of an n-step transition. `reward` is then the discounted sum over those steps.
        tau: [B, K], the levels τ in [0, 1) at which to learn each transition, if you draw them yourself.
        next_tau: Likewise the levels τ' [B, K'], with a row for each next observation.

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
        size = len(self.observation)
        for name in ("action", "reward", "terminated", "steps_left", "next_row", "span"):
            column = getattr(self, name)
            amounts = name == "action" and column.is_floating_point() and column.ndim == 2
            if column is not None and column.shape[: 1 if amounts else None] != (size,):
                raise InputError(f"{name} must have shape [{size}], like the batch; got {list(column.shape)}.")
        following = len(self.next_observation)
        if self.next_row is None and following != size:
            raise InputError(f"There are {size} observations and {following} next observations.")
        if self.next_mask is not None and (self.next_mask.ndim != 2 or len(self.next_mask) != following):
            raise InputError(f"next_mask must be [{following}, actions]; got {list(self.next_mask.shape)}.")
        for name, rows in (("tau", size), ("next_tau", following)):
            levels = getattr(self, name)
            if levels is not None and (levels.ndim != 2 or len(levels) != rows):
                raise InputError(f"{name} must be [{rows}, levels]; got {list(levels.shape)}.")

    @property
    def next_steps_left(self) -> Tensor | None:
        """Steps left at each next observation, [B]. The last step's 0 reads 1: its value is never used."""
        if self.steps_left is None:
            return None
        steps = (self.steps_left - (1 if self.span is None else self.span)).clamp(min=1)
        if self.next_row is None:
            return steps
        return torch.ones(len(self.next_observation), dtype=steps.dtype, device=steps.device).scatter(
            0, self.next_row, steps
        )
