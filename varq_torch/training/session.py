"""A plan says what a run is to do. Opening it gives a session, which `loop.fit` and `finishing.finish` work on."""

import os
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import torch

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.logs.agent import make_agent
from varq_torch.evaluation.measuring.history import updated_histories
from varq_torch.evaluation.optimum import curve_type, objective_of, solve_optimum
from varq_torch.policies.player import Player
from varq_torch.support.files import locked
from varq_torch.support.progress import stage
from varq_torch.tabular.reference import Optimum
from varq_torch.training.devices import seeded_torch
from varq_torch.training.early_stopping import EarlyStopping
from varq_torch.training.learner import Learner
from varq_torch.training.monitoring.logger import Logger, Overlay
from varq_torch.training.parts import Parts
from varq_torch.training.storage import folder, runs
from varq_torch.training.storage.checkpoint import Checkpoints, check_storable
from varq_torch.training.trainer import Trainer
from varq_torch.training.warm_start import StartingPoint


@dataclass(frozen=True)
class Plan:
    """A plan holds all that is decided about a run before any training.

    Attributes:
        problem: The environment, model or log to learn from.
        recipe: The settings, with every default filled in.
        parts: The user's own model, algorithm and so on.
        resume: A folder that exists. The run continues from whatever it holds, or from step 0 if it is empty.
        out: Without `resume`, the folder to create. By default it is named after the problem, under runs/.
        warm_start: For a new run, the earlier run's weights. A resumed run reads them from its own folder.
        export_to: The file that the policy will be exported to, so that a failure can be foreseen.
        optimum: The model's exact solution, if the caller has it already.
        overlay: For a trial of an ablation, the levels to measure at and the name to log under.
    """

    problem: Problem
    recipe: Recipe
    parts: Parts = Parts()
    resume: Path | None = None
    out: str | os.PathLike[str] | None = None
    warm_start: StartingPoint | None = None
    export_to: Path | None = None
    optimum: Optimum | None = None
    overlay: Overlay | None = None

    @property
    def is_finished(self) -> bool:
        """This is true if the folder to resume already holds a report, so that nothing is left to do."""
        return self.resume is not None and folder.is_finished(self.resume)


class Session:
    """A session is a run in progress. It begins at the latest checkpoint in the agent's folder, if there is one.

    Attributes:
        trainer: It takes the training steps.
        agent: It calibrates and measures the policy of the trainer's Q-function.
        checkpoints: The checkpoints in the run's folder.
        early_stopping: On a history, it keeps the weights that do best on the calibration period.
        logger: It writes to TensorBoard.
        training_done: Whether the steps have run out, or a callback has stopped training.
        show_progress: Whether to show progress bars.
    """

    def __init__(self, trainer: Trainer, agent: Agent, overlay: Overlay | None, show_progress: bool) -> None:
        self.trainer = trainer
        self.agent = agent
        self.show_progress = show_progress
        self.checkpoints = Checkpoints(agent.directory, agent.recipe.checkpoint_every)

        logger_state = None
        stopping_state = None
        stopped = False
        checkpoint = self.checkpoints.latest()
        if checkpoint:
            trainer.restore(checkpoint["trainer"])
            logger_state = checkpoint["board"]
            stopping_state = checkpoint.get("early_stopping")
            stopped = bool(checkpoint["stopped"])
        self.logger = Logger(agent, trainer, overlay, logger_state)
        self.early_stopping = None
        if agent.problem.periods:
            self.early_stopping = EarlyStopping(agent, trainer.learner.algorithm, stopping_state)
        self.training_done = stopped or trainer.source.steps >= agent.recipe.experience.steps

    def save_checkpoint(self) -> None:
        """Write a checkpoint, from which training resumes exactly."""
        state = {"trainer": self.trainer.state(), "board": self.logger.state(), "stopped": self.training_done}
        if self.early_stopping:
            state["early_stopping"] = self.early_stopping.state()
        self.checkpoints.save(self.trainer.source.steps, state)

    def end_training(self) -> None:
        """Save the weights, with what training found out about the data.

        From here on the run can be loaded, whatever fails next.
        """
        trainer = self.trainer
        self.training_done = True
        trainer.check_weights()
        if self.early_stopping:
            self.early_stopping.restore_best(trainer.source.steps)

        earlier_histories = trainer.warm_start.start.histories if trainer.warm_start else []
        self.agent.histories = updated_histories(earlier_histories, trainer.source.trails())

        statistics = trainer.source.env_statistics()
        if statistics:
            for pool in self.agent.problem.all_pools:
                pool.record_training(known_loss=statistics.known_loss, mean_length=statistics.episode_length)
        runs.save_weights(trainer.learner, self.agent)


@contextmanager
def open_session(plan: Plan, show_progress: bool = False) -> Iterator[Session]:
    """Build and check what the plan needs, then yield a session that has the run's folder to itself.

    A new run's folder is created only after every check has passed. Within the block, torch has the run's seed and
    threads. At its end, the environments are closed.
    """
    problem = plan.problem
    recipe = plan.recipe
    start = plan.warm_start
    if plan.resume and recipe.warm_start:
        start = runs.read_start(plan.resume)

    with seeded_torch(recipe), problem.playing():
        learner = Learner(problem, recipe, plan.parts)
        starts = problem.starts(recipe.seed)
        _check_learner(learner, starts, plan.export_to)
        trainer = Trainer(learner, start, plan.parts)

        directory = plan.resume or folder.create_run_folder(plan.out, problem.name)
        with locked(directory):
            _save_plan(directory, plan, start)
            try:
                optimum = _reference_optimum(directory, plan, show_progress)
                agent = make_agent(problem, recipe, learner.values, starts, directory, optimum)
                agent.record_training(preset=recipe.preset)
                yield Session(trainer, agent, plan.overlay, show_progress)
            except BaseException as error:
                error.add_note(f"To carry on: varq train --resume {shlex.quote(os.fspath(directory))}")
                raise


def _check_learner(learner: Learner, starts: Starts, export_to: Path | None) -> None:
    """Refuse, before training, a learner that could not be run, saved, exported or measured after it."""
    problem = learner.problem
    learner.check(starts.observation)
    check_storable(learner.algorithm._subclass_state(), "algorithm")

    if learner.recipe.q_function.model == "custom":
        check_storable(learner.q.state_dict())
        if export_to and export_to.suffix.lower() == ".onnx":
            _try_onnx_export(learner)

    if problem.test:
        # This raises an error if the policy cannot act in the test environment.
        agent = make_agent(problem, learner.recipe, learner.values, starts)
        agent.measurer.placed(Player(learner.values(), 1.0))


def _try_onnx_export(learner: Learner) -> None:
    """Export the untrained policy to ONNX in memory, without moving torch's random state."""
    from varq_torch.policies.onnx import as_onnx  # ONNX is an optional dependency.

    with torch.random.fork_rng(devices=[]):
        player = Player(learner.values(), learner.problem.discounting.gamma, 0.0)
        as_onnx(learner.task, player)


def _save_plan(directory: Path, plan: Plan, start: StartingPoint | None) -> None:
    """Write what `--resume` needs to train from step 0. A trained run's manifest holds more, and is left alone."""
    if start:
        runs.save_start(directory, start)
    is_trained = (directory / folder.MANIFEST).is_file() and folder.is_trained(directory)
    if not is_trained:
        runs.save_plan(directory, plan.problem, plan.recipe)


def _reference_optimum(directory: Path, plan: Plan, show_progress: bool) -> Optimum | None:
    """Return the exact solution of a known model, which is computed once and kept in the run's folder."""
    if not plan.problem.model:
        return None
    objective = objective_of(plan.recipe)
    if not (directory / folder.OPTIMUM).is_file():
        with stage("Solving the model for reference", show_progress):
            folder.write_optimum(directory, plan.optimum or solve_optimum(objective, plan.problem))
    return folder.read_optimum(directory, curve_type(objective))
