"""Static CVaR with default settings: the solver's bracket, and how far the learners fall short of it.

Both are shares of a domain's range: the distance from its optimal CVaR at 0.05 to its best mean.
"""

import tempfile
import time
import warnings

import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row
from varq_torch.policies.objectives import CVaR
from varq_torch.tabular.domains import PAPER_DOMAINS

ALPHAS = (0.05, 0.25, 0.75)
CASES = (*(f"{name}-table" for name in PAPER_DOMAINS), "ruin-mlp", "machine-mlp", "inventory1-mlp")


def solved(domain: str) -> tuple[np.ndarray, float, float]:
    """The bracket at each level, the range, and the solver's seconds."""
    begun = time.perf_counter()
    solution = varq_torch.solve(domain, risk="cvar", episodes=0)
    seconds = time.perf_counter() - begun
    optimum = solution._solver.result(CVaR(0.25)).optimum
    brackets = np.array([CVaR(alpha).optimum_bounds(optimum) for alpha in ALPHAS])
    return (
        brackets,
        (varq_torch.solve(domain, method="mean", episodes=0).report.predicted or 0) - brackets[0].mean(),
        seconds,
    )


def learned(domain: str, model: str, seed: int) -> list[float | None]:
    warnings.simplefilter("ignore", varq_torch.exceptions.PredictionWarning)
    with tempfile.TemporaryDirectory() as out:
        run = varq_torch.train(domain, risk="cvar", model=model, seed=seed, out=out)
    return [(run.report if at == run.report.alpha else varq_torch.evaluate(run, alpha=at)).cvar for at in ALPHAS]


def main(cases: tuple[str, ...] = CASES, seeds: tuple[int, ...] = (0, 1, 2)) -> None:
    """Print the median and the worst seed. The defaults were tuned on seeds from 100 up."""
    pairs = [tuple(case.split("-")) for case in cases]
    optima = {}
    print_header("Domain", *(f"Bracket at {alpha}" for alpha in ALPHAS), "Width at 0.25", "Seconds")
    for domain in dict.fromkeys(domain for domain, _ in pairs):
        brackets, size, seconds = optima[domain] = solved(domain)
        ends = (f"{low:.6g} to {high:.6g}" for low, high in brackets)
        print_row(domain, *ends, f"{np.ptp(brackets[1]) / size:.2%}", f"{seconds:.1f}")
    results = iter(in_parallel(learned, [(*pair, seed) for pair in pairs for seed in seeds]))
    print()
    print_header("Domain", "Model", *(f"Short at {alpha}" for alpha in ALPHAS))
    for domain, model in pairs:
        brackets, size, _ = optima[domain]
        short = (brackets.mean(axis=1) - np.array([next(results) for _ in seeds])) / size
        print_row(domain, model, *(f"{np.median(each):.1%} ({each.max():.1%})" for each in short.T))


if __name__ == "__main__":
    tyro.cli(main)
