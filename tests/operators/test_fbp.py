from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage
from skimage.transform import iradon

from ctrecon import FanBeam, ImageGrid, ScanGeometry, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.operators.filters import WINDOWS
from tests.phantoms import ELLIPSES, disc, draw, relative_error, sinogram

GRID = ImageGrid(80, 96, 1, 1)
FLAT, CURVED = FanBeam(150, 100), FanBeam(150, 100, curved=True)


def fbp(grid, geometry, data, backend="torch", filter="ramp"):
    operator = radon(grid, geometry, backend=backend)
    return operator.fbp(torch.from_numpy(data)[None], filter)[0].numpy()


@pytest.mark.parametrize("backend", ["torch", pytest.param("astra", marks=pytest.mark.astra)])
@pytest.mark.parametrize("pixel", [1, 2])
def test_a_water_disc_comes_out_within_2_hu(pixel, backend):
    size = 128 // pixel
    grid = ImageGrid(size, size, pixel, pixel)
    geometry = covering_geometry(grid, even_angles_rad(180))
    image = fbp(grid, geometry, sinogram(disc(50), geometry), backend)
    centre = slice(size // 2 - 4, size // 2 + 4)
    assert abs(1000 * image[centre, centre].mean() - 1000) < 2


@pytest.mark.parametrize(
    ("fan", "angles"),
    [
        (None, even_angles_rad(180)),
        (None, even_angles_rad(180, 360)),
        (None, even_angles_rad(240, 270)),
        (None, tuple(np.random.default_rng(0).uniform(0, 2 * np.pi, 600))),
        (FLAT, even_angles_rad(360, 360)),
        (CURVED, even_angles_rad(360, 360)),
        (FLAT, even_angles_rad(240, 235)),
        (CURVED, tuple(np.array(even_angles_rad(240, -235)) + 2)),
    ],
    ids=lambda value: len(value) if isinstance(value, tuple) else None,
)
def test_analytic_data_give_the_ellipses_back(fan, angles):
    geometry = replace(covering_geometry(GRID, angles, fan), center_offset_mm=2.6)
    image, truth = fbp(GRID, geometry, sinogram(ELLIPSES, geometry)), draw(ELLIPSES, GRID)
    flat = (ndimage.morphological_gradient(truth, 7) == 0) & (truth > 0)
    assert relative_error(image, truth) < 0.08
    # Rays of no width alias at the edges; smoothing removes that ripple and keeps any shading.
    assert np.abs(ndimage.gaussian_filter(image - truth, 1.5))[flat].max() < 0.015


@pytest.mark.parametrize("filter", WINDOWS)
def test_each_filter_matches_scikit_image(filter):
    grid, geometry = ImageGrid(91, 91, 1, 1), ScanGeometry(even_angles_rad(60), 91, 1)
    data = sinogram(ELLIPSES, geometry)
    wanted = iradon(data.T, np.degrees(geometry.angles_rad), filter_name=filter)
    inside = draw(disc(43), grid) == 1
    assert relative_error(fbp(grid, geometry, data, filter=filter)[inside], wanted[inside]) < 0.005


@pytest.mark.parametrize("slices", [1, 3, 18])
@pytest.mark.parametrize("fan", [None, FLAT, FanBeam(70, 100, curved=True)])
def test_the_kernel_gives_what_plain_torch_does_for_a_gradient(fan, slices):
    grid = ImageGrid(37, 70, 1.5, 1.1)
    operator = radon(grid, ScanGeometry(even_angles_rad(21, 360), 90, 2.0, 7.0, fan))
    y = torch.randn(slices, 21, 90, generator=torch.Generator().manual_seed(0))
    assert relative_error(operator.fbp(y), operator.fbp(y.requires_grad_()).detach()) < 1e-4


@pytest.mark.astra
def test_the_backends_agree():
    geometry = covering_geometry(GRID, even_angles_rad(180))
    images = [
        fbp(GRID, geometry, sinogram(ELLIPSES, geometry), name) for name in ("torch", "astra")
    ]
    assert relative_error(*images) < 0.02
