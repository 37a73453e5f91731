"""From learned values to a calibrated policy, and to its report."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, Self

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.envs.problem import Problem, Starts
from varq_torch.evaluation.calibration import Calibrated, calibrate, is_enough, predicted_aims
from varq_torch.evaluation.exact_check import check_values
from varq_torch.evaluation.history import History, Sightings
from varq_torch.evaluation.limits import budget_for_a_limit, calibrate_to_a_limit, warn_if_unmet
from varq_torch.evaluation.report import Report, RunReport, against_the_limit, measure, noted, with_bounds_from
from varq_torch.evaluation.risks import Chance, Risk, risk_of
from varq_torch.evaluation.rollout import Episodes, fresh_episodes
from varq_torch.evaluation.trials import Aim
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.player import Player
from varq_torch.policies.policy import Policy
from varq_torch.policies.rules import ActingRule, name_of
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, warn
from varq_torch.support.levels import Grid
from varq_torch.support.returns import Distribution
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

    def note(self, **figures: Any) -> None:
        """What every later report tells of training."""
        self.spent = self.spent | figures

    def risk(self, alpha: float | None = None) -> Risk:
        return risk_of(self.recipe, alpha)

    def can_calibrate(self, risk: Risk) -> bool:
        play = self.recipe.play
        return risk.limit is not None or is_enough(
            play.calibration, risk.alpha, play.ways, self.recipe.constants.calibration
        )

    def aim(self, risk: Risk, calibrating: bool) -> Calibrated:
        """The way to act and the first target: chosen on simulated episodes, or else as the values predict."""
        calibrating = calibrating and self.can_calibrate(risk)
        if calibrating and risk in self.calibrated:
            return self.calibrated[risk]
        play, forecast = self.recipe.play, risk.forecast(self.values(None, risk.alpha), self.starts)
        if not calibrating:
            return Calibrated(predicted_aims(play.ways, forecast, risk.alpha, self.recipe.constants.calibration)[0])
        if risk.limit is not None:
            self.calibrated[risk] = self._within_the_limit(risk, forecast.spread or abs(forecast.target) or 1.0)
            return self.calibrated[risk]
        values = {way: self.values(way, risk.alpha) for way in play.ways}
        self.calibrated[risk] = calibrate(
            self.problem,
            lambda aim: self.player(risk, aim, values[aim.way]),
            risk,
            forecast,
            play,
            self.recipe.seed,
            self.on_progress,
            mildest=self.recipe.shape.tail is not None,
            constants=self.recipe.constants.calibration,
        )
        return self.calibrated[risk]

    def _within_the_limit(self, risk: Risk, spread: float) -> Calibrated:
        before, safest = self.problem.env_steps, self.aim(replace(risk, limit=None), calibrating=True).aim
        values, play = cache(self.values), budget_for_a_limit(self.recipe.play, self.problem, risk.alpha)
        chosen = calibrate_to_a_limit(
            self.problem,
            lambda aim: self.player(risk, aim, values(aim.way, risk.alpha)),
            risk,
            safest,
            spread,
            play,
            self.recipe.seed,
        )
        return replace(chosen, steps=self.problem.env_steps - before)

    def player(self, risk: Risk, aim: Aim, values: LearnedValues | None = None) -> Player:
        target, reset = None if aim.way == "markov" else aim.target, self.recipe.play.target == "reset"
        values = (values or self.values(aim.way, risk.alpha)).priced(aim.price)
        return Player(values, self.problem.discounting.gamma, target, reset)

    def policy(self, risk: Risk, calibrating: bool) -> Policy:
        player = self.player(risk, self.aim(risk, calibrating).aim)
        values: Any = player.values
        values.frozen = False  # its user may change the Q-function
        rules = tuple(self.values(way, risk.alpha).way for way in self.recipe.play.ways)
        report = self.reports.get(risk) if calibrating or risk not in self.calibrated else None
        notes = {"run": {"name": self.directory.name, "seed": self.recipe.seed}, "measured": noted(report)}
        return Policy(values.chooser.task, player, replace(risk.goal(rules), notes=notes))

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
        shape, ladder = self.recipe.shape, self.values(None, risk.alpha).chooser.ladder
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
        if copies := problem.copies:
            calibration = self.recipe.play.calibration_steps if episodes and risk not in self.calibrated else 0
            budget = None if copies.length else self.recipe.play.measuring_steps
            measuring = 0 if problem.model else budget or episodes * (copies.length or copies.horizon)
            copies.meter.expect(training=training, calibration=calibration or 0, measuring=measuring)

    def episodes_for(self, alpha: float) -> int:
        """Uneven cells serve far lower levels than the run's own, and those need more."""
        episodes, recipe = self.default_episodes(), self.recipe
        more = min(enough_episodes(alpha), math.ceil(episodes * (recipe.alpha / alpha))) if recipe.shape.tail else 0
        return max(episodes, more)

    def calibrates(self, episodes: int) -> bool:
        """With nothing to measure, calibration waits until a policy is asked for."""
        return episodes > 0

    def played(self, player: Player) -> tuple[Problem, Player]:
        """Where fresh episodes are played, and by what."""
        return self.problem.test or self.problem, player

    def figures(
        self, player: Player, risk: Risk, predicted: float, episodes: int, seed: int
    ) -> tuple[dict[str, Any], np.ndarray]:
        problem, test = self.problem, self.problem.test
        seen = Sightings(self.histories) if self.histories or (test and not test.model) else None
        if test and episodes and not test.playable:
            raise InputError(
                f"The run is measured in {test.name}. Pass that again: --test-env, or test_env= in Python."
            )
        optimum = (risk.optimum(test) if test.model else None) if test else self.optimum
        figures, returns = measure(
            *self.played(player), risk, predicted, episodes, seed, [optimum] if optimum else [], seen
        )
        if seen and episodes and seen.repeat_training():
            figures["repeats_training"] = True
            warn(
                "The measured episodes repeat data that training saw, so the policy may have learned it by heart, and "
                "neither the figures nor the bound speak of other days. Keep a later stretch apart, as --test-env.",
                stacklevel=4,
            )
        if test:
            figures |= ({} if problem.record else problem.describe()) | {"test_env": test.name}
            if seen and episodes and (distinct := int(seen.distinct_share() * episodes)) < figures["episodes"]:
                figures = with_bounds_from(figures, returns, risk, max(distinct, 1))  # they share their days
            training = None
            if episodes and problem.playable and not problem.record:
                training = fresh_episodes(problem, player, len(returns), seed, risk.alpha)
                figures |= self._in_training(training.returns, risk, returns)
                figures["overestimates"] = _overestimates(predicted, training.returns, risk)
            if figures.get("cut_episodes") and test.horizon_given:
                self._warn_of_longer_test(test, training)
        return against_the_limit(figures, risk), returns

    def _warn_of_longer_test(self, test: Problem, training: Episodes | None) -> None:
        """The horizon has stopped episodes of the test. That is no news if it was given, and stops training's alike."""
        own, tested = (each.copies and each.copies.time_limit for each in (self.problem, test))
        if (tested and tested != own) or (training and not training.cut) or not self.problem.horizon_given:
            lasts = f"last up to {tested:,} steps" if tested else "go on"
            warn(
                f"The episodes of {test.name} {lasts}, and are stopped at the run's horizon, "
                f"{test.discounting.steps:,} steps. What they would earn later is left out of every figure."
            )

    def _in_training(self, returns: np.ndarray, risk: Risk, tested: np.ndarray) -> dict[str, Any]:
        sample, gap = Distribution.of(returns), risk.score(returns, 2) - risk.score(tested, -2)
        # Only recorded data can be learned by heart. A simulator's policy that earns less elsewhere is under stress.
        replays = bool(self.histories or (self.problem.copies and self.problem.copies.in_turn))
        if overfits := replays and bool(
            gap > 0.25 * (0.5 if isinstance(risk, Chance) else tested.std()) + 1e-9 * abs(risk.of(tested))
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
    ) -> tuple[RunReport, np.ndarray]:
        """Calibrate, then play fresh episodes. Gives the report and their returns."""
        recipe, alpha = self.recipe, risk.alpha
        episodes = self.episodes_for(alpha) if episodes is None else episodes
        seed = recipe.seed if seed is None else seed
        self.check_level(risk)
        predicted = risk.forecast(self.values(None, alpha), self.starts).value
        player = self.player(risk, (chosen := self.aim(risk, calibrating and self.calibrates(episodes))).aim)
        figures, returns = self.figures(player, risk, predicted, episodes, seed)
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
            warn(
                f"The values overestimate: they predict a {risk.label} of {predicted:.4g}, and the policy "
                f"earns {report.training_objective or report.objective:.4g}. Trust the measured figure; more --effort "
                "usually narrows the gap.",
                stacklevel=3,
            )
        elif exact.warning:
            warn(exact.warning, stacklevel=3)
        return report, returns


def _overestimates(predicted: float, returns: np.ndarray, risk: Risk) -> bool:
    """Beyond sampling error, by a tenth of the returns' deviation and by 1% of their size."""
    if not len(returns) or risk.limit is not None:
        return False
    at_most, deviation = risk.score(returns, caution=-2), 0.5 if isinstance(risk, Chance) else returns.std()
    return bool(predicted - at_most > max(0.1 * deviation, 0.01 * abs(at_most)))
