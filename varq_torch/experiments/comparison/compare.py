"""The verb, and its result."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from varq_torch.api.evaluator import Scenario
from varq_torch.api.policies import hand_rule
from varq_torch.api.run import agent_of
from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import CompareSettings, ProblemSettings
from varq_torch.evaluation.measuring.paired import MEASURES, intervals_of
from varq_torch.experiments import page
from varq_torch.experiments.comparison.candidates import Candidate, entrants_of, home_of, leader_of, places_of
from varq_torch.experiments.comparison.playing import Played, play
from varq_torch.experiments.comparison.report import Curve, figures_table, render_page
from varq_torch.experiments.display import Row, markdown, write_rows
from varq_torch.experiments.limit_curve import limit_rows, takes_a_limit
from varq_torch.experiments.results_folder import results_folder
from varq_torch.policies.policy import Policy
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, warn, warn_of_upper_tail
from varq_torch.support.files import write_file
from varq_torch.support.progress import stage

if TYPE_CHECKING:
    import pandas

_EPISODES = 20_000
_FILES = ("compare.csv", "limits.csv", "report.html")
_SHARED = {"alpha", "gamma", "horizon", "max_envs"}  # the settings of a comparison that all its policies play by
_REPORTED = ("var_lower_bound", "cvar_lower_bound", "alpha", "episodes", "independent_draws")


@dataclass(frozen=True, repr=False)
class Comparison:
    """What `compare` found. It prints as a short table, and shows as one in a notebook.

    Attributes:
        rows: Those of `compare.csv`, each a dictionary: one for each scenario and policy.
        returns: Each episode's return, as `returns[scenario][policy]`. Equal places met the same random draws.
        out: The folder.
        csv: The path of `compare.csv`.
        html: That of `report.html`.
        warnings: Those that came up, which the page lists too.

    Examples:
        >>> import varq_torch
        >>> result = varq_torch.compare({"left": lambda state: 0}, env="riverswim", horizon=3, episodes=100)
        >>> result.returns["base"]["left"].shape
        (100,)
    """

    rows: list[Row]
    returns: dict[str, dict[str, np.ndarray]] = field(compare=False)
    out: str
    csv: str
    html: str
    warnings: list[str]

    def frame(self) -> "pandas.DataFrame":
        """The `rows` as a pandas frame."""
        try:
            import pandas
        except ImportError:
            raise InputError("A frame needs pandas. Install that, or read `rows`.") from None
        return pandas.DataFrame(self.rows)

    def __repr__(self) -> str:
        return f"{markdown(*figures_table(self.rows, ' ')[0])}{self._legend}\nPage: {self.html}\nCSV:  {self.csv}"

    def _repr_html_(self) -> str:
        return page.table(*figures_table(self.rows, " ")) + page.tagged("p", f"{self._legend} Page: {self.html}")

    @property
    def _legend(self) -> str:
        first = self.rows[0]
        text = f"α = {first['alpha']:g}, on {first['episodes']:,} episodes."
        draws = min(row.get("independent_draws") or row["episodes"] for row in self.rows)
        if draws < first["episodes"]:
            text += f" They come from {draws:,} independent draws."
        if any(row["policy"] != first["policy"] for row in self.rows):
            text += f" In brackets, the gain over {first['policy']}, and its 95% interval."
        return text


@dataclass(frozen=True)
class _Arguments:
    policies: Mapping[str, Any] | Sequence[Any] | Any
    """A dictionary from names to policies, a list of them, or just one. Each is a run, its folder, one of our
    policies, a function from one observation to an action, a `batched` one, a torch module, a model with
    Stable-Baselines3's `predict`, an object with `start` and `step`, or "rule" for a built-in task's hand rule. The
    first is the one to beat."""


@dataclass(frozen=True, kw_only=True)
class _Keywords(CompareSettings, _Arguments):
    progress: bool = False
    """Show progress bars on standard error."""


@keywords_of(_Keywords)
def compare(policies: Any, *, progress: bool = False, **settings: Any) -> Comparison:
    """Play policies on the same random draws, and write `compare.csv` and `report.html`.

    Where a run is among them, its environment, α and γ are the defaults. The keywords are the flags of `varq compare`.

    Examples:
        >>> import varq_torch
        >>> policies = {"clock": "rule", "idle": lambda seen: 1}
        >>> result = varq_torch.compare(policies, env="battery", alpha=0.05, episodes=500)
        >>> result.rows[1]["mean"]
        0.0
    """
    with warnings.catch_warnings(action="ignore"):  # one about the level is given later, so that the page has it too
        checked = CompareSettings.of(**settings)
    if checked.episodes == 0:
        raise InputError("A comparison needs at least one episode.")
    with results_folder(checked.out, "compare", _FILES) as out:
        result = _compare(policies, checked, out, progress)
    for note in result.warnings:
        warn(note, stacklevel=2)
    return result


def _compare(policies: Any, settings: CompareSettings, out: Path, progress: bool) -> Comparison:
    notes: dict[str, None] = {}  # the warnings, each once
    with _noting(notes):
        candidates = entrants_of(policies, settings)
        leader = leader_of(candidates)
        common = _common_settings(settings, leader)
        warn_of_upper_tail(common.alpha)
    first_run = next((each for each in candidates if each.run), None)
    home = home_of(candidates, settings)
    places = places_of(home, settings.scenarios)
    first = next(iter(places.values()))
    candidates = [_with_hand_rule(each, home or first) for each in candidates]
    count = settings.episodes or _usual_episodes(common.alpha, first_run)

    played: dict[str, list[Played]] = {name: [] for name in places}
    rows: list[Row] = []
    with stage("Playing", progress, len(places) * len(candidates)) as advance:
        for scenario, place in places.items():
            for candidate in candidates:
                with _noting(notes, f"{candidate.name} in {scenario}: "):
                    played[scenario].append(play(candidate, place, common, leader, count, taped=place is first))
                advance(sum(map(len, played.values())))
            _check_alike(scenario, played[scenario])
            with _noting(notes, f"In {scenario}: "):
                rows += _rows(scenario, played[scenario], common)
    write_rows(out / "compare.csv", rows)

    curve = None
    if first_run and settings.curve == "on":
        with stage("Trying limits", progress), _noting(notes, f"{first_run.name}, under limits: "):
            at_home = first is home and settings.env is None and not settings.env_kwargs
            curve = _curve(first_run, common, count, at_home)
    if curve:
        write_rows(out / "limits.csv", curve.rows)
    write_file(out / "report.html", render_page(rows, played, places, curve, list(notes), common.seed).encode())
    returns = {scenario: {each.candidate.name: each.returns for each in own} for scenario, own in played.items()}
    return Comparison(rows, returns, str(out), str(out / "compare.csv"), str(out / "report.html"), list(notes))


def _with_hand_rule(candidate: Candidate, place: Scenario) -> Candidate:
    if candidate.policy is not None:
        return candidate
    return replace(candidate, policy=hand_rule(*(place.task or (place.env, place.arguments))))


def _curve(candidate: Candidate, settings: ProblemSettings, episodes: int, at_home: bool) -> Curve | None:
    """Return the run's mean against the limit, in the environment that it holds as its own, and never in its test."""
    assert candidate.run
    agent = agent_of(candidate.run)
    if not takes_a_limit(agent):
        return None
    agent.follow_weights()
    untested = replace(agent, problem=replace(agent.problem, test=None))
    rows = limit_rows(candidate.name, untested, settings.alpha, episodes, settings.seed)
    return Curve(rows, agent.problem.name, beside_first_scenario=at_home and not agent.problem.test)


@contextmanager
def _noting(notes: dict[str, None], about: str = "") -> Iterator[None]:
    """Keep the block's warnings for the page, and say what its errors are about."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield
        except InputError as error:
            raise InputError(f"{about}{error}") from None
    for each in caught:
        new = not any(note.endswith(str(each.message)) for note in notes)
        if new and issubclass(each.category, UserWarning | RuntimeWarning):
            notes[f"{about}{each.message}"] = None


def _common_settings(settings: CompareSettings, leader: Policy | None) -> ProblemSettings:
    """What is not given comes from the `leader`."""
    own: dict[str, Any] = {"seed": settings.seed}
    if leader:
        own |= {"alpha": leader._goal.alpha, "gamma": leader._task.gamma}
    given = settings.given()
    return ProblemSettings(**own | {name: given[name] for name in given.keys() & _SHARED})


def _usual_episodes(alpha: float, first_run: Candidate | None) -> int:
    """Return 20,000, or fewer if the first run's environment steps one episode at a time."""
    episodes = _EPISODES
    if first_run and first_run.run:
        problem = agent_of(first_run.run).problem
        if not problem.model and problem.pool and problem.pool.available and not problem.pool.kind.on_arrays:
            episodes = problem.measured_episodes()
    return max(episodes, enough_episodes(alpha))


def _check_alike(scenario: str, played: list[Played]) -> None:
    lengths = {each.candidate.name: each.problem.discounting.steps for each in played}
    if len(set(lengths.values())) > 1 and any(each.figures.get("cut_episodes", 1) for each in played):
        raise InputError(f"In {scenario}, the policies' episodes are stopped after different steps: {lengths}.")


def _rows(scenario: str, played: list[Played], settings: ProblemSettings) -> list[Row]:
    base = played[0]
    rows = []
    for each in played:
        figures = each.figures
        row: Row = {"scenario": scenario, "policy": each.candidate.name} | {name: figures[name] for name in MEASURES}
        if each is base:
            intervals = dict.fromkeys(MEASURES, (0.0, 0.0)) if base.measured.group else {}
        else:
            intervals = intervals_of(each.measured, base.measured, settings.alpha, settings.seed)
        for name in MEASURES:
            low, high = intervals.get(name, (None, None))
            gain = figures[name] - base.figures[name]
            row |= {f"{name}_gain": gain, f"{name}_gain_low": low, f"{name}_gain_high": high}
        rows.append(row | {name: figures[name] for name in _REPORTED})
    return rows
