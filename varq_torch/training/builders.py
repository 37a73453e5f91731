"""These functions build the Q-function and the algorithm that a recipe calls for."""

import copy
from collections.abc import Callable
from typing import Any

import torch
from gymnasium.spaces import Discrete
from torch import nn

from varq_torch.algorithms.actor_critic import ActorCritic, IQNActorCritic, ShortfallActorCritic
from varq_torch.algorithms.base import Algorithm
from varq_torch.algorithms.iqn import IQN
from varq_torch.algorithms.mixing import combine_classes
from varq_torch.algorithms.shortfall import ShortfallQ
from varq_torch.algorithms.varq import VaRQ
from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.optimum import objective_of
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
from varq_torch.policies.objectives import ValueKind
from varq_torch.spaces.observations import zero_observations
from varq_torch.support.errors import InputError
from varq_torch.support.shortfall import shortfall_slopes
from varq_torch.training.parts import Parts

# These are the keyword arguments of an algorithm's constructor.
_Options = dict[str, Any]

# The far tail is a part of CVaR, so there its levels may weigh this many times as much as they may for VaR.
_CVAR_TAIL_EMPHASIS = 10


def make_q_function(problem: Problem, recipe: Recipe, parts: Parts) -> QFunction:
    """Build the Q-function: a table, a built-in network or the user's own module."""
    config = recipe.q_function
    space = problem.interface.observation_space
    actions = problem.interface.actions
    horizon = problem.discounting.horizon if config.time_index == "on" else None

    if config.model == "custom":
        return _make_custom_q(problem, recipe, parts.model, horizon)

    if config.proposals:
        module = ActorCriticMLP(
            space,
            actions.dimension,
            config.proposals,
            config.quantiles,
            horizon,
            config.hidden,
            config.octaves,
            config.time_weight,
            config.countdown,
            actions.count,
        )
        return ProposingQ(module, actions.dimension, config.proposals, config.quantiles, horizon, actions.count)

    if config.model != "table":
        network = QuantileMLP if config.model == "mlp" else ImplicitQuantile
        return network(
            space, actions.count, config.quantiles, horizon, config.hidden, config.octaves, config.time_weight
        )

    assert isinstance(space, Discrete)
    states = int(space.n)
    if horizon and config.pool_time:
        return PooledQTable(
            states, actions.count, config.quantiles, horizon, config.time_knots, config.time_weight, config.time_paces
        )
    return QTable(states, actions.count, config.quantiles, horizon)


def _make_custom_q(
    problem: Problem, recipe: Recipe, model: nn.Module | Callable[..., nn.Module], horizon: int | None
) -> QFunction:
    """Wrap the user's module as a Q-function. If `model` is a class or a function, it is first called to build one."""
    config = recipe.q_function
    space = problem.interface.observation_space
    actions = problem.interface.actions

    if isinstance(model, nn.Module):
        module = model
    elif config.proposals:
        check_signature(model, "(observation_space, width, proposals, quantiles, horizon)")
        module = model(space, actions.dimension, actions.count * config.proposals, config.quantiles, horizon)
    else:
        check_signature(model, "(observation_space, actions, horizon)")
        module = model(space, actions.count, horizon)

    q: ProposingQ | CustomQ
    if config.proposals:
        q = ProposingQ(module, actions.dimension, config.proposals, config.quantiles, horizon, actions.count)
    else:
        q = CustomQ(module, actions.count, config.quantiles, horizon)
    q.initialize(torch.from_numpy(zero_observations(space, 2)))
    return q


def make_algorithm(q: QFunction, problem: Problem, recipe: Recipe, parts: Parts) -> Algorithm:
    """Build the algorithm: the built-in one that the recipe calls for, with any subclass of the user's on top."""
    options = _common_options(q, problem, recipe)
    built_in, special_options = _choose_algorithm(recipe, parts)
    options.update(special_options)

    user_class = built_in if parts.algo is None else parts.algo
    algorithm_class = combine_classes(user_class, built_in)
    algorithm = algorithm_class(q, problem.discounting.gamma, **options)

    for name, weight in algorithm.named_parameters():
        if nn.parameter.is_lazy(weight) and not name.startswith(("q.", "target_q.")):
            raise InputError(f"The algorithm's {name} is lazy, so it has no shape to train or to save. Give its sizes.")
    return algorithm


def _choose_algorithm(recipe: Recipe, parts: Parts) -> tuple[type[Algorithm], _Options]:
    """Return the built-in algorithm for the recipe, with the options that only it takes.

    The choice depends on the kind of values that the objective needs, and on whether actions are continuous.
    """
    learning = recipe.learning
    constants = recipe.constants.algorithm
    continuous = recipe.q_function.proposals > 0

    if learning.algo == "iqn":
        options = {
            "distortion": parts.distortion or learning.distortion,
            "alpha": recipe.alpha,
            "eta": learning.eta,
            "mean_weight": recipe.mean_weight,
        }
        return (IQNActorCritic if continuous else IQN), options

    if objective_of(recipe).value_kind is ValueKind.QUANTILES:
        if continuous:
            return ActorCritic, {"tail_weight": learning.tail_weight}
        return VaRQ, {}

    surplus_weight = shortfall_slopes(recipe.alpha, recipe.mean_weight).lower
    if recipe.q_function.tail:
        # An actor that raises the mean below its level also minimises the shortfall below that level's value.
        rarest_weight = constants.rarest_weight / _CVAR_TAIL_EMPHASIS
        return ActorCritic, {"surplus_weight": surplus_weight, "rarest_weight": rarest_weight}

    options = {"floor": surplus_weight, "steadying": constants.steadying}
    return (ShortfallActorCritic if continuous else ShortfallQ), options


def _common_options(q: QFunction, problem: Problem, recipe: Recipe) -> _Options:
    """Return the keyword arguments that do not depend on which algorithm is chosen."""
    learning = recipe.learning
    constants = recipe.constants.algorithm
    continuous = recipe.q_function.proposals > 0

    options: _Options = {
        "loss": learning.loss,
        "levels": learning.levels,
        "kappa": learning.kappa,
        "samples": learning.samples,
        "interpolate": learning.interpolate,
        "least_reward": _least_reward(problem, recipe),
        "balance": recipe.q_function.model != "table",
        "tail": recipe.q_function.tail,
        "rarest_weight": constants.rarest_weight,
    }
    if learning.next_samples not in (None, learning.samples):
        options["next_samples"] = learning.next_samples
    if learning.level_draws == "uniform":  # "even" draws are made by the source, and come with the batches.
        options["level_draws"] = "uniform"
    if learning.target_rate < 1 or continuous:
        options["target_q"] = _make_target_network(q)
    if continuous:
        options["actor_limit"] = constants.actor_limit
        options["actor_pull"] = constants.actor_pull
        options["actor_share"] = constants.actor_share
    return options


def _least_reward(problem: Problem, recipe: Recipe) -> float | None:
    """Return the least reward of a step, from which the "lower" levels work out the worst possible return."""
    given = recipe.experience.least_reward
    if recipe.learning.levels != "lower":
        return given
    if given is None:
        return problem.known_model("pin cell 0").reward_range[0]
    return min(given, 0)  # An episode that has ended early earns 0 at each later step.


def _make_target_network(q: QFunction) -> QFunction:
    """Return a frozen copy of the Q-function."""
    try:
        target = copy.deepcopy(q)
    except (TypeError, RuntimeError) as error:
        raise InputError(f"The model cannot be copied for a target network: {error}. Or set --target-rate 1.") from None
    return target.requires_grad_(False)
