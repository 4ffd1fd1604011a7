"""The sections of a CT benchmark's report."""

from collections.abc import Iterator

from matplotlib.figure import Figure

from ctrecon.digest import digest
from ctrecon.evaluation.pictures import ERROR_HU, WINDOWS_HU, gallery
from ctrecon.evaluation.published import PUBLISHED
from ctrecon.evaluation.report import Section
from ctrecon.evaluation.sections import PSNR, PSNR_GAP, SSIM, SSIM_GAP, quality_section
from ctrecon.evaluation.soft_tissue import BLOB_HU, BLOB_MM, contrast_kept
from ctrecon.evaluation.study import NO_DISC, Job
from ctrecon.evaluation.summary import Column, comparisons, estimate
from ctrecon.evaluation.tables import TextTable
from ctrecon.solvers.methods import Solver
from ctrecon.solvers.slabs import SlabSolver
from ctrecon.workflows.benchmarking.ct_study import CtStudy

QUALITY = (
    *(PSNR, SSIM, Column("rmse_hu", "RMSE, HU", 1)),
    *(PSNR_GAP, SSIM_GAP, Column("rmse_hu", "RMSE minus last row's", 1, paired=True)),
)
SOFT_TISSUE = (
    Column("bias_hu", "Bias, HU", 1),
    Column("has_blob", "Slices with a false blob, %", 0, scale=100),
    Column("blobs", "False blobs a slice", 2),
)
OWN_RANGE = (Column("own_range_psnr_db", "PSNR, dB", 2), Column("own_range_ssim", "SSIM", 3))


def ct_sections(study: CtStudy) -> list[Section]:
    compared = comparisons(study.records, "slice")
    sections = [
        quality_section(
            "Both images are clipped to -1000 to 2000 HU and scored on that fixed range, slice by "
            "slice. Brackets hold 95 % intervals from resampling patients.",
            study.records,
            QUALITY,
            "slice",
        ),
        Section(
            "Soft tissue",
            f"The bias is the mean error in organs and muscle. A false blob is a place in them "
            f"where the mean error over a {BLOB_MM:g} mm disc is {BLOB_HU:g} HU or more, either "
            "way. A real structure that a method loses counts too.",
            [each.titled("Soft tissue").table(SOFT_TISSUE) for each in compared],
        ),
    ]
    if study.left_out:
        lines = [{"Scan": scan, "Cause": cause} for (scan, _), cause in study.left_out.items()]
        sections.insert(1, Section("Not run", tables=[TextTable("Methods without weights", lines)]))
    if study.suite.lesions:
        sections.append(_lesions(study))
    sections.append(
        Section(
            "Slices",
            "Ranked by the PSNR of each scan's last method.",
            figures=_slices(study),
        )
    )
    if study.suite.published:
        ours = [each.titled("Measured, on own ranges").table(OWN_RANGE) for each in compared]
        text = (
            "For comparison with the paper alone, our results are scored again: PSNR over each "
            "reference slice's own range, and SSIM at twice that range."
        )
        sections.append(Section("The paper's table", text, [PUBLISHED, *ours]))
    return [*sections, _protocol(study)]


def _lesions(study: CtStudy) -> Section:
    records = []
    for job in study.lesion_jobs:
        assert job.disc is not None
        change = study.image(job) - study.image(job._replace(disc=NO_DISC))
        truth = study.reference(job.scan, job.case, job.disc) - study.reference(job.scan, job.case)
        records.append(
            study.record(job, job.disc._asdict() | {"kept": contrast_kept(change, truth)})
        )
    assert study.suite.lesions is not None
    tables = []
    for scan in study.suite.scans:
        own, lines = [record for record in records if record.scan == scan], []
        for disc in study.suite.lesions.discs:
            line = {"Disc": f"{disc.diameter_mm:g} mm, {disc.contrast_hu:+g} HU"}
            alike = [r for r in own if disc._asdict().items() <= r.figures.items()]
            line["Sites"] = str(len({record.case for record in alike}))
            for label in dict.fromkeys(record.label for record in own):
                kept = [(r.figures["kept"], r.patient) for r in alike if r.label == label]
                found = estimate([k for k, _ in kept], [p for _, p in kept]) if kept else None
                line[label] = found.text(0, 100) if found else ""
            lines.append(line)
        tables.append(TextTable(f"Lesion contrast kept, %: {scan}", lines))
    return Section(
        "Lesions",
        "A disc is added to the most uniform soft tissue of each slice that has room for it. The "
        "slice is reconstructed with and without it, with one seed and no photon noise. The mean "
        "difference inside the disc is divided by the true one.",
        tables,
        sheets={"lesions": [record.line() for record in records]} if records else {},
    )


def _slices(study: CtStudy) -> Iterator[tuple[str, Figure]]:
    for scan in study.suite.scans:
        for rank, case, images in study.examples(scan):
            reference, name = study.reference(scan, case), f"{scan}, {rank} slice ({case + 1})"
            for window, (low, high) in WINDOWS_HU.items():
                panels = {f"Reference\n{low} to {high} HU": reference, **images}
                yield f"{name}: {window}", gallery(panels, (low, high))
            errors = {title: image - reference for title, image in images.items()}
            yield f"{name}: error in HU", gallery(errors, (-ERROR_HU, ERROR_HU), "RdBu_r")


def _protocol(study: CtStudy) -> Section:
    def solver(job: Job) -> Solver | None:
        """With the settings that its scan gives it."""
        if not job.row.method:
            return None
        scan = study.scan(job.scan, job.case)
        return SlabSolver(scan, study.solver(job, scan), None, study.device).solver

    data = f"{len(study.cases)} slices of {len(set(study.patients))} patients"
    return study.protocol(data, digest(study.case_hashes), solver)
