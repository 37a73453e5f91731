"""Networks with default settings on the built-in tasks: VaR on trading, and the level gap on the paper's domains."""

import tempfile
import time
import warnings

import numpy as np
import tyro

import varq_torch
from benchmarks.common import in_parallel, print_header, print_row

CASES = {"trading": ("trading", "mlp", "var", (0.1, 0.25))} | {
    f"{domain}-{model}": (domain, model, "level_gap", (0.1, 0.25, 0.65))
    for model in ("mlp", "implicit")
    for domain in ("cliff", "ruin", "machine", "inventory1")
}


def trial(name: str, seed: int) -> list[float]:
    """The measure at each level, then the seconds that `train` took."""
    warnings.simplefilter("ignore", varq_torch.exceptions.PredictionWarning)
    env, model, measure, alphas = CASES[name]
    with tempfile.TemporaryDirectory() as out:
        begun = time.perf_counter()
        run = varq_torch.train(env, model=model, seed=seed, out=out)
        seconds = time.perf_counter() - begun
    reports = [run.report if alpha == run.report.alpha else varq_torch.evaluate(run, alpha=alpha) for alpha in alphas]
    return [*(getattr(report, measure) for report in reports), seconds]


def main(cases: tuple[str, ...] = tuple(CASES), seeds: tuple[int, ...] = (0, 1, 2, 3, 4)) -> None:
    """Print the median and the worst seed. The defaults were tuned on seeds from 100 up."""
    results = iter(in_parallel(trial, [(name, seed) for name in cases for seed in seeds]))
    print_header("Case", "Measure", "At each α", "Seconds")
    for name in cases:
        *columns, seconds = np.array([next(results) for _ in seeds]).T
        *_, measure, alphas = CASES[name]
        worst = min if measure == "var" else max
        cells = (f"{at}: {np.median(each):.3f} ({worst(each):.3f})" for at, each in zip(alphas, columns, strict=True))
        print_row(name, measure, "; ".join(cells), f"{np.median(seconds):.0f}")


if __name__ == "__main__":
    tyro.cli(main)
