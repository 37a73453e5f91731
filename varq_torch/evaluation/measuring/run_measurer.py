"""`RunMeasurer` decides where a run's policy is measured and on how many episodes, and compares test with training."""

import math
from dataclasses import dataclass, replace

import numpy as np

from varq_torch.config.recipe import Recipe
from varq_torch.envs.history.periods import TEST, TRAINING
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.measuring.backtest import independent_sample
from varq_torch.evaluation.measuring.measurer import Measurement, measure
from varq_torch.evaluation.measuring.paired import sample_statistics
from varq_torch.evaluation.optimum import solve_optimum
from varq_torch.evaluation.rollout import Episodes, fresh_episodes
from varq_torch.exceptions import EnvWarning, LearningWarning
from varq_torch.policies.objectives import Objective
from varq_torch.policies.player import Player
from varq_torch.policies.provenance import Provenance
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, warn
from varq_torch.support.returns import ROUNDING
from varq_torch.support.types import JsonObject
from varq_torch.tabular.reference import Optimum

_OVERFITTING_GAP = 0.25  # in standard deviations of the test's episodes, beyond the sampling error of both sides


@dataclass(frozen=True)
class RunMeasurer:
    """A run's measurer plays fresh episodes in the test environment if there is one, and else where the run trained.

    Attributes:
        problem: What the run was trained on, with its test environment if it has one.
        recipe: The run's resolved settings.
        optimum: The bounds on the optimum of the training problem, if its model is known.
        provenance: What the run knows beside its weights.
    """

    problem: Problem
    recipe: Recipe
    optimum: Optimum | None
    provenance: Provenance

    def default_episodes(self) -> int:
        """Return the number of episodes on which the run's own level is measured by default."""
        steps = self.recipe.evaluation.measuring_steps
        if steps is None:
            return self.recipe.evaluation.episodes
        return max(self.problem.measured_episodes(steps=steps), enough_episodes(self.recipe.alpha))

    def episodes_for(self, alpha: float) -> int:
        """Return the number of episodes on which the level `alpha` is measured by default."""
        episodes = self.default_episodes()
        if not self.recipe.q_function.tail:
            return episodes
        # A grid that is finer in the tail serves far lower levels than the run's own, and those need more episodes.
        with_equal_tail = math.ceil(episodes * (self.recipe.alpha / alpha))
        return max(episodes, min(enough_episodes(alpha), with_equal_tail))

    def calibrates(self, episodes: int) -> bool:
        """Return whether to calibrate before measuring. With no episodes, that waits until a policy is asked for."""
        return episodes > 0

    def placed(self, player: Player) -> tuple[Problem, Player]:
        """Return the problem in which fresh episodes are played, and the player as it acts there."""
        return self.problem.test or self.problem, player

    def warn_if_slow(self, episodes: int, training_steps: int, will_calibrate: bool) -> None:
        """Tell the environment's pool how many steps are to come, so that it warns if they will take long."""
        problem = self.problem
        if problem.test and not training_steps:
            problem = problem.test
        pool = problem.pool
        if not pool:
            return

        config = self.recipe.evaluation
        calibration_steps = 0
        if episodes and will_calibrate and config.calibration_steps:
            calibration_steps = config.calibration_steps

        measuring_steps: float
        if problem.model:
            measuring_steps = 0
        elif pool.facts.mean_length:
            measuring_steps = episodes * pool.facts.mean_length
        elif config.measuring_steps:
            measuring_steps = config.measuring_steps
        else:
            measuring_steps = episodes * pool.horizon
        pool.meter.expect(training=training_steps, calibration=calibration_steps, measuring=measuring_steps)

    def measure(self, player: Player, objective: Objective, predicted: float, episodes: int, seed: int) -> Measurement:
        """Measure a player. With a test environment, also measure it where it was trained, for comparison."""
        test = self.problem.test
        if test and episodes and not test.playable:
            raise InputError(
                f"The run is measured in {test.name}. Pass that again: --test-env, or test_env= in Python."
            )
        optima = self._optima(objective)
        problem, placed_player = self.placed(player)
        measured = measure(problem, placed_player, objective, predicted, episodes, seed, optima, self.provenance)
        if not test:
            return self._with_training_period(measured, player, objective, seed)
        return self._with_training(measured, test, player, objective, episodes, seed)

    def _optima(self, objective: Objective) -> list[Optimum]:
        """Return the bounds on the optimum where the policy is measured, or nothing if that model is unknown."""
        test = self.problem.test
        if not test:
            return [self.optimum] if self.optimum else []
        if test.model:
            return [solve_optimum(objective, test)]
        return []

    def _with_training_period(
        self, tested: Measurement, player: Player, objective: Objective, seed: int
    ) -> Measurement:
        """Add to the backtest of a history's test period how the same player does on its training period."""
        if not tested.backtest or tested.backtest.periods.reported.name != TEST:
            return tested
        training = fresh_episodes(self.problem.reporting(TRAINING), player, 1, seed, objective.alpha).returns
        metrics = tested.metrics | self._training_metrics(training, tested.returns, objective)
        return replace(tested, metrics=metrics, training_returns=training)

    def _with_training(
        self, tested: Measurement, test: Problem, player: Player, objective: Objective, episodes: int, seed: int
    ) -> Measurement:
        """Add to a test's measurement how the same player does in the training environment, if that can be played."""
        problem = self.problem
        metrics = dict(tested.metrics)
        if not problem.record:
            metrics.update(problem.describe())
        metrics["test_env"] = test.name

        training = None
        if episodes and problem.playable and not problem.record:
            where_trained = replace(problem, test=None).reporting(TRAINING) if problem.periods else problem
            training = fresh_episodes(where_trained, player, len(tested.returns), seed, objective.alpha)
            metrics.update(self._training_metrics(training.returns, tested.returns, objective))
        if metrics.get("cut_episodes") and test.horizon_given:
            self._warn_of_longer_test(test, training)
        return replace(tested, metrics=metrics, training_returns=training.returns if training else None)

    def _training_metrics(self, training: np.ndarray, tested: np.ndarray, objective: Objective) -> JsonObject:
        """Return the report's fields for the returns in the `training` environment, and warn of overfitting."""
        overfits = self._overfits(training, tested, objective)
        if overfits:
            where = "environment" if self.problem.test else "period"
            warn(
                f"The policy's {objective.label} is {objective.of(training):.4g} where it was trained, and only "
                f"{objective.of(tested):.4g} in the test {where}. It has learned what does not carry over.",
                LearningWarning,
                stacklevel=6,
            )
        statistics = sample_statistics(training, objective.alpha)
        return {
            "training_objective": objective.of(training),
            "training_var": statistics["var"],
            "training_cvar": statistics["cvar"],
            "training_mean": statistics["mean"],
            "overfits": overfits,
        }

    def _overfits(self, training: np.ndarray, tested: np.ndarray, objective: Objective) -> bool:
        """Return whether training replayed recorded data, and the policy does far better on those than in the test."""
        # Only recorded data can be memorised. If a simulator's policy earns less elsewhere, that is a stress test.
        pool = self.problem.pool
        periods = self.problem.periods
        replays = periods or self.provenance.histories or (pool and pool.sequential)
        if not replays:
            return False
        if periods:
            training = independent_sample(training, periods.horizon, objective.alpha)
            tested = independent_sample(tested, periods.horizon, objective.alpha)
        gap = objective.score(training, 2) - objective.score(tested, -2)
        return bool(gap > _OVERFITTING_GAP * objective.deviation(tested) + ROUNDING * abs(objective.of(tested)))

    def _warn_of_longer_test(self, test: Problem, training: Episodes | None) -> None:
        """Warn that the horizon stopped the test's episodes, unless the user chose it and it stops training's alike."""
        training_limit = self.problem.pool.facts.time_limit if self.problem.pool else None
        test_limit = test.pool.facts.time_limit if test.pool else None
        has_other_limit = test_limit and test_limit != training_limit
        training_ends_in_time = training and not training.cut
        if has_other_limit or training_ends_in_time or not self.problem.horizon_given:
            lasts = f"last up to {test_limit:,} steps" if test_limit else "go on"
            warn(
                f"The episodes of {test.name} {lasts}, and are stopped at the run's horizon, "
                f"{test.discounting.steps:,} steps. What they would earn later is left out of every figure.",
                EnvWarning,
            )
