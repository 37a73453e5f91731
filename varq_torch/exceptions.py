"""The kinds of warning, by which `warnings.filterwarnings` can silence one or turn it into an error.

Examples:
    >>> import warnings
    >>> from varq_torch.exceptions import BoundWarning
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", BoundWarning)  # refuse to go on without a sound bound
"""

__all__ = [
    "BoundWarning",
    "DataWarning",
    "EnvWarning",
    "LearningWarning",
    "LimitWarning",
    "PerformanceWarning",
    "PolicyWarning",
    "PredictionWarning",
    "RunWarning",
    "SettingWarning",
    "VarqWarning",
]


class VarqWarning(UserWarning):
    """Every warning of this library is of a subclass of this class."""


class SettingWarning(VarqWarning):
    """A setting, or a part that the user passed, probably does not do what was meant."""


class EnvWarning(VarqWarning):
    """The environment behaves unexpectedly, or something about it had to be guessed."""


class DataWarning(VarqWarning):
    """A log or a model's file was read by a guess, or a part of it was left out."""


class PerformanceWarning(VarqWarning):
    """The work will be slow or take much memory. The results are not affected."""


class LearningWarning(VarqWarning):
    """Training did not improve the policy, or the policy does far worse outside its training environment."""


class PredictionWarning(VarqWarning):
    """The learned values predict more or less than the policy earns. The measured figures still hold."""


class BoundWarning(VarqWarning):
    """A confidence bound or an interval is withheld, or rests on fewer episodes than were played."""


class LimitWarning(VarqWarning):
    """No policy was found that keeps the limit on VaR or CVaR."""


class PolicyWarning(VarqWarning):
    """A policy is used in a way that may make it act differently than expected."""


class RunWarning(VarqWarning):
    """A checkpoint is damaged, or some of an experiment's trials are missing from its results."""
