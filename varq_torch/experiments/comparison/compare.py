"""The verb, and its result."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from varq_torch.api.policies import hand_rule
from varq_torch.api.run import agent_of
from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import CompareSettings, ProblemSettings
from varq_torch.envs.problem import Problem
from varq_torch.evaluation.paired import figures_of, paired_intervals
from varq_torch.experiments import page
from varq_torch.experiments.comparison.entrants import Entrant, entrants_of, home_of, places_of
from varq_torch.experiments.comparison.playing import Played, play
from varq_torch.experiments.comparison.report import figures_table, render_page
from varq_torch.experiments.display import Row, markdown, write_rows
from varq_torch.experiments.limit_curve import limit_rows, takes_a_limit
from varq_torch.policies.policy import Policy
from varq_torch.support.confidence import enough_episodes
from varq_torch.support.errors import InputError, warn
from varq_torch.support.files import is_empty, write_file
from varq_torch.support.progress import stage
from varq_torch.support.seeds import Stream
from varq_torch.training.folder import claim

if TYPE_CHECKING:
    import pandas

_EPISODES = 20_000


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
        if any(row["policy"] != first["policy"] for row in self.rows):
            text += f" In brackets, the gain over {first['policy']}, and its 95% interval."
        return text


@dataclass(frozen=True)
class _Arguments:
    policies: Mapping[str, Any] | Sequence[Any] | Any
    """A dictionary from names to policies, a list of them, or just one. Each is a run, its folder, one of our
    policies, a function from one observation to an action, a `batched` one, a model with Stable-Baselines3's
    `predict`, or "rule" for a built-in task's hand rule. The first is the one to beat."""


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
    checked = CompareSettings.of(**settings)
    if checked.episodes == 0:
        raise InputError("A comparison needs at least one episode.")
    if checked.out is not None and Path(checked.out).is_dir() and not is_empty(Path(checked.out)):
        raise InputError(f"{checked.out} is not empty, and a comparison never overwrites. Choose another --out.")
    notes: dict[str, None] = {}  # the warnings, each once
    with _noting(notes):
        entrants = entrants_of(policies, checked)
    runs = [entrant for entrant in entrants if entrant.run]
    like = agent_of(runs[0].run).problem if runs else None  # type: ignore[arg-type]
    places = places_of(home := home_of(like, checked), checked.scenarios)
    first = next(iter(places.values()))
    entrants = [
        each if each.policy is not None else replace(each, policy=hand_rule(*(home or first))) for each in entrants
    ]
    common = _common_settings(checked, entrants, like)

    played: dict[str, list[Played]] = {name: [] for name in places}
    with stage("Playing", progress, len(places) * len(entrants)) as advance:
        count, like = _episodes(checked, common, like), None if checked.horizon else like
        for scenario, place in places.items():
            own = replace(common, env=place.env, env_kwargs=place.arguments)
            for entrant in entrants:
                with _noting(notes, f"{entrant.name} in {scenario}: "):
                    played[scenario].append(play(entrant, own, like, count, taped=place is first))
                advance(sum(map(len, played.values())))
            _check_alike(scenario, played[scenario])
    rows = [row for scenario, each in played.items() for row in _rows(scenario, each, common)]

    curve: list[Row] = []
    for entrant in runs[:1] if checked.curve == "on" else ():
        if takes_a_limit(agent := agent_of(entrant.run)):  # type: ignore[arg-type]
            with stage("Trying limits", progress), _noting(notes, f"{entrant.name}, under limits: "):
                tested = replace(agent, problem=replace(agent.problem, test=None))
                curve = limit_rows(entrant.name, tested, common.alpha, count, common.seed)

    out = claim(checked.out, "compare")
    write_rows(out / "compare.csv", rows)
    if curve:
        write_rows(out / "limits.csv", curve)
    at_home = first == home and checked.env is None and not checked.env_kwargs and not (like and like.test)
    write_file(
        out / "report.html", render_page(rows, played, places, curve, at_home, list(notes), common.seed).encode()
    )
    for note in notes:
        warn(note, stacklevel=2)
    returns = {scenario: {each.entrant.name: each.returns for each in own} for scenario, own in played.items()}
    return Comparison(rows, returns, str(out), str(out / "compare.csv"), str(out / "report.html"), list(notes))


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


def _common_settings(settings: CompareSettings, entrants: list[Entrant], like: Problem | None) -> ProblemSettings:
    """What is not given comes from the first run, or else from the first of our policies."""
    ours = sorted((each for each in entrants if isinstance(each.policy, Policy)), key=lambda each: not each.run)
    own: dict[str, Any] = {"seed": settings.seed}
    if ours:
        task = ours[0].policy._task
        own |= {"alpha": ours[0].policy._goal.alpha, "gamma": task.gamma}
        if like is None and task.horizon_given and task.horizon:
            own["horizon"] = task.horizon
    own |= {
        name: value for name, value in settings.given().items() if name in ("alpha", "gamma", "horizon", "max_envs")
    }
    return ProblemSettings(**own)


def _episodes(settings: CompareSettings, common: ProblemSettings, like: Problem | None) -> int:
    slow = like and not like.model and like.copies and like.copies.available and not like.copies.kind.on_arrays
    return settings.episodes or max(
        like.measured_episodes() if like and slow else _EPISODES, enough_episodes(common.alpha)
    )


def _check_alike(scenario: str, played: list[Played]) -> None:
    lengths = {each.entrant.name: each.problem.discounting.steps for each in played}
    if len(set(lengths.values())) > 1 and any(each.figures.get("cut_episodes", 1) for each in played):
        raise InputError(f"In {scenario}, the policies' episodes are stopped after different steps: {lengths}.")


def _rows(scenario: str, played: list[Played], settings: ProblemSettings) -> list[Row]:
    base, alpha, rows = played[0], settings.alpha, []
    for each in played:
        figures, intervals = figures_of(each.returns, alpha), {}
        if each.together and base.together:
            rng, together = Stream.RIVALS.rng(settings.seed), max(each.together, base.together)
            intervals = paired_intervals(each.returns, base.returns, alpha, rng, together)
        row: Row = {"scenario": scenario, "policy": each.entrant.name} | figures
        for name, before in figures_of(base.returns, alpha).items():
            low, high = intervals.get(name, (None, None))
            row |= {f"{name}_gain": figures[name] - before, f"{name}_gain_low": low, f"{name}_gain_high": high}
        row |= {name: each.together and each.figures[name] for name in ("var_lower_bound", "cvar_lower_bound")}
        rows.append(row | {"alpha": alpha, "episodes": len(each.returns)})
    return rows
