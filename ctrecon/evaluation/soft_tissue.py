"""What PSNR hides: lost lesions, shifted CT numbers and blobs that are not there."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # which loads its slow parts only when they are used
from scipy import ndimage

from ctrecon.grids import ImageGrid
from ctrecon.support.resample import resize
from ctrecon.units import SOFT_TISSUE_HU

SMOOTHING_MM = 1.0
MARGIN_MM = 2.0
# Between the rims of two discs, so that an observer of one does not see the other.
SITE_GAP_MM = 18.0
BLOB_MM, BLOB_HU = 10.0, 50.0
SUBSAMPLES = 4

Site = tuple[int, int]


class Disc(NamedTuple):
    diameter_mm: float
    contrast_hu: float


def _spacing(grid: ImageGrid) -> np.ndarray:
    return np.array([grid.row_spacing_mm, grid.column_spacing_mm])


def _depth_mm(hu: np.ndarray, grid: ImageGrid) -> np.ndarray:
    """Each pixel's distance from the nearest that is not soft tissue."""
    smoothed = ndimage.gaussian_filter(hu.astype(float), SMOOTHING_MM / _spacing(grid))
    soft = (smoothed >= SOFT_TISSUE_HU[0]) & (smoothed <= SOFT_TISSUE_HU[1])
    return ndimage.distance_transform_edt(np.pad(soft, 1), _spacing(grid))[1:-1, 1:-1]


def _kernel(diameter_mm: float, grid: ImageGrid) -> np.ndarray:
    """How much of each pixel a disc covers that is centred on the middle one."""
    rows, columns = 2 * np.ceil(diameter_mm / 2 / _spacing(grid)).astype(int) + 1
    y, x = (
        ((np.arange(count * SUBSAMPLES) + 0.5) / SUBSAMPLES - count / 2) * spacing
        for count, spacing in zip((rows, columns), _spacing(grid), strict=True)
    )
    distance = np.hypot(y[:, None], x)
    return resize(distance <= max(diameter_mm / 2, distance.min()), (rows, columns))


def _disc_means(image: np.ndarray, diameter_mm: float, grid: ImageGrid) -> np.ndarray:
    kernel = _kernel(diameter_mm, grid).astype(float)
    return scipy.signal.fftconvolve(image.astype(float), kernel / kernel.sum(), mode="same")


def lesion_sites(hu: np.ndarray, grid: ImageGrid, diameter_mm: float, most: int = 1) -> list[Site]:
    """The most uniform places in soft tissue that have room for a disc, well apart."""
    span = diameter_mm + 2 * MARGIN_MM
    room = _depth_mm(hu, grid) > span / 2
    variance = _disc_means(hu.astype(float) ** 2, span, grid) - _disc_means(hu, span, grid) ** 2
    sites: list[Site] = []
    while room.any() and len(sites) < most:
        row, column = divmod(int(np.where(room, variance, np.inf).argmin()), hu.shape[1])
        sites.append((row, column))
        offsets_mm = (np.moveaxis(np.indices(hu.shape), 0, -1) - sites[-1]) * _spacing(grid)
        room &= np.linalg.norm(offsets_mm, axis=-1) > SITE_GAP_MM + diameter_mm
    return sites


def disc_coverage(sites: Sequence[Site], grid: ImageGrid, diameter_mm: float) -> np.ndarray:
    """How much of each pixel the discs at those sites cover."""
    centres = np.zeros(grid.shape)
    centres[tuple(np.transpose(sites))] = 1
    coverage = scipy.signal.fftconvolve(
        centres, _kernel(diameter_mm, grid).astype(float), mode="same"
    )
    return coverage.round(6).astype(np.float32)


def contrast_kept(change_hu: np.ndarray, true_change_hu: np.ndarray) -> float:
    """The mean change inside the disc over the true one, in the pixels that it mostly covers."""
    inside = np.abs(true_change_hu) >= np.abs(true_change_hu).max() / 2
    return float(change_hu[inside].mean() / true_change_hu[inside].mean())


def soft_tissue_errors(
    result_hu: np.ndarray, reference_hu: np.ndarray, grid: ImageGrid
) -> dict[str, float]:
    """The mean error, and the number of places where a disc of soft tissue is clearly wrong."""
    error, depth = result_hu - reference_hu, _depth_mm(reference_hu, grid)
    if not (inside := depth > MARGIN_MM).any():
        return {}
    means = _disc_means(error, BLOB_MM, grid) * (depth > BLOB_MM / 2)
    blobs = sum(ndimage.label(sign * means >= BLOB_HU, np.ones((3, 3)))[1] for sign in (1, -1))
    return {"bias_hu": float(error[inside].mean()), "blobs": blobs, "has_blob": int(blobs > 0)}
