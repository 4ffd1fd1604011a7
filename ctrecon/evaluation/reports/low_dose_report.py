"""The sections of a report on low dose: its PSNR, and a physicist's measures."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ctrecon.evaluation.benchmarking.ct_study import INPUT_FILTER, CtStudy
from ctrecon.evaluation.benchmarking.physics_study import (
    PHANTOM_MM,
    ROD_MM,
    Measures,
    PhysicsStudy,
)
from ctrecon.evaluation.benchmarking.study import Job
from ctrecon.evaluation.pictures import gallery
from ctrecon.evaluation.reports.report import Section
from ctrecon.evaluation.reports.summary import Column, Record, comparisons
from ctrecon.support.digest import digest
from ctrecon.units import WINDOWS_HU

D_PRIME = "d\N{PRIME}"
WINDOWED = (
    Column("window_psnr_db", "PSNR, dB", 2),
    Column("window_psnr_db", "PSNR minus last row's", 2, paired=True),
    Column("bias_hu", "Bias, HU", 1),
)
DENOISERS_INPUT = f"A method that denoises is given the scan's FBP, with a {INPUT_FILTER} filter."

Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]


def low_dose_sections(study: CtStudy) -> list[Section]:
    if not any(row.is_denoiser for row in study.suite.rows):
        return []
    text = f"PSNR here is in the window -160 to 240 HU, over its range of 400. {DENOISERS_INPUT}"
    compared = comparisons(study.records, study.unit)
    return [
        Section("Low dose", text, [each.titled("Low dose").table(WINDOWED) for each in compared])
    ]


def physics_sections(study: PhysicsStudy) -> list[Section]:
    firsts = [job for job in study.jobs if job.case % study.plan.repeats == 0]
    found = [(job, own) for job in firsts if (own := study.measures(*job[:3]))]
    lesion = study.plan.lesion
    text = (
        f"After AAPM TG-233. {D_PRIME} is that of a {lesion.diameter_mm:g} mm disc of "
        f"{lesion.contrast_hu:g} HU, to a matched filter that does not prewhiten. It rests on the "
        "noise's spectrum and on a rod's transfer function, so 'kept' gives the share of its "
        f"contrast that such a disc really keeps. f50 is where the transfer function of a "
        f"{ROD_MM:g} mm rod falls to a half. The noise is what differs between repeated scans. "
        f"Frequencies are per mm. {DENOISERS_INPUT}"
    )
    parts = {
        "Phantom": [pair for pair in found if not study.patients[pair[0].case]],
        "Anatomy": [pair for pair in found if study.patients[pair[0].case]],
    }
    texts = {
        "Phantom": f"A {PHANTOM_MM:g} mm cylinder of water. {text}",
        "Anatomy": "The same discs, in the most uniform soft tissue of each slice.",
    }
    slices = len(study.cases) // study.plan.repeats - 1
    return [
        *(_section(study, name, texts[name], own) for name, own in parts.items() if own),
        study.protocol(f"A phantom and {slices} slice(s)", digest(study.case_hashes)),
    ]


def _section(
    study: PhysicsStudy, name: str, text: str, found: Sequence[tuple[Job, Measures]]
) -> Section:
    records = [study.record(job, own.figures) for job, own in found]
    contrasts = list(found[0][1].rods)
    quality = [
        Column("detectability", D_PRIME, 2),
        Column("lesion_kept", "Kept, %", 0, scale=100),
        Column("noise_hu", "Noise, HU", 1),
        Column("mean_frequency_per_mm", "Its mean frequency", 3),
        *(Column(f"half_width_{hu:g}", f"f50 at {hu:g} HU", 3) for hu in contrasts),
    ]
    numbers = [
        Column("bias_hu", "Bias, HU", 1),
        *[Column("uniformity_hu", "Rim against middle, HU", 1)] * (name == "Phantom"),
        *(Column(f"contrast_error_{hu:g}", f"Error at {hu:g} HU", 1) for hu in contrasts),
    ]
    compared = comparisons(records, "slice")
    tables = [each.titled(name).table(quality) for each in compared]
    tables += [each.titled(f"{name}, CT numbers").table(numbers) for each in compared]
    sheets = {name.lower(): [record.line() for record in records]}
    return Section(name, text, tables, _figures(study, name, found, records), sheets=sheets)


def _figures(
    study: PhysicsStudy, name: str, found: Sequence[tuple[Job, Measures]], records: list[Record]
) -> Iterator[tuple[str, Figure]]:
    doses = {scan: own["photons"] * own.get("views", 1) for scan, own in study.suite.scans.items()}
    scans, lines = sorted({record.scan for record in records}, key=doses.__getitem__), {}
    for label in dict.fromkeys(record.label for record in records):
        own = {s: [r for r in records if (r.scan, r.label) == (s, label)] for s in scans}
        means = {s: np.mean([r.figures["detectability"] for r in own[s]]) for s in own if own[s]}
        shares = np.array([100 * doses[scan] / max(doses.values()) for scan in means])
        lines[label] = shares, np.array(list(means.values()))
    panel = {("Dose, % of the highest", D_PRIME, ""): lines}
    yield f"{name}: detectability against dose", _plots(panel, marker="o")

    # Curves are of one slice, since their frequencies follow its pixels.
    scan = scans[0]
    case = next(job.case for job, _ in found if job.scan == scan)
    shown = {job.row.label: own for job, own in found if (job.scan, job.case) == (scan, case)}
    spectra = {label: (m.noise.frequencies_per_mm, m.noise.power) for label, m in shown.items()}
    panels: dict[tuple[str, str, str], Curves] = {("Per mm", "HU² mm²", "Noise power"): spectra}
    for hu in found[0][1].rods:
        rods = {label: own.rods[hu] for label, own in shown.items()}
        curves = {label: (rod.frequencies_per_mm, rod.values) for label, rod in rods.items()}
        panels["Per mm", "Share kept", f"Transfer at {hu:g} HU"] = curves
    yield f"{name}: spectra at {scan}", _plots(panels)
    rows = [row for row in study.rows_of(scan) if row.label in shown]
    images = {row.label: study.image(Job(scan, row, case, study.plan.lesion)) for row in rows}
    yield f"{name}: the lesions at {scan}", gallery(images, WINDOWS_HU["soft tissue"])


def _plots(panels: Mapping[tuple[str, str, str], Curves], marker: str = "") -> Figure:
    """Each panel's key holds the names of its two axes, and its title."""
    figure = Figure((4 + 3 * len(panels), 3.6), layout="constrained")
    axes: Sequence[Axes] = figure.subplots(1, len(panels), squeeze=False)[0]
    for axis, ((across, up, title), curves) in zip(axes, panels.items(), strict=True):
        marks = [axis.plot(*curve, marker=marker)[0] for curve in curves.values()]
        axis.set(xlabel=across, ylabel=up, title=title, xlim=(0, None), ylim=(0, None))
        axis.grid(alpha=0.3)
    legend = figure.legend(marks, list(curves), loc="outside right upper", frameon=False)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
