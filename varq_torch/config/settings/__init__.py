"""Each command has a settings class here, whose fields are both its flags and the keywords of its Python function.

To add a setting, see the top of `train.py`.
"""

from varq_torch.config.settings.evaluate import CustomPartSettings, EvaluateFlags, EvaluateSettings
from varq_torch.config.settings.experiments import (
    AblateSettings,
    CompareSettings,
    FrontierKeywords,
    FrontierSettings,
    ReproduceSettings,
)
from varq_torch.config.settings.problem import ProblemSettings
from varq_torch.config.settings.solve import SolveSettings
from varq_torch.config.settings.train import TrainSettings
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
    Id,
    Model,
    PresetName,
    RunOrFolder,
)

__all__ = [
    "AblateSettings",
    "ActingRuleName",
    "CompareSettings",
    "CustomActing",
    "CustomAlgo",
    "CustomDistortion",
    "CustomOptimizer",
    "CustomPartSettings",
    "Data",
    "Device",
    "Env",
    "EvaluateFlags",
    "EvaluateSettings",
    "File",
    "FrontierKeywords",
    "FrontierSettings",
    "Id",
    "Model",
    "PresetName",
    "ProblemSettings",
    "ReproduceSettings",
    "RunOrFolder",
    "SolveSettings",
    "TrainSettings",
]
