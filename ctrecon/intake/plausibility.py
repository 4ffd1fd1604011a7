"""Warnings about images that can be read, but are not what a scanner measures in HU."""

import numpy as np

from ctrecon.series import Series
from ctrecon.support.notes import notes
from ctrecon.units import AIR_HU

AXIAL_COSINE = 0.7
SAMPLED_SLICES = 3
PEAK_HALF_WIDTH_HU = 120  # air and lung; fat and muscle
PADDING_HU, FAT_HU = -1500, -60
FEWEST_REAL_VALUES = 200
# Of the pixels: what air and tissue must each hold, and what bone beside tissue never does.
PEAK_SHARE, BEYOND_BONE_SHARE = 0.03, 0.2
USUAL_OFFSETS = (1024, -1024, 2048, 8192, 32768)


def warn_of_unusual_images(series: Series) -> None:
    """Warn of a plane that is not axial, and of values that are not HU."""
    normal = np.abs(series.planes[len(series) // 2].normal)
    if normal[2] < AXIAL_COSINE:
        notes.warning(
            "The slices are %s. No scanner measures this plane and the prior has not seen it; "
            "give the axial series",
            "sagittal" if normal[0] > normal[1] else "coronal",
        )
    if series.units == "hu" and (doubt := doubt_of_scale(series)):
        notes.warning("%s", doubt)


def doubt_of_scale(series: Series) -> str | None:
    chosen = {int((n + 0.5) * len(series) / SAMPLED_SLICES) for n in range(SAMPLED_SLICES)}
    values = np.sort(np.concatenate([series.images[index].ravel() for index in chosen]))
    lowest, rest = values[0], values[values > values[0]]
    # A real body that was cut out of its air has fat, and a phantom has few values.
    cut_out = np.any(rest < FAT_HU) or len(np.unique(rest)) < FEWEST_REAL_VALUES
    if lowest > AIR_HU / 2:
        offset = _offset(values, PEAK_SHARE)
    elif cut_out and abs(lowest - AIR_HU) <= PEAK_HALF_WIDTH_HU:
        offset = _offset(rest, BEYOND_BONE_SHARE)
    else:  # the lowest value may be padding, which says nothing of the scale
        offset = _offset(rest, PEAK_SHARE)
    if offset:
        return (
            f"Air and soft tissue lie near {AIR_HU + offset:.0f} and {offset}, not -1000 and 0, so "
            f"the values seem to be HU with an offset of about {offset:+}; remove it, or the "
            "result will be wrong"
        )
    if (kept := values[values > PADDING_HU]).size and kept[0] > AIR_HU / 2:
        return f"The images hold no air, and go down to {kept[0]:.4g}; are they in HU?"
    if not kept.size or np.sum(rest < PADDING_HU) > BEYOND_BONE_SHARE * values.size:
        return f"The images go far below air, down to {lowest:.4g}; are they in HU?"
    return None


def _offset(ordered: np.ndarray, least_share: float) -> int | None:
    """How far from HU the two peaks lie that are 1000 apart, if there are such peaks."""

    def window(centers: np.ndarray | float) -> np.ndarray:
        edges = np.add.outer([-PEAK_HALF_WIDTH_HU, PEAK_HALF_WIDTH_HU], centers)
        return np.searchsorted(ordered, edges)

    if not ordered.size:
        return None
    airs = np.append(AIR_HU, ordered[:: 1 + ordered.size // 200])
    counts = np.minimum(*(np.diff(window(peak), axis=0)[0] for peak in (airs, airs - AIR_HU)))
    if counts.max() < least_share * ordered.size:
        return None
    if counts[0] > counts.max() / 4:
        return 0
    start, end = window(airs[counts.argmax()])
    offset = float(ordered[(start + end) // 2]) - AIR_HU
    usual = min(USUAL_OFFSETS, key=lambda usual: abs(usual - offset))
    return usual if abs(usual - offset) < PEAK_HALF_WIDTH_HU else round(offset)
