"""What quantile Q-learning algorithms share: levels, and the Bellman target."""

import torch
from torch import Tensor, nn

from varq_torch.algorithms.transitions import Transitions
from varq_torch.errors import InputError, check_choice, check_count, check_range
from varq_torch.levels import Form, Grid
from varq_torch.nn.base import QFunction, cells_of
from varq_torch.nn.scale import ReturnScale


class Algorithm(nn.Module):
    """A loss module: `forward` takes `Transitions` and gives the loss of the Q-function `q`."""

    def __init__(
        self, q: QFunction, gamma: float, levels: Form, samples: int | None, target_q: QFunction | None
    ) -> None:
        super().__init__()
        check_range("gamma", gamma, 0, 1)
        check_choice("levels", levels, ("mid", "lower"))
        if samples is not None:
            check_count("samples", samples, 1)
        self.q, self.gamma, self.samples, self.target_q = q, gamma, samples, target_q
        self.scale = ReturnScale()  # the rewards' own units, unless a run fits others
        self.grid = Grid(q.quantiles, levels)
        self.bounds: tuple[float, float] | None = None  # what no return can pass, if that is known
        if target_q is not None:  # listed once: walking the modules costs as much as the update
            self._weights: list[list[Tensor]] = [list(each.parameters()) for each in (target_q, q)]
            self._buffer_owners = [
                (own, other, name)
                for own, other in zip(target_q.modules(), q.modules(), strict=True)
                for name, _ in own.named_buffers(recurse=False)
            ]
        self.levels: Tensor
        self.register_buffer("levels", torch.from_numpy(self.grid.levels).to(next(q.parameters())), persistent=False)

    def draw_levels(self, observation: Tensor) -> Tensor:
        """Every cell's level [J], or for each observation those of `samples` random cells [B, K].

        τ is stratified, one draw in each 1/K slice: uniform on average, with less noise.
        """
        if self.samples is None:
            return self.levels
        slices = torch.arange(self.samples, device=self.levels.device)
        tau = (slices + torch.rand(len(observation), self.samples, device=slices.device)) / self.samples
        return self.levels[cells_of(tau, self.grid.cells)]

    @torch.no_grad()
    def update_target(self, rate: float) -> None:
        """Move `target_q`, if there is one, this share of the way to `q`."""
        if self.target_q is not None:
            torch._foreach_lerp_(self._weights[0], self._weights[1], rate)
            for own, other, name in self._buffer_owners:
                getattr(own, name).copy_(getattr(other, name))

    def next_values(self, batch: Transitions, levels: Tensor) -> tuple[Tensor, Tensor]:
        """Values [B, K', actions] to choose next actions by, −∞ where invalid, and values to credit them with.

        With `target_q` the two differ (double Q), so that the noise that wins a maximum is not also counted.
        """
        inputs = batch.next_observation, levels, batch.next_steps_left
        selector = self._masked(self.q(*inputs), batch.next_mask)
        return selector, selector if self.target_q is None else self.target_q(*inputs)

    def _masked(self, values: Tensor, mask: Tensor | None) -> Tensor:
        if mask is None:
            return values
        if mask.shape[1] != self.q.actions:
            raise InputError(f"next_mask has {mask.shape[1]} columns for {self.q.actions} actions.")
        return values + torch.where(mask.bool(), 0.0, -torch.inf)[:, None, :]

    def bellman_target(self, batch: Transitions, next_value: Tensor) -> Tensor:
        """r + γ·value [B, K'], from the value of each next observation."""
        ended = batch.terminated.bool()
        if self.q.horizon is not None and batch.steps_left is not None:
            ended = ended | (batch.steps_left == 1)
        future = self.scale.decode(next_value)
        if batch.next_row is not None:
            future = future.index_select(0, batch.next_row)
        if self.bounds:
            future = future.clamp(*self.bounds)
        future[ended] = 0  # assigned, not multiplied: a terminal state may have no valid action
        return self.scale.encode(torch.add(batch.reward.to(future.dtype)[:, None], future, alpha=self.gamma))
