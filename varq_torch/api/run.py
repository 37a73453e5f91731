"""The trained run that users hold."""

from pathlib import Path

from varq_torch.config import rules
from varq_torch.config.settings import EvaluateSettings
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.recording import write_log
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.risks import Risk, make_risk
from varq_torch.nn.base import QFunction
from varq_torch.policies.policy import Policy, check_export, export
from varq_torch.support.errors import InputError, warn
from varq_torch.support.levels import SET_BY_ALPHA
from varq_torch.training.devices import seeded_torch


class Run:
    """`report` holds the figures from the end of training, `q` the Q-function, and `policy` acts."""

    def __init__(self, q: QFunction, agent: Agent, report: RunReport) -> None:
        self.directory, self.q, self.report, self._agent = agent.directory, q, report, agent

    def policy(self, alpha: float | None = None, calibrate: bool = True, *, threshold: float | None = None) -> Policy:
        """The policy for any level; by default the one given at training, which is an IQN run's only one.

        With a `threshold`, it is the policy most likely to earn at least that. Whatever is asked for the first time is
        calibrated on simulated episodes.
        """
        rules.check_aim(alpha, threshold)
        self._agent.check_level(risk := _risk(self._agent, EvaluateSettings(alpha=alpha, threshold=threshold)))
        return _policy(self._agent, risk, calibrate)


def measure_run(run: Run, settings: EvaluateSettings) -> RunReport:
    risk = _risk(agent := agent_of(run), settings)
    check_export(settings.export_policy, agent.problem.info)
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
    if settings.export_policy:
        export(_policy(agent, risk, calibrate=True), settings.export_policy)
    return report


def agent_of(run: Run) -> Agent:
    return run._agent


def _policy(agent: Agent, risk: Risk, calibrate: bool) -> Policy:
    if calibrate and risk not in agent.calibrated and agent.can_calibrate(risk) and not agent.problem.playable:
        warn("The first target is not calibrated: for that, pass env= to load.", stacklevel=3)
        calibrate = False
    with agent.problem.playing(), seeded_torch(agent.recipe):
        return agent.policy(risk, calibrate)


def _risk(agent: Agent, asked: EvaluateSettings) -> Risk:
    """What a user asks for, if the run can serve it."""
    recipe, learning = agent.recipe, agent.recipe.learning
    for name in ("risk", "mean_weight"):
        if getattr(asked, name) not in (None, own := getattr(recipe, name)):
            flag = f"--{name.replace('_', '-')}"
            raise InputError(
                f"This run was trained with {flag} {own}, and its values serve nothing else. Its report gives both "
                f"VaR and CVaR. For another policy, train with {flag} {getattr(asked, name)}."
            )
    if asked.threshold is not None:
        rules.check_threshold(recipe)
        return make_risk("var", asked.alpha or recipe.alpha, threshold=asked.threshold)
    if (alpha := asked.alpha) is None or alpha == recipe.alpha:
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
