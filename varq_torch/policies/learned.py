"""Acting on a Q-function. `Chooser` is the definition, in torch: Python runs it, and ONNX exports it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from varq_torch import functional
from varq_torch.losses import widened
from varq_torch.nn.base import QFunction
from varq_torch.nn.focus import outward
from varq_torch.nn.proposing import ProposingQ
from varq_torch.policies.player import StepFunctions
from varq_torch.policies.rules import ActingRule, Quantiles, exact
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.interface import Interface
from varq_torch.support import originals
from varq_torch.support.errors import InputError
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Distribution, start_mixture

_NUMBERS_AT_ONCE = 2**22
_CROWD = 8  # episodes for each state, from which it pays to work out every state's actions at once


class Decision(NamedTuple):
    """Arrays, or tensors."""

    actions: Any  # [B, K], one for each target; or continuous ones [B, K, width], from −1 to 1
    targets: Any  # [B, K]
    aimed: Any  # [B, K]: what the targets become, if they are reset
    regret: Any  # [B, actions]: how much less each action is worth, over all targets, than the best

    @property
    def reset_targets(self) -> Any:
        return self.aimed


class Chooser(nn.Module):
    """Reads a Q-function on a fixed grid, so that the same input always gives the same action.

    Args:
        first_costs: [J], in typical returns. An episode with no target takes the value that is best less its cost.
        ladder: [J], in typical returns, if the cells are shortfalls and not levels.
    """

    def __init__(
        self,
        q: QFunction,
        grid: Grid,
        task: TaskInfo,
        rule: ActingRule,
        first_costs: np.ndarray | None = None,
        ladder: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.q = q
        self.grid = grid
        self.task = task
        self.rule = rule
        self.first_costs = first_costs
        self.ladder = ladder

    def changed(self, **changes: Any) -> "Chooser":
        """One that reads the same Q-function."""
        own = {name: getattr(self, name) for name in ("q", "grid", "task", "rule", "first_costs", "ladder")}
        return type(self)(**own | changes)

    def replace(self, **changes: Any) -> "Chooser":
        if "shortfall_offsets" in changes:
            changes["ladder"] = changes.pop("shortfall_offsets")
        return self.changed(**changes)

    @property
    def offsets(self) -> np.ndarray | None:
        """[J]: what is added to each cell's value, if the cells are shortfalls."""
        return None if self.ladder is None else self.q.return_scale.typical * self.ladder

    def read(self, observation: Tensor, steps_left: Tensor) -> Tensor:
        """[B, actions, J] on the CPU, in the Q-function's units."""
        weight = next(self.q.parameters())
        levels = torch.from_numpy(self.grid.levels).to(
            weight.device, torch.float64 if weight.itemsize > 4 else torch.float32
        )
        return (
            widened(self.q(observation.to(weight.device), levels, steps_left.to(weight.device)).mT).contiguous().cpu()
        )

    def valid(self, observation: Tensor, mask: Tensor | None) -> Tensor:
        """[B, actions]: those that the mask allows, and the model or the log too.

        Where there are none, a log gives way to the mask. A model has no other actions.
        """
        task = self.task
        if task.valid is None and task.support is None:
            return torch.ones(observation.shape[0], self.q.actions, dtype=torch.bool) if mask is None else mask
        allowed = task.support(observation) if task.valid is None else torch.from_numpy(task.valid)[observation]
        if mask is None:
            return allowed
        other = allowed if task.origin == "model" else mask | ~mask.any(dim=1, keepdim=True)
        return (mask & allowed) | (~(mask & allowed).any(dim=1, keepdim=True) & other)

    def quantiles(self, observation: Tensor, steps_left: Tensor, mask: Tensor | None) -> Quantiles:
        """Learned quantiles cross. Sorting each action's gives the monotone function nearest to them."""
        raw = self.read(observation, steps_left)
        scale = self.q.return_scale
        values = scale.decode(raw.float() if scale.compress else raw.double()).double()
        if self.task.terminal is not None:  # there, nothing more is earned
            values = values * torch.from_numpy(~self.task.terminal)[observation][:, None, None]
        offsets = None if self.ladder is None else exact(self.offsets)
        values = (values if offsets is None else values + offsets).sort(dim=2).values
        return Quantiles(values, self.valid(observation, mask), offsets, self.grid.tail)

    def decide(
        self, observation: Tensor, steps_left: Tensor, mask: Tensor | None, targets: Tensor, cells: Tensor | None = None
    ) -> Decision:
        """With `cells` [B], a target that is NaN becomes the best value in that cell."""
        quantiles = self.quantiles(observation, steps_left, mask)
        rule = self.rule
        targets = quantiles.filled(targets, cells)
        worth = rule.worth(quantiles)
        regret = (worth + quantiles.sunk).amax(dim=1, keepdim=True) - worth
        return Decision(rule.choose(quantiles, targets), targets, rule.aimed(quantiles, targets), regret)

    def choose(
        self, observation: Tensor, steps_left: Tensor, mask: Tensor | None, target: Tensor
    ) -> tuple[Tensor, Tensor]:
        decision = self.decide(observation, steps_left, mask, target[:, None])
        return decision.actions[:, 0], decision.aimed[:, 0]

    def with_first_targets(
        self, observation: Tensor, steps_left: Tensor, mask: Tensor | None, target: Tensor
    ) -> Tensor:
        assert self.first_costs is not None
        quantiles = self.quantiles(observation, steps_left, mask)
        cells = (quantiles.best - exact(self.q.return_scale.typical * self.first_costs)).argmax(dim=1)
        return quantiles.filled(target[:, None], cells)[:, 0]

    @property
    def shortfall_offsets(self) -> Any:
        return self.ladder


class ProposingChooser(Chooser):
    """Its actions are mixtures of an actor's proposals. Those that agree on a limit give exactly that."""

    q: ProposingQ

    def valid(self, observation: Tensor, mask: Tensor | None) -> Tensor:
        if mask is None or self.q.choices == 1:
            return super().valid(observation, None)
        return mask[:, torch.arange(self.q.actions) // self.q.bands]

    def proposals(self, observation: Tensor, steps_left: Tensor) -> Tensor:
        device = self.q.focus.device
        return widened(self.q.proposals(observation.to(device), steps_left.to(device))).cpu()

    def played(self, amounts: Tensor) -> Tensor:
        """From the learner's amounts to those that are played, which differ under action warping."""
        focus = self.q.focus.cpu()
        if torch.compiler.is_compiling():  # a graph cannot branch
            return torch.where(focus.any(), outward(amounts, torch.where(focus.any(), focus, 1.0)), amounts)
        return outward(amounts, focus) if focus.any() else amounts

    def decide(
        self, observation: Tensor, steps_left: Tensor, mask: Tensor | None, targets: Tensor, cells: Tensor | None = None
    ) -> Decision:
        quantiles = self.quantiles(observation, steps_left, mask)
        return self.mixed(quantiles, self.proposals(observation, steps_left), quantiles.filled(targets, cells))

    def mixed(self, quantiles: Quantiles, proposals: Tensor, targets: Tensor) -> Decision:
        shares = (
            self.rule.mix(quantiles, targets)
            if self.q.choices == 1 < self.q.bands
            else self._within_a_choice(quantiles, targets)
        )
        amounts = (shares @ proposals.double()).float()
        return Decision(self.played(amounts), targets, self.rule.aimed(quantiles, targets), torch.zeros(0))

    def _within_a_choice(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """[B, K, proposals]: the rule's best proposal makes the choice, and only that choice's proposals are mixed."""
        best = self.rule.choose(quantiles, targets)
        bands = self.q.bands
        rows = (best - best % bands)[:, :, None] + torch.arange(bands)  # [B, K, bands]
        picked = (rows[..., None] == torch.arange(self.q.actions)).double()
        if bands == 1:
            return picked[:, :, 0]
        values = (picked @ quantiles.values[:, None]).flatten(0, 1)
        own = replace(quantiles, values=values, valid=torch.ones_like(values[:, :, 0], dtype=torch.bool))
        return (self.rule.mix(own, targets.reshape(-1, 1)) @ picked.flatten(0, 1)).reshape(*targets.shape, -1)

    def mix_proposals(self, *args: Any, **kwargs: Any) -> Any:
        return self.mixed(*args, **kwargs)


class LearnedValues:
    """A `Chooser` on arrays. Where states can be listed, a crowd of episodes looks its actions up in a table.

    If it is `frozen`, the Q-function will not change while it is in use, and those tables need no checking.
    """

    compiled = False  # whether kernels stand in for the chooser where they can

    def __init__(self, chooser: Chooser, frozen: bool = False) -> None:
        self.chooser = chooser
        self.frozen = frozen
        self.grid = chooser.grid
        self.depth = chooser.q.horizon or 1
        self._layers: dict[int, tuple[np.ndarray | None, StepFunctions]] = {}  # each with the values that it is for
        space = chooser.task.interface.observation_space
        self._states = 0
        if isinstance(space, spaces.Discrete) and not chooser.task.interface.actions.width and chooser.rule.has_knots:
            self._states = int(space.n)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_layers": {}}

    @property
    def way(self) -> ActingRule:
        return self.chooser.rule

    @property
    def offsets(self) -> np.ndarray | None:
        return self.chooser.offsets

    def acting_by(self, rule: ActingRule) -> Self:
        return type(self)(self.chooser.changed(rule=rule), self.frozen)

    def priced(self, price: float | None) -> Self:
        """Under its weighted rule with this price, if there is one."""
        return self if price is None else self.acting_by(type(self.way)(price))  # type: ignore[call-arg]

    def choose(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if self._states and self._looks_up(observation, steps_left, mask):
            return self.layer(steps_left).choose(observation, target)
        decision = self.decide(observation, steps_left, mask, target[:, None])
        return decision.actions[:, 0], decision.aimed[:, 0]

    def layer(self, steps_left: int) -> StepFunctions:
        if not self._states:
            raise InputError("To list a policy's actions, its acting rule needs the method `knots`.")
        steps_left = min(steps_left, self.depth)
        states = np.arange(self._states)
        values = None if self.frozen else self.read(states, steps_left)
        layers = self._layers if self._is_as_written() else {}
        known, layer = layers.get(steps_left, (None, None))
        if layer is None or not (self.frozen or np.array_equal(known, values)):  # type: ignore[arg-type]
            parts = []
            for observation in np.array_split(
                states, min(len(states), 1 + len(states) * self._state_size // _NUMBERS_AT_ONCE)
            ):
                knots = self.way.knots(self.quantiles(observation, steps_left)).numpy()
                parts.append((knots, self.decide(observation, steps_left, None, knots).actions))
            knots, actions = map(np.concatenate, zip(*parts, strict=True))
            layer = StepFunctions.from_grid(knots, actions)
            layers[steps_left] = values, layer
        return layer

    def decide(
        self,
        observation: np.ndarray,
        steps_left: int | np.ndarray,
        mask: np.ndarray | None,
        targets: np.ndarray,
        cells: np.ndarray | None = None,
    ) -> Decision:
        decision = self._call(self.chooser.decide, observation, steps_left, mask, targets, cells)
        return Decision(*(each.numpy() for each in decision))

    def with_first_targets(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, target: np.ndarray
    ) -> np.ndarray:
        if not np.isnan(target).any():
            return target
        return self._call(self.chooser.with_first_targets, observation, steps_left, mask, target).numpy()

    def quantiles(
        self, observation: np.ndarray, steps_left: int | np.ndarray, mask: np.ndarray | None = None
    ) -> Quantiles:
        return self._call(self.chooser.quantiles, observation, steps_left, mask)

    def read(self, observation: np.ndarray, steps_left: int | np.ndarray) -> np.ndarray:
        return self._call(self.chooser.read, observation, steps_left).numpy()

    def valid(self, observation: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        with torch.no_grad():
            return self.chooser.valid(torch.tensor(observation), None if mask is None else torch.tensor(mask)).numpy()

    def proposals(self, observation: np.ndarray, steps_left: int) -> np.ndarray:
        chooser: Any = self.chooser
        return chooser.played(self._call(chooser.proposals, observation, steps_left)).numpy()

    def at_start(self, starts: Any) -> Quantiles:
        """`starts` has the first observations of some episodes, with their masks and weights."""
        return self.quantiles(starts.observation, self.chooser.task.steps, starts.mask)

    def start(self, starts: Any) -> Distribution:
        """The predicted quantile function at the start."""
        return start_mixture(self.way.expected(self.at_start(starts)).numpy(), starts.weight, self.grid.masses)

    def quantile_function(
        self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, levels: np.ndarray
    ) -> np.ndarray:
        """[B, K]: the quantiles of the return that is still to come, at these `levels`."""
        quantiles = self.quantiles(observation, steps_left, mask)
        values = self.way.expected(quantiles).numpy()
        offsets = self.offsets
        known = np.tile(self.grid.levels, (len(values), 1))
        if offsets is not None:  # the slope of the least shortfall in its target is the chance of missing that
            best = quantiles.best.numpy()
            known = np.sort(np.diff(offsets) / np.maximum(np.diff(best), np.diff(offsets)))
            values = (best[:, 1:] + best[:, :-1]) / 2
        return np.array([np.interp(levels, *row) for row in zip(known, values, strict=True)])

    def crossing_rate(self, starts: Any) -> float:
        """The share of neighbouring levels in the wrong order: in all of a known model's states, else at the starts."""
        task = self.chooser.task
        observation, mask = (
            (starts.observation, starts.mask) if task.valid is None else (np.arange(len(task.valid)), None)
        )
        crossed = np.diff(self.read(observation, task.steps)) < 0
        return float(crossed.mean(axis=2)[self.valid(observation, mask)].mean())

    @property
    def _state_size(self) -> int:
        """The numbers that it takes to work out one state's actions."""
        return max(self.grid.cells + self.chooser.q.actions, 128) * self.chooser.q.actions * self.grid.cells

    def _is_as_written(self) -> bool:
        """Once the way to choose is patched, its knots and the tables made from them no longer say what it plays."""
        return self.way.has_knots and originals.Code(functional, type(self.way), type(self.chooser)).unchanged()

    def _looks_up(self, observation: np.ndarray, steps_left: int, mask: np.ndarray | None) -> bool:
        valid = self.chooser.task.valid
        cheap = self.frozen and valid is not None and (self.depth == 1 or steps_left in self._layers)
        if not ((cheap or len(observation) > _CROWD * self._states) and self._is_as_written()):
            return False
        return mask is None or (valid is not None and np.array_equal(mask, valid[observation]))

    @torch.no_grad()
    def _call(
        self, method: Any, observation: np.ndarray, steps_left: int | np.ndarray, *more: np.ndarray | None
    ) -> Any:
        arrays = observation, np.full(len(observation), steps_left), *more
        with _evaluating(self.chooser.q):
            return method(*(None if each is None else torch.tensor(each) for each in arrays))

    @property
    def rule(self) -> Any:
        return self.way

    def with_rule(self, *args: Any, **kwargs: Any) -> Any:
        return self.acting_by(*args, **kwargs)

    def with_price(self, *args: Any, **kwargs: Any) -> Any:
        return self.priced(*args, **kwargs)

    def start_quantiles(self, *args: Any, **kwargs: Any) -> Any:
        return self.at_start(*args, **kwargs)

    def start_distribution(self, *args: Any, **kwargs: Any) -> Any:
        return self.start(*args, **kwargs)


@contextmanager
def _evaluating(q: nn.Module) -> Iterator[None]:
    """A user's loop may leave its Q-function in training mode, and dropout must not reach a policy."""
    training = [module for module in q.modules() if module.training] if q.training else []
    for module in training:
        module.training = False
    try:
        yield
    finally:
        for module in training:
            module.training = True


def task_of(q: QFunction, gamma: float, env: Any) -> TaskInfo:
    """What can be told from a Q-function in a user's own loop, and from their environment if they give one."""
    prefix = "single_" if hasattr(env, "single_observation_space") else ""
    choices = getattr(q, "choices", 1) > 1
    if env is None:
        interface = Interface.of(*q.spaces_expected(), choices)
    elif hasattr(env, f"{prefix}observation_space"):
        interface = Interface.of(
            getattr(env, f"{prefix}observation_space"), getattr(env, f"{prefix}action_space"), choices
        )
    else:
        raise InputError(f"env must be a Gymnasium environment; got {env!r:.100}.")
    check_fits(q, interface)
    return TaskInfo(interface, gamma, q.horizon, q.horizon or 1, origin="loop")


def check_fits(q: QFunction, interface: Interface) -> None:
    own = Interface.of(*q.spaces_expected()).actions
    actions = interface.actions
    if (getattr(q, "choices", own.count), own.width) != (actions.count, actions.width):
        raise InputError(f"The Q-function is for actions like {own.space}, and the environment's are {actions.space}.")


infer_task = task_of
check_actions_match = check_fits

originals.remember(__name__)
