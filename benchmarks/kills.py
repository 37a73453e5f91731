"""Kill training at random moments, resume it each time, and compare its end with an undisturbed run's."""

import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import tyro

from benchmarks.common import print_header, print_row
from varq_torch.training.monitoring.events import read_scalars

CASES = {
    "table": "--env inventory1 --steps 4000 --episodes 1000 --calibration 3000",
    "network": "--env trading --steps 120000 --episodes 500 --calibration 0",
    "amounts": "--env Pendulum-v1 --steps 40000 --episodes 50 --calibration 0",
}
_SHARE_OF_WORK = 0.6  # the kills are spread over about this much of an undisturbed run


def _start(*flags: str) -> subprocess.Popen:
    command = [sys.executable, "-m", "varq_torch", "train", *flags]
    return subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def _at_work(process: subprocess.Popen, folder: Path) -> None:
    """Wait until it has opened its log, so that the kills are not all spent on Python's start."""
    before = set(folder.glob("events*"))
    while process.poll() is None and set(folder.glob("events*")) <= before:
        time.sleep(0.002)


def _curves(folder: Path) -> dict:
    return {tag: points for tag, points in read_scalars(folder).items() if tag != "train/steps_per_second"}


def trial(flags: list[str], kills: int, seed: int, scratch: Path) -> tuple[int, bool, bool]:
    """The kills that hit an unfinished run, and whether the weights and the curves match."""
    calm = scratch / "calm"
    rough = scratch / "rough"
    rng = random.Random(seed)
    hits = 0
    _at_work(process := _start(*flags, "--out", str(calm)), calm)
    begun = time.time()
    process.wait()
    turn = _SHARE_OF_WORK * ((calm / "run.json").stat().st_mtime - begun) / kills
    process = _start(*flags, "--out", str(rough), "--checkpoint-every", str(turn / 8))
    for _ in range(kills):
        _at_work(process, rough)
        time.sleep(rng.uniform(0, 2 * turn))
        process.kill()
        process.wait()
        hits += b'"report"' not in (rough / "run.json").read_bytes()
        process = _start("--resume", str(rough))
    process.wait()
    weights = [(folder / "weights.safetensors").read_bytes() for folder in (calm, rough)]
    return hits, weights[0] == weights[1], _curves(calm) == _curves(rough)


def main(kills: int = 20, seed: int = 0) -> None:
    print_header("Run", "Kills before the end", "Same weights", "Same curves")
    for name, flags in CASES.items():
        with tempfile.TemporaryDirectory() as scratch:
            hits, *same = trial(flags.split(), kills, seed, Path(scratch))
        print_row(name, hits, *("yes" if each else "NO" for each in same))


if __name__ == "__main__":
    tyro.cli(main)
