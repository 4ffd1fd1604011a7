"""`ctrecon benchmark`."""

from collections import Counter
from functools import partial
from pathlib import Path

from ctrecon.devices import choose_device
from ctrecon.errors import InputError
from ctrecon.evaluation.cases import load_cases
from ctrecon.evaluation.report import REPORT, write_report
from ctrecon.evaluation.study import Study
from ctrecon.evaluation.suite import load_suite, suite_file
from ctrecon.io.outputs import check_output, locked
from ctrecon.io.partial import SHARD_WAIT_SECONDS, Shard
from ctrecon.notes import notes
from ctrecon.priors.loading import as_prior
from ctrecon.priors.prior import Prior
from ctrecon.progress import Progress, advancing
from ctrecon.workflows.benchmarking.ct_report import ct_sections
from ctrecon.workflows.benchmarking.ct_study import CtStudy
from ctrecon.workflows.benchmarking.photo_study import PhotoStudy, photo_cases, photo_sections
from ctrecon.workflows.options import PathLike


def benchmark(
    suite: PathLike,
    *,
    out: PathLike,
    data: PathLike | None = None,
    prior: PathLike | Prior | None = None,
    prior_range: tuple[float, float] | None = None,
    weights: PathLike | None = None,
    export_scans: bool = False,
    seed: int = 0,
    device: str = "auto",
    backend: str = "auto",
    shard: tuple[int, int] = (0, 1),
    progress: Progress | None = None,
) -> Path | None:
    """Run a suite and return its report, or None if other shards have slices left.

    Results are saved slice by slice, named by a hash of all that decides them, so a stopped run
    goes on where it was and a changed one reuses only what still holds. With `export_scans` it
    only writes the scans, and returns their folder.
    """
    plan, part, source = load_suite(Path(suite)), Shard(*shard), Path(data) if data else None
    check_output(Path(out), overwrite=True, inputs=[source] if source else [])
    default = "bundled" if plan.subject == "ct" else "bundled-colour"
    loaded = as_prior(prior or default, prior_range, device)
    shared = plan, suite_file(Path(suite)).parent, Path(out), loaded, choose_device(device), seed
    study: Study
    if plan.subject == "ct":
        cases = load_cases(
            source, patients=plan.patients, slices_per_patient=plan.slices_per_patient
        )
        study = CtStudy(*shared, cases, Path(weights) if weights else None, backend)
        if export_scans:
            return study.export_scans()
        sections = partial(ct_sections, study)
    elif weights or export_scans or backend != "auto":
        raise InputError("--weights, --export-scans and --backend are for CT; leave them out")
    else:
        study = PhotoStudy(*shared, photo_cases(source, plan.patients))
        sections = partial(photo_sections, study)
    if not _run(study, part, progress):
        notes.info("This shard is done; the last one to finish writes the report")
        return None
    with locked(study.folder / REPORT, wait_seconds=SHARD_WAIT_SECONDS):
        return write_report(study.folder, plan.title, sections())


def _run(study: Study, shard: Shard, progress: Progress | None) -> bool:
    """Do this shard's jobs, and say whether all are done."""
    # Naming every result first means that a mistake in the last row does not wait for hours.
    jobs = {study.path(job): job for job in study.work()}
    # The slowest rows run on few cases, so cases are dealt out in order of their number of jobs.
    counts = Counter(job.case for job in study.jobs)
    cases = {case for case, _ in counts.most_common()[shard.index :: shard.count]}
    mine = [job for job in jobs.values() if job.case in cases]
    advance = advancing(progress, len(mine))
    with locked(study.folder / f"shard-{shard.index}-of-{shard.count}"):
        for job in mine:
            study.run(job)
            advance(1)
    return all(path.exists() for path in jobs)
