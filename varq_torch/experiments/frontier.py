"""`varq frontier`: what each level costs."""

import os
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Unpack

import numpy as np

from varq_torch.config.keywords import several, show_keywords
from varq_torch.config.settings import FrontierKeywords, FrontierSettings, SolveSettings
from varq_torch.envs.make import make_problem
from varq_torch.envs.problem import MODEL_EPISODES, Problem
from varq_torch.evaluation.methods import Method
from varq_torch.evaluation.report import measure
from varq_torch.evaluation.risks import RISKS, VaR
from varq_torch.evaluation.shortfall_method import ShortfallMethod
from varq_torch.experiments.frontier_figure import NEUTRAL, draw_frontier
from varq_torch.experiments.tables import Row, markdown, short_number, write_rows
from varq_torch.support.errors import InputError
from varq_torch.support.files import write_file
from varq_torch.support.progress import stage
from varq_torch.support.returns import Distribution
from varq_torch.training.folder import claim

if TYPE_CHECKING:
    from varq_torch.api.run import Run

_OF_A_MODEL = ("risk", "env_kwargs", "start", "outcome", "gamma", "horizon")
_FIGURES = ("var", "var_lower_bound", "cvar", "cvar_lower_bound", "mean", "episodes")
_PERCENTILES = (1, 5, 10, 25, 50, 75, 90, 99)


@dataclass(frozen=True)
class Frontier:
    out: str
    csv: str
    figure: str
    rows: list[Row]  # those of the CSV file
    table: str  # Markdown


class _Point(NamedTuple):
    policy: str
    alpha: float
    play: Callable[[], tuple[dict[str, Any], np.ndarray]]  # gives the report's fields and the returns


def frontier(
    *runs: "Run | str | os.PathLike[str]", progress: bool = False, **settings: Unpack[FrontierKeywords]
) -> Frontier:
    """Measure each level's policy, of `runs` or solved for `env`. The keywords are the flags of `varq frontier`."""
    checked = FrontierSettings.of(**settings)
    alphas = sorted(set(several(checked.alpha)))
    if checked.episodes == 0:
        raise InputError("A frontier needs at least one episode to measure on.")
    problem, points = _of_runs(runs, alphas, checked) if runs else _of_model(alphas, checked)
    if problem.model and NEUTRAL not in {point.policy for point in points}:
        points += _solved(NEUTRAL, Method(problem, SolveSettings(method="mean")), VaR, problem, alphas, checked)
    out, rows, samples = claim(checked.out, "frontier"), list[Row](), []
    with stage("Measuring", progress, len(points)) as advance, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The values overestimate")  # only what is measured is shown
        for point in sorted(points, key=lambda point: point.alpha):
            figures, returns = point.play()
            samples.append(sample := Distribution.of(returns))
            spread = {f"percentile_{each}": sample.var(each / 100) for each in _PERCENTILES}
            rows.append(
                {"alpha": point.alpha, "policy": point.policy} | {name: figures[name] for name in _FIGURES} | spread
            )
            advance(len(rows))
    write_rows(out / "frontier.csv", rows)
    write_file(out / "frontier.png", draw_frontier(problem.name, rows, samples))
    shown = ("var", "cvar", "mean", "percentile_1", "percentile_50", "percentile_99")
    lines = [[f"{row['alpha']:g}", row["policy"], *(short_number(row[name]) for name in shown)] for row in rows]
    table = markdown(["α", "Policy", "VaR", "CVaR", "Mean", "1%", "Median", "99%"], lines)
    return Frontier(str(out), str(out / "frontier.csv"), str(out / "frontier.png"), rows, table)


show_keywords(frontier, FrontierSettings)


def _of_model(alphas: list[float], settings: FrontierSettings) -> tuple[Problem, list[_Point]]:
    if settings.env is None or settings.model or settings.algo or settings.acting:
        raise InputError(
            "Name one or more runs, or a known model with --env. --model, --algo and --acting are for runs."
        )
    solving = SolveSettings(env=settings.env, **{name: getattr(settings, name) for name in _OF_A_MODEL[1:]})
    problem, points = make_problem(solving), []
    for name in dict.fromkeys(several(settings.risk) if settings.risk else RISKS):
        method = (ShortfallMethod if name == "cvar" else Method)(problem, solving)
        points += _solved(f"best {RISKS[name].label}", method, RISKS[name], problem, alphas, settings)
    return problem, points


def _solved(
    name: str, method: Any, kind: Any, problem: Problem, alphas: list[float], settings: FrontierSettings
) -> list[_Point]:
    def play(alpha: float) -> tuple[dict[str, Any], np.ndarray]:
        player, episodes = method.player(kind(alpha))[0], settings.episodes or MODEL_EPISODES
        with problem.playing():
            return measure(problem, player, kind(alpha), None, episodes, settings.seed, [])

    return [_Point(name, alpha, partial(play, alpha)) for alpha in alphas]


def _of_runs(runs: tuple[Any, ...], alphas: list[float], settings: FrontierSettings) -> tuple[Problem, list[_Point]]:
    from varq_torch.api.load import load  # a model needs no torch
    from varq_torch.api.run import Run, agent_of
    from varq_torch.training.devices import seeded_torch
    from varq_torch.training.parts import Parts
    from varq_torch.training.runs import read_plan

    if idle := [name for name in _OF_A_MODEL if getattr(settings, name) is not None]:
        raise InputError(f"--{idle[0].replace('_', '-')} is for a model. A run brings its own.")

    def opened(run: Any) -> Run:
        return load(
            run,
            **Parts.of(settings).used_by(read_plan(Path(run))[1]).given(),
            env=settings.env,
            test_env=settings.test_env,
            test_env_kwargs=settings.test_env_kwargs,
        )

    def play(agent: Any, alpha: float) -> tuple[dict[str, Any], np.ndarray]:
        with agent.problem.playing(), seeded_torch(agent.recipe):
            report, returns = agent.measure(agent.risk(alpha), episodes, settings.seed)
        return vars(report), returns

    agents, points = [agent_of(run if isinstance(run, Run) else opened(run)) for run in runs], list[_Point]()
    first, episodes = (
        agents[0].problem,
        settings.episodes or max(agent.default_episodes() for agent in agents) or 2000,
    )
    for agent in agents:
        recipe, problem = agent.recipe, agent.problem
        same = not first.model or first.model.same_as(problem.model)
        facts = [
            (each.describe(), each.copies and each.copies.arguments, each.interface.observation_space)
            for each in (problem, first)
        ]
        if facts[0] != facts[1] or not same:
            raise InputError(f"{agent.directory} is for another problem than {agents[0].directory}.")
        if not (problem.test.playable if problem.test else problem.playable and not problem.record):
            raise InputError(f"To measure {agent.directory}, pass its environment again: --env, or env= in Python.")
        name = f"{agent.directory.name} ({'IQN, ' * (recipe.learning.algo == 'iqn')}{agent.risk(recipe.alpha).label})"
        taken = {point.policy for point in points}
        name = NEUTRAL if recipe.learning.distortion == "neutral" and NEUTRAL not in taken else name
        name = str(agent.directory) if name in taken else name
        points += [
            _Point(name, alpha, partial(play, agent, alpha))
            for alpha in ([recipe.alpha] if recipe.for_one_alpha else alphas)
        ]
    return first, points
