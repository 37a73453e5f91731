"""Settings, which are also the flags. A setting left at None is chosen from the problem."""

import math
import os
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Literal, Self, get_args, get_origin

import numpy as np

from varq_torch.support.errors import (
    InputError,
    check_alpha,
    check_choice,
    check_count,
    check_positive,
    check_range,
    suggestion,
)
from varq_torch.support.files import check_new_file
from varq_torch.support.levels import Distortion, Levels

_LEAST = (
    dict.fromkeys(("episodes", "seed", "calibration"), 0)
    | dict.fromkeys(("samples", "steps", "threads", "workers", "envs", "batch", "buffer", "update_every", "hidden"), 1)
    | {"seeds": 1, "lookahead": 1, "max_envs": 1, "quantiles": 2, "max_quantiles": 2}
)
_MOST = {"lookahead": 1_000_000, "seeds": 100_000}
_POSITIVE = ("lr", "final_lr", "tolerance", "target_rate")
_PATHS = ("out", "resume", "export_policy", "export_log")
_FRACTIONS = ("gamma", "kappa", "target_rate", "exploration", "mean_weight", "holdout")


@dataclass(frozen=True)
class Settings:
    """Checks every value by its name and type, before any work starts."""

    @classmethod
    def of(cls, **values: Any) -> Self:
        known = [field.name for field in fields(cls)]
        for name in values:
            if name not in known:
                raise InputError(f"There is no setting {name!r}.{suggestion(name, known)}")
        return cls(**values)

    def given(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if value is not None}

    def __post_init__(self) -> None:
        for field in fields(self):
            name, value = field.name, getattr(self, field.name)
            if value is None and field.default is None:
                continue
            many = any(get_origin(kind) is tuple for kind in (field.type, *get_args(field.type)))
            items = list(value) if many and isinstance(value, list | tuple) else [value]
            items = [item.item() if isinstance(item, np.generic) else item for item in items]  # JSON cannot hold those
            if not items and field.default != ():
                raise InputError(f"{name} needs at least one value.")
            for item in items:
                _check(name, field.type, item)
            object.__setattr__(self, name, tuple(items) if many else items[0])


def _check(name: str, annotation: Any, value: Any) -> None:
    if name == "alpha":
        check_alpha(value)
    if name == "horizon" and value != math.inf:
        check_count(name, int(value) if isinstance(value, float) and value.is_integer() else value, 1)
    if name in ("checkpoint_every", "curiosity"):
        check_range(name, value, 0, 1e9)
    if name in _PATHS and not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be a path; got {value!r}.")
    if dict in get_args(annotation) and not isinstance(value, dict):
        raise InputError(f"{name} must be a dictionary; got {value!r}.")
    if annotation is bool and not isinstance(value, bool):
        raise InputError(f"{name} must be True or False; got {value!r}.")
    if name in ("export_policy", "export_log"):
        check_new_file(Path(value))
    if name in ("least_reward", "threshold"):
        check_range(name, value, -1e30, 1e30)
    if name in _LEAST:
        check_count(name, value, _LEAST[name])
    if name in _MOST and value > _MOST[name]:
        raise InputError(f"{name} must be at most {_MOST[name]:,}; got {value:,}.")
    if name in _POSITIVE:
        check_positive(name, value)
    if name in _FRACTIONS:
        check_range(name, value, 0, 1)
    for kind in (annotation, *get_args(annotation)):
        if get_origin(kind) is Literal:
            check_choice(name, value, get_args(kind))


Risk = Literal["var", "cvar"]
WayName = Literal["target", "fallback", "firm", "soft", "mean", "level", "mild"]
Method = Literal["var", "exact", "bmax", "soft", "mean", "nested-var", "markov-var", "cvar", "evar"]


@dataclass(frozen=True)
class ProblemSettings(Settings):
    env: str = "ruin"
    """A built-in name, the path of an MDP file, or a Gymnasium id (module:Id too)."""
    env_kwargs: dict | None = None
    """Arguments for a Gymnasium environment, as a JSON object."""
    start: str | None = None
    """The start state, in the model's own ids. A file starts in its smallest id unless told."""
    outcome: str | None = None
    """For a file of several models, told apart by idoutcome: the id of one, or mix for their equal mixture."""
    alpha: float = 0.25
    """The level, as a fraction: the lower tail of the reward. 0.05 is what finance calls 95% VaR."""
    gamma: float | None = None
    """The discount. 0.9 for tabular domains and files, 1 for the other built-in tasks, 0.99 for Gymnasium."""
    horizon: float | None = None
    """Steps in an episode, or inf. 100 for tabular domains and files, for Gymnasium the time limit, or else
    what random episodes show."""
    episodes: int | None = None
    """Fresh episodes on which VaR is measured; 0 skips simulation. 100,000 on a known model; otherwise
    what four times --steps allows, up to 400,000 steps, and at least 10/α."""
    seed: int = 0
    """Seeds everything that is random."""
    max_envs: int | None = None
    """The most copies of the environment that may exist at once, down to 1. Up to 256 unless given, or fewer if
    they are heavy."""
    independent: bool = False
    """Declare that no episode depends on earlier ones, so that copies play side by side whatever they carry over."""
    workers: int | None = None
    """Processes that step the environment's copies, for a slow simulator. Results do not change. 1 unless given."""
    risk: Risk = "var"
    """What to maximise: the α-quantile of the return, or the mean of its worst share α."""
    mean_weight: float | None = None
    """For --risk cvar: maximise λ·mean + (1 − λ)·CVaR, for this λ."""
    threshold: float | None = None
    """Maximise the chance of earning at least this, instead of VaR."""


@dataclass(frozen=True)
class SolveSettings(ProblemSettings):
    method: Method = "var"
    """var brackets the optimum on a grid; exact and bmax need no grid; soft is what Algorithm 2
    converges to. The rest are baselines."""
    quantiles: int | None = None
    """J, the number of cells in the grid of levels. 4096 unless given, or 256 for soft. For --risk cvar, the
    targets for each state: as many as take about ten seconds."""
    bound: Literal["lower", "upper"] | None = None
    """For var: whose policy is measured. Only the lower one, the default, has a guarantee."""
    tolerance: float | None = None
    """For var: refine the grid until upper − lower is at most this."""
    max_quantiles: int | None = None
    """For --tolerance: the finest grid to try. 262,144 unless given."""
    levels: Literal["mid", "lower"] | None = None
    """For soft: the levels, as in training. mid unless given."""
    kappa: float | None = None
    """For soft: κ as a share of the reward range. 1e-4 unless given."""
    export_policy: Path | None = None
    """Write the policy to this new file: FILE.onnx, or for a tabular one FILE.csv, in its own ids."""


@dataclass(frozen=True)
class TrainSettings(ProblemSettings):
    out: Path | None = None
    """The run's folder, new or empty. By default runs/ENV, then runs/ENV-2, and so on."""
    test_env: str | None = None
    """Measure in this environment, which training and calibration never see: a later stretch of a history, say."""
    test_env_kwargs: dict | None = None
    """Its arguments, as a JSON object. Alone, they change those of the training environment."""
    data: str | None = None
    """Learn from a log instead of --env: a CSV, Parquet or .npz file, or a Minari data set."""
    columns: dict | None = None
    """For a log: which column is what, as JSON: {"episode": "customer", "observation": ["age", "debt"]}."""
    holdout: float | None = None
    """For a log: the share of the episodes that is kept out of training, for the estimate. 0.2 unless given."""
    estimator: Literal["model", "weights"] | None = None
    """For a log: estimate by the held-out episodes' model, as for discrete states, or by importance weights."""
    resume: Path | None = None
    """Carry on with the unfinished run in this folder. It needs no other flag."""
    warm_start: Path | None = None
    """Begin from the weights, shape and units of the finished run in this folder, which stays as it is."""
    checkpoint_every: float | None = None
    """Seconds between checkpoints. 60, or longer if saving is slow."""
    preset: Literal["paper"] | None = None
    """The paper's whole protocol, for every setting that you leave alone."""
    algo: Literal["varq", "iqn"] = "varq"
    """varq picks a next action for each level. iqn picks one for all levels, and is trained for one α."""
    distortion: Distortion | None = None
    """What a Markov policy, such as IQN's, is greedy for. The risk measure at α unless given."""
    eta: float | None = None
    """The parameter of the wang (−0.75 unless given) and cpw (0.71) distortions."""
    model: str | None = None
    """table, mlp, implicit or FILE.py:Class. By default a table if states and actions are discrete, else mlp."""
    hidden: tuple[int, ...] | None = None
    """Widths of a built-in network's hidden layers. 128 64 64 unless given."""
    source: Literal["sweep", "online", "log"] | None = None
    """Sweep over every state and action of a model, as a table does by default; play episodes; or replay a log."""
    steps: int | None = None
    """Length of training. 3,000 sweeps; online 800,000 environment steps; from a log 10,000 updates."""
    quantiles: int | None = None
    """J, the number of cells in the grid of levels. 32; for a swept table 256, or 64 with a time index."""
    levels: Levels | None = None
    """Learn each cell's middle level, the paper's lower one with cell 0 pinned, or τ itself as iqn does."""
    least_reward: float | None = None
    """For --levels lower without a model: the least that a step can pay."""
    loss: Literal["soft", "huber"] | None = None
    """The soft-quantile loss, as varq has it, or the quantile Huber loss, as iqn has it."""
    kappa: float | None = None
    """Softness of the loss, in the Q-function's units; 0 is the pinball loss. For a swept table 1e-6; otherwise it
    narrows from 0.3 to 0.008."""
    samples: int | None = None
    """Levels drawn for each transition (Algorithm 3). By default every cell is used (Algorithm 2)."""
    time_index: Literal["on", "off"] | None = None
    """Whether values depend on the steps left. By default they do if the horizon matters."""
    optimizer: Literal["adam", "sgd"] | None = None
    """adam unless given. With sgd, the step size is Algorithm 2's β."""
    lr: float | None = None
    """The first step size, or learning rate. About 0.003 for a network, 0.03 for an online table, 0.3 for sweeps."""
    final_lr: float | None = None
    """The last step size. A thousandth of the first; for a swept table 1e-5."""
    schedule: Literal["geometric", "linear", "harmonic"] | None = None
    """How the step size falls: linear, or for a swept table geometric. The convergence theorem covers harmonic."""
    target_rate: float | None = None
    """The share of the way that the target network moves at each update; 1 is none. 0.1, or 1 for a table."""
    envs: int | None = None
    """Environments played side by side. Twice --update-every, at most 128."""
    batch: int | None = None
    """Transitions in an update. 4 times --update-every, at least 128; 512 for a table; 256 from a log."""
    buffer: int | None = None
    """Transitions kept for replay. A million, or what fits in 4 GB."""
    update_every: int | None = None
    """Environment steps for each update. --steps/10,000, within 8 to 80; for a table twice that."""
    exploration: float | None = None
    """The share of random actions, once it has fallen from 1. 0.05 unless given. For amounts, their noise as a
    share of the range."""
    curiosity: float | None = None
    """The bonus for a place never seen, in typical rewards. It has faded by half-time. 1 unless given."""
    lookahead: int | None = None
    """The most steps that a transition spans, while the actions played are among the best. 1 at γ = 0.9, 4 at 0.99."""
    draws: Literal["even", "independent"] | None = None
    """How sweeps sample outcomes: spread evenly over time, the default, or independently as the theorem assumes."""
    initial: Literal["zero", "best"] | None = None
    """The table starts at the possible return nearest to zero, the default, or at the best one."""
    acting: Literal["auto", WayName, "markov"] | None = None
    """target is Algorithm 1. fallback, firm and soft track the target ever more gently, and mean ignores it.
    level and mild are for continuous actions.
    With auto, as varq has it, calibration picks one. markov acts on the state alone, as iqn does."""
    target: Literal["carry", "reset"] | None = None
    """Carry the target from step to step, the default, or reset it to the chosen cell's value as the paper does."""
    calibration: int | None = None
    """Episodes spent on choosing the first target and the way to act; 0 trusts the prediction. 300,000 on a
    known model; otherwise what half of --steps allows."""
    export_policy: Path | None = None
    """Write the policy to this new file: FILE.onnx, or for a tabular one FILE.csv, in its own ids."""
    compiled: Literal["on", "off"] | None = None
    """Whether compiled kernels stand in for the torch code, with the same results. They do wherever they can."""
    device: str = "cpu"
    """The torch device."""
    threads: int = 1
    """Threads for torch. Small models run fastest on one."""


@dataclass(frozen=True)
class EvaluateSettings(Settings):
    alpha: float | None = None
    """The level, as a fraction; 0.05 is what finance calls 95% VaR. By default the one given at training."""
    episodes: int | None = None
    """Fresh episodes on which VaR is measured. By default as many as after training, or for a far lower level more."""
    seed: int | None = None
    """Seeds those episodes. By default the run's seed."""
    model: str | None = None
    """FILE.py:Class, if the run was trained with your own network."""
    env: str | None = None
    """The environment, if it was a module:Id or an object; or for a run from a log, one to measure it in."""
    env_kwargs: dict | None = None
    """Arguments for that environment, as a JSON object."""
    test_env: str | None = None
    """Measure in this environment, and use the run's own only to calibrate and to compare."""
    test_env_kwargs: dict | None = None
    """Its arguments, as a JSON object. Alone, they change those of the training environment."""
    data: str | None = None
    """For a run from a log: a later log, to judge it on all of that; or its own, for an estimate at this level."""
    export_log: Path | None = None
    """Write the policy's episodes to this new CSV file, as a log: 1,000 unless --episodes is given."""
    device: str | None = None
    """The torch device; the CPU unless given."""
    max_envs: int | None = None
    """The most copies of the environment that may exist at once. By default as in training."""
    workers: int | None = None
    """Processes that step the environment's copies. 1 unless given."""
    risk: Risk | None = None
    """The risk measure, which must be the run's own. Every report gives both VaR and CVaR."""
    mean_weight: float | None = None
    """Likewise."""
    threshold: float | None = None
    """For a VaR run: measure the policy most likely to earn at least this."""
    export_policy: Path | None = None
    """Write the policy to this new file: FILE.onnx, or for a tabular one FILE.csv, in its own ids."""


@dataclass(frozen=True)
class AblateSettings(Settings):
    env: tuple[str, ...] = ("cliff", "inventory1", "machine", "ruin")
    """The environments: built-in names, MDP files or Gymnasium ids."""
    alpha: tuple[float, ...] = (0.1, 0.25)
    """The levels, as fractions: the lower tail of the reward. 0.05 is what finance calls 95% VaR."""
    risk: Risk = "var"
    """What the variants maximise, and are judged by."""
    mean_weight: float | None = None
    """For --risk cvar: the weight on the mean."""
    seeds: int = 5
    """How many seeds. No winner is called with fewer than five."""
    seed: int = 0
    """The first seed."""
    variants: tuple[str, ...] = ()
    """varq, iqn and iqn-neutral unless given. Also iqn-cvar, iqn-wang, iqn-cpw, and the ladder's rungs."""
    ladder: bool = False
    """Walk from IQN to VaR-Q, one change at a time."""
    custom: dict | None = None
    """More variants, as a JSON object from names to settings of train: {"slow": {"lr": 0.01}}."""
    gamma: float | None = None
    """As for train, and so are the next four."""
    horizon: float | None = None
    """Steps in an episode."""
    model: str | None = None
    """The Q-function."""
    steps: int | None = None
    """Length of training."""
    episodes: int | None = None
    """Fresh episodes on which each policy is measured."""
    settings: dict | None = None
    """Any other settings of train, for all variants, as a JSON object: {"quantiles": 64}."""
    out: Path = Path("runs", "ablation")
    """Where results go. Trials that are finished there are skipped."""
    workers: int | None = None
    """Local processes to use. One for each core unless given."""
    ray: str | None = None
    """The address of a Ray cluster to run the trials on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ray and self.workers:
            raise InputError("--workers has no meaning with --ray: the cluster's size decides.")


@dataclass(frozen=True)
class ReproduceSettings(Settings):
    env: tuple[str, ...] = ()
    """The domains. All seven of the paper's unless given."""
    part: tuple[Literal["table", "levels", "grids", "learning"], ...] = ()
    """Table 1; every method across levels; the bounds at three J; Q-learning. All unless given."""
    quick: bool = False
    """Coarse grids, few episodes and short training: a look in a minute or two."""
    out: Path | None = None
    """Where results go; what is finished there is skipped. runs/paper, or runs/paper-quick."""
    seed: int = 0
    """Seeds everything that is random."""
    workers: int | None = None
    """Processes to use. One for each core unless given."""


@dataclass(frozen=True)
class FrontierSettings(Settings):
    env: str | None = None
    """A known model to solve; or with runs, their environment if it has to be passed again."""
    alpha: tuple[float, ...] = (0.05, 0.1, 0.25, 0.5)
    """The levels, as fractions: the lower tail of the reward."""
    risk: tuple[Risk, ...] | None = None
    """For a model: the measures to solve for. Both unless given."""
    out: Path | None = None
    """A new or empty folder for frontier.csv and frontier.png. By default runs/frontier, then runs/frontier-2."""
    episodes: int | None = None
    """Fresh episodes on which each policy is measured."""
    seed: int = 0
    """Seeds those episodes."""
    model: str | None = None
    """FILE.py:Class, for runs that were trained with your own network."""
    test_env: str | None = None
    """For runs: measure them in this environment, as for evaluate."""
    test_env_kwargs: dict | None = None
    """Its arguments, as a JSON object. Alone, they change those of the training environment."""
    env_kwargs: dict | None = None
    """For a model: as for solve, and so are the next four."""
    start: str | None = None
    """The start state."""
    outcome: str | None = None
    """Which of a file's models."""
    gamma: float | None = None
    """The discount."""
    horizon: float | None = None
    """Steps in an episode."""
