"""This module defines what users hold: a trained `Run`, and in a callback the `Progress` of one in training."""

import copy
import pickle
import weakref
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.algorithms.base import Algorithm
from varq_torch.api.old_pickles.names import restore_old_names
from varq_torch.api.old_pickles.runs import is_old_agent, upgrade_agent
from varq_torch.config import rules
from varq_torch.config.keywords import PARTS, flag
from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import EvaluateSettings
from varq_torch.envs.seeding import preserve_global_rngs
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.logs.recording import write_log
from varq_torch.evaluation.report import RunReport
from varq_torch.exceptions import PolicyWarning
from varq_torch.nn.base import state_digest
from varq_torch.policies.builtin_rules import make_rule
from varq_torch.policies.export import check_export
from varq_torch.policies.objectives import Objective, make_objective
from varq_torch.policies.policy import Policy, export_policy
from varq_torch.policies.rules import ActingRule
from varq_torch.support.distortions import SET_BY_ALPHA
from varq_torch.support.errors import InputError, warn
from varq_torch.training.devices import seeded_torch
from varq_torch.training.parts import Parts
from varq_torch.training.planning.defaults import resolved_settings

# `--export-log` writes so many episodes, unless `--episodes` is given.
_EXPORTED_EPISODES = 1000


class Run:
    """A run is the result of `train` or `load`. It holds the trained Q-function and its report, and gives policies.

    Attributes:
        report: The `RunReport` from the end of training.
        q: The Q-function.
        algorithm: The loss module that trained it, with any parameters that your subclass has added.
        directory: The run's folder.

    Examples:
        >>> import varq_torch
        >>> run = varq_torch.train("ruin", horizon=5, steps=50, episodes=100, calibration=0)
        >>> run.settings["steps"]
        50
        >>> policy = run.policy(alpha=0.5)  # another level, without retraining
        >>> policy.values(4).shape  # [actions, J]
        (11, 64)
    """

    # This is the digest of the weights that the report is for. A run that an earlier release pickled lacks it.
    _reported_weights: str | None = None

    def __init__(
        self, algorithm: Algorithm, agent: Agent, report: RunReport, passed: dict[str, Any] | None = None
    ) -> None:
        self.directory = agent.directory
        self.q = algorithm.q
        self.algorithm = algorithm
        self.report = report
        self._agent = agent
        self._reported_weights = state_digest(self.q)
        # These are the settings that a folder cannot hold, such as the user's own parts.
        self._passed = _copy_dict_values(passed or {})

    @property
    def settings(self) -> dict[str, Any]:
        """These are the run's settings with every default filled in: `train(env, **run.settings)` repeats the run.

        Settings that have no meaning for this run are left out.
        """
        settings = dict(resolved_settings(self._agent.recipe, self._agent.problem))
        settings.update(_copy_dict_values(self._passed))
        # Training would change a module in place, so each caller gets a copy.
        settings.update(Parts(model=self._passed.get("model")).with_model_copy().given())
        return settings

    def policy(
        self,
        alpha: float | None = None,
        calibrate: bool = True,
        *,
        threshold: float | None = None,
        limit: float | None = None,
        acting: ActingRule | str | None = None,
    ) -> Policy:
        """Return a policy of this run. Whatever is asked for the first time is calibrated on simulated episodes.

        Args:
            alpha: Any level. By default it is the one given at training, which is an IQN run's only one.
            calibrate: With False, the first target is the predicted one, and no episode is played.
            threshold: Gives the policy most likely to earn at least this.
            limit: Gives the policy with the best mean whose VaR at `alpha`, or for a CVaR run whose CVaR, is at least
                this. If none is found, it warns, and gives the one with the best VaR or CVaR.
            acting: An `ActingRule`, or a built-in one's name, by which the run's values are played.
        """
        agent = self._agent
        rules.check_alpha_or_threshold(alpha, threshold)
        objective = _requested_objective(agent, EvaluateSettings.of(alpha=alpha, threshold=threshold, limit=limit))
        agent.check_level(objective)

        if objective.limit is not None:
            agent.drop_stale_results()
            if acting is not None or not calibrate:
                raise InputError("A limit is kept by calibration, which also chooses the acting rule.")
            if objective not in agent.reports:
                # Measuring gives the policy its recorded results, and warns if the limit is not met.
                measure_run(self, EvaluateSettings(alpha=alpha, limit=objective.limit))

        if acting is not None:
            agent = agent.with_rule(make_rule(acting))
        return _make_policy(agent, objective, calibrate)

    def __getstate__(self) -> dict[str, object]:
        """Leave out the passed settings that cannot be pickled, such as a lambda. Acting does not need them."""
        state = dict(vars(self))
        state["_passed"] = {name: value for name, value in self._passed.items() if _can_pickle(value)}
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take over a pickled run's attributes, and upgrade them if an earlier release pickled it."""
        vars(self).update(state)
        if is_old_agent(self._agent):
            self._agent, learner = upgrade_agent(self._agent)
            self.algorithm = learner.algorithm


def _can_pickle(value: object) -> bool:
    """Return whether pickle accepts a value."""
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, AttributeError, TypeError):
        return False
    return True


def _copy_dict_values(settings: dict[str, Any]) -> dict[str, Any]:
    """Return the settings with a copy of each that is a dictionary, so that the user cannot change the run's."""
    return {name: dict(value) if isinstance(value, dict) else value for name, value in settings.items()}


def agent_of(run: Run) -> Agent:
    """Return the agent behind a run, which is no part of the public interface."""
    return run._agent


def parts_of(run: Run) -> Parts:
    """Return the user's own parts that a run was trained or loaded with."""
    return Parts(**{name: run._passed.get(name) for name in PARTS})


def weights_are_as_reported(run: Run) -> bool:
    """Return whether `run.q` still has the weights that `run.report` is for."""
    return run._reported_weights in (None, state_digest(run.q))


def measure_run(run: Run, settings: EvaluateSettings) -> RunReport:
    """Calibrate and measure a run's policy as the settings ask, and export its episodes or the policy if they do."""
    agent = agent_of(run)
    objective = _requested_objective(agent, settings)
    if settings.period or settings.split:  # The run keeps only the reports on its own test period.
        agent = replace(agent, problem=agent.problem.reporting(settings.period, settings.split), reports={})
    if settings.calibration is not None:
        agent = _with_calibration_budget(agent, objective, settings.calibration)

    policy_file = Path(settings.export_policy) if settings.export_policy else None
    check_export(policy_file, agent.problem.info)
    measured_problem = agent.problem.test or agent.problem
    if settings.export_log and (measured_problem.record or settings.episodes == 0):
        raise InputError("--export-log needs episodes, and an environment to play them in.")

    with agent.problem.playing(), seeded_torch(agent.recipe):
        episodes = agent.measurer.episodes_for(objective.alpha) if settings.episodes is None else settings.episodes
        agent.warn_if_slow(objective, episodes)
        report, _ = agent.measure(objective, settings.episodes, settings.seed)
        if settings.export_log:
            _export_log(Path(settings.export_log), agent, objective, settings)

    if policy_file:
        export_policy(_make_policy(agent, objective, calibrate=True), policy_file)
    return report


def _export_log(file: Path, agent: Agent, objective: Objective, settings: EvaluateSettings) -> None:
    """Play the calibrated policy where the run is measured, and write its episodes as a log."""
    calibrated = agent.choose_rule(objective, calibrating=True)
    problem, player = agent.measurer.placed(agent.player(objective, calibrated.choice))
    seed = agent.recipe.seed if settings.seed is None else settings.seed
    write_log(file, problem, player, settings.episodes or _EXPORTED_EPISODES, seed, objective.alpha)


def _with_calibration_budget(agent: Agent, objective: Objective, episodes: int) -> Agent:
    """Return an agent that calibrates anew on so many episodes. Raise an `InputError` if it could not."""
    if agent.recipe.evaluation.acting == "markov":
        raise InputError("A Markov policy has no target, so there is nothing to calibrate.")
    if episodes and agent.problem.record:
        agent.problem.known_model("calibrate")  # This raises an error if the log has no tabular model.
    agent = agent.with_calibration_episodes(episodes)
    if episodes and not agent.can_calibrate(objective):
        raise InputError(
            f"Too few of {episodes:,} episodes fall below α = {objective.alpha:g} to calibrate on. Give more."
        )
    return agent


def _make_policy(agent: Agent, objective: Objective, calibrate: bool) -> Policy:
    """Return the agent's policy. If calibration needs an environment that is not there, warn and go without."""
    needs_episodes = calibrate and objective not in agent.calibrated and agent.can_calibrate(objective)
    if needs_episodes and not agent.problem.playable:
        warn("The first target is not calibrated: for that, pass env= to load.", PolicyWarning, stacklevel=3)
        calibrate = False
    with agent.problem.playing(), seeded_torch(agent.recipe):
        return agent.policy(objective, calibrate)


def _requested_objective(agent: Agent, asked: EvaluateSettings) -> Objective:
    """Return the objective that the user asks for. Raise an `InputError` if the run's values cannot serve it."""
    recipe = agent.recipe
    for name in ("risk", "mean_weight"):
        trained = getattr(recipe, name)
        requested = getattr(asked, name)
        if requested not in (None, trained):
            raise InputError(
                f"This run was trained with {flag(name)} {trained}, and its values serve nothing else. Its report "
                f"gives both VaR and CVaR. For another policy, train with {flag(name)} {requested}."
            )

    if asked.limit is not None:
        rules.check_limit(recipe, bool(agent.problem.record), asked.threshold)
        return make_objective(recipe.risk, float(asked.alpha or recipe.alpha), limit=asked.limit)
    if asked.threshold is not None:
        rules.check_threshold(recipe)
        return make_objective("var", asked.alpha or recipe.alpha, threshold=asked.threshold)
    if asked.alpha is None or asked.alpha == recipe.alpha:
        return agent.objective(asked.alpha)

    _check_other_level(recipe, asked.alpha)
    return agent.objective(float(asked.alpha))


def _check_other_level(recipe: Recipe, alpha: float) -> None:
    """Refuse a level other than the run's own if training depended on that, and warn if the level changes nothing."""
    learning = recipe.learning
    if recipe.for_one_alpha and recipe.mean_weight:
        raise InputError(f"With a weight on the mean, a run serves only its own α, {recipe.alpha:g}. Train another.")
    if recipe.for_one_alpha:
        kind = "IQN" if learning.algo == "iqn" else "Markov"
        raise InputError(
            f"This {kind} run was trained for α = {recipe.alpha:g} alone. "
            f"For α = {alpha:g} train another, or use VaR-Q's defaults, which learn every level in one run."
        )
    if learning.distortion not in SET_BY_ALPHA:
        warn(
            f"This run was trained for the {learning.distortion} distortion, and acts the same at α = {alpha:g}.",
            PolicyWarning,
            stacklevel=4,
        )


class Progress:
    """A callback is given this each time that training has logged something.

    Attributes:
        steps: The steps of training so far.
        figures: The metrics that have just been written to TensorBoard, by their tags.
    """

    def __init__(self, steps: int, figures: dict[str, float], agent: Agent) -> None:
        self.steps = steps
        self.figures = figures
        self._agent = agent

    @cached_property
    def policy(self) -> Policy:
        """This is the uncalibrated policy at the run's level. It is a copy, which further training does not change."""
        policy = self._agent.policy(self._agent.objective(), calibrating=False)
        not_copied = {id(policy._task): policy._task}
        return copy.deepcopy(policy, not_copied)


# A callback stops training by returning False. Anything else, None included, lets it go on.
Callback = Callable[[Progress], object]


def call_callback(callback: Callback, agent: Agent, steps: int, metrics: dict[str, float]) -> bool:
    """Call the user's callback, and return whether training should go on.

    The global random state is put back afterwards, so that whatever the callback draws does not change the run.
    """
    with preserve_global_rngs():
        progress = Progress(steps, metrics, agent)
        answer = callback(progress)

        # If the callback has kept the object, it may ask for the policy later. That must be the policy of now.
        reference = weakref.ref(progress)
        del progress
        kept = reference()
        if kept is not None:
            _ = kept.policy
    return answer is not False and answer is not np.False_


restore_old_names()
