"""One HTML file that holds the volumes and the script that shows them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from jinja2 import Environment, PackageLoader, StrictUndefined

from ctrecon.evaluation.pictures import ERROR_HU
from ctrecon.evaluation.sheets import Shown, value_limits
from ctrecon.evaluation.viewer.interpolation import placement
from ctrecon.evaluation.viewer.packing import packed_slices
from ctrecon.io.images.affine import nearest_affine, nearest_axes, unevenness
from ctrecon.provenance import EXPECTED_ERROR, PLAIN_SPREAD
from ctrecon.series import Series
from ctrecon.units import WINDOWS_HU

# Scanners pad the corners of their images with values below this.
LOWEST_HU = -1024
PLANES = "sagittal", "coronal", "axial"  # across x, y and z
UNEVEN = "unevenly spaced slices"
MEANINGS = {
    EXPECTED_ERROR: "is the expected error: most pixels lie within twice that of the truth.",
    PLAIN_SPREAD: "is the plain spread of the runs, which is many times smaller than their error.",
}


@dataclass(frozen=True)
class Pane:
    """`psnr_db` holds each slice's."""

    shown: Shown
    remarks: Sequence[str] = ()
    scores: Mapping[str, str] = field(default_factory=dict)
    psnr_db: Sequence[float] = ()


def write_page(
    path: Path,
    results: Sequence[Pane],
    reference: Pane | None,
    *,
    slice_numbers: Sequence[int],
    is_sized: bool,
    window: str,
) -> list[str]:
    """All are drawn on the first result's grid. Return what the page says of its own limits.

    Unless that grid `is_sized`, lengths are given in its pixels.
    """
    panes, first = [*filter(None, [reference]), *results], results[0].shown.series
    volumes = [each for pane in panes for each in (pane.shown.series, pane.shown.deviation) if each]
    kept, slices = packed_slices([each.resized(first.grid.shape) for each in volumes])
    frame, faults, limits = first.select(kept), unevenness(first), []
    axes = _axes(frame, is_sized)
    is_stack = set(faults) <= {UNEVEN} and (np.diff(_heights_mm(frame)) > 0).all()
    if not is_stack:
        fault = " and ".join(faults)
        limits.append(f"The series has {fault}, so it is shown in its own plane only.")
    elif faults:
        limits.append(
            "The slices are unevenly spaced. In the other planes each lies at its own position, "
            "and is drawn halfway to its neighbours."
        )
    if kept.step > 1:
        limits.append(
            f"To stay under 100 MB the page holds 1 slice in {kept.step}, each with all of its "
            "pixels. Scores are of all slices. Choose fewer --slices to see every one."
        )
    if not is_sized:
        limits.append("An array has no pixel size, so lengths are in pixels; give --pixel-size.")
    data = _scale(frame, window) | {
        "panes": [
            {
                "label": pane.shown.label,
                "hasDeviation": pane.shown.deviation is not None,
                "slicePsnr": [_decibels(each) for each in pane.psnr_db[:: kept.step]],
                "psnr": _decibels(float(np.mean(pane.psnr_db))) if pane.psnr_db else None,
            }
            for pane in panes
        ],
        "axes": axes,
        "sliceNumbers": list(slice_numbers[:: kept.step]),
        "toPatient": [placement(plane, frame.grid).round(6).tolist() for plane in frame.planes],
        "pixelSize": frame.grid.pixel_size_mm,
        "hasReference": reference is not None,
        "isPlaced": first.is_placed,
    }
    own = next(index for index, axis in enumerate(axes) if axis["stored"] == 2)
    others = [2, 1, 0] if is_stack and len(frame) > 1 else []
    kinds = sorted({pane.shown.deviation_kind for pane in results if pane.shown.deviation})
    pages = Environment(
        loader=PackageLoader(__package__, "."), autoescape=True, undefined=StrictUndefined
    )
    pages.get_template("page.html.jinja").stream(
        data=data,
        panes=[(pane, [*_resampling(pane.shown.series, first), *pane.remarks]) for pane in panes],
        limits=limits,
        planes={index: PLANES[index] for index in [own, *others]},
        meanings={kind: MEANINGS[kind] for kind in kinds},
        slices=slices,
    ).dump(str(path), "utf-8")
    return limits


def _decibels(psnr_db: float) -> str:
    return f"{psnr_db:.2f}".replace("inf", "\N{INFINITY}")


def _resampling(series: Series, first: Series) -> list[str]:
    own, wanted = series.grid.shape, first.grid.shape
    if own == wanted:
        return []
    sizes = ("{} \N{MULTIPLICATION SIGN} {}".format(*shape) for shape in (own, wanted))
    effect = " Averaging lowers its noise." if np.greater(own, wanted).any() else ""
    return ["Resampled from {} pixels to the first result's {}.".format(*sizes) + effect]


def _scale(series: Series, window: str) -> dict[str, Any]:
    """`reach` is the largest difference that has a colour of its own."""
    if series.units == "hu":
        return {
            "unit": "HU",
            "windows": WINDOWS_HU,
            "window": window,
            "reach": ERROR_HU,
            "lowest": LOWEST_HU,
        }
    low, high = value_limits(series.images[len(series) // 2])
    return {
        "unit": "per mm",
        "windows": {"whole range": (low, high)},
        "window": "whole range",
        "reach": float(f"{(high - low) / 4:.2g}"),
        "lowest": None,
    }


def _heights_mm(series: Series) -> np.ndarray:
    """From the first slice towards the last."""
    step = nearest_affine(series)[:3, 2]
    return np.array([plane.center_mm for plane in series.planes]) @ step / np.linalg.norm(step)


def _axes(series: Series, is_sized: bool) -> list[dict[str, Any]]:
    """Towards the patient's left, back and feet: which stored axis, and its voxels' middles."""
    affine, grid = nearest_affine(series), series.grid
    steps = np.linalg.norm(affine[:3, :3], axis=0)
    middles = (
        np.arange(grid.columns) * steps[0],
        np.arange(grid.rows) * steps[1],
        _heights_mm(series),
    )
    stored, signs = nearest_axes(affine)
    return [
        {
            "stored": axis,
            "isReversed": sign < 0,
            "middles": np.sort(sign * middles[axis]).tolist(),
            "step": steps[axis],
            "isSized": is_sized and (axis < 2 or series.has_slice_spacing),
        }
        for axis, sign in zip(stored, (signs[0], signs[1], -signs[2]), strict=True)
    ]
