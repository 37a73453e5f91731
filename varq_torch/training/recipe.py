"""How a run trains: the user's settings, with every open choice made."""

import math
from dataclasses import dataclass, fields
from typing import Any, Literal

from gymnasium.spaces import Discrete

from varq_torch.distortions import DEFAULT_ETA, SET_BY_ALPHA, Distortion, cell_weights
from varq_torch.envs.observations import leaves, width
from varq_torch.envs.problem import Problem
from varq_torch.errors import InputError, suggestion
from varq_torch.evaluation.report import MODEL_EPISODES, real_episodes
from varq_torch.evaluation.rollout import check_episodes
from varq_torch.levels import Levels
from varq_torch.machine import core_count
from varq_torch.policies.ways import WAYS
from varq_torch.settings import TrainSettings
from varq_torch.solvers.baselines import solve_mean
from varq_torch.training.time_index import horizon_matters

MAY_CHANGE = ("device", "threads", "checkpoint_every")  # when a run is resumed
_MODELS = ("table", "mlp", "implicit")
_BUFFER_BYTES = 4 * 10**9  # by default, for two float32 observations a step


@dataclass(frozen=True)
class Recipe:
    """`TrainSettings` explains each field. A run saves its recipe, so later defaults never change it."""

    alpha: float
    seed: int
    episodes: int
    preset: str | None
    algo: str
    distortion: Distortion
    eta: float | None
    model: str  # table, mlp, implicit or custom
    hidden: tuple[int, ...]
    source: str
    steps: int
    quantiles: int
    levels: Levels
    least_reward: float | None
    loss: Literal["soft", "huber"]
    kappa: float
    samples: int | None
    time_index: str
    optimizer: str
    lr: float
    final_lr: float
    schedule: str
    target_rate: float
    draws: str
    initial: str
    envs: int
    batch: int
    buffer: int
    update_every: int
    exploration: float
    acting: str
    target: str
    calibration: int
    device: str
    threads: int
    checkpoint_every: float | None
    lookahead: int
    curiosity: float
    compiled: str
    # The rest are no settings.
    early_kappa: float | None  # κ narrows from this to `kappa`
    octaves: int  # of the built-in networks' `Encoder`
    units: str  # whether units and clips follow the "returns" that episodes earned, or just the "rewards"
    sparse: bool  # whether a table's update touches only the batch's rows
    calibration_steps: int | None  # the most that calibration may take in the user's environment

    @property
    def ways(self) -> tuple[str, ...]:
        """The ways to act that calibration chooses from. The first also explores, and serves uncalibrated."""
        if self.acting != "auto":
            return (self.acting,)
        exact = (self.model, self.source) == ("table", "sweep")
        return ("fallback", "target", "firm") if exact else ("soft", "mean", "firm", "fallback", "target")

    def band(self, step: int) -> float:
        """κ. A wide band pulls on a value in proportion to the surprise, so a rare success registers."""
        if self.early_kappa is None:
            return self.kappa
        return self.early_kappa * (self.kappa / self.early_kappa) ** min(1.0, step / (0.6 * self.steps))

    @property
    def for_one_alpha(self) -> bool:
        """Whether α has a part in training: in choosing the next action, or in playing episodes."""
        markov = self.algo == "iqn" or (self.acting, self.source) == ("markov", "online")
        return markov and self.distortion in SET_BY_ALPHA

    def step_size(self, step: int) -> float:
        progress = min(1.0, step / self.steps)
        if self.schedule == "harmonic":  # its sum diverges and that of its squares does not
            return self.lr / (1 + progress * (self.lr / self.final_lr - 1))
        if self.schedule == "linear":
            return self.lr + progress * (self.final_lr - self.lr)
        return self.lr * (self.final_lr / self.lr) ** progress


_ALGORITHMS = {"varq": {"loss": "soft", "levels": "mid"}, "iqn": {"loss": "huber", "levels": "tau", "acting": "markov"}}
_COMMON = {
    "preset": None,
    "checkpoint_every": None,
    "distortion": "var",
    "hidden": (128, 64, 64),
    "least_reward": None,
    "samples": None,
    "optimizer": "adam",
    "draws": "even",
    "initial": "zero",
    "buffer": 1_000_000,
    "exploration": 0.05,
    "units": "returns",
}
_TABLE = {"kappa": 1e-6, "schedule": "geometric", "target_rate": 1.0, "batch": 1024, "early_kappa": None, "octaves": 0}
_NETWORK = {"quantiles": 32, "schedule": "linear", "kappa": 0.008, "early_kappa": 0.3, "target_rate": 0.1, "octaves": 2}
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
    "acting": "target",
}
# Settings that mean something only when another has this value.
_ONLY_WITH = {
    "hidden": ("model", ("mlp", "implicit")),
    "initial": ("model", ("table",)),
    "draws": ("source", ("sweep",)),
    "least_reward": ("levels", ("lower",)),
    "distortion": ("acting", ("markov",)),
    "eta": ("distortion", tuple(DEFAULT_ETA)),
    "target": ("acting", ("target",)),
    "calibration": ("acting", ("auto", *WAYS)),
} | dict.fromkeys(
    ("envs", "batch", "buffer", "update_every", "exploration", "curiosity", "lookahead"), ("source", ("online",))
)


def make_recipe(settings: TrainSettings, problem: Problem) -> Recipe:
    """What the user set wins over the preset, and the preset over the defaults."""
    model = _model(settings.model, problem)
    source = settings.source or ("sweep" if problem.mdp and model == "table" else "online")
    given = {
        field.name: value for field in fields(Recipe) if (value := getattr(settings, field.name, None)) is not None
    }
    space, online = problem.interface.observation_space, source == "online"
    chosen: dict[str, Any] = _COMMON | _ALGORITHMS[settings.algo]
    chosen |= _TABLE if model == "table" else _NETWORK
    if model == "table" and online:
        chosen |= {"kappa": 0.008, "early_kappa": 0.3, "schedule": "linear", "batch": 512}
    chosen["steps"] = 3000 if source == "sweep" else 800_000
    chosen["buffer"] = min(chosen["buffer"], _BUFFER_BYTES // (8 * sum(width(leaf) for _, leaf in leaves(space))))
    chosen |= (_PAPER if settings.preset else {}) | given | {"model": model, "source": source}

    if "time_index" not in chosen:
        chosen["time_index"] = "on" if horizon_matters(problem, use_model=source == "sweep") else "off"
    chosen.setdefault("quantiles", 32 if online else 256 if chosen["time_index"] == "off" else 64)
    first, last = _step_sizes(chosen, problem)
    chosen.setdefault("final_lr", chosen.setdefault("lr", first) * last / first)
    chosen.setdefault("acting", "target" if chosen["levels"] == "lower" or "target" in given else "auto")
    worth = problem.objective.worth(problem.objective.horizon)
    chosen.setdefault("lookahead", min(8, math.ceil(worth / 25)) if online else 1)
    chosen.setdefault("curiosity", 1.0 if online else 0.0)
    chosen["sparse"] = model == "table" and online
    if "kappa" in given or not online:
        chosen["early_kappa"] = None
    usual = (chosen["samples"], chosen["optimizer"], source) == (None, "adam", "online") and chosen["levels"] != "lower"
    usual &= model in ("mlp", "implicit") and chosen["target_rate"] < 1 and chosen["quantiles"] <= 256
    chosen["compiled"] = "on" if usual and settings.compiled != "off" else "off"
    chosen.setdefault("target", "reset" if (chosen["levels"], chosen["acting"]) == ("lower", "target") else "carry")
    chosen.setdefault(
        "update_every",
        min(160, max(8, chosen["steps"] // 5000)) if model == "table" else min(80, max(8, chosen["steps"] // 10_000)),
    )
    chosen.setdefault("batch", max(128, 4 * chosen["update_every"]))
    chosen.setdefault("envs", min(128, 2 * chosen["update_every"]))
    if problem.copies and (limit := problem.copies.limit):  # one is left for the curves' episodes, if possible
        chosen["envs"] = min(chosen["envs"], limit if "envs" in given else max(1, limit - 1))
    # A model is cheap to simulate. A real environment gets a budget of steps.
    chosen.setdefault("episodes", MODEL_EPISODES if problem.mdp else real_episodes(problem.objective))
    budget = 300_000 if problem.mdp else 60_000
    chosen["calibration_steps"] = None if "calibration" in chosen or problem.mdp else chosen["steps"] // 2
    chosen.setdefault("calibration", 0 if chosen["acting"] == "markov" else budget)
    chosen.setdefault("eta", DEFAULT_ETA.get(chosen["distortion"]))
    chosen["device"] = str(chosen["device"])  # a torch.device is no JSON

    for name, (other, values) in _ONLY_WITH.items():
        if name in given and chosen[other] not in values and (name, given[name]) != ("calibration", 0):
            raise InputError(f"--{name.replace('_', '-')} has no meaning with --{other} {chosen[other]}.")
    recipe = Recipe(**chosen)
    _check(recipe, settings, problem)
    return recipe


def _model(model: Any, problem: Problem) -> str:
    if model is None:
        return "table" if isinstance(problem.interface.observation_space, Discrete) else "mlp"
    if not isinstance(model, str) or ".py:" in model:
        return "custom"
    if model not in _MODELS:
        hint = suggestion(model, _MODELS)
        raise InputError(f"model must be {', '.join(_MODELS)} or FILE.py:Class; got {model!r}.{hint}")
    return model


def _step_sizes(chosen: dict[str, Any], problem: Problem) -> tuple[float, float]:
    if chosen["model"] != "table":
        return 3e-3, 3e-6
    if chosen["optimizer"] == "sgd":
        return 100.0, 1e-4  # over 20,000 sweeps, the paper's 100·0.1^(0.0003·i)
    if chosen["source"] == "online":
        return 0.03, 3e-5
    # Adam moves an entry by about one step size a sweep, so returns of many reward ranges need longer strides.
    mdp, objective = problem.known_model("sweep"), problem.objective
    reach = min(abs(solve_mean(mdp, objective).value) / mdp.reward_unit, objective.worth(objective.horizon))
    # Otherwise short strides suit a long view, in which their noise piles up.
    return max(min(0.3, 3 / objective.worth(objective.horizon)), 0.03 * round(reach)), 1e-5


def _check(recipe: Recipe, settings: TrainSettings, problem: Problem) -> None:
    objective, space = problem.objective, problem.interface.observation_space
    cell_weights(recipe.distortion, 2, recipe.alpha, recipe.eta)  # refuses an eta out of range
    if recipe.algo == "iqn" and recipe.acting != "markov":
        raise InputError(f"IQN learns the values of a Markov policy, so --acting {recipe.acting} needs --algo varq.")
    if recipe.source == "sweep":
        problem.known_model("sweep")
    elif objective.horizon is None and settings.horizon is None:
        raise InputError(f"{problem.name} has no time limit. Give --horizon the number of steps in an episode.")
    if recipe.model == "table" and not isinstance(space, Discrete):
        raise InputError(f"A table needs Discrete observations, and these are {space}. Use --model mlp.")
    if settings.preset and (recipe.algo, recipe.model, recipe.source) != ("varq", "table", "sweep"):
        raise InputError("The paper's protocol is VaR-Q, sweeping a table over a known model.")
    if recipe.levels == "lower" and recipe.least_reward is None and problem.mdp is None:
        raise InputError("--levels lower needs a bound on rewards. Give --least-reward the least that a step can pay.")
    check_episodes(recipe.episodes, "--episodes")
    check_episodes(recipe.calibration // 9, "--calibration")  # the most that one target gets
    if recipe.threads > 4 * core_count():
        raise InputError(f"--threads {recipe.threads} is far more than this machine's {core_count()} cores.")
    if recipe.final_lr > recipe.lr:
        raise InputError(f"final_lr ({recipe.final_lr:g}) must not exceed lr ({recipe.lr:g}).")
    if recipe.time_index == "on" and objective.horizon is None:
        raise InputError("A time index needs a finite --horizon.")
    if recipe.time_index == "off" and objective.gamma == 1 and (problem.mdp or recipe.levels == "lower"):
        raise InputError("With gamma = 1 values depend on the steps left. Use --time-index on, or gamma < 1.")
