"""Running one trial, here or on a machine with a disk of its own."""

import copy
import json
import shutil
import tempfile
import time
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from varq_torch.api.train import Outcome, carry_out
from varq_torch.evaluation.risks import risk_of
from varq_torch.experiments.ablation.plan import Trial
from varq_torch.support.files import as_json, make_folder, write_file, writing
from varq_torch.support.returns import Distribution
from varq_torch.training.devices import seeded_torch
from varq_torch.training.monitoring.events import read_scalars
from varq_torch.training.monitoring.logger import Overlay, tag_ending

RESULT = "trial.json"  # written last: a trial that has it is finished
LEVELS = (np.arange(200) + 0.5) / 200  # at which distributions are kept
_MEASURES = ("predicted", "var", "var_lower_bound", "mean", "lower", "upper", "level_gap", "overestimates", "episodes",
             "level_gap_upper", "cvar", "score", "training_steps", "calibration_steps", "acting",
             "risk", "mean_weight", "objective", "cvar_lower_bound", "w1", "underestimates")  # fmt: skip
ALSO_UNCALIBRATED = ("var", "mean", "level_gap", "level_gap_upper", "cvar", "objective")


def run_trial(out: Path, trial: Trial) -> None:
    """Train, or carry on from a checkpoint, then measure at each α."""
    begun = time.perf_counter()
    directory = out / trial.path
    optimum = trial.optimum
    make_folder(directory)
    problem, parts = trial.problem, copy.deepcopy(trial.parts).loaded()  # trials must share no weights or state
    overlay = Overlay(trial.variant, trial.alphas, trial.all_alphas)
    with warnings.catch_warnings(), seeded_torch(trial.recipe), problem.playing():
        warnings.filterwarnings("ignore", "The values (over|under)estimate")  # they are columns of the results
        outcome = carry_out(problem, trial.recipe, parts, directory, optimum=optimum, overlay=overlay)
        curves = read_scalars(directory)
        result: dict[str, Any] = {
            "levels": [
                _measured(outcome, alpha) | {"curve": curves[f"eval/objective{tag_ending(alpha)}"]}
                for alpha in trial.alphas
            ]
        }
    result["optimum"] = None
    if optimum and not trial.recipe.mean_weight:  # with one, it serves one level only
        bounds = [risk_of(trial.recipe, level).figures(np.zeros(0), None, optimum) for level in LEVELS]
        result["optimum"] = [[each[end] for each in bounds] for end in ("lower", "upper")]
    write_file(directory / RESULT, as_json(result | {"seconds": round(time.perf_counter() - begun, 1)}).encode())


def _measured(outcome: Outcome, alpha: float) -> dict[str, Any]:
    agent = outcome.agent
    risk = outcome.agent.risk(alpha)
    if alpha in outcome.measured:
        report, returns = outcome.measured[alpha]
    else:
        report, measured = agent.measure(risk)
        returns = measured.returns
    figures = {name: getattr(report, name) for name in ("alpha", *_MEASURES, "calibration_episodes")}
    if report.calibration_episodes:
        plain = agent.measure(risk, calibrating=False)[0]
        figures |= {f"{name}_uncalibrated": getattr(plain, name) for name in ALSO_UNCALIBRATED}
    return {"figures": figures, "returns": _quantiles(Distribution.of(returns))}


def _quantiles(distribution: Distribution) -> list[float]:
    return [distribution.var(level) for level in LEVELS]


def read_result(out: Path, trial: Trial) -> dict[str, Any] | None:
    try:
        return json.loads((out / trial.path / RESULT).read_bytes())
    except (OSError, ValueError):
        return None


def run_elsewhere(trial: Trial) -> dict[str, bytes]:
    """Run in a scratch folder, and hand back the trial's files."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, text in trial.files.items():
            file = Path(scratch, f"{name}.py")
            attribute = getattr(trial.parts, name).rpartition(":")[2]
            file.write_text(text, "utf-8")
            trial = replace(trial, parts=replace(trial.parts, **{name: f"{file}:{attribute}"}))
        run_trial(Path(scratch), trial)
        return {path.name: path.read_bytes() for path in Path(scratch, trial.path).iterdir()}


def bring_home(out: Path, trial: Trial, files: dict[str, bytes]) -> None:
    if (directory := out / trial.path).is_dir():  # an earlier, unfinished attempt would double the curves
        with writing(directory):
            shutil.rmtree(directory)
    make_folder(directory)
    for name in sorted(files, key=RESULT.__eq__):
        write_file(directory / Path(name).name, files[name])
