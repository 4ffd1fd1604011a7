"""The sections of a CT benchmark's report."""

from collections.abc import Iterator
from itertools import product

from matplotlib.figure import Figure

from ctrecon.evaluation.benchmarking.ct_study import CtStudy
from ctrecon.evaluation.pictures import ERROR_HU, gallery
from ctrecon.evaluation.reports.lesion_report import lesion_sections
from ctrecon.evaluation.reports.low_dose_report import low_dose_sections
from ctrecon.evaluation.reports.opening import Opening
from ctrecon.evaluation.reports.published import PUBLISHED, RECENT, SOURCE, VIEWS, published_figures
from ctrecon.evaluation.reports.report import Section
from ctrecon.evaluation.reports.scan_words import OWN_PROJECTOR, interleave_of, scan_aspects
from ctrecon.evaluation.reports.sections import PSNR, PSNR_GAP, SSIM, SSIM_GAP, quality_section
from ctrecon.evaluation.reports.summary import (
    Column,
    Record,
    comparisons,
    on_shared_cases,
)
from ctrecon.evaluation.reports.tables import TextTable
from ctrecon.evaluation.reports.words import counted
from ctrecon.evaluation.soft_tissue import BLOB_HU, BLOB_MM
from ctrecon.support.digest import digest
from ctrecon.units import WINDOWS_HU

QUALITY = (
    *(PSNR, SSIM, Column("rmse_hu", "RMSE, HU", 1)),
    *(Column("body_rmse_hu", "Body RMSE, HU", 1), Column("soft_tissue_ssim", "Soft SSIM", 3)),
    *(PSNR_GAP, SSIM_GAP, Column("rmse_hu", "RMSE minus last row's", 1, paired=True)),
)
SOFT_TISSUE = (
    Column("bias_hu", "Bias, HU", 1),
    Column("has_blob", "Slices with a false blob, %", 0, scale=100),
    Column("blobs", "False blobs a slice", 2),
)
SHOWN_WINDOWS = ("soft tissue", "lung", "bone")
DENSE = (Column("dense_psnr_db", "PSNR, dB", 2), Column("dense_ssim", "SSIM", 3))
OWN_RANGE = (Column("own_range_psnr_db", "PSNR, dB", 2), Column("own_range_ssim", "SSIM", 3))
SCORING = (
    "The reference was the source image, averaged to the result's pixels. Both were clipped to "
    "-1000 to 2000 HU. PSNR and SSIM were taken on that fixed range of 3000 HU, slice by slice, "
    "and then averaged."
)


def ct_sections(study: CtStudy) -> list[Section]:
    records, opening = study.records, _opening(study)
    compared = comparisons(records, study.unit)
    sections = [
        quality_section(
            "Both images are clipped to -1000 to 2000 HU and scored on that fixed range, slice by "
            "slice. Body RMSE leaves out air and the table, as does soft SSIM, which is taken in a "
            f"window of -160 to 240 HU. {opening.intervals}",
            records,
            QUALITY,
            study.unit,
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
    sections += [*low_dose_sections(study), *lesion_sections(study)]
    sections.append(
        Section(
            "Slices",
            "Ranked by the PSNR of each scan's last method.",
            figures=_slices(study),
        )
    )
    if views := study.suite.dense_views:
        text = (
            f"Recent papers score against the FBP of {views} views, which their networks learn to "
            "give. Here the result passes through that projection and FBP too, which hides its "
            "finest errors. The plain scores are above."
        )
        tables = [each.titled(f"After FBP of {views} views").table(DENSE) for each in compared]
        sections.append(Section("Against a dense scan", text, tables))
    overview = None
    if study.suite.published and any(interleave_of(study, s) > 1 for s in study.suite.scans):
        text = (
            "They are left out. The papers give every slice the same views. Interleaved views give "
            "neighbouring slices more directions, so the figures would not compare."
        )
        sections.append(Section("Published figures", text))
    elif study.suite.published == "recent":
        sections.append(Section("The recent papers' table", tables=[RECENT]))
    elif study.suite.published:
        ours = [each.titled("Measured, on own ranges").table(OWN_RANGE) for each in compared]
        text = (
            "For comparison with the paper alone, our results are scored again: PSNR over each "
            "reference slice's own range, and SSIM at twice that range."
        )
        sections.append(Section("The paper's table", text, [PUBLISHED, *ours]))
        if shared := on_shared_cases(records):
            overview = _overview(study, shared, opening.intervals)
    record = study.protocol(opening.data, digest(study.case_hashes))
    return [opening.summary(overview), opening.protocol(), *sections, record]


def _opening(study: CtStudy) -> Opening:
    scans = {name: scan_aspects(study, name) for name in study.suite.scans}
    is_ideal = any(OWN_PROJECTOR in own.values() for own in scans.values())
    return Opening(
        study,
        _cases(len(study.cases), study.unit, len(set(study.patients))),
        study.unit,
        "patient",
        "The scans were simulated from those images, with",
        scans,
        SCORING,
        f"Data from {OWN_PROJECTOR} flatter every method." * is_ideal,
    )


def _cases(count: int, unit: str, patients: int) -> str:
    return f"{counted(count, unit)} of {counted(patients, 'patient')}"


def _overview(study: CtStudy, records: list[Record], intervals: str) -> TextTable:
    """Every method under every scan, on the same slices, beside the paper's figures."""
    jobs = {(job.scan, job.row.label): job for job in study.jobs}
    by_scan = {
        scan: comparison
        for scan in study.suite.scans
        for comparison in comparisons([r for r in records if r.scan == scan], "slice")
    }
    views = [
        count for count in VIEWS if any(study.suite.scans[s].get("views") == count for s in by_scan)
    ]
    lines = []
    for label, row in {row.label: row for row in study.suite.rows}.items():
        ran = {scan: each for scan, each in by_scan.items() if label in each.methods}
        if not ran:
            continue
        line = {"Method": label}
        for scan, column in product(by_scan, (PSNR, SSIM)):
            found = ran[scan].estimate(label, column) if scan in ran else None
            line[f"{scan}: {column.heading}"] = found.text(column.decimals) if found else ""
        seconds = (ran[scan].median(label, "seconds") if scan in ran else None for scan in by_scan)
        line["Seconds"] = " / ".join("-" if each is None else f"{each:.2f}" for each in seconds)
        times = (study.training_time(jobs[scan, label]) for scan in ran)
        line["Training"] = " / ".join(dict.fromkeys(times))
        for count in views:
            heading = f"Published, other data and scale: {count} views, PSNR / SSIM"
            line[heading] = published_figures(row, count)
        lines.append(line)
    slices, patients = len({r.case for r in records}), len({r.patient for r in records})
    return TextTable(
        f"All methods on the same {_cases(slices, 'slice', patients)}",
        lines,
        f"{intervals} Seconds are the median for one slice of each scan. Training is for one "
        f"network. {SOURCE}",
    )


def _slices(study: CtStudy) -> Iterator[tuple[str, Figure]]:
    for scan in study.suite.scans:
        for rank, case, images in study.examples(scan):
            for cut, reference in study.cuts(scan, case, study.reference(scan, case)).items():
                name = f"{scan}, {rank} {cut} ({case + 1})"
                shown = {title: study.cuts(scan, case, x)[cut] for title, x in images.items()}
                for window in SHOWN_WINDOWS:
                    low, high = WINDOWS_HU[window]
                    panels = {f"Reference\n{low} to {high} HU": reference, **shown}
                    yield f"{name}: {window}", gallery(panels, (low, high))
                errors = {title: image - reference for title, image in shown.items()}
                yield f"{name}: error in HU", gallery(errors, (-ERROR_HU, ERROR_HU), "RdBu_r")
