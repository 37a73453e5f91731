"""This module declares the settings of `evaluate`."""

# `setting` returns a dataclass field, and not a default that instances would share.
# ruff: noqa: RUF009

from dataclasses import dataclass

from varq_torch.config.declaration import (
    Group,
    Settings,
    in_range,
    new_file,
    setting,
    valid_alpha,
    valid_horizon,
    valid_reward,
    whole_number,
)
from varq_torch.config.settings.types import (
    CustomActing,
    CustomAlgo,
    CustomDistortion,
    Data,
    Days,
    Device,
    Env,
    File,
    Model,
    Risk,
)


@dataclass(frozen=True, kw_only=True)
class CustomPartSettings(Settings):
    """A run's folder only names the user's own code, so each command that opens a run takes that code again."""

    model: Model | None = setting(group=Group.LEARNER)
    """If the run was trained with your own network, name it again as FILE.py:Class."""

    algo: CustomAlgo | None = setting(group=Group.LEARNER)
    """If the run was trained with your own algorithm, name it again as FILE.py:Class."""

    acting: CustomActing | None = setting(group=Group.LEARNER)
    """If the run was trained with your own acting rule, name it again as FILE.py:Name."""

    distortion: CustomDistortion | None = setting(group=Group.LEARNER)
    """If the run was trained with your own distortion, name it again as FILE.py:name."""


@dataclass(frozen=True, kw_only=True)
class EvaluateFlags(CustomPartSettings):
    """These are the settings of `evaluate` that the command line offers."""

    env: Env | None = setting(group=Group.EVERYDAY)
    """Pass the environment again if it was a module:Id or an object. A run from a log is measured in this one."""

    env_kwargs: dict | None = setting(group=Group.ENVIRONMENT)
    """Pass these arguments to --env, as a JSON object."""

    test_env: Env | None = setting(group=Group.ENVIRONMENT)
    """Measure in this environment, and use the run's own only to calibrate and to compare."""

    test_env_kwargs: dict | None = setting(group=Group.ENVIRONMENT)
    """Pass these arguments to --test-env, as a JSON object. Without --test-env, the test environment is the training
    environment with these arguments changed."""

    split: Days | None = setting(group=Group.ENVIRONMENT)
    """Split a HistoryEnv at the first day of calibration and the first of the test, as dates or positions. By default
    it is the run's split, or else 60, 20 and 20% of the days."""

    period: str | None = setting(group=Group.ENVIRONMENT)
    """Backtest on this period of a HistoryEnv: training, calibration, test or all. The default is test."""

    data: Data | None = setting(group=Group.EVERYDAY)
    """Estimate a run from a log on this log. A later log is used whole, and the run's own gives an estimate at a new
    level."""

    alpha: float | None = setting(group=Group.EVERYDAY, check=valid_alpha)
    """Set the risk level α, as a fraction; 0.05 is what finance calls 95% VaR. By default it is the run's own."""

    risk: Risk | None = setting(group=Group.EVERYDAY)
    """Name the risk measure, which must be the run's own. Every report gives both VaR and CVaR."""

    mean_weight: float | None = setting(group=Group.OBJECTIVE, check=in_range(0, 1))
    """Name the weight on the mean beside CVaR, which must be the run's own."""

    threshold: float | None = setting(group=Group.OBJECTIVE, check=valid_reward)
    """Measure the policy of a VaR run that is most likely to earn at least this return."""

    limit: float | None = setting(group=Group.EVERYDAY, check=valid_reward)
    """Measure the policy with the best mean whose VaR is at least this. For a CVaR run the limit is on CVaR."""

    episodes: int | None = setting(group=Group.EVALUATION, check=whole_number(0))
    """Measure VaR on this many fresh episodes. By default there are as many as after training, or more for a far lower
    level."""

    seed: int | None = setting(group=Group.EVERYDAY, check=whole_number(0))
    """Seed the measured episodes. By default the run's seed is used."""

    calibration: int | None = setting(group=Group.EVALUATION, check=whole_number(0))
    """Calibrate again, on at most this many episodes, however many steps they take. The saved run stays as it is."""

    export_policy: File | None = setting(group=Group.EVALUATION, check=new_file)
    """Write the policy to this new file: FILE.onnx, or for a tabular policy FILE.csv, in the model's own ids."""

    export_log: File | None = setting(group=Group.EVALUATION, check=new_file)
    """Write the policy's episodes to this new CSV file, as a log. It holds 1,000 unless you give --episodes."""

    device: Device | None = setting(group=Group.MACHINE)
    """Run the Q-function on this torch device. The default is the CPU."""

    max_envs: int | None = setting(group=Group.ENVIRONMENT, check=whole_number(1))
    """Keep at most this many instances of the environment at once. By default the limit is that of training."""

    workers: int | None = setting(group=Group.ENVIRONMENT, check=whole_number(1))
    """Step the environments in this many processes. The default is 1."""


@dataclass(frozen=True, kw_only=True)
class EvaluateSettings(EvaluateFlags):
    """These are all the settings of `evaluate`. Two are only for Python, which can pass a policy without a run."""

    horizon: float | None = setting(group=Group.OBJECTIVE, check=valid_horizon)
    """Set the number of steps in an episode, for a policy without a run."""

    gamma: float | None = setting(group=Group.OBJECTIVE, check=in_range(0, 1))
    """Set the discount factor, for a policy without a run."""
