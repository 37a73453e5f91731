"""From learned values to a calibrated policy, and to its report."""

import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.calibration.calibrator import Calibrator
from varq_torch.evaluation.calibration.contest import Calibrated
from varq_torch.evaluation.calibration.limits import warn_if_unmet
from varq_torch.evaluation.calibration.trials import Aim, Budget
from varq_torch.evaluation.measuring.exact_check import check_values
from varq_torch.evaluation.measuring.history import History
from varq_torch.evaluation.measuring.measurer import Measurement, measure
from varq_torch.evaluation.report import Report, RunReport, noted
from varq_torch.evaluation.risks import Chance, Risk, risk_of
from varq_torch.evaluation.rollout import Episodes, fresh_episodes
from varq_torch.nn.base import state_digest
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.policies.provenance import Provenance
from varq_torch.policies.rules import ActingRule, name_of
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, warn
from varq_torch.support.levels import Grid
from varq_torch.support.returns import ROUNDING, Distribution
from varq_torch.tabular.reference import Optimum


@dataclass
class Agent:
    problem: Problem
    recipe: Recipe
    values: Callable[[str | None, float], LearnedValues]  # for a way to act, by default the first, and a level
    starts: Starts
    directory: Path = Path()
    optimum: Optimum | None = None
    spent: dict[str, Any] = field(default_factory=dict)  # the report's fields that tell of training
    calibrated: dict[Risk, Calibrated] = field(default_factory=dict)
    reports: dict[Risk, Report] = field(default_factory=dict)  # the latest of each calibrated policy
    on_progress: Callable[[float], None] | None = None  # gets the share of calibration that is done
    histories: list[History] = field(default_factory=list)  # that training, or an earlier run's, replayed
    weights: str | None = None  # the digest of those that the `reports` are for

    def note(self, **figures: Any) -> None:
        """What every later report tells of training."""
        self.spent = self.spent | figures

    def risk(self, alpha: float | None = None) -> Risk:
        return risk_of(self.recipe, alpha)

    @property
    def provenance(self) -> Provenance:
        """What the run knows beside its weights."""
        problem = self.problem
        pool = problem.pool
        home = problem.test or problem
        return Provenance(
            known_loss=pool.known_loss if pool else 0.0,
            histories=tuple(map(vars, self.histories)),
            calibration_constants=asdict(self.recipe.constants.calibration),
            searches=self.recipe.play.searches,
            independent=bool(pool and pool.independent),
            patience=pool.patience if pool else None,
            max_envs=pool.most if pool else None,
            threads=self.recipe.threads,
            home=home if home.playable and not home.record else None,
        )

    def calibrator(self, alpha: float) -> Calibrator:
        play = self.recipe.play
        return Calibrator(
            self.problem,
            self.starts,
            lambda way: self.values(way, alpha),
            play.ways,
            Budget(play.calibration, play.calibration_steps),
            searches=play.searches,
            reset=play.target == "reset",
            seed=self.recipe.seed,
            constants=self.recipe.constants.calibration,
            on_progress=self.on_progress,
        )

    def can_calibrate(self, risk: Risk) -> bool:
        return self.calibrator(risk.alpha).has_enough(risk)

    def aim(self, risk: Risk, calibrating: bool) -> Calibrated:
        """The way to act and the first target: chosen on simulated episodes, or else as the values predict."""
        calibrator = self.calibrator(risk.alpha)
        if not (calibrating and calibrator.has_enough(risk)):
            return calibrator.predicted(risk)
        if risk not in self.calibrated:
            self.calibrated[risk] = calibrator.calibrated(risk, partial(self.aim, calibrating=True))
        return self.calibrated[risk]

    def player(self, risk: Risk, aim: Aim, values: LearnedValues | None = None) -> Player:
        return self.calibrator(risk.alpha).player(aim, values)

    def follow_weights(self) -> None:
        """Forget what was measured, and any limit that was kept, if the weights have changed since."""
        now = state_digest(self.values(None, self.recipe.alpha).chooser.q)
        if self.weights not in (None, now):
            self.reports = {}
            self.calibrated = {risk: each for risk, each in self.calibrated.items() if risk.limit is None}
        self.weights = now

    def policy(self, risk: Risk, calibrating: bool) -> Policy:
        self.follow_weights()
        player = self.player(risk, self.aim(risk, calibrating).aim)
        values: Any = player.values
        values.frozen = False  # its user may change the Q-function
        rules = tuple(self.values(way, risk.alpha).way for way in self.recipe.play.ways)
        report = self.reports.get(risk) if calibrating or risk not in self.calibrated else None
        run = {"name": self.directory.name, "seed": self.recipe.seed}
        notes = {"run": run, "measured": noted(report), "measured_weights": self.weights}
        return Policy(values.chooser.task, player, replace(risk.goal(rules), notes=notes, provenance=self.provenance))

    def acting_by(self, rule: ActingRule) -> Self:
        """The same values with another way to act, for which nothing is calibrated yet."""

        play = replace(self.recipe.play, ways=(name_of(rule),))
        return replace(
            self,
            recipe=replace(self.recipe, play=play),
            values=lambda _, alpha: self.values(None, alpha).acting_by(rule),
            calibrated={},
            reports={},
        )

    def calibrating_on(self, episodes: int) -> Self:
        """The same with another budget, for which nothing is calibrated yet."""
        searches = self.recipe.experience.source == "online"
        play = replace(self.recipe.play, calibration=episodes, calibration_steps=None, searches=searches)
        return replace(self, recipe=replace(self.recipe, play=play), calibrated={}, reports={})

    def check_level(self, risk: Risk) -> None:
        shape = self.recipe.shape
        ladder = self.values(None, risk.alpha).chooser.ladder
        if not isinstance(risk, Chance):
            # Missing the best shortfall by the finest rung w can cost w/α of CVaR: allow 1/16 of a typical return.
            least = None if ladder is None else 16 * (1 - risk.mean_weight) * float(np.abs(ladder[ladder != 0]).min())
            remedy = "Train for that --alpha." if shape.tail else "Raise --quantiles."
            Grid(shape.quantiles, tail=shape.tail).check_level(risk.alpha, remedy, least)

    def default_episodes(self) -> int:
        if (steps := self.recipe.play.measuring_steps) is None:
            return self.recipe.play.episodes
        return max(self.problem.measured_episodes(steps=steps), enough_episodes(self.recipe.alpha))

    def announce(self, risk: Risk, episodes: int, training: int = 0) -> None:
        """Have a slow simulator say how long all this will take."""
        problem = self.problem if training else self.problem.test or self.problem
        if pool := problem.pool:
            calibration = self.recipe.play.calibration_steps if episodes and risk not in self.calibrated else 0
            budget = None if pool.length else self.recipe.play.measuring_steps
            measuring = 0 if problem.model else budget or episodes * (pool.length or pool.horizon)
            pool.meter.expect(training=training, calibration=calibration or 0, measuring=measuring)

    def episodes_for(self, alpha: float) -> int:
        """Uneven cells serve far lower levels than the run's own, and those need more."""
        episodes = self.default_episodes()
        recipe = self.recipe
        more = min(enough_episodes(alpha), math.ceil(episodes * (recipe.alpha / alpha))) if recipe.shape.tail else 0
        return max(episodes, more)

    def calibrates(self, episodes: int) -> bool:
        """With nothing to measure, calibration waits until a policy is asked for."""
        return episodes > 0

    def played(self, player: Player) -> tuple[Problem, Player]:
        """Where fresh episodes are played, and by what."""
        return self.problem.test or self.problem, player

    def measurement(self, player: Player, risk: Risk, predicted: float, episodes: int, seed: int) -> Measurement:
        """Measure where the run is measured. With a test environment, add how the policy does where it was trained."""
        problem = self.problem
        test = problem.test
        if test and episodes and not test.playable:
            raise InputError(
                f"The run is measured in {test.name}. Pass that again: --test-env, or test_env= in Python."
            )
        optimum = self.optimum
        if test:
            optimum = risk.optimum(test) if test.model else None
        optima = [optimum] if optimum else []
        measured = measure(*self.played(player), risk, predicted, episodes, seed, optima, self.provenance)
        if not test:
            return measured
        figures = measured.figures | ({} if problem.record else problem.describe()) | {"test_env": test.name}
        training = None
        if episodes and problem.playable and not problem.record:
            training = fresh_episodes(problem, player, len(measured.returns), seed, risk.alpha)
            figures |= self._in_training(training.returns, risk, measured.returns)
            figures["overestimates"] = _overestimates(predicted, training.returns, risk)
        if figures.get("cut_episodes") and test.horizon_given:
            self._warn_of_longer_test(test, training)
        return replace(measured, figures=figures)

    def _warn_of_longer_test(self, test: Problem, training: Episodes | None) -> None:
        """The horizon has stopped episodes of the test. That is no news if it was given, and stops training's alike."""
        own, tested = (each.pool and each.pool.time_limit for each in (self.problem, test))
        if (tested and tested != own) or (training and not training.cut) or not self.problem.horizon_given:
            lasts = f"last up to {tested:,} steps" if tested else "go on"
            warn(
                f"The episodes of {test.name} {lasts}, and are stopped at the run's horizon, "
                f"{test.discounting.steps:,} steps. What they would earn later is left out of every figure."
            )

    def _in_training(self, returns: np.ndarray, risk: Risk, tested: np.ndarray) -> dict[str, Any]:
        sample = Distribution.of(returns)
        gap = risk.score(returns, 2) - risk.score(tested, -2)
        # Only recorded data can be learned by heart. A simulator's policy that earns less elsewhere is under stress.
        replays = bool(self.histories or (self.problem.pool and self.problem.pool.in_turn))
        if overfits := replays and bool(
            gap > 0.25 * (0.5 if isinstance(risk, Chance) else tested.std()) + ROUNDING * abs(risk.of(tested))
        ):
            warn(
                f"The policy's {risk.label} is {risk.of(returns):.4g} where it was trained, and only "
                f"{risk.of(tested):.4g} in the test environment. It has learned what does not carry over.",
                stacklevel=5,
            )
        figures = {"objective": risk.of(returns), "var": sample.var(risk.alpha), "cvar": sample.cvar(risk.alpha)}
        figures["mean"] = float(returns.mean())
        return {f"training_{name}": value for name, value in figures.items()} | {"overfits": overfits}

    def measure(
        self, risk: Risk, episodes: int | None = None, seed: int | None = None, calibrating: bool = True
    ) -> tuple[RunReport, Measurement]:
        """Calibrate, then play fresh episodes. Return the report, and the measurement behind it."""
        self.follow_weights()
        recipe = self.recipe
        alpha = risk.alpha
        episodes = self.episodes_for(alpha) if episodes is None else episodes
        seed = recipe.seed if seed is None else seed
        self.check_level(risk)
        predicted = risk.forecast(self.values(None, alpha), self.starts).value
        player = self.player(risk, (chosen := self.aim(risk, calibrating and self.calibrates(episodes))).aim)
        measured = self.measurement(player, risk, predicted, episodes, seed)
        figures = dict(measured.figures)
        returns = measured.returns
        # The values speak only of the training environment, and of the policy with the best measure.
        overestimates = figures.pop(
            "overestimates",
            (not self.problem.test or bool(self.problem.record)) and _overestimates(predicted, returns, risk),
        )
        exact = check_values(self.values(None, alpha), self.starts, self.problem, recipe, risk, self.optimum)
        learning = recipe.learning
        report = RunReport(
            **figures | self.spent,
            run_dir=str(self.directory),
            algo=recipe.learning.algo,
            time_index=recipe.shape.time_index == "on",
            acting=chosen.aim.way,
            first_target=player.first_target,
            price=chosen.aim.price,
            calibration_episodes=chosen.episodes,
            calibration_steps=chosen.steps,
            limit_met=chosen.within_limit,
            overestimates=overestimates or exact.too_high,
            underestimates=exact.too_low,
            w1=exact.w1,
            samples=learning.samples or 0,
            next_samples=learning.next_samples or learning.samples,
        )
        if episodes and (risk in self.calibrated or not self.can_calibrate(risk)):
            self.reports[risk] = report
        warn_if_unmet(report)
        if overestimates:
            earned = f"{report.objective:.4g}"
            if report.training_objective is not None:
                earned = f"{report.training_objective:.4g} where it was trained"
            warn(
                f"The values overestimate: they predict a {risk.label} of {predicted:.4g}, and the policy earns "
                f"{earned}. Trust the measured figure; more --effort usually narrows the gap.",
                stacklevel=3,
            )
        elif exact.warning:
            warn(exact.warning, stacklevel=3)
        return report, measured


def _overestimates(predicted: float, returns: np.ndarray, risk: Risk) -> bool:
    """Beyond sampling error, by a tenth of the returns' deviation and by 1% of their size."""
    if not len(returns) or risk.limit is not None:
        return False
    at_most = risk.score(returns, caution=-2)
    deviation = 0.5 if isinstance(risk, Chance) else returns.std()
    return bool(predicted - at_most > max(0.1 * deviation, 0.01 * abs(at_most)))
