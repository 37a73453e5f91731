"""The trainer takes one training step at a time: it collects transitions, and updates the weights from them."""

import math
from collections.abc import Iterator
from dataclasses import asdict

import numpy as np
import torch

from varq_torch._kernels import choose
from varq_torch.nn.scale import ReturnScale
from varq_torch.support.errors import InputError
from varq_torch.support.kernels import allowing_kernels
from varq_torch.support.machine import keep_freed_memory
from varq_torch.support.seeds import Stream
from varq_torch.training.learner import Learner
from varq_torch.training.optimizer import SGD, CustomOptimizer, LazyAdam
from varq_torch.training.parts import Parts
from varq_torch.training.sources.base import Batch, Source
from varq_torch.training.sources.log import LogSource
from varq_torch.training.sources.online import OnlineSource
from varq_torch.training.sources.sweep import SweepSource
from varq_torch.training.storage.checkpoint import State
from varq_torch.training.updates import PlainUpdate, Update
from varq_torch.training.warm_start import StartingPoint, WarmStart

# The class for each value of the setting `source`.
SOURCES: dict[str, type[Source]] = {"sweep": SweepSource, "online": OnlineSource, "log": LogSource}


class Trainer:
    """A trainer joins a learner to its source of transitions and its optimiser.

    It does no logging or saving: `loop.fit` does that between the steps.

    Args:
        learner: The Q-function and its loss.
        start: For a warm start, the earlier run's weights, which are loaded into the learner.
        parts: The user's own parts. Only the optimiser is used here.
    """

    def __init__(self, learner: Learner, start: StartingPoint | None = None, parts: Parts = Parts()) -> None:
        recipe = learner.recipe
        learning = recipe.learning
        self.learner = learner
        self._rng = Stream.TRAINING.rng(recipe.seed)
        if start:
            start.load_into(learner.algorithm)
        keep_freed_memory()

        self.optimizer = make_optimizer(learner, parts)
        plain_update = PlainUpdate(learner.algorithm, self.optimizer, learning.target_rate)
        self.update: Update = plain_update
        if learner.compiled:
            self.update = choose.update(plain_update, learner.algorithm, recipe, self.optimizer)

        source_class = SOURCES[recipe.experience.source]
        self.source = source_class(learner.problem, recipe, learner.values, self._rng)
        self.warm_start = WarmStart(start, learner, self.source) if start else None

        if recipe.q_function.model == "table" and learning.optimizer == "sgd":
            # The loss is a mean over transitions and levels, whereas the paper steps each entry by the full rate β.
            entries = self.source.batch_size * (learning.samples or learner.q.quantiles)
            self.optimizer.lr_factors = dict.fromkeys(learner.q.parameters(), entries)

    def updates(self) -> Iterator[float]:
        """Train until the source has taken all its steps, and yield the loss of each training step."""
        recipe = self.learner.recipe
        while self.source.steps < recipe.experience.steps:
            with allowing_kernels(recipe.q_function.compiled == "on"):
                loss = self.train_step()
            yield loss

    def train_step(self) -> float:
        """Collect the next transitions, learn from them, and return the mean loss.

        This is one update, except that a sweep with sampled levels takes several, each at other levels. A short
        warm start whose values were refuted takes extra ones too.
        """
        recipe = self.learner.recipe
        source = self.source
        progress = source.steps / recipe.experience.steps

        source.gather()
        self._apply_scaling()
        self.learner.algorithm.kappa = recipe.learning.kappa_at(progress, recipe.constants.optimizer.kappa_decay)
        batch = source.batch()

        if self.warm_start:
            self.warm_start.test_values(batch, progress)
        lr = self.learning_rate(progress)
        if self.warm_start:
            for _ in range(self.warm_start.extra_updates):
                self.update(source.batch(), lr)

        updates = recipe.learning.updates_per_sweep
        total_loss = self._checked_update(batch, lr)
        for _ in range(updates - 1):
            total_loss += self._checked_update(source.batch(), lr)
        return total_loss / updates

    def learning_rate(self, progress: float) -> float:
        """Return the learning rate once the fraction `progress` of the steps is done."""
        if self.warm_start:
            return self.warm_start.learning_rate(progress)
        return self.learner.recipe.learning.learning_rate(progress)

    def check_weights(self) -> None:
        """Raise an `InputError` if any weight is NaN or infinite."""
        if not self._weights_are_finite():
            raise InputError(f"The weights are not finite at step {self.source.steps:,}. Lower --lr.")

    def state(self) -> State:
        """Return everything that the next training step depends on, for a checkpoint."""
        algorithm = self.learner.algorithm
        self.check_weights()  # Broken weights must not replace a good checkpoint.
        source_state = self.source.state()  # This may draw random numbers, so it comes before the generators.
        start_state = self.warm_start.state() if self.warm_start else WarmStart.blank_state(algorithm.scale)
        return {
            "weights": algorithm.state_dict(),
            "scale": asdict(algorithm.scale),
            "optimizer": self.optimizer.state(),
            "generators": self._random_state(),
            "source": source_state,
            "start": start_state,
        }

    def restore(self, state: State) -> None:
        """Continue from what `state` returned."""
        algorithm = self.learner.algorithm
        try:
            algorithm.load_state_dict(state["weights"])
        except RuntimeError as error:
            raise InputError(f"The checkpoint's weights do not fit the model. {error}") from None

        algorithm.scale = ReturnScale(**state["scale"])
        self.source.scaling.scale = algorithm.scale
        self.source.scaling.baseline = algorithm.q._return_baseline
        self.source.scaling.is_new = False
        if self.warm_start:
            self.warm_start.restore(state["start"])
        self.optimizer.restore(state["optimizer"])

        # Restoring the source replays its open episodes. It may draw from NumPy's generator, as it would in training,
        # but whatever the environment draws from torch's meanwhile must leave no trace.
        generators = state["generators"]
        self._rng.bit_generator.state = generators["numpy"]
        self.source.restore(state["source"])
        self._restore_torch_random_state(generators)

    def _apply_scaling(self) -> None:
        """Give the algorithm the source's current return scale and bounds."""
        algorithm = self.learner.algorithm
        scaling = self.source.scaling
        if self.warm_start:
            self.warm_start.keep_earlier_scaling()

        if algorithm.scale is not scaling.scale or algorithm.q._return_baseline is not scaling.baseline:
            algorithm.scale = scaling.scale
            algorithm._set_baseline(scaling.baseline)
        algorithm.bounds = scaling.bounds if self.learner.recipe.learning.clip else None
        if scaling.is_new:
            self.learner.initialize(scaling)
            scaling.is_new = False

    def _checked_update(self, batch: Batch, lr: float) -> float:
        """Make one update and return its loss. Raise an `InputError` with the cause if the loss is not finite."""
        loss = self.update(batch, lr)
        if not math.isfinite(loss):
            raise InputError(f"The loss became {loss} at step {self.source.steps:,}: {self._explain_bad_loss(batch)}")
        return loss

    def _explain_bad_loss(self, batch: Batch) -> str:
        """Return the likely cause of a loss that is not finite, with its remedy."""
        for name in ("reward", "observation", "next_observation"):
            if not np.isfinite(batch[name]).all():
                return f"a {name.replace('_', ' ')} is too large for float32. Rescale it."
        if not self._weights_are_finite():
            return "the last update left weights that are not finite. Lower --lr."
        return "the model gave huge or undefined values from finite inputs and weights. Lower --lr, or check it."

    def _weights_are_finite(self) -> bool:
        return all(weight.isfinite().all() for weight in self.learner.weights())

    def _random_state(self) -> State:
        """Return the states of NumPy's and torch's generators, and any numbers that were drawn but not yet used."""
        device = self.learner.device
        generators: State = {
            "numpy": self._rng.bit_generator.state,
            "cpu": torch.get_rng_state(),
            "ahead": self.update.unused_draws,
        }
        if device.type != "cpu":
            generators[device.type] = torch.get_device_module(device).get_rng_state(device)
        return generators

    def _restore_torch_random_state(self, generators: State) -> None:
        """Put back torch's generators, and the numbers that an update had drawn ahead."""
        device = self.learner.device
        torch.set_rng_state(generators["cpu"])
        self.update.unused_draws = generators["ahead"]
        if device.type != "cpu" and device.type in generators:
            torch.get_device_module(device).set_rng_state(generators[device.type], device)


def make_optimizer(learner: Learner, parts: Parts) -> SGD:
    """Build the optimiser that the learner's recipe names, over the learner's weights."""
    recipe = learner.recipe
    learning = recipe.learning
    constants = recipe.constants.optimizer
    weights = learner.weights()

    if learning.optimizer == "custom":
        return CustomOptimizer(weights, parts.optimizer, learning.lr)
    if learning.optimizer == "sgd":
        return SGD(weights)

    eps = constants.table_eps if recipe.q_function.model == "table" else constants.eps
    if learning.lazy:
        return LazyAdam(weights, eps, constants.betas, learning.updates_per_sweep)
    return choose.adam(weights, eps, constants.betas, learner.compiled)
