"""What all algorithms share: everything but the backup."""

import math
from typing import Any, ClassVar, Literal, Self

import numpy as np
import torch
from torch import Tensor, nn

from varq_torch import functional, losses
from varq_torch.algorithms.mixing import with_actor
from varq_torch.algorithms.transitions import Transitions
from varq_torch.functional import Reduction
from varq_torch.losses import upcast_half
from varq_torch.nn.base import QFunction, cells_of
from varq_torch.nn.proposing import ProposingQ
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import Chooser, LearnedValues, task_of
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Goal, Policy
from varq_torch.policies.rules import ActingRule, rule_of
from varq_torch.policies.task import TaskInfo
from varq_torch.support.errors import (
    InputError,
    check_alpha,
    check_choice,
    check_count,
    check_range,
    warn_of_upper_tail,
)
from varq_torch.support.levels import Grid, Levels
from varq_torch.support.returns import Discounting

Loss = Literal["soft", "huber"]


class Algorithm(nn.Module):
    """A loss module: `forward` takes `Transitions` and gives the loss of the Q-function `q`.

    Args:
        q: The Q-function. With a horizon, batches need `steps_left`.
        gamma: The discount.
        loss: "soft" or "huber".
        levels: Where a drawn τ is learned: at "tau" itself, at the "mid" of its cell, or at the cell's "lower"
            edge, with cell 0 pulled to the worst possible return.
        kappa: The width of the loss's quadratic band, in the Q-function's units.
        samples: K, the number of levels τ that are drawn for each transition. None or 0 uses every cell once.
        next_samples: K', the number of levels τ' that are drawn for its next state. It is K unless given.
        level_draws: "stratified" draws one level in each of K equal slices of [0, 1], which has less noise.
            "uniform" draws each on the whole of it, as the paper prints. A batch may also bring its own levels.
        least_reward: For "lower", the least that a step pays. Count 0 if an episode can end early.
        target_q: A copy of `q` that values the next actions which `q` picks (double Q), so that the noise that
            wins a maximum is not also counted. Move it with `update_target`.
        balance: Weigh level τ by 1/(τ·(1 − τ)). No minimiser moves, but where levels share weights, as in a
            network, the tails are no longer neglected for their small gradients.
        interpolate: Read next values at levels drawn between the cells, on the line that joins them. Rounding to
            whole cells errs the same way at every step, which adds up over a long horizon.
        tail: Sets `q.tail_level`, which crowds its cells into the lower tail, down to this level.
        rarest_weight: With a tail, `balance` weighs no level above 1/(this·tail), whose few errors would drown all.
    """

    acting_rules: ClassVar[tuple[str, ...]]  # that calibration chooses from; the first serves until then
    levels: Tensor  # [J], of the cells
    floor: Tensor  # for "lower", the worst return for 1, 2, ... steps left
    # An algorithm that an earlier release pickled lacks these two.
    next_samples: int | None = None
    level_draws: str = "stratified"

    def __new__(cls, q: Any = None, *_: Any, **__: Any) -> Self:
        return super().__new__(with_actor(cls) if isinstance(q, ProposingQ) else cls)

    def __init__(
        self,
        q: QFunction,
        gamma: float,
        *,
        loss: Loss,
        levels: Levels,
        kappa: float = 1e-4,
        samples: int | None = None,
        next_samples: int | None = None,
        level_draws: Literal["stratified", "uniform"] = "stratified",
        least_reward: float | None = None,
        target_q: QFunction | None = None,
        balance: bool = False,
        interpolate: bool = False,
        tail: float | None = None,
        rarest_weight: float = 80.0,
    ) -> None:
        super().__init__()
        check_range("gamma", gamma, 0, 1)
        check_range("kappa", kappa, 0, 1)
        check_choice("loss", loss, ("soft", "huber"))
        check_choice("levels", levels, ("mid", "lower", "tau"))
        check_choice("level_draws", level_draws, ("stratified", "uniform"))
        if samples is not None:
            check_count("samples", samples, 0)
        samples = samples or None
        if next_samples is not None:
            check_count("next_samples", next_samples, 1)
        if samples is None and (next_samples or level_draws == "uniform"):
            raise InputError("next_samples and level_draws need samples. Without it, every cell is used.")
        if (tail or q.tail_level) and (samples is not None or levels == "lower" or q.quantiles < 3):
            raise InputError("tail needs at least three cells, all used at once, and no lower levels.")
        if levels == "lower" and least_reward is None:
            raise InputError("The lower levels need least_reward, to know the worst possible return.")
        self.q = q
        self.target_q = target_q
        self.gamma = gamma
        self.kappa = kappa
        self.samples = samples
        self.next_samples = next_samples
        self.level_draws = level_draws
        self._soft = loss == "soft"
        self._form = levels
        self._balance = balance
        self._interpolate = interpolate
        self._rarest_weight = rarest_weight
        self.bounds: tuple[float, float] | None = None  # next values are held within them, if they are known
        if tail is not None:
            q.tail_level = tail
        self.grid = Grid(0)
        self._follow_grid()
        if levels == "lower" and least_reward is not None:
            discounting = Discounting(gamma, q.horizon)
            spans = [None] if q.horizon is None else range(1, q.horizon + 1)
            worst = self.levels.new_tensor([least_reward * discounting.worth(steps) for steps in spans])
            self.register_buffer("floor", worst, persistent=False)
        if target_q is not None:  # listed once: walking the modules costs as much as the update
            self._weights = list(zip(target_q.parameters(), q.parameters(), strict=True))
            self._buffer_owners = [
                (own, other, name)
                for own, other in zip(target_q.modules(), q.modules(), strict=True)
                for name, _ in own.named_buffers(recurse=False)
                if name != "_cell_edges"
            ]

    def forward(self, batch: Transitions, reduction: Reduction = "mean") -> Tensor:
        """Compute the loss.

        Args:
            batch: B transitions.
            reduction: "mean" gives a scalar. "none" gives a loss for each transition [B], whose mean that is.
        """
        check_choice("reduction", reduction, ("mean", "none"))
        self._follow_grid()
        with torch.no_grad():
            next_levels = self._draw_levels(len(batch.next_observation), self.next_samples, batch.next_tau)
            next_value = self._next_value(batch, next_levels)
        wanted = (len(batch.next_observation), next_levels.shape[-1])
        if getattr(next_value, "shape", None) != wanted:
            got = list(next_value.shape) if isinstance(next_value, Tensor) else type(next_value).__name__
            raise InputError(f"next_value must give [batch, levels], here {list(wanted)}; got {got}.")
        next_value = upcast_half(next_value)
        levels = self._draw_levels(len(batch.observation), self.samples, batch.tau)
        prediction = upcast_half(self.q.of_action(batch.observation, batch.action, levels, batch.steps_left))
        if self._interpolate:
            next_value = functional.between_cells(next_value, self._uniform(len(next_value), 1) - 0.5)
        return self._cost(prediction, batch, next_value, levels, reduction)

    def next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """The backup. Override it to try another.

        It runs without gradients, and the reward and the discount are added afterwards.

        Args:
            batch: B transitions.
            levels: [K] or [B, K].

        Returns:
            Each next observation's value [B, K], in the Q-function's units.
        """
        raise NotImplementedError

    def losses(self, batch: Transitions) -> dict[str, Tensor]:
        """The scalar losses of a `batch` that `train` adds up and descends, by their names in TensorBoard.

        One that has no gradient is only logged.
        """
        return {"loss": self(batch)}

    def _subclass_state(self) -> dict[str, Any]:
        """Return the entries of `state_dict` that a subclass has added, beside the Q-function and its target."""
        return {name: each for name, each in self.state_dict().items() if not name.startswith(("q.", "target_q."))}

    @torch.no_grad()
    def update_target(self, rate: float) -> None:
        """Move the target network, if there is one, towards `q`. Its buffers are copied.

        Args:
            rate: Polyak's τ, the share of the way to move. 1 makes a copy.
        """
        if self.target_q is not None:
            for follower, weight in self._weights:
                follower.lerp_(weight, rate)
            for own, other, name in self._buffer_owners:
                getattr(own, name).copy_(getattr(other, name))

    def policy(self, alpha: float = 0.25, *, acting: Any = None, env: Any = None) -> Policy:
        """The policy at this level. It reads `q` as that is whenever it acts.

        Until `varq_torch.calibrate` has chosen a first target, each episode aims at the value of its own start.

        Args:
            alpha: The level, as a fraction.
            acting: An `ActingRule`, or a built-in one's name. By default calibration chooses among several.
            env: A Gymnasium environment, for its spaces. Without one, observations are ids or vectors, and continuous
                actions run from −1 to 1. `calibrate` takes the spaces from its own environment.
        """
        check_alpha(alpha)
        warn_of_upper_tail(alpha)
        self._follow_grid()
        rules = tuple(map(rule_of, self.acting_rules if acting is None else [acting]))
        chooser = self.chooser(task_of(self.q, self.gamma, env), rules[0], self._first_costs(alpha))
        return Policy(chooser.task, Player(LearnedValues(chooser), self.gamma, math.nan), self._goal(alpha, rules))

    def chooser(self, task: TaskInfo, rule: ActingRule, first_costs: np.ndarray | None = None) -> Chooser:
        """What reads `q` for a policy."""
        return Chooser(self.q, self.grid, task, rule, first_costs)

    @property
    def scale(self) -> ReturnScale:
        """The Q-function's units."""
        return self.q.return_scale

    @scale.setter
    def scale(self, scale: ReturnScale) -> None:
        self.q.return_scale = scale

    def slopes(self, batch: Transitions, shifts: tuple[float, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Each transition's values [B, J], and the loss's gradient in them once they are moved by each shift."""
        with torch.no_grad():
            next_value = self._next_value(batch, self.levels)
            prediction = self.q.of_action(batch.observation, batch.action, self.levels, batch.steps_left)
        slopes = []
        for shift in shifts:
            moved = (prediction + shift).requires_grad_()
            (slope,) = torch.autograd.grad(self._cost(moved, batch, next_value, self.levels, "mean"), moved)
            slopes.append(slope.numpy(force=True))
        return prediction.numpy(force=True), slopes

    def _future(self, batch: Transitions, next_value: Tensor) -> tuple[Tensor, Tensor]:
        """r + γ·value [B, K'] in the rewards' units, and that γ [B], which is 0 at the end."""
        ended = batch.terminated.bool()
        if self.q.horizon is not None and batch.steps_left is not None:
            ended = ended | (batch.steps_left == (1 if batch.span is None else batch.span))
        future = self.scale.decode(next_value)
        if batch.next_row is not None:
            future = future.index_select(0, batch.next_row)
        if self.bounds:
            future = future.clamp(*self.bounds)
        future = future.masked_fill(ended[:, None], 0)  # not multiplied: a terminal state may have no valid action
        discount = (~ended).to(future.dtype) * self.gamma
        if batch.span is not None:
            further = self.gamma ** (batch.span - 1).float()
            future = future * further[:, None]
            discount = discount * further
        return torch.add(batch.reward.to(future.dtype)[:, None], future, alpha=self.gamma), discount

    def _cost(
        self, prediction: Tensor, batch: Transitions, next_value: Tensor, levels: Tensor, reduction: Reduction
    ) -> Tensor:
        """The loss of `prediction` [B, K] against the reward and the `next_value`."""
        target = self.scale.encode(self._future(batch, next_value)[0])
        least = self.least_weight if self._balance else 1.0
        if self.grid.masses is None:
            loss_of = functional.soft_quantile_loss if self._soft else functional.quantile_huber_loss
            loss = loss_of(prediction, target, levels, self.kappa, reduction="none")
            if self._balance:
                loss = losses.balance_levels(loss, levels, least)
        else:
            masses = levels.new_tensor(self.grid.cells * self.grid.masses)
            curvature = self.kappa if self._soft else 0.0
            arguments = prediction, target, levels, self.kappa, curvature, masses, least
            loss = losses.weighted_quantile_loss(functional.quantile_loss, *arguments, mean=reduction == "mean")
            if reduction == "mean":
                return loss
        if self._form == "lower":
            floor = self.scale.encode(self.floor)
            if self.q.horizon is not None and batch.steps_left is not None:
                floor = floor[batch.steps_left - 1, None]
            loss = torch.where(levels == 0, (prediction - floor).square(), loss)
        return loss.mean() if reduction == "mean" else loss.mean(dim=1)

    def _draw_levels(self, observations: int, samples: int | None = None, given: Tensor | None = None) -> Tensor:
        """Return the levels to learn: one in every cell [J], or with `samples` so many for each observation [B, K]."""
        if given is not None:
            if self.grid.tail:
                raise InputError("A batch cannot bring its own levels where the cells crowd into the tail.")
            tau = given
        elif self.samples and self.level_draws == "uniform":
            tau = self._uniform(observations, samples or self.samples)
        elif self.samples:
            tau = self._stratified(observations, samples or self.samples)
        elif self._form == "tau":
            tau = self._stratified(self.grid.cells)
        else:
            return self.levels
        if self._form == "tau":
            return tau.to(self.levels)
        return self.levels[cells_of(tau, self.grid.cells)]

    def _stratified(self, *shape: int) -> Tensor:
        """Draw one τ in each of K slices along the last axis. The slices are equal, or else the uneven cells."""
        count = shape[-1]
        slices = torch.arange(count, device=self.levels.device)
        tau = (slices + self._uniform(*shape)) / count
        if self.grid.tail:
            edges = self.q.get_buffer("_cell_edges")
            return edges[:-1] + (tau * count - slices) * edges.diff()
        return tau

    def _uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, dtype=self.levels.dtype, device=self.levels.device)

    def _follow_grid(self) -> None:
        """The grid is the Q-function's, and changes if that loads a `state_dict` with another."""
        q = self.q
        if (self.grid.cells, self.grid.tail) != (q.quantiles, q.tail_level):
            self.grid = Grid(q.quantiles, "lower" if self._form == "lower" else "mid", q.tail_level)
            self.least_weight = self._rarest_weight * q.tail_level if q.tail_level else 0.25 / q.quantiles
            if self.target_q is not None:
                self.target_q.tail_level = q.tail_level
            weight = upcast_half(next(q.parameters()))
            for name, table in self._tables().items():
                self.register_buffer(name, torch.from_numpy(table).to(weight), persistent=False)

    def _tables(self) -> dict[str, np.ndarray]:
        """The buffers that follow from the grid."""
        return {"levels": self.grid.levels}

    def _first_costs(self, alpha: float) -> np.ndarray:
        """As for `Chooser`: only the cell of this level will do."""
        cell = np.searchsorted(self.grid.edges[1:-1], self.grid.start_level(alpha) + 1e-10, side="right")
        return np.where(np.arange(self.grid.cells) == cell, 0.0, np.inf)

    def _goal(self, alpha: float, rules: tuple[ActingRule, ...]) -> Goal:
        return Goal(alpha, rules=rules)

    _own_state = _subclass_state  # TEMP-ALIAS

    # Released subclasses override the first of these, and call the second.

    def _next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        return self.next_value(batch, levels)

    def _penalty(self, mask: Tensor) -> Tensor:
        return functional.masked(self.levels.new_zeros(1, 1, self.q.actions), mask)[:, 0]
