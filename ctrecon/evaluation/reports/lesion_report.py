"""What becomes of inserted discs: whether an observer finds them, and their contrast."""

from collections.abc import Callable, Sequence

import numpy as np

from ctrecon.evaluation.benchmarking.ct_study import CtStudy
from ctrecon.evaluation.benchmarking.study import NO_DISC, Job
from ctrecon.evaluation.observer import areas_under_curve, channel_responses, wins_by_patient
from ctrecon.evaluation.reports.report import Section
from ctrecon.evaluation.reports.summary import Estimate, Record, estimate, patient_draws
from ctrecon.evaluation.reports.tables import TextTable
from ctrecon.evaluation.soft_tissue import Disc, contrast_kept

SOURCE, ALL_DISCS, GAP = "Source image", "Mean of the discs", "That minus last row's"
FEWEST_PATIENTS = 3


def lesion_sections(study: CtStudy) -> list[Section]:
    if (lesions := study.suite.lesions) is None:
        return []
    # A stopped run keeps only the sites that every row has finished.
    unfinished = {
        (job.scan, job.case, job.disc)
        for job in study.lesion_jobs
        if not (study.has_image(job) and study.has_image(job._replace(disc=NO_DISC)))
    }
    jobs = [job for job in study.lesion_jobs if (job.scan, job.case, job.disc) not in unfinished]
    noise = "other photon noise each time" if lesions.observer else "one seed and no photon noise"
    sites = f"up to {lesions.sites} sites" if lesions.sites > 1 else "one site"
    protocol = (
        f"Discs are added at {sites} a slice, in the most uniform soft "
        f"tissue that has room. The slice is reconstructed with and without them, with {noise}."
    )
    contrast = _contrast(study, jobs, lesions.discs, protocol)
    return [_detectability(study, jobs, protocol), contrast] if lesions.observer else [contrast]


def _name(disc: Disc) -> str:
    return f"{disc.diameter_mm:g} mm, {disc.contrast_hu:+g} HU"


def _contrast(study: CtStudy, jobs: list[Job], discs: list[Disc], protocol: str) -> Section:
    def record(job: Job) -> Record:
        assert job.disc is not None
        change = study.image(job) - study.image(job._replace(disc=NO_DISC))
        truth = study.reference(job.scan, job.case, job.disc) - study.reference(job.scan, job.case)
        return study.record(job, job.disc._asdict() | {"kept": contrast_kept(change, truth)})

    records, tables = list(map(record, jobs)), []
    for scan in study.suite.scans:
        own, lines = [record for record in records if record.scan == scan], []
        for disc in discs:
            alike = [r for r in own if disc._asdict().items() <= r.figures.items()]
            line = {"Disc": _name(disc), "Slices": str(len({record.case for record in alike}))}
            for label in dict.fromkeys(record.label for record in own):
                kept = [(r.figures["kept"], r.patient) for r in alike if r.label == label]
                found = estimate([k for k, _ in kept], [p for _, p in kept]) if kept else None
                line[label] = found.text(0, 100) if found else ""
            lines.append(line)
        tables.append(TextTable(f"Lesion contrast kept, %: {scan}", lines))
    return Section(
        "Lesion contrast",
        f"{protocol} The mean difference inside the discs is divided by the true one. Sharpening "
        "raises this without making a lesion easier to find.",
        tables,
        sheets={"lesions": [record.line() for record in records]} if records else {},
    )


def _detectability(study: CtStudy, jobs: list[Job], protocol: str) -> Section:
    tables, sheet = [], []
    for scan in study.suite.scans:
        counts, patients, areas = _areas(study, [job for job in jobs if job.scan == scan])
        if not areas:
            continue
        last = list(areas.values())[-1][ALL_DISCS]
        lines = []
        for label, own in areas.items():
            found = {name: Estimate.of(values, patients[name]) for name, values in own.items()}
            if own[ALL_DISCS] is not last:
                found[GAP] = Estimate.of(own[ALL_DISCS] - last, patients[ALL_DISCS])
            blank = dict.fromkeys([*counts, ALL_DISCS, GAP], "")
            lines.append({"Method": label} | blank | {k: each.text(2) for k, each in found.items()})
            sheet += [
                {"scan": scan, "label": label, "disc": name} | each.cells("auc")
                for name, each in found.items()
            ]
        sites = "; ".join(f"{count} for {name}" for name, count in counts.items())
        tables.append(TextTable(f"Detectability, AUC: {scan}", lines, f"Sites: {sites}."))
    return Section(
        "Detectability",
        f"{protocol} A channelised Hotelling observer with five Laguerre-Gauss channels rates each "
        "site, knowing the place and the size. It is trained for each method, on all patients but "
        f"the one that it rates, so a disc needs sites in {FEWEST_PATIENTS} patients. An AUC of "
        "0.5 is guessing.",
        tables,
        sheets={"detectability": sheet} if sheet else {},
    )


def _areas(
    study: CtStudy, jobs: list[Job]
) -> tuple[dict[str, int], dict[str, int], dict[str, dict[str, np.ndarray]]]:
    """Each disc's sites and patients, and each method's AUC: as found, then for each resampling."""

    def source(job: Job) -> np.ndarray:
        return study.reference(job.scan, job.case, job.disc)

    _, groups = np.unique(study.patients, return_inverse=True)
    draws = patient_draws(int(groups.max()) + 1)
    counts: dict[str, int] = {}
    patients: dict[str, int] = {}
    areas: dict[str, dict[str, np.ndarray]] = {}
    for disc in dict.fromkeys(job.disc for job in jobs if job.disc):
        by_label: dict[str, list[Job]] = {}
        for job in filter(lambda job: job.disc == disc, jobs):
            by_label.setdefault(job.row.label, []).append(job)
        first = next(iter(by_label.values()))
        if (count := len({groups[job.case] for job in first})) < FEWEST_PATIENTS:
            continue
        patients[_name(disc)] = count
        readers = {SOURCE: (first, source)} | {k: (v, study.image) for k, v in by_label.items()}
        for label, (own, image) in readers.items():
            absent, present, cases = _responses(study, own, image)
            wins = wins_by_patient(absent, present, groups[cases])
            sites, counts[_name(disc)] = np.bincount(groups[cases]), len(cases)
            area = areas_under_curve(wins, sites, draws[:, : len(sites)])
            areas.setdefault(label, {})[_name(disc)] = area
    for each in areas.values():
        each[ALL_DISCS] = np.mean(list(each.values()), axis=0)
    return counts, patients | {ALL_DISCS: min(patients.values(), default=0)}, areas


def _responses(
    study: CtStudy, jobs: Sequence[Job], image: Callable[[Job], np.ndarray]
) -> list[np.ndarray]:
    """At each site without its disc and with it, and the site's case."""
    rows = []
    for job in jobs:
        assert job.disc is not None
        grid, diameter_mm = study.scan(job.scan, job.case).grid, job.disc.diameter_mm
        zoom = np.divide(grid.shape, study.cases[job.case].series.grid.shape)
        pair = image(job._replace(disc=NO_DISC)), image(job)
        for site in study.sites(job.case, diameter_mm):
            centre = (np.array(site) + 0.5) * zoom - 0.5
            rows.append(
                [*(channel_responses(x, grid, centre, diameter_mm) for x in pair), job.case]
            )
    return [np.array(column) for column in zip(*rows, strict=True)]
