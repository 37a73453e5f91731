"""Online training explores by held random actions, by noise on continuous actions, and by a count-based bonus."""

import numpy as np

from varq_torch.config.constants import NoiseConstants
from varq_torch.config.recipe import Recipe
from varq_torch.spaces.observations import replace_outliers
from varq_torch.support.seeds import Stream, TrainingPart
from varq_torch.training.storage.checkpoint import State

# The number of steps for which a random action is held follows the zeta distribution with this exponent.
_HOLD_EXPONENT = 2.0

# Regions are hashed into a table of so many counts, modulo the largest prime below that size.
_COUNT_TABLE_SIZE = 2**16
_HASH_MODULUS = _COUNT_TABLE_SIZE - 15

# A region's coordinates are limited to this size, and are then read as the digits of a number in this prime base.
_LARGEST_COORDINATE = 1e9
_HASH_BASE = 4099


class HeldActions:
    """This explores discrete actions by εz-greedy (Dabney, Ostrovski and Barreto), which holds each random action.

    Plain ε-greedy dithers from step to step, and seldom gets far from the start.

    Attributes:
        held: Each environment's random action.
        hold: The number of further steps for which each is held.
    """

    def __init__(self, envs: int, horizon: int, rng: np.random.Generator, constants: NoiseConstants) -> None:
        self.held: np.ndarray = np.zeros(envs, np.int64)
        self.hold = np.zeros(envs, np.int64)
        self._rng = rng
        self._constants = constants
        self._longest_hold = max(1, horizon // constants.hold_divisor)
        # This approximates the mean of the zeta distribution that is cut off at the longest hold.
        self._mean_hold = 1 + 0.6 * np.log(self._longest_hold)

    def draw(self, epsilon: float, mask: np.ndarray, warped: bool = False) -> np.ndarray:
        """Draw one step's exploration, which `apply` then combines with the greedy actions.

        Args:
            epsilon: The fraction of all steps on which an action should be random.
            mask: The valid actions [envs, actions].
            warped: Whether continuous actions are warped, and so need less noise.

        Returns:
            A valid random action for each environment that explores, and -1 for the others.
        """
        envs = len(mask)
        begins = self._draw_beginnings(epsilon, envs)
        scores = self._rng.random(mask.shape)
        lengths = self._rng.zipf(_HOLD_EXPONENT, envs)

        self.hold *= mask[np.arange(envs), self.held]  # An action that has become invalid is let go.
        rows = np.flatnonzero(begins & (self.hold == 0))
        self.held[rows] = _best_valid(scores[rows], mask[rows])
        self.hold[rows] = np.minimum(lengths[rows], self._longest_hold)
        return np.where(self._count_down(), self.held, -1)

    def apply(self, drawn: np.ndarray, greedy: np.ndarray) -> np.ndarray:
        """Return the actions to play, given what `draw` returned and the greedy actions."""
        return np.where(drawn < 0, greedy, drawn)

    def _draw_beginnings(self, fraction: float, envs: int) -> np.ndarray:
        """Draw which environments begin a hold if they are free, so that holds cover this `fraction` of the steps."""
        return self._rng.random(envs) * (fraction + self._mean_hold * (1 - fraction)) < fraction

    def _count_down(self) -> np.ndarray:
        """Use up one step of every hold, and return which environments were holding an action."""
        holding = self.hold > 0
        self.hold -= holding
        return holding


class NoisyActions(HeldActions):
    """This explores continuous actions by noise around the greedy ones, which shows the critic their gradient.

    Early in training it also holds wholly random actions. All actions here are normalised to [−1, 1].
    """

    def __init__(
        self,
        envs: int,
        horizon: int,
        rng: np.random.Generator,
        constants: NoiseConstants,
        action_dimension: int,
        final_epsilon: float,
    ) -> None:
        super().__init__(envs, horizon, rng, constants)
        self.held = np.zeros((envs, action_dimension), np.float32)
        self._final_epsilon = final_epsilon

    def draw(self, epsilon: float, mask: np.ndarray, warped: bool = False) -> np.ndarray:
        """Draw one step's exploration, which `apply` then combines with the greedy actions.

        Returns:
            A factor for the greedy action and a term to add, stacked as [2, envs, action dimension]. They are 1 and
            the noise, or else 0 and the action that is held.
        """
        rng = self._rng
        constants = self._constants
        envs = len(mask)

        # This falls from 1 to 0 while ε decays to its final value.
        earliness = 1.0
        if epsilon < 1:
            earliness = (epsilon - self._final_epsilon) / max(1 - self._final_epsilon, 1e-9)

        begins = self._draw_beginnings(earliness**2, envs)
        rows = np.flatnonzero(begins & (self.hold == 0))
        if len(rows):
            # A shift that all dimensions share gives actions that are small, or large, nearly throughout. It also
            # takes some beyond the limits, so that the limits themselves are tried.
            uniform = rng.uniform(-1, 1, self.held[rows].shape)
            shift = constants.shift * rng.uniform(-1, 1, (len(rows), 1))
            self.held[rows] = uniform + shift
            self.hold[rows] = np.minimum(rng.zipf(_HOLD_EXPONENT, len(rows)), self._longest_hold)
        holding = self._count_down()

        typical_size = constants.last * self._final_epsilon + constants.first * earliness
        log_size_deviation = constants.spread
        if warped:
            typical_size *= constants.warped
            log_size_deviation = constants.warped_spread
        size = typical_size * np.exp(log_size_deviation * rng.standard_normal((envs, 1)))
        noise = size * rng.standard_normal(self.held.shape)

        zeros = 0 * noise
        return np.where(holding[:, None], [zeros, self.held], [1 + zeros, noise])

    def apply(self, drawn: np.ndarray, greedy: np.ndarray) -> np.ndarray:
        return (drawn[0] * greedy + drawn[1]).clip(-1, 1).astype(np.float32)

    @staticmethod
    def is_near_greedy(drawn: np.ndarray) -> np.ndarray:
        """Return which environments play the greedy action with noise, and not a random action that is held."""
        return drawn[0, :, 0] > 0


def force_random_choices(mask: np.ndarray, epsilon: float, rng: np.random.Generator) -> np.ndarray:
    """Return the `mask` [envs, choices], narrowed to one random valid choice in the fraction `epsilon` of its rows."""
    choice = _best_valid(rng.random(mask.shape), mask)
    one_hot = np.arange(mask.shape[1]) == choice[:, None]
    explores = rng.random((len(mask), 1)) < epsilon
    return np.where(explores, one_hot, mask)


def _best_valid(scores: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return each row's valid action with the highest score in [0, 1). Uniform scores make it a uniform draw."""
    return ((1 + scores) * mask).argmax(axis=1)


class CountBonus:
    """The count-based bonus adds to the reward for reaching regions of the observations that were seldom visited.

    Until some episode earns more than the rest, rewards give no direction, and a network soon values all states alike.
    A region is a discrete state, or else a box that is one standard deviation wide along each of a few axes. Those are
    random projections if the observations have more dimensions than that.

    Attributes:
        enabled: Whether the run has a bonus at all.
    """

    def __init__(self, recipe: Recipe) -> None:
        self._weight = recipe.experience.curiosity
        self.enabled = bool(self._weight)
        self._seed = recipe.seed
        self._schedule = recipe.constants.online
        self._most_axes = recipe.constants.noise.count_axes

        # `fit` sets these.
        self._counts = np.zeros(0, np.int32)
        self._centre = np.zeros(0)
        self._axes = np.zeros(0)

    def weight(self, progress: float, any_reward: bool) -> float:
        """Return what a whole episode in new regions adds to its return, in typical returns.

        The weight fades as the fraction `progress` of training grows. While no step has paid `any_reward`, it stays
        whole for longer.
        """
        if not any_reward and progress < self._schedule.bonus_patience:
            return self._weight
        return self._weight * max(0.0, 1 - progress / self._schedule.bonus_decay)

    def fit(self, observations: np.ndarray) -> None:
        """Lay the regions out over a sample of observations, and set all counts to 0."""
        self._counts = np.zeros(_COUNT_TABLE_SIZE, np.int32)
        if observations.dtype == np.int64:
            return

        flat = replace_outliers(observations.reshape(len(observations), -1))
        self._centre = flat.mean(axis=0, dtype=float)
        deviation = flat.std(axis=0, dtype=float)
        dimensions = len(deviation)
        if dimensions <= self._most_axes:
            axes = np.eye(dimensions)
        else:
            rng = Stream.TRAINING.rng(self._seed, TrainingPart.EXPLORATION)
            axes = rng.standard_normal((dimensions, self._most_axes)) / dimensions**0.5
        self._axes = axes / np.where(deviation > 0, deviation, 1)[:, None]

    def visit(self, observations: np.ndarray) -> np.ndarray:
        """Count a visit to each observation's region, and return the regions."""
        if observations.dtype == np.int64:
            keys = observations
        else:
            flat = observations.reshape(len(observations), -1)
            coordinates = np.floor((flat - self._centre) @ self._axes)
            # Unlike `clip`, these two also replace NaN.
            coordinates = np.fmin(np.fmax(coordinates, -_LARGEST_COORDINATE), _LARGEST_COORDINATE)
            keys = coordinates.astype(np.int64) @ _HASH_BASE ** np.arange(coordinates.shape[1])

        regions = (keys % _HASH_MODULUS).astype(np.int32)
        np.add.at(self._counts, regions, np.int32(1))
        return regions

    def novelty(self, regions: np.ndarray) -> np.ndarray:
        """Return 1/√visits for each region, which is 1 for a region that was seen once."""
        return 1 / np.sqrt(self._counts[regions])

    def state(self) -> State:
        """Return the regions and their counts, for a checkpoint."""
        return {"counts": self._counts, "centre": self._centre, "axes": self._axes}

    def restore(self, state: State) -> None:
        """Continue from what `state` returned."""
        self._counts = state["counts"].copy()
        self._centre = state["centre"]
        self._axes = state["axes"]
