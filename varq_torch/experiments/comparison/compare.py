"""`compare` plays each policy in each scenario on common random numbers, and writes the results."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from varq_torch.api.run import Run, agent_of
from varq_torch.api.scenario import Scenario
from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import CompareSettings, ProblemSettings
from varq_torch.envs.history.periods import ALL
from varq_torch.exceptions import VarqWarning
from varq_torch.experiments import page
from varq_torch.experiments.comparison.candidates import (
    Candidate,
    base_scenario,
    first_with_a_run,
    make_candidates,
    make_scenarios,
    reference_policy,
    with_hand_rules,
)
from varq_torch.experiments.comparison.playing import CandidateResult, play
from varq_torch.experiments.comparison.quantities import quantities_table, quantity_rows
from varq_torch.experiments.comparison.report import LimitCurve, render_page
from varq_torch.experiments.comparison.rows import ComparisonRow, make_rows, results_table
from varq_torch.experiments.display import markdown, write_rows
from varq_torch.experiments.limit_curve import has_limit_curve, measure_limit_curve
from varq_torch.experiments.results_folder import results_folder
from varq_torch.policies.policy import Policy
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, warn, warn_of_upper_tail
from varq_torch.support.files import write_file
from varq_torch.support.progress import stage
from varq_torch.support.types import JsonObject

if TYPE_CHECKING:
    import pandas

# Each policy plays this many episodes in each scenario by default, unless the environment is slow.
_DEFAULT_EPISODES = 20_000

# All the policies of a comparison play by these of its settings.
_SHARED_SETTINGS = ("alpha", "gamma", "horizon", "max_envs", "split")

_FILES = ("compare.csv", "limits.csv", "quantities.csv", "report.html")


@dataclass(frozen=True, repr=False)
class Comparison:
    """A comparison holds what `compare` found. It prints as a short table, and shows as one in a notebook.

    Attributes:
        rows: The rows of `compare.csv`, each a dictionary. There is one for each scenario and policy.
        returns: Each episode's return, as `returns[scenario][policy]`. Episodes at the same index met the same
            random draws. In a backtest they began on the same day, and are in the order of their days.
        out: The folder.
        csv: The path of `compare.csv`.
        html: The path of `report.html`.
        warnings: The warnings that came up, which the page lists too.
        quantities: The rows of `quantities.csv`, if the environment records quantities of its own. There is one for
            each scenario, policy and quantity.

    Examples:
        >>> import varq_torch
        >>> result = varq_torch.compare({"left": lambda state: 0}, env="riverswim", horizon=3, episodes=100)
        >>> result.returns["base"]["left"].shape
        (100,)
    """

    rows: list[JsonObject]
    returns: dict[str, dict[str, np.ndarray]] = field(compare=False)
    out: str
    csv: str
    html: str
    warnings: list[str]
    quantities: Sequence[JsonObject] = ()

    def frame(self) -> "pandas.DataFrame":
        """Return the `rows` as a pandas frame."""
        try:
            import pandas
        except ImportError:
            raise InputError("A frame needs pandas. Install that, or read `rows`.") from None
        return pandas.DataFrame(self.rows)

    def __repr__(self) -> str:
        rows = [ComparisonRow.from_dict(row) for row in self.rows]
        table, _ = results_table(rows, separator=" ")
        recorded = markdown(quantities_table(self.quantities, separator=" ")) + "\n" if self.quantities else ""
        return f"{recorded}{markdown(table)}{_caption(rows)}\nPage: {self.html}\nCSV:  {self.csv}"

    def _repr_html_(self) -> str:
        """Return the table and its caption as HTML, which notebooks show."""
        rows = [ComparisonRow.from_dict(row) for row in self.rows]
        table, cell_classes = results_table(rows, separator=" ")
        recorded = page.html_table(quantities_table(self.quantities, separator=" "))
        return recorded + page.html_table(table, cell_classes) + page.paragraph(f"{_caption(rows)} Page: {self.html}")


def _caption(rows: Sequence[ComparisonRow]) -> str:
    """Return the text under a printed table, which gives the level and the sample size, and explains the gains."""
    first = rows[0]
    text = f"α = {first.alpha:g}, on {first.episodes:,} episodes."
    if first.period:
        text = f"α = {first.alpha:g}, on all {first.episodes:,} episodes of the {first.period} period."

    fewest_draws = min(row.independent_draws if row.independent_draws else row.episodes for row in rows)
    if fewest_draws < first.episodes:
        worth = "are worth about" if first.period else "come from"
        text += f" They {worth} {fewest_draws:,} independent draws."
    if any(row.policy != first.policy for row in rows):
        text += f" In brackets, the gain over {first.policy}, and its 95% interval."
    return text


class _WarningLog:
    """A warning log collects a comparison's warnings, each once, so that the page can list them.

    Attributes:
        categories: The class of each warning, by its message, in the order in which they came.
    """

    def __init__(self) -> None:
        self.categories: dict[str, type[VarqWarning]] = {}

    @property
    def messages(self) -> list[str]:
        return list(self.categories)

    @contextmanager
    def collect(self, prefix: str = "") -> Iterator[None]:
        """Collect the block's warnings. The prefix, which says what is being done, goes before them and its errors."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            try:
                yield
            except InputError as error:
                raise InputError(f"{prefix}{error}") from None

        for warning in caught:
            message = str(warning.message)
            is_repeated = any(known.endswith(message) for known in self.categories)
            if is_repeated or not issubclass(warning.category, UserWarning | RuntimeWarning):
                continue
            if issubclass(warning.category, VarqWarning):
                self.categories[prefix + message] = warning.category
            else:  # It comes from another library, or from the user's code.
                self.categories[prefix + message] = VarqWarning


@dataclass(frozen=True)
class _Arguments:
    """This class declares the positional argument of `compare`, for its signature and its docstring."""

    policies: Mapping[str, Any] | Sequence[Any] | Any
    """A dictionary from names to policies, a list of them, or just one. Each is a run, its folder, one of our
    policies, a function from one observation to an action, a `batched` one, a torch module, a model with
    Stable-Baselines3's `predict`, an object with `start` and `step`, or "rule" for a built-in task's hand rule. The
    first is the baseline, over which the gains are measured."""


@dataclass(frozen=True, kw_only=True)
class _Keywords(CompareSettings, _Arguments):
    """This class declares all the arguments of `compare`, for its signature and its docstring."""

    progress: bool = False
    """Show progress bars on standard error."""


@keywords_of(_Keywords)
def compare(policies: object, *, progress: bool = False, **settings: Any) -> Comparison:
    """Play policies on the same random draws, and write `compare.csv` and `report.html`.

    Where a run is among them, its environment, α and γ are the defaults. The keywords are the flags of `varq compare`.

    Examples:
        >>> import varq_torch
        >>> policies = {"clock": "rule", "idle": lambda seen: 1}
        >>> result = varq_torch.compare(policies, env="battery", alpha=0.05, episodes=500)
        >>> result.rows[1]["mean"]
        0.0
    """
    with warnings.catch_warnings(action="ignore"):  # A warning about the level comes later, so that the page has it.
        checked = CompareSettings.of(**settings)
    if checked.episodes == 0:
        raise InputError("A comparison needs at least one episode.")

    log = _WarningLog()
    with results_folder(checked.out, "compare", _FILES) as out:
        comparison = _run_comparison(policies, checked, out, log, progress)
    for message, category in log.categories.items():
        warn(message, category, stacklevel=2)
    return comparison


def _run_comparison(
    policies: object, settings: CompareSettings, out: Path, log: _WarningLog, progress: bool
) -> Comparison:
    """Open the policies and the scenarios, play them all, and write the results into the folder `out`."""
    with log.collect():
        candidates = make_candidates(policies, settings)
        shared = _shared_settings(settings, reference_policy(candidates))
        warn_of_upper_tail(shared.alpha)
    base = base_scenario(candidates, settings)
    scenarios = make_scenarios(base, settings.scenarios)
    first_scenario = next(iter(scenarios.values()))
    candidates = with_hand_rules(candidates, first_scenario if base is None else base)

    first = first_with_a_run(candidates)
    first_run = None if first is None else first.run
    episodes = settings.episodes
    if episodes is None:
        episodes = _default_episodes(shared.alpha, first_run)

    results, rows = _play_all(candidates, scenarios, shared, episodes, settings.period, log, progress)
    csv_rows = [row.to_dict() for row in rows]
    write_rows(out / "compare.csv", csv_rows)

    quantities = []
    for name, scenario_results in results.items():
        with log.collect(f"In {name}: "):
            quantities += quantity_rows(name, scenario_results, shared.alpha, shared.seed)
    if quantities:
        write_rows(out / "quantities.csv", quantities)

    curve = None
    plays_in_run_env = first_scenario is base and settings.env is None and not settings.env_kwargs
    shows_other_days = rows[0].period is not None and not _is_runs_own_backtest(first, results)
    if first is not None and settings.curve == "on" and not shows_other_days:
        with stage("Trying limits", progress), log.collect(f"{first.name}, under limits: "):
            curve = _limit_curve(first, shared, episodes, settings.period, plays_in_run_env)
    if curve is not None:
        write_rows(out / "limits.csv", [point.to_dict() for point in curve.points])

    html = render_page(rows, quantities, results, scenarios, curve, log.messages, shared.seed)
    write_file(out / "report.html", html.encode())

    returns = {}
    for scenario_name, scenario_results in results.items():
        returns[scenario_name] = {result.name: result.returns for result in scenario_results}
    return Comparison(
        rows=csv_rows,
        returns=returns,
        out=str(out),
        csv=str(out / "compare.csv"),
        html=str(out / "report.html"),
        warnings=log.messages,
        quantities=quantities,
    )


def _shared_settings(settings: CompareSettings, reference: Policy | None) -> ProblemSettings:
    """Return the settings that all policies play by. Unless they are given, α and γ are the reference policy's."""
    shared: JsonObject = {"seed": settings.seed}
    if reference is not None:
        shared["alpha"] = reference._objective.alpha
        shared["gamma"] = reference._task.gamma
    for name, value in settings.given().items():
        if name in _SHARED_SETTINGS:
            shared[name] = value
    return ProblemSettings(**shared)


def _default_episodes(alpha: float, first_run: Run | None) -> int:
    """Return the default number of episodes. It is lower if the first run's environment steps one at a time."""
    episodes = _DEFAULT_EPISODES
    if first_run is not None:
        problem = agent_of(first_run).problem
        pool = problem.pool
        if problem.model is None and pool is not None and pool.available and not pool.profile.batched:
            episodes = problem.measured_episodes()
    return max(episodes, enough_episodes(alpha))


def _play_all(
    candidates: Sequence[Candidate],
    scenarios: Mapping[str, Scenario],
    settings: ProblemSettings,
    episodes: int,
    period: str | None,
    log: _WarningLog,
    progress: bool,
) -> tuple[dict[str, list[CandidateResult]], list[ComparisonRow]]:
    """Play every candidate in every scenario. Return the results by scenario, and the rows of all of them."""
    reference = reference_policy(candidates)
    first_scenario = next(iter(scenarios.values()))
    results: dict[str, list[CandidateResult]] = {}
    rows = []
    finished = 0

    with stage("Playing", progress, len(scenarios) * len(candidates)) as advance:
        for name, scenario in scenarios.items():
            record_steps = scenario is first_scenario  # The page shows steps of the first scenario only.
            results[name] = []
            for candidate in candidates:
                with log.collect(f"{candidate.name} in {name}: "):
                    result = play(candidate, scenario, settings, reference, episodes, record_steps, period)
                results[name].append(result)
                finished += 1
                advance(finished)

            _check_same_lengths(name, results[name])
            with log.collect(f"In {name}: "):
                rows += make_rows(name, results[name], settings.alpha, settings.seed)
    return results, rows


def _check_same_lengths(scenario: str, results: Sequence[CandidateResult]) -> None:
    """Refuse policies whose episodes are cut after different numbers of steps, unless none was ever cut."""
    lengths = {result.name: result.problem.discounting.steps for result in results}
    may_be_cut = any(result.metrics.get("cut_episodes", 1) for result in results)  # A known model reports no count.
    if len(set(lengths.values())) > 1 and may_be_cut:
        raise InputError(f"In {scenario}, the policies' episodes are stopped after different steps: {lengths}.")


def _is_runs_own_backtest(candidate: Candidate | None, results: Mapping[str, Sequence[CandidateResult]]) -> bool:
    """Return whether the first scenario has the days of the history on which a candidate's run is measured."""
    if candidate is None or candidate.run is None:
        return False
    problem = agent_of(candidate.run).problem
    home = problem.test or problem
    played = next(iter(results.values()))[0].problem
    if home.periods is None or played.periods is None:
        return False
    return home.name == played.name and home.periods.named(ALL) == played.periods.named(ALL)


def _limit_curve(
    candidate: Candidate, settings: ProblemSettings, episodes: int, period: str | None, plays_in_run_env: bool
) -> LimitCurve | None:
    """Measure a run's mean against the limit, where the run is usually measured: on its test, if it has one.

    `plays_in_run_env` says whether the first scenario is that environment. The result is None if the run cannot keep a
    limit.
    """
    assert candidate.run is not None
    agent = agent_of(candidate.run)
    home = agent.problem.test or agent.problem
    if not (has_limit_curve(agent) and home.playable):
        return None

    agent.drop_stale_results()
    place = home.name
    if agent.problem.test:
        place = f"the test environment, {home.name}"
    if home.periods:
        agent = replace(agent, problem=agent.problem.reporting(period, settings.split))
        periods = (agent.problem.test or agent.problem).periods
        assert periods is not None
        place = f"{periods.reported}, of {home.name}"
    points = measure_limit_curve(candidate.name, agent, settings.alpha, episodes, settings.seed)
    return LimitCurve(points, place, plays_in_run_env)
