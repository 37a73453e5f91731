"""The training loop alone, with no folder, log or measuring."""

from typing import Any

from varq_torch.config.settings import TrainSettings
from varq_torch.envs.make import make_problem
from varq_torch.training.learner import Learner
from varq_torch.training.parts import Parts
from varq_torch.training.planning.defaults import make_recipe
from varq_torch.training.trainer import Trainer


def make_trainer(**settings: Any) -> Trainer:
    checked = TrainSettings.of(**settings)
    problem = make_problem(checked)
    parts = Parts.of(checked).resolve()
    return Trainer(Learner(problem, make_recipe(checked, problem), parts), parts=parts)
