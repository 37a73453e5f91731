"""The time that measuring takes, for each kind of policy and environment, against an earlier commit."""

import json
import statistics

import tyro

from benchmarks.common import print_header, print_row
from benchmarks.release_speed import ROOT, checked_out, python_in

_TRAINING = """
import sys
from varq_torch import train
brief = {"calibration": 0, "episodes": 0}
train("inventory1", steps=100, out=f"{sys.argv[1]}/table", **brief)
train("battery", steps=2000, out=f"{sys.argv[1]}/arrays", **brief)
train("Acrobot-v1", horizon=20, steps=1000, out=f"{sys.argv[1]}/plain", **brief)
"""
_WORK = """
import json, sys, tempfile, time, warnings
import numpy as np
from varq_torch import batched, compare, evaluate, load
warnings.simplefilter("ignore")
table, arrays, plain = (load(f"{sys.argv[1]}/{name}") for name in ("table", "arrays", "plain"))
with tempfile.TemporaryDirectory() as out:
    idle = batched(lambda seen: np.ones(len(seen), int))
    acrobot = {"env": "Acrobot-v1", "horizon": 20, "episodes": 1000}
    work = {
        "A table's run on its model": lambda seed: evaluate(table, episodes=100_000, seed=seed),
        "A network's run on arrays": lambda seed: evaluate(arrays, episodes=5000, seed=seed),
        "Its policy alone": lambda seed: evaluate(arrays.policy(), env="battery", episodes=5000, seed=seed),
        "A network's run in a plain environment": lambda seed: evaluate(plain, episodes=1000, seed=seed),
        "A function in a plain environment": lambda seed: evaluate(lambda seen: 1, seed=seed, **acrobot),
        "A function on arrays": lambda seed: evaluate(lambda seen: 1, env="battery", episodes=5000, seed=seed),
        "A batched rule on arrays": lambda seed: evaluate(idle, env="battery", episodes=20_000, seed=seed),
        "A comparison, with its page": lambda seed: compare(
            {"idle": idle, "ours": arrays}, episodes=5000, curve=False, seed=seed, out=f"{out}/{seed}"
        ),
    }
    seconds = {}
    for name, measure in work.items():
        times = []
        for seed in range(3):
            begun = time.perf_counter()
            measure(seed)
            times.append(time.perf_counter() - begun)
        seconds[name] = min(times)
print(json.dumps(seconds))
"""


def main(commit: str = "34397ae", turns: int = 3) -> None:
    """It needs the git history. The two take turns on the same saved runs, and figures are medians, in seconds."""
    with checked_out(commit) as earlier:
        runs = str(earlier / "runs")
        python_in(earlier, "-c", _TRAINING, runs)
        results = [[json.loads(python_in(tree, "-c", _WORK, runs)) for tree in (earlier, ROOT)] for _ in range(turns)]
    print_header("Measuring", commit, "Today", "Ratio")
    for name in results[0][0]:
        before, now = (statistics.median(turn[side][name] for turn in results) for side in (0, 1))
        print_row(name, f"{before:.2f}", f"{now:.2f}", f"{now / before:.2f}")


if __name__ == "__main__":
    tyro.cli(main)
