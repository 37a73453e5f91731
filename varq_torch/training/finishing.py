"""Finishing is the last of a run's three steps: it calibrates the trained policy, measures it and saves the report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.risks import Risk
from varq_torch.exceptions import LearningWarning
from varq_torch.support.errors import held_warnings, warn
from varq_torch.support.progress import stage
from varq_torch.support.returns import ROUNDING
from varq_torch.training.session import Session
from varq_torch.training.storage import runs


class Measured(NamedTuple):
    """This pairs the report for one level α with the returns of the fresh episodes behind it."""

    report: RunReport
    returns: np.ndarray


def finish(session: Session) -> dict[float, Measured]:
    """Calibrate and measure the trained policy, save the report, and delete the checkpoints.

    Returns:
        The results by level α. Only a trial of an ablation has more levels than the run's own.
    """
    trainer = session.trainer
    agent = session.agent

    # The user may have turned warnings into errors, which must not be raised before the report is saved.
    with held_warnings():
        measured = {}
        for alpha, risk in session.logger.risks.items():
            _calibrate(session, risk)
            measured[alpha] = _measure(session, risk)
        if trainer.warm_start:
            trainer.warm_start.warn_if_too_short()

        report, returns = measured[agent.recipe.alpha]
        reports = {alpha: result.report for alpha, result in measured.items()}
        session.logger.record_results(reports, returns)
        runs.save_report(trainer.learner, agent, report)
        session.checkpoints.clear()
    return measured


def _calibrate(session: Session, risk: Risk) -> None:
    """Choose the acting rule and its first target, if the budget allows. A warm start may then return to its start."""
    agent = session.agent
    if not (agent.calibrates(agent.default_episodes()) and agent.can_calibrate(risk)):
        return

    with stage("Calibrating", session.show_progress, 100) as update_bar:
        agent.on_progress = lambda fraction: update_bar(int(100 * fraction))
        agent.aim(risk, calibrating=True)
    agent.on_progress = None

    warm_start = session.trainer.warm_start
    if warm_start and risk.limit is None:
        reverted = warm_start.revert_if_worse(agent, risk)
        if reverted:
            runs.save_weights(session.trainer.learner, agent)


def _measure(session: Session, risk: Risk) -> Measured:
    """Measure the policy on fresh episodes, and warn if it is no better than the first ones of training."""
    agent = session.agent
    with stage("Measuring", session.show_progress):
        report, measurement = agent.measure(risk)

    initial_returns = session.trainer.source.initial_returns()
    if _learned_nothing(agent, risk, measurement.returns, initial_returns):
        warn(
            f"The run has learned nothing: its policy does no better than its first {len(initial_returns)} episodes "
            "did, mostly at random. Give it more --steps, and check that the rewards and observations say enough.",
            LearningWarning,
        )
        agent.note(learned_nothing=True)
        report = replace(report, learned_nothing=True)
    return Measured(report, measurement.returns)


def _learned_nothing(agent: Agent, risk: Risk, returns: np.ndarray, initial_returns: np.ndarray) -> bool:
    """Return whether the `returns` beat the `initial_returns` of training neither in the objective nor in the mean."""
    problem = agent.problem
    has_a_choice = problem.interface.actions.count > 1 or agent.recipe.shape.proposals > 0
    comparable = len(returns) > 0 and len(initial_returns) >= 2 and not problem.test
    if not (has_a_choice and comparable):
        return False

    # Too few baseline episodes cannot estimate this quantile, unless they all earned the same.
    if len(initial_returns) * risk.alpha < 1 and np.ptp(initial_returns) != 0:
        return False

    initial_mean = initial_returns.mean()
    margin = ROUNDING * abs(initial_mean)
    return risk.of(returns) <= risk.of(initial_returns) + margin and returns.mean() <= initial_mean + margin
