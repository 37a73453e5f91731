"""Every default, with its reason. None depends on a task's name. What the user sets wins."""

import math
from types import SimpleNamespace
from typing import Any

from varq_torch.envs.observations import leaves, width
from varq_torch.maths.distortions import DEFAULT_ETA
from varq_torch.problems.base import Problem
from varq_torch.problems.logged import LogProblem
from varq_torch.problems.model import ModelProblem
from varq_torch.recipes import rules
from varq_torch.recipes.recipe import Recipe
from varq_torch.recipes.time_index import horizon_matters
from varq_torch.settings.commands import TrainSettings
from varq_torch.solvers.baselines import solve_mean

# Step sizes and κ are in the Q-function's units, which are fitted to the task's returns.
NETWORK = {
    "lr": 3e-3,  # the first step size, or learning rate
    "last_lr_share": 1e-3,  # by the end the weights have all but stopped, which averages their noise
    "schedule": "linear",
    "kappa": 0.008,  # a network's own error widens the distributions that it learns, and a band offsets that
    "early_kappa": 0.3,  # a wide band pulls in proportion to the surprise, so a rare success registers
    "target_rate": 0.1,
    "quantiles": 32,
    "octaves": 2,
    "updates": 10_000,  # more cost time, and begin to fit the data's noise
    "least_batch": 128,
}
ONLINE_TABLE = NETWORK | {"lr": 0.03, "target_rate": 1.0, "octaves": 0, "updates": 5000, "least_batch": 512}
SWEPT_TABLE = ONLINE_TABLE | {"schedule": "geometric", "kappa": 1e-6, "early_kappa": None}  # `_sweeps` sets the rest
COMMON = {
    "mean_weight": 0.0,
    "hidden": (128, 64, 64),
    "optimizer": "adam",  # extreme levels have tiny gradients, which Adam evens out
    "draws": "even",
    "initial": "zero",
    "exploration": 0.05,
    "units": "returns",
} | dict.fromkeys(("preset", "checkpoint_every", "least_reward", "samples", "threshold"))
ALGORITHMS = {"varq": {"loss": "soft", "levels": "mid"}, "iqn": {"loss": "huber", "levels": "tau", "acting": "markov"}}
PAPER = {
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
MODEL_EPISODES = 100_000


def measured_episodes(problem: Problem, real: bool = False) -> int:
    """A model is cheap to simulate. A real environment gets about 400,000 steps."""
    if isinstance(problem, ModelProblem) and not real:
        return MODEL_EPISODES
    return min(20_000, max(200, 400_000 // problem.discounting.steps))


class _Choices(SimpleNamespace):
    def unless_set(self, **defaults: Any) -> None:
        vars(self).update(defaults | vars(self))


def make_recipe(settings: TrainSettings, problem: Problem) -> Recipe:
    given = settings.given()
    run = _Choices(**COMMON | ALGORITHMS[settings.algo] | (PAPER if settings.preset else {}) | given)
    run.model, run.device = rules.kind_of_model(settings.model, problem), str(run.device)
    logged, table = isinstance(problem, LogProblem), run.model == "table"
    modelled = problem.tabular and not (isinstance(problem, LogProblem) and problem.facts["masks_vary"])
    run.unless_set(source="sweep" if modelled and table else "log" if logged else "online", distortion=run.risk)
    sweeping = run.source == "sweep"
    if "time_index" not in vars(run):
        run.time_index = "on" if horizon_matters(problem, use_model=sweeping) else "off"

    if table and run.optimizer == "sgd":  # over 20,000 sweeps, the paper's 100·0.1^(0.0003·i)
        run.unless_set(lr=100.0, last_lr_share=1e-6, schedule="geometric")
    if table and sweeping:
        _sweeps(run, problem)
    run.unless_set(**NETWORK if not table else SWEPT_TABLE if sweeping else ONLINE_TABLE)
    run.unless_set(final_lr=run.lr * run.last_lr_share, eta=DEFAULT_ETA.get(run.distortion))
    if "kappa" in given or sweeping:
        run.early_kappa = None
    _experience(run, problem)
    _acting(run, problem)
    run.sparse = table and not sweeping
    last_discount = problem.discounting.gamma ** (problem.discounting.horizon or 0)
    run.time_knots, run.time_weight = 16, 1.0 if "time_index" in given else max(0.01, last_discount)
    on_levels = run.risk == "var" or run.algo == "iqn"  # a ladder of shortfalls interpolates by itself
    run.interpolate = on_levels and not sweeping and run.levels != "lower" and run.samples is None
    usual = (run.samples, run.optimizer) == (None, "adam") and run.levels != "lower" and not sweeping
    usual &= table == (run.target_rate == 1) and run.quantiles <= 256
    run.compiled = "on" if usual and settings.compiled != "off" else "off"

    rules.check_recipe(recipe := Recipe.of(vars(run)), given, problem)
    return recipe


def _sweeps(run: _Choices, problem: Problem) -> None:
    mdp, worth = problem.known_model("sweep"), problem.discounting.worth(problem.discounting.horizon)
    # Adam moves an entry by about one step size a sweep, so returns of many reward ranges need longer strides.
    # Otherwise short strides suit a long view, in which their noise piles up.
    reach = min(abs(solve_mean(mdp, problem.discounting).value) / mdp.reward_unit, worth)
    lr = max(min(0.3, 3 / worth), 0.03 * round(reach))
    run.unless_set(lr=lr, last_lr_share=1e-5 / lr, quantiles=256 if run.time_index == "off" else 64)


def _experience(run: _Choices, problem: Problem) -> None:
    online, worth = run.source == "online", problem.discounting.worth(problem.discounting.horizon)
    if run.source == "log":  # a step is an update
        run.unless_set(steps=run.updates, batch=max(256, run.least_batch))
    run.unless_set(steps=800_000 if online else 3000, curiosity=1.0 * online)
    run.unless_set(lookahead=min(8, math.ceil(worth / 25)) if online else 1)  # errors pile up over fewer backups
    run.unless_set(update_every=min(800_000 // run.updates, max(8, run.steps // run.updates)))
    run.unless_set(batch=max(run.least_batch, (3 if run.model == "table" else 4) * run.update_every))
    numbers = sum(width(leaf) for _, leaf in leaves(problem.interface.observation_space))
    run.unless_set(buffer=min(1_000_000, 4 * 10**9 // (8 * numbers)))  # 4 GB, for two float32 observations a step
    limit = (problem.copies and problem.copies.limit) or math.inf
    run.unless_set(envs=min(128, 2 * run.update_every, max(1, limit - 1)))  # one is left for the curves' episodes
    run.envs = min(run.envs, limit)


def _acting(run: _Choices, problem: Problem) -> None:
    run.unless_set(acting="target" if run.levels == "lower" or "target" in vars(run) else "auto")
    run.unless_set(target="reset" if (run.levels, run.acting) == ("lower", "target") else "carry")
    # Swept values are nearly exact, and bear sharp tracking. Learned from episodes, they may not.
    sharp: tuple[str, ...]
    gentle: tuple[str, ...]
    sharp, gentle = ("fallback", "target", "firm"), ("soft", "mean", "firm", "fallback", "target")
    if run.risk == "cvar":  # its values are smooth in the target already
        sharp, gentle = ("fallback",), ("fallback", "firm", "mean", "target")
    run.ways = (
        (run.acting,) if run.acting != "auto" else sharp if (run.model, run.source) == ("table", "sweep") else gentle
    )
    known = isinstance(problem, ModelProblem)
    if isinstance(problem, LogProblem):
        weights = "weights" if problem.log.probability is not None else None
        modelled = problem.tabular and not problem.facts["masks_vary"]
        calibration = 100_000 if modelled and run.acting != "markov" else 0  # the log's own error is larger
        episodes = measured_episodes(problem.test) if problem.test else 0
        run.unless_set(episodes=episodes, calibration=calibration, estimator="model" if modelled else weights)
    run.calibration_steps = None if known or "calibration" in vars(run) else run.steps // 2
    run.unless_set(calibration=0 if run.acting == "markov" else 300_000 if known else 60_000)
    run.unless_set(episodes=measured_episodes(problem.test or problem), estimator=None)
