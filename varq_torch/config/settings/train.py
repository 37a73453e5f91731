"""This module declares the settings of `train`.

To add a setting, declare it in the one of the four sections below that it belongs to. In `LearningSettings`, say:

    weight_decay: float = setting(0.0, group=Group.LEARNER, check=in_range(0, 1))
    '''Shrink the weights at each update by this share of the learning rate.'''

The section decides where the recipe holds the setting, and `group` decides where `--help` lists it.

Then read it where it is used, as `recipe.learning.weight_decay`, and run `python docs/generate.py`. That is all. It is
now a keyword of `train`, a flag with its help and its check, an entry of `run.settings` and of run.json, and a line of
the reference. Runs that were saved without it open with its default, so choose the default that does what they did.

If the default depends on the kind of run or on the problem, declare it as None. Then give its values in
`config/presets.py`, or by a rule in `training/planning/`. Older runs then open with its `resolves_to`, or with None.

A compiled kernel knows nothing of a new setting. If the setting changes the loss or the optimiser's step, have `update`
in `_kernels/choose.py` return `plain` while it is on. A setting that only changes the batches needs nothing there.
"""

# `setting` returns a dataclass field, and not a default that instances would share.
# ruff: noqa: RUF009

from dataclasses import dataclass
from typing import Literal, get_args

from varq_torch.config.declaration import (
    Group,
    Need,
    in_range,
    new_file,
    positive,
    setting,
    valid_path,
    valid_reward,
    whole_number,
)
from varq_torch.config.settings.problem import ProblemSettings
from varq_torch.config.settings.types import (
    ActingRuleName,
    CustomActing,
    CustomAlgo,
    CustomDistortion,
    CustomOptimizer,
    Data,
    Device,
    Env,
    File,
    LevelDraws,
    LossName,
    Many,
    Model,
    PresetName,
    RunOrFolder,
    Schedule,
    SourceName,
    Switch,
)
from varq_torch.support.distortions import DEFAULT_ETA, Distortion
from varq_torch.support.levels import Levels

_ONLINE_ONLY = Need("source", ("online",))
_TABLE_ONLY = Need("model", ("table",))
_BUILT_IN_NETWORK_ONLY = Need("model", ("mlp", "implicit"))
_NOT_MARKOV = Need("acting", ("auto", "custom", *get_args(ActingRuleName)))


@dataclass(frozen=True, kw_only=True)
class QFunctionSettings:
    """These settings define the Q-function and become `recipe.q_function`. A warm start inherits all but `compiled`."""

    model: Model | None = setting(group=Group.EVERYDAY)
    """Choose the Q-function: table, mlp, implicit, or your own network as FILE.py:Class. By default it is a table if
    states and actions are discrete, and otherwise mlp."""

    hidden: Many[int] | None = setting(group=Group.LEARNER, check=whole_number(1), needs=_BUILT_IN_NETWORK_ONLY)
    """Set the widths of a built-in network's hidden layers. By default they are 128 64 64, or wider for a large task
    with continuous actions."""

    octaves: int | None = setting(group=Group.DETAILS, check=whole_number(0, 16), needs=_BUILT_IN_NETWORK_ONLY, off=0)
    """Add this many octaves of Fourier features to a built-in network's inputs; 0 adds none."""

    quantiles: int | None = setting(group=Group.LEARNER, check=whole_number(2))
    """Set the number of quantiles J, which is the number of cells in the grid of levels."""

    tail: float | None = setting(group=Group.DETAILS, check=in_range(0, 0.25), needs=_ONLINE_ONLY, off=0)
    """Crowd the cells into the lower tail, so that the lowest one ends at this level; 0 spaces them evenly."""

    time_index: Switch | None = setting(group=Group.DETAILS)
    """Let values depend on the number of steps left. By default they do if the horizon matters."""

    time_weight: float | None = setting(group=Group.DETAILS, check=positive(1), needs=Need("time_index", ("on",)))
    """Weight the steps left by this in a built-in Q-function. By default it is γ^T, but at least 0.01, or 1 if you
    give --time-index."""

    pool_time: Switch | None = setting(group=Group.DETAILS, needs=_TABLE_ONLY, off="off")
    """Let the time steps of an online table share their data."""

    baseline: Switch | None = setting(group=Group.DETAILS, needs=Need("source", ("online", "log")), off="off")
    """Fit a baseline of the observation and the step, and have the weights learn only the return less it. Every value
    still includes it."""

    initial: Literal["zero", "best"] | None = setting(group=Group.PAPER, resolves_to="zero", needs=_TABLE_ONLY)
    """Initialise the table at the possible return nearest to zero, or optimistically at the best one."""

    proposals: int | None = setting(
        group=Group.CONTINUOUS_ACTIONS, check=whole_number(1), needs=Need("algo", ("varq",))
    )
    """Have the actor propose this many actions, one for each band of levels; 1 gives an ordinary actor."""

    countdown: int | None = setting(
        group=Group.CONTINUOUS_ACTIONS,
        check=whole_number(0, 1000),
        resolves_to=0,
        needs=Need("model", ("mlp",)),
        off=0,
    )
    """Give the built-in actor and critic an indicator input for each of this many last steps of an episode."""

    compiled: Switch | None = setting(group=Group.MACHINE, resolves_to="on")
    """Let compiled kernels stand in for the torch code wherever they can. They follow the same rules, but a run
    differs as one on another seed would."""


@dataclass(frozen=True, kw_only=True)
class LearningSettings:
    """These settings define the algorithm, its loss and its optimiser. They become `recipe.learning`."""

    algo: Literal["varq", "iqn"] | CustomAlgo = setting("varq", group=Group.LEARNER)
    """Choose the algorithm. varq picks a next action for each level. iqn picks one for all levels, and is trained for
    one α. You may also name a subclass of VaRQ or IQN, as FILE.py:Class."""

    lr: float | None = setting(group=Group.LEARNER, check=positive())
    """Set the initial learning rate."""

    final_lr: float | None = setting(group=Group.LEARNER, check=positive())
    """Set the final learning rate."""

    fresh_lr: float | None = setting(group=Group.LEARNER, check=positive())
    """Restart a warm start's schedule at this learning rate if the task turns out to have changed. Giving --lr alone
    turns that off."""

    schedule: Schedule | None = setting(group=Group.LEARNER)
    """Choose how the learning rate decays. The convergence theorem covers harmonic."""

    optimizer: Literal["adam", "sgd"] | CustomOptimizer | None = setting(
        group=Group.LEARNER,
        resolves_to="adam",  # extreme levels have tiny gradients, which Adam evens out
    )
    """Choose the optimiser. With sgd, the learning rate is Algorithm 2's β. You may also name a torch optimiser, as
    FILE.py:Name, which is called with the weights and lr=."""

    target_rate: float | None = setting(group=Group.LEARNER, check=positive(1))
    """Set Polyak's τ, the share of the way that the target network moves at each update; 1 means no target network."""

    levels: Levels | None = setting(group=Group.PAPER)
    """Learn each cell's middle level, the paper's lower one with cell 0 pinned, or τ itself as iqn does."""

    loss: LossName | None = setting(group=Group.PAPER)
    """Use the soft-quantile loss, as varq does by default, or the quantile Huber loss, as iqn does."""

    kappa: float | None = setting(group=Group.PAPER, check=in_range(0, 1))
    """Set κ, the width of the loss's quadratic part, in the Q-function's units; 0 gives the pinball loss."""

    early_kappa: float | None = setting(group=Group.DETAILS, check=in_range(0, 1), off=0)
    """Anneal κ from this value to --kappa; 0 keeps it constant. By default it is annealed only on a log."""

    samples: int | None = setting(group=Group.PAPER, check=whole_number(0), off=0)
    """Draw this many levels τ for each transition, which is K in Algorithm 3; 0 uses every cell, as Algorithm 2 does.
    By default it is J/4 for a table that sweeps, and otherwise 0."""

    next_samples: int | None = setting(group=Group.PAPER, check=whole_number(1))
    """Draw this many levels τ' for each next state, which is K'. By default it equals --samples."""

    level_draws: LevelDraws | None = setting(group=Group.PAPER)
    """Choose how τ and τ' are drawn. uniform is as the paper prints it, and stratified draws one in each of K slices.
    even, the default of a table that sweeps, also spreads them evenly over time."""

    distortion: Distortion | CustomDistortion | None = setting(group=Group.PAPER, needs=Need("acting", ("markov",)))
    """Choose the distortion risk measure for which a Markov policy, such as IQN's, is greedy. By default it is --risk
    at α. You may also name a function from levels τ to levels β(τ), as FILE.py:name."""

    eta: float | None = setting(group=Group.PAPER, needs=Need("distortion", tuple(DEFAULT_ETA)))
    """Set the distortion's parameter η. By default it is −0.75 for wang and 0.71 for cpw."""

    interpolate: Switch | None = setting(group=Group.DETAILS, off="off")
    """Read next values at random levels between the cells, by linear interpolation."""

    clip: Switch | None = setting(group=Group.DETAILS)
    """Clip next values to the range of possible returns."""

    tail_weight: float | None = setting(
        group=Group.CONTINUOUS_ACTIONS, check=in_range(0, 1e9), resolves_to=0.0, needs=Need("risk", ("var",)), off=0
    )
    """Have each proposal also minimise the shortfall below its band of levels, with this weight; 0 maximises the
    quantile alone."""


@dataclass(frozen=True, kw_only=True)
class ExperienceSettings:
    """These settings say where the transitions come from, and how many. They become `recipe.experience`."""

    source: SourceName | None = setting(group=Group.LEARNER)
    """Choose where transitions come from. sweep samples every state and action of a model, as a table does by default.
    online plays episodes, and log replays recorded ones."""

    steps: int | None = setting(group=Group.EVERYDAY, check=whole_number(1))
    """Set the length of training, or total timesteps. By default it is 800,000 environment steps online, 10,000
    updates from a log, and 3,000 sweeps or the preset's. A table's sweep updates every state, action and level once."""

    batch: int | None = setting(group=Group.LEARNER, check=whole_number(1), needs=Need("source", ("online", "log")))
    """Set the batch size, in transitions."""

    envs: int | None = setting(group=Group.ONLINE, check=whole_number(1), needs=_ONLINE_ONLY)
    """Collect experience in this many parallel environments. By default there are up to twice --update-every."""

    buffer: int | None = setting(group=Group.ONLINE, check=whole_number(1), needs=_ONLINE_ONLY)
    """Set the size of the replay buffer. By default it holds a million transitions, or what fits in 4 GB."""

    update_every: int | None = setting(group=Group.ONLINE, check=whole_number(1), needs=_ONLINE_ONLY)
    """Set the training frequency, as the number of environment steps for each update. By default it grows with
    --steps."""

    exploration: float | None = setting(group=Group.ONLINE, check=in_range(0, 1), resolves_to=0.05, needs=_ONLINE_ONLY)
    """Set the final ε of ε-greedy exploration. For continuous actions it is the action noise, as a share of their
    range."""

    curiosity: float | None = setting(group=Group.ONLINE, check=in_range(0, 1e9), needs=_ONLINE_ONLY)
    """Set the count-based exploration bonus for a state never seen, in typical rewards; 0 gives none. It fades out
    halfway through training."""

    lookahead: int | None = setting(group=Group.ONLINE, check=whole_number(1, 10**6), needs=_ONLINE_ONLY)
    """Set the n of n-step returns, which span only actions that are nearly greedy. By default it grows with γ."""

    return_scale: float | None = setting(
        group=Group.ONLINE, check=positive(1e9), resolves_to=1.0, needs=_ONLINE_ONLY, off=1
    )
    """Multiply the returns that the Q-function holds by this, on top of the scaling that is fitted to random play."""

    action_warping: Switch | None = setting(group=Group.CONTINUOUS_ACTIONS, off="off")
    """If the policy keeps to a small part of the action range, warp the range to magnify that part, and begin
    again."""

    warped_lookahead: int | None = setting(group=Group.CONTINUOUS_ACTIONS, check=whole_number(1, 10**6), off=1)
    """Set the n of n-step returns once actions are warped. It counts only if it exceeds --lookahead."""

    span_lead_time: Switch | None = setting(group=Group.CONTINUOUS_ACTIONS, needs=_ONLINE_ONLY, off="off")
    """Measure how many steps after an action its rewards set in, and lengthen n-step returns to span that. By default
    it is on unless you give --lookahead."""

    least_reward: float | None = setting(group=Group.PAPER, check=valid_reward, needs=Need("levels", ("lower",)))
    """Declare the lowest reward that a step can pay, which --levels lower needs if there is no model."""

    draws: Literal["even", "independent"] | None = setting(
        group=Group.PAPER, resolves_to="even", needs=Need("source", ("sweep",))
    )
    """Choose how sweeps sample outcomes: spread evenly over time, or independently as the theorem assumes."""


@dataclass(frozen=True, kw_only=True)
class EvaluationSettings:
    """These settings say how the policy acts, is calibrated and is measured. They become `recipe.evaluation`."""

    acting: Literal["auto", ActingRuleName, "markov"] | CustomActing | None = setting(group=Group.EVALUATION)
    """Choose the acting rule. target is Algorithm 1. fallback, firm and soft track the target ever more gently, and
    mean ignores it. weighted maximises the mean plus a price times the chance of reaching the target, and shortfall
    the mean less a price times the shortfall below it. level and mild are for continuous actions. With auto,
    calibration picks one of --ways. markov acts on the state alone, as iqn does. You may also name an object with a
    method scores(quantiles, targets), as FILE.py:Name."""

    ways: Many[ActingRuleName] | None = setting(group=Group.EVALUATION, needs=Need("acting", ("auto",)))
    """List the acting rules that calibration chooses from. The first one also collects the training episodes."""

    target: Literal["carry", "reset"] | None = setting(group=Group.EVALUATION, needs=Need("acting", ("target",)))
    """Carry the target from step to step, or reset it to the chosen cell's value as the paper does."""

    calibration: int | None = setting(group=Group.EVALUATION, check=whole_number(0), needs=_NOT_MARKOV, off=0)
    """Spend at most this many episodes on choosing the first target and the acting rule; 0 trusts the prediction."""

    calibration_steps: int | None = setting(group=Group.EVALUATION, check=whole_number(0))
    """Spend at most this many environment steps on calibration. By default it follows --steps and α, and giving
    --calibration alone lifts the limit."""

    measuring_steps: int | None = setting(group=Group.EVALUATION, check=whole_number(1), needs=_ONLINE_ONLY)
    """Spend about this many environment steps on measuring, unless you give --episodes. By default it follows
    --steps."""

    estimator: Literal["model", "weights"] | None = setting(group=Group.LOG)
    """Choose the off-policy estimator for a log. model fits a model to the held-out episodes, and is the default for
    discrete states. weights uses importance sampling."""


@dataclass(frozen=True, kw_only=True)
class TrainSettings(EvaluationSettings, ExperienceSettings, LearningSettings, QFunctionSettings, ProblemSettings):
    """These are all the settings of `train`: the problem's, the four sections', and those of the run as a whole.

    A setting that is declared in this class itself is not saved with the run, unless `Recipe` has a field of its name.
    """

    data: Data | None = setting(group=Group.EVERYDAY)
    """Learn offline from this log instead of --env. It is a CSV, Parquet or .npz file, or a Minari data set."""

    columns: dict | None = setting(group=Group.LOG)
    """Say which column of a log is what, as JSON: {"episode": "customer", "observation": ["age", "debt"]}."""

    holdout: float | None = setting(group=Group.LOG, check=in_range(0, 1))
    """Keep this share of a log's episodes out of training, for the off-policy estimate. The default is 0.2."""

    test_env: Env | None = setting(group=Group.ENVIRONMENT)
    """Measure in this environment, which training and calibration never see: a later stretch of a history, say."""

    test_env_kwargs: dict | None = setting(group=Group.ENVIRONMENT)
    """Pass these arguments to --test-env, as a JSON object. Without --test-env, the test environment is the training
    environment with these arguments changed."""

    effort: float | None = setting(group=Group.EVERYDAY, check=in_range(0.001, 1000), resolves_to=1.0)
    """Scale the training budget: 0.25 gives a quick run, and 4 a thorough one. The number of updates follows it, and
    so does --steps unless you give that."""

    preset: PresetName | None = setting(group=Group.EVERYDAY)
    """Take the defaults from this preset. By default the kind of task chooses it, an online run with α < 0.1 takes the
    -low-alpha one, and the run prints its choice. paper is the paper's whole protocol."""

    constants: dict | None = setting(group=Group.DETAILS)
    """Change hyperparameters that have no flag, by group, as JSON: {"online": {"warm_up": 0.05}}. A run's run.json
    lists them all."""

    out: File | None = setting(group=Group.EVERYDAY, check=valid_path)
    """Save the run in this folder, which must be new or empty. By default it is runs/ENV, then runs/ENV-2, and so
    on."""

    resume: File | None = setting(group=Group.EVERYDAY, check=valid_path)
    """Carry on with the unfinished run in this folder. It needs no other flag."""

    warm_start: RunOrFolder | None = setting(group=Group.LEARNER)
    """Begin from the weights, architecture and scaling of the finished run in this folder, which stays as it is."""

    export_policy: File | None = setting(group=Group.EVALUATION, check=new_file)
    """Write the policy to this new file: FILE.onnx, or for a tabular policy FILE.csv, in the model's own ids."""

    device: Device = setting("cpu", group=Group.MACHINE)
    """Train on this torch device."""

    threads: int = setting(1, group=Group.MACHINE, check=whole_number(1))
    """Let torch use this many threads. Small models run fastest on one."""

    checkpoint_every: float | None = setting(group=Group.MACHINE, check=in_range(0, 1e9))
    """Wait this many seconds between checkpoints. By default it is 60, or longer if saving is slow."""
