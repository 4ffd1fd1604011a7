"""Where water lies in a hardened beam, which the views cannot tell, since they agree at any scale.

A softer beam both hardens more and reads higher, so the views narrow down the tube. The patient's
tissue then chooses among the tubes that are left.
"""

import itertools
from functools import cache

import numpy as np
from scipy import ndimage

from ctrecon.calibration.rays import bow_tie_profile
from ctrecon.calibration.terms.beam import SCATTER, SPECTRUM, Estimate
from ctrecon.calibration.terms.section import Section, Values
from ctrecon.calibration.tissue import LOG_LEVELS, LOG_STEP
from ctrecon.errors import InputError
from ctrecon.simulation.spectrum import water_thickness_mm

# How common each kVp is; and the aluminium that a bow-tie adds at its ends, and in the middle.
KVPS: dict[float, int] = {60: 2, 70: 2, 80: 8, 90: 3, 100: 12, 110: 5, 120: 55, 130: 5, 140: 8}
BOW_TIES_MM = {0.0: 0.5, 15.0: 0.15, 33.0: 0.35}
FILTERS_MM, USUAL_FILTERS_MM, FILTER_SPREAD = np.geomspace(2, 30, 12), (7.0, 11.0), 0.45
# The aluminium and the line integrals of the table of water.
TABLE_STEP_MM, TABLE_MM, TABLE_STEP, TABLE_END = 1.0, 64, 0.25, 14
FITTED_RAYS = 300
# Tungsten's lines and a detector's response narrow a real spectrum, so that it hardens less than
# Kramers' law says. Then come a real tube's deviations from its model: two shares and a logarithm.
REAL_HARDENING, HARDENING_ERROR, BOW_TIE_ERROR, LEVEL_ERROR = 0.82, 0.15, 0.25, 0.009
# Of Student's distribution: an estimate is now and then far off.
FREEDOM = 6
# The chance that the tissue misleads, as another object's would, and the range of its levels then.
OTHER_OBJECT, OTHER_LEVELS = 0.03, 0.4
# The odds that the views must give for a hardened beam, alone and with the tissue.
LEAST_VIEW_ODDS, LEAST_ODDS = 3.0, 300.0
# Who has left scatter in a scan has likely left the hardening too.
SCATTERED_ODDS = 30.0
# As a logarithm: how far tissue that shows no clear fat and muscle may move water's level.
LEVELS_APART = 0.025


def spectrum(section: Section, known: Values, seen: Estimate | None, *, is_sure: bool) -> Values:
    """The values that undo it. There are none unless it `is_sure` or the odds are high."""
    named = section.scan.calibration.water_correction
    plain = {"water_correction": (), "hardening": 0.0, "bow_tie": 0.0}
    lines = section.straightened(section.lines, known | plain)
    chances, bends, levels = _tubes(section, lines, {named[0]: 1} if named else KVPS)
    spreads = (bends * [HARDENING_ERROR, BOW_TIE_ERROR])[..., None] ** 2 * np.eye(2)
    odds = 1.0
    if seen:
        bend, noise = np.array([seen.values[name] for name in SPECTRUM]), seen.covariance[:2, :2]
        chances = chances * _density(bend - bends, noise + spreads)
        odds = chances.sum() / _density(bend, noise)
        odds *= SCATTERED_ODDS if known.get(SCATTER) else 1
        bends = (
            bends + (spreads @ np.linalg.solve(noise + spreads, (bend - bends)[..., None]))[..., 0]
        )
    if odds < LEAST_VIEW_ODDS and not is_sure:
        return {}
    chances /= chances.sum()

    def undoing(weights: np.ndarray, level: float) -> Values:
        """Water's `level` is taken over all rays, so that it hardly depends on the bend."""
        values = dict(zip(SPECTRUM, np.average(bends, 0, weights).clip(0).tolist(), strict=True))
        values["bow_tie"] *= values["bow_tie"] > 0.005
        straight = section.straightened(section.lines, known | values)
        return values | {"water_level": float(np.exp(level) * straight.sum() / lines.sum())}

    shown = section.tissue(known | undoing(chances, 0.0))
    tissue = shown.chances()
    if section.is_cut:  # what was cut off is a guess, which moves the rest
        tissue = ndimage.gaussian_filter1d(tissue, 0.02 / LOG_STEP)
    tissue += OTHER_OBJECT * LOG_STEP / OTHER_LEVELS
    by_tubes = np.exp(-0.5 * ((LOG_LEVELS[:, None] - levels) / LEVEL_ERROR) ** 2)
    by_tubes *= chances / by_tubes.sum(axis=0)
    joint = by_tubes * tissue[:, None]
    if odds * joint.sum() / np.interp(0, LOG_LEVELS, tissue) < LEAST_ODDS and not is_sure:
        return {}
    # Where muscle may also be fat, the mean of both readings would be neither.
    likeliest = _likeliest(joint)
    apart = abs(likeliest - _likeliest(by_tubes))
    if apart > LEVELS_APART and not (named or shown.is_patient or shown.is_uniform):
        raise InputError(
            "the beam is hardened, and the tissue and the usual tubes put water "
            f"{1000 * apart:.0f} HU apart, as a lean patient, contrast agent or an unusual tube "
            "may. Give the kVp, as in --water-correction 120, or a water phantom's --calibration"
        )
    joint[np.abs(LOG_LEVELS - likeliest) > 0.05] = 0
    return undoing(joint.sum(axis=0), np.average(LOG_LEVELS, weights=joint.sum(axis=1)))


def _likeliest(chances: np.ndarray) -> float:
    """The level, from chances of (levels, tubes)."""
    return float(LOG_LEVELS[ndimage.gaussian_filter1d(chances.sum(axis=1), 4).argmax()])


def _tubes(
    section: Section, lines: np.ndarray, kvps: dict[float, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each: its chance, the two bends that would undo it on these rays, and water's level."""
    met = np.flatnonzero(lines >= lines.max() / 20)
    met = met[np.linspace(0, len(met) - 1, FITTED_RAYS).astype(int)]
    p = lines.flat[met]
    profile = bow_tie_profile(section.geometry)[met % lines.shape[1]]
    fitting = np.linalg.pinv(np.column_stack([p, p**2, p * profile]))
    chances, bends, levels = [], [], []
    for kvp, ends_mm in itertools.product(kvps, BOW_TIES_MM):
        usual = np.exp(
            -0.5 * (np.log(FILTERS_MM / USUAL_FILTERS_MM[ends_mm > 0]) / FILTER_SPREAD) ** 2
        )
        chances.append(kvps[kvp] * BOW_TIES_MM[ends_mm] * usual / usual.sum())
        filters_mm = FILTERS_MM[:, None] + ends_mm * profile
        places = np.broadcast_arrays(p / TABLE_STEP, filters_mm / TABLE_STEP_MM)
        water_mm = ndimage.map_coordinates(_water_mm(kvp), places, order=1, mode="nearest")
        slope, *rest = fitting @ water_mm.T
        bends.append((rest / slope).T * [REAL_HARDENING, ends_mm > 0])
        levels.append(
            np.log(p.sum() / water_mm.sum(axis=1) / section.scan.water_attenuation_per_mm)
        )
    return np.ravel(chances) / np.sum(chances), np.concatenate(bends), np.ravel(levels)


@cache
def _water_mm(kvp: float) -> np.ndarray:
    """For each line integral and each filter. The filters are one half of a bow-tie's."""
    lines = np.arange(0, TABLE_END, TABLE_STEP)[:, None].repeat(2 * TABLE_MM + 1, axis=1)
    return water_thickness_mm(lines, kvp, (0.0, TABLE_MM * TABLE_STEP_MM))[:, TABLE_MM:]


def _density(away: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    squared = (away * np.linalg.solve(covariance, away[..., None])[..., 0]).sum(axis=-1)
    return (1 + squared / FREEDOM) ** (-1 - FREEDOM / 2) / np.sqrt(np.linalg.det(covariance))
