"""What each command prints."""

import shlex
from dataclasses import asdict
from pathlib import Path
from typing import Any

from varq_torch.support import files


def print_result(result: Any, as_json: bool) -> None:
    fields = {name: value for name, value in asdict(result).items() if name != "returns"}
    if as_json:
        print(files.as_json(fields, allow_nan=False))
    elif "figure" in fields:
        print(f"{fields['table']}\nFigure: {fields['figure']}\nCSV:    {fields['csv']}")
        if fields["limits_figure"]:
            print(f"\n{fields['limits_table']}\nFigure: {fields['limits_figure']}\nCSV:    {fields['limits_csv']}")
    elif "failed" in fields:
        _print_experiment(fields)
    else:
        print(result)


def _print_experiment(fields: dict[str, Any]) -> None:
    if fields["table"]:
        print(fields["table"])
    for failure in fields["failed"]:
        print(f"Failed: {failure}")
    print(f"Ran {fields['ran']}, skipped {fields['skipped']} already finished. Results: {fields['out']}")
    if fields.get("rows"):
        print(f"Report: {Path(fields['out'], 'report.html')}")
        print(f"Curves: tensorboard --logdir {shlex.quote(fields['out'])}")
