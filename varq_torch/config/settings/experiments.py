"""This module declares the settings of the commands `ablate`, `reproduce`, `frontier` and `compare`."""

# `setting` returns a dataclass field, and not a default that instances would share.
# ruff: noqa: RUF009

from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Literal, TypedDict

from varq_torch.config.declaration import (
    Group,
    Settings,
    in_range,
    setting,
    valid_alpha,
    valid_horizon,
    valid_path,
    valid_reward,
    whole_number,
)
from varq_torch.config.settings.evaluate import CustomPartSettings
from varq_torch.config.settings.types import (
    CustomActing,
    CustomAlgo,
    CustomDistortion,
    Days,
    Env,
    File,
    Id,
    Many,
    Model,
    Risk,
    Switch,
)
from varq_torch.support.errors import InputError


@dataclass(frozen=True)
class AblateSettings(Settings):
    """These settings say which variants an ablation trains, on which environments, and where."""

    env: Many[Env] = setting(("cliff", "inventory1", "machine", "ruin"), group=Group.EVERYDAY)
    """Train on these environments, which are built-in names, MDP files or Gymnasium ids."""

    _: KW_ONLY

    alpha: Many[float] = setting((0.1, 0.25), group=Group.EVERYDAY, check=valid_alpha)
    """Set the risk levels, as fractions of the lower tail of the return. 0.05 is what finance calls 95% VaR."""

    risk: Risk = setting("var", group=Group.EVERYDAY)
    """Choose the risk measure that the variants maximise, and by which they are judged."""

    mean_weight: float | None = setting(group=Group.OBJECTIVE, check=in_range(0, 1))
    """With --risk cvar, maximise λ·mean + (1 − λ)·CVaR for this λ."""

    seeds: int = setting(5, group=Group.EVERYDAY, check=whole_number(1, 10**5))
    """Train each variant on this many seeds. No winner is called with fewer than five."""

    seed: int = setting(0, group=Group.EVERYDAY, check=whole_number(0))
    """Count the seeds up from this one."""

    variants: Many[str] = setting((), group=Group.EVERYDAY)
    """Compare these variants. By default they are varq, iqn and iqn-neutral. There are also iqn-cvar, iqn-wang,
    iqn-cpw, and each step of --ladder."""

    ladder: bool = setting(False, group=Group.EVERYDAY)
    """Compare the variants that lead from IQN to VaR-Q, one change at a time."""

    custom: dict | None = setting(group=Group.EVERYDAY)
    """Add variants, as a JSON object from names to settings of train: {"slow": {"lr": 0.01}}. They may have your own
    model, algo, acting, optimizer or distortion."""

    gamma: float | None = setting(group=Group.OBJECTIVE, check=in_range(0, 1))
    """Set the discount factor. Its default is that of train."""

    horizon: float | None = setting(group=Group.OBJECTIVE, check=valid_horizon)
    """Set the number of steps in an episode. Its default is that of train."""

    model: Model | None = setting(group=Group.LEARNER)
    """Choose the Q-function of every variant, as for train."""

    steps: int | None = setting(group=Group.LEARNER, check=whole_number(1))
    """Set the length of each trial's training, as for train."""

    episodes: int | None = setting(group=Group.EVALUATION, check=whole_number(0))
    """Measure each policy on this many fresh episodes."""

    settings: dict | None = setting(group=Group.LEARNER)
    """Give all variants any other settings of train, as a JSON object: {"quantiles": 64}."""

    out: File = setting(Path("runs", "ablation"), group=Group.EVERYDAY, check=valid_path)
    """Write the results to this folder. Trials that are already finished there are skipped."""

    workers: int | None = setting(group=Group.MACHINE, check=whole_number(1))
    """Run the trials in this many local processes. By default there is one for each core."""

    ray: str | None = setting(group=Group.MACHINE)
    """Run the trials on the Ray cluster at this address."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.ray and self.workers:
            raise InputError("--workers has no meaning with --ray: the cluster's size decides.")


@dataclass(frozen=True, kw_only=True)
class ReproduceSettings(Settings):
    """These settings say which of the paper's experiments to run."""

    env: tuple[str, ...] = setting((), group=Group.EVERYDAY)
    """Use these domains. By default all seven of the paper's are used."""

    part: tuple[Literal["table", "levels", "grids", "learning"], ...] = setting((), group=Group.EVERYDAY)
    """Run only these experiments. table is Table 1, levels compares every method across levels, grids shows the bounds
    at three J, and learning runs Q-learning. By default all are run."""

    quick: bool = setting(False, group=Group.EVERYDAY)
    """Use coarse grids, few episodes and short training, for a first look in a minute or two."""

    out: Path | None = setting(group=Group.EVERYDAY, check=valid_path)
    """Write the results to this folder, and skip what is already finished there. By default it is runs/paper, or
    runs/paper-quick."""

    seed: int = setting(0, group=Group.EVERYDAY, check=whole_number(0))
    """Seed everything that is random."""

    workers: int | None = setting(group=Group.MACHINE, check=whole_number(1))
    """Run the experiments in this many processes. By default there is one for each core."""


@dataclass(frozen=True, kw_only=True)
class FrontierSettings(CustomPartSettings):
    """These settings say at which levels and limits `frontier` sets the mean return against the risk."""

    env: Env | None = setting(group=Group.EVERYDAY)
    """Solve this known model. With runs, this is their environment, if it has to be passed again."""

    alpha: Many[float] = setting((0.05, 0.1, 0.25, 0.5), group=Group.EVERYDAY, check=valid_alpha)
    """Set the risk levels, as fractions of the lower tail of the return."""

    risk: Many[Risk] | None = setting(group=Group.EVERYDAY)
    """Solve a model for these risk measures. By default it is solved for each that has a solver."""

    out: File | None = setting(group=Group.EVERYDAY, check=valid_path)
    """Write frontier.csv and frontier.png to this new or empty folder. By default it is runs/frontier, then
    runs/frontier-2, and so on."""

    episodes: int | None = setting(group=Group.EVALUATION, check=whole_number(0))
    """Measure each policy on this many fresh episodes."""

    seed: int = setting(0, group=Group.EVERYDAY, check=whole_number(0))
    """Seed the measured episodes."""

    limits: Many[float] | None = setting(group=Group.OBJECTIVE, check=valid_reward, allow_empty=True)
    """With runs, find the best mean within each of these limits, at the first run's α. By default three are chosen."""

    test_env: Env | None = setting(group=Group.ENVIRONMENT)
    """Measure the runs in this environment, as evaluate does."""

    test_env_kwargs: dict | None = setting(group=Group.ENVIRONMENT)
    """Pass these arguments to --test-env, as a JSON object. Without --test-env, the test environment is the training
    environment with these arguments changed."""

    env_kwargs: dict | None = setting(group=Group.ENVIRONMENT)
    """Pass these arguments to a model that is a Gymnasium environment, as a JSON object."""

    start: Id | None = setting(group=Group.ENVIRONMENT)
    """Start a model in this state, as solve does."""

    outcome: Id | None = setting(group=Group.ENVIRONMENT)
    """If a file holds several models, use the one with this id, as solve does."""

    gamma: float | None = setting(group=Group.OBJECTIVE, check=in_range(0, 1))
    """Set a model's discount factor. Its default is that of solve."""

    horizon: float | None = setting(group=Group.OBJECTIVE, check=valid_horizon)
    """Set the number of steps in a model's episodes. Its default is that of solve."""


class FrontierKeywords(TypedDict, total=False):
    """This repeats `FrontierSettings` for type checkers, which cannot join a constructor's keywords to `*runs`."""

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


@dataclass(frozen=True, kw_only=True)
class CompareSettings(CustomPartSettings):
    """These settings say where `compare` plays its policies, and how it scores them."""

    scenarios: dict | None = setting(group=Group.EVERYDAY)
    """Play in these named scenarios. Each is an environment, or changes to the arguments of --env, as JSON:
    {"base": {}, "spiky": {"jump": 0.06}}. The page shows the first one in detail."""

    env: Env | None = setting(group=Group.EVERYDAY)
    """Play in this environment. By default it is the one in which the first run is measured."""

    env_kwargs: dict | None = setting(group=Group.ENVIRONMENT)
    """Pass these arguments to --env, as a JSON object."""

    split: Days | None = setting(group=Group.ENVIRONMENT)
    """Split a HistoryEnv at the first day of calibration and the first of the test, as dates or positions. By default
    it is the first run's split, or else 60, 20 and 20% of the days."""

    period: str | None = setting(group=Group.ENVIRONMENT)
    """Backtest on this period of a HistoryEnv: training, calibration, test or all. The default is test."""

    alpha: float | None = setting(group=Group.EVERYDAY, check=valid_alpha)
    """Set the risk level of VaR and CVaR, and of each run's policy. By default it is the first run's, or else 0.25."""

    gamma: float | None = setting(group=Group.OBJECTIVE, check=in_range(0, 1))
    """Set the discount factor. By default it is the first run's, or else the environment's."""

    horizon: float | None = setting(group=Group.OBJECTIVE, check=valid_horizon)
    """Set the number of steps in an episode. By default it is the first run's, or else the environment's."""

    episodes: int | None = setting(group=Group.EVALUATION, check=whole_number(0))
    """Play this many episodes for each policy in each scenario. By default there are 20,000, or fewer where a run's
    environment steps one episode at a time."""

    seed: int = setting(0, group=Group.EVERYDAY, check=whole_number(0))
    """Seed the episodes, which all the policies share."""

    limit: Many[float] | None = setting(group=Group.EVERYDAY, check=valid_reward)
    """Also play the first run's policy with the best mean within this limit, or within each of several."""

    curve: Switch = setting("on", group=Group.EVALUATION)
    """Plot the first run's mean against the limit on the page, for which three limits are calibrated."""

    out: File | None = setting(group=Group.EVERYDAY, check=valid_path)
    """Write compare.csv and report.html to this new or empty folder. By default it is runs/compare, then
    runs/compare-2, and so on."""

    max_envs: int | None = setting(group=Group.ENVIRONMENT, check=whole_number(1))
    """Keep at most this many instances of an environment at once."""
