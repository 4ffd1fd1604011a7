"""Writing a study's report, headed by whatever limits its figures."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from ctrecon.evaluation.benchmarking.study import Job, Study
from ctrecon.evaluation.reports.report import REPORT, Section, write_report
from ctrecon.evaluation.reports.tables import TextTable
from ctrecon.io.files.outputs import locked
from ctrecon.io.files.partial import SHARD_WAIT_SECONDS


def write_study(study: Study, jobs: list[Job], sections: Callable[[], list[Section]]) -> Path:
    with locked(study.store.folder / REPORT, wait_seconds=SHARD_WAIT_SECONDS):
        study.store.refresh()
        title, parts = study.suite.title, sections()
        parts[1:1] = _machines(study)
        if not all(map(study.is_finished, jobs)):
            title, parts = f"Partial: {title}", [_progress(study, jobs), *map(_marked, parts)]
        return write_report(study.store.folder, title, parts)


def _progress(study: Study, jobs: list[Job]) -> Section:
    planned = Counter((job.scan, job.row.label) for job in jobs)
    done = Counter((job.scan, job.row.label) for job in jobs if study.is_finished(job))
    lines = [
        {"Scan": scan, "Method": label, "Finished": f"{done[scan, label]} of {count}"}
        for (scan, label), count in planned.items()
    ]
    note = "Each table below holds only methods that finished all of that table's cases."
    return Section("Partial", tables=[TextTable("Partial: the run was stopped", lines, note)])


def _marked(section: Section) -> Section:
    """Tables, paragraphs and sheets get copied out alone, so each says it."""
    tables = [replace(table, title=f"{table.title} (partial run)") for table in section.tables]
    sheets = {
        name: [{**line, "partial_run": True} for line in lines]
        for name, lines in section.sheets.items()
    }
    paragraphs = [f"(Partial run.) {text}" for text in section.paragraphs]
    return replace(section, tables=tables, sheets=sheets, paragraphs=paragraphs)


def _machines(study: Study) -> list[Section]:
    lines = [{"Machine": name, "Rows": "; ".join(rows)} for name, rows in study.machines().items()]
    table = TextTable("Timed on several machines", lines, "Seconds compare only within one.")
    return [Section("Machines", tables=[table])] if len(lines) > 1 else []
