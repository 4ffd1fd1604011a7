"""A block as a solver takes it: its prepared rays, and the slices that they are to explain."""

from dataclasses import dataclass, replace

import numpy as np

from ctrecon.coverage import slices_crossed, spans_mm
from ctrecon.geometry import ImageGrid, ScanGeometry, VolumeGrid
from ctrecon.measurement import coarse
from ctrecon.measurement.preparation import Rays, for_pixel_model
from ctrecon.scan import Scan
from ctrecon.support.seeds import slice_key
from ctrecon.volumes.blocks import Block, crossing

# Slices pull on each other fully up to the first gap, and not at all from the second.
COUPLING_GAPS_MM = (3.0, 6.0)
OBJECT_MARGIN = 1.05


@dataclass(frozen=True)
class Posed:
    """`y` is a batch in solver units: of slices, or of one volume if `grid` is one.

    `scan` holds the block's own slices, which are at `places` among those that are solved.
    `coupling` ties each of those to the next. Of a cone's (rows, views), only the `used` count.
    """

    scan: Scan
    block: Block
    grid: ImageGrid | VolumeGrid
    geometry: ScanGeometry
    y: np.ndarray
    variance: np.ndarray | None
    keys: list[int]
    places: list[int]
    coupling: np.ndarray
    findings: dict[str, np.ndarray]
    used: np.ndarray | None = None

    def is_like(self, other: "Posed") -> bool:
        """Whether they can share a batch. A truncated object widens some blocks and not others."""
        same_operator = (self.grid, self.geometry) == (other.grid, other.geometry)
        return same_operator and (self.variance is None) == (other.variance is None)


def pose(scan: Scan, block: Block, rays: Rays, *, fits_model: bool, couples: bool) -> Posed:
    """`scan` holds the block's slices alone."""
    if fits_model:
        y, variance = for_pixel_model(scan, rays)
    else:
        y, variance = rays.lines / scan.attenuation_per_unit, None
    # A formula gives each pixel by itself, wherever the rest of the object lies.
    plane = rays.grid if fits_model else scan.grid
    grid: ImageGrid | VolumeGrid = plane
    heights, places = np.array([each.height_mm for each in scan.planes]), list(range(len(scan)))
    used = None
    if scan.geometry.cone:
        grid = replace(scan.volume, plane=plane)
        if fits_model:
            grid, used = _with_margins(grid, rays, scan.ideal)
            y = y * used[..., None]
        y, variance = y[None], None if variance is None else variance[None]
        heights, places = grid.heights_mm(), scan.places_in(grid)
    ties = np.interp(np.abs(np.diff(heights)), COUPLING_GAPS_MM, (1, 0)) * couples
    return Posed(
        scan,
        block,
        grid,
        rays.geometry,
        y.astype(np.float32, copy=False),
        None if variance is None else variance.astype(np.float32),
        list(map(slice_key, heights.tolist())),
        places,
        np.append(ties, 0),
        rays.findings,
        used,
    )


def _with_margins(volume: VolumeGrid, rays: Rays, exact: bool) -> tuple[VolumeGrid, np.ndarray]:
    """A volume that holds the whole of each ray that crosses this one, and the rays that it holds.

    Its margins are solved and thrown away, so a patient may be longer than the block or the cone.
    """
    geometry, radius_mm = rays.geometry, volume.plane.diagonal_mm / 2
    if not exact:
        views = coarse.spread_views(geometry, coarse.MOST_VIEWS)
        object_mm = coarse.object_radius_mm(rays.lines[:, views], geometry)
        radius_mm = min(radius_mm, OBJECT_MARGIN * object_mm)
    met = crossing(volume, spans_mm(geometry, min(radius_mm, max(volume.plane.extent_mm) / 2)))
    low, high = spans_mm(geometry, radius_mm)
    crossed = slices_crossed(volume, low[met], high[met])
    deeper = volume.with_slices(range(min(0, crossed.start), max(volume.slices, crossed.stop)))
    return deeper, (deeper.index_at(low) >= 0) & (deeper.index_at(high) <= deeper.slices - 1)
