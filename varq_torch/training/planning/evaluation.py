"""These rules fill in the open settings of `recipe.evaluation`: the acting rules, and the budgets of episodes."""

import numpy as np

from varq_torch.config import presets
from varq_torch.config.declaration import SettingValues
from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import MEASURING_STEPS, REAL_EPISODES, Problem
from varq_torch.support.confidence import enough_episodes, rarity
from varq_torch.training.planning.choices import Choices

# A low level has few of its episodes in the tail, so calibration's budgets grow for it, by at most these factors.
_MAX_EPISODE_GROWTH = 5
_MAX_STEP_GROWTH = 10

# So many episodes beyond α place a target to within a thirtieth of α.
_AMPLE_TAIL_EPISODES = 1000

# With fewer actions or proposals than this to value in a step, calibration affords up to twice the steps.
_USUAL_VALUED_ACTIONS = 6

# Measuring takes at most this many steps for each step of training.
_MEASURING_STEP_RATIO = 4


def plan_acting(choices: Choices) -> SettingValues:
    """Return the settings that say which acting rules the run tries, and how they track the target."""
    chosen = choices.chosen
    given = choices.given

    # The paper's own levels, or a word on its target, ask for its Algorithm 1 and no other rule.
    as_in_paper = (chosen["levels"] == "lower" or "target" in given) and "ways" not in given
    acting = chosen.get("acting", "target" if as_in_paper else "auto")

    if acting != "auto":
        ways = (acting,)
    elif chosen.get("proposals") == 1:  # there is no choice of action for a rule to make
        ways = given.get("ways", ("mean",))
    else:
        ways = chosen["ways"]

    resets_target = chosen["levels"] == "lower" and acting == "target"
    return {
        "acting": acting,
        "ways": ways,
        "target": chosen.get("target", "reset" if resets_target else "carry"),
        # Sweeps learn nearly exact values, and a log's are calibrated on a model that is no better than they are.
        "searches": choices.online and not as_in_paper,
    }


def plan_budgets(choices: Choices, problem: Problem, earlier: Recipe | None) -> SettingValues:
    """Return the budgets for calibrating and measuring, and a log's estimator. A warm start has an `earlier` recipe."""
    training_steps = _total_training_steps(choices, earlier)
    return {
        **_plan_calibration(choices, problem, training_steps),
        **_plan_measuring(choices, problem, training_steps),
        "estimator": choices.chosen.get("estimator", problem.estimator()),
    }


def _total_training_steps(choices: Choices, earlier: Recipe | None) -> int:
    """Return the steps by which the budgets are set. A warm start counts as at least as long as the run behind it."""
    steps = choices.chosen["steps"]
    if earlier is None:
        return steps
    if earlier.experience.source == "online" and not earlier.warm_start:
        return max(steps, earlier.experience.steps)
    return max(steps, presets.STEPS["online"])  # the earlier run's own steps do not tell all that it has learned


def _plan_calibration(choices: Choices, problem: Problem, training_steps: int) -> SettingValues:
    """Return the most episodes and the most environment steps that calibration may take."""
    chosen = choices.chosen
    episodes = int(problem.calibration_episodes())
    steps = None

    # Only the steps of a real environment are rationed, and only if the user has not set the episodes.
    if not (problem.model or problem.record or "calibration" in chosen):
        growth = rarity(chosen["alpha"])
        episodes = int(problem.calibration_episodes() * min(growth, _MAX_EPISODE_GROWTH))
        steps = int(training_steps // 2 * min(growth, _MAX_STEP_GROWTH))
        if problem.pool and problem.pool.profile.batched:
            steps = max(steps, _batched_calibration_steps(choices, problem, training_steps))

    if chosen.get("acting") == "markov":  # it has no target to calibrate
        episodes = 0
    return {
        "calibration": chosen.get("calibration", episodes),
        "calibration_steps": chosen.get("calibration_steps", steps),
    }


def _batched_calibration_steps(choices: Choices, problem: Problem, training_steps: int) -> int:
    """Return calibration's steps for a simulator on arrays, whose steps cost next to nothing beside the policy's."""
    chosen = choices.chosen
    ample_steps = int(_AMPLE_TAIL_EPISODES * chosen["effort"] / chosen["alpha"] * problem.discounting.steps)
    steps = min(2 * training_steps, ample_steps)

    valued_actions = problem.interface.actions.count * (chosen.get("proposals") or 1)
    return int(steps * np.clip(_USUAL_VALUED_ACTIONS / valued_actions, 1, 2))


def _plan_measuring(choices: Choices, problem: Problem, training_steps: int) -> SettingValues:
    """Return the episodes on which the policy is measured, and the steps that limit them in a real environment."""
    chosen = choices.chosen
    measured_in = problem.test or problem

    if choices.online and "episodes" not in choices.given and not measured_in.model:
        episodes = REAL_EPISODES
        steps = chosen.get("measuring_steps", min(MEASURING_STEPS, _MEASURING_STEP_RATIO * training_steps))
    else:
        episodes = measured_in.measured_episodes()
        steps = None

    if episodes:  # a log has none
        episodes = max(episodes, enough_episodes(chosen["alpha"]))
    return {"episodes": chosen.get("episodes", episodes), "measuring_steps": steps}
