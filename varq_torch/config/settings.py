"""Settings, which are also the flags. One that is left at None comes from the preset, or from the problem."""

import os
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypedDict, TypeVar

from varq_torch.config.keywords import Settings
from varq_torch.support.errors import InputError
from varq_torch.support.levels import Distortion, Levels

T = TypeVar("T")

if TYPE_CHECKING:  # what Python may pass
    import torch

    class ActingRule(Protocol):
        def scores(self, quantiles: Any, targets: Any, /) -> Any: ...

    class TrainedRun(Protocol):
        @property
        def directory(self) -> Path: ...

    Many: TypeAlias = T | Sequence[T]
    File: TypeAlias = str | os.PathLike[str]
    RunOrFolder: TypeAlias = File | TrainedRun
    Env: TypeAlias = Any  # a name, a path, a TabularMDP, an environment of any kind, or a function that makes one
    Data: TypeAlias = Any  # a path, a frame, a dictionary of arrays, or a Minari data set
    Id: TypeAlias = str | int
    Device: TypeAlias = str | torch.device
    Switch: TypeAlias = Literal["on", "off"] | bool
    Model: TypeAlias = str | Callable[..., Any]
    CustomAlgo: TypeAlias = str | type[torch.nn.Module]
    CustomActing: TypeAlias = str | ActingRule | type[ActingRule]
    CustomOptimizer: TypeAlias = str | Callable[..., torch.optim.Optimizer]
    CustomDistortion: TypeAlias = str | Callable[[Any], Any]
else:  # what the command line may, which must not import torch
    Many = tuple[T, ...]
    Switch = Literal["on", "off"]
    File = RunOrFolder = Path
    Env = Data = Id = Device = Model = CustomAlgo = CustomActing = CustomOptimizer = CustomDistortion = str

PresetName = Literal[
    "swept-table", "table", "table-low-alpha", "network", "network-low-alpha", "actor-critic", "actor-critic-low-alpha",
    "paper",
]  # fmt: skip
Risk = Literal["var", "cvar"]
ActingRuleName = Literal["target", "fallback", "firm", "soft", "mean", "level", "mild", "weighted", "shortfall"]
Method = Literal["var", "exact", "bmax", "soft", "mean", "nested-var", "markov-var", "cvar", "evar"]


@dataclass(frozen=True)
class ProblemSettings(Settings):
    env: Env = "ruin"
    """A built-in name, the path of an MDP file, or a Gymnasium id (module:Id too)."""
    env_kwargs: dict | None = None
    """Arguments for a Gymnasium environment, as a JSON object."""
    _: KW_ONLY
    start: Id | None = None
    """The start state, in the model's own ids. A file starts in its smallest id unless told."""
    outcome: Id | None = None
    """For a file of several models, told apart by idoutcome: the id of one, or mix for their equal mixture."""
    alpha: float = 0.25
    """The level, as a fraction: the lower tail of the reward. 0.05 is what finance calls 95% VaR."""
    gamma: float | None = None
    """The discount. 0.9 for tabular domains and files, 1 for the other built-in tasks, 0.99 for Gymnasium."""
    horizon: float | None = None
    """Steps in an episode, or inf. 100 for tabular domains and files, for Gymnasium the time limit, or else
    what random episodes show."""
    episodes: int | None = None
    """Fresh episodes on which VaR is measured; 0 skips simulation. 100,000 on a known model; in an
    environment, what --measuring-steps allows, and at least 10/α."""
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
    limit: float | None = None
    """Maximise the mean, while VaR at α is at least this; or with --risk cvar, CVaR."""


@dataclass(frozen=True, kw_only=True)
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
    export_policy: File | None = None
    """Write the policy to this new file: FILE.onnx, or for a tabular one FILE.csv, in its own ids."""


@dataclass(frozen=True, kw_only=True)
class TrainSettings(ProblemSettings):
    out: File | None = None
    """The run's folder, new or empty. By default runs/ENV, then runs/ENV-2, and so on."""
    test_env: Env | None = None
    """Measure in this environment, which training and calibration never see: a later stretch of a history, say."""
    test_env_kwargs: dict | None = None
    """Its arguments, as a JSON object. Alone, they change those of the training environment."""
    data: Data | None = None
    """Learn from a log instead of --env: a CSV, Parquet or .npz file, or a Minari data set."""
    columns: dict | None = None
    """For a log: which column is what, as JSON: {"episode": "customer", "observation": ["age", "debt"]}."""
    holdout: float | None = None
    """For a log: the share of the episodes that is kept out of training, for the estimate. 0.2 unless given."""
    estimator: Literal["model", "weights"] | None = None
    """For a log: estimate by the held-out episodes' model, as for discrete states, or by importance weights."""
    resume: File | None = None
    """Carry on with the unfinished run in this folder. It needs no other flag."""
    warm_start: RunOrFolder | None = None
    """Begin from the weights, shape and units of the finished run in this folder, which stays as it is."""
    checkpoint_every: float | None = None
    """Seconds between checkpoints. 60, or longer if saving is slow."""
    preset: PresetName | None = None
    """The defaults for what you leave alone. Unless given, the kind of task chooses it, and online α < 0.1 takes
    the -low-alpha one; the run prints it. paper is the paper's whole protocol."""
    algo: Literal["varq", "iqn"] | CustomAlgo = "varq"
    """varq picks a next action for each level. iqn picks one for all levels, and is trained for one α. Or a
    subclass of VaRQ or IQN, as FILE.py:Class."""
    distortion: Distortion | CustomDistortion | None = None
    """What a Markov policy, such as IQN's, is greedy for. The risk measure at α unless given. Or a function from
    levels τ to levels β(τ), as FILE.py:name."""
    eta: float | None = None
    """The parameter of the wang (−0.75 unless given) and cpw (0.71) distortions."""
    model: Model | None = None
    """table, mlp, implicit or FILE.py:Class. By default a table if states and actions are discrete, else mlp."""
    hidden: Many[int] | None = None
    """Widths of a built-in network's hidden layers. 128 64 64, or wider for a large task with continuous actions."""
    octaves: int | None = None
    """Of the Fourier features that a built-in network adds to its inputs; 0 for none."""
    source: Literal["sweep", "online", "log"] | None = None
    """Sweep over every state and action of a model, as a table does by default; play episodes; or replay a log."""
    steps: int | None = None
    """Length of training, or total timesteps. Online 800,000 environment steps; from a log 10,000 updates; 3,000
    sweeps, or the preset's. A table's sweep updates every state, action and level once."""
    effort: float | None = None
    """0.25 for a quick run, 4 for a thorough one; 1 unless given. The number of updates follows it, and so does
    --steps unless you give that."""
    quantiles: int | None = None
    """J, the number of cells in the grid of levels."""
    tail: float | None = None
    """Crowd the cells into the lower tail, so that the lowest ends at this level; 0 for even cells."""
    levels: Levels | None = None
    """Learn each cell's middle level, the paper's lower one with cell 0 pinned, or τ itself as iqn does."""
    least_reward: float | None = None
    """For --levels lower without a model: the least that a step can pay."""
    loss: Literal["soft", "huber"] | None = None
    """The soft-quantile loss, as varq has it, or the quantile Huber loss, as iqn has it."""
    kappa: float | None = None
    """The width of the loss's quadratic band, in the Q-function's units; 0 is the pinball loss."""
    early_kappa: float | None = None
    """κ narrows from this to --kappa; 0 keeps it constant. By default it narrows only for a log."""
    samples: int | None = None
    """K, the levels τ drawn for each transition (Algorithm 3); 0 uses every cell (Algorithm 2). J/4 for a table that
    sweeps, and otherwise 0."""
    next_samples: int | None = None
    """K', the levels τ' drawn for each next state. As many as --samples unless given."""
    level_draws: Literal["even", "stratified", "uniform"] | None = None
    """How τ and τ' are drawn. uniform is as the paper prints it. stratified draws one in each of K slices. even, the
    default of a table that sweeps, also spreads them evenly over time."""
    interpolate: Switch | None = None
    """Read next values at random levels between the cells."""
    clip: Switch | None = None
    """Clip next values to the returns that are possible."""
    time_index: Switch | None = None
    """Whether values depend on the steps left. By default they do if the horizon matters."""
    time_weight: float | None = None
    """The weight of the steps left in a built-in Q-function. γ^T, at least 0.01; 1 if you give --time-index."""
    pool_time: Switch | None = None
    """Whether the time steps of an online table share their data."""
    optimizer: Literal["adam", "sgd"] | CustomOptimizer | None = None
    """With sgd, the learning rate is Algorithm 2's β. Or a torch optimiser, as FILE.py:Name, which is called with
    the weights and lr=."""
    lr: float | None = None
    """The first learning rate, or step size."""
    final_lr: float | None = None
    """The last learning rate."""
    fresh_lr: float | None = None
    """The learning rate that a warm start restarts with if the task has changed. Giving --lr alone turns that off."""
    schedule: Literal["geometric", "linear", "harmonic"] | None = None
    """How the learning rate falls. The convergence theorem covers harmonic."""
    target_rate: float | None = None
    """Polyak's τ: the share of the way that the target network moves at each update; 1 is no target network."""
    envs: int | None = None
    """Environments played side by side. Up to twice --update-every unless given."""
    batch: int | None = None
    """The batch size, in transitions."""
    buffer: int | None = None
    """The size of the replay buffer. A million transitions, or what fits in 4 GB."""
    update_every: int | None = None
    """Environment steps for each update, or training frequency. It grows with --steps unless given."""
    exploration: float | None = None
    """The final ε, the share of random actions. 0.05 unless given. For continuous actions, their noise as a share
    of the range."""
    curiosity: float | None = None
    """The count-based bonus for a place never seen, in typical rewards; 0 for none. It fades by half-time."""
    lookahead: int | None = None
    """The n of n-step returns, which span only actions that are among the best. It grows with γ unless given."""
    return_scale: float | None = None
    """Hold returns in units so many times finer than random play suggests; 1 for those units."""
    proposals: int | None = None
    """The actions that the actor proposes, one for each band of levels; 1 for a single action."""
    tail_weight: float | None = None
    """The weight of the shortfall below its band in what each proposal maximises; 0 for the quantile alone."""
    countdown: int | None = None
    """The built-in actor and critic get a flag for each of so many last steps. 0 unless given."""
    action_warping: Switch | None = None
    """Magnify the part of the actions' range that the policy keeps to, if it is small, and begin again."""
    warped_lookahead: int | None = None
    """The n of n-step returns once actions are warped, if that is more than --lookahead."""
    draws: Literal["even", "independent"] | None = None
    """How sweeps sample outcomes: spread evenly over time, or independently as the theorem assumes."""
    initial: Literal["zero", "best"] | None = None
    """The table starts at the possible return nearest to zero, or at the best one."""
    acting: Literal["auto", ActingRuleName, "markov"] | CustomActing | None = None
    """target is Algorithm 1. fallback, firm and soft track the target ever more gently, and mean ignores it.
    weighted maximises the mean plus a price times the chance of reaching the target, and shortfall the mean
    less a price times the shortfall below it.
    level and mild are for continuous actions. With auto, calibration picks one of --ways. markov acts on the state
    alone, as iqn does. Or an object with a method scores(quantiles, targets), as FILE.py:Name."""
    ways: Many[ActingRuleName] | None = None
    """The ways to act that calibration chooses from. The first also explores."""
    target: Literal["carry", "reset"] | None = None
    """Carry the target from step to step, or reset it to the chosen cell's value as the paper does."""
    calibration: int | None = None
    """The most episodes spent on choosing the first target and the way to act; 0 trusts the prediction."""
    calibration_steps: int | None = None
    """The most environment steps spent on that. It follows --steps and α; --calibration alone lifts the limit."""
    measuring_steps: int | None = None
    """About so many environment steps go to measuring, unless you give --episodes. It follows --steps."""
    constants: dict | None = None
    """Rarely changed numbers, by group, as JSON: {"online": {"warm_up": 0.05}}. A run's run.json lists them all."""
    export_policy: File | None = None
    """Write the policy to this new file: FILE.onnx, or for a tabular one FILE.csv, in its own ids."""
    compiled: Switch | None = None
    """Whether compiled kernels stand in for the torch code, as they do wherever they can. The rules are the same,
    but a run differs as one on another seed would."""
    device: Device = "cpu"
    """The torch device."""
    threads: int = 1
    """Threads for torch. Small models run fastest on one."""


@dataclass(frozen=True, kw_only=True)
class CustomPartSettings(Settings):
    model: Model | None = None
    """FILE.py:Class, if the run was trained with your own network."""
    algo: CustomAlgo | None = None
    """FILE.py:Class, if it was trained with your own algorithm."""
    acting: CustomActing | None = None
    """FILE.py:Name, if it was trained with your own way to act."""
    distortion: CustomDistortion | None = None
    """FILE.py:name, if it was trained with your own distortion."""


@dataclass(frozen=True, kw_only=True)
class EvaluateFlags(CustomPartSettings):
    alpha: float | None = None
    """The level, as a fraction; 0.05 is what finance calls 95% VaR. By default the one given at training."""
    episodes: int | None = None
    """Fresh episodes on which VaR is measured. By default as many as after training, or for a far lower level more."""
    seed: int | None = None
    """Seeds those episodes. By default the run's seed."""
    env: Env | None = None
    """The environment, if it was a module:Id or an object; or for a run from a log, one to measure it in."""
    env_kwargs: dict | None = None
    """Arguments for that environment, as a JSON object."""
    test_env: Env | None = None
    """Measure in this environment, and use the run's own only to calibrate and to compare."""
    test_env_kwargs: dict | None = None
    """Its arguments, as a JSON object. Alone, they change those of the training environment."""
    data: Data | None = None
    """For a run from a log: a later log, to judge it on all of that; or its own, for an estimate at this level."""
    export_log: File | None = None
    """Write the policy's episodes to this new CSV file, as a log: 1,000 unless --episodes is given."""
    device: Device | None = None
    """The torch device; the CPU unless given."""
    max_envs: int | None = None
    """The most copies of the environment that may exist at once. By default as in training."""
    workers: int | None = None
    """Processes that step the environment's copies. 1 unless given."""
    risk: Risk | None = None
    """The risk measure, which must be the run's own. Every report gives both VaR and CVaR."""
    mean_weight: float | None = None
    """Likewise."""
    calibration: int | None = None
    """Calibrate again, on at most so many episodes, whatever steps they take. The saved run stays as it is."""
    threshold: float | None = None
    """For a VaR run: measure the policy most likely to earn at least this."""
    limit: float | None = None
    """Measure the policy with the best mean whose VaR, or for a CVaR run CVaR, is at least this."""
    export_policy: File | None = None
    """Write the policy to this new file: FILE.onnx, or for a tabular one FILE.csv, in its own ids."""


@dataclass(frozen=True, kw_only=True)
class EvaluateSettings(EvaluateFlags):
    horizon: float | None = None
    """For a policy without a run: the steps in an episode."""
    gamma: float | None = None
    """For a policy without a run: the discount."""


@dataclass(frozen=True)
class AblateSettings(Settings):
    env: Many[Env] = ("cliff", "inventory1", "machine", "ruin")
    """The environments: built-in names, MDP files or Gymnasium ids."""
    _: KW_ONLY
    alpha: Many[float] = (0.1, 0.25)
    """The levels, as fractions: the lower tail of the reward. 0.05 is what finance calls 95% VaR."""
    risk: Risk = "var"
    """What the variants maximise, and are judged by."""
    mean_weight: float | None = None
    """For --risk cvar: the weight on the mean."""
    seeds: int = 5
    """How many seeds. No winner is called with fewer than five."""
    seed: int = 0
    """The first seed."""
    variants: Many[str] = ()
    """varq, iqn and iqn-neutral unless given. Also iqn-cvar, iqn-wang, iqn-cpw, and the ladder's rungs."""
    ladder: bool = False
    """Walk from IQN to VaR-Q, one change at a time."""
    custom: dict | None = None
    """More variants, as a JSON object from names to settings of train: {"slow": {"lr": 0.01}}. They may
    have your own model, algo, acting, optimizer or distortion."""
    gamma: float | None = None
    """As for train, and so are the next four."""
    horizon: float | None = None
    """Steps in an episode."""
    model: Model | None = None
    """The Q-function."""
    steps: int | None = None
    """Length of training."""
    episodes: int | None = None
    """Fresh episodes on which each policy is measured."""
    settings: dict | None = None
    """Any other settings of train, for all variants, as a JSON object: {"quantiles": 64}."""
    out: File = Path("runs", "ablation")
    """Where results go. Trials that are finished there are skipped."""
    workers: int | None = None
    """Local processes to use. One for each core unless given."""
    ray: str | None = None
    """The address of a Ray cluster to run the trials on."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ray and self.workers:
            raise InputError("--workers has no meaning with --ray: the cluster's size decides.")


@dataclass(frozen=True, kw_only=True)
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


@dataclass(frozen=True, kw_only=True)
class FrontierSettings(CustomPartSettings):
    env: Env | None = None
    """A known model to solve; or with runs, their environment if it has to be passed again."""
    alpha: Many[float] = (0.05, 0.1, 0.25, 0.5)
    """The levels, as fractions: the lower tail of the reward."""
    risk: Many[Risk] | None = None
    """For a model: the measures to solve for. Both unless given."""
    out: File | None = None
    """A new or empty folder for frontier.csv and frontier.png. By default runs/frontier, then runs/frontier-2."""
    episodes: int | None = None
    """Fresh episodes on which each policy is measured."""
    seed: int = 0
    """Seeds those episodes."""
    limits: Many[float] | None = None
    """For runs: the limits at which to find the best mean, at the first run's α. Three are chosen unless given."""
    test_env: Env | None = None
    """For runs: measure them in this environment, as for evaluate."""
    test_env_kwargs: dict | None = None
    """Its arguments, as a JSON object. Alone, they change those of the training environment."""
    env_kwargs: dict | None = None
    """For a model: as for solve, and so are the next four."""
    start: Id | None = None
    """The start state."""
    outcome: Id | None = None
    """Which of a file's models."""
    gamma: float | None = None
    """The discount."""
    horizon: float | None = None
    """Steps in an episode."""


@dataclass(frozen=True, kw_only=True)
class CompareSettings(CustomPartSettings):
    scenarios: dict | None = None
    """Where to play, by name. Each is an environment, or changes to the arguments of --env, as JSON:
    {"base": {}, "spiky": {"jump": 0.06}}. The first is the one that the page shows in detail."""
    env: Env | None = None
    """The environment. By default the one in which the first run is measured."""
    env_kwargs: dict | None = None
    """Its arguments, as a JSON object."""
    alpha: float | None = None
    """The level of VaR and CVaR, and of each run's policy. By default the first run's, or else 0.25."""
    gamma: float | None = None
    """The discount. By default the first run's, or else the environment's."""
    horizon: float | None = None
    """Steps in an episode. Likewise."""
    episodes: int | None = None
    """For each policy in each scenario. 20,000, or fewer where a run's environment steps one episode at a time."""
    seed: int = 0
    """Seeds those episodes."""
    limit: Many[float] | None = None
    """Also play the first run's policy with the best mean within this limit, or within each of several."""
    curve: Switch = "on"
    """Whether the page shows the first run's mean against the limit, for which three limits are calibrated."""
    out: File | None = None
    """A new or empty folder for compare.csv and report.html. By default runs/compare, then runs/compare-2."""
    max_envs: int | None = None
    """The most copies of an environment that may exist at once."""


class FrontierKeywords(TypedDict, total=False):
    """`FrontierSettings` again for type checkers, which cannot join a constructor's keywords to `*runs`."""

    model: Model | None
    algo: CustomAlgo | None
    acting: CustomActing | None
    distortion: CustomDistortion | None
    env: Env | None
    alpha: Many[float]
    risk: Many[Risk] | None
    out: File | None
    episodes: int | None
    seed: int
    limits: Many[float] | None
    test_env: Env | None
    test_env_kwargs: dict | None
    env_kwargs: dict | None
    start: Id | None
    outcome: Id | None
    gamma: float | None
    horizon: float | None


OwnAlgo: TypeAlias = CustomAlgo  # TEMP-ALIAS
OwnActing: TypeAlias = CustomActing  # TEMP-ALIAS
OwnOptimizer: TypeAlias = CustomOptimizer  # TEMP-ALIAS
OwnDistortion: TypeAlias = CustomDistortion  # TEMP-ALIAS
