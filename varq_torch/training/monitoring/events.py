"""This module writes and reads TensorBoard's event files.

torch's SummaryWriter writes from a thread, so a checkpoint could not know what is on the disk, and a full disk
would go unseen. This writer has neither fault, and can be wound back to a checkpoint.
"""

import os
import time
from pathlib import Path

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from varq_torch.support.files import writing

# TensorBoard reads the files whose names begin like this.
_PREFIX = "events.out.tfevents."

# This is TensorBoard's code for an image with red, green, blue and alpha channels.
_RGBA = 4


class EventLog:
    """An event log appends summaries to a new event file in a run's folder.

    Args:
        folder: The run's folder.
        step: The step after which the log carries on.
        sizes: What `sizes` returned at that step. Whatever was logged since then is dropped.
    """

    def __init__(self, folder: Path, step: int, sizes: dict[str, int]) -> None:
        self._folder = folder
        self._path = folder / f"{_PREFIX}{time.time_ns()}"
        for path in _event_files(folder):
            with writing(path):
                if path.name in sizes:
                    os.truncate(path, min(sizes[path.name], path.stat().st_size))
                else:
                    path.unlink()

        self._write(Event(step=0, file_version="brain.Event:2"))
        # This tells a TensorBoard that is already open to drop the later points too.
        self._write(Event(step=step + 1, session_log=SessionLog(status=SessionLog.START)))

    def sizes(self) -> dict[str, int]:
        """Flush the log to the disk, and return the size in bytes of each event file, by its name."""
        with writing(self._path), self._path.open("ab") as file:
            os.fsync(file.fileno())
        return {path.name: path.stat().st_size for path in _event_files(self._folder)}

    def add(self, step: int, summary: Summary) -> None:
        """Write a summary of any kind."""
        self._write(Event(step=step, summary=summary))

    def add_scalars(self, step: int, values: dict[str, float]) -> None:
        """Write one point of each curve. The keys of `values` are the tags."""
        entries = [Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]
        self.add(step, Summary(value=entries))

    def add_png(self, step: int, tag: str, png: bytes, width: int, height: int) -> None:
        """Write an image that is encoded as PNG."""
        image = Summary.Image(width=width, height=height, colorspace=_RGBA, encoded_image_string=png)
        self.add(step, Summary(value=[Summary.Value(tag=tag, image=image)]))

    def _write(self, event: Event) -> None:
        event.wall_time = time.time()
        with writing(self._path), self._path.open("ab") as file:
            RecordWriter(file).write(event.SerializeToString())


def read_scalars(folder: Path) -> dict[str, list[tuple[int, float]]]:
    """Read the curves in a folder's event files, and return each tag's pairs of step and value."""
    curves: dict[str, list[tuple[int, float]]] = {}
    for path in _event_files(folder):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                if value.HasField("simple_value"):
                    curves.setdefault(value.tag, []).append((event.step, value.simple_value))
    return curves


def _event_files(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"{_PREFIX}*"))
