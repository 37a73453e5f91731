"""These checks refuse a recipe that does not fit its problem or this machine, before any work starts."""

from gymnasium.spaces import Discrete

from varq_torch.config.recipe import Recipe
from varq_torch.config.rules import check_limit, check_threshold, learns_shortfalls
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.problem import Problem
from varq_torch.offline.problem import LogProblem
from varq_torch.policies.objectives import OBJECTIVES
from varq_torch.support.distortions import cell_weights
from varq_torch.support.errors import InputError
from varq_torch.support.machine import core_count
from varq_torch.training.planning.applicability import check_applicable
from varq_torch.training.planning.memory import check_fits_in_memory

# Training plays `update_every` steps before its first update, even if `steps` is less. This many are tolerated.
_MAX_STEPS_BEFORE_UPDATE = 10_000_000

_MAX_THREADS_PER_CORE = 4

# These acting rules blend an actor's proposals.
_BLENDING_RULES = ("level", "mild")


def check_recipe(recipe: Recipe, settings: TrainSettings, problem: Problem) -> None:
    """Raise `InputError` if the recipe, which was made from the user's `settings`, cannot be carried out."""
    check_applicable(settings, recipe, problem)
    _check_algorithm(recipe)
    _check_log(recipe, problem)
    _check_actions(recipe, problem)
    _check_objective(recipe, problem)
    _check_problem(recipe, settings, problem)
    _check_magnitudes(recipe)
    _check_time_index(recipe, problem)
    check_fits_in_memory(recipe, problem)


def _check_algorithm(recipe: Recipe) -> None:
    """Check that the distortion, the draws of levels and the acting rule suit the algorithm."""
    learning = recipe.learning
    if learning.distortion != "custom":
        cell_weights(learning.distortion, 2, recipe.alpha, learning.eta)  # refuses an eta out of range

    swept_table = recipe.q_function.model == "table" and recipe.experience.source == "sweep"
    if learning.level_draws == "even" and not swept_table:
        raise InputError("--level-draws even spreads the levels over a table's sweeps. Use stratified or uniform.")

    acting = recipe.evaluation.acting
    if learning.algo == "iqn" and acting != "markov":
        raise InputError(f"IQN learns the values of a Markov policy, so --acting {acting} needs --algo varq.")


def _check_log(recipe: Recipe, problem: Problem) -> None:
    """Check that a run from a log asks only for what a log can give."""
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

    # `known_model` refuses a log whose states cannot be counted into a model.
    if evaluation.calibration:
        problem.known_model("calibrate")
    elif evaluation.estimator == "model":
        problem.known_model("estimate by its model")

    relies_on_model = evaluation.estimator == "model" or source == "sweep"
    if problem.facts.masks_vary and problem.tabular and relies_on_model:
        raise InputError("The log's masks differ between visits to one state, which its counted model cannot show.")
    if evaluation.estimator == "weights" and problem.log.probability is None:
        raise InputError("--estimator weights needs the chance of each recorded action, as action_probability.")


def _check_actions(recipe: Recipe, problem: Problem) -> None:
    """Check that the settings suit the kind of actions, discrete or continuous."""
    proposals = recipe.q_function.proposals
    for rule in recipe.evaluation.ways:
        if rule not in _BLENDING_RULES:
            continue
        if not problem.interface.actions.dimension:
            raise InputError(f"--acting {rule} is for continuous actions. For discrete ones it is --acting target.")
        if proposals == 1:
            raise InputError(f"--acting {rule} blends proposals, and there is only one. Use --acting mean.")

    if proposals:
        culprit = _find_discrete_only_setting(recipe)
        if culprit is not None:
            space = problem.interface.action_space
            raise InputError(f"{culprit} needs discrete actions, and {problem.name} takes {space}.")


def _find_discrete_only_setting(recipe: Recipe) -> str | None:
    """Return a flag of this recipe, with its value, that only works with discrete actions, if there is one."""
    if recipe.q_function.model in ("table", "implicit"):
        return f"--model {recipe.q_function.model}"
    if recipe.learning.levels == "lower":
        return "--levels lower"
    if recipe.experience.source == "sweep":
        return "--source sweep"
    if recipe.learning.samples:
        return f"--samples {recipe.learning.samples}"
    return None


def _check_objective(recipe: Recipe, problem: Problem) -> None:
    """Check that the run's algorithm and acting rule can pursue its objective."""
    if recipe.threshold is not None:
        check_threshold(recipe)
    if recipe.limit is not None:
        check_limit(recipe, bool(problem.record), recipe.threshold)

    if learns_shortfalls(recipe.learning.algo, recipe.risk):
        risk = f"--risk {recipe.risk}"
        if recipe.evaluation.acting == "markov":
            label = OBJECTIVES[recipe.risk].label
            raise InputError(f"{risk} tracks a target. For a Markov policy that is greedy for {label}, use --algo iqn.")
        if recipe.preset == "paper":
            raise InputError(f"--preset paper has no meaning with {risk}, which learns shortfalls and not quantiles.")


def _check_problem(recipe: Recipe, settings: TrainSettings, problem: Problem) -> None:
    """Check that the problem has what the source, the model and the levels need."""
    source = recipe.experience.source
    if source == "sweep":
        problem.known_model("sweep")  # refuses a problem without one
    if source == "online" and problem.discounting.horizon is None and settings.horizon is None:
        raise InputError(f"{problem.name} has no time limit. Give --horizon the number of steps in an episode.")

    space = problem.interface.observation_space
    if recipe.q_function.model == "table" and not isinstance(space, Discrete):
        raise InputError(f"A table needs Discrete observations, and these are {space}. Use --model mlp.")
    if recipe.learning.levels == "lower" and recipe.experience.least_reward is None and not problem.model:
        raise InputError("--levels lower needs a bound on rewards. Give --least-reward the least that a step can pay.")


def _check_magnitudes(recipe: Recipe) -> None:
    """Refuse numbers that are allowed by themselves, but out of proportion to another number."""
    if recipe.threads > _MAX_THREADS_PER_CORE * core_count():
        raise InputError(f"--threads {recipe.threads} is far more than this machine's {core_count()} cores.")

    experience = recipe.experience
    if experience.source == "online" and experience.update_every > max(experience.steps, _MAX_STEPS_BEFORE_UPDATE):
        raise InputError(f"--update-every {experience.update_every:,} is far more than all the --steps.")

    learning = recipe.learning
    if learning.final_lr > learning.lr:
        raise InputError(f"final_lr ({learning.final_lr:g}) must not exceed lr ({learning.lr:g}).")


def _check_time_index(recipe: Recipe, problem: Problem) -> None:
    """Check that there is a horizon to index, or that stationary values exist if there is no index."""
    if recipe.q_function.time_index == "on":
        if problem.discounting.horizon is None:
            raise InputError("A time index needs a finite --horizon.")
        return

    needs_exact_values = problem.model or recipe.experience.source == "sweep" or recipe.learning.levels == "lower"
    if problem.discounting.gamma == 1 and needs_exact_values:
        raise InputError("With gamma = 1 values depend on the steps left. Use --time-index on, or gamma < 1.")
