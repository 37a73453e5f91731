"""The training loop."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from itertools import chain
from typing import Any

import torch
from threadpoolctl import threadpool_limits

from varq_torch.algorithms.transitions import Transitions
from varq_torch.errors import InputError
from varq_torch.nn.scale import ReturnScale
from varq_torch.seeds import Stream
from varq_torch.training.agent import Agent, usable_device
from varq_torch.training.online import Online
from varq_torch.training.optimizer import SGD, Adam
from varq_torch.training.recipe import Recipe
from varq_torch.training.sweeps import Sweeps
from varq_torch.training.updates import CompiledUpdate, PlainUpdate


class Trainer:
    """An agent, the source of its transitions, and its optimiser."""

    def __init__(self, agent: Agent) -> None:
        self.agent, recipe = agent, agent.recipe
        agent.check_q()
        source = Sweeps if recipe.source == "sweep" else Online
        self._rng = Stream.TRAINING.rng(recipe.seed)
        self.source: Sweeps | Online = source(agent, self._rng)
        table, weights = recipe.model == "table", agent.q.parameters()
        # The loss is a mean over transitions and levels, so a table entry's gradient is tiny, and so is Adam's eps.
        self.optimizer = Adam(weights, 1e-15 if table else 1e-8) if recipe.optimizer == "adam" else SGD(weights)
        self._lr_factor = 1
        if table and recipe.optimizer == "sgd":  # undo that mean: Algorithm 2 steps each entry by β
            self._lr_factor = self.source.batch_size * (recipe.samples or recipe.quantiles)
        self._update: Callable[[Transitions, float], float] = PlainUpdate(
            agent.algorithm, self.optimizer, recipe.target_rate
        )
        if agent.mirror and isinstance(self.optimizer, Adam):
            self._update = CompiledUpdate(agent.algorithm, agent.mirror, self.optimizer, recipe.target_rate)

    def updates(self) -> Iterator[float]:
        """Train, yielding the loss after every update."""
        algorithm, recipe, source = self.agent.algorithm, self.agent.recipe, self.source
        while source.steps < recipe.steps:
            lr, algorithm.kappa = recipe.step_size(source.steps) * self._lr_factor, recipe.band(source.steps)
            if not math.isfinite(loss := self._update(batch := source.next_batch(), lr)):
                raise InputError(f"The loss became {loss} at step {source.steps:,}: {self._cause(batch)}")
            yield loss

    def state(self) -> dict[str, Any]:
        """All that the next update depends on."""
        algorithm, device = self.agent.algorithm, self.agent.device
        if not self._weights_are_finite():  # they must not replace a good checkpoint
            raise InputError(f"The weights are not finite at step {self.source.steps:,}. Lower --lr.")
        generators = {"numpy": self._rng.bit_generator.state, "cpu": torch.get_rng_state()}
        if device.type != "cpu":
            generators[device.type] = torch.get_device_module(device).get_rng_state(device)
        return {
            "weights": algorithm.state_dict(),
            "scale": asdict(algorithm.scale),
            "bounds": algorithm.bounds,
            "optimizer": self.optimizer.memory,
            "generators": generators,
            "source": self.source.state(),
        }

    def restore(self, state: dict[str, Any]) -> None:
        algorithm, device, generators = self.agent.algorithm, self.agent.device, state["generators"]
        try:
            algorithm.load_state_dict(state["weights"])
        except RuntimeError as error:
            raise InputError(f"The checkpoint's weights do not fit the model. {error}") from None
        algorithm.scale, algorithm.bounds = ReturnScale(**state["scale"]), state["bounds"]
        for own, saved in zip(chain(*self.optimizer.memory), chain(*state["optimizer"]), strict=True):
            own.copy_(saved)
        self._rng.bit_generator.state = generators["numpy"]
        self.source.restore(state["source"])
        torch.set_rng_state(generators["cpu"])
        if device.type != "cpu" and device.type in generators:
            torch.get_device_module(device).set_rng_state(generators[device.type], device)

    def _weights_are_finite(self) -> bool:
        return all(weight.isfinite().all() for weight in self.agent.q.parameters())

    def _cause(self, batch: Transitions) -> str:
        """Where a loss that is not finite came from."""
        for name in ("reward", "observation", "next_observation"):
            if not getattr(batch, name).isfinite().all():
                return f"a {name.replace('_', ' ')} is too large for float32. Rescale it."
        if not self._weights_are_finite():
            return "the last update left weights that are not finite. Lower --lr."
        return "the model gave huge or undefined values from finite inputs and weights. Lower --lr, or check it."


@contextmanager
def seeded_torch(recipe: Recipe) -> Iterator[None]:
    """Give torch the run's seed and threads, and hand the caller's back afterwards. Other devices are left alone."""
    threads, device = torch.get_num_threads(), usable_device(recipe.device)
    seed, elsewhere = int(Stream.TRAINING.rng(recipe.seed, 1).integers(2**63)), device.type != "cpu"
    torch.set_num_threads(recipe.threads)
    try:
        with (
            torch.random.fork_rng(devices=[device] * elsewhere, device_type=device.type if elsewhere else "cuda"),
            threadpool_limits(recipe.threads, "blas"),
        ):
            torch.default_generator.manual_seed(seed)
            if elsewhere:
                state = torch.Generator(device).manual_seed(seed).get_state()
                torch.get_device_module(device).set_rng_state(state, device)
            yield
    finally:
        torch.set_num_threads(threads)
