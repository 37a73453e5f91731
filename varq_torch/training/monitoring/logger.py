"""What a run tells TensorBoard. docs/reference/training.md explains each tag."""

import io
import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard.summary import hparams

from varq_torch.evaluation.agent import Agent
from varq_torch.evaluation.report import RunReport
from varq_torch.evaluation.rollout import rollout
from varq_torch.policies.rules import ACTING_RULES
from varq_torch.spaces.actions import ContinuousActions
from varq_torch.support.returns import sample_var
from varq_torch.support.seeds import Stream
from varq_torch.training.monitoring import figures
from varq_torch.training.monitoring.events import EventLog
from varq_torch.training.sources.base import Source

_LOSS_POINTS = 200
_EVALUATIONS = 20
_EVALUATION_EPISODES = 2000
_EVALUATION_STEPS = 5000  # in a real environment, or a hundredth of training's
# A column of the HParams tab has one type, and these may be None or lists.
_AS_TEXT = ("start", "horizon", "eta", "least_reward", "samples", "checkpoint_every", "early_kappa", "threshold",
            "estimator", "calibration_steps", "hidden", "ways", "time_paces", "tail", "measuring_steps",
            "warm_start", "fresh_lr", "own", "task", "constants", "next_samples", "distortion_marks")  # fmt: skip
_RESULTS = ("objective", "estimated_var", "predicted", "var", "var_lower_bound", "cvar", "mean", "score", "level_gap",
            "level_gap_upper", "w1")  # fmt: skip


@dataclass(frozen=True)
class Overlay:
    """A trial's place in an ablation. Its tags end in their level, so that trials overlay."""

    variant: str
    alphas: Sequence[float]  # the trial's
    all_alphas: Sequence[float]


class Logger:
    def __init__(self, agent: Agent, source: Source, overlay: Overlay | None, state: dict[str, Any] | None) -> None:
        self._agent = agent
        self._source = source
        self._overlay = overlay
        self._step = source.steps
        self.risks = (
            {alpha: agent.risk(alpha) for alpha in overlay.alphas} if overlay else {agent.recipe.alpha: agent.risk()}
        )
        self._endings = {alpha: tag_ending(alpha) if overlay else "" for alpha in self.risks}
        self._log = EventLog(agent.directory, self._step, state["files"] if state else {})
        self.step_size = agent.recipe.learning.step_size  # a trainer that departs from the recipe puts its own here
        self._written: dict[str, float] = {}
        self._losses: list[float] = state["losses"] if state else []
        self.env_steps: int = state["env_steps"] if state else 0  # what the curves' episodes have taken
        self._mark, self.recent = (time.perf_counter(), self._step), ""  # the latest return, for a progress bar

    def state(self) -> dict[str, Any]:
        return {"files": self._log.sizes(), "losses": self._losses, "env_steps": self.env_steps}

    def record(self, loss: float, metrics: dict[str, float]) -> dict[str, float]:
        """Take in one update, and write whatever has come due. Gives those figures."""
        self._written = {}
        steps = self._agent.recipe.experience.steps
        before = self._step
        self._step = self._source.steps
        self._losses.append(loss)

        def due(times: int) -> bool:
            return self._step * times // steps > before * times // steps

        if due(_LOSS_POINTS):
            (then, step) = self._mark
            self._mark = (time.perf_counter(), self._step)
            news = {"loss": float(np.mean(self._losses)), "step_size": self.step_size(before / steps)}
            news |= {"steps_per_second": (self._step - step) / (self._mark[0] - then)} | self._source.news() | metrics
            self._scalars({f"train/{name}": value for name, value in news.items()})
            self._losses.clear()
            self.recent = f"score {news['episode_return']:.4g}" if "episode_return" in news else self.recent
        if due(_EVALUATIONS):
            self._evaluate(draw=due(2))
        return dict(self._written)

    def finish(self, measured: dict[float, tuple[RunReport, np.ndarray]]) -> None:
        for alpha, (report, _) in measured.items():
            results = {f"result/{name}{self._endings[alpha]}": getattr(report, name) for name in _RESULTS}
            self._scalars({tag: value for tag, value in results.items() if value is not None})
        recipe = self._agent.recipe
        overlay = self._overlay
        settings = {"variant": overlay.variant} if overlay else {}
        settings |= self._agent.problem.describe() | recipe.flat()
        # TensorBoard takes the HParams tab's columns from any one run, so each run lists them all.
        endings = map(tag_ending, overlay.all_alphas) if overlay else [""]
        tags = {f"result/{name}{ending}": 0.0 for ending in endings for name in _RESULTS}
        shown = {name: str(value) if value is None or name in _AS_TEXT else value for name, value in settings.items()}
        for summary in hparams(shown, tags):
            self._log.add(self._step, summary)
        report, returns = measured[recipe.alpha]
        if len(returns):
            self._picture("returns", figures.returns_figure(returns, report))

    def _evaluate(self, draw: bool) -> None:
        agent = self._agent
        problem = self._agent.problem
        recipe = self._agent.recipe
        values = agent.values(None, recipe.alpha)
        before = problem.env_steps
        learned = values.start(agent.starts)
        quantiles_learned = recipe.risk == "var"
        self._scalars({"values/crossing_rate": values.crossing_rate(agent.starts)})
        if agent.optimum and quantiles_learned:
            self._scalars({"values/w1_to_dp": learned.distance(agent.optimum.lower)})
        episodes = min(recipe.play.episodes, _EVALUATION_EPISODES)
        if problem.record and not problem.tabular:  # only a test environment could play them
            episodes = 0
        if not problem.model:
            steps = min(_EVALUATION_STEPS, recipe.experience.steps // 100)
            episodes = min(episodes, max(4, steps // problem.discounting.steps))
        for alpha, ending in self._endings.items():
            aim = agent.aim(risk := self.risks[alpha], calibrating=False).aim
            scalars = {"predicted": risk.forecast(agent.values(None, alpha), agent.starts).value}
            if episodes:
                player = agent.player(risk, aim, None if aim.way == "markov" else values)
                returns = rollout(problem, player, episodes, Stream.MONITORING.rng(recipe.seed)).returns
                scalars |= {"var": sample_var(returns, alpha), "mean": returns.mean(), "objective": risk.of(returns)}
                if not self.recent.startswith("score"):
                    self.recent = f"{risk.label} {scalars['objective']:.4g}"
            self._scalars({f"eval/{name}{ending}": value for name, value in scalars.items()})
        self.env_steps += problem.env_steps - before
        if draw and quantiles_learned:
            self._picture("quantile_function", figures.quantile_figure(learned, agent.optimum, recipe.alpha))
        if draw and quantiles_learned and problem.model:
            quantiles = values.quantiles(np.arange(problem.model.states), problem.discounting.steps)
            way = values.way if recipe.play.acting == "markov" else ACTING_RULES["target"]
            self._picture(
                "greedy_action", figures.actions_figure(way.choose(quantiles, quantiles.best).numpy(), problem.model)
            )

        if draw and isinstance(actions := problem.interface.actions, ContinuousActions):
            start = agent.starts.observation[:1]
            steps = problem.discounting.steps
            amounts = values.decide(start, steps, None, values.quantiles(start, steps).best.numpy()).actions[0]
            levels = values.grid.levels if quantiles_learned else None
            self._picture(
                "greedy_action", figures.amounts_figure(actions.numbers(amounts.astype(float)), levels, actions)
            )

    def _scalars(self, values: dict[str, float]) -> None:
        self._log.add_scalars(self._step, values)
        self._written |= {tag: float(value) for tag, value in values.items()}

    def _picture(self, name: str, figure: Figure) -> None:
        canvas = FigureCanvasAgg(figure)
        png = io.BytesIO()
        canvas.print_png(png)
        self._log.add_png(self._step, f"pictures/{name}", png.getvalue(), *canvas.get_width_height())


def tag_ending(alpha: float) -> str:
    return f"_at_{alpha}"
