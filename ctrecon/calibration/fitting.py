"""The calibration stage: what the user, the file and the rays themselves say of the scanner."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ctrecon.calibration import terms
from ctrecon.calibration.agreement.misfit import Misfit, gain, is_within
from ctrecon.calibration.agreement.probe import Probe, can_probe
from ctrecon.calibration.applying import as_measured, calibrated
from ctrecon.calibration.probes import densest_section, sections
from ctrecon.calibration.search import AGREES, SUSPECT, Fit, Search
from ctrecon.calibration.terms import conventions, gantry
from ctrecon.calibration.terms.term import Term
from ctrecon.errors import InputError
from ctrecon.io.scans.calibration_file import read_calibration
from ctrecon.options.scan import Corrections, ScanOptions
from ctrecon.scan import Scan
from ctrecon.scanner import Calibration
from ctrecon.support.notes import notes
from ctrecon.units import WATER_ATTENUATION_PER_MM

# Views disagree past the share that a moving patient leaves, and past so many times their noise.
# The larger the share, the less it takes of that.
LARGEST_SHARES, CONTRADICTORY = {"moments": 0.02, "twins": 0.08}, 10.0
# The other order of the axes must leave this much less.
ORDER_GAIN = 2.0


def calibrate(scan: Scan, options: ScanOptions) -> Calibration:
    """Stops where the rays contradict what was stated, or each other."""
    known = _stated(scan, options)
    is_sought = not (options.as_stated or scan.faultless)
    if is_sought and _is_views_first(scan, known):
        notes.info("The array's axes are (views, rows, detectors), so the first two are swapped")
        known = known.knowing("data", views_first=True)
    for find in terms.OBSERVED * is_sought:
        known = known.knowing("data", **find(calibrated(scan, known)))
    if options.units == "attenuation" and known.water_attenuation_per_mm is None:
        if len(options.water_correction) == 1:
            raise InputError("a kVp's --water-correction is for HU; give --water-attenuation too")
        bulk = _bulk_attenuation_per_mm(sections(calibrated(scan, known))) or 1.0
        notes.info("Solving as if the object's bulk, %.3g per mm, were water", bulk)
        known = known.knowing("data", water_attenuation_per_mm=bulk)
    if is_sought:
        known = _fitted(scan, known, seeks_axis=options.center_offset_mm == "auto")
    for find in terms.JUDGED * is_sought:
        known = known.knowing("data", **find(calibrated(scan, known)))
    return known


def _stated(scan: Scan, options: ScanOptions) -> Calibration:
    """The user outranks a stored calibration, and that outranks the scan's own file."""
    if options.kvp is None and len(options.water_correction) != 1:
        options.refuse(["filtration_mm"], "without a kVp")
    known, seeks_axis = Calibration(), options.center_offset_mm == "auto"
    if seeks_axis and options.as_stated:
        raise InputError("--as-stated finds nothing, so give --center-offset in millimetres")
    if offset_mm := scan.geometry.center_offset_mm:
        known = known.knowing("file", center_offset_mm=offset_mm)
    if scan.water_attenuation_per_mm != WATER_ATTENUATION_PER_MM:
        known = known.knowing("file", water_attenuation_per_mm=scan.water_attenuation_per_mm)
    if options.calibration:
        stored = read_calibration(options.calibration, scan.geometry)
        # An arc or a pitch that this scan states is its own.
        own = {"gantry_arc_deg", "helix_pitch"} - scan.assumed
        known = known.knowing("file", **{n: v for n, v in stored.items() if n not in own})
    names = [*Corrections.model_fields, "center_offset_mm", "centering", "water_attenuation_per_mm"]
    given = {name: getattr(options, name) for name in names if name in options.given}
    if options.centering == "skimage":
        if scan.geometry.fan or scan.geometry.center_offset_mm or seeks_axis:
            raise InputError("--centering skimage is for a parallel beam with no --center-offset")
        given["center_offset_mm"] = conventions.skimage_offset_mm(scan)
    known = known.knowing("user", **{name: v for name, v in given.items() if v != "auto"})
    if options.as_stated and "helix_pitch" in scan.assumed and not known.helix_pitch:
        raise InputError("a helix needs --pitch: its feed a turn over the rows' height at the axis")
    return known


def _is_views_first(scan: Scan, known: Calibration) -> bool:
    if not conventions.may_be_views_first(scan):
        return False

    def left(order: Calibration) -> float:
        """The share of the views that no gantry explains, or all if they cannot be tested."""
        if not can_probe(measured := as_measured(scan, order)):
            return 1.0
        misfit = Search(Probe(measured), _terms_of(measured, terms.GANTRY)).best().misfit
        if misfit and is_within(misfit, SUSPECT):
            return 0.0
        return min((residual.share for residual in misfit.values()), default=1.0)

    as_given = left(known) if can_probe(scan) else LARGEST_SHARES["moments"]
    return as_given > 0 and ORDER_GAIN * left(known.knowing("data", views_first=True)) < as_given


def _terms_of(scan: Scan, table: Sequence[terms.TermOf]) -> list[Term]:
    return [term for term_of in table if (term := term_of(scan))]


def _fitted(scan: Scan, known: Calibration, *, seeks_axis: bool) -> Calibration:
    measured = as_measured(scan, known)
    model = _terms_of(measured, terms.GANTRY * (not scan.is_simulated) + terms.FITTED)
    if seeks_axis:
        needed = "the views do not show where the axis lies; give --center-offset in millimetres"
        free = replace(measured, calibration=Calibration(), assumed=frozenset(["center_offset_mm"]))
        model = [replace(gantry.axis(free), required=needed), *model[1:]]
    if not can_probe(measured):
        _check(Fit({}, {}), model)
        return known
    search = Search(Probe(measured), model)
    fit = search.best()
    if wobble := next((term for term in model if term.name == "wobble_mm"), None):
        fit = _steadied(search, fit, model, wobble) or fit
    _check(fit, model)
    for term in model:
        if term.name in fit.values and (line := term.says(fit.values[term.name])):
            notes.info("%s", line)
    return known.knowing("data", **fit.values)


def _steadied(search: Search, fit: Fit, model: Sequence[Term], wobble: Term) -> Fit | None:
    """Steadied views meet conditions that wandering ones cannot, so all is fitted anew."""
    scan = search.probe.scan
    if is_within(fit.misfit, AGREES) or not search.probe.has_planes:
        return None
    wandering = search.wandering(fit, math.sqrt(wobble.gain))
    if not (wandering and (shifts_mm := gantry.shifts_mm(scan, wandering.values))):
        return None
    near = {name: v for name, v in (fit.values | wandering.values).items() if name != wobble.name}
    values, misfit = Search(Probe(scan.correcting(wobble_mm=shifts_mm)), model).best(near)
    is_better = gain(fit.misfit, misfit) > wobble.gain
    return Fit(values | {wobble.name: shifts_mm}, misfit) if is_better else None


def _check(fit: Fit, model: Sequence[Term]) -> None:
    for term in model:
        if term.required and term.name not in fit.values:
            raise InputError(term.required)
    if share := _disagreement(fit.misfit):
        raise InputError(
            f"the views contradict each other by {100 * share:.2g} %, and no fault that ctrecon "
            "knows explains that. Check that this is a sinogram of line integrals, and its angles, "
            "distances and detector spacing; --as-stated reconstructs it regardless"
        )
    if denied := [
        t.says(fit.values[t.name]) for t in model if t.is_stated and t.name in fit.values
    ]:
        raise InputError("the views contradict what was stated: " + ". Also, ".join(denied))


def _disagreement(misfit: Misfit) -> float:
    """The largest share that is too large, if any is."""
    tested = ((misfit[name], most) for name, most in LARGEST_SHARES.items() if name in misfit)
    shares = (r.share for r, most in tested if r.share > most * max(1, CONTRADICTORY / r.excess))
    return max(shares, default=0)


def _bulk_attenuation_per_mm(scan: Scan) -> float:
    """The attenuation of the uniform disc whose projections have the same mass and energy."""
    positive, spacing_mm = (
        densest_section(scan).clip(min=0).astype(float),
        scan.geometry.ray_spacing_mm,
    )
    mass, energy = ((positive**power).sum(axis=1) * spacing_mm for power in (1, 2))
    # For a disc, mass = pi mu r^2 and energy = 16/3 mu^2 r^3.
    return float(np.median((3 * energy / 16) ** 2 * np.pi**3 / (mass**3 + 1e-30)))
