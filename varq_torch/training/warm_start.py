"""A warm start trains on from an earlier run's weights. This module holds all that makes its training differ."""

import copy
from dataclasses import asdict, dataclass, replace
from typing import Self

from varq_torch.algorithms.base import Algorithm
from varq_torch.config.presets import STEPS
from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.measuring.history import History
from varq_torch.evaluation.rollout import rollout
from varq_torch.exceptions import LearningWarning
from varq_torch.nn.scale import ReturnScale
from varq_torch.policies.objectives import Objective
from varq_torch.support.errors import InputError, warn
from varq_torch.support.seeds import Stage, Stream
from varq_torch.training.learner import Learner, restore_extra_state
from varq_torch.training.misfit import MisfitTest
from varq_torch.training.sources.base import Batch, Source
from varq_torch.training.storage.checkpoint import State

# The starting weights replace the trained ones only if they score higher by this many standard errors.
_REVERT_MARGIN = 0.5

# Each of the two plays the episodes of calibration divided by this.
_COMPARISON_DIVISOR = 3


@dataclass(frozen=True)
class StartingPoint:
    """A starting point is what a warm start takes over from the earlier run.

    Attributes:
        weights: The Q-function's `state_dict`.
        scale: The units in which those weights hold returns.
        rule: The acting rule and first target that the earlier run calibrated, if they serve the new run's objective.
        histories: The recorded data that the weights have been trained on.
        algorithm: The state that a subclass of the algorithm has added.
        lead_time: The lead time that the earlier run measured, which only random play can show.
    """

    weights: State
    scale: ReturnScale
    rule: TargetedRule | None
    histories: list[History]
    algorithm: State | None = None
    lead_time: int = 0

    @classmethod
    def copied_from(cls, algorithm: Algorithm) -> Self:
        """Return a copy of an algorithm's current weights and return scale, which `load_into` can put back later."""
        weights, extra_state = copy.deepcopy((algorithm.q.state_dict(), algorithm._subclass_state()))
        return cls(weights, algorithm.scale, rule=None, histories=[], algorithm=extra_state)

    def load_into(self, algorithm: Algorithm) -> None:
        """Give the algorithm these weights, in its Q-function and its target network, and this return scale."""
        algorithm._set_baseline(None)  # The weights bring their own, if they have one.
        try:
            algorithm.q.load_state_dict(self.weights)
        except RuntimeError as error:
            raise InputError(f"The earlier run's weights do not fit these spaces. {error}") from None
        restore_extra_state(algorithm, self.algorithm)
        algorithm.scale = self.scale
        algorithm.update_target(1.0)

    def to_state(self) -> State:
        """Return the form in which a run's folder holds it."""
        return {
            "weights": self.weights,
            "scale": asdict(self.scale),
            "aim": self.rule,
            "histories": [vars(history) for history in self.histories],
            "algorithm": self.algorithm,
            "lead_time": self.lead_time,
        }

    @classmethod
    def from_state(cls, state: State) -> Self:
        """Rebuild it from what `to_state` returned."""
        return cls(
            weights=state["weights"],
            scale=ReturnScale(**state["scale"]),
            rule=TargetedRule(*state["aim"]) if state["aim"] else None,
            histories=[History(**history) for history in state["histories"]],
            algorithm=state["algorithm"],
            lead_time=state.get("lead_time", 0),
        )


class WarmStart:
    """This adapts training to weights that have been trained before.

    Training keeps the earlier run's scaling and a small learning rate. If the batches show that the earlier values do
    not fit the task, it switches to the learning rate of a fresh run, `fresh_lr`. In the end it returns to the
    starting weights if they play better than the trained ones.
    """

    def __init__(self, start: StartingPoint, learner: Learner, source: Source) -> None:
        self.start = start
        self._algorithm = learner.algorithm
        self._recipe = learner.recipe
        self._constants = learner.recipe.constants.warm_start
        self._source = source
        source.lead_time = start.lead_time

        self._misfit = MisfitTest(self._constants, learner.problem.discounting.effective_horizon)
        self._refuted_at = 0.0  # The fraction of the steps that was done when the values were last tested.
        self._fresh_scale = source.scaling.scale  # The return scale that a fresh run would use.

    def keep_earlier_scaling(self) -> None:
        """Overrule the scaling that the source has fitted, since the weights have meaning only in the earlier one."""
        scaling = self._source.scaling
        if scaling.is_new:
            self._fresh_scale = scaling.scale
        scaling.scale = self._algorithm.scale
        scaling.baseline = self._algorithm.q._return_baseline
        scaling.is_new = False

    def test_values(self, batch: Batch, progress: float) -> None:
        """Add a batch to the test of whether the values fit the task, as long as its verdict could change training."""
        if not self._recipe.learning.fresh_lr or self._misfit.refuted or progress >= self._constants.tested_until:
            return
        self._misfit.add(self._algorithm, batch, self._source.distinct_transitions)
        self._refuted_at = progress
        if not self._misfit.refuted:
            return
        if self._rewards_changed_size():
            self._algorithm.scale = self._fresh_scale
        self._source.refit_baseline()  # If the task has only gained a fee, this alone makes the values fit again.
        self._algorithm._set_baseline(self._source.scaling.baseline)

    def learning_rate(self, progress: float) -> float:
        """Return the learning rate. Once the values are refuted, the schedule begins again from `fresh_lr`."""
        learning = self._recipe.learning
        if not (self._misfit.refuted and learning.fresh_lr):
            return learning.learning_rate(progress)
        progress_since = max(0.0, progress - self._refuted_at) / (1 - self._refuted_at)
        return replace(learning, lr=learning.fresh_lr).learning_rate(progress_since)

    @property
    def extra_updates(self) -> int:
        """This is the number of updates to add to each training step, so that a short run can unlearn in time."""
        is_sweep = self._recipe.experience.source == "sweep"  # A sweep has only one outcome for each pair.
        if self._is_too_short() and not is_sweep:
            return self._constants.extra_updates
        return 0

    def warn_if_too_short(self) -> None:
        """Warn if the earlier values were refuted in a run that may be too short to unlearn them."""
        if self._is_too_short():
            warn(
                "The earlier run's values do not fit this task, so the warm start took a fresh run's learning rate, "
                f"lr={self._recipe.learning.fresh_lr:g}. In {self._recipe.experience.steps:,} steps it may still end "
                "behind a run from scratch. Compare it with one, or give it more --steps.",
                LearningWarning,
            )

    def revert_if_worse(self, agent: Agent, objective: Objective) -> bool:
        """Play the trained and the starting weights on common random numbers, and keep the better ones.

        The agent's calibration is updated to match, and counts the steps that the comparison took.

        Returns:
            True if the starting weights won, and are now in the algorithm.
        """
        algorithm = self._algorithm
        trained = StartingPoint.copied_from(algorithm)
        calibrated = agent.choose_rule(objective, calibrating=True)
        episodes = max(calibrated.episodes // _COMPARISON_DIVISOR, 1)
        steps_before = agent.problem.env_steps

        def score(rule: TargetedRule, caution: float) -> float:
            rng = Stream.CALIBRATION.rng(agent.recipe.seed, Stage.WARM_START)
            returns = rollout(agent.problem, agent.player(objective, rule), episodes, rng).returns
            return objective.score(returns, caution)

        trained_score = score(calibrated.choice, 0.0)
        self.start.load_into(algorithm)
        start_rule = self.start.rule or agent.choose_rule(objective, calibrating=False).choice
        start_won = bool(score(start_rule, _REVERT_MARGIN) > trained_score)

        if start_won:
            rule = start_rule
            warn(
                "Training made the policy worse, so the run keeps the weights that it began with. "
                "More --steps may help.",
                LearningWarning,
            )
        else:
            rule = calibrated.choice
            trained.load_into(algorithm)

        steps = (calibrated.steps or 0) + agent.problem.env_steps - steps_before
        agent.calibrated = {objective: CalibrationResult(rule, calibrated.episodes, steps)}
        agent.record_training(kept_start=start_won)
        return start_won

    def state(self) -> State:
        """Return the entry `start` of the trainer's checkpoint."""
        return {"misfit": self._misfit.state(), "at": self._refuted_at, "fitted": asdict(self._fresh_scale)}

    def restore(self, state: State) -> None:
        """Continue from what `state` returned."""
        self._misfit.restore(state["misfit"])
        self._refuted_at = state["at"]
        self._fresh_scale = ReturnScale(**state["fitted"])

    @staticmethod
    def blank_state(scale: ReturnScale) -> State:
        """Return the entry `start` for a run that is no warm start. The checkpoint's format has it in every run."""
        return {"misfit": {"refuted": False, "looked_at": 0.0, "evidence": []}, "at": 0.0, "fitted": asdict(scale)}

    def _is_too_short(self) -> bool:
        """Return whether the values were refuted in a run that has only a small part of the usual steps."""
        experience = self._recipe.experience
        return self._misfit.refuted and experience.steps < self._constants.short * STEPS[experience.source]

    def _rewards_changed_size(self) -> bool:
        """Return whether the rewards are so much larger or smaller now that they need a return scale of their own.

        In the earlier units, far larger rewards would take too many updates, and far smaller ones be lost in the noise.
        """
        earlier = self._algorithm.scale
        fresh = self._fresh_scale
        if earlier.compress != fresh.compress:
            return False
        limit = self._constants.refit_ratio
        return not 1 / limit < fresh.unit / earlier.unit < limit
