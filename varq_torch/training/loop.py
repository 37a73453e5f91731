"""The training loop."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import torch

from varq_torch.algorithms.transitions import Transitions
from varq_torch.errors import InputError
from varq_torch.nn.scale import ReturnScale
from varq_torch.seeds import Stream
from varq_torch.training.agent import Agent
from varq_torch.training.online import Online
from varq_torch.training.recipe import Recipe
from varq_torch.training.sweeps import Sweeps


class Trainer:
    """An agent, the source of its transitions, and its optimiser."""

    def __init__(self, agent: Agent) -> None:
        self.agent, recipe = agent, agent.recipe
        agent.check_q()
        source = Sweeps if recipe.source == "sweep" else Online
        self._rng = Stream.TRAINING.rng(recipe.seed)
        self.source: Sweeps | Online = source(agent, self._rng)
        self.optimizer: torch.optim.Optimizer
        self._lr_factor = 1
        if recipe.optimizer == "adam":
            # The loss is a mean over transitions and levels, so a table entry's gradient is tiny, and so is eps.
            eps = 1e-15 if recipe.model == "table" else 1e-8
            self.optimizer = torch.optim.Adam(agent.q.parameters(), betas=(0.9, 0.99), eps=eps, fused=True)
        else:
            self.optimizer = torch.optim.SGD(agent.q.parameters())
            if recipe.model == "table":  # undo that mean: Algorithm 2 steps each entry by β
                self._lr_factor = self.source.batch_size * (recipe.samples or recipe.quantiles)

    def updates(self) -> Iterator[float]:
        """Train, yielding the loss after every update."""
        agent, recipe, source, optimizer = self.agent, self.agent.recipe, self.source, self.optimizer
        while source.steps < recipe.steps:
            optimizer.param_groups[0]["lr"] = recipe.step_size(source.steps) * self._lr_factor
            batch = source.next_batch()
            with _training_mode(agent):
                loss = agent.algorithm(batch)
            if not math.isfinite(value := loss.item()):
                raise InputError(f"The loss became {value} at step {source.steps:,}: {self._cause(batch)}")
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            agent.algorithm.update_target(recipe.target_rate)
            yield value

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
            "optimizer": self.optimizer.state_dict()["state"],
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
        moments = {int(number): each for number, each in state["optimizer"].items()}
        self.optimizer.load_state_dict(self.optimizer.state_dict() | {"state": moments})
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
def _training_mode(agent: Agent) -> Iterator[None]:
    """Only a user's network can have layers, such as dropout, that care; switching is not free."""
    if custom := agent.recipe.model == "custom":
        agent.q.train()
    yield
    if custom:
        agent.q.eval()


@contextmanager
def seeded_torch(recipe: Recipe) -> Iterator[None]:
    """Give torch the run's seed and threads, and hand the caller's back afterwards."""
    threads = torch.get_num_threads()
    torch.set_num_threads(recipe.threads)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(int(Stream.TRAINING.rng(recipe.seed, 1).integers(2**63)))
            yield
    finally:
        torch.set_num_threads(threads)
