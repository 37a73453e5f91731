"""Two ways to get somewhere new: random actions that are held, and a bonus for places seldom seen."""

from typing import Any

import numpy as np

from varq_torch.spaces.observations import without_glitches
from varq_torch.support.seeds import Stream

_FIRST_NOISE, _LAST_NOISE = 0.4, 2.0  # in half-ranges; the last for each unit of --exploration
_VARIED = 0.9  # the deviation of the noise's log size: the critic must see both small changes and large ones
_FINE, _FINELY_VARIED = 0.35, 0.5
_SHIFT = 1.3  # in half-ranges
_AXES = 4
_REGIONS = 2**16
_STRIDES = 4099 ** np.arange(_AXES)


class HeldActions:
    """Dabney, Ostrovski and Barreto's εz-greedy: one-step dithering seldom gets far from the start."""

    fine = False  # whether amounts are magnified, and need a steadier hand

    def __init__(self, envs: int, horizon: int, rng: np.random.Generator) -> None:
        self.held, self.hold = np.zeros((2, envs), np.int64)  # each environment's action, and for how much longer
        self._rng, self._longest = rng, max(1, horizon // 5)
        self._mean_hold = 1 + 0.6 * np.log(self._longest)  # of the zeta(2) distribution, cut off there

    def draw(self, share: float, mask: np.ndarray) -> np.ndarray:
        """A random valid action in about this share of the environments, and -1 in the rest."""
        rng, envs = self._rng, len(mask)
        begins = rng.random(envs) * (share + self._mean_hold * (1 - share)) < share
        luck, lengths = rng.random(mask.shape), rng.zipf(2.0, envs)
        self.hold *= mask[np.arange(envs), self.held]
        if len(rows := (begins > self.hold).nonzero()[0]):
            self.held[rows], self.hold[rows] = (
                ((1 + luck[rows]) * mask[rows]).argmax(axis=1),
                np.minimum(lengths[rows], self._longest),
            )
        self.hold -= (holding := self.hold > 0)
        return np.where(holding, self.held, -1)

    def applied(self, drawn: np.ndarray, greedy: np.ndarray) -> np.ndarray:
        """What is played, given what was drawn and the policy's own actions."""
        return np.where(drawn < 0, greedy, drawn)


class NoisyAmounts(HeldActions):
    """Noise round the policy's amounts shows the critic their slope. Early on, random amounts are held as well."""

    def __init__(self, envs: int, horizon: int, rng: np.random.Generator, width: int, last_share: float) -> None:
        super().__init__(envs, horizon, rng)
        self.held, self._last = np.zeros((envs, width), np.float32), last_share

    def draw(self, share: float, mask: np.ndarray) -> np.ndarray:
        """[2, envs, width]: a weight for the policy's amounts, and what is added."""
        rng, early = self._rng, (share - self._last) / max(1 - self._last, 1e-9) if share < 1 else 1.0
        held = early**2
        if len(
            rows := (
                (rng.random(len(mask)) * (held + self._mean_hold * (1 - held)) < held) & (self.hold == 0)
            ).nonzero()[0]
        ):
            # The limits are tried too. A shared shift gives actions that are small, or large, nearly throughout.
            self.held[rows] = rng.uniform(-1, 1, self.held[rows].shape) + _SHIFT * rng.uniform(-1, 1, (len(rows), 1))
            self.hold[rows] = np.minimum(rng.zipf(2.0, len(rows)), self._longest)
        self.hold -= (holding := self.hold > 0)
        size, varied = _LAST_NOISE * self._last + _FIRST_NOISE * early, _FINELY_VARIED if self.fine else _VARIED
        sizes = size * (_FINE if self.fine else 1) * np.exp(varied * rng.standard_normal((len(mask), 1)))
        noise = sizes * rng.standard_normal(self.held.shape)
        return np.where(holding[:, None], [0 * noise, self.held], [1 + 0 * noise, noise])

    def applied(self, drawn: np.ndarray, greedy: np.ndarray) -> np.ndarray:
        return (drawn[0] * greedy + drawn[1]).clip(-1, 1).astype(np.float32)


class Novelty:
    """Counts visits to regions of the observations.

    Until some episode earns more than the rest, rewards give no direction, and a network soon values all places alike.
    A region is a discrete state, or a box one deviation wide along up to four axes, which are random if there are more.
    """

    def __init__(self, seed: int) -> None:
        self._seed, self.counts = seed, np.zeros(0, np.int32)
        self._centre = self._axes = np.zeros(0)

    def fit(self, observations: np.ndarray) -> None:
        self.counts = np.zeros(_REGIONS, np.int32)
        if observations.dtype != np.int64:
            flat, rng = (
                without_glitches(observations.reshape(len(observations), -1)),
                Stream.TRAINING.rng(self._seed, 3),
            )
            self._centre, deviation = flat.mean(axis=0, dtype=float), flat.std(axis=0, dtype=float)
            width = len(deviation)
            axes = np.eye(width) if width <= _AXES else rng.standard_normal((width, _AXES)) / width**0.5
            self._axes = axes / np.where(deviation > 0, deviation, 1)[:, None]

    def visit(self, observations: np.ndarray) -> np.ndarray:
        """Count them, and give their regions."""
        keys = observations
        if observations.dtype != np.int64:
            places = np.floor((observations.reshape(len(observations), -1) - self._centre) @ self._axes)
            keys = np.fmin(np.fmax(places, -1e9), 1e9).astype(np.int64) @ _STRIDES[: places.shape[1]]
        np.add.at(self.counts, regions := (keys % (_REGIONS - 15)).astype(np.int32), np.int32(1))  # a prime
        return regions

    def of(self, regions: np.ndarray) -> np.ndarray:
        """From 1 for a region seen once, down to 0."""
        return 1 / np.sqrt(self.counts[regions])

    def state(self) -> dict[str, Any]:
        return {"counts": self.counts, "centre": self._centre, "axes": self._axes}

    def restore(self, state: dict[str, Any]) -> None:
        self.counts, self._centre, self._axes = state["counts"].copy(), state["centre"], state["axes"]
