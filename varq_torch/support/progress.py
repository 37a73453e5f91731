"""Progress bars are shown on standard error, so that standard output holds only results."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich import progress
from rich.console import Console


def _ignore_progress(done: int, note: str = "") -> None:
    """Do nothing, in place of updating a bar that is not shown."""


@contextmanager
def stage(title: str, show: bool, total: int | None = None, done: int = 0) -> Iterator[Callable[..., None]]:
    """Show a progress bar while the block runs, if `show` is set.

    Yields:
        A function `advance(done, note="")`, which the block calls to say how much of `total` is done.
    """
    if not show:
        yield _ignore_progress
        return

    columns: list[progress.ProgressColumn] = [
        progress.TextColumn("{task.description:<32}", markup=False),
        progress.BarColumn(bar_width=20),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    ]
    if total:
        columns.append(progress.TimeRemainingColumn())
    columns.append(progress.TextColumn("{task.fields[note]}", markup=False))

    with progress.Progress(*columns, console=Console(stderr=True), refresh_per_second=4) as bar:
        task = bar.add_task(title, total=total, completed=done, note="")

        def advance(done: int, note: str = "") -> None:
            bar.update(task, completed=done, note=note)

        yield advance
        bar.update(task, total=total or 1, completed=total or 1)
