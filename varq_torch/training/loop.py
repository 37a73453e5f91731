"""The training loop."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from typing import Any

import numpy as np
import torch

from varq_torch.config.presets import STEPS
from varq_torch.nn.scale import ReturnScale
from varq_torch.support.errors import InputError, warn
from varq_torch.support.kernels import allowing_kernels
from varq_torch.support.machine import keep_freed_memory
from varq_torch.support.seeds import Stream
from varq_torch.training.learner import Learner
from varq_torch.training.optimizer import BETAS, SGD, Adam, LazyAdam, OwnOptimizer
from varq_torch.training.parts import Parts
from varq_torch.training.sources.base import Logged, Source, Sweeps
from varq_torch.training.sources.online import Online
from varq_torch.training.updates import Batch, PlainUpdate
from varq_torch.training.warm_start import Misfit, Start

SOURCES: dict[str, type[Source]] = {"sweep": Sweeps, "online": Online, "log": Logged}


class Trainer:
    """A learner, the source of its transitions, and its optimiser. A `start` brings its own units."""

    def __init__(self, learner: Learner, start: Start | None = None, parts: Parts = Parts()) -> None:
        self.start = start
        self._misfit = Misfit()
        self._refuted_at = 0.0
        if start:
            start.put_in(learner.algorithm)
        self.learner = learner
        recipe = learner.recipe
        learning = learner.recipe.learning
        keep_freed_memory()
        self._rng = Stream.TRAINING.rng(recipe.seed)
        self._warm = recipe.constants.warm_start
        self.optimizer = make_optimizer(learner, parts)
        self.update = PlainUpdate(learner.algorithm, self.optimizer, learning.target_rate)
        if learner.kernels:
            self.update = learner.kernels.faster(self.update, learner.algorithm, recipe, self.optimizer)
        self.source = SOURCES[recipe.experience.source](learner.problem, recipe, learner.values, self._rng)
        self._fitted = self.source.units.scale  # what a warm start would have taken, were it fresh
        if (recipe.shape.model, learning.optimizer) == ("table", "sgd"):
            # The loss is a mean over transitions and levels, and the paper steps each entry by β.
            entries = self.source.batch_size * (learning.samples or learner.q.quantiles)
            self.optimizer.lr_factors = dict.fromkeys(learner.q.parameters(), entries)

    def updates(self) -> Iterator[float]:
        """Train, yielding the loss after every update, or after every sweep if that takes several."""
        recipe = self.learner.recipe
        while (progress := self.source.steps / recipe.experience.steps) < 1:
            with allowing_kernels(recipe.shape.compiled == "on"):
                loss = self._advance(progress)
            yield loss

    def _advance(self, progress: float) -> float:
        """Have the source take its next steps, and learn from them. Return the mean loss."""
        recipe = self.learner.recipe
        source = self.source
        source.gather()
        self._follow_units(progress)
        batch = source.batch()
        if recipe.learning.fresh_lr and not self._misfit.refuted and progress < self._warm.tested_until:
            self._judge(batch)
            self._refuted_at = progress
        step_size = self.step_size(progress)
        if self._is_behind and recipe.experience.source != "sweep":  # a sweep has one outcome for each pair
            for _ in range(self._warm.extra_updates):
                self.update(source.batch(), step_size)
        total = self._learn_from(batch, step_size)
        for _ in range(recipe.learning.updates_per_sweep - 1):
            total += self._learn_from(source.batch(), step_size)
        return total / recipe.learning.updates_per_sweep

    def _follow_units(self, progress: float) -> None:
        """Give the algorithm the source's units and bounds, and the κ that is due."""
        algorithm = self.learner.algorithm
        recipe = self.learner.recipe
        units = self.source.units
        if self.start:
            if units.new:
                self._fitted = units.scale
            units.scale = algorithm.scale
            units.new = False
        algorithm.scale = units.scale
        algorithm.bounds = units.bounds if recipe.learning.clip else None
        algorithm.kappa = recipe.learning.band(progress, recipe.constants.optimizer.kappa_decay)
        if units.new:
            self.learner.prepare(units)
            units.new = False

    def _learn_from(self, batch: Batch, step_size: float) -> float:
        loss = self.update(batch, step_size)
        if not math.isfinite(loss):
            raise InputError(f"The loss became {loss} at step {self.source.steps:,}: {self._cause(batch)}")
        return loss

    def step_size(self, progress: float) -> float:
        learning = self.learner.recipe.learning
        if self._misfit.refuted and learning.fresh_lr:
            since = max(0.0, progress - self._refuted_at) / (1 - self._refuted_at)  # the schedule begins again
            return replace(learning, lr=learning.fresh_lr).step_size(since)
        return learning.step_size(progress)

    @property
    def _is_behind(self) -> bool:
        """Unlearning takes steps too, and a short warm start may not have enough."""
        experience = self.learner.recipe.experience
        return self._misfit.refuted and experience.steps < self._warm.short * STEPS[experience.source]

    def warn_if_behind(self) -> None:
        recipe = self.learner.recipe
        if self._is_behind:
            warn(
                "The earlier run's values do not fit this task, so the warm start took a fresh run's step size, "
                f"lr={recipe.learning.fresh_lr:g}. In {recipe.experience.steps:,} steps it may still end behind a run "
                "from nothing. Compare it with one, or give it more --steps."
            )

    def _judge(self, batch: Batch) -> None:
        algorithm = self.learner.algorithm
        discounting = self.learner.problem.discounting
        self._misfit.look(algorithm, batch, self.source.distinct, discounting.worth(discounting.horizon), self._warm)
        old = algorithm.scale
        new = self._fitted
        ratio = self._warm.refit_ratio
        # Rewards of quite another size would take too many updates in the old units, or be lost in their noise.
        resized = old.compress == new.compress and not 1 / ratio < new.unit / old.unit < ratio
        if self._misfit.refuted and resized:
            algorithm.scale = new

    def state(self) -> dict[str, Any]:
        """All that the next update depends on."""
        algorithm = self.learner.algorithm
        device = self.learner.device
        self.check_weights()  # they must not replace a good checkpoint
        source = self.source.state()  # first, since it may draw
        generators = {"numpy": self._rng.bit_generator.state, "cpu": torch.get_rng_state(), "ahead": self.update.luck}
        if device.type != "cpu":
            generators[device.type] = torch.get_device_module(device).get_rng_state(device)
        return {
            "weights": algorithm.state_dict(),
            "scale": asdict(algorithm.scale),
            "optimizer": self.optimizer.state(),
            "generators": generators,
            "source": source,
            "start": {"misfit": vars(self._misfit), "at": self._refuted_at, "fitted": asdict(self._fitted)},
        }

    def restore(self, state: dict[str, Any]) -> None:
        algorithm = self.learner.algorithm
        device = self.learner.device
        generators = state["generators"]
        try:
            algorithm.load_state_dict(state["weights"])
        except RuntimeError as error:
            raise InputError(f"The checkpoint's weights do not fit the model. {error}") from None
        algorithm.scale = self.source.units.scale = ReturnScale(**state["scale"])
        self.source.units.new = False
        self._misfit = Misfit(**state["start"]["misfit"])
        self._refuted_at = state["start"]["at"]
        self._fitted = ReturnScale(**state["start"]["fitted"])
        self.optimizer.restore(state["optimizer"])
        self._rng.bit_generator.state = generators["numpy"]
        self.source.restore(state["source"])
        torch.set_rng_state(generators["cpu"])
        self.update.luck = generators["ahead"]
        if device.type != "cpu" and device.type in generators:
            torch.get_device_module(device).set_rng_state(generators[device.type], device)

    def check_weights(self) -> None:
        if not self._weights_are_finite():
            raise InputError(f"The weights are not finite at step {self.source.steps:,}. Lower --lr.")

    def _weights_are_finite(self) -> bool:
        return all(weight.isfinite().all() for weight in self.learner.weights())

    def _cause(self, batch: Batch) -> str:
        """Where a loss that is not finite came from."""
        for name in ("reward", "observation", "next_observation"):
            if not np.isfinite(batch[name]).all():
                return f"a {name.replace('_', ' ')} is too large for float32. Rescale it."
        if not self._weights_are_finite():
            return "the last update left weights that are not finite. Lower --lr."
        return "the model gave huge or undefined values from finite inputs and weights. Lower --lr, or check it."


def make_optimizer(learner: Learner, parts: Parts) -> SGD:
    recipe = learner.recipe
    weights = learner.weights()
    constants = learner.recipe.constants.optimizer
    if recipe.learning.optimizer == "custom":
        return OwnOptimizer(weights, parts.optimizer, recipe.learning.lr)
    if recipe.learning.optimizer == "sgd":
        return SGD(weights)
    eps = constants.table_eps if recipe.shape.model == "table" else constants.eps
    if recipe.learning.lazy:
        return LazyAdam(weights, eps, constants.betas, recipe.learning.updates_per_sweep)
    if learner.kernels and constants.betas == BETAS:  # the kernels are compiled for these
        return learner.kernels.FastAdam(weights, eps)
    return Adam(weights, eps, constants.betas)
