"""A whole policy as one ONNX graph. docs/reference/onnx.md says how to call it."""

import copy
import json
import logging
import unicodedata
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import cache
from importlib.util import find_spec
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

import varq_torch
from varq_torch.datafiles.cells import GAP
from varq_torch.nn.base import digest_of
from varq_torch.nn.custom import unwrapped
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Goal, metadata_file
from varq_torch.policies.rules import exact
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.spaces.features import SEPARATOR, Feature
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.observations import UNKNOWN, leaves, lowest_ids, position_names, width
from varq_torch.support.errors import InputError
from varq_torch.support.files import check_new_file, write_file

_PADDING = r"[\s\p{Z}\x0b\x1c-\x1f\x85]*"  # what str.strip removes


def write_onnx(path: Path, task: TaskInfo, player: Player, goal: Goal, measured: dict[str, Any] | None) -> None:
    """Write the graph, and its metadata beside it: JavaScript's runtime cannot read those from the graph."""
    check_new_file(path)
    beside = metadata_file(path)
    provenance = _provenance(player, goal, measured)
    graph = as_onnx(task, player, provenance)
    write_file(beside, f"{json.dumps(_legend(task) | provenance, ensure_ascii=False, indent=2)}\n".encode())
    write_file(path, graph)


def as_onnx(task: TaskInfo, player: Player, more: dict[str, Any] | None = None) -> bytes:
    if task.interface.observation_space == UNKNOWN:
        raise InputError("To be exported, the policy needs its spaces: algorithm.policy(env=...), or calibrate it.")
    graph = _Graph(task, player).eval()
    actions = task.interface.actions
    example = graph.example | {"reward": torch.zeros(3).double()}
    if not actions.width or task.interface.masked or task.interface.mask_key:
        example["action_mask"] = torch.ones(3, actions.count).bool()
    example["memory"] = torch.zeros(3, 2).double()
    batch = {"inputs": ({0: torch.export.Dim("batch")},) * len(example)}
    disabled = logging.root.manager.disable
    logging.disable(max(disabled, logging.WARNING))  # the exporter talks of packages that are not needed
    try:
        with warnings.catch_warnings(action="ignore"):
            program = torch.export.export(graph, tuple(example.values()), dynamic_shapes=batch, strict=False)
            exported: Any = torch.onnx.export(
                program,
                input_names=list(example),
                output_names=["action", "next_memory"],
                dynamo=True,
                opset_version=20,
                verbose=False,
                optimize=False,
            )
    except (RuntimeError, ValueError, TypeError) as error:
        raise InputError(
            "torch cannot export the network for any batch size. In forward, write x.shape[0] for len(x), and do not "
            f"branch on a tensor's values. {str(error).strip().splitlines()[0]}"
        ) from error
    finally:
        logging.disable(disabled)
    _spell_out_casts(model := exported.model_proto)
    for node in model.graph.node:
        del node.metadata_props[:]  # stack traces, with local paths
    for key, value in (_legend(task) | (more or {})).items():
        model.metadata_props.add(key=key, value=json.dumps(value, ensure_ascii=False))
    inputs = {name: each.numpy() for name, each in example.items()}
    if "words" in inputs and task.interface.features:
        _take_words(model, task.interface.features.worded)
        inputs["words"] = inputs["words"].astype(str).astype(object)
    _check_playable(content := model.SerializeToString(), inputs)
    return content


def _provenance(player: Player, goal: Goal, measured: dict[str, Any] | None) -> dict[str, Any]:
    """What the policy is for, and where it came from."""
    facts: dict[str, Any] = {
        "measure": goal.risk,
        "alpha": goal.alpha,
        "limit": goal.limit,
        "threshold": goal.threshold,
    }
    run = goal.notes.get("run")
    if run and isinstance(player.values, LearnedValues):
        run = run | {"weights": digest_of(player.values.chooser.q)}
    return facts | {"measured": measured, "run": run, "varq_torch": varq_torch.__version__}


def _legend(task: TaskInfo) -> dict[str, Any]:
    """What each position and id is. docs/reference/onnx.md lists the keys."""
    interface = task.interface
    space = task.interface.observation_space
    actions = task.interface.actions
    legend: dict[str, Any] = {"gamma": task.gamma, "horizon": task.horizon}
    if isinstance(actions, ContinuousActions):
        names = position_names(actions.space, "action")
        legend["amounts"] = {"names": names, "low": actions.low.tolist(), "high": actions.high.tolist()}
        legend["amounts"]["whole"] = (actions.whole > 0).tolist()
    else:
        members = actions.members(numbers := np.arange(actions.count))
        shown = task.action_names if actions.simple and task.action_names is not None else members
        outputs = numbers if members.dtype.kind == "U" else members
        legend["actions"] = {"ids": shown.tolist(), "outputs": outputs.tolist()}
    if isinstance(space, spaces.Discrete):
        listed = np.arange(space.n) + space.start if task.state_names is None else task.state_names
        ids = listed if interface.state_ids is None else interface.state_ids
        own = interface.state_ids is not None and ids.dtype.kind == "i"
        inputs = ids if own else np.arange(len(ids)) + space.start
        legend["states"] = {
            "ids": ids.tolist(),
            "inputs": (inputs if (parts := _whole_parts(interface)) is None else parts).tolist(),
        }
    if interface.columns or not isinstance(space, spaces.Discrete | spaces.Box):
        legend["observation"] = interface.names
    if interface.features and interface.features.worded:
        legend["words"] = {column.name: column.words for column in interface.features.worded}
    return legend


def _take_words(model: Any, columns: list[Feature]) -> None:
    """torch knows no text, so the graph was given each word's code. Put `Feature.code` before it, as patterns."""
    from onnx import TensorProto, helper, numpy_helper

    next(each for each in model.graph.input if each.name == "words").type.tensor_type.elem_type = TensorProto.STRING
    for node in model.graph.node:
        node.input[:] = ["word_codes" if name == "words" else name for name in node.input]
    nodes: list[Any] = []

    def add(kind: str, *inputs: str, **attributes: Any) -> str:
        nodes.append(helper.make_node(kind, inputs, [f"words_{len(nodes)}"], **attributes))
        return nodes[-1].output[0]

    def constant(numbers: list[int]) -> str:
        return add("Constant", value=numpy_helper.from_array(np.array(numbers, np.int64)))

    codes = []
    for place, column in enumerate(columns):
        cells = add("Gather", "words", constant([place]), axis=1)
        patterns = [*map(_spellings, column.words), f"(?i:{GAP.pattern})", "(?s:.*)"]
        matches = [add("RegexFullMatch", cells, pattern=f"{_PADDING}{each}{_PADDING}") for each in patterns]
        first = add("ArgMax", add("Cast", add("Concat", *matches, axis=1), to=TensorProto.INT32), axis=1)
        codes.append(add("Gather", constant([column.code(word) or 0 for word in (*column.words, "nan", "\0")]), first))
    nodes.append(helper.make_node("Concat", codes, ["word_codes"], axis=1))
    for node in reversed(nodes):
        model.graph.node.insert(0, node)


def _spellings(word: str) -> str:
    """A pattern for the texts whose composed form (NFC) is this word."""
    letters: list[str] = []
    for character in word:
        if letters and unicodedata.combining(character):
            letters[-1] += character
        else:
            letters.append(character)
    pattern = ""
    for letter in letters:
        parts = unicodedata.normalize("NFD", letter)
        orders = map("".join, permutations(parts)) if len(parts) <= 4 else [parts]
        forms = {unicodedata.normalize("NFC", each[:cut]) + each[cut:] for each in orders for cut in range(len(each))}
        forms = {each for each in forms if unicodedata.normalize("NFC", each) == letter} | {letter}
        escaped = ("".join(f"\\x{{{ord(each):x}}}" for each in form) for form in [*forms, *_synonyms().get(letter, ())])
        pattern += f"(?:{'|'.join(sorted(escaped))})"
    return pattern


@cache
def _synonyms() -> dict[str, list[str]]:
    """The characters that stand for another, as the ohm sign does for omega."""
    found: dict[str, list[str]] = {}
    for character in map(chr, range(0x30000)):
        if not unicodedata.is_normalized("NFC", character):
            found.setdefault(unicodedata.normalize("NFC", character), []).append(character)
    return found


def _whole_parts(interface: Interface) -> np.ndarray | None:
    """[states, columns], for a log's state of several columns of whole numbers."""
    with suppress(ValueError, OverflowError):
        if interface.state_ids is not None and len(interface.columns or ()) > 1:
            return np.array([list(map(int, name.split(SEPARATOR))) for name in interface.state_ids.tolist()], np.int64)
    return None


def _check_playable(content: bytes, inputs: dict[str, np.ndarray]) -> None:
    """torch exports some operations that ONNX Runtime lacks, above all in float64."""
    if find_spec("onnxruntime"):
        import onnxruntime

        options = onnxruntime.SessionOptions()
        options.log_severity_level = 4
        options.intra_op_num_threads = 1
        try:
            onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"]).run(None, inputs)
        except Exception as error:  # its errors share no other base
            raise InputError(
                f"ONNX Runtime cannot play the network. It lacks many operations outside float32. {error}"
            ) from None


def _spell_out_casts(model: Any) -> None:
    """ONNX Runtime warns of every CastLike of a constant, which it cannot fold."""
    import onnx

    typed = onnx.shape_inference.infer_shapes(model).graph
    kinds = {each.name: each.type.tensor_type.elem_type for each in (*typed.input, *typed.value_info)}
    for node in model.graph.node:
        if node.op_type == "CastLike" and (kind := kinds.get(node.input[1])):
            node.op_type = "Cast"
            node.attribute.append(onnx.helper.make_attribute("to", kind))
            del node.input[1]


class _Graph(nn.Module):
    """A `Player` and its chooser, between the file's inputs and outputs. A memory holds the steps and the target."""

    def __init__(self, task: TaskInfo, player: Player) -> None:
        super().__init__()
        if isinstance(player.values, LearnedValues):
            chooser = player.values.chooser
            self.support = task.support
            self.chooser: Any = chooser.changed(q=_unwrapped_throughout(copy.deepcopy(chooser.q).cpu()))
        else:
            self.chooser = _Solved(player.values)
        self._player = replace(player, values=self.chooser)
        self._horizon = task.steps
        interface = task.interface
        space = interface.observation_space
        ids = interface.state_ids
        self._ids = torch.from_numpy(ids) if ids is not None and ids.dtype.kind == "i" else None
        self._actions = actions = interface.actions
        if not actions.width:
            members = actions.members(numbers := np.arange(actions.count))
            self._members = torch.from_numpy((numbers if members.dtype.kind == "U" else members).astype(np.int64))
        starts = lowest_ids(space)
        counts = [
            np.resize(getattr(leaf, "nvec", leaf.n if isinstance(leaf, spaces.Discrete) else 0), width(leaf))
            for _, leaf in leaves(space)
        ]
        self._counts = torch.from_numpy(np.concatenate(counts)).float()  # of each Discrete part; 0 for a number
        shift = starts + (0 if interface.offset is None else interface.offset)
        if isinstance(space, spaces.Discrete):
            example = np.full(3, space.start, np.int64)
            self._packed = torch.int64
        elif isinstance(space, spaces.Box):
            example = np.zeros((3, *space.shape), space.dtype if interface.offset is None else np.float64)
            self._packed = torch.uint8 if space.dtype == np.uint8 else torch.float32
        else:
            example = np.tile(starts, (3, 1)).astype(np.float32 if interface.offset is None else np.float64)
            self._packed = torch.float32
        self._shift = torch.from_numpy(shift.reshape(example.shape[1:])) if shift.any() else None
        self.example = {"observation": torch.from_numpy(example)}
        self._features = interface.features
        if features := self._features:
            raw = torch.zeros(3, len(features.numbers)).double(), torch.zeros(3, len(features.worded)).long()
            self.example = {
                name: each for name, each in zip(("observation", "words"), raw, strict=True) if each.numel()
            }
        elif (parts := _whole_parts(interface)) is not None:
            self._ids = torch.from_numpy(parts)
            self.example = {"observation": torch.from_numpy(parts[[0, 0, 0]])}

    def forward(self, *inputs: Tensor) -> tuple[Tensor, Tensor]:
        seen, (reward, *masks, memory) = inputs[: len(self.example)], inputs[len(self.example) :]
        observation = seen[0]
        if features := self._features:
            observation = features.encoded(observation, seen[-1], torch)
        action_mask = masks[0] if masks else torch.ones_like(memory[:, :1], dtype=torch.bool)
        player = self._player
        played = memory[:, 0]
        target = torch.where(played == 0, exact(player.first_target or 0.0), player.after(memory[:, 1], reward, exact))
        if self._ids is not None:  # any other id is the state after them
            same = observation[:, None] == self._ids
            same = torch.cat([same.all(dim=2) if same.ndim > 2 else same, torch.ones_like(action_mask[:, :1])], dim=1)
            observation = same.int().argmax(dim=1)
        packed = (observation if self._shift is None else observation - self._shift).to(self._packed)
        played = played + self._refusal(packed, reward.isfinite() | (played == 0))
        mask = action_mask | ~action_mask.any(dim=1, keepdim=True) if masks else None
        action, target = player.act(target, packed, (self._horizon - played.long()).clamp(min=1), mask)
        return self._as_taken(action), torch.stack([played + 1, target], dim=1)

    def _as_taken(self, action: Tensor) -> Tensor:
        if not isinstance(self._actions, ContinuousActions):
            return self._members[action]
        numbers = self._actions.numbers(action.double(), exact)
        space = self._actions.space
        if space.shape is None:  # the parts of a Dict or a Tuple stay side by side
            return numbers
        return numbers.reshape(-1, *space.shape).to(torch.from_numpy(np.zeros(0, space.dtype)).dtype)

    def _refusal(self, packed: Tensor, good_reward: Tensor) -> Tensor:
        """[B], all 0. A graph cannot raise, so a bad observation or reward reads past a table's end."""
        flat = packed.reshape(packed.shape[0], -1).float()
        good = torch.where(
            self._counts > 0,
            1.0 * ((flat >= 0) & (flat < self._counts) & (flat == flat.floor())),
            1.0 * flat.isfinite(),
        )
        return exact([0.0]).index_select(0, ((good.amin(dim=1) < 1) | ~good_reward).long())


class _Solved(nn.Module):
    """`SolvedValues` on tensors. It bisects in all the layers' step functions, laid end to end."""

    def __init__(self, values: Any) -> None:
        super().__init__()
        layers = [values.layer(steps) for steps in range(1, values.depth + 1)]
        sizes = np.array([np.diff(layer.first) for layer in layers])
        self._last = torch.from_numpy(sizes.cumsum().reshape(sizes.shape) - 1)
        self._first = self._last + 1 - torch.from_numpy(sizes)
        self._rounds = int(sizes.max()).bit_length()
        self._values = torch.from_numpy(np.concatenate([layer.values for layer in layers]))
        self._actions = torch.from_numpy(np.concatenate([layer.actions for layer in layers])).long()

    def choose(self, state: Tensor, steps_left: Tensor, mask: Tensor, target: Tensor) -> tuple[Tensor, Tensor]:
        layer = steps_left.clamp(max=self._first.shape[0]) - 1
        low = self._first[layer, state]
        high = self._last[layer, state]
        for _ in range(self._rounds):
            middle = (low + high) // 2
            short = (self._values[middle] < target) & (low < high)
            low = torch.where(short, middle + 1, low)
            high = torch.where(short, high, middle)
        return self._actions[low], self._values[low]


def _unwrapped_throughout(module: nn.Module) -> nn.Module:
    """torch cannot export through `torch.compile` or `DataParallel`."""
    for name, child in module.named_children():
        setattr(module, name, _unwrapped_throughout(unwrapped(child)))
    return module
