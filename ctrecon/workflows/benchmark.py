"""`ctrecon benchmark`."""

from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.evaluation.benchmarking.cases import load_cases, load_volumes
from ctrecon.evaluation.benchmarking.ct_study import CtStudy
from ctrecon.evaluation.benchmarking.forecast import Forecast
from ctrecon.evaluation.benchmarking.photo_study import PhotoStudy, photo_cases, photo_sections
from ctrecon.evaluation.benchmarking.physics_study import PhysicsStudy
from ctrecon.evaluation.benchmarking.stopping import when_stopped
from ctrecon.evaluation.benchmarking.store import Store
from ctrecon.evaluation.benchmarking.study import Job, Study
from ctrecon.evaluation.benchmarking.suite import load_suite, suite_file
from ctrecon.evaluation.benchmarking.volume_study import VolumeStudy
from ctrecon.evaluation.reports.ct_report import ct_sections
from ctrecon.evaluation.reports.low_dose_report import physics_sections
from ctrecon.evaluation.reports.report import Section
from ctrecon.evaluation.reports.reporting import write_study
from ctrecon.io.files.outputs import check_output, locked
from ctrecon.io.files.partial import Shard
from ctrecon.options.commands import BenchmarkOptions
from ctrecon.options.declaring import PathLike, takes
from ctrecon.priors.loading import as_prior
from ctrecon.support.devices import choose_device
from ctrecon.support.notes import notes
from ctrecon.support.progress import Progress


@takes(BenchmarkOptions)
def benchmark(suite: PathLike, options: BenchmarkOptions) -> Path | None:
    """Run a suite and return its report, or None if other shards have slices left.

    Results are saved slice by slice, named by a hash of the data, settings, weights and code that
    decide them. So a stopped run, which reports what it has finished, goes on where it was, and a
    changed one reuses only what still holds.

    suite: The name of one that comes with ctrecon, or a TOML file.
    """
    plan, part, source = load_suite(Path(suite)), Shard(*options.shard), options.data
    plan = plan.narrowed(options.only, options.skip)
    if options.prior and (tied := [row.label for row in plan.rows if row.prior]):
        notes.info("--prior also replaces the prior that the suite gives %s", "; ".join(tied))
        plan = plan.on_one_prior()
    check_output(options.out, overwrite=True, inputs=[source] if source else [])
    default = "bundled-colour" if plan.subject == "photographs" else "bundled"
    prior = as_prior(options.prior or default, options.prior_range, options.device)
    store, device = Store(options.out, options.reuse), choose_device(options.device)
    shared = plan, suite_file(Path(suite)).parent, store, prior, device, options.seed
    study: Study
    if plan.subject == "physics":
        options.refuse(["export_scans"], "to this suite, which takes your method as a function")
        how_many = {"patients": plan.patients, "slices_per_patient": plan.slices_per_patient}
        cases = load_cases(source, **how_many) if source else []
        study = PhysicsStudy(*shared, cases, options.weights, options.backend)
        sections = partial(physics_sections, study)
    elif plan.subject != "photographs":
        kind, load = CtStudy, partial(load_cases, slices_per_patient=plan.slices_per_patient)
        if plan.subject == "volumes":
            kind, load = VolumeStudy, partial(load_volumes)
        cases = load(source, patients=plan.patients)
        study = kind(*shared, cases, options.weights, options.backend)
        if options.export_scans:
            return study.export_scans()
        sections = partial(ct_sections, study)
    elif options.given & {"weights", "export_scans", "backend"}:
        raise InputError("--weights, --export-scans and --backend are for CT; leave them out")
    else:
        study = PhotoStudy(*shared, photo_cases(source, plan.patients))
        sections = partial(photo_sections, study)
    # Naming every result first means that a mistake in the last row does not wait for hours.
    jobs = study.work()
    _note_stored(study, jobs)
    with when_stopped(partial(_report_stop, study, jobs, sections)):
        _run(study, _share(study, jobs, part), part, options.progress)
    store.refresh()
    if not all(map(study.is_finished, jobs)):
        notes.info("This shard is done; the last one to finish writes the report")
        return None
    return write_study(study, jobs, sections)


def _note_stored(study: Study, jobs: list[Job]) -> None:
    held = [job for job in jobs if not study.needs_solving(job)]
    if held:
        notes.info("%d of %d results are there already", len(held), len(jobs))
    stored = {line["label"] for line in study.store.scores.values()}
    for label in sorted(stored & {job.row.label for job in jobs} - {job.row.label for job in held}):
        notes.info(
            "%s runs anew: its stored results are of other code, weights, settings or data", label
        )


def _share(study: Study, jobs: list[Job], shard: Shard) -> list[Job]:
    """The slowest rows run on few cases, so cases are dealt out in order of their number of jobs.

    They run in that order too, which soon times every row and gives cases that all have finished.
    """
    ranked = Counter(job.case for job in study.jobs).most_common()[shard.index :: shard.count]
    places = {case: place for place, (case, _) in enumerate(ranked)}
    return sorted((job for job in jobs if job.case in places), key=lambda job: places[job.case])


def _run(study: Study, jobs: list[Job], shard: Shard, progress: Progress | None) -> None:
    study.queue = jobs
    # Of jobs that share an image, the first solves it.
    unsolved = {study.name(job): job for job in reversed(jobs) if study.needs_solving(job)}
    forecast = Forecast(job.row.label for job in unsolved.values())
    with locked(study.store.folder / f"shard-{shard.index}-of-{shard.count}"):
        for job in jobs:
            if progress:
                progress(forecast.share * len(jobs), len(jobs))
            if (seconds := study.run(job)) is not None:
                forecast.add(job.row.label, seconds)
    if progress:
        progress(len(jobs), len(jobs))


def _report_stop(study: Study, jobs: list[Job], sections: Callable[[], list[Section]]) -> None:
    if study.scored():
        notes.info("Stopped; reporting what is finished")
        notes.info("Wrote %s. The same command goes on", write_study(study, jobs, sections))
