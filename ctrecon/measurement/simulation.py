"""Scanning a CT series."""

import math
from dataclasses import replace

import numpy as np
import torch

from ctrecon.geometry import ImageGrid, ScanGeometry
from ctrecon.measurement import scatter, spectrum
from ctrecon.operators.backends import radon
from ctrecon.operators.joseph import SampledRadon
from ctrecon.operators.linear import Map
from ctrecon.scan import Scan
from ctrecon.scanner import Faults
from ctrecon.series import Series, Stack
from ctrecon.support.seeds import GAIN_STREAM, PHOTON_STREAM, entropy, slice_key
from ctrecon.units import AIR_HU, WATER_ATTENUATION_PER_MM

RAYS_A_PIXEL = 2
NO_FAULTS = Faults()


def simulate_scan(
    series: Series,
    grid: ImageGrid,
    geometry: ScanGeometry,
    *,
    ideal: bool = False,
    photons: float = math.inf,
    faults: Faults = NO_FAULTS,
    seed: int = 0,
) -> Scan:
    """Project each slice when it is asked for.

    An ideal scan applies the solver's own operator to the image averaged to `grid`. Any other is
    projected from the source's own pixels onto detectors of finite width.
    """
    source = series.reference(grid if ideal else None, max_hu=math.inf)
    project = (
        radon(grid, geometry, backend="torch") if ideal else _wide_detectors(source.grid, geometry)
    )
    gains = np.random.default_rng(entropy((seed, GAIN_STREAM)))
    log_gains = gains.normal(0, faults.gain_error, geometry.detectors).astype(np.float32)

    def primary(index: int) -> np.ndarray:
        attenuation = source.images[index]
        if source.units == "hu":
            attenuation = WATER_ATTENUATION_PER_MM * (1 - attenuation / AIR_HU)
        if faults.kvp is None:
            return project(torch.from_numpy(attenuation)).numpy()
        water_mm, bone_mm = project(torch.from_numpy(spectrum.water_and_bone(attenuation))).numpy()
        return spectrum.hardened(water_mm, bone_mm, faults.kvp, faults.filtration_mm)

    def measure(index: int) -> np.ndarray:
        lines = primary(index)
        if faults.scatter:
            lines = scatter.add_scatter(lines.astype(float), faults.scatter)
        if photons < math.inf:
            key = entropy((seed, PHOTON_STREAM, slice_key(series.planes[index].height_mm)))
            counts = np.random.default_rng(key).poisson(photons * np.exp(-lines.astype(float)))
            # A starved ray is taken as half a photon, which keeps its logarithm finite.
            lines = np.log(photons / np.maximum(counts, 0.5))
        return lines - log_gains

    return Scan(
        Stack((len(series), *geometry.shape), measure),
        geometry,
        grid,
        series.planes,
        series.header,
        series.units,
        photons=photons,
        ideal=ideal,
        source_pixel_size_mm=source.grid.pixel_size_mm,
        faultless=faults == NO_FAULTS,
    )


def _wide_detectors(grid: ImageGrid, geometry: ScanGeometry) -> Map:
    """Average several rays across each detector."""
    rays = math.ceil(RAYS_A_PIXEL * geometry.ray_spacing_mm / grid.pixel_size_mm - 1e-6)
    fine = replace(
        geometry,
        detectors=geometry.detectors * rays,
        detector_spacing_mm=geometry.detector_spacing_mm / rays,
    )
    operator = SampledRadon(grid, fine)
    return lambda image: operator(image).unflatten(-1, (-1, rays)).mean(dim=-1)
