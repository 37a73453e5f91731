"""A run from start to finish."""

from contextlib import closing
from typing import Any

from varq_torch.envs.problem import make_problem
from varq_torch.evaluation.report import find_optimum
from varq_torch.progress import stage
from varq_torch.settings import TrainSettings
from varq_torch.training.agent import Agent
from varq_torch.training.board import Board
from varq_torch.training.folder import claim_folder
from varq_torch.training.loop import Trainer, seeded_torch
from varq_torch.training.recipe import make_recipe
from varq_torch.training.run import Run, measure
from varq_torch.training.storage import save


def train(env: Any = "ruin", *, progress: bool = False, **settings: Any) -> Run:
    """Train, calibrate, measure and save. The keywords are the flags of `varq train`."""
    checked = TrainSettings.of(env=env, **settings)
    problem = make_problem(checked)
    recipe = make_recipe(checked, problem)
    with seeded_torch(recipe):
        trainer = Trainer(Agent(problem, recipe, checked.model))
        directory = claim_folder(checked.out, problem.name)
        optimum = None
        if problem.mdp:
            with stage("Solving the model for reference", progress):
                optimum = find_optimum(problem.mdp, problem.objective)
        with closing(Board(directory, trainer, optimum)) as board:
            with stage("Training", progress, recipe.steps) as advance:
                for loss in trainer.updates():
                    board.record(loss)
                    advance(trainer.source.steps)
            run = Run(directory, trainer.agent, optimum)
            with stage("Calibrating and measuring", progress):
                run.report, returns = measure(run, recipe.alpha)
            save(run)
            board.finish(run.report, returns)
    return run
