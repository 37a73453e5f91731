"""What users hold: a trained run, and in a callback one that is still training."""

import copy
import pickle
import weakref
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.algorithms.base import Algorithm
from varq_torch.config import rules
from varq_torch.config.keywords import PARTS, flag
from varq_torch.config.settings import EvaluateSettings
from varq_torch.envs.seeding import global_chance_kept
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.logs.recording import write_log
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.risks import Risk, make_risk
from varq_torch.nn.base import state_digest
from varq_torch.policies.policy import Policy, check_export, export
from varq_torch.policies.rules import rule_of
from varq_torch.support.errors import InputError, warn
from varq_torch.support.levels import SET_BY_ALPHA
from varq_torch.training.devices import seeded_torch
from varq_torch.training.parts import Parts
from varq_torch.training.planning.defaults import resolved


class Run:
    """A trained run, from `train` or `load`. Its `policy` acts.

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

    _reported_weights: str | None = None  # the digest of those that the report is for

    def __init__(
        self, algorithm: Algorithm, agent: Agent, report: RunReport, passed: dict[str, Any] | None = None
    ) -> None:
        """`passed` are the settings that a folder cannot hold, such as the user's own parts."""
        self.directory = agent.directory
        self.q = algorithm.q
        self.report = report
        self._agent = agent
        self.algorithm = algorithm
        self._reported_weights = state_digest(self.q)
        self._passed = _with_own_dicts(passed or {})

    @property
    def settings(self) -> dict[str, Any]:
        """Every setting that has a meaning for this run, resolved: `train(env, **run.settings)` repeats the run."""
        model = Parts(self._passed.get("model")).copied().given()  # training would change it in place
        return resolved(self._agent.recipe, self._agent.problem) | _with_own_dicts(self._passed) | model

    def __getstate__(self) -> dict[str, Any]:
        passed = {}
        for name, value in self._passed.items():
            with suppress(pickle.PicklingError, AttributeError, TypeError):  # a lambda, say, which acting does not need
                pickle.dumps(value)
                passed[name] = value
        return vars(self) | {"_passed": passed}

    def policy(
        self,
        alpha: float | None = None,
        calibrate: bool = True,
        *,
        threshold: float | None = None,
        limit: float | None = None,
        acting: Any = None,
    ) -> Policy:
        """A policy of this run. Whatever is asked for the first time is calibrated on simulated episodes.

        Args:
            alpha: Any level. By default it is the one given at training, which is an IQN run's only one.
            calibrate: With False, the first target is the predicted one, and no episode is played.
            threshold: Gives the policy most likely to earn at least this.
            limit: Gives the policy with the best mean whose VaR at `alpha`, or for a CVaR run whose CVaR, is at least
                this. If none is found, it warns, and gives the one with the best VaR or CVaR.
            acting: An `ActingRule`, or a built-in one's name, by which the run's values are played.
        """
        rules.check_aim(alpha, threshold)
        risk = _risk(self._agent, EvaluateSettings.of(alpha=alpha, threshold=threshold, limit=limit))
        self._agent.check_level(risk)
        if risk.limit is not None:
            self._agent.follow_weights()
            if acting is not None or not calibrate:
                raise InputError("A limit is kept by calibration, which also chooses the way to act.")
            if risk not in self._agent.reports:  # so that the policy has its figures, and an unmet limit its warning
                measure_run(self, EvaluateSettings(alpha=alpha, limit=risk.limit))
        return _policy(self._agent if acting is None else self._agent.acting_by(rule_of(acting)), risk, calibrate)


def _with_own_dicts(settings: dict[str, Any]) -> dict[str, Any]:
    return {name: dict(value) if isinstance(value, dict) else value for name, value in settings.items()}


def measure_run(run: Run, settings: EvaluateSettings) -> RunReport:
    agent = agent_of(run)
    file = Path(settings.export_policy) if settings.export_policy else None
    risk = _risk(agent, settings)
    if settings.calibration is not None:
        agent = _calibrating_on(agent, risk, settings.calibration)
    check_export(file, agent.problem.info)
    problem = agent.problem.test or agent.problem
    if settings.export_log and (problem.record or settings.episodes == 0):
        raise InputError("--export-log needs episodes, and an environment to play them in.")
    with agent.problem.playing(), seeded_torch(agent.recipe):
        agent.announce(risk, agent.episodes_for(risk.alpha) if settings.episodes is None else settings.episodes)
        report = agent.measure(risk, settings.episodes, settings.seed)[0]
        if settings.export_log:
            played = agent.played(agent.player(risk, agent.aim(risk, calibrating=True).aim))
            seed = agent.recipe.seed if settings.seed is None else settings.seed
            write_log(Path(settings.export_log), *played, settings.episodes or 1000, seed, risk.alpha)
    if file:
        export(_policy(agent, risk, calibrate=True), file)
    return report


def _calibrating_on(agent: Agent, risk: Risk, episodes: int) -> Agent:
    if agent.recipe.play.acting == "markov":
        raise InputError("A Markov policy has no target, so there is nothing to calibrate.")
    if episodes and agent.problem.record:
        agent.problem.known_model("calibrate")
    agent = agent.calibrating_on(episodes)
    if episodes and not agent.can_calibrate(risk):
        raise InputError(f"Too few of {episodes:,} episodes fall below α = {risk.alpha:g} to calibrate on. Give more.")
    return agent


def weights_are_as_reported(run: Run) -> bool:
    """Return whether `run.q` still has the weights that `run.report` is for."""
    return run._reported_weights in (None, state_digest(run.q))


def agent_of(run: Run) -> Agent:
    return run._agent


def parts_of(run: Run) -> Parts:
    return Parts(**{name: run._passed.get(name) for name in PARTS})


def _policy(agent: Agent, risk: Risk, calibrate: bool) -> Policy:
    if calibrate and risk not in agent.calibrated and agent.can_calibrate(risk) and not agent.problem.playable:
        warn("The first target is not calibrated: for that, pass env= to load.", stacklevel=3)
        calibrate = False
    with agent.problem.playing(), seeded_torch(agent.recipe):
        return agent.policy(risk, calibrate)


def _risk(agent: Agent, asked: EvaluateSettings) -> Risk:
    """What a user asks for, if the run can serve it."""
    recipe = agent.recipe
    learning = agent.recipe.learning
    for name in ("risk", "mean_weight"):
        own = getattr(recipe, name)
        if getattr(asked, name) not in (None, own):
            raise InputError(
                f"This run was trained with {flag(name)} {own}, and its values serve nothing else. Its report gives "
                f"both VaR and CVaR. For another policy, train with {flag(name)} {getattr(asked, name)}."
            )
    if asked.limit is not None:
        rules.check_limit(recipe, bool(agent.problem.record), asked.threshold)
        return make_risk(recipe.risk, float(asked.alpha or recipe.alpha), limit=asked.limit)
    if asked.threshold is not None:
        rules.check_threshold(recipe)
        return make_risk("var", asked.alpha or recipe.alpha, threshold=asked.threshold)
    alpha = asked.alpha
    if alpha is None or alpha == recipe.alpha:
        return agent.risk(alpha)
    if recipe.mean_weight and recipe.for_one_alpha:
        raise InputError(f"With a weight on the mean, a run serves only its own α, {recipe.alpha:g}. Train another.")
    if recipe.for_one_alpha:
        raise InputError(
            f"This {'IQN' if learning.algo == 'iqn' else 'Markov'} run was trained for α = {recipe.alpha:g} alone. "
            f"For α = {alpha:g} train another, or use VaR-Q's defaults, which learn every level in one run."
        )
    if learning.distortion not in SET_BY_ALPHA:
        warn(
            f"This run was trained for the {learning.distortion} distortion, and acts the same at α = {alpha:g}.",
            stacklevel=3,
        )
    return agent.risk(float(alpha))


class Progress:
    """`steps` have been taken, and TensorBoard has just got the `figures`, by their tags."""

    def __init__(self, steps: int, figures: dict[str, float], agent: Agent) -> None:
        self.steps = steps
        self.figures = figures
        self._agent = agent

    @cached_property
    def policy(self) -> Policy:
        """At the run's level, not calibrated. Further training does not change it."""
        policy = self._agent.policy(self._agent.risk(), calibrating=False)
        return copy.deepcopy(policy, {id(policy._task): policy._task})


Callback = Callable[[Progress], Any]


def goes_on(callback: Callback, steps: int, figures: dict[str, float], agent: Agent) -> bool:
    """Whatever it draws at random, training goes on as it would have."""
    with global_chance_kept():
        progress = Progress(steps, figures, agent)
        held = weakref.ref(progress)
        answer = callback(progress)
        del progress
        if kept := held():  # its policy may be asked for later, and must be that of now
            _ = kept.policy
    return answer is not False and answer is not np.False_
