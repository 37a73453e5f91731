"""Which settings go together, and which fit in this machine. All are checked before any work starts."""

from collections.abc import Collection, Mapping
from typing import Any, get_args

from gymnasium.spaces import Discrete

from varq_torch.maths.distortions import DEFAULT_ETA, cell_weights
from varq_torch.problems.base import Problem
from varq_torch.problems.logged import LogProblem
from varq_torch.recipes.recipe import Recipe
from varq_torch.settings.commands import WayName
from varq_torch.spaces.observations import leaves, width
from varq_torch.support.errors import InputError, suggestion
from varq_torch.support.machine import check_memory, core_count

# A setting means something only when another has one of these values.
Needs = dict[str, tuple[str, tuple[str, ...]]]
TRAINING: Needs = {
    "hidden": ("model", ("mlp", "implicit")),
    "initial": ("model", ("table",)),
    "draws": ("source", ("sweep",)),
    "least_reward": ("levels", ("lower",)),
    "distortion": ("acting", ("markov",)),
    "eta": ("distortion", tuple(DEFAULT_ETA)),
    "target": ("acting", ("target",)),
    "calibration": ("acting", ("auto", *get_args(WayName))),
    "mean_weight": ("risk", ("cvar",)),
    "threshold": ("risk", ("var",)),
    **dict.fromkeys(("envs", "buffer", "update_every"), ("source", ("online",))),
    "batch": ("source", ("online", "log")),
    **dict.fromkeys(("exploration", "curiosity", "lookahead"), ("source", ("online",))),
}
SOLVING: Needs = {
    "quantiles": ("method", ("var", "soft", "markov-var", "cvar")),
    "mean_weight": ("risk", ("cvar",)),
    "threshold": ("method", ("var", "exact", "bmax", "soft")),
    **dict.fromkeys(("bound", "tolerance"), ("method", ("var",))),
    **dict.fromkeys(("levels", "kappa"), ("method", ("soft",))),
}
_MODELS = ("table", "mlp", "implicit")
_BYTES_PER_WEIGHT = 64  # the weight, its gradient, Adam's moments, and an update's temporaries
_MOST_OVERRUN = 10_000_000  # steps that are played for one update, where the run asks for fewer in all
_BYTES_PER_ENV = 10_000  # a small Gymnasium environment with its wrappers


def applies(needs: Needs, name: str, chosen: Mapping[str, Any]) -> bool:
    return name not in needs or chosen[needs[name][0]] in needs[name][1]


def check_needs(needs: Needs, given: Mapping[str, Any], chosen: Mapping[str, Any]) -> None:
    for name, value in given.items():
        if not applies(needs, name, chosen) and (name, value) != ("calibration", 0):
            other = needs[name][0]
            raise InputError(f"--{name.replace('_', '-')} has no meaning with --{other} {chosen[other]}.")


def check_solving(given: Mapping[str, Any]) -> None:
    if given["risk"] == "cvar" and given["method"] != "var":
        raise InputError(f"--risk cvar has one method, the default. Leave out --method {given['method']}.")
    check_needs(SOLVING, given, given)
    check_needs(dict.fromkeys(("bound", "threshold"), ("risk", ("var",))), given, given)
    if "max_quantiles" in given and "tolerance" not in given:
        raise InputError("--max-quantiles has no meaning without --tolerance.")


def check_aim(alpha: float | None, threshold: float | None) -> None:
    if alpha is not None and threshold is not None:
        raise InputError("A policy aims at a level or at a threshold. Give alpha or threshold, not both.")


def check_threshold(recipe: Recipe) -> None:
    if recipe.risk != "var" or recipe.play.acting in ("markov", "mean"):
        kind = "CVaR" if recipe.risk == "cvar" else "Markov"
        raise InputError(f"A threshold needs VaR-Q's values and a policy that tracks its target. This is a {kind} run.")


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


def check_origin(named: Collection[str]) -> None:
    """`named` are the settings that the user gave."""
    idle = (
        ("env", "env_kwargs", "start", "outcome", "max_envs", "workers", "preset", "independent")
        if "data" in named
        else ("columns", "holdout", "estimator")
    )
    if wrong := [name.replace("_", "-") for name in idle if name in named]:
        hint = " To measure the policy for real: varq evaluate RUN --env ..." * ("env" in wrong)
        raise InputError(f"--{wrong[0]} has no meaning {'with' if 'data' in named else 'without'} --data.{hint}")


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
