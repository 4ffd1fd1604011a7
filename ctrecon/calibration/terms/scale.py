"""From what the rays read to attenuation: sums per pixel, scatter, hardening, and water's level."""

import math

import numpy as np
from numpy.polynomial import polynomial

from ctrecon.calibration import coarse
from ctrecon.calibration.evening import across
from ctrecon.calibration.terms import beam, tube
from ctrecon.calibration.terms.air import ASK_FOR_AIR, LEAST_BOW_TIE
from ctrecon.calibration.terms.beam import SCATTER, SPECTRUM, Bending, Estimate
from ctrecon.calibration.terms.section import Section, Values
from ctrecon.calibration.tissue import LOG_LEVELS
from ctrecon.errors import InputError
from ctrecon.operators.filters import covered_arc_rad, is_limited_arc
from ctrecon.scan import Scan
from ctrecon.support.notes import notes

# Times water. The bulk of a patient lies between fat and enhanced liver.
USUAL_TISSUE, TRUNCATED_TISSUE = (0.84, 1.2), 1.2
# A patient is at least so wide, or else so thick: one of the two may be wrong.
PATIENT_RADIUS_MM, PATIENT_LINE_INTEGRAL = 70.0, 2.5
# As logarithms: where a right scale may put tissue, before and after the rays are straightened.
RAW_LEVELS, RIGHT_LEVELS = (-0.15, 0.1), (-0.025, 0.025)
# Chances: at which a scale is unlikely, and at which it is wrong.
UNLIKELY, WRONG = 0.02, 1e-3
# How much likelier sums per pixel must be, where tissue is far off or the rays are bent.
RAW_ODDS = 5.0
# Past this standard error the views are blind to hardening; and the errors that a cup leaves.
BLIND_ERROR, CUP_ERRORS = 2e-3, (2e-4, 2e-3)


def attenuation(scan: Scan) -> dict[str, object]:
    section, sources = Section(scan), scan.calibration.sources
    # What the fit took in was only to keep its geometry right.
    found: Values = {name: 0.0 for name in beam.STEPS if sources.get(name) == "data"}
    is_hu = scan.units == "hu"
    if is_hu and "scale" in scan.assumed and not {"scale", "water_level"} & sources.keys():
        found |= _per_pixel(section, found)
    found |= _bends(section, found)
    _report(found, scan)
    if is_hu:
        _check_tissue(section, found)
    return {**found}


def _chance(chances: np.ndarray, levels: tuple[float, float], scale: float = 1.0) -> float:
    """That tissue lies between those levels once it is scaled."""
    scaled = LOG_LEVELS + math.log(scale)
    return float(chances[(levels[0] < scaled) & (scaled < levels[1])].sum())


def _per_pixel(section: Section, known: Values) -> Values:
    """Tissue then reads as water over the pixel's size. Scatter and hardening move it too.

    `known` names those of the two that the fit took in.
    """
    scan, bulk, tissue = section.scan, section.bulk(known), section.tissue(known)
    chances, is_usual = tissue.chances(), USUAL_TISSUE[0] < bulk < USUAL_TISSUE[1]
    if not bulk or (is_usual and not (tissue.is_patient or tissue.is_varied)):
        return {}
    is_raw = bool(known) or not is_usual
    levels = RAW_LEVELS if is_raw else RIGHT_LEVELS
    sizes_mm = scan.grid.pixel_size_mm, scan.geometry.ray_spacing_mm
    pixel_mm = max(sizes_mm, key=lambda mm: round(_chance(chances, levels, mm), 1))
    scaled = _chance(chances, levels, pixel_mm)
    most = scaled / RAW_ODDS if is_raw else UNLIKELY if tissue.is_patient else WRONG
    if scaled < 0.5 or _chance(chances, levels) > most:
        return {}
    notes.info("The sums are per pixel, not per millimetre, so they are scaled by %.4g", pixel_mm)
    return {"scale": pixel_mm}


def _bends(section: Section, known: Values) -> Values:
    scan, bending = section.scan, Bending.of(section, known)
    simplest = bending.simplest().values if bending else {}
    if not beam.is_free(scan, "hardening"):
        return simplest
    scatter = {name: value for name, value in simplest.items() if name not in SPECTRUM}
    seen = bending.solved([*SPECTRUM, *[SCATTER] * bool(scatter)], simplest) if bending else None
    if seen and not scatter and (cupped := _cupped(section, known, seen)):
        seen, simplest = cupped, {"hardening": cupped.values["hardening"]}
    is_named = bool(scan.calibration.water_correction)
    if scan.units != "hu" and not is_named:
        return simplest
    is_sure = is_named or "hardening" in simplest
    spectrum = tube.spectrum(section, known | scatter, seen, is_sure=is_sure)
    if bending and scatter and spectrum:
        return bending.solved([SCATTER], scatter | spectrum).values
    return scatter | spectrum


def _cupped(section: Section, known: Values, seen: Estimate) -> Estimate | None:
    """A round object's views agree however they are bent. If it is of one material, it cups."""
    error = math.sqrt(seen.covariance[0, 0])
    if error < BLIND_ERROR or section.is_cut or is_limited_arc(section.geometry):
        return None
    curve = coarse.cupping(section.lines * known.get("scale", 1), section.geometry)
    if not 0 < curve < beam.MOST["hardening"] or abs(curve - seen.values["hardening"]) > 4 * error:
        return None
    return Estimate(SPECTRUM, {"hardening": curve, "bow_tie": 0.0}, np.diag(CUP_ERRORS) ** 2, 0.0)


def _report(found: Values, scan: Scan) -> None:
    if share := found.get(SCATTER):
        notes.info(
            "Scatter of about %.2g %% of the signal behind the object is removed", 100 * share
        )
    if curve := found.get("hardening"):
        ends, level = found.get("bow_tie"), found.get("water_level")
        bow_tie = f", and by {100 * ends:.2g} % more at a bow-tie's ends" if ends else ""
        judge = "the kVp" if scan.calibration.water_correction else "usual tubes"
        water = f". By {judge} and the tissue, thin water read {1000 * ((level or 1) - 1):+.0f} HU"
        notes.info(
            "Beam hardening is undone by p + %.2g p^2%s%s", curve, bow_tie, water * bool(level)
        )


def _check_tissue(section: Section, found: Values) -> None:
    scan, bulk, tissue = section.scan, section.bulk(found), section.tissue(found)
    if not bulk:
        return
    # What was cut off is a guess, and too small a guess raises the rest.
    highest = USUAL_TISSUE[1] * (TRUNCATED_TISSUE if section.is_cut else 1)
    # A missing wedge takes up to its share of the image's values with it.
    lowest = USUAL_TISSUE[0] * covered_arc_rad(section.geometry) / math.pi
    is_usual = lowest <= bulk <= highest
    is_whole = not (section.is_cut or is_limited_arc(section.geometry))
    chance = _chance(chances := tissue.chances(), RIGHT_LEVELS) if is_whole else 1.0
    profile = polynomial.polyval(across(21), scan.calibration.air_profile or 0.0)
    is_guessed = (
        scan.calibration.sources.get("air_profile") == "data" and np.ptp(profile) > LEAST_BOW_TIE
    )
    if is_guessed and (chance < UNLIKELY or not is_usual):
        raise InputError(
            "the object hides the bow-tie filter's middle, and tissue does not read as water "
            f"behind the likeliest profile; {ASK_FOR_AIR}"
        )
    is_large = coarse.object_radius_mm(section.lines, section.geometry) > PATIENT_RADIUS_MM
    is_large |= np.quantile(section.lines, 0.98) > PATIENT_LINE_INTEGRAL
    # Only a wrong level of air or a wrong scale can make a cut patient read low.
    is_low = section.is_cut and bulk < lowest and not is_limited_arc(section.geometry)
    is_wrong = tissue.is_patient or (tissue.is_varied and not is_usual)
    if is_large and ((chance < WRONG and is_wrong) or (is_low and tissue.is_varied)):
        level = math.exp(LOG_LEVELS[chances.argmax()])
        raise InputError(
            f"tissue reads {level:.3g} times what a patient's does. Check --pixel-size and "
            f"--detector-spacing, and that air reads nothing; or give --scale {1 / level:.3g}, the "
            f"beam's --water-attenuation {level * scan.water_attenuation_per_mm:.3g}, or its kVp "
            "as --water-correction. Other objects want --units attenuation"
        )
    if not is_usual:
        (notes.info if tissue.is_clear and not (is_large and tissue.is_varied) else notes.warning)(
            "The object's bulk reads %.0f HU, %.2f times as much as water. If it is tissue or "
            "water, check --pixel-size and --detector-spacing, or give --scale %.3g",
            1000 * (bulk - 1),
            bulk,
            1 / bulk,
        )
