"""`varq reproduce`: run what is not finished yet, then report all that is."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path

from varq_torch.config.settings import ReproduceSettings
from varq_torch.experiments import paper
from varq_torch.experiments.paper_report import table_one, write_report
from varq_torch.experiments.tables import Row
from varq_torch.support.errors import InputError, check_choice
from varq_torch.support.files import make_folder, write_file
from varq_torch.support.progress import stage
from varq_torch.support.workers import Failure, run_locally
from varq_torch.tabular.domains import PAPER_DOMAINS

_PARTS = ("table", "levels", "grids", "learning")


@dataclass(frozen=True)
class Reproduction:
    out: str
    ran: int
    skipped: int
    failed: list[str]
    table: str | None  # Table 1 in Markdown


def reproduce(settings: ReproduceSettings, progress: bool = False) -> Reproduction:
    for domain in settings.env:
        check_choice("env", domain, PAPER_DOMAINS)
    effort = paper.QUICK if settings.quick else paper.FULL
    folder = settings.out or Path("runs", "paper-quick" if settings.quick else "paper")
    _claim(folder, {"seed": settings.seed, **asdict(effort)})
    jobs = [
        paper.Job(part, domain, effort, settings.seed, kappa)
        for part in _PARTS
        for domain in PAPER_DOMAINS
        for kappa in (paper.KAPPAS if part == "learning" else [None])
    ]
    results = {job: saved for job in jobs if (saved := _saved(folder, job))}
    asked = [
        job for job in jobs if job.part in (settings.part or _PARTS) and job.domain in (settings.env or PAPER_DOMAINS)
    ]
    waiting = [job for job in asked if job not in results]
    failed: list[str] = []
    with stage("Reproducing", progress, len(waiting)) as advance:
        for done, (job, rows) in enumerate(run_locally(paper.run_job, waiting, settings.workers), start=1):
            if isinstance(rows, Failure):
                failed.append(f"{job.name}: {rows.cause}")
            else:
                write_file(_path(folder, job), json.dumps(rows).encode())
                results[job] = rows
            advance(done)

    parts: dict[str, list[Row]] = {}
    for job in jobs:
        if job in results:
            parts.setdefault(job.part, []).extend(results[job])
    write_report(folder, parts, effort, settings.quick)
    table = table_one(parts["table"]) if "table" in parts else None
    return Reproduction(str(folder), len(waiting) - len(failed), len(asked) - len(waiting), failed, table)


def _claim(folder: Path, settings: dict) -> None:
    """Results of different seeds or efforts must never mix."""
    make_folder(folder)
    stamp, content = folder / "reproduce.json", json.dumps(settings).encode()
    if any(folder.iterdir()) and not (stamp.is_file() and stamp.read_bytes() == content):
        raise InputError(f"{folder} holds something else, or results of other settings. Choose another --out.")
    write_file(stamp, content)
    make_folder(folder / "jobs")


def _path(folder: Path, job: paper.Job) -> Path:
    return folder / "jobs" / f"{job.name}.json"


def _saved(folder: Path, job: paper.Job) -> list[Row] | None:
    try:
        return json.loads(_path(folder, job).read_bytes())
    except (OSError, ValueError):
        return None
