"""What a run tells TensorBoard. docs/training.md explains each tag."""

import io
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.utils.tensorboard.summary import hparams

from varq_torch.evaluation.optimum import Optimum
from varq_torch.evaluation.rollout import rollout
from varq_torch.policies.ways import WAYS
from varq_torch.risk import value_at_risk
from varq_torch.seeds import Stream
from varq_torch.training import figures
from varq_torch.training.events import EventLog
from varq_torch.training.loop import Trainer
from varq_torch.training.online import Online
from varq_torch.training.run import RunReport

_LOSS_POINTS = 200
_EVALUATIONS = 20
_EVALUATION_EPISODES = 2000
_EVALUATION_STEPS = 5000  # in a real environment, or a hundredth of training's
_OFTEN_NONE = ("start", "horizon", "eta", "least_reward", "samples", "checkpoint_every")  # a column has one type
_RESULTS = ("predicted", "var", "var_lower_bound", "cvar", "mean", "score", "level_gap", "level_gap_upper")


@dataclass(frozen=True)
class Overlay:
    """A trial's place in an ablation. Its tags end in their level, so that trials overlay."""

    variant: str
    alphas: Sequence[float]  # the trial's
    all_alphas: Sequence[float]


class Board:
    def __init__(
        self,
        folder: Path,
        trainer: Trainer,
        optimum: Optimum | None,
        overlay: Overlay | None,
        state: dict[str, Any] | None,
    ) -> None:
        self._overlay, watched = overlay, overlay.alphas if overlay else ()
        self._trainer, self._agent, self._optimum = trainer, trainer.agent, optimum
        self._endings = {alpha: tag_ending(alpha) for alpha in watched} or {trainer.agent.recipe.alpha: ""}
        self._step = trainer.source.steps
        self._log = EventLog(folder, self._step, state["files"] if state else {})
        self._losses: list[float] = state["losses"] if state else []
        self.env_steps: int = state.get("env_steps", 0) if state else 0  # what the curves' episodes have taken
        self._mark = time.perf_counter(), self._step

    def state(self) -> dict[str, Any]:
        return {"files": self._log.sizes(), "losses": self._losses, "env_steps": self.env_steps}

    def record(self, loss: float) -> None:
        """Take in one update, and write whatever has come due."""
        recipe, before = self._agent.recipe, self._step
        self._step = self._trainer.source.steps
        self._losses.append(loss)

        def due(times: int) -> bool:
            return self._step * times // recipe.steps > before * times // recipe.steps

        if due(_LOSS_POINTS):
            self._scalars({"train/loss": float(np.mean(self._losses)), "train/step_size": recipe.step_size(before)})
            self._losses.clear()
            self._pace()
        if due(_EVALUATIONS):
            self._evaluate(draw=due(2))

    def finish(self, measured: dict[float, tuple[RunReport, np.ndarray]]) -> None:
        for alpha, (report, _) in measured.items():
            results = {f"result/{name}{self._endings[alpha]}": getattr(report, name) for name in _RESULTS}
            self._scalars({tag: value for tag, value in results.items() if value is not None})
        recipe, overlay = self._agent.recipe, self._overlay
        settings = {"variant": overlay.variant} if overlay else {}
        settings |= self._agent.problem.describe() | asdict(recipe) | {"hidden": str(recipe.hidden)}
        # TensorBoard takes the HParams tab's columns from any one run, so each run lists them all.
        endings = map(tag_ending, overlay.all_alphas) if overlay else [""]
        tags = {f"result/{name}{ending}": 0.0 for ending in endings for name in _RESULTS}
        shown = {
            name: str(value) if value is None or name in _OFTEN_NONE else value for name, value in settings.items()
        }
        for summary in hparams(shown, tags):
            self._log.add(self._step, summary)
        report, returns = measured[recipe.alpha]
        if len(returns):
            self._picture("returns", figures.returns_figure(returns, report))

    def _pace(self) -> None:
        (then, step), source = self._mark, self._trainer.source
        self._mark = time.perf_counter(), self._step
        self._scalars({"train/steps_per_second": (self._step - step) / (self._mark[0] - then)})
        if isinstance(source, Online):
            self._scalars({"train/exploration": source.exploration})
            if source.returns:
                self._scalars({"train/episode_return": float(np.mean(source.returns))})
                source.returns.clear()

    def _evaluate(self, draw: bool) -> None:
        agent, recipe, optimum = self._agent, self._agent.recipe, self._optimum
        values = agent.values()
        learned = values.start(agent.starts)
        self._scalars({"values/crossing_rate": values.crossing_rate(agent.starts)})
        if optimum:
            self._scalars({"values/w1_to_dp": learned.distance(optimum.lower)})
        most = (
            _EVALUATION_EPISODES
            if agent.problem.mdp
            else max(4, min(_EVALUATION_STEPS, recipe.steps // 100) // agent.problem.objective.steps)
        )
        for alpha, ending in self._endings.items():
            scalars = {"predicted": (aim := agent.predict(alpha)).target}
            if episodes := min(recipe.episodes, _EVALUATION_EPISODES, most):
                rng = Stream.MONITORING.rng(recipe.seed)
                before = agent.problem.env_steps
                returns = rollout(
                    agent.problem, agent.player(alpha, aim, None if aim.way == "markov" else values), episodes, rng
                ).returns
                self.env_steps += agent.problem.env_steps - before
                if agent.problem.env_steps > before and isinstance(source := self._trainer.source, Online):
                    source.after_other_episodes()
                scalars |= {"var": value_at_risk(returns, alpha), "mean": returns.mean()}
            self._scalars({f"eval/{name}{ending}": value for name, value in scalars.items()})
        if draw:
            self._picture("quantile_function", figures.quantile_figure(learned, optimum, recipe.alpha))
        if draw and (mdp := agent.problem.mdp):
            quantiles = values.quantiles(np.arange(mdp.states), agent.problem.objective.steps)
            actions = (values.way if recipe.acting == "markov" else WAYS["target"]).choose(quantiles, quantiles.best)
            self._picture("greedy_action", figures.actions_figure(actions, mdp))

    def _scalars(self, values: dict[str, float]) -> None:
        self._log.add_scalars(self._step, values)

    def _picture(self, name: str, figure: Figure) -> None:
        canvas, png = FigureCanvasAgg(figure), io.BytesIO()
        canvas.print_png(png)
        self._log.add_png(self._step, f"pictures/{name}", png.getvalue(), *canvas.get_width_height())


def tag_ending(alpha: float) -> str:
    return f"_at_{alpha}"
