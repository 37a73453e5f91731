"""Both DP bounds on the seven domains, against a plain NumPy version. Each bound gets a thread in both."""

import resource
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import tyro

from benchmarks.common import print_header, print_row
from benchmarks.plain import plain_shortfall, sorting_dp
from varq_torch.support.returns import Discounting
from varq_torch.tabular.bounds import solve_bounds
from varq_torch.tabular.domains import PAPER_DOMAINS, make_domain
from varq_torch.tabular.shortfall import solve_shortfall


def main(quantiles: int = 4096, horizon: int = 100) -> None:
    solve_bounds(make_domain("ruin"), Discounting(0.9, 2), 4)  # compile
    print_header("Domain", "varq_torch", "NumPy", "Ratio", "Largest difference")
    totals = np.zeros(2)
    for name in PAPER_DOMAINS:
        mdp = make_domain(name)
        begun = time.perf_counter()
        fast = solve_bounds(mdp, Discounting(0.9, horizon), quantiles)
        between = time.perf_counter()
        with ThreadPoolExecutor(2) as pool:
            plain = list(pool.map(partial(sorting_dp, mdp, 0.9, horizon, quantiles), ("lower", "upper")))
        totals += (seconds := np.diff([begun, between, time.perf_counter()]))
        differences = [ours.start.values - theirs[mdp.start.argmax()] for ours, theirs in zip(fast, plain, strict=True)]
        print_row(name, *_timing(seconds), f"{np.abs(differences).max():.1g}")
    print_row("all seven", *_timing(totals), "")


def cvar(knots: int = 512) -> None:
    """Both ends of the CVaR bracket, on the same grids."""
    solve_shortfall(make_domain("ruin"), discounting := Discounting(0.9, 100), 0.0, 4)  # compile
    print_header("CVaR", "varq_torch", "NumPy", "Ratio", "Difference")
    totals = np.zeros(2)
    for name in PAPER_DOMAINS:
        mdp = make_domain(name)
        begun = time.perf_counter()
        (above, _), _ = solve_shortfall(mdp, discounting, 0.0, knots, keep=False)
        between = time.perf_counter()
        with ThreadPoolExecutor(2) as pool:
            plain, _ = pool.map(partial(plain_shortfall, mdp, discounting, knots, 0.25), (True, False))
        totals += (seconds := np.diff([begun, between, time.perf_counter()]))
        print_row(name, *_timing(seconds), f"{abs(above.best_target(4)[1] - plain):.1g}")
    print_row("all seven", *_timing(totals), "")


def _timing(seconds: np.ndarray) -> list[str]:
    return [f"{seconds[0]:.1f} s", f"{seconds[1]:.1f} s", f"{seconds[1] / seconds[0]:.1f}×"]


def print_peak_memory() -> None:
    command = [sys.executable, "-m", "varq_torch", "solve", "--env", "inventory2", "--quantiles", "4096"]
    subprocess.run(command, check=True, capture_output=True)
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"\nPeak memory of `varq solve --env inventory2`, with its policy: {peak / 1e6:.0f} MB")


if __name__ == "__main__":
    tyro.cli(main)
    print_peak_memory()
    cvar()
