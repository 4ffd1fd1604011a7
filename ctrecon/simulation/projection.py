"""Scanning a CT series."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial

import numpy as np
import torch

from ctrecon.coverage import slices_crossed, spans_mm
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid, VolumeGrid
from ctrecon.operators.cone import ConeRadon, depth_bins
from ctrecon.operators.joseph import JosephRadon
from ctrecon.options.scan import Faults
from ctrecon.scan import Depth, NoiseModel, Scan
from ctrecon.series import Series, Stack
from ctrecon.simulation import scatter, spectrum
from ctrecon.support.memory import check_memory
from ctrecon.support.seeds import GAIN_STREAM, PHOTON_STREAM, entropy, slice_key
from ctrecon.units import AIR_HU, WATER_ATTENUATION_PER_MM

RAYS_A_PIXEL = 2
NO_FAULTS = Faults()
VIEWS_AT_ONCE, WINDOW_STEP = 16, 16
SLICES_AT_ONCE, PIXELS_AT_ONCE = 8, 2**21
MOST_KEPT_ANGLE_LISTS = 8
# Neighbouring blocks ask for the same views.
KEPT_RAYS = 2**22
# The least that tracing a ray takes.
TRACED_RAY_BYTES = 24

Loader = Callable[[int], np.ndarray]


def simulate_scan(
    series: Series,
    grid: ImageGrid | VolumeGrid,
    geometry: ScanGeometry,
    *,
    ideal: bool = False,
    photons: float = math.inf,
    faults: Faults = NO_FAULTS,
    seed: int = 0,
) -> Scan:
    """Project each slice, or each view of a cone, when it is asked for.

    An ideal scan applies the solver's own operator to the image averaged to `grid`. Any other is
    projected from the source's own pixels onto detectors of finite width.
    A patient goes on beyond the series, so a cone sees its end slices repeated. Air there would be
    a flat edge across the axis, which a circular orbit cannot measure.
    """
    plane = grid.plane if isinstance(grid, VolumeGrid) else grid
    source, cone = series.reference(plane if ideal else None, max_hu=math.inf), geometry.cone

    def materials(index: int) -> np.ndarray:
        attenuation = source.images[index]
        if source.units == "hu":
            attenuation = WATER_ATTENUATION_PER_MM * (1 - attenuation / AIR_HU)
        return attenuation[None] if faults.kvp is None else spectrum.water_and_bone(attenuation)

    if isinstance(grid, VolumeGrid):
        paths = _view_paths(materials, replace(grid, plane=source.grid), geometry, ideal)
    else:
        paths = _slice_paths(materials, len(source), source.grid, geometry, ideal)
    gains = np.random.default_rng(entropy((seed, GAIN_STREAM)))
    log_gains = gains.normal(0, faults.gain_error, (cone.rows if cone else 1, geometry.detectors))

    def measure(index: int) -> np.ndarray:
        lines, *bone_mm = paths(index)
        if faults.kvp is not None:
            lines = spectrum.hardened(lines, bone_mm[0], faults.kvp, faults.filtration_mm)
        if faults.scatter:
            lines = scatter.add_scatter(lines.astype(float), faults.scatter)
        if photons < math.inf:
            own = index if cone else slice_key(series.planes[index].height_mm)
            random = np.random.default_rng(entropy((seed, PHOTON_STREAM, own)))
            counts = random.poisson(photons * np.exp(-lines.astype(float)))
            # A starved ray is taken as half a photon, which keeps its logarithm finite.
            lines = np.log(photons / np.maximum(counts, 0.5))
        return lines - log_gains.astype(np.float32)

    return Scan(
        Stack((geometry.views, cone.rows, geometry.detectors), measure).swapped()
        if cone
        else Stack((len(series), *geometry.shape), measure),
        geometry,
        plane,
        series.planes,
        series.header,
        series.units,
        NoiseModel(photons, None, ideal, source.grid.pixel_size_mm),
        is_simulated=True,
        faultless=faults == NO_FAULTS,
        depth=Depth.of(grid) if isinstance(grid, VolumeGrid) else None,
    )


def _slice_paths(
    materials: Loader, slices: int, grid: ImageGrid, geometry: ScanGeometry, ideal: bool
) -> Loader:
    """A few slices with the same angles cost hardly more than one."""
    fine, rays = _finer(geometry, grid, ideal)
    check_memory(TRACED_RAY_BYTES * math.prod(fine.shape), "lower --size or --views")
    project = lru_cache(MOST_KEPT_ANGLE_LISTS)(partial(JosephRadon, grid))
    most = 1 if geometry.turns_rad else SLICES_AT_ONCE
    count = np.clip(PIXELS_AT_ONCE // math.prod(grid.shape), 1, most)

    @lru_cache(1)
    def few_slices(first: int) -> np.ndarray:
        images = np.stack([materials(index) for index in range(slices)[first : first + count]])
        return _averaged(
            project(fine.of_slices([first]))(torch.from_numpy(images)), rays, -1
        ).numpy()

    return lambda index: few_slices(index - index % count)[index % count]


def _view_paths(
    materials: Loader, volume: VolumeGrid, geometry: ScanGeometry, ideal: bool
) -> Loader:
    """Views are projected a few at a time, through the slices that they cross and no others."""
    assert geometry.cone is not None
    cone, (fine, rays) = geometry.cone, _finer(geometry, volume.plane, ideal)
    slices_a_row = geometry.row_height_mm / volume.slice_spacing_mm
    layers = 1 if ideal else math.ceil(slices_a_row - 1e-3)
    rows = replace(cone, rows=cone.rows * layers, row_spacing_mm=cone.row_spacing_mm / layers)
    fine, bins = replace(fine, cone=rows), depth_bins(volume, geometry)

    @lru_cache(1)
    def window(slices: range) -> torch.Tensor:
        own, places = np.unique(np.clip(slices, 0, volume.slices - 1), return_inverse=True)
        return torch.from_numpy(np.stack([materials(index) for index in own], axis=1)[:, places])

    @lru_cache(max(1, KEPT_RAYS // (VIEWS_AT_ONCE * cone.rows * geometry.detectors)))
    def few_views(first: int) -> np.ndarray:
        few = fine.with_views(range(geometry.views)[first : first + VIEWS_AT_ONCE])
        crossed = slices_crossed(volume, *spans_mm(few, volume.plane.diagonal_mm / 2))
        start, stop = crossed.start // WINDOW_STEP, -(-crossed.stop // WINDOW_STEP)
        slices = range(start * WINDOW_STEP, stop * WINDOW_STEP)
        lines = ConeRadon(volume.with_slices(slices), few, bins=bins)(window(slices))
        return _averaged(_averaged(lines, rays, -1), layers, -3).numpy()

    return lambda view: few_views(view - view % VIEWS_AT_ONCE)[:, :, view % VIEWS_AT_ONCE]


def _finer(geometry: ScanGeometry, grid: ImageGrid, ideal: bool) -> tuple[ScanGeometry, int]:
    """With several rays across each detector, and how many."""
    wanted = RAYS_A_PIXEL * geometry.ray_spacing_mm / grid.pixel_size_mm
    rays = 1 if ideal else math.ceil(wanted - 1e-6)
    spacing = geometry.detector_spacing_mm / rays
    return replace(geometry, detectors=geometry.detectors * rays, detector_spacing_mm=spacing), rays


def _averaged(lines: torch.Tensor, count: int, axis: int) -> torch.Tensor:
    return lines.unflatten(axis, (-1, count)).mean(dim=axis)
