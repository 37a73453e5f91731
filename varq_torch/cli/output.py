"""This module prints a command's result, as text or as JSON."""

import shlex
from dataclasses import Field, asdict
from pathlib import Path
from typing import ClassVar, Protocol

from varq_torch.support import files
from varq_torch.support.types import JsonObject


class Result(Protocol):
    """Every command returns a dataclass, whose fields are the keys of `--json`."""

    __dataclass_fields__: ClassVar[dict[str, Field]]


def print_result(result: Result, as_json: bool) -> None:
    """Print a command's result on standard output.

    Results are told apart by their fields, since importing the experiments' classes would slow every command down.
    """
    values = asdict(result)
    values.pop("returns", None)  # a comparison holds every episode's return

    if as_json:
        print(files.as_json(values, allow_nan=False))
    elif "figure" in values:
        _print_frontier(values)
    elif "failed" in values:
        _print_experiment(values)
    else:
        print(result)


def _print_frontier(frontier: JsonObject) -> None:
    """Print the frontier across levels and, if there is one, that across limits."""
    _print_table_with_files(frontier["table"], frontier["figure"], frontier["csv"])
    if frontier["limits_figure"]:
        print()
        _print_table_with_files(frontier["limits_table"], frontier["limits_figure"], frontier["limits_csv"])


def _print_table_with_files(table: str, figure: str, csv: str) -> None:
    print(table)
    print(f"Figure: {figure}")
    print(f"CSV:    {csv}")


def _print_experiment(experiment: JsonObject) -> None:
    """Print the outcome of `ablate` or `reproduce`."""
    out = experiment["out"]
    if experiment["table"]:
        print(experiment["table"])
    for failure in experiment["failed"]:
        print(f"Failed: {failure}")
    print(f"Ran {experiment['ran']}, skipped {experiment['skipped']} already finished. Results: {out}")

    if experiment.get("rows"):  # only an ablation has them
        print(f"Report: {Path(out, 'report.html')}")
        print(f"Curves: tensorboard --logdir {shlex.quote(out)}")
