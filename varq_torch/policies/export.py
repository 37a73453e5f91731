"""These functions write a tabular policy as CSV, and check before any work that a policy can be exported."""

import json
from collections.abc import Iterator
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from varq_torch.policies.player import Player
from varq_torch.policies.task import TaskInfo
from varq_torch.support.errors import InputError
from varq_torch.support.files import check_new_file, write_csv
from varq_torch.support.machine import check_memory

# An earlier torch cannot export the graph.
_MIN_TORCH_FOR_ONNX = (2, 13)

# A row of the CSV file takes about this many bytes of memory until the file is written.
_BYTES_PER_ROW = 300


def is_onnx_path(path: Path) -> bool:
    """Return whether a policy that is exported to `path` is written as ONNX. Any other suffix means CSV."""
    return Path(path).suffix.lower() == ".onnx"


def check_export(path: Path | None, task: TaskInfo) -> None:
    """Refuse, before any work, a file format in which the policy could not be written. None asks for no export."""
    if not path:
        return
    if is_onnx_path(path):
        check_onnx_tools()
        metadata_path(Path(path))
    else:
        task.check_tabular("export a policy as CSV")


def check_onnx_tools() -> None:
    """Refuse to go on unless the packages that write ONNX are installed. None of them is imported."""
    if not find_spec("onnx") or not find_spec("onnxscript"):
        raise InputError("Writing ONNX needs onnx and onnxscript. Install this package with its extra, onnx.")

    major, minor, *_ = version("torch").split(".")
    if (int(major), int(minor)) < _MIN_TORCH_FOR_ONNX:
        raise InputError("Writing ONNX needs torch 2.13 or later. Install this package with its extra, onnx.")


def metadata_path(onnx_path: Path) -> Path:
    """Return where an ONNX file's metadata go. A file there is refused, unless an earlier export has left it."""
    path = onnx_path.with_name(f"{onnx_path.name}.json")
    if not _holds_our_metadata(path):
        check_new_file(path)
    return path


def _holds_our_metadata(path: Path) -> bool:
    """Return whether a file is the JSON that an earlier export wrote beside its ONNX file."""
    try:
        keys = set(json.loads(path.read_bytes()))
    except (OSError, ValueError, TypeError):
        return False
    return "varq_torch" in keys and "measured" in keys


def write_policy_csv(path: Path, task: TaskInfo, player: Player) -> None:
    """Write a tabular policy to a new CSV file. docs/reference/models.md says how to act from it."""
    check_new_file(path)
    header = ["steps_left", "state", "action"]
    if player.first_target is not None:
        header += ["target_up_to", "first_target", "gamma", "reset", "slack"]
    write_csv(path, header, _csv_rows(task, player))


def _csv_rows(task: TaskInfo, player: Player) -> Iterator[list[object]]:
    """Yield a row for each stretch of targets in each state that is not terminal, from the most steps left down."""
    assert task.terminal is not None and task.state_names is not None and task.action_names is not None
    has_target = player.first_target is not None
    rows_so_far = 0

    for steps_left in range(player.values.depth, 0, -1):
        functions = player.values.layer(steps_left)
        entry_states = np.repeat(np.arange(len(task.terminal)), np.diff(functions.first))

        keep = ~task.terminal[entry_states]
        if not (has_target and player.reset):
            # A stretch of one action needs only its top value, unless the target is reset to each value.
            ends_state = np.diff(entry_states, append=-1) != 0
            ends_action = np.diff(functions.actions, append=-1) != 0
            keep &= ends_state | ends_action

        rows_so_far += keep.sum()
        check_memory("The policy's file", _BYTES_PER_ROW * rows_so_far, "Lower --quantiles.")

        states = task.state_names[entry_states[keep]].tolist()
        actions = task.action_names[functions.actions[keep]].tolist()
        values = functions.values[keep].tolist()
        for state, action, value in zip(states, actions, values, strict=True):
            row = [steps_left, state, action]
            if has_target:
                row += [value, player.first_target, player.gamma, int(player.reset), player.slack]
            yield row
