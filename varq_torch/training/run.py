"""A trained run: saving it, loading it, and getting policies from it."""

import os
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.torch

import varq_torch
from varq_torch.envs.problem import Problem
from varq_torch.errors import check_alpha
from varq_torch.evaluation.report import Optimum, Report, fresh_returns, measures
from varq_torch.objective import Objective
from varq_torch.policies.base import Policy
from varq_torch.policies.learned import LearnedValues
from varq_torch.settings import EvaluateSettings
from varq_torch.training import folder
from varq_torch.training.agent import Agent
from varq_torch.training.recipe import Recipe


@dataclass(frozen=True, kw_only=True)
class RunReport(Report):
    run_dir: str
    time_index: bool
    first_target: float  # what the policy aims at, after calibration
    calibration_episodes: int  # the budget that chose it


class Run:
    """`report` holds the figures from the end of training, `q` the Q-function, and `policy` acts."""

    report: RunReport

    def __init__(self, directory: Path, agent: Agent, optimum: Optimum) -> None:
        self.directory, self.q = directory, agent.q
        self._agent, self._optimum = agent, optimum
        self._targets: dict[float, float] = {}  # calibrated first targets, by alpha

    def policy(self, alpha: float | None = None, calibrate: bool = True) -> Policy:
        """The policy for any level; by default the one given at training.

        A level that is asked for the first time has its first target calibrated on simulated episodes.
        """
        alpha = self._alpha(alpha)
        target = self._first_target(alpha) if calibrate else self._agent.predict(self._values, alpha)
        return self._agent.policy(self._values, target)

    def _alpha(self, alpha: float | None) -> float:
        if alpha is None:
            return self._agent.recipe.alpha
        check_alpha(alpha)
        return float(alpha)

    @cached_property
    def _values(self) -> LearnedValues:
        return self._agent.values()

    def _first_target(self, alpha: float) -> float:
        if alpha not in self._targets:
            self._targets[alpha] = self._agent.calibrate(self._values, alpha)
        return self._targets[alpha]


def measure(run: Run, settings: EvaluateSettings) -> tuple[RunReport, np.ndarray]:
    """Calibrate, then play fresh episodes. Gives the report and their returns."""
    agent, alpha = run._agent, run._alpha(settings.alpha)
    episodes = agent.recipe.episodes if settings.episodes is None else settings.episodes
    seed = agent.recipe.seed if settings.seed is None else settings.seed
    returns = fresh_returns(agent.problem, run.policy(alpha), episodes, seed)
    report = RunReport(
        **measures(agent.problem, alpha, returns, run._optimum),
        predicted=agent.predict(run._values, alpha),
        run_dir=str(run.directory),
        time_index=agent.q.horizon is not None,
        first_target=run._first_target(alpha),
        calibration_episodes=agent.recipe.calibration,
    )
    return report, returns


def evaluate(run: Run | str | os.PathLike[str], **settings: Any) -> RunReport:
    """Measure a run, or the one in a folder. The keywords are the flags of `varq evaluate`."""
    checked = EvaluateSettings.of(**settings)
    return measure(run if isinstance(run, Run) else load(run), checked)[0]


def save(run: Run) -> None:
    agent, problem = run._agent, run._agent.problem
    folder.write_model(run.directory, problem.mdp, run._optimum)
    weights = {name: tensor.numpy(force=True) for name, tensor in agent.q.state_dict().items()}
    folder.write_arrays(run.directory / folder.WEIGHTS, weights)
    report = asdict(run.report)
    del report["run_dir"]  # a run may be moved
    manifest = {
        "varq_torch": varq_torch.__version__,
        "problem": {"name": problem.name, **asdict(problem.objective)},
        "recipe": asdict(agent.recipe),
        "report": report,
    }
    folder.write_manifest(run.directory, manifest)


def load(directory: str | os.PathLike[str], device: str = "cpu") -> Run:
    """Open a run from its folder alone."""
    directory = Path(directory)
    manifest = folder.read_manifest(directory)
    mdp, optimum = folder.read_model(directory)
    with folder.reading(directory / folder.MANIFEST):
        described = manifest["problem"]
        problem = Problem.of_model(described["name"], Objective(described["gamma"], described["horizon"]), mdp)
        run = Run(directory, Agent(problem, replace(Recipe(**manifest["recipe"]), device=device)), optimum)
        run.report = RunReport(**manifest["report"], run_dir=str(directory))
        run._targets[run.report.alpha] = run.report.first_target
    with folder.reading(directory / folder.WEIGHTS):
        run.q.load_state_dict(safetensors.torch.load((directory / folder.WEIGHTS).read_bytes()))
    return run
