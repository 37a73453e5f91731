"""The training loop."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import torch

from varq_torch.errors import InputError
from varq_torch.seeds import Stream
from varq_torch.training.agent import Agent
from varq_torch.training.recipe import Recipe
from varq_torch.training.sweeps import Sweeps


class Trainer:
    """An agent, the source of its transitions, and its optimiser."""

    def __init__(self, agent: Agent) -> None:
        self.agent, recipe = agent, agent.recipe
        rng = Stream.TRAINING.rng(recipe.seed)
        self.source = Sweeps(agent.problem.mdp, agent.q.horizon, recipe.draws == "even", rng, agent.device)
        self.optimizer: torch.optim.Optimizer
        if recipe.optimizer == "sgd":
            self.optimizer = torch.optim.SGD(agent.q.parameters(), lr=recipe.lr)
            # The loss is a mean over transitions and levels, and Algorithm 2 steps each entry by β.
            self._lr_factor = self.source.batch_size * (recipe.samples or recipe.quantiles)
        else:
            # That mean also makes each entry's gradient tiny, hence the tiny eps.
            self.optimizer = torch.optim.Adam(agent.q.parameters(), betas=(0.9, 0.99), eps=1e-15, fused=True)
            self._lr_factor = 1

    def updates(self) -> Iterator[float]:
        """Train, yielding the loss after every update."""
        recipe, source, optimizer = self.agent.recipe, self.source, self.optimizer
        while source.steps < recipe.steps:
            optimizer.param_groups[0]["lr"] = recipe.step_size(source.steps) * self._lr_factor
            loss = self.agent.algorithm(source.next_batch())
            if not math.isfinite(value := loss.item()):
                raise InputError(f"The loss became {value} at step {source.steps}. Lower --lr.")
            optimizer.zero_grad()
            loss.backward()
            optimizer.step()
            yield value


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
