"""A Q-function with its loss and its way to act, built from a recipe."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete

from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.varq import VaRQ
from varq_torch.distortions import cell_weights
from varq_torch.envs.problem import Problem
from varq_torch.errors import InputError
from varq_torch.evaluation.calibration import Aim, Calibrated, calibrate, is_enough
from varq_torch.machine import check_memory
from varq_torch.nn.base import QFunction
from varq_torch.nn.custom import CustomQ
from varq_torch.nn.encoders import Encoder
from varq_torch.nn.mirror import Mirror, can_mirror
from varq_torch.nn.networks import ImplicitQuantile, QuantileMLP
from varq_torch.nn.scale import ReturnScale
from varq_torch.nn.table import PooledQTable, QTable
from varq_torch.policies.learned import LearnedValues, Starts
from varq_torch.policies.player import Player
from varq_torch.policies.ways import WAYS, Markov
from varq_torch.seeds import Stream
from varq_torch.training.recipe import Recipe

_BYTES_PER_WEIGHT = 64  # the weight, its gradient, Adam's moments, and an update's temporaries
_START_SAMPLES = 256


class Agent:
    """`model` is the user's own network, where the recipe calls for one."""

    def __init__(self, problem: Problem, recipe: Recipe, model: Any = None) -> None:
        self.problem, self.recipe = problem, recipe
        self.device = usable_device(recipe.device)
        # Only the loop's own forward pass runs in training mode, so dropout never reaches a policy.
        self.q = _make_q(problem, recipe, model).eval()
        self.algorithm = _make_algorithm(problem, recipe, self.q).to(self.device)
        self.mirror = (
            Mirror(self.q, self.algorithm.grid.levels) if recipe.compiled == "on" and can_mirror(self.q) else None
        )
        for module in self.q.modules() if recipe.sparse else ():
            if isinstance(module, QTable):
                module.embedding.sparse = self.device.type == "cpu"

    @cached_property
    def starts(self) -> Starts:
        problem, mdp = self.problem, self.problem.mdp
        if mdp:
            states = np.flatnonzero(mdp.start)
            return Starts(states, mdp.action_mask[states], mdp.start[states])
        simulator, rng, seen = problem.simulator(), Stream.TRAINING.rng(self.recipe.seed, 2), []
        for first in range(0, _START_SAMPLES, simulator.capacity):
            simulator.start(min(simulator.capacity, _START_SAMPLES - first), rng)
            seen.append(problem.observe(simulator))
        observation, mask = map(np.concatenate, zip(*seen, strict=True))
        return Starts(observation, mask, np.full(_START_SAMPLES, 1 / _START_SAMPLES))

    def expect_masks(self) -> None:
        self.problem = replace(self.problem, interface=replace(self.problem.interface, masked=True))

    def check_q(self) -> None:
        """Try the Q-function once, on sizes that all differ, so that a wrong shape shows before any work."""
        batch, count = self.q.actions + 1, self.q.actions + 2
        observation = torch.from_numpy(self.starts.observation[:1].repeat(batch, axis=0)).to(self.device)
        levels, steps = (
            torch.linspace(0.1, 0.9, count, device=self.device),
            torch.ones(batch, device=self.device).long(),
        )
        try:
            with torch.no_grad():
                self.q(observation, levels, steps)
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(
                f"The model fails on observations of {observation.dtype} {list(observation.shape)} and levels "
                f"[{batch}, {count}]: {error}"
            ) from error

    @torch.no_grad()
    def prepare(self, observations: np.ndarray, scale: ReturnScale, rewards: tuple[float, float]) -> None:
        """Before any update: fix the units of observations and returns, and start a table within `rewards`."""
        self.algorithm.scale = scale
        for module in self.q.modules():
            if isinstance(module, Encoder):
                module.fit(torch.from_numpy(observations).to(self.device))
        if isinstance(self.q, QTable):
            self._fill_table(self.q, *rewards)
        self.algorithm.update_target(1.0)

    def values(self, alpha: float | None = None, way: str | None = None) -> LearnedValues:
        """A view of the Q-function as it is now, in the run's first way unless told. Only `markov` heeds `alpha`."""
        recipe, name = self.recipe, way or self.recipe.ways[0]
        if self.mirror:
            self.mirror.refresh()
        acting = WAYS.get(name) or Markov(
            cell_weights(recipe.distortion, recipe.quantiles, alpha or recipe.alpha, recipe.eta)
        )
        return LearnedValues(self.problem, self.q, self.mirror, self.algorithm.grid, self.algorithm.scale, acting)

    def predict(self, alpha: float) -> Aim:
        """The run's first way to act, aimed at the VaR that the values promise."""
        values = self.values(alpha)
        return Aim(self.recipe.ways[0], values.start(self.starts).var(values.grid.start_level(alpha)))

    def player(self, alpha: float, aim: Aim, values: LearnedValues | None = None) -> Player:
        target = None if aim.way == "markov" else aim.target
        reset = aim.way == "target" and self.recipe.target == "reset"
        return Player(values or self.values(alpha, aim.way), self.problem.objective.gamma, target, reset)

    def can_calibrate(self, alpha: float) -> bool:
        return is_enough(self.recipe.calibration, alpha, self.recipe.ways)

    def calibrate(self, alpha: float) -> Calibrated:
        """The way to act and the first target for `alpha`, chosen on simulated episodes."""
        recipe, values = self.recipe, {way: self.values(alpha, way) for way in self.recipe.ways}
        return calibrate(
            self.problem,
            lambda aim: self.player(alpha, aim, values[aim.way]),
            recipe.ways,
            self.values(alpha).start(self.starts),
            self.algorithm.grid.start_level(alpha),
            alpha,
            recipe.calibration,
            recipe.calibration_steps,
            recipe.seed,
        )

    def _fill_table(self, table: QTable, least_reward: float, most_reward: float) -> None:
        horizon, scale = table.horizon, self.algorithm.scale
        layers = table.embedding.weight.view(horizon or 1, -1, table.quantiles)
        # Where every step pays about 1000, a return of 0 is too far away to start from.
        reward = most_reward if self.recipe.initial == "best" else min(max(0.0, least_reward), most_reward)
        for steps, layer in enumerate(layers, start=1):
            layer.fill_(scale.encode(torch.tensor(reward * self.problem.objective.worth(steps if horizon else None))))
        if self.recipe.levels == "lower":
            # Exactly on its floor, cell 0 has no gradient, so it stays pinned at any step size.
            layers[:, :, 0] = scale.encode(self.algorithm.floor)[:, None]


def _make_algorithm(problem: Problem, recipe: Recipe, q: QFunction) -> Algorithm:
    mdp, least = problem.mdp, recipe.least_reward
    options: dict[str, Any] = {name: getattr(recipe, name) for name in ("loss", "levels", "kappa", "samples")} | {
        "least_reward": min(least, 0) if least is not None else mdp.reward_range[0] if mdp else None,
        "target_q": copy.deepcopy(q).requires_grad_(False) if recipe.target_rate < 1 else None,
        "balance": recipe.model != "table",
    }
    if recipe.algo == "varq":
        return VaRQ(q, problem.objective.gamma, **options)
    return IQN(q, problem.objective.gamma, distortion=recipe.distortion, alpha=recipe.alpha, eta=recipe.eta, **options)


def _make_q(problem: Problem, recipe: Recipe, model: Any) -> QFunction:
    space, actions, quantiles = problem.interface.observation_space, problem.interface.actions.count, recipe.quantiles
    horizon = problem.objective.horizon if recipe.time_index == "on" else None
    if recipe.model == "table":
        assert isinstance(space, Discrete)
        check_memory(
            f"A table of {space.n:,} states, {actions:,} actions, {quantiles:,} quantiles and {horizon or 1:,} steps",
            _BYTES_PER_WEIGHT * int(space.n) * actions * quantiles * (horizon or 1),
            "Lower --quantiles or --horizon, or set --time-index off.",
        )
        if horizon and recipe.source == "online" and recipe.levels != "lower" and recipe.initial == "zero":
            return PooledQTable(int(space.n), actions, quantiles, horizon)
        return QTable(int(space.n), actions, quantiles, horizon)
    size = max(recipe.hidden) * (actions * quantiles + sum(recipe.hidden)) + (horizon or 0)
    check_memory("The network", _BYTES_PER_WEIGHT * size, "Lower --quantiles, --hidden or --horizon.")
    if recipe.model == "custom":
        return CustomQ(model, space, actions, quantiles, horizon)
    network = QuantileMLP if recipe.model == "mlp" else ImplicitQuantile
    return network(space, actions, quantiles, horizon, tuple(recipe.hidden), recipe.octaves)


def usable_device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise InputError(f"The device {name!r} cannot be used: {str(error).splitlines()[0]}") from None
    return device
