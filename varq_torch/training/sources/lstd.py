"""This module fits a baseline to transitions: the mean return to come, as a short sum of simple terms.

The weights come from least-squares temporal difference learning, or LSTD (Bradtke and Barto), which needs no whole
episodes. It is linear in the rewards, so a fee at each step goes wholly into the baseline. The terms are chosen
greedily, as in OMP-TD (Painter-Wakefield and Parr), and only while they predict the TD errors beyond doubt. So columns
of noise are left out.

N is the number of transitions.
"""

from typing import NamedTuple

import numpy as np
import torch

from varq_torch.config.constants import BaselineConstants
from varq_torch.nn.baseline import Baseline
from varq_torch.spaces.observations import replace_outliers
from varq_torch.support.returns import Discounting
from varq_torch.training.sources.base import Batch

# The intercept is piecewise linear in the steps left, with at most this many pieces.
_MOST_PIECES = 64

# Its curvature is penalised just enough to bridge the steps that no transition has reached.
_CURVATURE_PENALTY = 1e-3

# Each number of the observation has a hinge at these quantiles of its own.
_HINGES = (0.25, 0.5, 0.75)

# The baseline is flat beyond the range that was seen, once that is widened by this share on either side.
_MARGIN = 0.25

# One of the clocks marks the end of an episode, and decays over this many steps.
_ENDING_STEPS = 3

# Each round of the selection adds at most this many terms.
_TERMS_PER_ROUND = 8

# An eigenvalue below this share of the largest one is rounding, and so is a deviation below this share of the mean.
_ROUNDING = 1e-6


class _Factors(NamedTuple):
    """These are the F factors that terms are made of. The first is 1, and the next `linear` − 1 are whole columns."""

    columns: np.ndarray
    lows: np.ndarray
    highs: np.ndarray
    centres: np.ndarray
    deviations: np.ndarray
    linear: int

    def standardised(self, observation: np.ndarray) -> np.ndarray:
        """Return the factors [N, F] of `observation` [N, ...], each divided by its standard deviation."""
        numbers = observation.reshape(len(observation), -1)[:, self.columns].astype(np.float32)
        return (numbers.clip(self.lows, self.highs) - self.centres) / self.deviations


class _Term(NamedTuple):
    """A term is the product of a clock and two factors, which are given by their indices."""

    clock: int
    first: int
    second: int


class _Side(NamedTuple):
    """A side holds the factors [N, F], the clocks [N, C] and the intercept's basis [N, K] at one end of transitions."""

    factors: np.ndarray
    clocks: np.ndarray
    intercepts: np.ndarray

    def features(self, terms: list[_Term]) -> np.ndarray:
        """Return the values [N, M] of these terms."""
        clock, first, second = np.array(terms).T
        return (self.clocks[:, clock] * self.factors[:, first] * self.factors[:, second]).astype(float)


def fit_baseline(sample: Batch, discounting: Discounting, timed: bool, constants: BaselineConstants) -> Baseline:
    """Fit a baseline to a `sample` of one-step transitions. It depends on the steps left only if it is `timed`."""
    factors = _make_factors(sample["observation"], constants.most_columns)
    clocks, intercepts = _time_tables(discounting, timed)
    steps_left = sample["steps_left"] * timed
    next_steps_left = np.maximum(steps_left - 1, 0)
    here = _Side(factors.standardised(sample["observation"]), clocks[steps_left], intercepts[steps_left])
    there = _Side(
        factors.standardised(sample["next_observation"]), clocks[next_steps_left], intercepts[next_steps_left]
    )

    reward = sample["reward"].astype(float)
    discount = _discounts(sample, discounting.gamma, timed)[:, None]
    system = _LeastSquares(reward, here.intercepts, here.intercepts - discount * there.intercepts)
    ridge = 1 / discounting.effective_horizon
    least_error = _ROUNDING * np.abs(reward).mean()

    terms: list[_Term] = []
    weights, errors = system.solve(ridge)
    while len(terms) < constants.most_terms and errors.std() > least_error:
        new_terms = _best_terms(here, factors.linear, errors, terms, constants.significance)
        if not new_terms:
            break
        terms += new_terms
        features = here.features(new_terms)
        system.add(features, features - discount * there.features(new_terms))
        weights, errors = system.solve(ridge)

    return _as_baseline(factors, terms, weights, clocks, intercepts)


def constant_baseline(reward: float, discounting: Discounting, timed: bool) -> Baseline:
    """Return the baseline that expects this `reward` at every step. Unless it is `timed`, the steps never end."""
    if timed:
        annuities = _annuities(discounting)
    else:
        annuities = np.array([discounting.annuity(None) if discounting.gamma < 1 else discounting.effective_horizon])
    weights = (reward * annuities[:, None]).astype(np.float32)
    ones = np.ones((1, 2), np.float32)
    return Baseline(np.zeros((1, 2), np.int64), ones, ones, 0 * ones, weights)


def _annuities(discounting: Discounting) -> np.ndarray:
    """Return the return of a reward of 1 at every step, for each number of steps left from 0 up."""
    return np.array([discounting.annuity(steps) for steps in range(discounting.steps + 1)])


def shaped_rewards(sample: Batch, baseline: Baseline, gamma: float) -> np.ndarray:
    """Return the rewards [N] whose return is the return less the baseline: r + γ·b(next state) − b(state)."""

    def value(observation: np.ndarray, steps_left: np.ndarray) -> np.ndarray:
        return baseline.values(torch.from_numpy(observation), torch.from_numpy(steps_left)).numpy()

    steps_left = sample["steps_left"]
    discount = _discounts(sample, gamma, timed=len(baseline.weights) > 1)
    change = discount * value(sample["next_observation"], steps_left - 1) - value(sample["observation"], steps_left)
    return sample["reward"] + change


def _discounts(sample: Batch, gamma: float, timed: bool) -> np.ndarray:
    """Return each transition's discount [N], which is 0 where nothing follows it."""
    ended = sample["terminated"] | (timed & (sample["steps_left"] == 1))
    return np.where(ended, 0.0, gamma)


class _LeastSquares:
    """This solves LSTD's equations, in which no feature φ is correlated with the TD error r − (φ − γ·φ')·w.

    They are solved as two-stage least squares, which allows for a ridge. The first features are the intercept's, and
    have none.
    """

    def __init__(self, reward: np.ndarray, features: np.ndarray, differences: np.ndarray) -> None:
        self._reward = reward
        self._features = features
        self._differences = differences
        self._intercepts = features.shape[1]
        self._gram = features.T @ features
        self._cross = features.T @ differences

    def add(self, features: np.ndarray, differences: np.ndarray) -> None:
        """Add the features φ [N, M] of more terms, with their `differences` φ − γ·φ'."""
        overlap = self._features.T @ features
        self._gram = np.block([[self._gram, overlap], [overlap.T, features.T @ features]])
        self._cross = np.block(
            [[self._cross, self._features.T @ differences], [features.T @ self._differences, features.T @ differences]]
        )
        self._features = np.hstack([self._features, features])
        self._differences = np.hstack([self._differences, differences])

    def solve(self, ridge: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the weights of all the features, and the TD errors [N] that they leave."""
        eigenvalues, vectors = np.linalg.eigh(self._gram)
        kept = eigenvalues > _ROUNDING**2 * eigenvalues.max()
        whitening = vectors[:, kept] / np.sqrt(eigenvalues[kept])

        # The intercept is 0 with no steps left, so a straight line through 0 has no curvature.
        identity = np.eye(len(self._gram))
        intercept_at_knots = np.vstack([0 * identity[:1], identity[: self._intercepts]])
        curvature = _CURVATURE_PENALTY**0.5 * np.diff(intercept_at_knots, n=2, axis=0)
        penalty = np.vstack([curvature, ridge**0.5 * identity[self._intercepts :]])

        design = np.vstack([whitening.T @ self._cross, penalty])
        moments = np.concatenate([whitening.T @ (self._features.T @ self._reward), np.zeros(len(penalty))])
        weights = np.linalg.lstsq(design, moments)[0]
        return weights, self._reward - self._differences @ weights


def _best_terms(here: _Side, linear: int, errors: np.ndarray, chosen: list[_Term], significance: float) -> list[_Term]:
    """Return the few new terms whose correlation with the TD `errors` is the most standard errors above 0 in size.

    The first factor of a term is the constant or a whole column. The standard errors allow for unequal variances, so
    that no term is chosen for a few large rewards.
    """
    errors = (errors / errors.std()).astype(np.float32)
    factors = here.factors
    squares = factors**2
    scores = []
    for clock in here.clocks.T:
        weighted = (clock * errors)[:, None] * factors[:, :linear]
        variance = (weighted**2).T @ squares
        scores.append(np.abs(weighted.T @ factors) / np.sqrt(variance + 1))

    score = np.triu(scores)  # [clocks, linear, F]
    score[:, 0, 0] = 0
    for term in chosen:
        score[term] = 0

    # The same factors under another clock would add little until the best one has been fitted.
    best_clock = score.argmax(axis=0)
    best_score = score.max(axis=0)
    terms = []
    for place in np.argsort(-best_score, axis=None)[:_TERMS_PER_ROUND]:
        first, second = divmod(int(place), best_score.shape[1])
        if best_score[first, second] > significance:
            terms.append(_Term(int(best_clock[first, second]), first, second))
    return terms


def _make_factors(observation: np.ndarray, most_columns: int) -> _Factors:
    """Return the constant, then each column that varies, then their hinges. Ids and large observations have none."""
    ranges = [(0, 1.0, 1.0)]  # Each is a column, and the two ends of its range.
    hinges = []
    flat = observation.reshape(len(observation), -1)
    if observation.dtype != np.int64 and flat.shape[1] <= most_columns:
        for column, numbers in enumerate(replace_outliers(flat).T.astype(float)):
            if numbers.std() <= _ROUNDING * abs(numbers.mean()):
                continue
            margin = _MARGIN * np.ptp(numbers)
            high = numbers.max() + margin
            ranges.append((column, numbers.min() - margin, high))
            knots = np.unique(np.quantile(numbers, _HINGES))
            hinges += [(column, knot, high) for knot in knots if numbers.min() < knot < numbers.max()]

    columns, lows, highs = np.array(ranges + hinges).T
    columns = columns.astype(np.int64)
    lows = lows.astype(np.float32)
    highs = highs.astype(np.float32)
    clamped = flat[:, columns].astype(float).clip(lows, highs)
    centres = clamped.mean(axis=0).astype(np.float32)
    deviations = clamped.std(axis=0).astype(np.float32)
    centres[0] = 0
    deviations[deviations == 0] = 1
    return _Factors(columns, lows, highs, centres, deviations, linear=len(ranges))


def _time_tables(discounting: Discounting, timed: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the clocks [horizon + 1, C] and the intercept's basis [horizon + 1, K], by the steps left.

    The clocks are a constant, the share of the effective horizon that is left, and a mark of the last steps. The basis
    is linear in that share between its knots. Without time, each is the single number 1.
    """
    if not timed:
        return np.ones((1, 1), np.float32), np.ones((1, 1))

    steps_left = np.arange(discounting.steps + 1)
    share = _annuities(discounting) / discounting.annuity(discounting.steps)
    ending = np.exp(-(steps_left - 1) / _ENDING_STEPS)
    clocks = np.column_stack([np.ones_like(share), share, ending]).astype(np.float32)

    pieces = min(discounting.steps, _MOST_PIECES)
    distances = np.abs(pieces * share[:, None] - np.arange(1, pieces + 1))
    return clocks, np.maximum(1 - distances, 0)


def _as_baseline(
    factors: _Factors, terms: list[_Term], weights: np.ndarray, clocks: np.ndarray, intercepts: np.ndarray
) -> Baseline:
    """Return the baseline that has these `weights` on the intercept's basis and then on the `terms`."""
    knots = intercepts.shape[1]
    by_step = {(0, 0): intercepts @ weights[:knots]}
    for (clock, first, second), weight in zip(terms, weights[knots:], strict=True):
        unit = float(factors.deviations[first]) * float(factors.deviations[second])
        by_step[first, second] = by_step.get((first, second), 0) + weight / unit * clocks[:, clock].astype(float)

    pairs = np.array(list(by_step))
    table = np.column_stack(list(by_step.values())).astype(np.float32)
    return Baseline(factors.columns[pairs], factors.lows[pairs], factors.highs[pairs], factors.centres[pairs], table)
