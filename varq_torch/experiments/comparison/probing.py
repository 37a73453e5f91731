"""This module asks a learned or solved policy what it would do at recorded steps, and names what a plot shows."""

import numpy as np
from gymnasium.spaces import Discrete

from varq_torch.envs.problem import Problem
from varq_torch.experiments.comparison.playing import CandidateResult, RecordedSteps, actions_in_env_units
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.player import SolvedValues, Values
from varq_torch.spaces.structure import all_leaves, flat_size, position_names

# At most this many features of the observation, evenly spaced, are tested for their effect on the action.
_MAX_TESTED_FEATURES = 24
# They are tested for the target at this level, which is a policy's usual state: neither sure of it nor far behind.
_IMPORTANCE_LEVEL = 0.25


def can_be_probed(result: CandidateResult) -> bool:
    """Return whether the policy has recorded steps, and values that say what it would do for any target."""
    return isinstance(result.player.values, LearnedValues | SolvedValues) and result.steps is not None


def actions_at_level(result: CandidateResult, steps: RecordedSteps, level: float) -> np.ndarray:
    """Return the actions [N, action dimension] that a policy takes at these steps, in the environment's units.

    Its target is the quantile at `level` of the return that is still to come, so it is missed with about that
    probability.
    """
    problem = result.problem
    values = result.player.values
    all_steps_left = np.maximum(problem.discounting.steps - steps.step, 1)
    actions = problem.interface.actions.placeholder(steps.size)

    for steps_left in np.unique(all_steps_left).tolist():
        rows = np.flatnonzero(all_steps_left == steps_left)
        observation = steps.observation[rows]
        mask = steps.mask[rows] if problem.interface.masked else None
        target = _target_at_level(values, observation, steps_left, mask, level)
        actions[rows], _ = values.choose(observation, steps_left, mask, target)
    return actions_in_env_units(problem, actions)


def _target_at_level(
    values: Values, observation: np.ndarray, steps_left: int, mask: np.ndarray | None, level: float
) -> np.ndarray:
    """Return for each observation the target [N] that the values expect to miss with about this probability."""
    if isinstance(values, LearnedValues):
        return values.quantile_function(observation, steps_left, mask, np.array([level]))[:, 0]

    # A solved policy knows only the targets at which its action changes, so take the one that far along their list.
    layer = values.layer(steps_left)
    entry_counts = np.diff(layer.first)[observation]
    entries = layer.first[observation] + (level * entry_counts).astype(int)
    return layer.values[entries]


def rank_features(result: CandidateResult, steps: RecordedSteps, rng: np.random.Generator) -> list[int]:
    """Return the indices of the observation's features by permutation importance, the most important first.

    A feature's importance is how much shuffling it among these steps changes the action. Features that do not vary are
    left out. A discrete state is one feature.
    """
    if steps.observation.ndim == 1:
        return [0]
    features = steps.observation.reshape(steps.size, -1)
    usual_actions = actions_at_level(result, steps, _IMPORTANCE_LEVEL)
    action_scale = usual_actions.std(axis=0) + 1e-9

    varying = np.flatnonzero(np.ptp(features, axis=0) > 0)
    if len(varying) == 0:
        return []
    evenly_spaced = np.unique(np.linspace(0, len(varying) - 1, _MAX_TESTED_FEATURES).astype(int))

    importance = {}
    for feature in varying[evenly_spaced].tolist():
        shuffled = features.copy()
        shuffled[:, feature] = rng.permutation(features[:, feature])
        shuffled_steps = steps._replace(observation=shuffled.reshape(steps.observation.shape))
        change = np.abs(actions_at_level(result, shuffled_steps, _IMPORTANCE_LEVEL) - usual_actions)
        importance[feature] = float((change / action_scale).mean())
    return sorted(importance, key=lambda feature: -importance[feature])


def observed_features(problem: Problem, observation: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """Return packed observations as features [N, features] in the environment's units, and the features' names."""
    if observation.ndim == 1:
        state_ids = problem.state_names()
        states = state_ids[observation] if state_ids.dtype.kind == "i" else observation
        return states[:, None], ["state"]

    interface = problem.interface
    features = observation.reshape(len(observation), -1)
    if interface.offset is not None:
        features = features + interface.offset

    declared_names = None if problem.pool is None else problem.pool.profile.observation_names
    if declared_names and len(declared_names) == features.shape[1]:
        return features, list(declared_names)
    return features, interface.observation_names


def action_dimension_names(problem: Problem, dimensions: int) -> list[str]:
    """Return a name for each dimension of the action."""
    declared = (problem.interface.names or {}).get("action", [])
    if len(declared) == dimensions:
        return declared
    if dimensions == 1:
        return ["action"]
    return position_names(problem.interface.action_space, "action")


def action_value_names(problem: Problem, dimension: int, values: np.ndarray) -> list[str] | None:
    """Return the names that the environment gives to these values of one dimension of the action, if it has any."""
    names = None if problem.pool is None else problem.pool.profile.action_names
    if not names:
        return None

    space_of_dimension = []
    for _, leaf in all_leaves(problem.interface.action_space):
        space_of_dimension += [leaf] * flat_size(leaf)
    space = space_of_dimension[dimension]
    if not isinstance(space, Discrete) or space.n != len(names):
        return None
    return [str(names[int(value - space.start)]) for value in values]
