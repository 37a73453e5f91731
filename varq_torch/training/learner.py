"""A Q-function with its loss, built from a recipe."""

import copy
import importlib
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch

from varq_torch.algorithms.actor_critic import ActorCritic, IQNActorCritic, ShortfallActorCritic, mixed
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.shortfall import ShortfallQ
from varq_torch.algorithms.varq import VaRQ
from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.nn import (
    ActorCriticMLP,
    CustomQ,
    ImplicitQuantile,
    PooledQTable,
    ProposingQ,
    QFunction,
    QTable,
    QuantileMLP,
)
from varq_torch.nn.custom import check_signature
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.rules import ActingRule, Markov, rule_of
from varq_torch.policies.task import TaskInfo
from varq_torch.spaces.observations import blank
from varq_torch.support.errors import InputError
from varq_torch.support.levels import cell_weights
from varq_torch.tabular.shortfall import slopes
from varq_torch.training.devices import default_dtype, usable_device
from varq_torch.training.parts import Parts
from varq_torch.training.sources.base import Units

_cell_weights = lru_cache(maxsize=16)(cell_weights)  # training asks at every step, and a user's function takes a while


class Learner:
    """The `parts` are the user's own, where the recipe calls for any."""

    _distortion: Any = None  # the user's own

    def __init__(self, problem: Problem, recipe: Recipe, parts: Parts = Parts()) -> None:
        self.problem = problem
        self.recipe = recipe
        self.device = usable_device(recipe.device)
        self._acting = parts.acting
        self._distortion = parts.distortion
        # The built-in Q-functions are float32. The user's own is built as it would be anywhere in their program.
        with default_dtype(torch.get_default_dtype() if recipe.shape.model == "custom" else torch.float32):
            q = _make_q(problem, recipe, parts.model)
        # Only an update's own forward pass runs in training mode, so dropout never reaches a policy.
        self.q = q.eval()
        self.algorithm = _make_algorithm(q, problem, recipe, parts).to(self.device)
        self._first_weights = [each.detach().clone() for each in q.parameters()] if recipe.shape.proposals else []
        if recipe.shape.sparse:
            for module in q.modules():
                if isinstance(module, torch.nn.Embedding):
                    module.sparse = self.device.type == "cpu"

    @property
    def kernels(self) -> Any:
        """The package of fast paths, if this run may use them. All works without it."""
        usable = all(weight.is_cpu and weight.dtype == torch.float32 for weight in self.q.parameters())
        return load_kernels() if usable and self.recipe.shape.compiled == "on" else None

    @cached_property
    def task(self) -> TaskInfo:
        return self.problem.info

    def rule(self, name: str, alpha: float) -> ActingRule:
        """Only "markov" heeds `alpha`."""
        if name != "markov":
            return rule_of(self._acting if name == "custom" else name)
        if isinstance(self.algorithm, IQN):  # it acts by the weights that its backup uses
            return self.algorithm._greedy_rule()
        aim = alpha, self.recipe.learning.eta, self.recipe.mean_weight
        distortion = self._distortion or self.recipe.learning.distortion
        return Markov(_cell_weights(distortion, self.q.quantiles, *aim, self.q.tail_level))

    def weights(self) -> list[torch.Tensor]:
        """List what the optimiser moves: the Q-function's weights, then any that a subclass of the algorithm adds."""
        algorithm = self.algorithm
        weights: list[torch.Tensor] = list(self.q.parameters())
        if not self.recipe.learning.trains_algorithm:
            return weights
        known = {*weights, *(algorithm.target_q.parameters() if algorithm.target_q else ())}
        return weights + [each for each in algorithm.parameters() if each not in known and each.requires_grad]

    def values(self, way: str | None = None, alpha: float | None = None) -> LearnedValues:
        """The Q-function as it is now, under the run's first acting rule unless told."""
        rule = self.rule(way or self.recipe.play.ways[0], alpha or self.recipe.alpha)
        kernels = self.kernels
        return (kernels.FastValues if kernels else LearnedValues)(self.algorithm.chooser(self.task, rule), frozen=True)

    @torch.no_grad()
    def check(self, observation: np.ndarray) -> None:
        """Try the Q-function once, on sizes that all differ, so that a wrong shape shows before any work."""
        size = self.q.actions if self.q.actions <= 32 else 5  # the values have batch × count × actions numbers
        batch = size + 1
        count = size + 2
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
        q = self.q
        discounting = self.problem.discounting
        q.fit_encoders(torch.from_numpy(units.observations).to(self.device))
        if units.focus is not None:
            q.get_buffer("focus").copy_(units.focus)
            for own, first in zip(q.parameters(), self._first_weights, strict=True):
                own.copy_(first)  # what was learned in the old units is a worse start than none
        # Where every step pays about 1000, a return of 0 is too far away to start from.
        least, most = units.rewards
        reward = most if self.recipe.shape.initial == "best" else min(max(0.0, least), most)
        endless = None if discounting.gamma < 1 else discounting.horizon
        spans = range(1, q.horizon + 1) if q.horizon else [endless]
        values = torch.tensor([reward * discounting.worth(steps) for steps in spans])
        lowest = units.scale.encode(self.algorithm.floor) if self.recipe.learning.levels == "lower" else None
        q.begin_at(units.scale.encode(values), lowest)
        self.algorithm.update_target(1.0)


def restore_own_state(algorithm: Algorithm, state: dict[str, Any] | None) -> None:
    """Load the state that a subclass has added to the algorithm, if any was saved."""
    if not state:
        return
    expected = algorithm._own_state()
    if expected.keys() != state.keys():
        raise InputError(f"The run's algorithm had the entries {sorted(state)}, and this one has {sorted(expected)}.")
    try:
        algorithm.load_state_dict(algorithm.state_dict() | state)
    except RuntimeError as error:
        raise InputError(f"The saved parameters do not fit the algorithm. {error}") from None


def load_kernels() -> Any:
    try:
        return importlib.import_module("varq_torch._kernels")
    except ImportError:
        return None


def _make_q(problem: Problem, recipe: Recipe, model: Any) -> QFunction:
    space: Any = problem.interface.observation_space
    shape = recipe.shape
    actions = problem.interface.actions
    horizon = problem.discounting.horizon if shape.time_index == "on" else None
    sizes = actions.count, shape.quantiles, horizon
    reading = shape.hidden, shape.octaves, shape.time_weight
    proposing = actions.width, shape.proposals, shape.quantiles, horizon
    q: ProposingQ | CustomQ
    if shape.model == "custom":
        if shape.proposals:
            form = "(observation_space, width, proposals, quantiles, horizon)"
            module = _own_module(model, form, space, actions.width, actions.count * shape.proposals, *proposing[2:])
            q = ProposingQ(module, *proposing, actions.count)
        else:
            q = CustomQ(
                _own_module(model, "(observation_space, actions, horizon)", space, actions.count, horizon), *sizes
            )
        q.initialize(torch.from_numpy(blank(space, 2)))
        return q
    if shape.proposals:
        return ProposingQ(
            ActorCriticMLP(space, *proposing, *reading, shape.countdown, actions.count), *proposing, actions.count
        )
    if shape.model != "table":
        return (QuantileMLP if shape.model == "mlp" else ImplicitQuantile)(space, *sizes, *reading)
    if horizon and shape.pools_time:
        pooling = shape.time_knots, shape.time_weight, shape.time_paces
        return PooledQTable(int(space.n), actions.count, shape.quantiles, horizon, *pooling)
    return QTable(int(space.n), *sizes)


def _own_module(model: Any, form: str, *arguments: Any) -> torch.nn.Module:
    """From a module, or its class."""
    if isinstance(model, torch.nn.Module):
        return model
    check_signature(model, form)
    return model(*arguments)


def _make_algorithm(q: QFunction, problem: Problem, recipe: Recipe, parts: Parts) -> Algorithm:
    """The built-in one that the recipe calls for, or the user's own on top of that."""
    learning = recipe.learning
    continuous = recipe.shape.proposals > 0
    least = recipe.experience.least_reward
    if learning.levels == "lower":
        least = problem.known_model("pin cell 0").reward_range[0] if least is None else min(least, 0)
    options: dict[str, Any] = {
        name: getattr(learning, name) for name in ("loss", "levels", "kappa", "samples", "interpolate")
    }
    if learning.next_samples not in (None, learning.samples):
        options["next_samples"] = learning.next_samples
    if learning.level_draws == "uniform":  # even draws come with the batches
        options["level_draws"] = "uniform"
    options |= {"least_reward": least, "balance": recipe.shape.model != "table", "tail": recipe.shape.tail}
    if learning.target_rate < 1 or continuous:
        options["target_q"] = _copy_of(q).requires_grad_(False)
    constants = recipe.constants.algorithm
    if continuous:
        options |= {name: getattr(constants, name) for name in ("actor_limit", "actor_pull", "actor_share")}
    rarest = constants.rarest_weight
    surplus = slopes(recipe.alpha, recipe.mean_weight)[0]
    kind: type[Algorithm]
    if learning.algo == "iqn":
        kind = IQNActorCritic if continuous else IQN
        options |= {"distortion": parts.distortion or learning.distortion, "alpha": recipe.alpha, "eta": learning.eta}
        options["mean_weight"] = recipe.mean_weight
    elif recipe.risk == "var":
        kind = ActorCritic if continuous else VaRQ
        options |= {"tail_weight": learning.care} if continuous else {}
    elif recipe.shape.tail:  # an actor that climbs the mean below its level minimises the shortfall below its value
        kind, rarest = ActorCritic, rarest / 10  # the far tail is a part of the measure
        options["surplus_weight"] = surplus
    else:
        kind = ShortfallActorCritic if continuous else ShortfallQ
        options |= {"floor": surplus, "steadying": constants.steadying}
    algorithm = mixed(parts.algo or kind, kind)(q, problem.discounting.gamma, **options, rarest_weight=rarest)
    for name, weight in algorithm.named_parameters():
        if torch.nn.parameter.is_lazy(weight) and not name.startswith(("q.", "target_q.")):
            raise InputError(f"The algorithm's {name} is lazy, so it has no shape to train or to save. Give its sizes.")
    return algorithm


def _copy_of(q: QFunction) -> QFunction:
    try:
        return copy.deepcopy(q)
    except (TypeError, RuntimeError) as error:
        raise InputError(f"The model cannot be copied for a target network: {error}. Or set --target-rate 1.") from None
