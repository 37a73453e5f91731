"""An `Agent` holds a run's learned values, and remembers what has been calibrated and measured for them."""

from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import ClassVar, Self

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.calibration.calibrator import Calibrator
from varq_torch.evaluation.calibration.choice import CalibrationResult, TargetedRule
from varq_torch.evaluation.calibration.trials import Budget
from varq_torch.evaluation.measuring.diagnostics import check_prediction, warn_of_findings
from varq_torch.evaluation.measuring.history import History
from varq_torch.evaluation.measuring.measurer import Measurement
from varq_torch.evaluation.measuring.run_measurer import RunMeasurer
from varq_torch.evaluation.optimum import objective_of
from varq_torch.evaluation.report import Report, RunReport, exported_metrics
from varq_torch.nn.base import state_digest
from varq_torch.policies.builtin_rules import rule_name
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.policies.provenance import Provenance, RunNotes
from varq_torch.policies.rules import ActingRule
from varq_torch.support.levels import Grid
from varq_torch.support.types import Json, JsonObject
from varq_torch.tabular.reference import Optimum

# Missing the best shortfall by the smallest offset w can cost w/α of CVaR. That may be 1/16 of a typical return.
_OFFSETS_IN_LOWEST_LEVEL = 16


@dataclass
class Agent:
    """An agent turns a run's learned values into policies and reports, and caches both by objective.

    Its `calibrator` chooses the acting rule and the first target, and its `measurer` plays the fresh episodes.

    Attributes:
        problem: What the run was trained on, with its test environment if it has one.
        recipe: The run's resolved settings.
        values: Returns the learned values for the name of an acting rule and a level. None means the first rule.
        starts: The start states at which the values' predictions are read.
        directory: The run's folder.
        optimum: The bounds on the optimum, if the model is known.
        training_metrics: The fields of every report that describe training.
        calibrated: The result of each calibration so far.
        reports: The latest report of each objective's policy.
        on_progress: Is called with the share of a calibration that is done.
        histories: The recorded data that training replayed, in this run or in the one that it started from.
        weights_digest: Identifies the weights that the `reports` are for.
    """

    problem: Problem
    recipe: Recipe
    values: Callable[[str | None, float], LearnedValues]
    starts: Starts
    directory: Path = Path()
    optimum: Optimum | None = None
    training_metrics: JsonObject = field(default_factory=dict)
    calibrated: dict[Objective, CalibrationResult] = field(default_factory=dict)
    reports: dict[Objective, Report] = field(default_factory=dict)
    on_progress: Callable[[float], None] | None = None
    histories: list[History] = field(default_factory=list)
    weights_digest: str | None = None

    measurer_class: ClassVar[type[RunMeasurer]] = RunMeasurer

    # What the run knows.

    def objective(self, alpha: float | None = None) -> Objective:
        """Return the run's objective, or its risk measure at another level."""
        return objective_of(self.recipe, alpha)

    def record_training(self, **metrics: Json) -> None:
        """Add fields that describe training to every later report."""
        self.training_metrics = self.training_metrics | metrics

    @property
    def provenance(self) -> Provenance:
        """The provenance is what the run knows beside its weights. Each of its policies carries it."""
        home = self.problem.test or self.problem
        provenance = Provenance(
            histories=tuple(vars(history) for history in self.histories),
            calibration_constants=asdict(self.recipe.constants.calibration),
            searches=self.recipe.evaluation.searches,
            threads=self.recipe.threads,
            split=home.periods.split if home.periods else self.problem.split,
            used_days=tuple(asdict(period) for period in self.problem.used_days),
            home=home if home.playable and not home.record else None,
        )
        pool = self.problem.pool
        if not pool:
            return provenance
        return replace(
            provenance,
            known_loss=pool.facts.known_loss,
            independent=bool(pool.facts.independent),
            patience=pool.facts.max_steps,
            max_envs=pool.max_envs,
        )

    def check_level(self, objective: Objective) -> None:
        """Check that the run's grid is fine enough for the objective's level, as `Grid.check_level` does."""
        q_config = self.recipe.q_function
        offsets = self.values(None, objective.alpha).chooser.shortfall_offsets
        if objective.is_probability:
            return

        lowest_level = None
        if offsets is not None:
            smallest_offset = float(np.abs(offsets[offsets != 0]).min())
            lowest_level = _OFFSETS_IN_LOWEST_LEVEL * (1 - objective.mean_weight) * smallest_offset
        remedy = "Train for that --alpha." if q_config.tail else "Raise --quantiles."
        Grid(q_config.quantiles, tail=q_config.tail).check_level(objective.alpha, remedy, lowest_level)

    def drop_stale_results(self) -> None:
        """Forget the reports, and the calibrations that keep a limit, if the weights have changed since."""
        digest = state_digest(self.values(None, self.recipe.alpha).chooser.q)
        if self.weights_digest not in (None, digest):
            self.reports = {}
            self.calibrated = {each: result for each, result in self.calibrated.items() if each.limit is None}
        self.weights_digest = digest

    # Calibrating.

    def calibrator(self, alpha: float) -> Calibrator:
        """Return a calibrator for the values at this level, with the run's acting rules and budget."""
        config = self.recipe.evaluation
        return Calibrator(
            self.problem,
            self.starts,
            values=lambda name: self.values(name, alpha),
            rule_names=config.ways,
            budget=Budget(config.calibration, config.calibration_steps),
            searches=config.searches,
            reset=config.target == "reset",
            seed=self.recipe.seed,
            constants=self.recipe.constants.calibration,
            on_progress=self.on_progress,
        )

    def can_calibrate(self, objective: Objective) -> bool:
        """Return whether the run's budget is large enough to calibrate for this objective."""
        return self.calibrator(objective.alpha).has_enough_budget(objective)

    def choose_rule(self, objective: Objective, calibrating: bool) -> CalibrationResult:
        """Return the acting rule and the first target: calibrated once if that is asked for, and else as predicted."""
        calibrator = self.calibrator(objective.alpha)
        if not (calibrating and calibrator.has_enough_budget(objective)):
            return calibrator.predict(objective)
        if objective not in self.calibrated:
            self.calibrated[objective] = calibrator.calibrate(objective, partial(self.choose_rule, calibrating=True))
        return self.calibrated[objective]

    def player(self, objective: Objective, choice: TargetedRule, values: LearnedValues | None = None) -> Player:
        """Return the player that acts by a rule and target. Pass the `values` under that rule if they are at hand."""
        return self.calibrator(objective.alpha).player(choice, values)

    def policy(self, objective: Objective, calibrating: bool) -> Policy:
        """Return a policy for the user, which carries its measured metrics if there are any."""
        self.drop_stale_results()
        player = self.player(objective, self.choose_rule(objective, calibrating).choice)
        values = player.values
        assert isinstance(values, LearnedValues)
        values.frozen = False  # The user may change the Q-function.
        rules = tuple(self.values(name, objective.alpha).rule for name in self.recipe.evaluation.ways)

        report = self.reports.get(objective)
        if not calibrating and objective in self.calibrated:
            report = None  # It describes the calibrated policy, which this one is not.
        notes: RunNotes = {
            "run": {"name": self.directory.name, "seed": self.recipe.seed},
            "measured": exported_metrics(report),
            "measured_weights": self.weights_digest,
        }
        task = values.chooser.task
        return Policy(task, player, objective, rules, self.provenance, notes)

    def with_rule(self, rule: ActingRule) -> Self:
        """Return an agent with the same values and another acting rule, for which nothing is calibrated yet."""
        config = replace(self.recipe.evaluation, ways=(rule_name(rule),))
        return replace(
            self,
            recipe=replace(self.recipe, evaluation=config),
            values=lambda _, alpha: self.values(None, alpha).with_rule(rule),
            calibrated={},
            reports={},
        )

    def with_calibration_episodes(self, episodes: int) -> Self:
        """Return an agent with the same values and another budget, for which nothing is calibrated yet."""
        searches = self.recipe.experience.source == "online"
        config = replace(self.recipe.evaluation, calibration=episodes, calibration_steps=None, searches=searches)
        return replace(self, recipe=replace(self.recipe, evaluation=config), calibrated={}, reports={})

    # Measuring.

    @property
    def measurer(self) -> RunMeasurer:
        """The measurer plays the run's fresh episodes. Do not keep it, since it holds the provenance as it is now."""
        return self.measurer_class(self.problem, self.recipe, self.optimum, self.provenance)

    def warn_if_slow(self, objective: Objective, episodes: int, training_steps: int = 0) -> None:
        """Warn with an estimate of the time for training, calibration and measuring, if the environment is slow."""
        self.measurer.warn_if_slow(episodes, training_steps, will_calibrate=objective not in self.calibrated)

    def measure(
        self, objective: Objective, episodes: int | None = None, seed: int | None = None, calibrating: bool = True
    ) -> tuple[RunReport, Measurement]:
        """Calibrate, play fresh episodes, and return the report with the measurement behind it.

        By default the number of episodes and the seed are the run's own.
        """
        self.drop_stale_results()
        if episodes is None:
            episodes = self.measurer.episodes_for(objective.alpha)
        if seed is None:
            seed = self.recipe.seed
        self.check_level(objective)

        predicted = objective.forecast(self.values(None, objective.alpha), self.starts).value
        calibration = self.choose_rule(objective, calibrating and self.measurer.calibrates(episodes))
        player = self.player(objective, calibration.choice)
        measured = self.measurer.measure(player, objective, predicted, episodes, seed)

        values = self.values(None, objective.alpha)
        check = check_prediction(
            predicted, measured, objective, values, self.starts, self.problem, self.recipe, self.optimum
        )
        report = RunReport(
            **(measured.metrics | self.training_metrics),
            **self._policy_metrics(calibration, player),
            overestimates=check.above_measurement or check.exact.too_high,
            underestimates=check.exact.too_low,
            w1=check.exact.w1,
        )
        is_the_runs_policy = objective in self.calibrated or not self.can_calibrate(objective)
        if episodes and is_the_runs_policy:
            self.reports[objective] = report
        warn_of_findings(report, check, objective)
        return report, measured

    def _policy_metrics(self, calibration: CalibrationResult, player: Player) -> JsonObject:
        """Return the fields of a report that say which policy was played, and how it was learned and calibrated."""
        learning = self.recipe.learning
        return {
            "run_dir": str(self.directory),
            "algo": learning.algo,
            "time_index": self.recipe.q_function.time_index == "on",
            "samples": learning.samples or 0,
            "next_samples": learning.next_samples or learning.samples,
            "acting": calibration.choice.rule,
            "first_target": player.first_target,
            "price": calibration.choice.price,
            "calibration_episodes": calibration.episodes,
            "calibration_steps": calibration.steps,
            "limit_met": calibration.within_limit,
        }
