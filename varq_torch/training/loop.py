"""The training loop."""

import math
from collections.abc import Iterator
from dataclasses import asdict, replace
from itertools import chain
from typing import Any

import numpy as np
import torch

from varq_torch.nn.scale import ReturnScale
from varq_torch.support.errors import InputError, warn
from varq_torch.support.machine import keep_freed_memory
from varq_torch.support.seeds import Stream
from varq_torch.training.defaults import is_short
from varq_torch.training.learner import Learner
from varq_torch.training.misfit import Misfit
from varq_torch.training.online import Online
from varq_torch.training.optimizer import SGD, Adam
from varq_torch.training.sources import Logged, Source, Sweeps
from varq_torch.training.start import Start
from varq_torch.training.updates import Batch, PlainUpdate

SOURCES: dict[str, type[Source]] = {"sweep": Sweeps, "online": Online, "log": Logged}
_OTHER_SIZE = 10.0  # times
_MORE_UPDATES = 2  # beside each usual one, in a short warm start that has to unlearn
_JUDGED_UNTIL = 0.75  # the share of a warm start in which its values may be refuted


class Trainer:
    """A learner, the source of its transitions, and its optimiser. A `start` brings its own units."""

    def __init__(self, learner: Learner, start: Start | None = None) -> None:
        self.start, self._misfit, self._refuted_at = start, Misfit(), 0.0
        if start:
            start.put_in(learner.algorithm)
        self.learner, recipe, learning = learner, learner.recipe, learner.recipe.learning
        keep_freed_memory()
        self._rng, kernels = Stream.TRAINING.rng(recipe.seed), learner.kernels

        table, adam, weights = recipe.shape.model == "table", learning.optimizer == "adam", learner.q.parameters()
        # The loss is a mean over transitions and levels, so a table entry's gradient is tiny, and so is Adam's eps.
        self.optimizer = (
            (kernels.FastAdam if kernels else Adam)(weights, 1e-15 if table else 1e-8) if adam else SGD(weights)
        )
        self.update = PlainUpdate(learner.algorithm, self.optimizer, learning.target_rate)
        if kernels:
            self.update = kernels.faster(self.update, learner.algorithm, recipe, self.optimizer)
        self.source = SOURCES[recipe.experience.source](learner.problem, recipe, learner.values, self._rng)
        self._fitted = self.source.units.scale  # what a warm start would have taken, were it fresh
        # SGD undoes that mean: Algorithm 2 steps each entry by β. As printed, it clips nothing either.
        self._lr_factor = (
            self.source.batch_size * (learning.samples or learner.q.quantiles) if table and not adam else 1
        )
        # A warm start's first episodes may have shown far less than its values rightly hold.
        self._clips = adam if recipe.experience.source == "sweep" else not start

    def updates(self) -> Iterator[float]:
        """Train, yielding the loss after every update."""
        algorithm, recipe, source = self.learner.algorithm, self.learner.recipe, self.source
        while (progress := source.steps / recipe.experience.steps) < 1:
            source.gather()
            if self.start:
                if source.units.new:
                    self._fitted = source.units.scale
                source.units.scale, source.units.new = algorithm.scale, False
            algorithm.scale, algorithm.bounds = source.units.scale, source.units.bounds if self._clips else None
            algorithm.kappa = recipe.learning.band(progress)
            if source.units.new:
                self.learner.prepare(source.units)
                source.units.new = False
            batch = source.batch()
            if recipe.learning.fresh_lr and not self._misfit.refuted and progress < _JUDGED_UNTIL:
                self._judge(batch)
                self._refuted_at = progress
            step_size = self.step_size(progress) * self._lr_factor
            if self._is_behind and recipe.experience.source != "sweep":  # a sweep has one batch
                for _ in range(_MORE_UPDATES):
                    self.update(source.batch(), step_size)
            loss = self.update(batch, step_size)
            if not math.isfinite(loss):
                raise InputError(f"The loss became {loss} at step {source.steps:,}: {self._cause(batch)}")
            yield loss

    def step_size(self, progress: float) -> float:
        learning = self.learner.recipe.learning
        if self._misfit.refuted and learning.fresh_lr:
            since = max(0.0, progress - self._refuted_at) / (1 - self._refuted_at)  # the schedule begins again
            return replace(learning, lr=learning.fresh_lr).step_size(since)
        return learning.step_size(progress)

    @property
    def _is_behind(self) -> bool:
        """Unlearning takes steps too, and a short warm start may not have enough."""
        return self._misfit.refuted and is_short(self.learner.recipe)

    def warn_if_behind(self) -> None:
        recipe = self.learner.recipe
        if self._is_behind:
            warn(
                "The earlier run's values do not fit this task, so the warm start took a fresh run's step size, "
                f"lr={recipe.learning.fresh_lr:g}. In {recipe.experience.steps:,} steps it may still end behind a run "
                "from nothing. Compare it with one, or give it more --steps."
            )

    def _judge(self, batch: Batch) -> None:
        algorithm, discounting = self.learner.algorithm, self.learner.problem.discounting
        self._misfit.look(algorithm, batch, self.source.distinct, discounting.worth(discounting.horizon))
        old, new = algorithm.scale, self._fitted
        # Rewards of quite another size are out of the step size's reach in the old units, or lost in its noise.
        resized = old.compress == new.compress and not 1 / _OTHER_SIZE < new.unit / old.unit < _OTHER_SIZE
        if self._misfit.refuted and resized:
            algorithm.scale = new

    def state(self) -> dict[str, Any]:
        """All that the next update depends on."""
        algorithm, device = self.learner.algorithm, self.learner.device
        self.check_weights()  # they must not replace a good checkpoint
        source = self.source.state()  # first, since it may draw
        generators = {"numpy": self._rng.bit_generator.state, "cpu": torch.get_rng_state(), "ahead": self.update.luck}
        if device.type != "cpu":
            generators[device.type] = torch.get_device_module(device).get_rng_state(device)
        return {
            "weights": algorithm.state_dict(),
            "scale": asdict(algorithm.scale),
            "optimizer": self.optimizer.memory,
            "generators": generators,
            "source": source,
            "start": {"misfit": vars(self._misfit), "at": self._refuted_at, "fitted": asdict(self._fitted)},
        }

    def restore(self, state: dict[str, Any]) -> None:
        algorithm, device, generators = self.learner.algorithm, self.learner.device, state["generators"]
        try:
            algorithm.load_state_dict(state["weights"])
        except RuntimeError as error:
            raise InputError(f"The checkpoint's weights do not fit the model. {error}") from None
        algorithm.scale = self.source.units.scale = ReturnScale(**state["scale"])
        self.source.units.new = False
        if "start" in state:  # format version 5 had none
            self._misfit, self._refuted_at = Misfit(**state["start"]["misfit"]), state["start"]["at"]
            self._fitted = ReturnScale(**state["start"]["fitted"])
        for own, saved in zip(chain(*self.optimizer.memory), chain(*state["optimizer"]), strict=True):
            own.copy_(saved)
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
        return all(weight.isfinite().all() for weight in self.learner.q.parameters())

    def _cause(self, batch: Batch) -> str:
        """Where a loss that is not finite came from."""
        for name in ("reward", "observation", "next_observation"):
            if not np.isfinite(batch[name]).all():
                return f"a {name.replace('_', ' ')} is too large for float32. Rescale it."
        if not self._weights_are_finite():
            return "the last update left weights that are not finite. Lower --lr."
        return "the model gave huge or undefined values from finite inputs and weights. Lower --lr, or check it."
