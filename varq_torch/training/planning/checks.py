"""Whether a recipe fits its problem and this machine. All is checked before any work starts."""

from collections.abc import Mapping
from typing import Any

from gymnasium.spaces import Discrete

from varq_torch.config.keywords import is_custom
from varq_torch.config.recipe import Recipe
from varq_torch.config.rules import TRAINING_NEEDS, check_limit, check_threshold, refuse_idle, unmet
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
_CONTINUOUS = ("proposals", "tail_weight", "countdown", "action_warping", "warped_lookahead")
# Any run may turn a method off, so that one ablation can cover several kinds of run.
_OFF = (
    dict.fromkeys(("calibration", "tail", "tail_weight", "countdown", "octaves", "early_kappa", "samples"), 0)
    | dict.fromkeys(("interpolate", "action_warping", "pool_time"), "off")
    | {"return_scale": 1, "warped_lookahead": 1}
)


def kind_of_model(model: Any, problem: Problem) -> str:
    if model is None:
        listed = isinstance(problem.interface.observation_space, Discrete) and not problem.interface.actions.width
        return "table" if listed else "mlp"
    if is_custom(model):
        return "custom"
    if model not in _MODELS:
        raise InputError(
            f"model must be {', '.join(_MODELS)} or FILE.py:Class; got {model!r}.{suggestion(model, _MODELS)}"
        )
    return model


def idle_settings(recipe: Recipe, problem: Problem) -> dict[str, str]:
    """The settings that have no meaning for this run, each with the reason."""
    shape = recipe.q_function
    learning = recipe.learning
    idle = {}
    if learning.algo == "iqn":
        idle["tail_weight"] = "with --algo iqn"
    elif recipe.risk == "cvar":
        names = ["levels", "loss", "samples", "target"]
        if not shape.proposals:
            names.append("tail")
        if not (shape.proposals and shape.tail):  # with both, it learns quantiles after all
            names += ["kappa", "early_kappa", "interpolate"]
        idle |= dict.fromkeys(names, "with --risk cvar, which learns shortfalls and not quantiles")
    if not learning.samples:
        idle |= dict.fromkeys(("next_samples", "level_draws"), "where every level is used, as with --samples 0")
    if shape.model == "custom":
        idle |= dict.fromkeys(["time_weight"] if shape.proposals else ["time_weight", "tail"], "with your own network")
    if not shape.proposals:
        idle |= dict.fromkeys(_CONTINUOUS, "with discrete actions")
    if shape.time_index == "off" or recipe.experience.source == "sweep":
        idle["pool_time"] = "without a time index, or with sweeps"
    elif learning.levels == "lower" or shape.initial == "best":
        idle["pool_time"] = "with --levels lower or --initial best"
    if not recipe.warm_start:
        idle["fresh_lr"] = "without --warm-start"
    if problem.model or problem.record:
        idle["calibration_steps"] = "where a model or a log is calibrated on"
    if (problem.test or problem).model:
        idle["measuring_steps"] = "where a model is measured on"
    return idle | unmet(TRAINING_NEEDS, recipe.to_dict())


def check_recipe(recipe: Recipe, given: Mapping[str, Any], problem: Problem) -> None:
    meant = [name for name, value in given.items() if name not in _OFF or value != _OFF[name]]
    refuse_idle(meant, idle_settings(recipe, problem))
    shape = recipe.q_function
    learning = recipe.learning
    source = recipe.experience.source
    horizon = problem.discounting.horizon
    space = problem.interface.observation_space
    known = problem.model
    if learning.distortion != "custom":
        cell_weights(learning.distortion, 2, recipe.alpha, learning.eta)  # refuses an eta out of range
    if learning.level_draws == "even" and (shape.model, source) != ("table", "sweep"):
        raise InputError("--level-draws even spreads the levels over a table's sweeps. Use stratified or uniform.")
    if learning.algo == "iqn" and recipe.evaluation.acting != "markov":
        raise InputError(
            f"IQN learns the values of a Markov policy, so --acting {recipe.evaluation.acting} needs --algo varq."
        )
    _check_log(recipe, problem)
    _check_actions(recipe, problem)
    if recipe.threshold is not None:
        check_threshold(recipe)
    if recipe.limit is not None:
        check_limit(recipe, bool(problem.record), recipe.threshold)
    if (recipe.risk, learning.algo) == ("cvar", "varq"):
        _check_cvar(recipe)
    if source == "sweep":
        problem.known_model("sweep")
    elif horizon is None and "horizon" not in given and source == "online":
        raise InputError(f"{problem.name} has no time limit. Give --horizon the number of steps in an episode.")
    if shape.model == "table" and not isinstance(space, Discrete):
        raise InputError(f"A table needs Discrete observations, and these are {space}. Use --model mlp.")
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


def _check_log(recipe: Recipe, problem: Problem) -> None:
    evaluation = recipe.evaluation
    source = recipe.experience.source
    if not isinstance(problem, LogProblem):
        if source == "log":
            raise InputError("--source log needs --data.")
        return
    if source == "online" or (evaluation.episodes and not problem.test):
        raise InputError(
            "A log has no environment to play episodes in. To measure the policy: varq evaluate RUN --env ..."
        )
    if evaluation.calibration or evaluation.estimator == "model":
        problem.known_model("calibrate" if evaluation.calibration else "estimate by its model")
    if problem.facts["masks_vary"] and problem.tabular and (evaluation.estimator == "model" or source == "sweep"):
        raise InputError("The log's masks differ between visits to one state, which its counted model cannot show.")
    if evaluation.estimator == "weights" and problem.log.probability is None:
        raise InputError("--estimator weights needs the chance of each recorded action, as action_probability.")


def _check_actions(recipe: Recipe, problem: Problem) -> None:
    proposals = recipe.q_function.proposals
    blending = [way for way in recipe.evaluation.ways if way in ("level", "mild")]
    if blending and not problem.interface.actions.width:
        raise InputError(f"--acting {blending[0]} is for continuous actions. For discrete ones it is --acting target.")
    if blending and proposals == 1:
        raise InputError(f"--acting {blending[0]} blends proposals, and there is only one. Use --acting mean.")
    if not proposals:
        return
    flat = recipe.to_dict()
    for name in ("model", "levels", "source", "samples"):
        if flat[name] in ("table", "implicit", "lower", "sweep") or (name == "samples" and flat[name]):
            space = problem.interface.action_space
            raise InputError(f"--{name} {flat[name]} needs discrete actions, and {problem.name} takes {space}.")


def _check_cvar(recipe: Recipe) -> None:
    if recipe.evaluation.acting == "markov":
        raise InputError("--risk cvar tracks a target. For a Markov policy that is greedy for CVaR, use --algo iqn.")
    if recipe.preset == "paper":
        raise InputError("--preset paper has no meaning with --risk cvar, which learns shortfalls and not quantiles.")


def _check_sizes(recipe: Recipe, problem: Problem) -> None:
    shape = recipe.q_function
    data = recipe.experience
    actions = (recipe.q_function.proposals or 1) * problem.interface.actions.count
    space = problem.interface.observation_space
    layers = problem.discounting.steps if shape.time_index == "on" else 1
    check_memory(f"{recipe.evaluation.episodes:,} episodes", 64 * recipe.evaluation.episodes, "Lower --episodes.")
    check_memory(
        f"{recipe.evaluation.calibration:,} episodes", 8 * recipe.evaluation.calibration, "Lower --calibration."
    )
    if shape.model == "table" and isinstance(space, Discrete):
        if shape.pool_time:
            layers = min(layers, shape.time_knots)
        check_memory(
            f"A table of {space.n:,} states, {actions:,} actions, {shape.quantiles:,} quantiles and {layers:,} steps",
            _BYTES_PER_WEIGHT * int(space.n) * actions * shape.quantiles * layers,
            "Lower --quantiles or --horizon, or set --time-index off.",
        )
    else:
        size = max(shape.hidden) * (actions * shape.quantiles + sum(shape.hidden)) + layers
        size += actions**2 if shape.proposals else 0
        check_memory("The network", _BYTES_PER_WEIGHT * size, "Lower --quantiles, --hidden, --proposals or --horizon.")
    values = 32 * max(
        shape.quantiles, recipe.learning.samples or 0, recipe.learning.next_samples or 0
    )  # bytes for one action's
    if data.source == "sweep":
        mdp = problem.known_model("sweep")
        size = layers * values * (mdp.pairs + mdp.states * actions)
        return check_memory("A sweep", size, "Lower --quantiles, --samples or --horizon.")
    check_memory(f"{data.envs:,} environments", data.envs * (_BYTES_PER_ENV + actions * values), "Lower --envs.")
    row = 2 * sum(width(leaf) * (1 if leaf is space and leaf.dtype == "uint8" else 4) for _, leaf in leaves(space))
    row = row + actions + 4 * problem.interface.actions.width + 40
    kept = min(data.buffer, data.steps)
    # Saving it takes two copies more.
    check_memory(f"A replay buffer of {kept:,} steps", 3 * row * kept, "Lower --buffer.")
    check_memory(f"A batch of {data.batch:,}", data.batch * (row + actions * values), "Lower --batch or --samples.")
