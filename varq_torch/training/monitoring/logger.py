"""The logger writes a run's metrics and plots to TensorBoard. docs/reference/training.md explains each tag."""

import io
import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard.summary import hparams

from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.rollout import rollout
from varq_torch.policies.builtin_rules import ACTING_RULES
from varq_torch.policies.learned import LearnedValues
from varq_torch.policies.objectives import ValueKind
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.support.returns import Distribution, sample_var
from varq_torch.support.seeds import Stream
from varq_torch.training.monitoring import plots
from varq_torch.training.monitoring.curve import LearningCurve
from varq_torch.training.monitoring.events import EventLog
from varq_torch.training.storage.checkpoint import State
from varq_torch.training.trainer import Trainer

# In the course of a run, the training metrics are logged, the policy is evaluated and plots are drawn so many times.
_LOSS_POINTS = 200
_EVALUATIONS = 20
_PLOTS = 2

# One evaluation plays at most so many episodes.
_EVALUATION_EPISODES = 2000

# Without a known model it is also held to about so many steps, or to training's steps over the divisor if those are
# fewer. That limit never brings it below the least number of episodes.
_EVALUATION_STEPS = 5000
_EVALUATION_STEPS_DIVISOR = 100
_LEAST_EVALUATION_EPISODES = 4

# A column of the HParams tab has one type, and None is written as text. These settings are None in some runs and a
# number in others, so they are always written as text.
_TEXT_HPARAMS = frozenset({
    "calibration_steps", "checkpoint_every", "early_kappa", "eta", "fresh_lr", "horizon", "least_reward",
    "measuring_steps", "next_samples", "samples", "start", "tail", "threshold",
})  # fmt: skip

# These fields of the final report are logged under "result/".
_RESULT_FIELDS = (
    "objective", "estimated_var", "predicted", "var", "var_lower_bound", "cvar", "mean", "score", "level_gap",
    "level_gap_upper", "w1",
)  # fmt: skip


@dataclass(frozen=True)
class Overlay:
    """This describes one trial of an ablation. Its tags end in their level α, so that TensorBoard overlays the trials.

    Attributes:
        variant: The name of the trial's variant.
        alphas: The levels at which this trial is evaluated.
        all_alphas: The levels of the whole ablation.
    """

    variant: str
    alphas: Sequence[float]
    all_alphas: Sequence[float]


class Logger:
    """A logger records training's metrics, evaluates the uncalibrated policy at intervals, and draws plots.

    Args:
        agent: It plays the policy, and names the folder to write to.
        trainer: It gives the steps so far, the learning rate and the source's metrics.
        overlay: It is given for a trial of an ablation.
        state: What `state` returned, if the run is resumed. Whatever was logged after that is dropped.

    Attributes:
        objectives: The objectives that are evaluated, by their level α.
        env_steps: The steps that the evaluations have taken in the user's environment.
        curve: What those evaluations have measured at the run's own level.
        status: The latest result, as a short text for the progress bar.
    """

    def __init__(self, agent: Agent, trainer: Trainer, overlay: Overlay | None, state: State | None) -> None:
        self._agent = agent
        self._trainer = trainer
        self._overlay = overlay
        self._step = trainer.source.steps
        if overlay:
            self.objectives = {alpha: agent.objective(alpha) for alpha in overlay.alphas}
        else:
            self.objectives = {agent.recipe.alpha: agent.objective()}

        if not state:
            state = {"files": {}, "losses": [], "env_steps": 0, "curve": []}
        self._events = EventLog(agent.directory, self._step, state["files"])
        self._losses: list[float] = state["losses"]  # These are averaged into the next point of the curve.
        self.env_steps: int = state["env_steps"]
        self.curve = LearningCurve(state["curve"], _EVALUATIONS)

        self.status = ""
        self._status_is_episode_return = False
        self._just_logged: dict[str, float] = {}

        # The speed is measured from the last point of the training curves.
        self._last_point_time = time.perf_counter()
        self._last_point_step = self._step

    def state(self) -> State:
        """Flush the event files, and return what a checkpoint keeps of the logger."""
        return {
            "files": self._events.sizes(),
            "losses": self._losses,
            "env_steps": self.env_steps,
            "curve": self.curve.points,
        }

    def record(self, loss: float, metrics: dict[str, float]) -> dict[str, float]:
        """Take in one training step's loss and other metrics, and write whatever has come due.

        Returns:
            The scalars that this call has written, by their tags. After most steps there are none.
        """
        total_steps = self._agent.recipe.experience.steps
        previous_step = self._step
        self._step = self._trainer.source.steps
        self._losses.append(loss)
        self._just_logged = {}

        def is_due(times_per_run: int) -> bool:
            return self._step * times_per_run // total_steps > previous_step * times_per_run // total_steps

        if is_due(_LOSS_POINTS):
            self._log_training(metrics, progress=previous_step / total_steps)
        if is_due(_EVALUATIONS):
            self._evaluate(with_plots=is_due(_PLOTS))
        return dict(self._just_logged)

    def record_results(self, reports: dict[float, RunReport], returns: np.ndarray) -> None:
        """Write the final `reports` by level, the hyperparameters, and a histogram of the run's measured `returns`."""
        for alpha, report in reports.items():
            results = {}
            for name in _RESULT_FIELDS:
                value = getattr(report, name)
                if value is not None:
                    results[f"result/{name}{self._suffix(alpha)}"] = value
            self._log_scalars(results)

        self._log_hparams()
        if len(returns):
            self._log_plot("returns", plots.plot_returns(returns, reports[self._agent.recipe.alpha]))

    def _log_training(self, update_metrics: dict[str, float], progress: float) -> None:
        """Write one point of each training curve."""
        now = time.perf_counter()
        metrics = {
            "loss": float(np.mean(self._losses)),
            "step_size": self._trainer.learning_rate(progress),
            "steps_per_second": (self._step - self._last_point_step) / (now - self._last_point_time),
        }
        metrics.update(self._trainer.source.pop_metrics())
        metrics.update(update_metrics)
        self._log_scalars({f"train/{name}": value for name, value in metrics.items()})

        self._losses.clear()
        self._last_point_time = now
        self._last_point_step = self._step
        if "episode_return" in metrics:
            self.status = f"score {metrics['episode_return']:.4g}"
            self._status_is_episode_return = True

    def _evaluate(self, with_plots: bool) -> None:
        """Write how good the learned values are, and what their uncalibrated policy earns."""
        agent = self._agent
        values = agent.values(None, agent.recipe.alpha)
        env_steps_before = agent.problem.env_steps

        learned = values.start_distribution(agent.starts)
        self._log_scalars({"values/crossing_rate": values.crossing_rate(agent.starts)})
        if agent.optimum and self._learns_quantiles:
            self._log_scalars({"values/w1_to_dp": learned.distance(agent.optimum.lower)})

        episodes = self._evaluation_episodes()
        for alpha in self.objectives:
            self._evaluate_level(alpha, values, episodes)
        self.env_steps += agent.problem.env_steps - env_steps_before

        if with_plots:
            self._log_value_plots(values, learned)

    def _evaluation_episodes(self) -> int:
        """Return how many episodes one evaluation plays at each level."""
        problem = self._agent.problem
        recipe = self._agent.recipe
        if problem.record and not problem.tabular:  # Only a test environment could play this log's policy.
            return 0

        episodes = min(recipe.evaluation.episodes, _EVALUATION_EPISODES)
        if problem.model:
            return episodes
        step_budget = min(_EVALUATION_STEPS, recipe.experience.steps // _EVALUATION_STEPS_DIVISOR)
        affordable = max(_LEAST_EVALUATION_EPISODES, step_budget // problem.discounting.steps)
        return min(episodes, affordable)

    def _evaluate_level(self, alpha: float, values: LearnedValues, episodes: int) -> None:
        """Write the predicted objective at one level, and what the policy earns in so many `episodes`."""
        agent = self._agent
        objective = self.objectives[alpha]
        choice = agent.choose_rule(objective, calibrating=False).choice
        metrics = {"predicted": objective.forecast(agent.values(None, alpha), agent.starts).value}

        if episodes:
            # All levels can share one view of the values, except that a Markov rule depends on its level.
            shared_values = None if choice.rule == "markov" else values
            player = agent.player(objective, choice, shared_values)
            returns = rollout(agent.problem, player, episodes, Stream.MONITORING.rng(agent.recipe.seed)).returns
            metrics["var"] = sample_var(returns, alpha)
            metrics["mean"] = returns.mean()
            metrics["objective"] = objective.of(returns)
            if alpha == agent.recipe.alpha:
                self.curve.add(returns, objective)
            if not self._status_is_episode_return:
                self.status = f"{objective.label} {metrics['objective']:.4g}"

        self._log_scalars({f"eval/{name}{self._suffix(alpha)}": value for name, value in metrics.items()})

    def _log_value_plots(self, values: LearnedValues, learned: Distribution) -> None:
        """Plot the `learned` quantile function at the start, and the greedy actions, as far as the problem allows."""
        agent = self._agent
        problem = agent.problem
        horizon = problem.discounting.steps

        if self._learns_quantiles:
            self._log_plot("quantile_function", plots.plot_quantiles(learned, agent.optimum, agent.recipe.alpha))

        if self._learns_quantiles and problem.model:
            quantiles = values.quantiles(np.arange(problem.model.states), horizon)
            rule = values.rule if agent.recipe.evaluation.acting == "markov" else ACTING_RULES["target"]
            greedy = rule.choose(quantiles, quantiles.best).numpy()
            self._log_plot("greedy_action", plots.plot_discrete_actions(greedy, problem.model))

        actions = problem.interface.actions
        if isinstance(actions, ContinuousActions):
            observation = agent.starts.observation[:1]
            targets = values.quantiles(observation, horizon).best.numpy()
            normalized = values.decide(observation, horizon, None, targets).actions[0]
            greedy = actions.to_env_units(normalized.astype(float))
            levels = values.grid.levels if self._learns_quantiles else None
            self._log_plot("greedy_action", plots.plot_continuous_actions(greedy, levels, actions))

    def _log_hparams(self) -> None:
        """Write the run's row of TensorBoard's HParams tab."""
        settings: dict[str, object] = {}
        if self._overlay:
            settings["variant"] = self._overlay.variant
        settings.update(self._agent.problem.describe())
        settings.update(self._agent.recipe.to_dict())
        for name, value in settings.items():
            if name in _TEXT_HPARAMS or not isinstance(value, bool | int | float | str):
                settings[name] = str(value)

        # TensorBoard takes the tab's columns from any one run, so each run lists those of all levels.
        alphas = self._overlay.all_alphas if self._overlay else self.objectives
        columns = {}
        for alpha in alphas:
            for name in _RESULT_FIELDS:
                columns[f"result/{name}{self._suffix(alpha)}"] = 0.0

        for summary in hparams(settings, columns):
            self._events.add(self._step, summary)

    @property
    def _learns_quantiles(self) -> bool:
        """This is true if the learned values are the best VaR at each level."""
        return self._agent.objective().value_kind is ValueKind.QUANTILES

    def _suffix(self, alpha: float) -> str:
        return tag_suffix(alpha) if self._overlay else ""

    def _log_scalars(self, values: dict[str, float]) -> None:
        self._events.add_scalars(self._step, values)
        for tag, value in values.items():
            self._just_logged[tag] = float(value)

    def _log_plot(self, name: str, figure: Figure) -> None:
        canvas = FigureCanvasAgg(figure)
        png = io.BytesIO()
        canvas.print_png(png)
        width, height = canvas.get_width_height()
        self._events.add_png(self._step, f"pictures/{name}", png.getvalue(), width, height)


def tag_suffix(alpha: float) -> str:
    """Return the ending of an ablation's tags at this level."""
    return f"_at_{alpha}"
