"""The Q-table with default settings, on every domain and at ten levels: its level gap, and its mean return."""

import tempfile
import time

import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row
from varq_torch.evaluation.rollout import fresh_episodes
from varq_torch.tabular.domains import PAPER_DOMAINS

ALPHAS = [round(0.05 + 0.1 * i, 2) for i in range(10)]
MEANS_AT = (0.05, 0.25)


def trial(domain: str, seed: int) -> tuple[np.ndarray, float]:
    """Both gaps and the mean at each level, and the seconds that `train` took."""
    with tempfile.TemporaryDirectory() as out:
        begun = time.perf_counter()
        run = varq_torch.train(domain, seed=seed, out=out)
        seconds = time.perf_counter() - begun
    reports = [run.report if alpha == run.report.alpha else varq_torch.evaluate(run, alpha=alpha) for alpha in ALPHAS]
    return np.array([[each.level_gap, each.level_gap_upper, each.mean] for each in reports]), seconds


def solved_means(domain: str) -> list[float]:
    solution = varq_torch.solve(domain, episodes=0)
    policies = (solution.policy(alpha) for alpha in MEANS_AT)
    return [fresh_episodes(solution._problem, each._player, 30_000, 0).returns.mean() for each in policies]


def main(domains: tuple[str, ...] = PAPER_DOMAINS, seeds: tuple[int, ...] = (0, 1, 2)) -> None:
    """Print the largest over levels of the median over seeds. The defaults were tuned on seeds from 100 up."""
    solved = list(in_parallel(solved_means, [(domain,) for domain in domains]))
    results = iter(in_parallel(trial, [(domain, seed) for domain in domains for seed in seeds]))
    means = (f"Mean at {alpha}: learned, solved" for alpha in MEANS_AT)
    print_header("Domain", "Level gap", "Against the upper bound", "The same, worst seed", *means, "Seconds")
    for domain, references in zip(domains, solved, strict=True):
        figures, seconds = zip(*(next(results) for _ in seeds), strict=True)
        lower, upper, mean = np.median(figures, axis=0).T
        gaps = (f"{gap:.4f}" for gap in (lower.max(), upper.max(), np.max(figures, axis=(0, 1))[1]))
        pairs = (f"{mean[ALPHAS.index(at)]:.5g}, {other:.5g}" for at, other in zip(MEANS_AT, references, strict=True))
        print_row(domain, *gaps, *pairs, f"{np.median(seconds):.0f}")


if __name__ == "__main__":
    tyro.cli(main)
