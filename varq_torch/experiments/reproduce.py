"""`varq reproduce` runs those of the paper's experiments that are not finished yet, and reports all that are."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path

from varq_torch.config.settings import ReproduceSettings
from varq_torch.experiments.paper import FULL, KAPPAS, QUICK, Effort, Job, PaperRow, run_job
from varq_torch.experiments.paper_report import table_one, write_report
from varq_torch.support.errors import InputError, check_choice
from varq_torch.support.files import make_folder, write_file
from varq_torch.support.progress import stage
from varq_torch.support.workers import Failure, run_locally
from varq_torch.tabular.domains import PAPER_DOMAINS

_PARTS = ("table", "levels", "grids", "learning")


@dataclass(frozen=True)
class Reproduction:
    """A reproduction is the result of `reproduce`.

    Attributes:
        out: The folder.
        ran: The number of jobs that this call finished.
        skipped: The number of requested jobs that an earlier call had finished.
        failed: The name of each job that failed, with the cause.
        table: Table 1 as Markdown, if any of it is finished.
    """

    out: str
    ran: int
    skipped: int
    failed: list[str]
    table: str | None


def reproduce(settings: ReproduceSettings, progress: bool = False) -> Reproduction:
    """Run the requested parts on the requested domains, and write a report on all the results in the folder."""
    for domain in settings.env:
        check_choice("env", domain, PAPER_DOMAINS)
    effort = QUICK if settings.quick else FULL
    folder = settings.out
    if folder is None:
        folder = Path("runs", "paper-quick" if settings.quick else "paper")
    _claim_folder(folder, settings.seed, effort)

    jobs = _all_jobs(effort, settings.seed)
    requested = [job for job in jobs if _is_requested(job, settings)]
    waiting = [job for job in requested if not _read_rows(folder, job)]
    failed = _run_jobs(folder, waiting, settings.workers, progress)

    rows_by_part: dict[str, list[PaperRow]] = {}
    for job in jobs:
        rows = _read_rows(folder, job)
        if rows:
            rows_by_part.setdefault(job.part, []).extend(rows)
    write_report(folder, rows_by_part, effort, settings.quick)

    return Reproduction(
        out=str(folder),
        ran=len(waiting) - len(failed),
        skipped=len(requested) - len(waiting),
        failed=failed,
        table=table_one(rows_by_part["table"]) if "table" in rows_by_part else None,
    )


def _claim_folder(folder: Path, seed: int, effort: Effort) -> None:
    """Record the seed and the effort in the folder, and refuse one that holds anything else, so results never mix."""
    make_folder(folder)
    manifest_path = folder / "reproduce.json"
    manifest = json.dumps({"seed": seed, **asdict(effort)}).encode()

    has_same_settings = manifest_path.is_file() and manifest_path.read_bytes() == manifest
    if any(folder.iterdir()) and not has_same_settings:
        raise InputError(f"{folder} holds something else, or results of other settings. Choose another --out.")
    write_file(manifest_path, manifest)
    make_folder(folder / "jobs")


def _all_jobs(effort: Effort, seed: int) -> list[Job]:
    """Return the jobs of every part on every domain, in the order in which they are reported."""
    jobs = []
    for part in _PARTS:
        for domain in PAPER_DOMAINS:
            if part == "learning":
                jobs += [Job(part, domain, effort, seed, kappa) for kappa in KAPPAS]
            else:
                jobs.append(Job(part, domain, effort, seed))
    return jobs


def _is_requested(job: Job, settings: ReproduceSettings) -> bool:
    """Return whether the settings ask for this job. To name no part, or no domain, is to ask for all of them."""
    part_is_requested = not settings.part or job.part in settings.part
    domain_is_requested = not settings.env or job.domain in settings.env
    return part_is_requested and domain_is_requested


def _run_jobs(folder: Path, jobs: Sequence[Job], workers: int | None, progress: bool) -> list[str]:
    """Run the jobs and save each one's rows as it ends. Return a line for each that failed."""
    failed = []
    with stage("Reproducing", progress, len(jobs)) as advance:
        for finished, (job, outcome) in enumerate(run_locally(run_job, jobs, workers), start=1):
            if isinstance(outcome, Failure):
                failed.append(f"{job.name}: {outcome.cause}")
            else:
                write_file(_rows_path(folder, job), json.dumps(outcome).encode())
            advance(finished)
    return failed


def _rows_path(folder: Path, job: Job) -> Path:
    return folder / "jobs" / f"{job.name}.json"


def _read_rows(folder: Path, job: Job) -> list[PaperRow]:
    """Return a job's saved rows, or none if it is not finished."""
    try:
        return json.loads(_rows_path(folder, job).read_bytes())
    except (OSError, ValueError):
        return []
