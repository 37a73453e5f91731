"""TensorBoard's event files.

torch's SummaryWriter writes from a thread, so a checkpoint could not know what is on the disk, and a full disk
would go unseen. This writer has neither fault, and can be wound back.
"""

import os
import time
from pathlib import Path
from typing import Any

from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event, SessionLog
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.summary.writer.record_writer import RecordWriter

from varq_torch.support.files import writing

_PREFIX = "events.out.tfevents."


class EventLog:
    def __init__(self, folder: Path, step: int, sizes: dict[str, int]) -> None:
        """Carry on after `step`, when the files had these `sizes`. Whatever was logged since then is dropped."""
        self._folder = folder
        self._path = folder / f"{_PREFIX}{time.time_ns()}"
        for path in _files(folder):
            with writing(path):
                if path.name in sizes:
                    os.truncate(path, min(sizes[path.name], path.stat().st_size))
                else:
                    path.unlink()
        self._write(0, file_version="brain.Event:2")
        # This tells a TensorBoard that is already open to drop those points too.
        self._write(step + 1, session_log=SessionLog(status=SessionLog.START))

    def sizes(self) -> dict[str, int]:
        with writing(self._path), self._path.open("ab") as file:
            os.fsync(file.fileno())
        return {path.name: path.stat().st_size for path in _files(self._folder)}

    def add(self, step: int, summary: Summary) -> None:
        self._write(step, summary=summary)

    def add_scalars(self, step: int, values: dict[str, float]) -> None:
        self.add(step, Summary(value=[Summary.Value(tag=tag, simple_value=value) for tag, value in values.items()]))

    def add_png(self, step: int, tag: str, png: bytes, width: int, height: int) -> None:
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        self.add(step, Summary(value=[Summary.Value(tag=tag, image=image)]))

    def _write(self, step: int, **content: Any) -> None:
        with writing(self._path), self._path.open("ab") as file:
            RecordWriter(file).write(Event(wall_time=time.time(), step=step, **content).SerializeToString())


def read_scalars(folder: Path) -> dict[str, list[tuple[int, float]]]:
    """Each tag's steps and values, as they stand in the files."""
    curves: dict[str, list[tuple[int, float]]] = {}
    for path in _files(folder):
        for event in LegacyEventFileLoader(str(path)).Load():
            for value in event.summary.value:
                if value.HasField("simple_value"):
                    curves.setdefault(value.tag, []).append((event.step, value.simple_value))
    return curves


def _files(folder: Path) -> list[Path]:
    return sorted(folder.glob(f"{_PREFIX}*"))
