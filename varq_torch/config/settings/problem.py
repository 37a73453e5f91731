"""`train` and `solve` share the settings that describe the environment and the objective."""

# `setting` returns a dataclass field, and not a default that instances would share.
# ruff: noqa: RUF009

from dataclasses import KW_ONLY, dataclass

from varq_torch.config.declaration import (
    Group,
    Need,
    Settings,
    in_range,
    setting,
    valid_alpha,
    valid_horizon,
    valid_reward,
    whole_number,
)
from varq_torch.config.settings.types import Days, Env, Id, Risk


@dataclass(frozen=True)
class ProblemSettings(Settings):
    """These settings say which environment to use, what to maximise in it, and how to measure the result."""

    env: Env = setting("ruin", group=Group.EVERYDAY)
    """The environment is a built-in name, the path of an MDP file, a Gymnasium id, which may be module:Id, or your
    own class or function as FILE.py:Name."""

    env_kwargs: dict | None = setting(group=Group.ENVIRONMENT)
    """Pass these arguments to a Gymnasium environment, as a JSON object."""

    _: KW_ONLY

    start: Id | None = setting(group=Group.ENVIRONMENT)
    """Start in this state, named by the model's own id. By default an MDP file starts in its smallest id."""

    outcome: Id | None = setting(group=Group.ENVIRONMENT)
    """If a file holds several models, told apart by the column idoutcome, use the one with this id. mix uses their
    equal mixture."""

    split: Days | None = setting(group=Group.ENVIRONMENT)
    """Split a HistoryEnv at the first day of calibration and the first of the test, as dates or positions. By default
    the three periods have 60, 20 and 20% of the days."""

    alpha: float = setting(0.25, group=Group.EVERYDAY, check=valid_alpha)
    """Set the risk level α, as a fraction of the lower tail of the return. 0.05 is what finance calls 95% VaR."""

    gamma: float | None = setting(group=Group.OBJECTIVE, check=in_range(0, 1))
    """Set the discount factor. By default it is 0.9 for tabular domains and files, 1 for the other built-in tasks,
    and 0.99 for Gymnasium."""

    horizon: float | None = setting(group=Group.OBJECTIVE, check=valid_horizon)
    """Set the number of steps in an episode, or inf. By default it is 100 for tabular domains and files. For Gymnasium
    it is the time limit, or else what random episodes show."""

    episodes: int | None = setting(group=Group.EVALUATION, check=whole_number(0))
    """Measure VaR on this many fresh episodes; 0 skips simulation. By default a known model gets 100,000, and an
    environment what --measuring-steps allows, but at least 10/α. A history plays each first day of its test once."""

    seed: int = setting(0, group=Group.EVERYDAY, check=whole_number(0))
    """Seed everything that is random."""

    max_envs: int | None = setting(group=Group.ENVIRONMENT, check=whole_number(1))
    """Keep at most this many instances of the environment at once, down to 1. By default there are up to 256, or fewer
    if they are heavy."""

    independent: bool = setting(False, group=Group.ENVIRONMENT)
    """Declare that no episode depends on earlier ones, so that episodes are played in parallel even if the environment
    carries state across resets."""

    workers: int | None = setting(group=Group.ENVIRONMENT, check=whole_number(1))
    """Step the environments in this many processes, which helps a slow simulator and changes no result. The default
    is 1."""

    risk: Risk = setting("var", group=Group.EVERYDAY)
    """Choose the risk measure to maximise. var is the α-quantile of the return, and cvar is the mean of its worst
    share α."""

    mean_weight: float | None = setting(
        group=Group.OBJECTIVE, check=in_range(0, 1), resolves_to=0.0, needs=Need("risk", ("cvar",))
    )
    """With --risk cvar, maximise λ·mean + (1 − λ)·CVaR for this λ."""

    threshold: float | None = setting(group=Group.OBJECTIVE, check=valid_reward, needs=Need("risk", ("var",)))
    """Maximise the chance of earning at least this return, instead of VaR."""

    limit: float | None = setting(group=Group.EVERYDAY, check=valid_reward)
    """Maximise the mean return, subject to VaR at α being at least this. With --risk cvar the limit is on CVaR."""
