"""A suite's scan in words: a phrase for each aspect, to follow "simulated with"."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from ctrecon.evaluation.benchmarking.ct_study import BEAM_LENGTHS, CtStudy
from ctrecon.evaluation.reports.words import capitalized, counted
from ctrecon.geometry import ScanGeometry
from ctrecon.intake.cones import HELIX_INTERLEAVE
from ctrecon.options.declaring import UNIT
from ctrecon.options.scan import ScanOptions

OWN_PROJECTOR = "the solver's own projector"
# What the first aspects say, whether or not the suite sets it.
STATED = {"geometry", "arc_deg", "views", "photons", "ideal", "size", "pitch", "detector"}
STATED |= {"interleave"}
UNITS = {"_mm": " mm", "_deg": "\N{DEGREE SIGN}", "_per_mm": " per mm"}
# Any other option is named as it is typed.
WORDS = {
    "kvp": ("Spectrum", "a spectrum of {} kVp"),
    "scatter": ("Scatter", "scatter at {} of the signal"),
    "gain_error": ("Gain errors", "gain errors of SD {}"),
    "detectors": ("Detector channels", "{} detector channels"),
    "detector_rows": ("Detector rows", "{} detector rows"),
    "source_distance_mm": ("Source to centre", "the source {} from the centre"),
    "detector_distance_mm": ("Centre to detector", "the detector {} from the centre"),
    "angles_deg": ("Angles", "angles of {}"),
}


def _options(study: CtStudy, name: str) -> ScanOptions:
    return ScanOptions.parse(study.suite.scans[name], name)


def interleave_of(study: CtStudy, name: str) -> int:
    options = _options(study, name)
    is_own_helix = options.geometry == "helical" and options.angles_deg is None
    return options.interleave or (HELIX_INTERLEAVE if is_own_helix else 1)


def scan_aspects(study: CtStudy, name: str) -> dict[str, str]:
    options, geometry = _options(study, name), study.scan(name, 0).geometry
    photons, size = options.photons or math.inf, options.size
    views = counted(options.views or geometry.views, "view")
    aspects = {
        "Beam": _beam(geometry),
        "Views": views + " a turn" * bool(geometry.is_helical and options.views),
        "Noise": "no noise"
        if photons == math.inf
        else f"Poisson noise from {photons:,.0f} photons a ray",
        "Projection": OWN_PROJECTOR if options.ideal else "detectors of finite width",
        "Matrix": "a matrix of {} \N{MULTIPLICATION SIGN} {}".format(
            *study.scan(name, 0).grid.shape
        )
        if size
        else "the source's matrix",
    }
    if (count := interleave_of(study, name)) > 1:
        over = counted(count, "turn" if geometry.is_helical else "slice")
        alone = " (but each slice scanned alone)" * (study.unit == "slice")
        aspects["Interleave"] = f"views interleaved over {over}{alone}"
    values: dict[str, Any] = {}
    if fan := geometry.fan:
        values["source_distance_mm"] = fan.source_distance_mm
        values["detector_distance_mm"] = fan.detector_distance_mm
    values |= {key: getattr(options, key) for key in study.suite.scans[name] if key not in STATED}
    in_pixels = BEAM_LENGTHS & options.given if study.suite.lengths_in_pixels else set()
    return aspects | dict(_aspect(key, value, key in in_pixels) for key, value in values.items())


def _beam(geometry: ScanGeometry) -> str:
    facts: Mapping[str, str] = geometry.facts()
    beam = f"a {geometry.beam} beam over {float(facts['arc_deg']):.4g}\N{DEGREE SIGN}"
    if geometry.is_helical:
        beam = f"a helix of pitch {facts['pitch']}"
    if geometry.fan:
        beam += f" on a {'curved' if geometry.fan.curved else 'flat'} detector"
    return beam


def _aspect(key: str, value: Any, is_in_pixels: bool) -> tuple[str, str]:
    name, suffix = UNIT.sub("", key).replace("_", " "), UNIT.search(key)
    if isinstance(value, bool):
        return capitalized(name), name if value else f"no {name}"
    heading, words = WORDS.get(key, (capitalized(name), f"{name} {{}}"))
    if isinstance(value, Path):  # which may name a patient
        return heading, f"{name.removesuffix(' file')} from a file"
    parts = value if isinstance(value, tuple) else [value]
    text = ", ".join(f"{part:g}" if isinstance(part, float) else str(part) for part in parts)
    unit = " pixels" if is_in_pixels else UNITS[suffix[0]] if suffix else ""
    return heading, words.format(text + unit)
