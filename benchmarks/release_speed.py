"""Today's code against an earlier commit: the pace of training and of acting, and the whole of some runs."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import tyro

from benchmarks.common import print_header, print_row

ROOT = Path(__file__).parent.parent
_SHORT_WORK = """
import json, tempfile, time
import numpy as np, threadpoolctl, torch, varq_torch
from benchmarks.common import median_seconds
from benchmarks.online_speed import HIDDEN, one_action, ours
torch.set_num_threads(1)
threadpoolctl.threadpool_limits(1)  # as `train` does
for steps in (1100, 20_000):  # the first only warms up
    run, begun = ours(steps, hidden=HIDDEN), time.perf_counter()
    run()
training, (action, peer) = time.perf_counter() - begun, one_action()
with tempfile.TemporaryDirectory() as out:
    policy = varq_torch.train("inventory1", steps=5, episodes=0, calibration=0, out=out).policy()
states, rewards = np.random.default_rng(0).integers(10, size=20_000), np.ones(20_000)
policy.start(states)
(batch,) = median_seconds(lambda: policy.step(rewards, states), seconds=1)
print(json.dumps({
    "20,000 steps of the built-in network, in s": training,
    "One action, in µs": 1e6 * action,
    "One action, as a share of QR-DQN's time": action / peer,
    "A table's policy on a batch of 20,000, in ms": 1e3 * batch,
}))
"""


def python_in(tree: Path, *arguments: str) -> str:
    """The tree's own package comes first on the path, before any that is installed."""
    return subprocess.run([sys.executable, *arguments], cwd=tree, check=True, capture_output=True, text=True).stdout


@contextmanager
def checked_out(commit: str) -> Iterator[Path]:
    """Give a temporary folder that holds the project as it was at the commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, check=True, stdout=subprocess.PIPE).stdout
        subprocess.run(["tar", "-x"], cwd=folder, check=True, input=archive)
        yield Path(folder)


def whole_run(tree: Path, env: str, *flags: str) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as out:
        begun = time.perf_counter()
        report = json.loads(python_in(tree, "train.py", "--env", env, "--out", out, "--json", *flags))
    return {f"A default run on `{env}`, in s": time.perf_counter() - begun, f"Its VaR on `{env}`": report["var"]}


def main(commit: str = "34397ae", seeds: int = 3, envs: tuple[str, ...] = ("hedge", "battery", "CartPole-v1")) -> None:
    """It needs the git history. The two take turns, and figures are medians."""
    with checked_out(commit) as earlier:
        turns: dict[Path, list[dict[str, float]]] = {earlier: [], ROOT: []}
        for env in envs:
            for tree in turns:  # compiles the kernels
                whole_run(tree, env, "--steps", "2000", "--episodes", "200", "--calibration", "2000")
        for seed in range(seeds):
            for tree, own in turns.items():
                own.append(json.loads(python_in(tree, "-c", _SHORT_WORK)))
            for env in envs:
                for tree, own in turns.items():
                    own[-1] |= whole_run(tree, env, "--seed", str(seed))
    print_header("Work", commit, "Today", "Ratio")
    for name in turns[ROOT][0]:
        before, now = (statistics.median(turn[name] for turn in own) for own in turns.values())
        print_row(name, f"{before:.3g}", f"{now:.3g}", f"{now / before:.3f}" if before else "")


if __name__ == "__main__":
    tyro.cli(main)
