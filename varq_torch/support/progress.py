"""Progress on standard error."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


@contextmanager
def stage(title: str, show: bool, total: int | None = None, done: int = 0) -> Iterator[Callable[[int], None]]:
    """Show a bar while the block runs, and yield the function that says how much of `total` is done."""
    if not show:
        yield lambda done: None
        return
    columns = (
        progress.TextColumn("{task.description:<32}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        *([progress.TimeRemainingColumn()] if total else []),
    )
    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(title, total=total, completed=done)
        yield lambda done: bar.update(task, completed=done)
        bar.update(task, total=total or 1, completed=total or 1)
