"""How a run trains: the user's settings, with every open choice made."""

from dataclasses import dataclass, fields
from typing import Any

from varq_torch.envs.problem import Problem
from varq_torch.errors import InputError
from varq_torch.evaluation.report import MODEL_EPISODES
from varq_torch.levels import Form
from varq_torch.objective import Objective
from varq_torch.settings import TrainSettings
from varq_torch.solvers.baselines import solve_mean

_NEGLIGIBLE = 1e-3


@dataclass(frozen=True)
class Recipe:
    """`TrainSettings` explains each field. A run saves its recipe, so later defaults never change it."""

    alpha: float
    seed: int
    episodes: int
    steps: int
    quantiles: int
    levels: Form
    kappa: float
    samples: int | None
    time_index: str
    optimizer: str
    lr: float
    final_lr: float
    schedule: str
    draws: str
    initial: str
    target: str
    calibration: int
    device: str
    threads: int

    def step_size(self, step: int) -> float:
        progress = step / self.steps
        if self.schedule == "harmonic":  # its sum diverges and that of its squares does not
            return self.lr / (1 + progress * (self.lr / self.final_lr - 1))
        return self.lr * (self.final_lr / self.lr) ** progress


_TABLE = {
    "episodes": MODEL_EPISODES,
    "steps": 3000,
    "quantiles": 256,
    "levels": "mid",
    "kappa": 1e-6,
    "samples": None,
    "optimizer": "adam",
    "schedule": "geometric",
    "draws": "even",
    "initial": "zero",
    "calibration": 300_000,
}
_STEP_SIZES = {"adam": (0.3, 1e-5), "sgd": (100.0, 1e-4)}  # sgd's are the paper's 100·0.1^(0.0003·i)
_PAPER = {
    "steps": 20_000,
    "quantiles": 256,
    "levels": "lower",
    "kappa": 1e-4,
    "time_index": "off",
    "optimizer": "sgd",
    "draws": "independent",
    "initial": "best",
    "calibration": 0,
}


def make_recipe(settings: TrainSettings, problem: Problem) -> Recipe:
    """What the user set wins over the preset, and the preset over the defaults."""
    given = {field.name: getattr(settings, field.name) for field in fields(Recipe)}
    chosen: dict[str, Any] = _TABLE | (_PAPER if settings.preset else {})
    chosen |= {name: value for name, value in given.items() if value is not None}
    first, last = _STEP_SIZES[chosen["optimizer"]]
    chosen.setdefault("final_lr", chosen.setdefault("lr", first) * last / first)
    chosen.setdefault("target", "reset" if chosen["levels"] == "lower" else "carry")
    if "time_index" not in chosen:
        chosen["time_index"] = "on" if _horizon_matters(problem) else "off"
    if settings.episodes == 0 and settings.calibration is None:
        chosen["calibration"] = 0
    recipe = Recipe(**chosen)
    _check(recipe, problem)
    return recipe


def _horizon_matters(problem: Problem) -> bool:
    gamma, horizon = problem.objective.gamma, problem.objective.horizon
    if horizon is None or gamma**horizon <= _NEGLIGIBLE:
        return False
    if gamma == 1 or problem.mdp is None:
        return True
    # Nor does it matter where good episodes end by themselves long before it.
    means = [solve_mean(problem.mdp, Objective(gamma, steps)).value for steps in (horizon // 2 or 1, 10 * horizon)]
    return horizon < 4 or abs(means[1] - means[0]) >= _NEGLIGIBLE**2 * abs(means[1])


def _check(recipe: Recipe, problem: Problem) -> None:
    if recipe.final_lr > recipe.lr:
        raise InputError(f"final_lr ({recipe.final_lr:g}) must not exceed lr ({recipe.lr:g}).")
    if recipe.time_index == "on" and problem.objective.horizon is None:
        raise InputError("A time index needs a finite --horizon.")
    if recipe.time_index == "off" and problem.objective.gamma == 1:
        raise InputError("With gamma = 1 values depend on the steps left. Use --time-index on, or gamma < 1.")
