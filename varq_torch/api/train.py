"""`varq train`: a run from its settings to its folder."""

import os
import shlex
import sys
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from varq_torch.api.load import reopen
from varq_torch.api.run import Callback, Run, agent_of, goes_on
from varq_torch.api.warm_start import earlier_run, inherited, start_from
from varq_torch.config import rules
from varq_torch.config.constants import Constants
from varq_torch.config.keywords import keywords_of
from varq_torch.config.recipe import Recipe
from varq_torch.config.settings import Env, TrainSettings
from varq_torch.envs.make import make_problem, with_test
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.logs.agent import agent_for
from varq_torch.evaluation.measuring.history import histories_after
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.risks import Risk, risk_of
from varq_torch.offline.problem import make_log_problem
from varq_torch.policies.player import Player
from varq_torch.policies.policy import check_export, export
from varq_torch.support.errors import InputError, held_warnings, raising_last, warn
from varq_torch.support.files import locked
from varq_torch.support.progress import stage
from varq_torch.support.returns import ROUNDING
from varq_torch.tabular.reference import Optimum
from varq_torch.training.devices import seeded_torch
from varq_torch.training.interrupts import HeldSignals
from varq_torch.training.learner import Learner
from varq_torch.training.loop import Trainer
from varq_torch.training.monitoring.logger import Logger, Overlay
from varq_torch.training.parts import Parts
from varq_torch.training.planning.defaults import TASK, make_recipe
from varq_torch.training.storage import folder, runs
from varq_torch.training.storage.checkpoint import Checkpoints, check_storable
from varq_torch.training.warm_start import Start, keep_the_better


class Outcome(NamedTuple):
    run: Run
    agent: Agent
    measured: dict[float, tuple[RunReport, np.ndarray]]  # with the returns, by level; empty if it was finished before


@dataclass(frozen=True, kw_only=True)
class _Keywords(TrainSettings):
    progress: bool = False
    """Show the preset and progress bars on standard error."""
    callback: Callback | None = None
    """Called at each logged point, with an object that has `steps`, `figures` and `policy`. If it returns False,
    training stops there."""


@keywords_of(_Keywords)
@raising_last()
def train(env: Env | None = None, *, progress: bool = False, callback: Callback | None = None, **settings: Any) -> Run:
    """Train, calibrate, measure and save. The keywords are the flags of `varq train`.

    Where a flag takes a name or FILE.py:Name, its keyword also takes the object. A `model` that is a module is trained
    in place, and the run keeps a copy.

    Examples:
        >>> import varq_torch
        >>> run = varq_torch.train("riverswim", horizon=3, gamma=1, steps=50, episodes=100, calibration=0)
        >>> run.report.var  # swimming downstream pays 5 a step
        15.0
    """
    if env is not None:
        settings["env"] = env
    checked = TrainSettings.of(**settings)
    start = None
    Constants.of(checked.constants)  # checks them before an environment is made
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function; got {callback!r:.100}.")
    parts = Parts.of(checked).loaded()
    place: Path | Callable[[], Path]
    if checked.resume is not None:
        place = Path(checked.resume)
        problem, recipe = reopen(place, checked, settings.keys(), parts)
    else:
        named = [name for name, value in settings.items() if value is not None]
        checked, problem, recipe, start = _plan(checked, named, parts)
        place = partial(folder.claim, checked.out, problem.name)
    file = Path(checked.export_policy) if checked.export_policy else None
    check_export(file, problem.info)
    if progress and recipe.preset:
        print(f"Preset: {recipe.preset}", file=sys.stderr)

    untrained = parts.copied()
    passed = {name: value for name, value in checked.given().items() if name in TASK and value is not False}
    if start or (isinstance(place, Path) and folder.is_finished(place)):  # saved weights are about to be put in
        parts = parts.copied()
    run = carry_out(problem, recipe, parts, place, progress, export_to=file, start=start, callback=callback).run
    results = run.algorithm, agent_of(run), run.report
    if untrained.model is not parts.model:  # a module, which its owner may go on to change
        results = runs.read_results(run.directory, problem, recipe, parts.copied())
    run = Run(*results, passed | untrained.given())
    if file:
        export(run.policy(), file)
    return run


def _plan(
    settings: TrainSettings, named: list[str], parts: Parts
) -> tuple[TrainSettings, Problem, Recipe, Start | None]:
    """For a new run. A warm start adds to the settings."""
    rules.check_origin(named)
    earlier = None if settings.warm_start is None else earlier_run(settings.warm_start, parts)
    if earlier:
        settings, problem = inherited(settings, named, agent_of(earlier), parts)
    elif settings.data is None:  # a module that is built already has no columns for choices beside its amounts
        problem = make_problem(settings, choices=not isinstance(parts.model, torch.nn.Module))
    else:
        problem = make_log_problem(settings)
    if problem.record:
        problem = replace(problem, horizon_given=settings.horizon is not None)
    problem = with_test(problem, settings.test_env, settings.test_env_kwargs, settings.max_envs, settings.workers)
    recipe = make_recipe(settings, problem, agent_of(earlier).recipe if earlier else None, parts)
    return settings, problem, recipe, start_from(earlier, problem, recipe) if earlier else None


def carry_out(
    problem: Problem,
    recipe: Recipe,
    parts: Parts,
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
        algorithm, agent, report = runs.read_results(place, problem, recipe, parts)
        return Outcome(Run(algorithm, agent, report), agent, {})
    if isinstance(place, Path) and recipe.warm_start:
        start = runs.read_start(place)
    with seeded_torch(recipe), problem.playing():
        learner = Learner(problem, recipe, parts)
        starts = problem.starts(recipe.seed)
        learner.check(starts.observation)
        check_storable(learner.algorithm._own_state(), "algorithm")
        if recipe.shape.model == "custom":
            _check_own_network(learner, export_to)
        if problem.test:  # refuses one that does not fit
            agent_for(problem, recipe, learner.values, starts).played(Player(learner.values(), 1.0))
        trainer = Trainer(learner, start, parts)
        directory = place if isinstance(place, Path) else place()
        with locked(directory):
            if start:
                runs.save_start(directory, start)
            if not ((directory / folder.MANIFEST).is_file() and folder.is_trained(directory)):
                runs.save_plan(directory, problem, recipe)
            try:
                optimum = _reference(directory, problem, risk_of(recipe), optimum, progress)
                agent = agent_for(problem, recipe, learner.values, starts, directory, optimum)
                agent.note(preset=recipe.preset)
                checkpoints = Checkpoints(directory, recipe.checkpoint_every)
                logger = _learn(trainer, agent, checkpoints, overlay, progress, callback)
                with held_warnings():  # they may be errors, and must not cost the run
                    measured = {alpha: _measure(agent, risk, trainer, progress) for alpha, risk in logger.risks.items()}
                    trainer.warn_if_behind()
                    logger.finish(measured)
                    report = measured[recipe.alpha][0]
                    runs.save_report(learner, agent, report)
                    checkpoints.clear()
            except BaseException as error:
                error.add_note(f"To carry on: varq train --resume {shlex.quote(os.fspath(directory))}")
                raise
    return Outcome(Run(learner.algorithm, agent, report), agent, measured)


def _check_own_network(learner: Learner, export_to: Path | None) -> None:
    """What could not be saved or exported after training is refused before it."""
    check_storable(learner.q.state_dict())
    if export_to and export_to.suffix.lower() == ".onnx":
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
) -> Logger:
    source = trainer.source
    data = agent.recipe.experience
    pool = agent.problem.pool
    if state := checkpoints.latest():
        trainer.restore(state["trainer"])
    logger = Logger(agent, source, overlay, state["board"] if state else None)
    logger.step_size = trainer.step_size
    done = source.steps >= data.steps or bool(state and state["stopped"])
    del state  # it holds a second copy of the replay buffer

    def save() -> None:
        checkpoints.save(source.steps, {"trainer": trainer.state(), "board": logger.state(), "stopped": done})

    if done:
        _keep(trainer, agent)
    elif data.source == "online":
        agent.announce(agent.risk(), agent.default_episodes(), training=data.steps - source.steps)

    def train_on(signals: HeldSignals, advance: Callable[[int, str], None]) -> None:
        nonlocal done
        for loss in () if done else trainer.updates():
            done = source.steps >= data.steps
            if done:
                _keep(trainer, agent)
            figures = logger.record(loss, trainer.update.metrics)
            advance(source.steps, logger.recent)
            try:
                stopped = callback and figures and not goes_on(callback, source.steps, figures, agent)
            except Exception:
                save()
                raise
            if stopped and not done:
                done = True
                _keep(trainer, agent)
            stopping = signals.waiting
            if stopping or checkpoints.due or done:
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
    agent.note(training_steps=source.steps if pool and pool.reserved else 0, monitoring_steps=logger.env_steps)
    if pool:
        pool.reserved = 0
    return logger


def _keep(trainer: Trainer, agent: Agent) -> None:
    """From here on the run can be opened, whatever fails next."""
    trainer.check_weights()
    agent.histories = histories_after(trainer.start.histories if trainer.start else [], trainer.source.trails())
    if findings := trainer.source.findings():
        for pool in agent.problem.all_pools:
            pool.known_loss, pool.length = max(pool.known_loss, findings["known_loss"]), findings["length"]
    runs.save_weights(trainer.learner, agent)


def _measure(agent: Agent, risk: Risk, trainer: Trainer, progress: bool) -> tuple[RunReport, np.ndarray]:
    if agent.calibrates(agent.default_episodes()) and agent.can_calibrate(risk):
        with stage("Calibrating", progress, 100) as advance:
            agent.on_progress = lambda share: advance(int(100 * share))
            agent.aim(risk, calibrating=True)
        agent.on_progress = None
        if (
            trainer.start
            and risk.limit is None
            and keep_the_better(trainer.start, trainer.learner.algorithm, agent, risk)
        ):
            runs.save_weights(trainer.learner, agent)
    with stage("Measuring", progress):
        report, measured = agent.measure(risk)
    returns = measured.returns
    first = trainer.source.untaught_returns()
    if _learned_nothing(agent, risk, returns, first):
        warn(
            f"The run has learned nothing: its policy does no better than its first {len(first)} episodes did, "
            "mostly at random. Give it more --steps, and check that the rewards and observations say enough."
        )
        agent.note(learned_nothing=True)
        report = replace(report, learned_nothing=True)
    return report, returns


def _learned_nothing(agent: Agent, risk: Risk, returns: np.ndarray, first: np.ndarray) -> bool:
    has_a_choice = agent.problem.interface.actions.count > 1 or agent.recipe.shape.proposals
    if not len(returns) or len(first) < 2 or agent.problem.test or not has_a_choice:
        return False
    if len(first) * risk.alpha < 1 and np.ptp(first):  # so few would hide the losses that it now avoids
        return False
    margin = ROUNDING * abs(first.mean())
    return risk.of(returns) <= risk.of(first) + margin and returns.mean() <= first.mean() + margin
