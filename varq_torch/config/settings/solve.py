"""This module declares the settings of `solve`."""

# `setting` returns a dataclass field, and not a default that instances would share.
# ruff: noqa: RUF009

from dataclasses import dataclass
from typing import Literal

from varq_torch.config.declaration import Group, Need, in_range, new_file, positive, setting, whole_number
from varq_torch.config.settings.problem import ProblemSettings
from varq_torch.config.settings.types import File, Method

_VAR_METHOD_ONLY = Need("method", ("var",))
_SOFT_METHOD_ONLY = Need("method", ("soft",))


@dataclass(frozen=True, kw_only=True)
class SolveSettings(ProblemSettings):
    """These settings say how dynamic programming solves a known model."""

    method: Method = setting("var", group=Group.EVERYDAY)
    """Choose the solver. var brackets the optimum on a grid of levels, exact and bmax need no grid, and soft finds
    what Algorithm 2 converges to. The rest are baselines."""

    quantiles: int | None = setting(
        group=Group.LEARNER, check=whole_number(2), needs=Need("method", ("var", "soft", "markov-var", "cvar"))
    )
    """Set J, the number of cells in the grid of levels. By default it is 4096, or 256 for --method soft. With --risk
    cvar it is the number of targets for each state, and by default as many as take about ten seconds."""

    bound: Literal["lower", "upper"] | None = setting(group=Group.OTHER, needs=_VAR_METHOD_ONLY)
    """With --method var, measure the policy of this bound. Only the lower one, the default, has a guarantee."""

    tolerance: float | None = setting(group=Group.OTHER, check=positive(), needs=_VAR_METHOD_ONLY)
    """With --method var, refine the grid until upper − lower is at most this."""

    max_quantiles: int | None = setting(group=Group.OTHER, check=whole_number(2))
    """With --tolerance, stop refining the grid at this many cells. The default is 262,144."""

    levels: Literal["mid", "lower"] | None = setting(group=Group.PAPER, needs=_SOFT_METHOD_ONLY)
    """With --method soft, use each cell's middle or lower level, as training does. The default is mid."""

    kappa: float | None = setting(group=Group.PAPER, check=in_range(0, 1), needs=_SOFT_METHOD_ONLY)
    """With --method soft, set κ, the width of the loss's quadratic part, as a share of the reward range. The default
    is 1e-4."""

    export_policy: File | None = setting(group=Group.EVALUATION, check=new_file)
    """Write the policy to this new file: FILE.onnx, or for a tabular policy FILE.csv, in the model's own ids."""
