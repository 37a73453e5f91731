"""Today's code against an earlier commit: the built-in network's pace, and the whole of a default run on `trading`."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tyro

from benchmarks.common import print_header, print_row

_ROOT = Path(__file__).parent.parent
_PACE = """
import time, torch
from benchmarks.online_speed import HIDDEN, ours
torch.set_num_threads(1)
for steps in (1100, 6000):  # the first only warms up
    run, begun = ours(steps, hidden=HIDDEN), time.perf_counter()
    run()
print(steps / (time.perf_counter() - begun))
"""


def _python(tree: Path, *arguments: str) -> str:
    """The tree's own package comes first on the path, before any that is installed."""
    return subprocess.run([sys.executable, *arguments], cwd=tree, check=True, capture_output=True, text=True).stdout


def whole_run(tree: Path, *flags: str) -> tuple[float, float]:
    """The seconds that the command takes, and its measured VaR."""
    with tempfile.TemporaryDirectory() as out:
        begun = time.perf_counter()
        report = _python(tree, "train.py", "--env", "trading", "--out", out, "--json", *flags)
        return time.perf_counter() - begun, json.loads(report)["var"]


def main(commit: str = "92afb5e", seeds: int = 3) -> None:
    """It needs the git history. The two take turns. Figures are medians, with the worst VaR in brackets."""
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.run(["git", "archive", commit], cwd=_ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x"], cwd=earlier, check=True, input=archive)
        trees = {commit: Path(earlier), "Today": _ROOT}
        for tree in trees.values():
            whole_run(tree, "--steps", "2000", "--episodes", "200", "--calibration", "2000")  # compiles the kernels
        turns = [
            [(float(_python(tree, "-c", _PACE)), *whole_run(tree, "--seed", str(seed))) for tree in trees.values()]
            for seed in range(seeds)
        ]
    figures = [list(zip(*runs, strict=True)) for runs in zip(*turns, strict=True)]
    first_pace, first_seconds, _ = map(statistics.median, figures[0])
    print_header("Code", "Steps a second", "Ratio", "Seconds on `trading`", "Ratio", "VaR")
    for name, own in zip(trees, figures, strict=True):
        pace, seconds, var = map(statistics.median, own)
        speeds = f"{pace:,.0f}", f"{pace / first_pace:.2f}×", f"{seconds:.0f}", f"{first_seconds / seconds:.2f}×"
        print_row(name, *speeds, f"{var:.3f} ({min(own[2]):.3f})")


if __name__ == "__main__":
    tyro.cli(main)
