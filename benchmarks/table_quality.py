"""The level gap of the Q-table with default settings, on every domain and at ten levels."""

import tempfile
import time

import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row
from varq_torch.mdp.domains import PAPER_DOMAINS

ALPHAS = [round(0.05 + 0.1 * i, 2) for i in range(10)]


def trial(domain: str, seed: int) -> list[float]:
    """The gap at each level, then the seconds that `train` took."""
    with tempfile.TemporaryDirectory() as out:
        begun = time.perf_counter()
        run = varq_torch.train(domain, seed=seed, out=out)
        seconds = time.perf_counter() - begun
        return [*(varq_torch.evaluate(run, alpha=alpha).level_gap or 0.0 for alpha in ALPHAS), seconds]


def main(domains: tuple[str, ...] = PAPER_DOMAINS, seeds: tuple[int, ...] = (0, 1, 2)) -> None:
    """Print medians over seeds. The defaults were tuned on seeds from 100 up."""
    results = iter(in_parallel(trial, [(domain, seed) for domain in domains for seed in seeds]))
    print_header("Domain", *map(str, ALPHAS), "Worst of any seed", "Seconds")
    for domain in domains:
        rows = np.array([next(results) for _ in seeds])
        *gaps, seconds = np.median(rows, axis=0)
        print_row(domain, *(f"{gap:.3f}" for gap in gaps), f"{rows[:, :-1].max():.3f}", f"{seconds:.0f}")


if __name__ == "__main__":
    tyro.cli(main)
