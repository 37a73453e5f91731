"""What VaR-Q and IQN share: everything but the choice of the next action."""

from typing import Literal

import numpy as np
import torch
from torch import Tensor, nn

from varq_torch.algorithms.transitions import Transitions
from varq_torch.losses.pairwise import weighted_loss
from varq_torch.losses.quantile import quantile_huber_loss, soft_quantile_loss
from varq_torch.nn.base import QFunction, cells_of
from varq_torch.nn.proposing import ProposingQ
from varq_torch.nn.scale import ReturnScale
from varq_torch.support.errors import InputError, check_choice, check_count, check_range
from varq_torch.support.levels import Grid, Levels
from varq_torch.support.returns import Discounting

Loss = Literal["soft", "huber"]
_LEAST = 80.0  # in widths of the lowest cell: the few surprises of a rarer level would drown the rest
_LOSSES = {"soft": soft_quantile_loss, "huber": quantile_huber_loss}


class Algorithm(nn.Module):
    """A loss module: `forward` takes `Transitions` and gives the loss of the Q-function `q`.

    Args:
        q: the Q-function. With a horizon, batches need `steps_left`.
        gamma: the discount.
        loss: "soft" or "huber".
        levels: where a drawn τ is learned: at "tau" itself, at the "mid" of its cell, or at the cell's "lower"
            edge, with cell 0 pulled to the worst possible return.
        kappa: the width of the loss's quadratic band, in the Q-function's units.
        samples: K and K', the levels drawn for each transition. None uses every cell once.
        least_reward: for "lower", the least that a step pays. Count 0 if an episode can end early.
        target_q: a copy of `q` that values the next actions which `q` picks (double Q), so that the noise that
            wins a maximum is not also counted. Move it with `update_target`.
        balance: weigh level τ by 1/(τ·(1 − τ)). No minimiser moves, but where levels share weights, as in a
            network, the tails are no longer neglected for their small gradients.
        interpolate: read next values at levels drawn between the cells, on the line that joins them. Rounding to
            whole cells errs the same way at every step, which adds up over a long horizon.
        tail: crowd the cells into the lower tail, down to this level.
    """

    def __init__(
        self,
        q: QFunction,
        gamma: float,
        *,
        loss: Loss,
        levels: Levels,
        kappa: float = 1e-4,
        samples: int | None = None,
        least_reward: float | None = None,
        target_q: QFunction | None = None,
        balance: bool = False,
        interpolate: bool = False,
        tail: float | None = None,
    ) -> None:
        super().__init__()
        check_range("gamma", gamma, 0, 1)
        check_range("kappa", kappa, 0, 1)
        check_choice("loss", loss, _LOSSES)
        check_choice("levels", levels, ("mid", "lower", "tau"))
        if samples is not None:
            check_count("samples", samples, 1)
        self.q, self.gamma, self.kappa, self.samples, self.target_q = q, gamma, kappa, samples, target_q
        self._loss, self._at_tau, self._balance = _LOSSES[loss], levels == "tau", balance
        self._interpolate = interpolate
        if tail is not None:
            check_range("tail", tail, 1e-9, 0.5)
            if samples is not None or levels == "lower" or q.quantiles < 3:
                raise InputError("tail needs at least three cells, all used at once, and no lower levels.")
        self.grid = Grid(q.quantiles, "lower" if levels == "lower" else "mid", tail)
        self.least_weight = 0.25 / q.quantiles if tail is None else _LEAST * tail  # no level weighs over 1/this
        self.scale = ReturnScale()  # the rewards' own units, unless a run fits others
        self.bounds: tuple[float, float] | None = None  # what no return can pass, if that is known
        for each in (q, target_q) if tail else ():
            if each is not None:
                edges = torch.from_numpy(self.grid.edges).to(next(q.parameters()))
                each.register_buffer("_cell_edges", edges, persistent=False)
        if target_q is not None:  # listed once: walking the modules costs as much as the update
            self._weights: list[list[Tensor]] = [list(each.parameters()) for each in (target_q, q)]
            self._buffer_owners = [
                (own, other, name)
                for own, other in zip(target_q.modules(), q.modules(), strict=True)
                for name, _ in own.named_buffers(recurse=False)
            ]
        self.levels = nn.Buffer(torch.from_numpy(self.grid.levels).to(next(q.parameters())), persistent=False)
        if levels == "lower":
            if least_reward is None:
                raise InputError("The lower levels need least_reward, to know the worst possible return.")
            discounting, spans = Discounting(gamma, q.horizon), [None] if q.horizon is None else range(1, q.horizon + 1)
            self.floor: Tensor  # the worst return for 1, 2, ... steps left
            worst = self.levels.new_tensor([least_reward * discounting.worth(steps) for steps in spans])
            self.register_buffer("floor", worst, persistent=False)

    def forward(self, batch: Transitions) -> Tensor:
        with torch.no_grad():
            next_value = self._next_value(batch, self._draw_levels(len(batch.next_observation)))
        levels = self._draw_levels(len(batch.observation))
        prediction = self.q.of_action(batch.observation, batch.action, levels, batch.steps_left)
        if self._interpolate:
            next_value, shift = next_value.sort().values, self._uniform(len(next_value), 1) - 0.5
            gaps = next_value.diff(prepend=next_value[:, :1], append=next_value[:, -1:])
            next_value = next_value + shift * torch.where(shift > 0, gaps[:, 1:], gaps[:, :-1])
        loss = self._cost(prediction, *self._future(batch, next_value), levels, batch.steps_left)
        if isinstance(self.q, ProposingQ):  # its actor learns along with it, and the loss still reads as the critic's
            gain = self.q.gain(batch.observation, batch.steps_left, self.scale, self.target_q)
            return loss - (gain - gain.detach())
        return loss

    def slopes(self, batch: Transitions, shifts: tuple[float, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each transition's values [B, J], and the loss's gradient in them once they are moved by each shift."""
        with torch.no_grad():
            future = self._future(batch, self._next_value(batch, self.levels))
            prediction = self.q.of_action(batch.observation, batch.action, self.levels, batch.steps_left)
        slopes = []
        for shift in shifts:
            moved = (prediction + shift).requires_grad_()
            (slope,) = torch.autograd.grad(self._cost(moved, *future, self.levels, batch.steps_left), moved)
            slopes.append(slope.numpy(force=True))
        return prediction.numpy(force=True), slopes

    def _cost(
        self, prediction: Tensor, future: Tensor, discount: Tensor, levels: Tensor, steps_left: Tensor | None
    ) -> Tensor:
        """The loss of `prediction` [B, K] against the returns `future` [B, K'], which have that `discount` [B]."""
        target = self.scale.encode(future)
        if (masses := self.grid.masses) is not None:
            shape = (
                self.least_weight if self._balance else 1.0,
                self.kappa,
                self.kappa * (self._loss is soft_quantile_loss),
            )
            return weighted_loss(prediction, target, levels, levels.new_tensor(len(masses) * masses), *shape)
        if self.grid.form == "mid" and not self._balance:
            return self._loss(prediction, target, levels, self.kappa)
        loss = self._loss(prediction, target, levels, self.kappa, reduction="none")
        if self._balance:
            loss = loss / (levels * (1 - levels)).clamp(min=self.least_weight)
        if self.grid.form == "mid":
            return loss.mean()
        floor = self.scale.encode(self.floor)
        if self.q.horizon is not None and steps_left is not None:
            floor = floor[steps_left - 1, None]
        return torch.where(levels == 0, (prediction - floor).square(), loss).mean()

    @torch.no_grad()
    def update_target(self, rate: float) -> None:
        """Move `target_q`, if there is one, this share of the way to `q`."""
        if self.target_q is not None:
            for follower, weight in zip(*self._weights, strict=True):
                follower.lerp_(weight, rate)
            for own, other, name in self._buffer_owners:
                getattr(own, name).copy_(getattr(other, name))

    def _next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """The value [B, K'] of each next observation at `levels`. The algorithms differ here."""
        raise NotImplementedError

    def _draw_levels(self, observations: int) -> Tensor:
        """A level in every cell [J], or `samples` levels for each observation [B, K].

        τ is stratified, one draw in each 1/K slice: uniform on average, with less noise.
        """
        if self.samples is None and not self._at_tau:
            return self.levels
        shape = (observations, self.samples) if self.samples else (self.grid.cells,)
        device = self.levels.device
        tau = (torch.arange(shape[-1], device=device) + self._uniform(*shape)) / shape[-1]
        if self.grid.tail:
            edges, cells = self.q.get_buffer("_cell_edges"), torch.arange(shape[-1], device=device)
            tau = edges[:-1] + (tau * shape[-1] - cells) * edges.diff()
        return tau.to(self.levels) if self._at_tau else self.levels[cells_of(tau, self.grid.cells)]

    def _uniform(self, *shape: int) -> Tensor:
        dtype = torch.promote_types(self.levels.dtype, torch.float32)
        return torch.rand(shape, dtype=dtype, device=self.levels.device)

    def _penalty(self, mask: Tensor) -> Tensor:
        """[B, actions]: 0 for a valid action and −∞ for any other."""
        if mask.shape[1] != self.q.actions:
            raise InputError(f"next_mask has {mask.shape[1]} columns for {self.q.actions} actions.")
        return torch.where(mask.bool(), self.levels.new_zeros(()), -torch.inf)

    def _future(self, batch: Transitions, next_value: Tensor) -> tuple[Tensor, Tensor]:
        """r + γ·value [B, K'] from the value of each next observation, and that γ [B], which is 0 at the end."""
        ended = batch.terminated.bool()
        if self.q.horizon is not None and batch.steps_left is not None:
            ended = ended | (batch.steps_left == (1 if batch.span is None else batch.span))
        future = self.scale.decode(next_value)
        if batch.next_row is not None:
            future = future.index_select(0, batch.next_row)
        if self.bounds:
            future = future.clamp(*self.bounds)
        future.masked_fill_(ended[:, None], 0)  # not multiplied: a terminal state may have no valid action
        discount = (~ended).to(future.dtype) * self.gamma
        if batch.span is not None:
            future *= (further := self.gamma ** (batch.span - 1).float())[:, None]
            discount *= further
        return torch.add(batch.reward.to(future.dtype)[:, None], future, alpha=self.gamma), discount
