"""A chooser turns a Q-function's values into actions. It is written in torch: Python runs it, and ONNX exports it."""

import dataclasses
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from varq_torch.losses import upcast_half
from varq_torch.nn.base import QFunction
from varq_torch.nn.proposing import ProposingQ
from varq_torch.nn.warping import warp
from varq_torch.policies.player import ArrayOrTensor
from varq_torch.policies.rules import ActingRule, Quantiles, as_float64
from varq_torch.policies.task import Origin, TaskInfo
from varq_torch.support.levels import Grid


class Decision(NamedTuple):
    """A decision holds what is chosen for B observations, with K targets each.

    Attributes:
        actions: Indices [B, K], or continuous actions [B, K, dimension] from −1 to 1.
        targets: [B, K], the targets with any NaN filled in.
        reset_targets: [B, K], what the targets become if the policy resets them.
        regret: [B, actions], by how much each action's `ActingRule.worth` falls short of the best valid action's. It
            is empty for continuous actions.
    """

    actions: ArrayOrTensor
    targets: ArrayOrTensor
    reset_targets: ArrayOrTensor
    regret: ArrayOrTensor

    @property
    def aimed(self) -> ArrayOrTensor:
        """This is `reset_targets`, under the name that it has in release 0.4."""
        return self.reset_targets


class Chooser(nn.Module):
    """A chooser reads a Q-function on a fixed grid of levels, so that the same input always gives the same action.

    Its methods take packed observations [B, ...], the steps left [B], and an action mask [B, actions] or None.

    Args:
        q: The Q-function.
        grid: The levels at which it is read.
        task: The task, which may rule out actions and end episodes.
        rule: The acting rule.
        first_costs: [J], in typical returns. An episode that has no first target takes the value of the cell in which
            the value less this cost is highest.
        shortfall_offsets: [J], in typical returns. They are given if the cells hold shortfalls and not quantiles.
    """

    def __init__(
        self,
        q: QFunction,
        grid: Grid,
        task: TaskInfo,
        rule: ActingRule,
        first_costs: np.ndarray | None = None,
        shortfall_offsets: np.ndarray | None = None,
    ) -> None:
        super().__init__()
        self.q = q
        self.grid = grid
        self.task = task
        self.rule = rule
        self.first_costs = first_costs
        self.shortfall_offsets = shortfall_offsets

    def replace(self, **changes: object) -> Self:
        """Return a new chooser with some constructor arguments changed. It shares all the others, including `q`."""
        arguments: dict[str, Any] = {
            "q": self.q,
            "grid": self.grid,
            "task": self.task,
            "rule": self.rule,
            "first_costs": self.first_costs,
            "shortfall_offsets": self.shortfall_offsets,
        }
        arguments.update(changes)
        return type(self)(**arguments)

    changed = replace  # Release 0.4 has it under this name.

    @property
    def ladder(self) -> np.ndarray | None:
        """This is `shortfall_offsets`, under the name that it has in release 0.4."""
        return self.shortfall_offsets

    @property
    def offsets(self) -> np.ndarray | None:
        """These are the `shortfall_offsets` in the rewards' units, which are added to the cells' values."""
        if self.shortfall_offsets is None:
            return None
        return self.q.return_scale.typical * self.shortfall_offsets

    def read(self, observation: Tensor, steps_left: Tensor) -> Tensor:
        """Return the Q-function's raw values [B, actions, J] on the CPU, unsorted and in its own units."""
        weight = next(self.q.parameters())
        dtype = torch.float64 if weight.itemsize > 4 else torch.float32
        levels = torch.from_numpy(self.grid.levels).to(weight.device, dtype)
        values = self.q(observation.to(weight.device), levels, steps_left.to(weight.device))
        return upcast_half(values.mT).contiguous().cpu()

    def valid(self, observation: Tensor, mask: Tensor | None) -> Tensor:
        """Return flags [B, actions] for the actions that both the mask and the task's model or log allow.

        If they have none in common, a model overrules the mask, since it has no other actions. A log gives way to it.
        """
        task = self.task
        if task.valid is not None:
            allowed = torch.from_numpy(task.valid)[observation]
        elif task.support is not None:
            allowed = task.support(observation)
        elif mask is not None:
            return mask
        else:
            return torch.ones(observation.shape[0], self.q.actions, dtype=torch.bool)

        if mask is None:
            return allowed
        if task.origin == Origin.MODEL:
            fallback = allowed
        else:
            fallback = mask | ~mask.any(dim=1, keepdim=True)
        both = mask & allowed
        return both | (~both.any(dim=1, keepdim=True) & fallback)

    def quantiles(self, observation: Tensor, steps_left: Tensor, mask: Tensor | None) -> Quantiles:
        """Return the values in the rewards' units, as an acting rule reads them.

        Learned quantiles may cross. Each action's are sorted, which gives the monotone function nearest to them.
        """
        raw = self.read(observation, steps_left)
        scale = self.q.return_scale
        raw = raw.float() if scale.compress else raw.double()
        values = scale.decode(raw).double()

        if self.task.terminal is not None:  # Nothing more is earned in a terminal state.
            goes_on = torch.from_numpy(~self.task.terminal)[observation]
            values = values * goes_on[:, None, None]

        offsets = None
        if self.offsets is not None:
            offsets = as_float64(self.offsets)
            values = values + offsets
        return Quantiles(values.sort(dim=2).values, self.valid(observation, mask), offsets, self.grid.tail)

    def decide(
        self, observation: Tensor, steps_left: Tensor, mask: Tensor | None, targets: Tensor, cells: Tensor | None = None
    ) -> Decision:
        """Choose an action for each of `targets` [B, K].

        With `cells` [B], a target that is NaN first becomes the best value in that cell.
        """
        quantiles = self.quantiles(observation, steps_left, mask)
        targets = quantiles.filled(targets, cells)

        action_values = self.rule.worth(quantiles)
        best_value = (action_values + quantiles.sunk).amax(dim=1, keepdim=True)
        return Decision(
            actions=self.rule.choose(quantiles, targets),
            targets=targets,
            reset_targets=self.rule.aimed(quantiles, targets),
            regret=best_value - action_values,
        )

    def choose(
        self, observation: Tensor, steps_left: Tensor, mask: Tensor | None, target: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Return the action and the reset target for one target [B] each. A `Player` calls this in an ONNX graph."""
        decision = self.decide(observation, steps_left, mask, target[:, None])
        return decision.actions[:, 0], decision.reset_targets[:, 0]

    def with_first_targets(
        self, observation: Tensor, steps_left: Tensor, mask: Tensor | None, target: Tensor
    ) -> Tensor:
        """Return `target` [B] with each NaN replaced by the first target that `first_costs` picks for its episode."""
        assert self.first_costs is not None
        quantiles = self.quantiles(observation, steps_left, mask)
        costs = as_float64(self.q.return_scale.typical * self.first_costs)
        cells = (quantiles.best - costs).argmax(dim=1)
        return quantiles.filled(target[:, None], cells)[:, 0]


class ProposingChooser(Chooser):
    """This chooser plays a weighted mean of an actor's proposals, for continuous actions.

    Proposals that agree on a bound of the action space give exactly that bound.
    """

    q: ProposingQ

    def valid(self, observation: Tensor, mask: Tensor | None) -> Tensor:
        """Return flags [B, proposals]. The `mask` [B, choices] applies to all the proposals of each choice."""
        if mask is None or self.q.choices == 1:
            return super().valid(observation, None)
        choice_of_each_proposal = torch.arange(self.q.actions) // self.q.bands
        return mask[:, choice_of_each_proposal]

    def proposals(self, observation: Tensor, steps_left: Tensor) -> Tensor:
        """Return the actor's proposals [B, proposals, dimension] on the CPU, before any action warping."""
        device = self.q.focus.device
        proposals = self.q.proposals(observation.to(device), steps_left.to(device))
        return upcast_half(proposals).cpu()

    def apply_warping(self, actions: Tensor) -> Tensor:
        """Convert the learner's actions to those that are played, which differ only under action warping."""
        warping = self.q.focus.cpu()
        is_warped = warping.any()
        if torch.compiler.is_compiling():
            # A graph cannot branch, so it computes both. The ones keep the unused side from dividing by 0.
            warped = warp(actions, torch.where(is_warped, warping, 1.0))
            return torch.where(is_warped, warped, actions)
        if is_warped:
            return warp(actions, warping)
        return actions

    def decide(
        self, observation: Tensor, steps_left: Tensor, mask: Tensor | None, targets: Tensor, cells: Tensor | None = None
    ) -> Decision:
        quantiles = self.quantiles(observation, steps_left, mask)
        proposals = self.proposals(observation, steps_left)
        return self.mix_proposals(quantiles, proposals, quantiles.filled(targets, cells))

    def mix_proposals(self, quantiles: Quantiles, proposals: Tensor, targets: Tensor) -> Decision:
        """Blend `proposals` [B, proposals, dimension] into one action for each of `targets` [B, K]."""
        if self.q.choices == 1 and self.q.bands > 1:
            weights = self.rule.mix(quantiles, targets)
        else:
            weights = self._weights_within_a_choice(quantiles, targets)

        actions = (weights @ proposals.double()).float()
        return Decision(self.apply_warping(actions), targets, self.rule.aimed(quantiles, targets), torch.zeros(0))

    # Release 0.4 has these under other names.
    played = apply_warping
    mixed = mix_proposals

    def _weights_within_a_choice(self, quantiles: Quantiles, targets: Tensor) -> Tensor:
        """Return weights [B, K, proposals] that blend only the proposals of one choice: that of the best proposal."""
        best = self.rule.choose(quantiles, targets)
        bands = self.q.bands
        first_of_choice = best - best % bands
        rows = first_of_choice[:, :, None] + torch.arange(bands)  # [B, K, bands]
        selector = (rows[..., None] == torch.arange(self.q.actions)).double()  # [B, K, bands, proposals]
        if bands == 1:
            return selector[:, :, 0]

        # Each pair of an observation and a target becomes a row of its own, which holds just that choice's proposals.
        values = (selector @ quantiles.values[:, None]).flatten(0, 1)  # [B · K, bands, J]
        all_valid = torch.ones_like(values[:, :, 0], dtype=torch.bool)
        of_choice = dataclasses.replace(quantiles, values=values, valid=all_valid)
        band_weights = self.rule.mix(of_choice, targets.reshape(-1, 1))
        return (band_weights @ selector.flatten(0, 1)).reshape(*targets.shape, -1)
