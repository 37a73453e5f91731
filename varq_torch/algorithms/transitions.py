"""A batch of transitions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from varq_torch.support.errors import InputError


@dataclass(frozen=True)
class Transitions:
    """B transitions. A time limit is no termination: a time-indexed function sees it in `steps_left`."""

    observation: Tensor  # [B, ...]
    action: Tensor  # [B]; or for continuous actions [B, width], from −1 to 1
    reward: Tensor  # [B]
    next_observation: Tensor  # [B, ...]
    terminated: Tensor  # [B], True where nothing follows the reward
    next_mask: Tensor | None = None  # [B, actions], True where an action is valid in the next state
    steps_left: Tensor | None = None  # [B], counting this step
    # Where many transitions share a next state, `next_observation` and `next_mask` may list each one once.
    next_row: Tensor | None = None  # [B], the row of each transition's next state
    span: Tensor | None = None  # [B], the steps that it covers, if not one; `reward` is then their discounted sum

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

    @property
    def next_steps_left(self) -> Tensor | None:
        """Steps left at each next observation. The last step's 0 reads 1: its value is never used."""
        if self.steps_left is None:
            return None
        steps = (self.steps_left - (1 if self.span is None else self.span)).clamp(min=1)
        if self.next_row is None:
            return steps
        return torch.ones(len(self.next_observation), dtype=steps.dtype, device=steps.device).scatter(
            0, self.next_row, steps
        )
