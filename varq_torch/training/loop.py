"""This module holds the training loop, which is the second of a run's three steps: plan, fit and finish."""

from collections.abc import Callable
from contextlib import suppress

from varq_torch.support.progress import stage
from varq_torch.training.interrupts import DeferredSignals
from varq_torch.training.session import Session

# Is given the steps so far and the metrics that were just logged, and returns False to stop training.
OnLog = Callable[[int, dict[str, float]], bool]


def fit(session: Session, on_log: OnLog | None = None) -> None:
    """Train until the steps run out or `on_log` returns False, and save the weights.

    Ctrl-C or a scheduler's signal takes effect only once a checkpoint has been written.
    """
    source = session.trainer.source
    agent = session.agent
    experience = agent.recipe.experience
    if session.training_done:
        session.end_training()  # A run that was killed just as training ended may not have saved its weights.
    elif experience.source == "online":
        steps_left = experience.steps - source.steps
        agent.warn_if_slow(agent.objective(), agent.measurer.default_episodes(), training_steps=steps_left)

    progress_bar = stage("Training", session.show_progress, experience.steps, source.steps)
    with progress_bar as update_bar, DeferredSignals() as signals:
        try:
            if not session.training_done:
                _training_loop(session, signals, update_bar, on_log)
        except BaseException:
            _checkpoint_after_signal(session, signals)
            raise

    pool = agent.problem.pool
    played_episodes = pool is not None and pool.is_training
    training_steps = source.steps if played_episodes else 0
    _record_training(session, training_steps)
    if pool:
        pool.release_training_envs()


def _record_training(session: Session, training_steps: int) -> None:
    """Give the agent the fields of its reports that say how training went."""
    source = session.trainer.source
    monitoring_steps = session.logger.env_steps
    still_improving = session.logger.curve.is_rising()
    kept_step = None
    if session.early_stopping:
        monitoring_steps += session.early_stopping.env_steps
        kept_step = session.early_stopping.best_step
        still_improving = still_improving and kept_step == source.steps
    session.agent.record_training(
        training_steps=training_steps,
        monitoring_steps=monitoring_steps,
        lead_time=source.lead_time or None,
        still_improving=still_improving,
        kept_step=kept_step,
    )


def _training_loop(
    session: Session, signals: DeferredSignals, update_bar: Callable[[int, str], None], on_log: OnLog | None
) -> None:
    """Take training steps. After each, log, ask `on_log` whether to go on, and write a checkpoint if one is due."""
    trainer = session.trainer
    logger = session.logger
    total_steps = session.agent.recipe.experience.steps

    for loss in trainer.updates():
        steps = trainer.source.steps
        if steps >= total_steps:
            session.end_training()
        elif session.early_stopping:
            session.early_stopping.try_if_due(steps)

        metrics = logger.record(loss, trainer.update.metrics)
        update_bar(steps, logger.status)

        if on_log and metrics:
            try:
                keep_training = on_log(steps, metrics)
            except Exception:
                session.save_checkpoint()
                raise
            if not keep_training and not session.training_done:
                session.end_training()

        interrupted = signals.pending is not None
        if interrupted or session.checkpoints.due or session.training_done:
            signals.cancel_deadline()
            session.save_checkpoint()
        if interrupted:
            signals.deliver()
        if session.training_done:
            break


def _checkpoint_after_signal(session: Session, signals: DeferredSignals) -> None:
    """Try to write a checkpoint if the loop has failed because of a signal.

    The signal may have ended the environment's own processes, or have broken into a call that hung. Nothing is written
    while the source's scaling has yet to reach the learner, since training could not resume from that state.
    """
    signalled = signals.pending is not None or signals.stalled
    if signalled and not session.trainer.source.scaling.is_new:
        signals.cancel_deadline()
        with suppress(Exception):
            session.save_checkpoint()
