"""An environment's own model, `unwrapped.P`, is trusted only if real episodes agree with the simulated ones."""

import math

import numpy as np

from varq_torch.support.returns import sample_var

_FALSE_ALARM = 1e-5  # the probability that one test rejects a true model
_REWARD_ROUNDING = 1e-6  # of a typical return, since a model's rewards and the real ones may be rounded differently


def contradicts_model(real: np.ndarray, modelled: np.ndarray, alpha: float) -> bool:
    """Return whether the `real` returns clearly come from another distribution than the `modelled` ones.

    They do if they fall below the model's VaR, or below its worst return, too often for Fisher's exact test. They also
    do if the two distributions differ anywhere, by the two-sample Kolmogorov-Smirnov test.
    """
    from scipy.stats import hypergeom  # SciPy is slow to import.

    slack = _REWARD_ROUNDING * np.abs(np.concatenate([real, modelled])).mean()
    real = np.sort(real)
    modelled = np.sort(modelled)

    for edge in (sample_var(modelled, alpha) - slack, modelled[0] - slack):
        real_below = int(np.searchsorted(real, edge))
        all_below = real_below + int(np.searchsorted(modelled, edge))
        if hypergeom.sf(real_below - 1, len(real) + len(modelled), all_below, len(real)) < _FALSE_ALARM:
            return True

    distance = max(_cdf_excess(real, modelled, slack), _cdf_excess(modelled, real, slack))
    critical_distance = math.sqrt(math.log(2 / _FALSE_ALARM) / 2 * (1 / len(real) + 1 / len(modelled)))
    return bool(distance > critical_distance)


def _cdf_excess(first: np.ndarray, second: np.ndarray, slack: float) -> float:
    """Return the most by which one sorted sample's distribution function exceeds another's, `slack` further right."""
    first_cdf = np.arange(1, len(first) + 1) / len(first)
    second_cdf = np.searchsorted(second, first + slack, "right") / len(second)
    return (first_cdf - second_cdf).max()
