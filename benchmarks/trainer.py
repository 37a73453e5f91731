"""The training loop alone, with no folder, log or measuring."""

from typing import Any

from varq_torch.problems.make import make_problem
from varq_torch.recipes.defaults import make_recipe
from varq_torch.settings.commands import TrainSettings
from varq_torch.training.learner import Learner
from varq_torch.training.loop import Trainer


def make_trainer(**settings: Any) -> Trainer:
    checked = TrainSettings.of(**settings)
    problem = make_problem(checked)
    return Trainer(Learner(problem, make_recipe(checked, problem), checked.model))
