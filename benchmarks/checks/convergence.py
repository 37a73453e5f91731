"""These checks train a table for long enough to show that Algorithms 2 to 4 reach the exact solvers' values."""

from typing import Any

import numpy as np

from varq_torch import Policy, solve, train

UNMEASURED: dict[str, Any] = {"episodes": 0, "calibration": 0}

# These are all the states of gambler's ruin.
STATES = np.arange(11)


def mean_error(learned: Policy, exact: Policy) -> float:
    """Return the mean absolute difference between two policies' values, over all states, valid actions and cells."""
    return float(np.nanmean(np.abs(learned.values(STATES) - exact.values(STATES))))


def check_few_draws_reach_the_exact_values() -> None:
    """Check that Algorithm 3 converges, however few levels it draws and however it draws them."""
    task: dict[str, Any] = {"horizon": 3, "quantiles": 16}
    exact = solve("ruin", **task, method="soft", kappa=0, episodes=0).policy()
    cases: list[dict[str, Any]] = [
        {"steps": 1500},
        {"steps": 1500, "samples": 1},
        {"steps": 6000, "level_draws": "uniform"},
        {"steps": 1500, "samples": 3, "next_samples": 7},
    ]
    for settings in cases:
        learned = train("ruin", **task, **settings, **UNMEASURED).policy()
        assert mean_error(learned, exact) < 0.04, settings


def check_the_theorems_settings_approach_the_soft_fixed_point() -> None:
    """Check that Algorithms 2 and 3 converge under the conditions of the paper's theorem."""
    theorem: dict[str, Any] = {"time_index": "on", "optimizer": "sgd", "schedule": "harmonic", "draws": "independent"}
    task: dict[str, Any] = {"horizon": 4, "quantiles": 16, "levels": "lower", "kappa": 0.1}
    fixed_point = solve("ruin", method="soft", episodes=0, **task).policy()
    for samples in (0, None):
        short = train("ruin", steps=300, samples=samples, **task, **theorem, **UNMEASURED).policy()
        long = train("ruin", steps=9000, samples=samples, **task, **theorem, **UNMEASURED).policy()
        assert mean_error(long, fixed_point) < 0.5 * mean_error(short, fixed_point), samples
        assert mean_error(long, fixed_point) < 0.03, samples


def check_neutral_iqn_finds_the_best_mean() -> None:
    """Check that IQN without a distortion earns the risk-neutral optimum, to within 2%."""
    earned = train("ruin", algo="iqn", distortion="neutral", quantiles=32, episodes=20_000).report.mean
    best = solve("ruin", method="mean", episodes=0).report.predicted
    assert earned is not None and best is not None
    assert abs(earned - best) <= 0.02 * abs(best)
