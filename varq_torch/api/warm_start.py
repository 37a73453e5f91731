"""`--warm-start`: a new run from a finished one's weights, shape and units."""

import copy
import math
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from gymnasium.spaces import Discrete

from varq_torch.api.load import load
from varq_torch.api.run import Run, agent_of
from varq_torch.config.keywords import flag
from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.agent import Agent
from varq_torch.nn.table import QTable
from varq_torch.offline.problem import make_log_problem
from varq_torch.spaces.observations import layout, space_to_json
from varq_torch.support.errors import InputError
from varq_torch.training.parts import Parts
from varq_torch.training.storage.runs import read_plan
from varq_torch.training.warm_start import Start

# These give the weights their meaning.
_FIXED = ("model", "algo", "risk", "mean_weight", "levels", "quantiles", "hidden", "time_index", "time_weight",
          "pool_time", "tail", "octaves", "proposals", "countdown")  # fmt: skip


def earlier_run(run: object, parts: Parts) -> Run:
    """The new run may have own `parts` where the earlier one had ours, and any optimiser."""
    parts = replace(parts, optimizer=None)
    if isinstance(run, Run):
        recipe = agent_of(run).recipe
        parts.used_by(recipe).check("The earlier run", recipe)
        return run
    if not isinstance(run, str | os.PathLike):
        raise InputError(f"warm_start must be a run or its folder; got {run!r:.100}.")
    return load(run, **parts.used_by(read_plan(Path(run))[1]).given())


def inherited(
    settings: TrainSettings, named: Collection[str], earlier: Agent, parts: Parts
) -> tuple[TrainSettings, Problem]:
    """The settings, with the earlier run's wherever they say what is learned, and the new run's problem."""
    old = earlier.problem
    saved = earlier.recipe.as_settings()
    given = {name: value for name, value in settings.given().items() if name in named}
    for name, value in (given | parts.choices()).items():
        if name in _FIXED and value != saved[name]:
            raise InputError(f"The earlier run has {flag(name)} {saved[name]}, and its weights do not serve {value}.")
    kept = {name: saved[name] for name in ("algo", "risk", "alpha")} | {"gamma": old.discounting.gamma}
    kept |= {name: saved[name] for name in ("mean_weight", "threshold") if saved[name]}
    kept |= {} if saved["limit"] is None or settings.data is not None else {"limit": saved["limit"]}
    kept |= {
        name: saved[name] for name in ("distortion", "eta") if saved["algo"] == "iqn" and "distortion" not in given
    }
    kept |= {"model": saved["model"]} if saved["model"] != "custom" else {}
    settings = replace(settings, **kept | given)
    horizon = old.discounting.horizon
    if settings.data is not None:
        return settings, make_log_problem(replace(settings, horizon=settings.horizon or horizon), like=old)
    if "env" not in given or (isinstance(settings.env, str) and settings.env == old.name):
        settings = _in_its_environment(settings, old, "env" in given)
    problem = make_problem(settings, old)
    if problem.pool and old.pool:
        problem.pool.known_loss = old.pool.known_loss
        if problem.pool.digest == old.pool.mark:  # it walks on from the day that the earlier run reached
            problem.pool.meter.episodes = old.pool.meter.episodes
    return settings, replace(problem, learned_rows=old.learned_rows)


def _in_its_environment(settings: TrainSettings, old: Problem, named: bool) -> TrainSettings:
    """New arguments change the old ones, and may change the episodes' length."""
    pool = old.pool
    horizon = settings.horizon
    if horizon is None and not settings.env_kwargs and (old.horizon_given or old.discounting.horizon is None):
        horizon = old.discounting.horizon or math.inf
    if pool and pool.arguments is not None and (pool.available or named):
        env, arguments = (old.name, pool.arguments) if named else pool.source  # as the run was loaded
        changes: dict[str, Any] = {"env": env, "env_kwargs": (arguments or {}) | (settings.env_kwargs or {})}
        changes |= {"independent": settings.independent or pool.independent, "max_envs": settings.max_envs or pool.most}
        return replace(settings, **changes, horizon=horizon)
    if named:
        return replace(settings, horizon=horizon)
    if old.model and not pool:
        return replace(settings, env=old.model, horizon=horizon)
    raise InputError("Say where to carry on: --env or --data, or env= or data= in Python.")


def start_from(run: Run, problem: Problem, recipe: Recipe) -> Start:
    """Its weights in the new problem's terms, if the spaces fit."""
    agent = agent_of(run)
    old = agent_of(run).problem
    new = problem.interface
    weights = {
        name: each.detach().cpu().clone() if torch.is_tensor(each) else each
        for name, each in run.q.state_dict().items()
    }
    before = old.interface
    space = new.observation_space
    if isinstance(before.observation_space, Discrete) != isinstance(space, Discrete):
        raise _misfit("observations", before.observation_space, space)
    actions = _places(old.action_names(), problem.action_names()) if old.record or problem.record or old.model else None
    if actions is None and space_to_json(before.action_space) != space_to_json(new.action_space):
        raise _misfit("actions", before.action_space, new.action_space)
    states = _places(_states(old), _states(problem)) if isinstance(space, Discrete) else None
    if recipe.shape.model == "table" and (old.record or problem.record) and states is not None and actions is not None:
        if min(states.max(), actions.max()) < 0:
            raise InputError("The earlier run's log and this problem have no ids of states, or of actions, in common.")
        for name, table in run.q.named_modules():
            if isinstance(table, QTable) and table.states > 1:
                key = f"{name}.embedding.weight".lstrip(".")
                weights[key] = _renumbered(weights[key], old, states, actions)
    elif actions is not None and (new.actions.width or not np.array_equal(actions, np.arange(before.actions.count))):
        raise _misfit("actions", old.action_names(), new.action_space if new.actions.width else problem.action_names())
    elif states is not None and not np.array_equal(states, np.arange(len(_states(old)))):
        raise _misfit("states", _states(old), _states(problem))
    elif states is None:
        _check_observations(old, problem)
        new.offset = before.offset
        if problem.test and not problem.record:
            problem.test.interface.offset = before.offset
    horizons = old.discounting.horizon, problem.discounting.horizon
    if recipe.shape.time_index == "on" and horizons[0] != horizons[1] and recipe.shape.model == "table":
        raise InputError(f"The earlier run's table is for a horizon of {horizons[0]}, and this one is {horizons[1]}.")
    aim = agent.calibrated.get(agent.risk(recipe.alpha)) if recipe.threshold == agent.recipe.threshold else None
    own = copy.deepcopy(run.algorithm._own_state())
    return Start(weights, run.q.return_scale, aim.aim if aim else None, agent.histories, own)


def _misfit(what: str, then: Any, now: Any) -> InputError:
    return InputError(
        f"The earlier run's {what} are {then!s:.200}, and these are {now!s:.200}. Its weights do not fit."
    )


def _states(problem: Problem) -> np.ndarray:
    return problem.tabular.state_ids if problem.tabular else problem.state_names()


def _places(old: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Of each new id among the old ones, or −1."""
    places = {name: place for place, name in enumerate(old.astype(str).tolist())}
    return np.array([places.get(name, -1) for name in new.astype(str).tolist()])


def _renumbered(rows: torch.Tensor, old: Problem, states: np.ndarray, actions: np.ndarray) -> torch.Tensor:
    """An action that the earlier run did not know starts just below its state's worst, and a state as the worst."""
    count = len(_states(old))
    table = rows.view(-1, count, old.interface.actions.count, rows.shape[1])
    known = torch.from_numpy(old.allowed(np.arange(count)))[:, :, None]
    worst = table.where(known, table.amax()).amin(dim=2, keepdim=True) - 1e-3
    table = torch.cat([table.where(known, worst), worst], dim=2)
    table = torch.cat([table, table.amin(dim=1, keepdim=True)], dim=1)
    return table[:, states][:, :, actions].flatten(0, 2)


def _check_observations(old: Problem, problem: Problem) -> None:
    before = old.interface
    new = problem.interface
    if before.features and len(before.features.numbers) != before.width and not problem.record:
        raise InputError("The earlier run's log has words or gaps, which an environment's numbers cannot stand for.")
    # A log's columns are one flat vector, so there only the count and any names must agree.
    flat = (
        bool(old.record) != bool(problem.record)
        and len(layout(before.observation_space)) == len(layout(new.observation_space)) == 1
    )
    if layout(before.observation_space) != layout(new.observation_space) and not (flat and before.width == new.width):
        raise _misfit("observations", before.observation_space, new.observation_space)
