"""`varq train`: a run from its settings to its folder."""

import copy
import os
import shlex
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from varq_torch.api.callback import Callback, goes_on
from varq_torch.api.resume import reopen
from varq_torch.api.run import Run, agent_of
from varq_torch.api.warm_start import earlier_run, inherited, start_from
from varq_torch.config import rules
from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import TrainSettings
from varq_torch.envs.make import make_problem, with_test
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.history import histories_after
from varq_torch.evaluation.log_agent import agent_for
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.risks import Risk, risk_of
from varq_torch.offline.problem import make_log_problem
from varq_torch.policies.player import Player
from varq_torch.policies.policy import check_export, export
from varq_torch.support.errors import InputError, held_warnings, raising_last, warn
from varq_torch.support.files import locked
from varq_torch.support.progress import stage
from varq_torch.tabular.reference import Optimum
from varq_torch.training import folder, runs
from varq_torch.training.board import Board, Overlay
from varq_torch.training.checkpoint import Checkpoints, check_storable
from varq_torch.training.defaults import make_recipe
from varq_torch.training.devices import seeded_torch
from varq_torch.training.interrupts import HeldSignals
from varq_torch.training.learner import Learner
from varq_torch.training.loop import Trainer
from varq_torch.training.parts import Parts
from varq_torch.training.start import Start, keep_the_better


class Outcome(NamedTuple):
    run: Run
    agent: Agent
    measured: dict[float, tuple[RunReport, np.ndarray]]  # with the returns, by level; empty if it was finished before


@raising_last()
def train(env: Any = None, *, progress: bool = False, callback: Callback | None = None, **settings: Any) -> Run:
    """Train, calibrate, measure and save. The keywords are the flags of `varq train`.

    `callback` is called at each logged point, with an object that has `steps`, `figures` and `policy`. If it returns
    False, training stops there.
    """
    settings |= {} if env is None else {"env": env}
    checked, start = TrainSettings.of(**settings), None
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function; got {callback!r:.100}.")
    place: Path | Callable[[], Path]
    if checked.resume is not None:
        problem, recipe = reopen(place := Path(checked.resume), checked, settings.keys())
    else:
        rules.check_origin(named := [name for name, value in settings.items() if value is not None])
        if earlier := checked.warm_start is not None and earlier_run(checked):
            checked, problem = inherited(checked, named, agent_of(earlier))
        else:
            problem = make_problem(checked) if checked.data is None else make_log_problem(checked)
        if problem.record:
            problem = replace(problem, horizon_given=checked.horizon is not None)
        problem = with_test(problem, checked.test_env, checked.test_env_kwargs, checked.max_envs, checked.workers)
        recipe = make_recipe(checked, problem, agent_of(earlier).recipe if earlier else None)
        start = start_from(earlier, problem, recipe) if earlier else None
        place = partial(folder.claim, checked.out, problem.name)
    check_export(checked.export_policy, problem.info)
    model = copy.deepcopy(checked.model) if start and isinstance(checked.model, torch.nn.Module) else checked.model
    more: dict[str, Any] = {"export_to": checked.export_policy, "start": start, "callback": callback}
    run = carry_out(problem, recipe, model, place, progress, **more).run
    if checked.export_policy:
        export(run.policy(), checked.export_policy)
    return run


def carry_out(
    problem: Problem,
    recipe: Recipe,
    model: Any,
    place: Path | Callable[[], Path],
    progress: bool = False,
    optimum: Optimum | None = None,
    overlay: Overlay | None = None,
    export_to: Path | None = None,
    start: Start | None = None,
    callback: Callback | None = None,
) -> Outcome:
    """Bring a run to its end, from its latest checkpoint if it has one.

    `place` is the folder, or makes it once everything has been checked.
    """
    if isinstance(place, Path) and folder.is_finished(place):
        Checkpoints(place, None).clear()  # a kill at the very end may have left some
        q, agent, report = runs.read_results(place, problem, recipe, model)
        return Outcome(Run(q, agent, report), agent, {})
    if isinstance(place, Path) and recipe.warm_start:
        start = runs.read_start(place)
    with seeded_torch(recipe), problem.playing():
        learner, starts = Learner(problem, recipe, Parts(model)), problem.starts(recipe.seed)
        learner.check(starts.observation)
        if recipe.shape.model == "custom":
            _check_own_network(learner, export_to)
        if problem.test:  # refuses one that does not fit
            agent_for(problem, recipe, learner.values, starts).played(Player(learner.values(), 1.0))
        trainer = Trainer(learner, start)
        with locked(directory := place if isinstance(place, Path) else place()):
            if start:
                runs.save_start(directory, start)
            if not ((directory / folder.MANIFEST).is_file() and folder.is_trained(directory)):
                runs.save_plan(directory, problem, recipe)
            try:
                optimum = _reference(directory, problem, risk_of(recipe), optimum, progress)
                agent = agent_for(problem, recipe, learner.values, starts, directory, optimum)
                checkpoints = Checkpoints(directory, recipe.checkpoint_every)
                board = _learn(trainer, agent, checkpoints, overlay, progress, callback)
                with held_warnings():  # they may be errors, and must not cost the run
                    measured = {alpha: _measure(agent, risk, trainer, progress) for alpha, risk in board.risks.items()}
                    trainer.warn_if_behind()
                    board.finish(measured)
                    runs.save_report(learner, agent, report := measured[recipe.alpha][0])
                    checkpoints.clear()
            except BaseException as error:
                error.add_note(f"To carry on: varq train --resume {shlex.quote(os.fspath(directory))}")
                raise
    return Outcome(Run(learner.q, agent, report), agent, measured)


def _check_own_network(learner: Learner, export_to: Path | None) -> None:
    """What could not be saved or exported after training is refused before it."""
    check_storable(learner.q.state_dict())
    if export_to and Path(export_to).suffix.lower() == ".onnx":
        from varq_torch.policies.onnx import as_onnx

        with torch.random.fork_rng(devices=[]):
            as_onnx(learner.task, Player(learner.values(), learner.problem.discounting.gamma, 0.0))


def _reference(
    directory: Path, problem: Problem, risk: Risk, optimum: Optimum | None, progress: bool
) -> Optimum | None:
    if not problem.model:
        return None
    if not (directory / folder.OPTIMUM).is_file():
        with stage("Solving the model for reference", progress):
            folder.write_optimum(directory, optimum or risk.optimum(problem))
    return folder.read_optimum(directory, risk.curve)


def _learn(
    trainer: Trainer,
    agent: Agent,
    checkpoints: Checkpoints,
    overlay: Overlay | None,
    progress: bool,
    callback: Callback | None,
) -> Board:
    source, data, copies = trainer.source, agent.recipe.experience, agent.problem.copies
    if state := checkpoints.latest():
        trainer.restore(state["trainer"])
    board = Board(agent, source, overlay, state["board"] if state else None)
    board.step_size = trainer.step_size
    done = source.steps >= data.steps or bool(state and state.get("stopped"))
    del state  # it holds a second copy of the replay buffer

    def save() -> None:
        checkpoints.save(source.steps, {"trainer": trainer.state(), "board": board.state(), "stopped": done})

    if done:
        _keep(trainer, agent)
    elif data.source == "online":
        agent.announce(agent.risk(), agent.default_episodes(), training=data.steps - source.steps)

    def train_on(signals: HeldSignals, advance: Callable[[int, str], None]) -> None:
        nonlocal done
        for loss in () if done else trainer.updates():
            if done := source.steps >= data.steps:
                _keep(trainer, agent)
            figures = board.record(loss, trainer.update.metrics)
            advance(source.steps, board.recent)
            try:
                stopped = callback and figures and not goes_on(callback, source.steps, figures, agent)
            except Exception:
                save()
                raise
            if stopped and not done:
                done = True
                _keep(trainer, agent)
            if (stopping := signals.waiting) or checkpoints.due or done:
                signals.be_patient()
                save()
            if stopping:
                signals.deliver()
            if done:
                break

    with stage("Training", progress, data.steps, source.steps) as advance, HeldSignals() as signals:
        try:
            train_on(signals, advance)
        except BaseException:
            # The signal has ended the environment's own processes, or has broken into a call that hangs.
            if (signals.waiting or signals.stalled) and not source.units.new:
                signals.be_patient()
                with suppress(Exception):
                    save()
            raise
    agent.note(training_steps=source.steps if copies and copies.reserved else 0, monitoring_steps=board.env_steps)
    if copies:
        copies.reserved = 0
    return board


def _keep(trainer: Trainer, agent: Agent) -> None:
    """From here on the run can be opened, whatever fails next."""
    trainer.check_weights()
    agent.histories = histories_after(trainer.start.histories if trainer.start else [], trainer.source.trails())
    if findings := trainer.source.findings():
        for copies in agent.problem.all_copies:
            copies.known_loss, copies.length = max(copies.known_loss, findings["known_loss"]), findings["length"]
    runs.save_weights(trainer.learner, agent)


def _measure(agent: Agent, risk: Risk, trainer: Trainer, progress: bool) -> tuple[RunReport, np.ndarray]:
    if agent.calibrates(agent.default_episodes()) and agent.can_calibrate(risk):
        with stage("Calibrating", progress, 100) as advance:
            agent.on_progress = lambda share: advance(int(100 * share))
            agent.aim(risk, calibrating=True)
        agent.on_progress = None
        if trainer.start and keep_the_better(trainer.start, trainer.learner.algorithm, agent, risk):
            runs.save_weights(trainer.learner, agent)
    with stage("Measuring", progress):
        report, returns = agent.measure(risk)
    first = trainer.source.untaught_returns()
    if (
        len(returns)
        and not agent.problem.test
        and len(first) > 1
        and (len(first) * risk.alpha >= 1 or not np.ptp(first))  # fewer would hide the losses that it now avoids
        and (agent.problem.interface.actions.count > 1 or agent.recipe.shape.proposals)
    ):
        margin = 1e-9 * abs(first.mean())
        if risk.of(returns) <= risk.of(first) + margin and returns.mean() <= first.mean() + margin:
            warn(
                f"The run has learned nothing: its policy does no better than its first {len(first)} episodes did, "
                "mostly at random. Give it more --steps, and check that the rewards and observations say enough."
            )
            agent.note(learned_nothing=True)
            report = replace(report, learned_nothing=True)
    return report, returns
