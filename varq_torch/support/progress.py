"""Progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


@contextmanager
def stage(title: str, show: bool, total: int | None = None, done: int = 0) -> Iterator[Callable[..., None]]:
    """Show a bar while the block runs, and yield the function that says how much of `total` is done, with a note."""
    if not show:
        yield lambda done, note="": None
        return
    columns = (
        progress.TextColumn("{task.description:<32}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        *([progress.TimeRemainingColumn()] if total else []),
        progress.TextColumn("{task.fields[note]}", markup=False),
    )
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(title, total=total, completed=done, note="")
        yield lambda done, note="": bar.update(task, completed=done, note=note)
        bar.update(task, total=total or 1, completed=total or 1)
