"""A tile as a problem: its corrected rays, and the slices and overlap that explain them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch

from ctrecon.calibration import coarse
from ctrecon.calibration.rays import Rays, for_pixel_model
from ctrecon.coverage import slices_crossed, spans_mm
from ctrecon.grids import VolumeGrid
from ctrecon.operators.cone import depth_bins
from ctrecon.operators.transform import Radon
from ctrecon.scan import Scan
from ctrecon.solvers.problem import Problem
from ctrecon.support.seeds import slice_key
from ctrecon.volumes.neighbours import neighbours_of
from ctrecon.volumes.tiles import Tile, crossing

OBJECT_MARGIN = 1.05


@dataclass(frozen=True)
class Posed:
    """`y` and `variance` are in solver units. Each slice that is solved has a key for its noise,
    and a row of `neighbours` for the gap to the next. The tile's own slices are at `places` among
    them. `explains_rays` unless the rays cross other slices too."""

    tile: Tile
    operator: Radon
    y: np.ndarray
    variance: np.ndarray | None
    keys: list[int]
    neighbours: np.ndarray
    places: list[int]
    findings: dict[str, np.ndarray]
    explains_rays: bool

    def can_join(self, other: "Posed") -> bool:
        """A truncated object widens some tiles and not others."""
        ours, theirs = ((p.operator.grid, p.operator.geometry) for p in (self, other))
        is_alike = ours == theirs and (self.variance is None) == (other.variance is None)
        return is_alike and not self.operator.is_volume


def pose(
    scan: Scan,
    tile: Tile,
    rays: Rays,
    radon: Callable[..., Radon],
    *,
    fits_model: bool,
    couples: bool,
) -> Posed:
    part, findings = tile.part_of(scan), rays.findings
    if fits_model:
        y, variance = for_pixel_model(part, rays)
    else:
        y, variance = rays.lines / scan.attenuation_per_unit, None
    # A formula gives each pixel by itself, wherever the rest of the object lies.
    plane = rays.grid if fits_model else scan.grid
    if scan.crosses_slices:
        volume, used = replace(part.volume, plane=plane), None
        if fits_model:
            volume, used = _with_overlap(volume, rays, scan.noise.ideal)
            y = y * used[..., None]
        bins = depth_bins(scan.volume, scan.geometry) if scan.noise.ideal else None
        operator = radon(volume, rays.geometry, used=used, bins=bins)
        heights, places = volume.heights_mm(), part.places_in(volume)
    else:
        operator = radon(plane, rays.geometry)
        heights = np.array([each.height_mm for each in part.planes])
        places = [index - tile.rows.start for index in tile.slices]
        findings = {name: values[places] for name, values in findings.items()}
    neighbours = neighbours_of(heights, plane, rays.geometry) * couples
    return Posed(
        tile,
        operator,
        y.astype(np.float32, copy=False),
        None if variance is None else variance.astype(np.float32),
        list(map(slice_key, heights.tolist())),
        np.pad(neighbours, ((0, 1), (0, 0))),
        places,
        findings,
        # A formula solves no overlap, and nothing around a field of view.
        explains_rays=fits_model or not (scan.crosses_slices or scan.surround),
    )


def joined(tiles: Sequence[Posed], device: torch.device) -> Problem:
    """One after another along z, with nothing to couple one to the next."""

    def tensor(parts: list[np.ndarray]) -> torch.Tensor:
        values = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return torch.as_tensor(values, dtype=torch.float32, device=device)

    variances = [posed.variance for posed in tiles if posed.variance is not None]
    neighbours = np.concatenate([posed.neighbours for posed in tiles])[:-1]
    return Problem(
        tensor([posed.y for posed in tiles])[None],
        tiles[0].operator,
        tensor(variances)[None] if variances else None,
        tensor([neighbours]) if neighbours[:, 0].any() else None,
    )


def _with_overlap(volume: VolumeGrid, rays: Rays, exact: bool) -> tuple[VolumeGrid, np.ndarray]:
    """A volume that holds the whole of each ray that crosses this one, and the rays that it holds.

    The overlap is solved and thrown away, so a patient may be longer than the tile or the cone.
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
