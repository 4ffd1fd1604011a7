"""The calibration stage: what the user, the file and the rays themselves say of the scanner."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ctrecon.calibration import terms
from ctrecon.calibration.agreement.misfit import Misfit, gain, in_units_of, is_within
from ctrecon.calibration.agreement.probe import Probe, can_probe
from ctrecon.calibration.applying import as_measured, calibrated, with_wobble
from ctrecon.calibration.probes import densest_section, sections
from ctrecon.calibration.search import AGREES, SUSPECT, Fit, Search
from ctrecon.calibration.terms import conventions, gantry
from ctrecon.calibration.terms.term import Term
from ctrecon.errors import InputError
from ctrecon.io.scans.calibration_file import read_calibration
from ctrecon.options.scan import Corrections, ScanOptions
from ctrecon.scan import Scan
from ctrecon.scanner import Calibration
from ctrecon.series import Stack
from ctrecon.support.notes import holding_notes, notes
from ctrecon.units import WATER_ATTENUATION_PER_MM

# Views disagree past the share that a moving patient leaves, and past so many times their noise.
# The larger the share, the less it takes of that.
LARGEST_SHARES, CONTRADICTORY = {"moments": 0.02, "twins": 0.08}, 10.0
# The other order of the axes must leave this much less. What nothing tests counts as that share.
ORDER_GAIN, UNTESTED_SHARE = 2.0, 0.02
# Rows that were taken for views cannot come so close over so long an arc.
SURE_SHARE, SURE_ARC_DEG = 0.005, 200
# These can make the given order look unlikely, and are soon tried.
QUICK_TERMS = {"center_offset_mm", "roll_deg", "helix_pitch"}
# An arc is loose below the first; or the second, if the axis is that share of the width aside.
LOOSE_ARC_DEG, LOOSE_HALF_FAN_DEG, HALF_FAN_OFFSET = 150, 330, 0.2
# Each look at a few rows of a cone opens every view's file, so a small one is read just once.
MOST_HELD_RAYS = 2**25
# A parallel scan that is taken for a fan fits about half a turn.
LEAST_FAN_ARC_DEG = 185


class Reading(NamedTuple):
    """What one order of the array's axes makes of a scan. Its notes wait until it is chosen."""

    known: Calibration
    held: list[logging.LogRecord]
    model: Sequence[Term] = ()
    fit: Fit = Fit({}, {})
    error: InputError | None = None
    is_loose: bool = False

    @property
    def is_tested(self) -> bool:
        return bool(self.fit.misfit) and not self.is_loose

    @property
    def agrees(self) -> bool:
        return self.is_tested and is_within(self.fit.misfit, SUSPECT)

    @property
    def is_sure(self) -> bool:
        """Rows that are taken for views look noisy, and so may agree though much is left."""
        return self.left < (UNTESTED_SHARE if self.agrees else SURE_SHARE)

    @property
    def left(self) -> float:
        """The share of the views that nothing explains."""
        if self.is_tested:
            return min(each.share for each in self.fit.misfit.values())
        return 1.0 if self.error else UNTESTED_SHARE


def calibrate(scan: Scan, options: ScanOptions) -> Calibration:
    """Stops where the rays contradict what was stated, or each other."""
    known = _stated(scan, options)
    if options.as_stated or scan.faultless:
        return _with_water(scan, known, options)
    if scan.crosses_slices and math.prod(scan.sinograms.shape) <= MOST_HELD_RAYS:
        scan = replace(scan, sinograms=Stack.of(np.asarray(scan.sinograms)))
    known, held, model, fit, error, _ = _best_reading(scan, known, options)
    for entry in held:
        notes.handle(entry)
    if error:
        raise error
    _check(fit, model)
    if scan.geometry.fan and (arc := fit.values.get("gantry_arc_deg", 360)) < LEAST_FAN_ARC_DEG:
        raise InputError(
            f"the views contradict a whole turn, and seem to span {arc:.0f} degrees. That is too "
            "little for a fan, and usual for --geometry parallel. If it is a fan all the same, "
            f"give --arc {arc:.0f}"
        )
    for term in model:
        if term.name in fit.values and (line := term.says(fit.values[term.name])):
            notes.info("%s", line)
    known = known.knowing("data", **fit.values)
    for find in terms.JUDGED:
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
        own = {"gantry_arc_deg", "helix_pitch", "scale"} - scan.assumed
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


def _with_water(scan: Scan, known: Calibration, options: ScanOptions) -> Calibration:
    if options.units != "attenuation" or known.water_attenuation_per_mm:
        return known
    if len(options.water_correction) == 1:
        raise InputError("a kVp's --water-correction is for HU; give --water-attenuation too")
    bulk = _bulk_attenuation_per_mm(sections(calibrated(scan, known))) or 1.0
    notes.info("Solving as if the object's bulk, of attenuation %.3g, were water", bulk)
    return known.knowing("data", water_attenuation_per_mm=bulk)


def _best_reading(scan: Scan, known: Calibration, options: ScanOptions) -> Reading:
    """A search in the wrong order of the axes is long, so the likelier order comes first."""
    read, swapped = partial(_reading, scan, options), known.knowing("data", views_first=True)
    if "views_first" not in scan.assumed or len(scan.sinograms) < 2:
        return read(known)
    if conventions.looks_views_first(scan) and not (quick := read(known, is_quick=True)).is_sure:
        other = read(swapped)
        is_closer = other.is_sure and ORDER_GAIN * other.left < quick.left
        if is_closer and other.fit.values.get("gantry_arc_deg", 360) > SURE_ARC_DEG:
            return other
        own = read(known)
    else:
        own = read(known)
        if own.agrees or own.is_sure or not can_probe(scan):
            return own
        if not (other := read(swapped)).is_sure:
            return own
    return other if ORDER_GAIN * other.left < own.left else own


def _reading(
    scan: Scan, options: ScanOptions, known: Calibration, *, is_quick: bool = False
) -> Reading:
    with holding_notes() as held:
        if known.views_first:
            notes.info("The array's axes are (views, rows, detectors), so two are swapped")
        try:
            for find in terms.OBSERVED:
                known = known.knowing("data", **find(calibrated(scan, known)))
            known = _with_water(scan, known, options)
            model = _model(measured := as_measured(scan, known), options)
            fit = _fitted(measured, [t for t in model if t.name in QUICK_TERMS or not is_quick])
        except InputError as error:
            return Reading(known, held, error=error)
    return Reading(known, held, model, fit, is_loose=_is_loose(measured, fit))


def _model(scan: Scan, options: ScanOptions) -> list[Term]:
    table = terms.GANTRY * (not scan.is_simulated) + terms.FITTED
    model = [term for term_of in table if (term := term_of(scan))]
    if options.center_offset_mm != "auto":
        return model
    needed = "the views do not show where the axis lies; give --center-offset in millimetres"
    free = replace(scan, calibration=Calibration(), assumed=frozenset(["center_offset_mm"]))
    axis = replace(gantry.axis(free), required=needed)
    return [axis, *(term for term in model if term.name != axis.name)]


def _fitted(scan: Scan, model: Sequence[Term]) -> Fit:
    if not can_probe(scan):
        return Fit({}, {})
    search = Search(Probe(scan), model)
    fit = search.best()
    if (share := fit.values.get("scatter_share")) and not is_within(fit.misfit, SUSPECT):
        search = Search(Probe(scan, scatter_share=share), model)
        fit = search.simplest([search.freed(fit.values)])
    wobble = next((term for term in model if term.name == "wobble_mm"), None)
    return (wobble and _steadied(search, fit, model, wobble)) or fit


def _steadied(search: Search, fit: Fit, model: Sequence[Term], wobble: Term) -> Fit | None:
    """Steadied views meet conditions that wandering ones cannot, so all is fitted anew."""
    scan = search.probe.scan
    if is_within(fit.misfit, AGREES):
        return None
    wandering = search.freed(fit.values | {wobble.name: True})
    if gain(fit.misfit, wandering.misfit) < math.sqrt(wobble.gain):
        return None
    near = fit.values | search.pruned(wandering).values
    del near[wobble.name]

    def gain_of(steady: Fit) -> float:
        return gain(in_units_of(steady.misfit, fit.misfit), steady.misfit)

    best, least = None, wobble.gain
    # With every term free, so that the shifts need not stand in for one that is small.
    for shifts_mm in gantry.shifts_mm(scan, wandering.values):
        search = Search(Probe(with_wobble(scan, shifts_mm)), model)
        free = search.freed(near)
        # A later reading rests on a faint effect, which any other misfit would drown.
        if gain_of(free) < least or (best and not is_within(free.misfit, SUSPECT)):
            continue
        if gain_of(steady := search.simplest([free])) > wobble.gain and not _is_loose(scan, steady):
            best = Fit(steady.values | {wobble.name: shifts_mm}, steady.misfit)
            least = gain_of(free)
    return best


def _is_loose(scan: Scan, fit: Fit) -> bool:
    """Whether it took an arc so short that any slow change passes for turning."""
    width_mm = scan.geometry.detectors * scan.geometry.detector_spacing_mm
    is_aside = abs(fit.values.get("center_offset_mm", 0)) > HALF_FAN_OFFSET * width_mm
    least_deg = LOOSE_HALF_FAN_DEG if is_aside else LOOSE_ARC_DEG
    return fit.values.get("gantry_arc_deg", least_deg) < least_deg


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
