"""This module holds everything that the algorithms share, which is all but the backup. Start at `Algorithm.forward`.

B is the batch. The levels [0, 1] are cut into J cells, and a Q-function holds one quantile for each. K levels τ are
learned for each transition, against K' levels τ' of its next observation.
"""

import math
from typing import ClassVar, Literal, Self

import gymnasium
import numpy as np
import torch
from torch import Tensor, nn

from varq_torch import functional, losses
from varq_torch.algorithms.mixing import with_actor
from varq_torch.algorithms.transitions import Transitions
from varq_torch.functional import Reduction
from varq_torch.losses import upcast_half
from varq_torch.nn.base import QFunction, cell_indices, remove_baseline
from varq_torch.nn.baseline import Baseline
from varq_torch.nn.proposing import ProposingQ
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.builtin_rules import make_rule
from varq_torch.policies.chooser import Chooser
from varq_torch.policies.learned import LearnedValues, infer_task
from varq_torch.policies.objectives import Objective, VaR
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.policies.rules import ActingRule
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
LevelDraws = Literal["stratified", "uniform"]
AnyEnv = gymnasium.Env | gymnasium.vector.VectorEnv

# A level that lies on the edge between two cells belongs to the upper one, even if rounding puts it this far below.
_EDGE_TOLERANCE = 1e-10


class Algorithm(nn.Module):
    """An algorithm is a loss module: `forward` takes `Transitions`, and gives the loss of the Q-function `q`.

    Args:
        q: The Q-function. With a horizon, batches need `steps_left`.
        gamma: The discount.
        loss: "soft" for the paper's κ-soft quantile loss, or "huber" for IQN's quantile Huber loss.
        levels: The level that a drawn τ learns: "tau" itself, the "mid" of its cell, or the cell's "lower" edge.
            With "lower", cell 0 is pulled to the worst possible return, as in the paper.
        kappa: The loss is quadratic for errors of up to κ, in the Q-function's units.
        samples: K, the number of levels τ that are drawn for each transition. None or 0 uses every cell once.
        next_samples: K', the number of levels τ' that are drawn for its next state. It is K unless given.
        level_draws: "stratified" draws one level in each of K equal slices of [0, 1], which has less noise.
            "uniform" draws each on the whole of it, as the paper prints. A batch may also bring its own levels.
        least_reward: For "lower", the lowest reward of any step. Count 0 if an episode can end early.
        target_q: A target network, a copy of `q`. It values the next actions that `q` picks (double Q-learning), so
            that the noise which wins a maximum is not also counted. Move it with `update_target`.
        balance: Weight the loss at level τ by 1/(τ·(1 − τ)). No minimiser moves, but where levels share parameters,
            as in a network, the tails are no longer neglected for their small gradients.
        interpolate: Read the next values at levels drawn between the cells, on the line that joins them. Rounding to
            whole cells errs the same way at every step, which adds up over a long horizon.
        tail: Sets `q.tail_level`, which crowds its cells into the lower tail, down to this level.
        rarest_weight: With a tail, `balance` gives no level a weight above 1/(`rarest_weight`·`tail`). The few errors
            at the rarest levels would otherwise drown all the rest.

    Attributes:
        acting_rules: The names of the acting rules from which calibration chooses. The first serves until then.
        grid: The cells of the Q-function.
        levels: [J], the level of each cell.
        floor: For "lower", the worst possible return with 1, 2, ... steps left. It has one entry without a horizon.
        bounds: The lowest and the highest possible return, if they are known. Next values are clipped to them.
        least_weight: `balance` divides the loss by τ·(1 − τ), or by this if it is more.
    """

    acting_rules: ClassVar[tuple[str, ...]]
    levels: Tensor
    floor: Tensor

    # These defaults serve an algorithm that an earlier release pickled without the two attributes.
    next_samples: int | None = None
    level_draws: str = "stratified"

    def __new__(cls, q: QFunction | None = None, *args: object, **kwargs: object) -> Self:
        """Create the algorithm. Given a `ProposingQ`, a plain one becomes a variant that trains the actor too."""
        if isinstance(q, ProposingQ):
            return super().__new__(with_actor(cls))
        return super().__new__(cls)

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
        level_draws: LevelDraws = "stratified",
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
        _check_sampling(samples, next_samples, level_draws)
        if (tail or q.tail_level) and (samples or levels == "lower" or q.quantiles < 3):
            raise InputError("tail needs at least three cells, all used at once, and no lower levels.")
        if levels == "lower" and least_reward is None:
            raise InputError("The lower levels need least_reward, to know the worst possible return.")

        self.q = q
        self.target_q = target_q
        self.gamma = gamma
        self.kappa = kappa
        self.samples = samples or None
        self.next_samples = next_samples
        self.level_draws = level_draws
        self.bounds: tuple[float, float] | None = None
        self._soft = loss == "soft"
        self._form = levels
        self._balance = balance
        self._interpolate = interpolate
        self._rarest_weight = rarest_weight

        if tail is not None:
            q.tail_level = tail
        self.grid = Grid(0)  # It matches no Q-function, so `_sync_grid` builds the real one.
        self._sync_grid()

        if levels == "lower" and least_reward is not None:
            worst_returns = _worst_returns(least_reward, gamma, q.horizon)
            self.register_buffer("floor", self.levels.new_tensor(worst_returns), persistent=False)

        if target_q is not None:  # These are listed once, since walking the modules costs as much as an update.
            self._weights = list(zip(target_q.parameters(), q.parameters(), strict=True))
            self._buffer_owners = _paired_buffers(target_q, q)

    def forward(self, batch: Transitions, reduction: Reduction = "mean") -> Tensor:
        """Compute the loss, in the steps of Algorithms 3 and 4.

        Args:
            batch: B transitions.
            reduction: "mean" gives a scalar. "none" gives a loss for each transition [B], whose mean that is.
        """
        check_choice("reduction", reduction, ("mean", "none"))
        self._sync_grid()

        # Draw the next levels τ', and value the next observations there under their greedy actions.
        with torch.no_grad():
            next_levels = self._draw_levels(len(batch.next_observation), self.next_samples, batch.next_tau)
            next_value = self._next_value(batch, next_levels)
        _check_backup(next_value, (len(batch.next_observation), next_levels.shape[-1]))
        next_value = remove_baseline(self.q, upcast_half(next_value), batch.next_observation, batch.next_steps_left)

        # Draw the levels τ, and predict the quantiles of the actions that were taken.
        levels = self._draw_levels(len(batch.observation), self.samples, batch.tau)
        prediction = self._predict(batch, levels)

        if self._interpolate:
            shift = self._uniform(len(next_value), 1) - 0.5
            next_value = functional.between_cells(next_value, shift)

        # Compare every prediction with every target r + γ·value, both less any baseline.
        return self._prediction_loss(prediction, batch, next_value, levels, reduction)

    def next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """Compute the backup, the value of each next observation at each level. Override it to try another.

        It runs without gradients, and the reward and the discount are added afterwards.

        Args:
            batch: B transitions.
            levels: [K] or [B, K].

        Returns:
            Each next observation's value [B, K], in the Q-function's units.
        """
        raise NotImplementedError

    def losses(self, batch: Transitions) -> dict[str, Tensor]:
        """Return the scalar losses of a `batch`, by their names in TensorBoard. `train` descends their sum.

        A loss that has no gradient is only logged.
        """
        return {"loss": self(batch)}

    @torch.no_grad()
    def update_target(self, rate: float) -> None:
        """Move the target network, if there is one, towards `q`. Its buffers are copied.

        Args:
            rate: Polyak's τ, the fraction of the distance to move. 1 makes a copy.
        """
        if self.target_q is None:
            return
        self._share_units()
        for target_weight, weight in self._weights:
            target_weight.lerp_(weight, rate)
        for target_module, module, name in self._buffer_owners:
            getattr(target_module, name).copy_(getattr(module, name))

    def policy(
        self, alpha: float = 0.25, *, acting: ActingRule | str | None = None, env: AnyEnv | None = None
    ) -> Policy:
        """Return the policy for a level. It reads the current weights of `q` whenever it acts.

        Until `varq_torch.calibrate` has chosen a first target, each episode's target is the value of its own start.

        Args:
            alpha: The level, as a fraction.
            acting: An `ActingRule`, or a built-in one's name. By default calibration chooses among several.
            env: A Gymnasium environment, for its spaces. Without one, observations are ids or vectors, and continuous
                actions run from −1 to 1. `calibrate` takes the spaces from its own environment.
        """
        check_alpha(alpha)
        warn_of_upper_tail(alpha)
        self._sync_grid()

        candidates = self.acting_rules if acting is None else (acting,)
        rules = tuple(make_rule(candidate) for candidate in candidates)
        task = infer_task(self.q, self.gamma, env)
        chooser = self.chooser(task, rules[0], self._first_costs(alpha))
        player = Player(LearnedValues(chooser), self.gamma, math.nan)
        return Policy(chooser.task, player, self._objective(alpha), candidate_rules=rules)

    def chooser(self, task: TaskInfo, rule: ActingRule, first_costs: np.ndarray | None = None) -> Chooser:
        """Return the module through which a policy reads `q` and picks its actions under an acting rule."""
        return Chooser(self.q, self.grid, task, rule, first_costs)

    @property
    def scale(self) -> ReturnScale:
        """The return scale says in which units the Q-function holds its values."""
        return self.q.return_scale

    @scale.setter
    def scale(self, scale: ReturnScale) -> None:
        self.q.return_scale = scale
        self._share_units()

    def _set_baseline(self, baseline: Baseline | None) -> None:
        """Have the Q-function's weights stand for the return less this baseline."""
        self.q._return_baseline = baseline
        self._share_units()

    def _share_units(self) -> None:
        """Give the target network the baseline of `q`, and the return scale in which it adds that."""
        if self.target_q is not None and (self.q._return_baseline or self.target_q._return_baseline):
            self.target_q._return_baseline = self.q._return_baseline
            self.target_q.return_scale = self.q.return_scale

    def slopes(self, batch: Transitions, shifts: tuple[float, ...]) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return the predictions [B, J], and the loss's gradient [B, J] in them after adding each of the `shifts`."""
        with torch.no_grad():
            next_value = self._next_value(batch, self.levels)
            next_value = remove_baseline(self.q, next_value, batch.next_observation, batch.next_steps_left)
            prediction = self._predict(batch, self.levels)

        slopes = []
        for shift in shifts:
            shifted = (prediction + shift).requires_grad_()
            loss = self._prediction_loss(shifted, batch, next_value, self.levels, "mean")
            (slope,) = torch.autograd.grad(loss, shifted)
            slopes.append(slope.numpy(force=True))
        return prediction.numpy(force=True), slopes

    def _predict(self, batch: Transitions, levels: Tensor) -> Tensor:
        """Return the values [B, K] of the actions that were taken, less any baseline."""
        values = upcast_half(self.q.of_action(batch.observation, batch.action, levels, batch.steps_left))
        return remove_baseline(self.q, values, batch.observation, batch.steps_left)

    def _target_returns(self, batch: Transitions, next_value: Tensor) -> tuple[Tensor, Tensor]:
        """Return r + γ·value [B, K'] in the rewards' units, and the discount [B] that each transition applied.

        That discount is 0 at the end of an episode, and γⁿ for an n-step transition. Both `next_value` and the result
        are less any baseline.
        """
        ended = batch.terminated.bool()
        if self.q.horizon is not None and batch.steps_left is not None:
            steps_taken = 1 if batch.span is None else batch.span
            ended = ended | (batch.steps_left == steps_taken)

        next_return = self.scale.decode(next_value)
        baseline = self.q._return_baseline
        if baseline:
            next_return = next_return + baseline.values(batch.next_observation, batch.next_steps_left)[:, None]
        if batch.next_row is not None:
            next_return = next_return.index_select(0, batch.next_row)
        if self.bounds:
            next_return = next_return.clamp(*self.bounds)
        # Multiplying by 0 would not do: a terminal state may have no valid action, and so a value of −∞.
        next_return = next_return.masked_fill(ended[:, None], 0)

        discount = (~ended).to(next_return.dtype) * self.gamma
        if batch.span is not None:
            extra_discount = self.gamma ** (batch.span - 1).float()
            next_return = next_return * extra_discount[:, None]
            discount = discount * extra_discount

        reward = batch.reward.to(next_return.dtype)[:, None]
        if baseline:
            reward = reward - baseline.values(batch.observation, batch.steps_left)[:, None]
        return torch.add(reward, next_return, alpha=self.gamma), discount

    def _prediction_loss(
        self, prediction: Tensor, batch: Transitions, next_value: Tensor, levels: Tensor, reduction: Reduction
    ) -> Tensor:
        """Return the quantile loss of `prediction` [B, K] against the reward plus the discounted `next_value`."""
        returns, _ = self._target_returns(batch, next_value)
        target = self.scale.encode(returns)
        if self.grid.masses is not None:
            return self._uneven_cells_loss(prediction, target, levels, self.grid.masses, reduction)

        quantile_loss = functional.soft_quantile_loss if self._soft else functional.quantile_huber_loss
        loss = quantile_loss(prediction, target, levels, self.kappa, reduction="none")
        if self._balance:
            loss = losses.balance_levels(loss, levels, self.least_weight)

        if self._form == "lower":  # The quantile at level 0 cannot be learned, so it is pulled to the worst return.
            worst_value = self.scale.encode(self.floor)
            if self.q.horizon is not None and batch.steps_left is not None:
                worst_value = worst_value[batch.steps_left - 1, None]
            loss = torch.where(levels == 0, (prediction - worst_value).square(), loss)

        return loss.mean() if reduction == "mean" else loss.mean(dim=1)

    def _uneven_cells_loss(
        self, prediction: Tensor, target: Tensor, levels: Tensor, masses: np.ndarray, reduction: Reduction
    ) -> Tensor:
        """Return the loss on cells that crowd into the tail. Each target is weighted by its cell's width, `masses`."""
        loss = losses.weighted_quantile_loss(
            functional.quantile_loss,
            prediction,
            target,
            levels,
            kappa=self.kappa,
            curvature=self.kappa if self._soft else 0.0,
            masses=levels.new_tensor(self.grid.cells * masses),
            min_variance=self.least_weight if self._balance else 1.0,
            mean=reduction == "mean",
        )
        return loss if reduction == "mean" else loss.mean(dim=1)

    def _draw_levels(self, observations: int, samples: int | None = None, given: Tensor | None = None) -> Tensor:
        """Return the levels to learn: one in every cell [J], or if levels are sampled, K for each observation [B, K].

        Args:
            observations: B.
            samples: K, if it is not the algorithm's own `samples`.
            given: [B, K], the τ that the batch has brought, which replace the draw.
        """
        if given is not None:
            if self.grid.tail:
                raise InputError("A batch cannot bring its own levels where the cells crowd into the tail.")
            tau = given
        elif self.samples:
            draw = self._uniform if self.level_draws == "uniform" else self._stratified
            tau = draw(observations, samples or self.samples)
        elif self._form == "tau":
            tau = self._stratified(self.grid.cells)
        else:
            return self.levels

        if self._form == "tau":
            return tau.to(self.levels)
        return self.levels[cell_indices(tau, self.grid.cells)]

    def _stratified(self, *shape: int) -> Tensor:
        """Draw one τ in each of K slices along the last axis. The slices are equal, or else the uneven cells."""
        count = shape[-1]
        slices = torch.arange(count, device=self.levels.device)
        tau = (slices + self._uniform(*shape)) / count
        if not self.grid.tail:
            return tau

        edges = self.q.get_buffer("_cell_edges")
        within_slice = tau * count - slices
        return edges[:-1] + within_slice * edges.diff()

    def _uniform(self, *shape: int) -> Tensor:
        """Draw uniform numbers from [0, 1), with the type and the device of the levels."""
        return torch.rand(shape, dtype=self.levels.dtype, device=self.levels.device)

    def _sync_grid(self) -> None:
        """Rebuild the grid and its buffers if the Q-function's cells have changed, as by loading a `state_dict`."""
        q = self.q
        if self.grid.cells == q.quantiles and self.grid.tail == q.tail_level:
            return

        self.grid = Grid(q.quantiles, "lower" if self._form == "lower" else "mid", q.tail_level)
        if q.tail_level:
            self.least_weight = self._rarest_weight * q.tail_level
        else:
            self.least_weight = 0.25 / q.quantiles  # It is about τ·(1 − τ) a quarter of the way into the lowest cell.
        if self.target_q is not None:
            self.target_q.tail_level = q.tail_level

        like = upcast_half(next(q.parameters()))
        for name, array in self._grid_buffers().items():
            self.register_buffer(name, torch.from_numpy(array).to(like), persistent=False)

    def _grid_buffers(self) -> dict[str, np.ndarray]:
        """Return the buffers that follow from the grid, by name. A subclass may add its own."""
        return {"levels": self.grid.levels}

    def _first_costs(self, alpha: float) -> np.ndarray:
        """Return the `first_costs` [J] of a `Chooser`. For VaR, only the cell of `alpha` may give the first target."""
        level = self.grid.start_level(alpha) + _EDGE_TOLERANCE
        cell = np.searchsorted(self.grid.edges[1:-1], level, side="right")
        return np.where(np.arange(self.grid.cells) == cell, 0.0, np.inf)

    def _objective(self, alpha: float) -> Objective:
        """Return the risk measure that this algorithm's policy maximises at a level."""
        return VaR(alpha)

    def _subclass_state(self) -> dict[str, Tensor]:
        """Return the entries of `state_dict` that a subclass has added, beside the Q-function and its target."""
        return {name: value for name, value in self.state_dict().items() if not name.startswith(("q.", "target_q."))}

    def _next_value(self, batch: Transitions, levels: Tensor) -> Tensor:
        """Call `next_value`. Subclasses that were written for earlier releases override the backup under this name."""
        return self.next_value(batch, levels)

    def _penalty(self, mask: Tensor) -> Tensor:
        """Return 0 for each valid action and −∞ for the others, [B, A]. Subclasses for earlier releases call it."""
        return functional.masked(self.levels.new_zeros(1, 1, self.q.actions), mask)[:, 0]


def _check_sampling(samples: int | None, next_samples: int | None, level_draws: LevelDraws) -> None:
    """Raise an `InputError` unless the arguments that say how levels are drawn fit together."""
    check_choice("level_draws", level_draws, ("stratified", "uniform"))
    if samples is not None:
        check_count("samples", samples, 0)
    if next_samples is not None:
        check_count("next_samples", next_samples, 1)
    if not samples and (next_samples or level_draws == "uniform"):
        raise InputError("next_samples and level_draws need samples. Without it, every cell is used.")


def _check_backup(next_value: object, shape: tuple[int, int]) -> None:
    """Raise an `InputError` unless the result of `next_value`, which a user may have written, has this shape."""
    if getattr(next_value, "shape", None) != shape:
        got = list(next_value.shape) if isinstance(next_value, Tensor) else type(next_value).__name__
        raise InputError(f"next_value must give [batch, levels], here {list(shape)}; got {got}.")


def _worst_returns(least_reward: float, gamma: float, horizon: int | None) -> list[float]:
    """Return the worst possible return for 1, 2, ... steps left, or without a horizon the one for endless steps."""
    discounting = Discounting(gamma, horizon)
    if horizon is None:
        return [least_reward * discounting.annuity(None)]
    return [least_reward * discounting.annuity(steps) for steps in range(1, horizon + 1)]


def _paired_buffers(target_q: QFunction, q: QFunction) -> list[tuple[nn.Module, nn.Module, str]]:
    """List each buffer that a target network copies: its module there, its module in `q`, and its name."""
    pairs = []
    for target_module, module in zip(target_q.modules(), q.modules(), strict=True):
        for name, _ in target_module.named_buffers(recurse=False):
            if name != "_cell_edges":  # `_sync_grid` sets these, and they may come and go.
                pairs.append((target_module, module, name))
    return pairs
