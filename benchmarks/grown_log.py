"""How often the 95% bound of a warm start is false, when its log has grown from the earlier run's."""

import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import varq_torch

ALPHA, TRUE_VAR = 0.5, 0.0  # rewards are standard normal whatever is played
FIRST = 800
ADDED = 300
FEATURES = 24
SHARING = 10  # samples grow from one first log. All of it was learned from, so they are still independent


def _decisions(count: int, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Single decisions whose features are noise, so all that a network can learn is each row's luck."""
    return {
        "observations": rng.normal(size=(count, FEATURES)),
        "actions": rng.integers(2, size=count),
        "rewards": rng.normal(size=count),
        "action_probabilities": np.full(count, 0.5),
        "terminals": np.ones(count, bool),
    }


def _bounds(seed: int, samples: int) -> Iterator[float | None]:
    """Every other grown log is exported in another order, and so has other episode numbers too."""
    rng = np.random.default_rng(seed)
    first = _decisions(FIRST, rng)
    network: dict[str, Any] = {"alpha": ALPHA, "quantiles": 2, "hidden": (64,), "lr": 0.02, "holdout": 0.0}
    with tempfile.TemporaryDirectory() as out, warnings.catch_warnings(action="ignore"):
        earlier = varq_torch.train(data=first, steps=1500, seed=seed, out=f"{out}/first", **network)
        for sample in range(samples):
            added = _decisions(ADDED, rng)
            order = rng.permutation(FIRST + ADDED) if sample % 2 else np.arange(FIRST + ADDED)
            grown = {name: np.concatenate([first[name], added[name]])[order] for name in first}
            settings: dict[str, Any] = {"steps": 2, "holdout": 0.7, "seed": sample, "out": f"{out}/{sample}"}
            yield varq_torch.train(data=grown, warm_start=earlier, **settings).report.estimated_var_lower_bound


def false_bounds(samples: int) -> tuple[int, int]:
    """How many bounds were false, and how many were given."""
    groups = (_bounds(start, min(SHARING, samples - start)) for start in range(0, samples, SHARING))
    given = [bound for group in groups for bound in group if bound is not None]
    return sum(bound > TRUE_VAR for bound in given), len(given)
