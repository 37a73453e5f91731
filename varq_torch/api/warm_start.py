"""For `--warm-start`, this module takes over a finished run's settings, environment and weights for a new run."""

import copy
import math
import os
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from gymnasium.spaces import Discrete

from varq_torch.api.load import load
from varq_torch.api.run import Run, agent_of
from varq_torch.config.keywords import flag
from varq_torch.config.recipe import FIXED_BY_WARM_START, Recipe
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.history.periods import TRAINING, Period, Periods
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import Problem
from varq_torch.exceptions import SettingWarning
from varq_torch.nn.baseline import BASELINE_PREFIX
from varq_torch.nn.table import QTable
from varq_torch.offline.problem import make_log_problem
from varq_torch.spaces.structure import layout, space_to_json
from varq_torch.support.errors import InputError, warn
from varq_torch.training.parts import Parts
from varq_torch.training.storage.checkpoint import State
from varq_torch.training.storage.runs import read_plan
from varq_torch.training.warm_start import StartingPoint

# In a table, an action that the earlier run did not know starts so far below the worst one that it knew.
_UNKNOWN_ACTION_PENALTY = 1e-3


def open_earlier_run(run: object, parts: Parts) -> Run:
    """Return the run to start from, which the user gave as a `Run` or as its folder.

    The new run's `parts` must include the earlier run's own. It may add others, and may have any optimiser.
    """
    parts = replace(parts, optimizer=None)
    if isinstance(run, Run):
        recipe = agent_of(run).recipe
        parts.used_by(recipe).check("The earlier run", recipe)
        return run

    if not isinstance(run, str | os.PathLike):
        raise InputError(f"warm_start must be a run or its folder; got {run!r:.100}.")
    _, recipe = read_plan(Path(run))
    return load(run, **parts.used_by(recipe).given())


def inherit_settings(settings: TrainSettings, named: Collection[str], earlier: Run, parts: Parts) -> TrainSettings:
    """Return the settings with the earlier run's objective and environment, wherever the user has not `named` others.

    Raises:
        InputError: If a setting would change what the weights mean.
    """
    old_problem = agent_of(earlier).problem
    saved = agent_of(earlier).recipe.as_settings()
    given = {name: value for name, value in settings.given().items() if name in named}
    for name, value in (given | parts.choices()).items():
        if name in FIXED_BY_WARM_START and value != saved[name]:
            raise InputError(f"The earlier run has {flag(name)} {saved[name]}, and its weights do not serve {value}.")

    names = ["algo", "risk", "alpha"]
    if saved["mean_weight"]:
        names.append("mean_weight")
    if saved["threshold"]:
        names.append("threshold")
    if saved["limit"] is not None and settings.data is None:
        names.append("limit")
    if saved["algo"] == "iqn" and "distortion" not in given:
        names += ["distortion", "eta"]
    if saved["model"] != "custom":
        names.append("model")

    changes = {name: saved[name] for name in names}
    changes["gamma"] = old_problem.discounting.gamma
    changes.update(given)
    settings = replace(settings, **changes)

    env_named = "env" in given
    names_the_same_env = isinstance(settings.env, str) and settings.env == old_problem.name
    if settings.data is None and (not env_named or names_the_same_env):
        return _inherit_environment(settings, old_problem, env_named)
    return settings


def _inherit_environment(settings: TrainSettings, old: Problem, env_named: bool) -> TrainSettings:
    """Return the settings that open the earlier run's environment again. New `env_kwargs` are laid over its own."""
    horizon = settings.horizon
    old_horizon_applies = old.horizon_given or old.discounting.horizon is None
    if horizon is None and old_horizon_applies and not settings.env_kwargs:  # Those may change the episodes' length.
        horizon = old.discounting.horizon or math.inf
    settings = replace(settings, horizon=horizon)

    pool = old.pool
    if pool and pool.arguments is not None and (pool.available or env_named):
        env, old_kwargs = pool.source  # This is the environment as the earlier run was loaded with it.
        if env_named:
            env = old.name
            old_kwargs = pool.arguments
        return replace(
            settings,
            env=env,
            env_kwargs={**(old_kwargs or {}), **(settings.env_kwargs or {})},
            independent=settings.independent or pool.facts.independent,
            max_envs=settings.max_envs or pool.max_envs,
        )

    if env_named:
        return settings
    if old.model and not pool:
        return replace(settings, env=old.model)
    raise InputError("Say where to carry on: --env or --data, or env= or data= in Python.")


def open_problem_like(earlier: Run, settings: TrainSettings) -> Problem:
    """Open the new run's log or environment, so that its observations and actions are read as the earlier run's."""
    old = agent_of(earlier).problem
    if settings.data is not None:
        horizon = settings.horizon or old.discounting.horizon
        return replace(make_log_problem(replace(settings, horizon=horizon), like=old), used_days=old.used_days)

    # A split that the user has not chosen moves with a history that has grown.
    has_default_split = old.periods is not None and not old.periods.is_given
    problem = make_problem(settings, replace(old, split=None) if has_default_split else old)
    if problem.periods:
        _warn_of_learned_days(problem.periods, old.used_days)
    if problem.pool and old.pool:
        problem.pool.warm_start_from(old.pool)
    used_days = tuple(dict.fromkeys(old.used_days + problem.used_days))
    return replace(problem, learned_rows=old.learned_rows, used_days=used_days)


def _warn_of_learned_days(periods: Periods, used_days: tuple[Period, ...]) -> None:
    """Warn, before any training, if an earlier run has used days that the new one keeps for other jobs."""
    learned = periods.calibration.first_shared_with(period for period in used_days if period.name == TRAINING)
    if learned:
        warn(
            f"An earlier run has learned from {learned.first} to {learned.last}, and may know a part of "
            f"{periods.calibration}, by heart. Let calibration begin later, with --split.",
            SettingWarning,
        )
    used = periods.test.first_shared_with(used_days)
    if used:
        warn(
            f"An earlier run has used the days from {used.first} to {used.last}, so {periods.test}, will give no "
            "bound. Let the test begin later, with --split.",
            SettingWarning,
        )


def starting_point(earlier: Run, problem: Problem, recipe: Recipe) -> StartingPoint:
    """Return a copy of the earlier run's weights for the new problem, with what else the new run takes over.

    Raises:
        InputError: If the weights do not fit the new problem's observations, actions or horizon.
    """
    agent = agent_of(earlier)
    weights = _weights_for(problem, earlier, is_table=recipe.q_function.model == "table")

    old_horizon = agent.problem.discounting.horizon
    horizon = problem.discounting.horizon
    if recipe.q_function.model == "table" and recipe.q_function.time_index == "on" and old_horizon != horizon:
        raise InputError(f"The earlier run's table is for a horizon of {old_horizon}, and this one is {horizon}.")

    baseline = earlier.q._return_baseline
    if baseline and horizon:
        weights.update(baseline.for_horizon(horizon).to_state(BASELINE_PREFIX))

    calibrated = None
    if recipe.threshold == agent.recipe.threshold:
        calibrated = agent.calibrated.get(agent.objective(recipe.alpha))
    rule = calibrated.choice if calibrated else None
    extra_state = copy.deepcopy(earlier.algorithm._subclass_state())
    return StartingPoint(
        weights, earlier.q.return_scale, rule, agent.histories, extra_state, earlier.report.lead_time or 0
    )


def _weights_for(problem: Problem, earlier: Run, is_table: bool) -> State:
    """Copy the earlier run's weights, after checking that its spaces fit the problem's.

    Where either problem is a log, a table's rows are matched by the ids of their states and actions. With observations
    that are numbers, the problem is also given the offset that the earlier run subtracted from them.
    """
    old = agent_of(earlier).problem
    old_space = old.interface.observation_space
    new_space = problem.interface.observation_space
    if isinstance(old_space, Discrete) != isinstance(new_space, Discrete):
        raise _mismatch("observations", old_space, new_space)

    # Each of these holds the old index of every new id. It is None where there are no ids to go by.
    actions = None
    states = None
    involves_log = bool(old.record or problem.record)
    if involves_log or old.model:
        actions = _old_indices(old.action_names(), problem.action_names())
    elif space_to_json(old.interface.action_space) != space_to_json(problem.interface.action_space):
        raise _mismatch("actions", old.interface.action_space, problem.interface.action_space)
    if isinstance(new_space, Discrete):
        states = _old_indices(_state_ids(old), _state_ids(problem))

    weights = {}
    for name, value in earlier.q.state_dict().items():
        weights[name] = value.detach().cpu().clone() if torch.is_tensor(value) else value

    if is_table and involves_log and states is not None and actions is not None:
        _renumber_tables(weights, earlier, states, actions)
        return weights

    if actions is not None:
        _check_same_actions(old, problem, actions)
    if states is None:
        _check_same_observations(old, problem)
        problem.interface.offset = old.interface.offset
        if problem.test and not problem.record:
            problem.test.interface.offset = old.interface.offset
    elif not np.array_equal(states, np.arange(len(_state_ids(old)))):
        raise _mismatch("states", _state_ids(old), _state_ids(problem))
    return weights


def _renumber_tables(weights: State, earlier: Run, states: np.ndarray, actions: np.ndarray) -> None:
    """Rebuild each table in `weights`, in place, with a row for each of the new problem's states and actions.

    `states` and `actions` give the old index of each, or −1 if it is new. The two problems must share some of both.
    """
    if states.max() < 0 or actions.max() < 0:
        raise InputError("The earlier run's log and this problem have no ids of states, or of actions, in common.")
    old = agent_of(earlier).problem
    for name, module in earlier.q.named_modules():
        if isinstance(module, QTable) and module.states > 1:
            key = f"{name}.embedding.weight".lstrip(".")
            weights[key] = _renumber_rows(weights[key], old, states, actions)


def _renumber_rows(rows: torch.Tensor, old: Problem, states: np.ndarray, actions: np.ndarray) -> torch.Tensor:
    """Return a table's rows [layers·states·actions, J] for the new states and actions.

    An action that the earlier run did not know starts just below its state's worst one. A state that it did not know
    starts with each action's least values over all states.
    """
    old_states = len(_state_ids(old))
    table = rows.view(-1, old_states, old.interface.actions.count, rows.shape[1])
    known = torch.from_numpy(old.allowed(np.arange(old_states)))[:, :, None]

    worst_known_action = table.where(known, table.amax()).amin(dim=2, keepdim=True)
    unknown_action = worst_known_action - _UNKNOWN_ACTION_PENALTY
    table = table.where(known, unknown_action)

    # The unknown action and state come last, where the index −1 finds them.
    table = torch.cat([table, unknown_action], dim=2)
    unknown_state = table.amin(dim=1, keepdim=True)
    table = torch.cat([table, unknown_state], dim=1)
    return table[:, states][:, :, actions].flatten(0, 2)


def _check_same_actions(old: Problem, problem: Problem, old_indices: np.ndarray) -> None:
    """Refuse a problem whose actions are not the earlier run's discrete ones, in the same order."""
    if problem.interface.actions.dimension:
        raise _mismatch("actions", old.action_names(), problem.interface.action_space)
    if not np.array_equal(old_indices, np.arange(old.interface.actions.count)):
        raise _mismatch("actions", old.action_names(), problem.action_names())


def _check_same_observations(old: Problem, problem: Problem) -> None:
    """Refuse a problem whose numeric observations are laid out differently from the earlier run's."""
    before = old.interface
    now = problem.interface
    if before.features and len(before.features.number_names) != before.observation_size and not problem.record:
        raise InputError("The earlier run's log has words or gaps, which an environment's numbers cannot stand for.")

    old_layout = layout(before.observation_space)
    new_layout = layout(now.observation_space)
    if old_layout == new_layout:
        return

    # A log's columns are one flat vector, so between a log and an environment only their number must agree.
    one_is_a_log = bool(old.record) != bool(problem.record)
    both_flat = len(old_layout) == len(new_layout) == 1
    if not (one_is_a_log and both_flat and before.observation_size == now.observation_size):
        raise _mismatch("observations", before.observation_space, now.observation_space)


def _mismatch(what: str, old: object, new: object) -> InputError:
    return InputError(f"The earlier run's {what} are {old!s:.200}, and these are {new!s:.200}. Its weights do not fit.")


def _state_ids(problem: Problem) -> np.ndarray:
    """Return the user's own id of each discrete state."""
    if problem.tabular:
        return problem.tabular.state_ids
    return problem.state_names()


def _old_indices(old_ids: np.ndarray, new_ids: np.ndarray) -> np.ndarray:
    """Return the index of each new id among the old ones, or −1 where it is not among them."""
    index_of = {name: index for index, name in enumerate(old_ids.astype(str).tolist())}
    return np.array([index_of.get(name, -1) for name in new_ids.astype(str).tolist()])
