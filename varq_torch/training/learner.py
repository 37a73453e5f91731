"""A Q-function with its loss, built from a recipe."""

import copy
import importlib
from typing import Any

import numpy as np
import torch

from varq_torch.algorithms.base import Algorithm
from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.risks import risk_of
from varq_torch.nn.base import QFunction
from varq_torch.nn.custom import CustomQ, own_module
from varq_torch.nn.encoders import Encoder
from varq_torch.nn.networks import ImplicitQuantile, QuantileMLP
from varq_torch.nn.pooled_table import PooledQTable
from varq_torch.nn.proposing import ActorCritic, ProposingQ
from varq_torch.nn.table import QTable
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.proposed import ProposedValues
from varq_torch.policies.ways import WAYS, Markov
from varq_torch.support.errors import InputError
from varq_torch.support.levels import cell_weights
from varq_torch.training.devices import default_dtype, usable_device
from varq_torch.training.parts import Parts
from varq_torch.training.sources import Units


class Learner:
    """The `parts` are the user's own, where the recipe calls for any."""

    def __init__(self, problem: Problem, recipe: Recipe, parts: Parts = Parts()) -> None:
        self.problem, self.recipe, self.device = problem, recipe, usable_device(recipe.device)
        # The built-in Q-functions are float32. The user's own is built as it would be anywhere in their program.
        with default_dtype(torch.get_default_dtype() if recipe.shape.model == "custom" else torch.float32):
            q = _make_q(problem, recipe, parts.model)
        # Only an update's own forward pass runs in training mode, so dropout never reaches a policy.
        self.q = q.eval()
        least, learning = recipe.experience.least_reward, recipe.learning
        if learning.levels == "lower":
            least = problem.known_model("pin cell 0").reward_range[0] if least is None else min(least, 0)
        target_q = _copy_of(q).requires_grad_(False) if learning.target_rate < 1 or recipe.shape.proposals else None
        options = {"least_reward": least, "target_q": target_q, "balance": recipe.shape.model != "table"}
        options |= {"interpolate": learning.interpolate, "tail": recipe.shape.tail}
        self.algorithm = risk_of(recipe).algorithm(q, problem.discounting.gamma, learning, options).to(self.device)
        self.twin = _twin_for(self.algorithm, recipe)
        self._first_weights = [each.detach().clone() for each in q.parameters()] if recipe.shape.proposals else []
        for module in q.modules():
            if isinstance(module, QTable) and recipe.shape.sparse:
                module.embedding.sparse = self.device.type == "cpu"

    def values(self, way: str | None = None, alpha: float | None = None, twin: Any = None) -> LearnedValues:
        """The Q-function as it is now, in the run's first way to act unless told. Only `markov` heeds `alpha`."""
        recipe, learning = self.recipe, self.recipe.learning
        acting = WAYS.get(way or recipe.play.ways[0]) or Markov(
            cell_weights(
                learning.distortion,
                self.q.quantiles,
                alpha or recipe.alpha,
                learning.eta,
                recipe.mean_weight,
                recipe.shape.tail,
            )
        )
        return (ProposedValues if recipe.shape.proposals else LearnedValues)(
            self.problem, self.algorithm, acting, twin or self.twin
        )

    @torch.no_grad()
    def check(self, observation: np.ndarray) -> None:
        """Try the Q-function once, on sizes that all differ, so that a wrong shape shows before any work."""
        size = self.q.actions if self.q.actions <= 32 else 5  # the values have batch × count × actions numbers
        batch, count = size + 1, size + 2
        inputs = torch.from_numpy(observation[:1].repeat(batch, axis=0)), torch.linspace(0.1, 0.9, count).float()
        try:
            self.q(*(each.to(self.device) for each in (*inputs, torch.ones(batch).long())))
        except (RuntimeError, TypeError, IndexError) as error:
            raise InputError(
                f"The model fails on observations of {inputs[0].dtype} {list(inputs[0].shape)} and levels "
                f"[{batch}, {count}]: {error}"
            ) from error

    @torch.no_grad()
    def prepare(self, units: Units) -> None:
        """Before any update: fit the scaling of observations, and start a table among the possible returns."""
        for module in self.q.modules():
            if isinstance(module, Encoder):
                module.fit(torch.from_numpy(units.observations).to(self.device))
        if isinstance(self.q, ProposingQ) and units.focus is not None:
            self.q.focus.copy_(units.focus)
            for own, first in zip(self.q.parameters(), self._first_weights, strict=True):
                own.copy_(first)  # what was learned in the old units is a worse start than none
        if isinstance(table := self.q, QTable):
            layers, (least, most) = table.embedding.weight.view(table.horizon or 1, -1, table.quantiles), units.rewards
            # Where every step pays about 1000, a return of 0 is too far away to start from.
            reward = most if self.recipe.shape.initial == "best" else min(max(0.0, least), most)
            gamma, horizon = self.problem.discounting.gamma, self.problem.discounting.horizon
            for steps, layer in enumerate(layers, start=1):
                worth = self.problem.discounting.worth(steps if table.horizon else None if gamma < 1 else horizon)
                layer.fill_(units.scale.encode(torch.tensor(reward * worth)))
            if self.recipe.learning.levels == "lower":
                # Exactly on its floor, cell 0 has no gradient, so it stays pinned at any step size.
                layers[:, :, 0] = units.scale.encode(self.algorithm.floor)[:, None]
        self.algorithm.update_target(1.0)


def _twin_for(algorithm: Algorithm, recipe: Recipe) -> Any:
    """The one question to `twins`: is there a faster way to this run's results? All works without the package."""
    try:
        twins = importlib.import_module("varq_torch._kernels.twin")
    except ImportError:
        return None
    return twins.twin_for(algorithm, recipe)


def _make_q(problem: Problem, recipe: Recipe, model: Any) -> QFunction:
    space: Any = problem.interface.observation_space
    shape = recipe.shape
    sizes = problem.interface.actions.count, shape.quantiles
    horizon = problem.discounting.horizon if shape.time_index == "on" else None
    if shape.proposals:
        own: dict[str, Any] = {
            "width": problem.interface.actions.width,
            "proposals": shape.proposals,
            "quantiles": shape.quantiles,
            "horizon": horizon,
        }
        if shape.model == "custom":
            methods = {
                "propose": "propose(observation, steps_left)",
                "forward": "forward(observation, amounts, steps_left)",
            }
            return ProposingQ(own_module(model, {"observation_space": space} | own, methods), **own)
        reading = {name: getattr(shape, name) for name in ("hidden", "octaves", "time_weight", "countdown")}
        return ProposingQ(ActorCritic(space, **own, **reading), **own)
    if shape.model == "custom":
        return CustomQ(model, space, *sizes, horizon)
    if shape.model != "table":
        network = QuantileMLP if shape.model == "mlp" else ImplicitQuantile
        return network(space, *sizes, horizon, shape.hidden, shape.octaves, shape.time_weight)
    if horizon and shape.pools_time:
        return PooledQTable(int(space.n), *sizes, horizon, shape.time_knots, shape.time_weight, shape.time_paces)
    return QTable(int(space.n), *sizes, horizon)


def _copy_of(q: QFunction) -> QFunction:
    try:
        return copy.deepcopy(q)
    except (TypeError, RuntimeError) as error:
        raise InputError(f"The model cannot be copied for a target network: {error}. Or set --target-rate 1.") from None
