"""Finishing is the last of a run's three steps: it calibrates the trained policy, measures it and saves the report."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.report import RunReport
from varq_torch.exceptions import LearningWarning
from varq_torch.policies.objectives import Objective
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
        for alpha, objective in session.logger.objectives.items():
            _calibrate(session, objective)
            measured[alpha] = _measure(session, objective)
        if trainer.warm_start:
            trainer.warm_start.warn_if_too_short()

        report, returns = measured[agent.recipe.alpha]
        reports = {alpha: result.report for alpha, result in measured.items()}
        session.logger.record_results(reports, returns)
        runs.save_report(trainer.learner, agent, report)
        session.checkpoints.clear()
    return measured


def _calibrate(session: Session, objective: Objective) -> None:
    """Choose the acting rule and its first target, if the budget allows. A warm start may then return to its start."""
    agent = session.agent
    measurer = agent.measurer
    if not (measurer.calibrates(measurer.default_episodes()) and agent.can_calibrate(objective)):
        return

    with stage("Calibrating", session.show_progress, 100) as update_bar:
        agent.on_progress = lambda fraction: update_bar(int(100 * fraction))
        agent.choose_rule(objective, calibrating=True)
    agent.on_progress = None

    warm_start = session.trainer.warm_start
    if warm_start and objective.limit is None:
        reverted = warm_start.revert_if_worse(agent, objective)
        if reverted:
            runs.save_weights(session.trainer.learner, agent)


def _measure(session: Session, objective: Objective) -> Measured:
    """Measure the policy on fresh episodes, and warn if it is no better than the first ones of training."""
    agent = session.agent
    with stage("Measuring", session.show_progress):
        report, measurement = agent.measure(objective)

    initial_returns = session.trainer.source.initial_returns()
    if _learned_nothing(agent, objective, measurement.returns, initial_returns):
        warn(
            f"The run has learned nothing: its policy does no better than its first {len(initial_returns)} episodes "
            "did, mostly at random. Give it more --steps, and check that the rewards and observations say enough.",
            LearningWarning,
        )
        agent.record_training(learned_nothing=True)
        report = replace(report, learned_nothing=True)
    return Measured(report, measurement.returns)


def _learned_nothing(agent: Agent, objective: Objective, returns: np.ndarray, initial_returns: np.ndarray) -> bool:
    """Return whether the `returns` beat the `initial_returns` of training neither in the objective nor in the mean."""
    problem = agent.problem
    has_a_choice = problem.interface.actions.count > 1 or agent.recipe.q_function.proposals > 0
    comparable = len(returns) > 0 and len(initial_returns) >= 2 and not (problem.test or problem.periods)
    if not (has_a_choice and comparable):
        return False

    # Too few baseline episodes cannot estimate this quantile, unless they all earned the same.
    if len(initial_returns) * objective.alpha < 1 and np.ptp(initial_returns) != 0:
        return False

    initial_mean = initial_returns.mean()
    margin = ROUNDING * abs(initial_mean)
    return objective.of(returns) <= objective.of(initial_returns) + margin and returns.mean() <= initial_mean + margin
