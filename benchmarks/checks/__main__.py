"""Run the checks of learning quality: every function `check_*` in this package, each in a new folder."""

import contextlib
import importlib
import pkgutil
import sys
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable

import torch
import tyro

from benchmarks import checks
from benchmarks.common import print_header, print_row


def find_checks() -> dict[str, Callable[[], None]]:
    """Return every check, by its module and its name."""
    found = {}
    for info in pkgutil.iter_modules(checks.__path__):
        if info.name == "__main__":
            continue
        module = importlib.import_module(f"{checks.__name__}.{info.name}")
        for name, function in vars(module).items():
            if name.startswith("check_") and function.__module__ == module.__name__:
                found[f"{info.name}.{name}"] = function
    return found


def passes(check: Callable[[], None]) -> bool:
    """Run one seeded check, and print its traceback if it fails."""
    torch.manual_seed(0)
    torch.set_num_threads(1)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder), warnings.catch_warnings(action="ignore"):
        try:
            check()
        except Exception:
            traceback.print_exc()
            return False
    return True


def main(only: str = "") -> None:
    """Print a row for each check. The exit status is 1 if any has failed.

    Args:
        only: Run only the checks whose name holds this text.
    """
    failures = 0
    print_header("Check", "Result", "Seconds")
    for name, check in find_checks().items():
        if only not in name:
            continue
        begun = time.perf_counter()
        passed = passes(check)
        failures += not passed
        print_row(name, "passed" if passed else "FAILED", f"{time.perf_counter() - begun:.1f}")
    sys.exit(1 if failures else 0)


if __name__ == "__main__":
    tyro.cli(main)
