"""A trained run: getting policies from it, and measuring them."""

import math
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from varq_torch.distortions import SET_BY_ALPHA
from varq_torch.errors import InputError, check_alpha
from varq_torch.evaluation import report as reports
from varq_torch.evaluation.calibration import Calibrated
from varq_torch.evaluation.optimum import Optimum
from varq_torch.evaluation.report import Report
from varq_torch.policies.policy import Policy
from varq_torch.risk import value_at_risk
from varq_torch.training.agent import Agent
from varq_torch.training.loop import seeded_torch


@dataclass(frozen=True, kw_only=True)
class RunReport(Report):
    run_dir: str
    algo: str
    time_index: bool
    acting: str  # the way to act that was played
    first_target: float | None  # what the policy aims at, after calibration; None for a Markov policy
    calibration_episodes: int  # the budget that chose it; 0 if it is just the prediction
    overestimates: bool  # the predicted VaR is well above the measured one
    # Steps in the user's environment. Simulating a known model takes none.
    training_steps: int | None = None
    monitoring_steps: int | None = None  # for TensorBoard's curves
    calibration_steps: int | None = None


class Run:
    """`report` holds the figures from the end of training, `q` the Q-function, and `policy` acts."""

    report: RunReport

    def __init__(self, directory: Path, agent: Agent, optimum: Optimum | None) -> None:
        self.directory, self.q = directory, agent.q
        self._agent, self._optimum = agent, optimum
        self._calibrated: dict[float, Calibrated] = {}  # by alpha
        self._measured: dict[float, tuple[RunReport, np.ndarray]] = {}  # at the end of training, by alpha
        self._spent: dict[str, int | None] = {}  # the report's steps of training and monitoring

    def policy(self, alpha: float | None = None, calibrate: bool = True) -> Policy:
        """The policy for any level; by default the one given at training, which is an IQN run's only one.

        A level that is asked for the first time has its first target calibrated on simulated episodes.
        """
        with self._agent.problem.playing(), seeded_torch(self._agent.recipe):
            return self._policy(asked_level(self, alpha), calibrate)

    def _policy(self, alpha: float, calibrate: bool) -> Policy:
        agent = self._agent
        if calibrate and alpha not in self._calibrated and agent.can_calibrate(alpha) and not agent.problem.playable:
            warnings.warn("The first target is not calibrated: for that, pass env= to load.", stacklevel=3)
            calibrate = False
        return Policy(agent.problem, agent.player(alpha, self._aim(alpha, calibrate).aim))

    def _aim(self, alpha: float, calibrate: bool) -> Calibrated:
        if not (calibrate and self._agent.can_calibrate(alpha)):
            return Calibrated(self._agent.predict(alpha))
        if alpha not in self._calibrated:
            self._calibrated[alpha] = self._agent.calibrate(alpha)
        return self._calibrated[alpha]


def asked_level(run: Run, alpha: float | None) -> float:
    """The level that a user asks for, if the run can serve it."""
    recipe = run._agent.recipe
    if alpha is None or alpha == recipe.alpha:
        return recipe.alpha
    check_alpha(alpha)
    if recipe.for_one_alpha:
        raise InputError(
            f"This {'IQN' if recipe.algo == 'iqn' else 'Markov'} run was trained for α = {recipe.alpha:g} alone. "
            f"For α = {alpha:g} train another, or use VaR-Q's defaults, which learn every level in one run."
        )
    if recipe.distortion not in SET_BY_ALPHA:
        warnings.warn(
            f"This run was trained for the {recipe.distortion} distortion, and acts the same at α = {alpha:g}.",
            stacklevel=3,
        )
    return float(alpha)


def measure(
    run: Run, alpha: float, episodes: int | None = None, seed: int | None = None, calibrate: bool = True
) -> tuple[RunReport, np.ndarray]:
    """Calibrate, then play fresh episodes. Gives the report and their returns."""
    agent, recipe = run._agent, run._agent.recipe
    episodes = recipe.episodes if episodes is None else episodes
    predicted, chosen = agent.predict(alpha).target, run._aim(alpha, bool(episodes) and calibrate)
    player, seed = agent.player(alpha, chosen.aim), recipe.seed if seed is None else seed
    optima = [run._optimum] if run._optimum else []
    figures, returns = reports.measure(agent.problem, player, alpha, episodes, seed, optima)
    report = RunReport(
        **figures | run._spent,
        calibration_steps=chosen.steps,
        predicted=predicted,
        run_dir=str(run.directory),
        algo=recipe.algo,
        time_index=agent.q.horizon is not None,
        acting=chosen.aim.way,
        first_target=player.first_target,
        calibration_episodes=chosen.episodes,
        overestimates=_overestimates(predicted, returns, alpha),
    )
    if report.overestimates:
        warnings.warn(
            f"The values overestimate: they predict a VaR of {predicted:.4g} at α = {alpha:g}, and the policy earns "
            f"{report.var:.4g}. Trust the measured figure; more --steps usually narrows the gap.",
            stacklevel=3,
        )
    return report, returns


def _overestimates(predicted: float, returns: np.ndarray, alpha: float) -> bool:
    """Beyond sampling error, by a tenth of the returns' deviation and by 1% of their size."""
    if not len(returns):
        return False
    at_most = value_at_risk(returns, alpha + 2 * math.sqrt(alpha * (1 - alpha) / len(returns)))
    return bool(predicted - at_most > max(0.1 * returns.std(), 0.01 * abs(at_most)))
