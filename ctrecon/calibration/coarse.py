"""Quick, coarse images of a scan, for what only an image can tell: metal, and the scale."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import ndimage

from ctrecon.calibration.detector import binned, binned_geometry, bins_a_pixel
from ctrecon.calibration.lines import curvature, is_dense, running_median
from ctrecon.coverage import spans_mm, whole_turns
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators.backends import radon
from ctrecon.operators.joseph import JosephRadon
from ctrecon.operators.linear import norm
from ctrecon.operators.total_variation import shrink
from ctrecon.operators.transform import Radon
from ctrecon.units import AIR_HU, METAL_HU

MOST_VIEWS = 90
# The object's outermost rays hold at least this share of the peak.
OBJECT_SHARE = 0.04
# They also stand this many deviations above the noise, which is all that an empty slice holds.
SURE_SIGNAL, MEDIAN_SECOND_DIFFERENCE = 4.0, 1.65
# A fan's source must lie beyond an image's corners.
LARGEST_RADIUS_SHARE = 0.68

METAL_PIXELS = 128
TISSUE_PIXELS = 80
FLAT_PIXELS, FLAT_VIEWS, FLAT_STEPS, FLAT_TV = 128, 48, 40, 4e-4
MOST_MOMENTUM = 0.97
# A cup's correction must make the object so much flatter, and the cup must be that deep.
FLATTER, LEAST_CUP, FEWEST_SOLID_PIXELS = 2.0, 0.001, 300


def spread_views(geometry: ScanGeometry, most: int) -> list[int]:
    """At `most` so many, or so many a turn of a helix."""
    count = min(most * whole_turns(geometry), geometry.views)
    order = np.argsort(geometry.turned_rad if geometry.cone else geometry.angles_rad, kind="stable")
    return order[np.arange(count) * geometry.views // count].tolist()


def object_rays(lines: np.ndarray, share: float = OBJECT_SHARE) -> np.ndarray:
    """Which rays of (..., views, detectors) meet the object, whatever the noise of a few."""
    smoothed = running_median(lines, 3)
    noise = np.median(np.abs(curvature(lines))) / MEDIAN_SECOND_DIFFERENCE
    return smoothed > max(share * np.quantile(smoothed, 0.995), SURE_SIGNAL * noise, 1e-9)


def outlining(lines: np.ndarray, geometry: ScanGeometry) -> tuple[np.ndarray, ScanGeometry]:
    """Enough of the views of (rows, views, detectors) to tell how far the object reaches."""
    if not is_dense(lines):
        return lines, geometry
    views = sorted(spread_views(geometry, MOST_VIEWS))
    return lines[:, views], geometry.with_views(views)


def object_radius_mm(lines: np.ndarray, geometry: ScanGeometry) -> float:
    met = object_rays(lines).reshape(-1, geometry.detectors).any(axis=0)
    return float(np.abs(geometry.distances_mm()[met]).max(initial=0)) + geometry.ray_spacing_mm


def clear_of_source(radius_mm: float, geometry: ScanGeometry) -> float:
    fan = geometry.fan
    return min(radius_mm, LARGEST_RADIUS_SHARE * fan.source_distance_mm) if fan else radius_mm


def square_grid(radius_mm: float, pixels: int, geometry: ScanGeometry) -> ImageGrid:
    radius_mm = clear_of_source(radius_mm, geometry)
    pixels = min(pixels, math.ceil(2 * radius_mm / geometry.ray_spacing_mm))
    return ImageGrid(pixels, pixels, 2 * radius_mm / pixels, 2 * radius_mm / pixels)


def crossed_volume(grid: ImageGrid, geometry: ScanGeometry, radius_mm: float) -> VolumeGrid:
    """Coarse slices through all that a cone's rays cross within that distance of the axis."""
    low, high = spans_mm(geometry, radius_mm)
    step = max(grid.pixel_size_mm, geometry.row_height_mm)
    count = math.ceil((high.max() - low.min()) / step) + 1
    return VolumeGrid(grid, count, step, (low.min() + high.max()) / 2)


def thinned(
    lines: np.ndarray, geometry: ScanGeometry, grid: ImageGrid, views: int = MOST_VIEWS
) -> tuple[torch.Tensor, ScanGeometry]:
    """No more rays of (rows, views, detectors) than a coarse grid needs."""
    kept, factor = spread_views(geometry, views), bins_a_pixel(geometry, grid)
    data = torch.tensor(binned(lines[:, kept], factor), dtype=torch.float32)
    return data, binned_geometry(geometry.with_views(kept), factor)


def _image(lines: np.ndarray, geometry: ScanGeometry, pixels: int) -> tuple[np.ndarray, Radon]:
    """Of one row, or of all a cone's; and the operator that takes it to every ray."""
    views = spread_views(geometry, MOST_VIEWS) if geometry.cone else slice(None)
    grid = square_grid(object_radius_mm(lines[:, views], geometry), pixels, geometry)
    data, coarse = thinned(lines, geometry, grid)
    if geometry.cone:
        volume = crossed_volume(grid, geometry, 0)
        few, whole = (radon(volume, each) for each in (coarse, geometry))
        data = data[None]
    else:
        few, whole = (JosephRadon(grid, each) for each in (coarse, geometry))
    # The corners are seen by some views alone.
    from_centre = np.hypot(*(np.indices(grid.shape) - (grid.rows - 1) / 2))
    return few.fbp(data, "cosine")[0].numpy() * (from_centre < grid.rows / 2), whole


def metal_lines(lines: np.ndarray, geometry: ScanGeometry, water_per_mm: float) -> np.ndarray:
    """The part of each line integral of (rows, views, detectors) that is due to metal."""

    def of_one(rows: np.ndarray, geometry: ScanGeometry) -> np.ndarray:
        image, operator = _image(rows, geometry, METAL_PIXELS)
        if not (core := image > (1 - METAL_HU / AIR_HU) * water_per_mm).any():
            return np.zeros(rows.shape, np.float32)
        metal = ndimage.binary_dilation(core) * (image - water_per_mm).clip(min=0)
        return operator(torch.tensor(metal)).numpy().reshape(rows.shape)

    if geometry.cone:
        return of_one(lines, geometry)
    return np.concatenate(
        [of_one(row[None], geometry.of_slices([k])) for k, row in enumerate(lines)]
    )


def tissue_attenuation_per_mm(lines: np.ndarray, geometry: ScanGeometry) -> float:
    """The commonest attenuation inside the object, which in a patient is near water's."""
    return bulk(_image(lines[None], geometry, TISSUE_PIXELS)[0])


def bulk(image: np.ndarray) -> float:
    surface = np.quantile(image[image >= np.median(image)], 0.9) / 2
    # Pixels at a surface are partly air.
    solid = image[ndimage.binary_erosion(image > surface)]
    if not solid.size or solid.min() <= 0:
        return 0.0
    # The middle of the narrowest range that holds half of the solid pixels.
    values, half = np.sort(solid), len(solid) // 2
    first = int((values[half:] / values[: len(values) - half]).argmin())
    return float(np.median(values[first : first + half + 1]))


def flattened_image(lines: np.ndarray, geometry: ScanGeometry) -> tuple[np.ndarray, ImageGrid]:
    """Of one row, by total variation, which takes out the streaks that few views leave."""
    grid = square_grid(object_radius_mm(lines[None], geometry), FLAT_PIXELS, geometry)
    y, thin = thinned(lines[None], geometry, grid, FLAT_VIEWS)
    operator = JosephRadon(grid, thin)
    x = operator.fbp(y, "cosine").clamp(min=0)
    weight, dual = FLAT_TV * float(x.quantile(0.9)), x.new_zeros(2, *x.shape)
    x = descended(y, operator, x, FLAT_STEPS, lambda z, _: shrink(z, dual, weight, 2))
    return x[0].numpy(), grid


def cupping(lines: np.ndarray, geometry: ScanGeometry) -> float:
    """The c for which p + c p^2 makes an object of one material flat; 0 for any other object."""
    grid = square_grid(object_radius_mm(lines[None], geometry), TISSUE_PIXELS, geometry)
    y, thin = thinned(np.stack([lines, lines**2]), geometry, grid)
    image, squared = ndimage.gaussian_filter(
        JosephRadon(grid, thin).fbp(y, "cosine"), (0, 1.5, 1.5)
    )
    level = bulk(image)
    solid = ndimage.binary_erosion(image > level / 2, np.ones((3, 3)), iterations=5)
    if not level or solid.sum() < FEWEST_SOLID_PIXELS:
        return 0.0
    values, cup, kept = image[solid], squared[solid], np.ones(solid.sum(), bool)
    for _ in range(3):  # inserts drop out
        slope, middle = np.polyfit(cup[kept], values[kept], 1)
        left = np.abs(values - middle - slope * cup)
        kept = left <= 3 * np.median(left)
    before = np.median(np.abs(values - np.median(values)))
    return max(0.0, -float(slope)) * bool(before > FLATTER * np.median(left) + LEAST_CUP * level)


def descended(
    y: torch.Tensor,
    operator: Radon,
    x: torch.Tensor,
    steps: int,
    regularised: Callable[[torch.Tensor, torch.Tensor], torch.Tensor],
) -> torch.Tensor:
    """By FISTA from `x`. `regularised` takes each step's result and the image before it."""
    probe = torch.ones(1, *operator.image_shape)
    for _ in range(10):
        probe = operator.adjoint(operator.forward(probe / norm(probe)))
    step, ahead = 1 / (1.05 * norm(probe)), x
    for count in range(steps):
        previous = x
        x = regularised(ahead + step * operator.adjoint(y - operator.forward(ahead)), x)
        ahead = x + min(MOST_MOMENTUM, count / (count + 3)) * (x - previous)
    return x
