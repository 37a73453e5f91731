"""Exploring: random actions that are held, noise on continuous ones, action warping, and a count-based bonus."""

from typing import Any

import numpy as np
import torch

from varq_torch.config.constants import NoiseConstants, WarpingConstants
from varq_torch.spaces.observations import without_glitches
from varq_torch.support.seeds import Stream

_REGIONS = 2**16


class HeldActions:
    """Dabney, Ostrovski and Barreto's εz-greedy: one-step dithering seldom gets far from the start."""

    warped = False  # whether continuous actions are, and so need less noise

    def __init__(self, envs: int, horizon: int, rng: np.random.Generator, noise: NoiseConstants) -> None:
        self.held, self.hold = np.zeros((2, envs), np.int64)  # each environment's action, and for how much longer
        self._rng = rng
        self._noise = noise
        self._longest = max(1, horizon // noise.hold_divisor)
        self._mean_hold = 1 + 0.6 * np.log(self._longest)  # of the zeta(2) distribution, cut off there

    def draw(self, share: float, mask: np.ndarray) -> np.ndarray:
        """A random valid action in about this share of the environments, and -1 in the rest."""
        rng = self._rng
        envs = len(mask)
        begins = rng.random(envs) * (share + self._mean_hold * (1 - share)) < share
        draws = rng.random(mask.shape)
        lengths = rng.zipf(2.0, envs)
        self.hold *= mask[np.arange(envs), self.held]
        rows = np.flatnonzero(begins > self.hold)
        self.held[rows] = ((1 + draws[rows]) * mask[rows]).argmax(axis=1)
        self.hold[rows] = np.minimum(lengths[rows], self._longest)
        holding = self.hold > 0
        self.hold -= holding
        return np.where(holding, self.held, -1)

    def applied(self, drawn: np.ndarray, greedy: np.ndarray) -> np.ndarray:
        """What is played, given what was drawn and the policy's own actions."""
        return np.where(drawn < 0, greedy, drawn)


class NoisyActions(HeldActions):
    """Noise round continuous actions shows the critic their gradient. Early on, random ones are held too."""

    def __init__(
        self, envs: int, horizon: int, rng: np.random.Generator, noise: NoiseConstants, width: int, last_share: float
    ) -> None:
        super().__init__(envs, horizon, rng, noise)
        self.held = np.zeros((envs, width), np.float32)
        self._last = last_share

    def draw(self, share: float, mask: np.ndarray) -> np.ndarray:
        """[2, envs, width]: a weight for the policy's action, and what is added."""
        rng = self._rng
        own = self._noise
        early = (share - self._last) / max(1 - self._last, 1e-9) if share < 1 else 1.0
        held = early**2
        begins = rng.random(len(mask)) * (held + self._mean_hold * (1 - held)) < held
        if len(rows := np.flatnonzero(begins & (self.hold == 0))):
            # The limits are tried too. A shared shift gives actions that are small, or large, nearly throughout.
            self.held[rows] = rng.uniform(-1, 1, self.held[rows].shape) + own.shift * rng.uniform(-1, 1, (len(rows), 1))
            self.hold[rows] = np.minimum(rng.zipf(2.0, len(rows)), self._longest)
        holding = self.hold > 0
        self.hold -= holding
        factor, spread = (own.warped, own.warped_spread) if self.warped else (1, own.spread)
        size = (own.last * self._last + own.first * early) * factor
        noise = size * np.exp(spread * rng.standard_normal((len(mask), 1))) * rng.standard_normal(self.held.shape)
        return np.where(holding[:, None], [0 * noise, self.held], [1 + 0 * noise, noise])

    def applied(self, drawn: np.ndarray, greedy: np.ndarray) -> np.ndarray:
        return (drawn[0] * greedy + drawn[1]).clip(-1, 1).astype(np.float32)


def with_random_choices(mask: np.ndarray, share: float, rng: np.random.Generator) -> np.ndarray:
    """The `mask`, narrowed to one random valid choice in this share of its rows."""
    drawn = np.arange(mask.shape[1]) == ((1 + rng.random(mask.shape)) * mask).argmax(axis=1)[:, None]
    return np.where(rng.random((len(mask), 1)) < share, drawn, mask)


def fitted_focus(actions: np.ndarray, warping: WarpingConstants, strays: float = 0.05) -> torch.Tensor | None:
    """The warping for a policy's `actions` [N, width]; None unless each dimension keeps to a small range.

    The share `strays` at each end may lie anywhere.
    """
    low, lower, upper, high = np.quantile(actions, [strays, 0.25, 0.75, 1 - strays], axis=0)
    if (high - low).max() > 2 * warping.narrow:
        return None
    # Near a limit, actions tend to matter in proportion to their distance from it.
    at_limit = np.minimum(1 + low, 1 - high) < (high - low) / 4
    centre = np.where(at_limit, np.sign(low + high), (lower + upper) / 2)
    radius = (upper - lower) * np.where(at_limit, warping.radius, 1)
    least = warping.least_radius * np.where(at_limit, 1, 3)
    return torch.tensor(np.stack([centre, np.maximum(radius, least)]), dtype=torch.float32)


class Novelty:
    """Counts visits to regions of the observations.

    Until some episode earns more than the rest, rewards give no direction, and a network soon values all places alike.
    A region is a discrete state, or a box one deviation wide along a few axes, which are random if there are more.
    """

    def __init__(self, seed: int, most_axes: int) -> None:
        self._seed = seed
        self._most_axes = most_axes
        self.counts = np.zeros(0, np.int32)
        self._centre = self._axes = np.zeros(0)

    def fit(self, observations: np.ndarray) -> None:
        self.counts = np.zeros(_REGIONS, np.int32)
        if observations.dtype != np.int64:
            flat = without_glitches(observations.reshape(len(observations), -1))
            self._centre = flat.mean(axis=0, dtype=float)
            deviation = flat.std(axis=0, dtype=float)
            width = len(deviation)
            most = self._most_axes
            rng = Stream.TRAINING.rng(self._seed, 3)
            axes = np.eye(width) if width <= most else rng.standard_normal((width, most)) / width**0.5
            self._axes = axes / np.where(deviation > 0, deviation, 1)[:, None]

    def visit(self, observations: np.ndarray) -> np.ndarray:
        """Count them, and give their regions."""
        keys = observations
        if observations.dtype != np.int64:
            places = np.floor((observations.reshape(len(observations), -1) - self._centre) @ self._axes)
            keys = np.fmin(np.fmax(places, -1e9), 1e9).astype(np.int64) @ 4099 ** np.arange(places.shape[1])
        regions = (keys % (_REGIONS - 15)).astype(np.int32)  # a prime
        np.add.at(self.counts, regions, np.int32(1))
        return regions

    def of(self, regions: np.ndarray) -> np.ndarray:
        """From 1 for a region seen once, down to 0."""
        return 1 / np.sqrt(self.counts[regions])

    def state(self) -> dict[str, Any]:
        return {"counts": self.counts, "centre": self._centre, "axes": self._axes}

    def restore(self, state: dict[str, Any]) -> None:
        self.counts = state["counts"].copy()
        self._centre = state["centre"]
        self._axes = state["axes"]
