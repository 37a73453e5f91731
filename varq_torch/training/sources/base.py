"""This module defines the interface between the trainer and a source of transitions."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from torch import Tensor

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.nn.baseline import Baseline
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.learned import LearnedValues
from varq_torch.training.storage.checkpoint import State

# A batch holds the fields of `Transitions` as arrays, by their names.
Batch = dict[str, np.ndarray]


@dataclass
class Scaling:
    """A source fits this to its data, so that the Q-function's inputs and outputs are of a moderate size.

    Attributes:
        observations: A sample of packed observations, to which their normalisation is fitted.
        reward_range: The least and the greatest reward, from which a table's initial values follow.
        scale: The units in which the Q-function holds returns.
        bounds: The least and the greatest possible return, to which next values may be clipped.
        warping: The parameters [2, action dimension] of any action warping, as in `nn.warping`.
        baseline: The predictable part of the return, if the Q-function is to learn only the rest.
        is_new: Whether it has just been fitted, and the Q-function has yet to be initialised for it.
    """

    observations: np.ndarray
    reward_range: tuple[float, float]
    scale: ReturnScale
    bounds: tuple[float, float] | None = None
    warping: Tensor | None = None
    baseline: Baseline | None = None
    is_new: bool = True


class EnvStatistics(NamedTuple):
    """Online training finds these out about the environment, and measuring uses them.

    Attributes:
        known_loss: How far the worst reward lay below the median one. A sample of episodes may miss such a loss.
        episode_length: The mean number of steps in the last episodes.
    """

    known_loss: float
    episode_length: float


class Source(ABC):
    """A source supplies the trainer with batches of transitions.

    At each training step the trainer calls `gather`, applies the `scaling`, and asks for one `batch` or more.

    A batch's reward may be an n-step sum, with a bonus. To change single rewards, do so where each source reads them.

    Args:
        problem: The model, environment or log that the transitions come from.
        recipe: The run's settings.
        values: It returns a view of the Q-function that is being learned, for a source that has to act.
        rng: The generator for all of the source's random draws.

    Attributes:
        steps: The steps taken so far, in the unit of the setting `steps`: sweeps, environment steps or batches.
        scaling: The scaling that fits the data so far.
        batch_size: The number of transitions in a batch.
        lead_time: The steps from an action to its reward, if that has been found to come late, and otherwise 0.
    """

    scaling: Scaling
    batch_size: int
    lead_time = 0

    def __init__(
        self, problem: Problem, recipe: Recipe, values: Callable[[], LearnedValues], rng: np.random.Generator
    ) -> None:
        self._problem = problem
        self._settings = recipe.experience
        self._make_values = values
        self._rng = rng
        self.steps = 0

    @abstractmethod
    def gather(self) -> None:
        """Take the steps that one training step calls for, and bring `steps` and `scaling` up to date."""

    @abstractmethod
    def batch(self) -> Batch:
        """Return the next batch of transitions."""

    def refit_baseline(self) -> None:  # noqa: B027
        """Fit the baseline of `scaling` to the latest data, if the source has one."""

    @property
    def distinct_transitions(self) -> float:
        """This is the number of different transitions that the batches are drawn from."""
        return self.steps

    def pop_metrics(self) -> dict[str, float]:
        """Return the source's metrics for the training curves, over the time since the last call."""
        return {}

    def initial_returns(self) -> np.ndarray:
        """Return the returns of the first episodes of training, as a baseline that the trained policy should beat."""
        return np.zeros(0)

    def env_statistics(self) -> EnvStatistics | None:
        """Return what training has found out about the environment, or None if it has played no episodes."""
        return None

    def trails(self) -> Iterator[tuple[int, np.ndarray]]:
        """Yield columns of the observations with their values at consecutive steps, as `History.found_in` takes them.

        They show whether the environment replays recorded data.
        """
        yield from ()

    def state(self) -> State:
        """Return all that later batches depend on, apart from the generator, for a checkpoint."""
        return {"steps": self.steps}

    def restore(self, state: State) -> None:
        """Continue from what `state` returned."""
        self.steps = state["steps"]


def longest_effective_horizon(problem: Problem) -> float:
    """Return the factor that turns a bound on rewards into a bound on values.

    With a discount it ignores the horizon, since a Q-function without a time index learns an endless return.
    """
    discounting = problem.discounting
    if discounting.gamma == 1:
        return discounting.effective_horizon
    return discounting.annuity(None)


def passed_a_share(shares: tuple[float, ...], total_steps: int, steps_before: int, steps: int) -> bool:
    """Return whether going from `steps_before` to `steps` has reached one of these `shares` of the `total_steps`."""
    return any(steps_before < share * total_steps <= steps for share in shares)
