"""This module runs one trial of an ablation, here or on a machine with a disk of its own, and saves its result."""

import copy
import json
import shutil
import tempfile
import time
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias, TypedDict

import numpy as np

from varq_torch.api.train import Outcome, execute
from varq_torch.evaluation.optimum import objective_of
from varq_torch.exceptions import PredictionWarning
from varq_torch.experiments.ablation.plan import Trial
from varq_torch.support.files import as_json, make_folder, write_file, writing
from varq_torch.support.returns import Distribution
from varq_torch.support.types import JsonObject
from varq_torch.training.devices import seeded_torch
from varq_torch.training.monitoring.events import read_scalars
from varq_torch.training.monitoring.logger import Overlay, tag_suffix
from varq_torch.training.session import Plan

# This file is written last, so a trial that has it is finished.
_RESULT_FILE = "trial.json"

# A trial saves its returns and its optimum as their quantiles at these levels.
SAVED_LEVELS = (np.arange(200) + 0.5) / 200

# These fields of a trial's report become columns of results.csv, in this order.
_METRICS = (
    "alpha",
    "predicted",
    "var",
    "var_lower_bound",
    "mean",
    "lower",
    "upper",
    "level_gap",
    "overestimates",
    "episodes",
    "level_gap_upper",
    "cvar",
    "score",
    "training_steps",
    "calibration_steps",
    "acting",
    "risk",
    "mean_weight",
    "objective",
    "cvar_lower_bound",
    "w1",
    "underestimates",
    "calibration_episodes",
)

# If a trial is calibrated, these are measured without calibration too, under names that end in "_uncalibrated".
UNCALIBRATED_METRICS = ("var", "mean", "level_gap", "level_gap_upper", "cvar", "objective")

# A learning curve lists pairs of a training step and the objective that was measured there.
LearningCurve: TypeAlias = list[tuple[int, float]]

# The optimum is saved as two lists: its lower and its upper bound at each of the `SAVED_LEVELS`.
OptimumCurves: TypeAlias = list[list[float]]


class LevelResult(TypedDict):
    """This is the part of trial.json for one level.

    Attributes:
        figures: The metrics, by the names of their columns in results.csv.
        returns: The quantiles of the measured returns, at the `SAVED_LEVELS`.
        curve: The learning curve.
    """

    figures: JsonObject
    returns: list[float]
    curve: LearningCurve


class TrialResult(TypedDict):
    """This is the content of trial.json.

    Attributes:
        levels: The results at each of the trial's levels.
        optimum: The bounds on the optimum at every level, if they are known.
        seconds: How long the call that finished the trial took.
    """

    levels: list[LevelResult]
    optimum: OptimumCurves | None
    seconds: float


def run_trial(out: Path, trial: Trial) -> None:
    """Train the trial, or resume it from a checkpoint, then measure it at each level and write its result."""
    start_time = time.perf_counter()
    directory = out / trial.path
    make_folder(directory)
    plan = Plan(
        trial.problem,
        trial.recipe,
        parts=copy.deepcopy(trial.parts).resolve(),  # Trials must share no weights or state.
        resume=directory,
        optimum=trial.optimum,
        overlay=Overlay(trial.variant, trial.alphas, trial.all_alphas),
    )

    with warnings.catch_warnings(), seeded_torch(trial.recipe), trial.problem.playing():
        warnings.simplefilter("ignore", PredictionWarning)  # Over- and underestimates are columns of the results.
        outcome = execute(plan)
        scalars = read_scalars(directory)
        levels = []
        for alpha in trial.alphas:
            curve = scalars[f"eval/objective{tag_suffix(alpha)}"]
            levels.append(_measure_level(outcome, alpha, curve))

    optimum = _optimum_curves(trial)
    seconds = round(time.perf_counter() - start_time, 1)
    result = TrialResult(levels=levels, optimum=optimum, seconds=seconds)
    write_file(directory / _RESULT_FILE, as_json(result).encode())


def _measure_level(outcome: Outcome, alpha: float, curve: LearningCurve) -> LevelResult:
    """Return a trained trial's results at one level, with and without calibration."""
    agent = outcome.agent
    objective = agent.objective(alpha)
    if alpha in outcome.measured:
        report, returns = outcome.measured[alpha]
    else:  # The run was finished by an earlier call, which ended before it wrote the trial's result.
        report, measurement = agent.measure(objective)
        returns = measurement.returns

    metrics = {name: getattr(report, name) for name in _METRICS}
    if report.calibration_episodes:
        uncalibrated_report, _ = agent.measure(objective, calibrating=False)
        for name in UNCALIBRATED_METRICS:
            metrics[f"{name}_uncalibrated"] = getattr(uncalibrated_report, name)

    distribution = Distribution.of(returns)
    quantiles = [distribution.var(level) for level in SAVED_LEVELS]
    return LevelResult(figures=metrics, returns=quantiles, curve=curve)


def _optimum_curves(trial: Trial) -> OptimumCurves | None:
    """Return the bounds on the optimum at every saved level, or None if they are not known."""
    if trial.optimum is None or trial.recipe.mean_weight:  # With a weight on the mean, it holds at one level only.
        return None

    lower = []
    upper = []
    for level in SAVED_LEVELS:
        bounds = objective_of(trial.recipe, level).optimum_bounds(trial.optimum)
        if bounds is None:
            return None
        lower.append(bounds[0])
        upper.append(bounds[1])
    return [lower, upper]


def read_result(out: Path, trial: Trial) -> TrialResult | None:
    """Return a trial's saved result, or None if the trial is not finished."""
    try:
        return json.loads((out / trial.path / _RESULT_FILE).read_bytes())
    except (OSError, ValueError):
        return None


def run_remotely(trial: Trial) -> dict[str, bytes]:
    """Run a trial in a temporary folder, on a machine that cannot see the user's files, and return its files."""
    with tempfile.TemporaryDirectory() as scratch:
        references = {}
        for name, source in trial.part_sources.items():
            file = Path(scratch, f"{name}.py")
            file.write_text(source, "utf-8")
            _, _, attribute = getattr(trial.parts, name).rpartition(":")
            references[name] = f"{file}:{attribute}"

        run_trial(Path(scratch), replace(trial, parts=replace(trial.parts, **references)))
        return {path.name: path.read_bytes() for path in Path(scratch, trial.path).iterdir()}


def save_remote_files(out: Path, trial: Trial, files: Mapping[str, bytes]) -> None:
    """Write the files that `run_remotely` returned into the trial's folder. The result file comes last."""
    directory = out / trial.path
    if directory.is_dir():  # An earlier, unfinished attempt would double the curves.
        with writing(directory):
            shutil.rmtree(directory)
    make_folder(directory)

    for name in sorted(files, key=lambda name: name == _RESULT_FILE):
        write_file(directory / Path(name).name, files[name])
