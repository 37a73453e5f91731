"""Run the trials that are not finished yet, then report on all that are."""

import json
from collections.abc import Callable
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import AblateSettings, Env
from varq_torch.envs.instance import Lent
from varq_torch.envs.registry import local_registrations, register_again
from varq_torch.evaluation.risks import risk_of
from varq_torch.experiments.ablation import analysis
from varq_torch.experiments.ablation.plan import Trial, plan_trials
from varq_torch.experiments.ablation.report import Figures, render_page, results_table, tally_table
from varq_torch.experiments.ablation.trial import bring_home, read_result, run_elsewhere, run_trial
from varq_torch.experiments.ablation.variants import choose_variants, contests, in_words
from varq_torch.experiments.cluster import run_on_ray
from varq_torch.experiments.display import Row, markdown, write_rows
from varq_torch.support.errors import InputError, warn
from varq_torch.support.files import is_empty, locked, make_folder, write_file
from varq_torch.support.machine import core_count
from varq_torch.support.progress import stage
from varq_torch.support.workers import Failure, run_locally
from varq_torch.training.storage.folder import FORMAT_VERSION, check_version, reading

_STAMP = "ablation.json"


@dataclass(frozen=True)
class Ablation:
    out: str
    ran: int
    skipped: int  # finished by an earlier call
    failed: list[str]
    rows: list[Row]  # those of results.csv
    comparisons: list[analysis.Comparison]
    table: str  # Markdown


@dataclass(frozen=True, kw_only=True)
class _Keywords(AblateSettings):
    progress: bool = False
    """Show progress bars on standard error."""


@keywords_of(_Keywords)
def ablate(env: Env | None = None, *, progress: bool = False, **settings: Any) -> Ablation:
    """Compare variants over environments, levels and seeds. The keywords are the flags of `varq ablate`.

    It writes `results.csv` and `report.html`. The result has their folder `out`, the `rows`, a Markdown `table`, and
    the trials that `failed`.

    Examples:
        >>> import varq_torch
        >>> tiny = {"horizon": 5, "steps": 50, "episodes": 100, "settings": {"calibration": 0}}
        >>> result = varq_torch.ablate("ruin", variants=["varq", "iqn"], alpha=0.25, seeds=1, workers=1, **tiny)
        >>> result.ran, result.failed
        (2, [])
    """
    checked = AblateSettings.of(**settings, **({} if env is None else {"env": env}))
    variants = choose_variants(checked)
    trials = plan_trials(checked, variants)
    out = Path(checked.out)
    make_folder(out)
    with locked(out):
        _claim(out, trials)
        waiting = [trial for trial in trials if read_result(out, trial) is None]
        try:
            failed = _run(out, waiting, checked, progress)
        except BaseException as error:
            error.__notes__ = ["Finished trials are kept. The same command carries on."]
            raise
        results = {trial: result for trial in trials if (result := read_result(out, trial))}
        rows = [row for trial, result in results.items() for row in analysis.result_rows(trial, result)]
        cells = analysis.gather(results)
        comparisons = analysis.compare(cells, contests(list(variants), checked.ladder))
        if results:
            write_rows(out / "results.csv", rows)
            overview = Figures(cells).overview()
            named = {name: in_words(own) for name, own in variants.items()}
            write_file(out / "overview.png", overview)
            write_file(out / "report.html", render_page(results, cells, comparisons, named, failed, overview).encode())
    if failed and not progress:  # the command line lists them itself
        warn(f"{len(failed)} trials failed, and are left out. The first: {failed[0]}", stacklevel=2)
    tables = results_table(cells), tally_table(comparisons)
    table = "\n".join(markdown(header, lines) for header, lines in tables if lines)
    return Ablation(str(out), len(waiting) - len(failed), len(trials) - len(waiting), failed, rows, comparisons, table)


def _claim(out: Path, trials: list[Trial]) -> None:
    """More seeds, environments or variants may join a folder. Trials of other settings never mix."""
    known: dict[str, str] = {}
    if (out / _STAMP).is_file():
        with reading(out / _STAMP):
            stamp = json.loads((out / _STAMP).read_bytes())
            check_version(out, stamp["format_version"])
            known = {path: mark for path, mark in stamp["trials"].items() if any((out / path).glob("*"))}
    elif not is_empty(out):
        raise InputError(f"{out} is not empty, and holds no ablation. Choose another --out.")
    for trial in trials:
        mark = trial.fingerprint()
        if known.setdefault(trial.path, mark) != mark:
            raise InputError(
                f"{out / trial.path} was run with other settings or levels, or with another environment or network. "
                "Your other parts count too, and another release may have other defaults. Choose another --out, or "
                "delete that variant's folder."
            )
    if others := known.keys() - {trial.path for trial in trials}:
        warn(f"{out} holds {len(others)} more trials. Ask for them too to have them reported.", stacklevel=3)
    write_file(out / _STAMP, json.dumps({"format_version": FORMAT_VERSION, "trials": known}, indent=2).encode())


def _run(out: Path, trials: list[Trial], settings: AblateSettings, progress: bool) -> list[str]:
    """Gives the failures."""
    if not trials:
        return []
    with stage("Solving the models for reference", progress):
        trials = [
            replace(trial, optimum=risk_of(trial.recipe).optimum(trial.problem)) if trial.problem.model else trial
            for trial in trials
        ]
    threads = max(trial.recipe.threads for trial in trials)
    failed = []
    pool = [trial.problem.pool for trial in trials if trial.problem.pool]
    lent = any(isinstance(each.make, Lent) for each in pool)  # it cannot be copied, so it cannot travel
    # Each worker has environments of its own.
    workers = settings.workers or (1 if any(each.most for each in pool) else max(1, core_count() // threads))
    outcomes: Any
    if settings.ray and lent:
        raise InputError("This environment object cannot be sent to a cluster. Pass a function that makes one.")
    if settings.ray:
        gpus = any(trial.recipe.device.startswith("cuda") for trial in trials)
        outcomes = run_on_ray(_with_our_ids(run_elsewhere), trials, settings.ray, threads, int(gpus))
    elif lent or workers == 1:
        outcomes = run_locally(partial(run_trial, out), trials, 1)
    else:
        outcomes = run_locally(_with_our_ids(partial(run_trial, out)), trials, workers)
    with stage(f"Running {len(trials):,} trials", progress, len(trials)) as advance, closing(outcomes):
        for done, (trial, outcome) in enumerate(outcomes, start=1):
            if isinstance(outcome, Failure):
                failed.append(f"{trial.path}: {outcome.cause}")
            elif settings.ray:
                bring_home(out, trial, outcome)
            advance(done)
    return sorted(failed)


def _with_our_ids(work: Callable[[Trial], Any]) -> Callable[[Trial], Any]:
    registrations = local_registrations()

    def in_worker(trial: Trial) -> Any:
        register_again(registrations)
        return work(trial)

    return in_worker
