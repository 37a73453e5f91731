"""These checks estimate a run's largest arrays, and refuse a run that this machine's memory could not hold."""

from gymnasium.spaces import Discrete

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem
from varq_torch.spaces.interface import Interface
from varq_torch.spaces.structure import flat_size, numeric_leaves
from varq_torch.support.machine import check_memory

_BYTES_PER_WEIGHT = 64  # the weight, its gradient, Adam's moments, and an update's temporaries
_BYTES_PER_QUANTILE = 32  # one predicted value, with the loss's temporaries
_BYTES_PER_ENV = 10_000  # a small Gymnasium environment with its wrappers
_BYTES_PER_MEASURED_EPISODE = 64
_BYTES_PER_CALIBRATION_EPISODE = 8
_BYTES_PER_TRANSITION = 40  # all but its observations, its mask and a continuous action
_BUFFER_COPIES = 3  # saving a checkpoint takes two copies beside the buffer itself


def check_fits_in_memory(recipe: Recipe, problem: Problem) -> None:
    """Raise `InputError`, naming the settings to lower, if any one part of the run is too large for this machine."""
    episodes = recipe.evaluation.episodes
    check_memory(f"{episodes:,} episodes", _BYTES_PER_MEASURED_EPISODE * episodes, "Lower --episodes.")
    episodes = recipe.evaluation.calibration
    check_memory(f"{episodes:,} episodes", _BYTES_PER_CALIBRATION_EPISODE * episodes, "Lower --calibration.")

    space = problem.interface.observation_space
    if recipe.q_function.model == "table" and isinstance(space, Discrete):
        _check_table(recipe, problem, int(space.n))
    else:
        _check_network(recipe, problem)

    if recipe.experience.source == "sweep":
        _check_sweep(recipe, problem)
    else:
        _check_replay(recipe, problem)


def _count_actions(recipe: Recipe, problem: Problem) -> int:
    """Return how many actions the Q-function values in a state. An actor's proposals count as actions."""
    return (recipe.q_function.proposals or 1) * problem.interface.actions.count


def _count_time_layers(recipe: Recipe, problem: Problem) -> int:
    """Return for how many numbers of steps left the Q-function keeps values."""
    q_function = recipe.q_function
    if q_function.time_index == "off":
        return 1
    if q_function.model == "table" and q_function.pool_time:
        return min(problem.discounting.steps, q_function.time_knots)
    return problem.discounting.steps


def _bytes_per_action(recipe: Recipe) -> int:
    """Return the memory that one action's values take in an update."""
    levels = max(recipe.q_function.quantiles, recipe.learning.samples or 0, recipe.learning.next_samples or 0)
    return _BYTES_PER_QUANTILE * levels


def _check_table(recipe: Recipe, problem: Problem, states: int) -> None:
    """Refuse a table that would not fit into memory."""
    actions = _count_actions(recipe, problem)
    quantiles = recipe.q_function.quantiles
    layers = _count_time_layers(recipe, problem)
    check_memory(
        f"A table of {states:,} states, {actions:,} actions, {quantiles:,} quantiles and {layers:,} steps",
        _BYTES_PER_WEIGHT * states * actions * quantiles * layers,
        "Lower --quantiles or --horizon, or set --time-index off.",
    )


def _check_network(recipe: Recipe, problem: Problem) -> None:
    """Refuse a network whose weights, by a rough count, would not fit into memory."""
    q_function = recipe.q_function
    actions = _count_actions(recipe, problem)
    units = actions * q_function.quantiles + sum(q_function.hidden)
    weights = max(q_function.hidden) * units + _count_time_layers(recipe, problem)
    if q_function.proposals:
        weights += actions**2
    check_memory("The network", _BYTES_PER_WEIGHT * weights, "Lower --quantiles, --hidden, --proposals or --horizon.")


def _check_sweep(recipe: Recipe, problem: Problem) -> None:
    mdp = problem.known_model("sweep")
    valued_actions = mdp.pairs + mdp.states * _count_actions(recipe, problem)  # those taken, and those of next states
    size = _count_time_layers(recipe, problem) * _bytes_per_action(recipe) * valued_actions
    check_memory("A sweep", size, "Lower --quantiles, --samples or --horizon.")


def _check_replay(recipe: Recipe, problem: Problem) -> None:
    """Check the environments, the replay buffer and a batch of a run that does not sweep."""
    experience = recipe.experience
    actions = _count_actions(recipe, problem)
    values_size = actions * _bytes_per_action(recipe)
    transition_size = _bytes_per_transition(problem.interface, actions)

    envs = experience.envs
    check_memory(f"{envs:,} environments", envs * (_BYTES_PER_ENV + values_size), "Lower --envs.")

    stored = min(experience.buffer, experience.steps)
    check_memory(f"A replay buffer of {stored:,} steps", _BUFFER_COPIES * transition_size * stored, "Lower --buffer.")

    batch = experience.batch
    check_memory(f"A batch of {batch:,}", batch * (transition_size + values_size), "Lower --batch or --samples.")


def _bytes_per_transition(interface: Interface, actions: int) -> int:
    """Return the size of a stored transition: two observations, a mask over the `actions`, an action and the rest."""
    space = interface.observation_space
    observation_size = 0
    for _, leaf in numeric_leaves(space):
        stays_in_bytes = leaf is space and leaf.dtype == "uint8"  # as an image does; all else becomes float32
        observation_size += flat_size(leaf) * (1 if stays_in_bytes else 4)
    return 2 * observation_size + actions + 4 * interface.actions.dimension + _BYTES_PER_TRANSITION
