"""`PolicyGraph` does in torch what `Policy.step` does in Python, so that the whole of it can be exported."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from gymnasium import Space, spaces
from torch import Tensor, nn

from varq_torch.nn.custom import unwrap
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.onnx.metadata import action_outputs, integer_state_inputs
from varq_torch.policies.player import Player, Values
from varq_torch.policies.rules import as_float64
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.actions import ContinuousActions, DiscreteActions
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.structure import discrete_starts, flat_size, numeric_leaves

# The example batch has this size, since torch would fix a size of 0 or 1 in the graph.
_EXAMPLE_ROWS = 3


class PolicyGraph(nn.Module):
    """This module puts a `Player` and its chooser between the inputs and the outputs of the ONNX file.

    A graph keeps no state, so the caller passes a memory [B, 2] from step to step. It holds the number of steps that
    each episode has played, and its target.

    Attributes:
        example_inputs: An example of each input, by its name and in the order in which `forward` takes them.
    """

    def __init__(self, task: TaskInfo, player: Player) -> None:
        super().__init__()
        # The player gets a chooser in place of its values, since that has the same `choose`, on tensors.
        self.chooser: Any
        if isinstance(player.values, LearnedValues):
            chooser = player.values.chooser
            self.support = task.support  # The exporter finds only the weights of submodules.
            self.chooser = chooser.replace(q=_unwrap_all(copy.deepcopy(chooser.q).cpu()))
        else:
            self.chooser = _SolvedChooser(player.values)
        self._player = replace(player, values=self.chooser)
        self._steps = task.steps

        interface = task.interface
        self._packer = _Packer(interface)
        self._codec = interface.actions
        if isinstance(self._codec, DiscreteActions):
            self._action_outputs = torch.from_numpy(action_outputs(self._codec).astype(np.int64))

        self.example_inputs = _example_observation(interface)
        self.example_inputs["reward"] = torch.zeros(_EXAMPLE_ROWS).double()
        if isinstance(self._codec, DiscreteActions) or interface.masked or interface.mask_key:
            self.example_inputs["action_mask"] = torch.ones(_EXAMPLE_ROWS, self._codec.count).bool()
        self.example_inputs["memory"] = torch.zeros(_EXAMPLE_ROWS, 2).double()
        self._input_names = list(self.example_inputs)

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Return the environment's actions and the next memory, for inputs like the `example_inputs`."""
        named = dict(zip(self._input_names, inputs, strict=True))
        reward = named["reward"]
        steps_played = named["memory"][:, 0]
        last_target = named["memory"][:, 1]

        player = self._player
        is_first_step = steps_played == 0
        first_target = as_float64(player.first_target or 0.0)
        target = torch.where(is_first_step, first_target, player.next_targets(last_target, reward, as_float64))

        packed = self._packer.pack(named)
        is_good = self._packer.is_in_space(packed) & (reward.isfinite() | is_first_step)
        steps_played = steps_played + _zeros_or_fail(is_good)
        steps_left = (self._steps - steps_played.long()).clamp(min=1)

        mask = named.get("action_mask")
        if mask is not None:
            mask = mask | ~mask.any(dim=1, keepdim=True)  # A finished episode may have no valid action.

        action, target = player.act(target, packed, steps_left, mask)
        return self._decode(action), torch.stack([steps_played + 1, target], dim=1)

    def _decode(self, action: Tensor) -> Tensor:
        """Convert the learner's actions to the environment's."""
        if not isinstance(self._codec, ContinuousActions):
            return self._action_outputs[action]

        flat = self._codec.to_env_units(action.double(), as_float64)
        space = self._codec.space
        if space.shape is None:  # The parts of a Dict or a Tuple stay side by side.
            return flat
        dtype = torch.from_numpy(np.zeros(0, space.dtype)).dtype
        return flat.reshape(-1, *space.shape).to(dtype)


class _Packer(nn.Module):
    """This module does for the graph's inputs what `Interface.pack` does in Python."""

    def __init__(self, interface: Interface) -> None:
        super().__init__()
        space = interface.observation_space
        self._features = interface.features
        self._value_counts = torch.from_numpy(_value_counts(space)).float()

        state_ids = integer_state_inputs(interface)
        self._state_ids = None if state_ids is None else torch.from_numpy(state_ids)

        self._dtype = torch.float32
        if isinstance(space, spaces.Discrete):
            self._dtype = torch.int64
        elif isinstance(space, spaces.Box) and space.dtype == np.uint8:
            self._dtype = torch.uint8

        shift = discrete_starts(space)
        if interface.offset is not None:
            shift = shift + interface.offset
        if isinstance(space, spaces.Discrete | spaces.Box):
            shift = shift.reshape(space.shape)
        self._shift = torch.from_numpy(shift) if shift.any() else None

    def pack(self, inputs: dict[str, Tensor]) -> Tensor:
        """Return the packed observations [B, ...], from the graph's inputs "observation" and "words"."""
        if self._features:
            observation = self._features.encode(inputs.get("observation"), inputs.get("words"), torch)
        else:
            observation = inputs["observation"]

        if self._state_ids is not None:
            observation = _find_states(observation, self._state_ids)
        if self._shift is not None:
            observation = observation - self._shift
        return observation.to(self._dtype)

    def is_in_space(self, packed: Tensor) -> Tensor:
        """Return a flag [B] for each observation whose ids are in range and whose other numbers are finite."""
        flat = packed.reshape(packed.shape[0], -1).float()
        is_id = (flat >= 0) & (flat < self._value_counts) & (flat == flat.floor())

        # The flags become numbers, because ONNX Runtime has no Where for booleans.
        is_good = torch.where(self._value_counts > 0, is_id.float(), flat.isfinite().float())
        return is_good.amin(dim=1) >= 1


class _SolvedChooser(nn.Module):
    """This module is `SolvedValues.choose` on tensors. It bisects all the layers' step functions, laid end to end."""

    def __init__(self, values: Values) -> None:
        super().__init__()
        layers = [values.layer(steps_left) for steps_left in range(1, values.depth + 1)]
        self._values = torch.from_numpy(np.concatenate([layer.values for layer in layers]))
        self._actions = torch.from_numpy(np.concatenate([layer.actions for layer in layers])).long()

        sizes = np.array([np.diff(layer.first) for layer in layers])  # [layers, states]
        self._last = torch.from_numpy(sizes.cumsum().reshape(sizes.shape) - 1)
        self._first = self._last + 1 - torch.from_numpy(sizes)

        # A graph cannot stop early, so every state gets as many rounds as the longest needs.
        self._rounds = int(sizes.max()).bit_length()

    def choose(self, state: Tensor, steps_left: Tensor, mask: Tensor | None, target: Tensor) -> tuple[Tensor, Tensor]:
        """Return the action and the value of each state's lowest entry that reaches the target, or else of its last."""
        layer = steps_left.clamp(max=self._first.shape[0]) - 1
        low = self._first[layer, state]
        high = self._last[layer, state]
        for _ in range(self._rounds):
            middle = (low + high) // 2
            falls_short = (self._values[middle] < target) & (low < high)
            low = torch.where(falls_short, middle + 1, low)
            high = torch.where(falls_short, high, middle)
        return self._actions[low], self._values[low]


def _example_observation(interface: Interface) -> dict[str, Tensor]:
    """Return examples of the inputs that hold the observation. For a log with words there may be two."""
    features = interface.features
    if features:
        inputs = {}
        if features.number_names:
            inputs["observation"] = torch.zeros(_EXAMPLE_ROWS, len(features.number_names)).double()
        if features.categorical:
            inputs["words"] = torch.zeros(_EXAMPLE_ROWS, len(features.categorical)).long()
        return inputs

    space = interface.observation_space
    state_ids = integer_state_inputs(interface)
    has_offset = interface.offset is not None  # An offset must come off before anything is rounded to float32.
    if state_ids is not None and state_ids.ndim == 2:
        example = np.tile(state_ids[0], (_EXAMPLE_ROWS, 1))
    elif isinstance(space, spaces.Discrete):
        example = np.full(_EXAMPLE_ROWS, space.start, np.int64)
    elif isinstance(space, spaces.Box):
        example = np.zeros((_EXAMPLE_ROWS, *space.shape), np.float64 if has_offset else space.dtype)
    else:
        example = np.tile(discrete_starts(space), (_EXAMPLE_ROWS, 1)).astype(np.float64 if has_offset else np.float32)
    return {"observation": torch.from_numpy(example)}


def _value_counts(space: Space) -> np.ndarray:
    """Return the number of values that each column of the flattened space can take, or 0 if it holds no ids."""
    counts = []
    for _, leaf in numeric_leaves(space):
        if isinstance(leaf, spaces.Discrete):
            counts.append(np.array([leaf.n]))
        elif isinstance(leaf, spaces.MultiDiscrete):
            counts.append(leaf.nvec.ravel())
        else:
            counts.append(np.zeros(flat_size(leaf), np.int64))
    return np.concatenate(counts)


def _find_states(observation: Tensor, state_ids: Tensor) -> Tensor:
    """Return the index [B] of each observation among a log's `state_ids`. Any other id is the state after them."""
    matches = observation[:, None] == state_ids
    if matches.ndim > 2:
        matches = matches.all(dim=2)
    unseen = torch.ones_like(matches[:, :1])
    return torch.cat([matches, unseen], dim=1).int().argmax(dim=1)


def _zeros_or_fail(is_good: Tensor) -> Tensor:
    """Return zeros [B]. A graph cannot raise an error, so a bad row makes the runtime fail by reading past an end."""
    return as_float64([0.0]).index_select(0, (~is_good).long())


def _unwrap_all(module: nn.Module) -> nn.Module:
    """Remove, in place, every `torch.compile` and `DataParallel` inside a module. torch cannot export through them."""
    for name, child in module.named_children():
        setattr(module, name, _unwrap_all(unwrap(child)))
    return module
