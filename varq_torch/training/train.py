"""A run from start to finish."""

import os
import shlex
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from varq_torch.envs.problem import Problem, make_problem
from varq_torch.evaluation.optimum import Optimum
from varq_torch.files import locked
from varq_torch.progress import stage
from varq_torch.settings import TrainSettings
from varq_torch.training import folder, storage
from varq_torch.training.agent import Agent
from varq_torch.training.board import Board, Overlay
from varq_torch.training.checkpoint import Checkpoints
from varq_torch.training.interrupts import HeldSignals
from varq_torch.training.loop import Trainer, seeded_torch
from varq_torch.training.recipe import Recipe, make_recipe
from varq_torch.training.resume import reopen
from varq_torch.training.run import Run, measure


def train(env: Any = None, *, progress: bool = False, **settings: Any) -> Run:
    """Train, calibrate, measure and save. The keywords are the flags of `varq train`."""
    settings |= {} if env is None else {"env": env}
    checked = TrainSettings.of(**settings)
    if checked.resume is None:
        problem = make_problem(checked)
        recipe = make_recipe(checked, problem)
        return carry_out(problem, recipe, checked.model, partial(folder.claim, checked.out, problem.name), progress)
    directory = Path(checked.resume)
    problem, recipe = reopen(directory, checked, settings.keys())
    return carry_out(problem, recipe, checked.model, directory, progress)


def carry_out(
    problem: Problem,
    recipe: Recipe,
    model: Any,
    place: Path | Callable[[], Path],
    progress: bool = False,
    optimum: Optimum | None = None,
    overlay: Overlay | None = None,
) -> Run:
    """Bring a run to its end, from its latest checkpoint if it has one.

    `place` is the folder, or makes it once everything has been checked.
    """
    if isinstance(place, Path) and folder.is_finished(place):
        Checkpoints(place, None).clear()  # a kill at the very end may have left some
        return storage.read_run(place, problem, recipe, model)
    with seeded_torch(recipe), problem.playing():
        trainer = Trainer(Agent(problem, recipe, model))
        with locked(directory := place if isinstance(place, Path) else place()):
            storage.begin(directory, problem, recipe)
            try:
                run = Run(directory, trainer.agent, _reference(directory, problem, optimum, progress))
                _train_and_measure(run, trainer, overlay, progress)
            except BaseException as error:
                error.add_note(f"To carry on: varq train --resume {shlex.quote(os.fspath(directory))}")
                raise
    return run


def _reference(directory: Path, problem: Problem, optimum: Optimum | None, progress: bool) -> Optimum | None:
    if problem.mdp is None:
        return None
    if not (directory / folder.OPTIMUM).is_file():
        with stage("Solving the model for reference", progress):
            folder.write_optimum(directory, optimum or Optimum.find(problem.mdp, problem.objective))
    return folder.read_optimum(directory)


def _train_and_measure(run: Run, trainer: Trainer, overlay: Overlay | None, progress: bool) -> None:
    recipe, source = trainer.agent.recipe, trainer.source
    checkpoints = Checkpoints(run.directory, recipe.checkpoint_every)
    if state := checkpoints.latest():
        trainer.restore(state["trainer"])
    board = Board(run.directory, trainer, run._optimum, overlay, state["board"] if state else None)
    del state  # it holds a second copy of the replay buffer
    with stage("Training", progress, recipe.steps, source.steps) as advance, HeldSignals() as signals:
        for loss in trainer.updates():
            board.record(loss)
            advance(source.steps)
            if (stopping := signals.waiting) or checkpoints.due or source.steps >= recipe.steps:
                checkpoints.save(source.steps, {"trainer": trainer.state(), "board": board.state()})
            if stopping:
                signals.deliver()
    if copies := trainer.agent.problem.copies:
        copies.reserved = 0
    played = source.steps if copies and recipe.source == "online" else 0
    run._spent = {"training_steps": played, "monitoring_steps": board.env_steps}
    with stage("Calibrating and measuring", progress):
        run._measured = {alpha: measure(run, alpha) for alpha in (overlay.alphas if overlay else [recipe.alpha])}
    run.report = run._measured[recipe.alpha][0]
    board.finish(run._measured)
    storage.finish(run)
    checkpoints.clear()
