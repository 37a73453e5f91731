"""`ablate` runs the trials that are not finished yet, and then reports on all that are."""

import json
from collections.abc import Callable, Generator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from varq_torch.config.keywords import keywords_of
from varq_torch.config.settings import AblateSettings, Env
from varq_torch.envs.registry import export_registrations, import_registrations
from varq_torch.evaluation.optimum import objective_of, solve_optimum
from varq_torch.exceptions import RunWarning
from varq_torch.experiments.ablation.analysis import Comparison, compare_cells, group_into_cells, result_rows
from varq_torch.experiments.ablation.plan import Trial, plan_trials
from varq_torch.experiments.ablation.report import results_table, tally_table, write_report
from varq_torch.experiments.ablation.trial import TrialResult, read_result, run_remotely, run_trial, save_remote_files
from varq_torch.experiments.ablation.variants import choose_variants, pairs_to_compare
from varq_torch.experiments.cluster import run_on_ray
from varq_torch.experiments.display import markdown, write_rows
from varq_torch.support.errors import InputError, warn
from varq_torch.support.files import is_empty, locked, make_folder, write_file
from varq_torch.support.machine import core_count
from varq_torch.support.progress import stage
from varq_torch.support.types import JsonObject
from varq_torch.support.workers import Failure, run_locally
from varq_torch.training.storage.folder import FORMAT_VERSION, check_version, reading

Result = TypeVar("Result")

# This file lists the fingerprint of each trial in the folder.
_MANIFEST = "ablation.json"


@dataclass(frozen=True)
class Ablation:
    """An ablation is the result of `ablate`.

    Attributes:
        out: The folder.
        ran: The number of trials that this call finished.
        skipped: The number of trials that an earlier call had finished.
        failed: The name of each trial that failed, with the cause.
        rows: The rows of results.csv, each a dictionary.
        comparisons: The difference between each pair of policies, in each environment and at each level.
        table: The results and the count of verdicts, as Markdown.
    """

    out: str
    ran: int
    skipped: int
    failed: list[str]
    rows: list[JsonObject]
    comparisons: list[Comparison]
    table: str


@dataclass(frozen=True, kw_only=True)
class _Keywords(AblateSettings):
    """This class declares all the arguments of `ablate`, for its signature and its docstring."""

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
    if env is not None:
        settings["env"] = env
    checked = AblateSettings.of(**settings)
    variants = choose_variants(checked)
    trials = plan_trials(checked, variants)

    out = Path(checked.out)
    make_folder(out)
    with locked(out):
        _update_manifest(out, trials)
        finished_before = _read_results(out, trials)
        waiting = [trial for trial in trials if trial not in finished_before]
        try:
            failed = _run_trials(out, waiting, checked, progress)
        except BaseException as error:
            error.__notes__ = ["Finished trials are kept. The same command carries on."]
            raise

        results = _read_results(out, trials)
        rows = [row for trial, result in results.items() for row in result_rows(trial, result)]
        cells = group_into_cells(results)
        comparisons = compare_cells(cells, pairs_to_compare(list(variants), checked.ladder))
        if results:
            write_rows(out / "results.csv", rows)
            write_report(out, results, cells, comparisons, variants, failed)

    if failed and not progress:  # The command line lists them itself.
        warn(f"{len(failed)} trials failed, and are left out. The first: {failed[0]}", RunWarning, stacklevel=2)

    tables = [results_table(cells), tally_table(comparisons)]
    return Ablation(
        out=str(out),
        ran=len(waiting) - len(failed),
        skipped=len(finished_before),
        failed=failed,
        rows=rows,
        comparisons=comparisons,
        table="\n".join(markdown(table) for table in tables if table.rows),
    )


def _read_results(out: Path, trials: Sequence[Trial]) -> dict[Trial, TrialResult]:
    """Return the results of those trials that are finished."""
    results = {}
    for trial in trials:
        result = read_result(out, trial)
        if result is not None:
            results[trial] = result
    return results


def _update_manifest(out: Path, trials: Sequence[Trial]) -> None:
    """Record the trials' fingerprints in the folder, and refuse any trial that was run there with other settings.

    More seeds, environments or variants may join a folder at any time.
    """
    fingerprints = _read_manifest(out)
    for trial in trials:
        fingerprint = trial.fingerprint()
        if trial.path in fingerprints and fingerprints[trial.path] != fingerprint:
            raise InputError(
                f"{out / trial.path} was run with other settings or levels, or with another environment or network. "
                "Your other parts count too, and another release may have other defaults. Choose another --out, or "
                "delete that variant's folder."
            )
        fingerprints[trial.path] = fingerprint

    unrequested = fingerprints.keys() - {trial.path for trial in trials}
    if unrequested:
        message = f"{out} holds {len(unrequested)} more trials. Ask for them too to have them reported."
        warn(message, RunWarning, stacklevel=3)

    manifest = {"format_version": FORMAT_VERSION, "trials": fingerprints}
    write_file(out / _MANIFEST, json.dumps(manifest, indent=2).encode())


def _read_manifest(out: Path) -> dict[str, str]:
    """Return the fingerprints of the trials that have files in the folder, by their paths."""
    manifest_path = out / _MANIFEST
    if not manifest_path.is_file():
        if not is_empty(out):
            raise InputError(f"{out} is not empty, and holds no ablation. Choose another --out.")
        return {}

    with reading(manifest_path):
        manifest = json.loads(manifest_path.read_bytes())
        check_version(out, manifest["format_version"])
        return {path: fingerprint for path, fingerprint in manifest["trials"].items() if any((out / path).glob("*"))}


def _run_trials(out: Path, trials: Sequence[Trial], settings: AblateSettings, progress: bool) -> list[str]:
    """Run the trials, here or on a cluster, and return a line for each that failed."""
    if not trials:
        return []
    with stage("Solving the models for reference", progress):
        trials = [_with_optimum(trial) for trial in trials]

    outcomes = _start_trials(out, trials, settings)
    failed = []
    with stage(f"Running {len(trials):,} trials", progress, len(trials)) as advance, closing(outcomes):
        for finished, (trial, outcome) in enumerate(outcomes, start=1):
            if isinstance(outcome, Failure):
                failed.append(f"{trial.path}: {outcome.cause}")
            elif outcome is not None:  # It ran on a node of the cluster, which has sent back its files.
                save_remote_files(out, trial, outcome)
            advance(finished)
    return sorted(failed)


def _with_optimum(trial: Trial) -> Trial:
    """Return the trial with its model's optimum, so that each model is solved once here and not in every worker."""
    if trial.problem.model is None:
        return trial
    return replace(trial, optimum=solve_optimum(objective_of(trial.recipe), trial.problem))


def _start_trials(
    out: Path, trials: Sequence[Trial], settings: AblateSettings
) -> Generator[tuple[Trial, Mapping[str, bytes] | Failure | None], None, None]:
    """Return a generator that runs the trials, and yields each as it ends, with its `Failure` or any remote files."""
    threads = max(trial.recipe.threads for trial in trials)
    pools = [trial.problem.pool for trial in trials if trial.problem.pool is not None]
    # An environment object that cannot be copied cannot be sent to another process either.
    must_stay_here = any(pool.uses_user_object for pool in pools)

    if settings.ray:
        if must_stay_here:
            raise InputError("This environment object cannot be sent to a cluster. Pass a function that makes one.")
        needs_gpu = any(trial.recipe.device.startswith("cuda") for trial in trials)
        work = _with_local_env_ids(run_remotely)
        return run_on_ray(work, trials, settings.ray, cpus=threads, gpus=int(needs_gpu))

    if settings.workers:
        workers = settings.workers
    elif any(pool.max_envs for pool in pools):
        workers = 1  # Each worker has environments of its own, so several would pass the user's cap.
    else:
        workers = max(1, core_count() // threads)

    if must_stay_here or workers == 1:
        return run_locally(partial(run_trial, out), trials, workers=1)
    return run_locally(_with_local_env_ids(partial(run_trial, out)), trials, workers)


def _with_local_env_ids(work: Callable[[Trial], Result]) -> Callable[[Trial], Result]:
    """Wrap the work so that another process first registers the Gymnasium ids that were registered in this one."""
    registrations = export_registrations()

    def register_and_work(trial: Trial) -> Result:
        import_registrations(registrations)
        return work(trial)

    return register_and_work
