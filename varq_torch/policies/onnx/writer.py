"""These functions export a policy's graph with torch, finish it, and check that ONNX Runtime can play it."""

import json
import logging
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import onnx
import torch

from varq_torch.policies.export import metadata_path
from varq_torch.policies.objectives import Objective
from varq_torch.policies.onnx.graph import PolicyGraph
from varq_torch.policies.onnx.metadata import describe_origin, describe_task
from varq_torch.policies.onnx.words import add_word_input
from varq_torch.policies.player import Player
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.structure import UNKNOWN_SPACE
from varq_torch.support.errors import InputError
from varq_torch.support.files import check_new_file, write_file
from varq_torch.support.types import JsonObject

# This is the first operator set with RegexFullMatch, by which words are read.
_OPSET = 20

# At this severity, ONNX Runtime logs only fatal errors.
_LOG_ONLY_FATAL = 4


def write_onnx(
    path: Path,
    task: TaskInfo,
    player: Player,
    objective: Objective,
    run: JsonObject | None,
    measured: JsonObject | None,
) -> None:
    """Write a policy's graph to a new file.

    Its metadata also go to a JSON file beside it, because JavaScript's runtime cannot read them from the graph.

    Args:
        path: The file to write.
        task: The policy's task.
        player: The policy's player.
        objective: What the policy maximises.
        run: The name and the seed of the policy's run, if it has one.
        measured: The metrics that were measured for the policy, if there are any.
    """
    check_new_file(path)
    json_path = metadata_path(path)
    origin = describe_origin(player, objective, run, measured)
    content = as_onnx(task, player, origin)

    metadata = json.dumps({**describe_task(task), **origin}, ensure_ascii=False, indent=2)
    write_file(json_path, f"{metadata}\n".encode())
    write_file(path, content)


def as_onnx(task: TaskInfo, player: Player, extra_metadata: JsonObject | None = None) -> bytes:
    """Return the content of a policy's ONNX file. If ONNX Runtime is installed, the graph is first played once."""
    if task.interface.observation_space == UNKNOWN_SPACE:
        raise InputError("To be exported, the policy needs its spaces: algorithm.policy(env=...), or calibrate it.")

    graph = PolicyGraph(task, player).eval()
    model = _export(graph)
    _replace_cast_like(model)
    for node in model.graph.node:
        del node.metadata_props[:]  # These are stack traces, with local paths.

    metadata = describe_task(task)
    if extra_metadata:
        metadata.update(extra_metadata)
    for key, value in metadata.items():
        model.metadata_props.add(key=key, value=json.dumps(value, ensure_ascii=False))

    inputs = {name: tensor.numpy() for name, tensor in graph.example_inputs.items()}
    if "words" in inputs and task.interface.features:
        add_word_input(model, task.interface.features.categorical)
        inputs["words"] = inputs["words"].astype(str).astype(object)

    content = model.SerializeToString()
    _check_playable(content, inputs)
    return content


def _export(graph: PolicyGraph) -> onnx.ModelProto:
    """Trace the graph for any batch size, and translate it to ONNX."""
    inputs = graph.example_inputs
    batch_axis = {0: torch.export.Dim("batch")}
    dynamic_shapes = {"inputs": (batch_axis,) * len(inputs)}
    try:
        with _silenced():
            program = torch.export.export(graph, tuple(inputs.values()), dynamic_shapes=dynamic_shapes, strict=False)
            exported = torch.onnx.export(
                program,
                input_names=list(inputs),
                output_names=["action", "next_memory"],
                dynamo=True,
                opset_version=_OPSET,
                verbose=False,
                optimize=False,
            )
    except (RuntimeError, ValueError, TypeError) as error:
        raise InputError(
            "torch cannot export the network for any batch size. In forward, write x.shape[0] for len(x), and do not "
            f"branch on a tensor's values. {str(error).strip().splitlines()[0]}"
        ) from error

    assert exported is not None
    return exported.model_proto


@contextmanager
def _silenced() -> Iterator[None]:
    """Hide warnings and logged warnings within the block. The exporter talks of packages that are not needed."""
    disabled_before = logging.root.manager.disable
    logging.disable(max(disabled_before, logging.WARNING))
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(disabled_before)


def _replace_cast_like(model: onnx.ModelProto) -> None:
    """Turn each CastLike whose type is known into a Cast. ONNX Runtime warns of every one that it cannot fold."""
    typed = onnx.shape_inference.infer_shapes(model).graph
    element_types = {value.name: value.type.tensor_type.elem_type for value in (*typed.input, *typed.value_info)}

    for node in model.graph.node:
        if node.op_type != "CastLike":
            continue
        element_type = element_types.get(node.input[1])
        if element_type:
            node.op_type = "Cast"
            node.attribute.append(onnx.helper.make_attribute("to", element_type))
            del node.input[1]


def _check_playable(content: bytes, inputs: dict[str, np.ndarray]) -> None:
    """Run the graph once, since torch exports some operations that ONNX Runtime lacks, above all in float64."""
    if not find_spec("onnxruntime"):
        return
    import onnxruntime

    options = onnxruntime.SessionOptions()
    options.log_severity_level = _LOG_ONLY_FATAL
    options.intra_op_num_threads = 1
    try:
        session = onnxruntime.InferenceSession(content, options, ["CPUExecutionProvider"])
        session.run(None, inputs)
    except Exception as error:  # Its errors share no other base class.
        raise InputError(
            f"ONNX Runtime cannot play the network. It lacks many operations outside float32. {error}"
        ) from None
