"""Whether a recipe fits its problem and this machine. All is checked before any work starts."""

from collections.abc import Mapping
from typing import Any

from gymnasium.spaces import Discrete

from varq_torch.config.recipe import Recipe
from varq_torch.config.rules import TRAINING, check_needs, check_threshold
from varq_torch.envs.problem import Problem
from varq_torch.offline.problem import LogProblem
from varq_torch.spaces.observations import leaves, width
from varq_torch.support.errors import InputError, suggestion
from varq_torch.support.levels import cell_weights
from varq_torch.support.machine import check_memory, core_count

_MODELS = ("table", "mlp", "implicit")
_BYTES_PER_WEIGHT = 64  # the weight, its gradient, Adam's moments, and an update's temporaries
_MOST_OVERRUN = 10_000_000  # steps that are played for one update, where the run asks for fewer in all
_BYTES_PER_ENV = 10_000  # a small Gymnasium environment with its wrappers


def kind_of_model(model: Any, problem: Problem) -> str:
    if model is None:
        listed = isinstance(problem.interface.observation_space, Discrete) and not problem.interface.actions.width
        return "table" if listed else "mlp"
    if not isinstance(model, str) or ".py:" in model:
        return "custom"
    if model not in _MODELS:
        raise InputError(
            f"model must be {', '.join(_MODELS)} or FILE.py:Class; got {model!r}.{suggestion(model, _MODELS)}"
        )
    return model


def check_recipe(recipe: Recipe, given: Mapping[str, Any], problem: Problem) -> None:
    check_needs(TRAINING, given, recipe.flat())
    shape, learning, source = recipe.shape, recipe.learning, recipe.experience.source
    horizon, space, known = problem.discounting.horizon, problem.interface.observation_space, problem.model
    cell_weights(learning.distortion, 2, recipe.alpha, learning.eta)  # refuses an eta out of range
    if learning.algo == "iqn" and recipe.play.acting != "markov":
        raise InputError(
            f"IQN learns the values of a Markov policy, so --acting {recipe.play.acting} needs --algo varq."
        )
    _check_log(recipe, given, problem)
    _check_amounts(recipe, problem)
    if recipe.threshold is not None:
        check_threshold(recipe)
    if (recipe.risk, learning.algo) == ("cvar", "varq"):
        _check_cvar(recipe, given)
    if source == "sweep":
        problem.known_model("sweep")
    elif horizon is None and "horizon" not in given and source == "online":
        raise InputError(f"{problem.name} has no time limit. Give --horizon the number of steps in an episode.")
    if shape.model == "table" and not isinstance(space, Discrete):
        raise InputError(f"A table needs Discrete observations, and these are {space}. Use --model mlp.")
    if recipe.preset and (learning.algo, shape.model, source) != ("varq", "table", "sweep"):
        raise InputError("The paper's protocol is VaR-Q, sweeping a table over a known model.")
    if learning.levels == "lower" and recipe.experience.least_reward is None and not known:
        raise InputError("--levels lower needs a bound on rewards. Give --least-reward the least that a step can pay.")
    if recipe.threads > 4 * core_count():
        raise InputError(f"--threads {recipe.threads} is far more than this machine's {core_count()} cores.")
    if source == "online" and recipe.experience.update_every > max(recipe.experience.steps, _MOST_OVERRUN):
        raise InputError(f"--update-every {recipe.experience.update_every:,} is far more than all the --steps.")
    if learning.final_lr > learning.lr:
        raise InputError(f"final_lr ({learning.final_lr:g}) must not exceed lr ({learning.lr:g}).")
    if shape.time_index == "on" and horizon is None:
        raise InputError("A time index needs a finite --horizon.")
    if (
        shape.time_index == "off"
        and problem.discounting.gamma == 1
        and (known or source == "sweep" or learning.levels == "lower")
    ):
        raise InputError("With gamma = 1 values depend on the steps left. Use --time-index on, or gamma < 1.")
    _check_sizes(recipe, problem)


def _check_log(recipe: Recipe, given: Mapping[str, Any], problem: Problem) -> None:
    play, source = recipe.play, recipe.experience.source
    if not isinstance(problem, LogProblem):
        if source == "log":
            raise InputError("--source log needs --data.")
        return
    if source == "online" or (play.episodes and not problem.test):
        raise InputError(
            "A log has no environment to play episodes in. To measure the policy: varq evaluate RUN --env ..."
        )
    if play.calibration or play.estimator == "model":
        problem.known_model("calibrate" if play.calibration else "estimate by its model")
    if problem.facts["masks_vary"] and problem.tabular and (play.estimator == "model" or source == "sweep"):
        raise InputError("The log's masks differ between visits to one state, which its counted model cannot show.")
    if play.estimator == "weights" and problem.log.probability is None:
        raise InputError("--estimator weights needs the chance of each recorded action, as action_probability.")


def _check_amounts(recipe: Recipe, problem: Problem) -> None:
    if not recipe.shape.proposals:
        if recipe.play.acting in ("level", "mild"):
            raise InputError(
                f"--acting {recipe.play.acting} is for continuous actions. For discrete ones it is --acting target."
            )
        return
    unfit = {"model": ("table", "implicit"), "levels": ("lower",), "source": ("sweep",)}
    flat = recipe.flat()
    for name in [name for name in unfit if flat[name] in unfit[name]] + ["samples"] * bool(flat["samples"]):
        raise InputError(
            f"--{name} {flat[name]} needs discrete actions, and {problem.name} takes {problem.interface.action_space}."
        )


def _check_cvar(recipe: Recipe, given: Mapping[str, Any]) -> None:
    if recipe.play.acting == "markov":
        raise InputError("--risk cvar tracks a target. For a Markov policy that is greedy for CVaR, use --algo iqn.")
    if idle := [name for name in ("preset", "levels", "loss", "kappa", "samples", "target") if name in given]:
        raise InputError(f"--{idle[0]} has no meaning with --risk cvar, which learns shortfalls and not quantiles.")


def _check_sizes(recipe: Recipe, problem: Problem) -> None:
    shape, data, actions = recipe.shape, recipe.experience, recipe.shape.proposals or problem.interface.actions.count
    space, layers = problem.interface.observation_space, problem.discounting.steps if shape.time_index == "on" else 1
    check_memory(f"{recipe.play.episodes:,} episodes", 64 * recipe.play.episodes, "Lower --episodes.")
    check_memory(f"{recipe.play.calibration:,} episodes", 8 * recipe.play.calibration, "Lower --calibration.")
    if shape.model == "table" and isinstance(space, Discrete):
        if shape.pools_time:
            layers = min(layers, shape.time_knots)
        check_memory(
            f"A table of {space.n:,} states, {actions:,} actions, {shape.quantiles:,} quantiles and {layers:,} steps",
            _BYTES_PER_WEIGHT * int(space.n) * actions * shape.quantiles * layers,
            "Lower --quantiles or --horizon, or set --time-index off.",
        )
    else:
        size = max(shape.hidden) * (actions * shape.quantiles + sum(shape.hidden)) + layers
        check_memory("The network", _BYTES_PER_WEIGHT * size, "Lower --quantiles, --hidden or --horizon.")
    values = 32 * max(shape.quantiles, recipe.learning.samples or 0)  # bytes for one action's
    if data.source == "sweep":
        mdp = problem.known_model("sweep")
        size = layers * values * (mdp.pairs + mdp.states * actions)
        return check_memory("A sweep", size, "Lower --quantiles, --samples or --horizon.")
    check_memory(f"{data.envs:,} environments", data.envs * (_BYTES_PER_ENV + actions * values), "Lower --envs.")
    row = 2 * sum(width(leaf) * (1 if leaf is space and leaf.dtype == "uint8" else 4) for _, leaf in leaves(space))
    row, kept = row + actions + 4 * problem.interface.actions.width + 40, min(data.buffer, data.steps)
    check_memory(
        f"A replay buffer of {kept:,} steps", 3 * row * kept, "Lower --buffer."
    )  # saving takes two copies more
    check_memory(f"A batch of {data.batch:,}", data.batch * (row + actions * values), "Lower --batch or --samples.")
