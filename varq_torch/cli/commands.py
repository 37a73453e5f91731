"""Each command is a dataclass, whose fields are its arguments and whose docstring is its summary in `--help`."""

from dataclasses import dataclass
from pathlib import Path

import tyro

from varq_torch.config.declaration import Group, setting
from varq_torch.config.settings import (
    AblateSettings,
    CompareSettings,
    EvaluateFlags,
    FrontierSettings,
    ReproduceSettings,
    SolveSettings,
    TrainSettings,
)


@dataclass(frozen=True, kw_only=True)
class _OutputFlags:
    json: bool = setting(False, group=Group.EVERYDAY)
    """Print one JSON object on standard output, and nothing else there."""


@dataclass(frozen=True)
class _RunArgument:
    run: tyro.conf.Positional[str]
    """This is the run's folder. With --env it may also be FILE.py:function, or rule for a built-in task's hand rule."""


@dataclass(frozen=True)
class _RunArguments:
    runs: tyro.conf.Positional[tuple[Path, ...]] = ()
    """These are the runs' folders."""


@dataclass(frozen=True)
class _PolicyArguments:
    policies: tyro.conf.Positional[tuple[str, ...]]
    """Each policy is a run's folder, FILE.py:function, or rule for a built-in task's hand rule, with NAME= before it if
    you like. The first is the baseline."""


@dataclass(frozen=True)
class Train(_OutputFlags, TrainSettings):
    """Learn a policy that maximises VaR or CVaR, then measure it."""


@dataclass(frozen=True)
class Solve(_OutputFlags, SolveSettings):
    """Bracket the optimal VaR or CVaR of a known model, and measure the policy."""


@dataclass(frozen=True)
class Evaluate(_OutputFlags, EvaluateFlags, _RunArgument):
    """Measure a saved run at any level."""


@dataclass(frozen=True)
class Compare(_OutputFlags, CompareSettings, _PolicyArguments):
    """Play policies on common random numbers, and write a page for a committee."""


@dataclass(frozen=True)
class Frontier(_OutputFlags, FrontierSettings, _RunArguments):
    """Show what each level costs, for runs or for a known model."""


@dataclass(frozen=True)
class Ablate(_OutputFlags, AblateSettings):
    """Compare VaR-Q with IQN, or any variants, and write a report."""


@dataclass(frozen=True)
class Reproduce(_OutputFlags, ReproduceSettings):
    """Run the paper's experiments, and write them as CSV, Markdown and figures."""


COMMANDS: dict[str, type] = {
    "train": Train,
    "solve": Solve,
    "evaluate": Evaluate,
    "compare": Compare,
    "frontier": Frontier,
    "ablate": Ablate,
    "reproduce": Reproduce,
}

# These fields are positional arguments. The values are how the help writes them.
POSITIONAL = {"run": "RUN", "runs": "[RUN ...]", "policies": "POLICY ..."}

EXAMPLES = {
    "train": ["--env CartPole-v1 --steps 100000", "--env hedge --alpha 0.05 --risk cvar", "--data log.csv --gamma 0.9"],
    "solve": ["--env machine --alpha 0.1", "--env model.csv --risk cvar", "--env ruin --threshold 4"],
    "evaluate": ["runs/ruin --alpha 0.1", "runs/ruin --export-policy policy.onnx"],
    "compare": [
        "rule runs/battery --limit 60",
        "desk=desk.py:rule runs/battery",
        """rule runs/battery --scenarios '{"base": {}, "spiky": {"jump": 0.06}}'""",
    ],
    "frontier": ["--env cliff", "runs/ruin runs/ruin-2 --alpha 0.05 0.25"],
    "ablate": ["--env machine ruin --alpha 0.1", "--ladder"],
    "reproduce": ["--quick"],
}
