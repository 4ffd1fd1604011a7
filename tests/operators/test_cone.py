"""The cone-beam projector and its filtered back-projections, against exact spheres."""

from dataclasses import replace

import numpy as np
import pytest
import torch

from ctrecon import ConeBeam, FanBeam, ImageGrid, InputError, ScanGeometry, VolumeGrid, radon
from ctrecon.geometry import even_angles_rad
from tests import solids
from tests.phantoms import relative_error

VOLUME = VolumeGrid(ImageGrid(72, 64, 1.25, 1.5), 48, 1.75)
SPHERES = [*solids.sphere(36, 3, -2, 1), *solids.sphere(12, -14, 9, 13, 0.6)]
FLAT, CURVED = FanBeam(300, 150), FanBeam(300, 150, curved=True)


def circle(views, fan=FLAT, arc=360, detectors=90, offset=0.0, **rows):
    rows = ConeBeam(**{"rows": 70, "row_spacing_mm": 2.2} | rows)
    return ScanGeometry(even_angles_rad(views, arc), detectors, 2.0, offset, fan, rows)


def wobbling(views, fan):
    source, detector = np.random.default_rng(0).uniform(-4, 4, (2, views, 3))
    return circle(views, fan, source_shifts_mm=source, detector_shifts_mm=detector)


def helix(a_turn, pitch=1.0, fan=CURVED, spot=(0, 0, 0), way=1):
    turns = np.arange(round(a_turn * 5.5 / abs(pitch))) / a_turn
    gantry = np.outer((turns - turns.mean()) * pitch * 12 * 2.4 / 1.5, [0, 0, 1])
    source = gantry + np.outer(np.arange(len(turns)) % 2, spot)
    angles = way * 2 * np.pi * (turns % 1)
    return ScanGeometry(angles, 90, 2.0, 0.5, fan, ConeBeam(12, 2.4, 0.6, source, gantry))


SPARSE = {
    "flat": circle(7),
    "curved": circle(7, CURVED),
    "offsets": circle(7, offset=31.0, row_offset_mm=-17.0),
    "wobbling flat": wobbling(7, FLAT),
    "wobbling curved": wobbling(7, CURVED),
    "helix": helix(5),
    "flying spot": helix(5, -1.4, FLAT, (2, -6, 1.5), way=-1),
}
DENSE = {
    "flat": circle(120),
    "curved": circle(120, CURVED),
    "short scan": circle(80, arc=210),
    "half fan": circle(120, detectors=52, offset=38.0, row_offset_mm=5.0),
    "other half": circle(120, CURVED, detectors=52, offset=-38.0),
    "wobbling flat": wobbling(120, FLAT),
    "wobbling curved": wobbling(120, CURVED),
    "helix": helix(120),
    "slow helix": helix(100, 0.55, FLAT),
    "flying spot": helix(120, -1.4, spot=(2, -6, 1.5), way=-1),
}


@pytest.fixture(scope="module")
def drawn():
    return torch.from_numpy(solids.draw(SPHERES, VOLUME))


@pytest.mark.parametrize("name", SPARSE)
def test_views_of_spheres_are_their_chords(name, drawn):
    found, wanted = radon(VOLUME, SPARSE[name])(drawn).numpy(), solids.views(SPHERES, SPARSE[name])
    # Voxels blur the rim, where a chord changes fastest.
    assert relative_error(found[wanted > 25], wanted[wanted > 25]) < 0.01
    assert relative_error(found, wanted) < 0.025


@pytest.mark.parametrize("name", SPARSE)
def test_the_adjoint_is_exact_and_is_the_gradient(name):
    operator, generator = radon(VOLUME, SPARSE[name]), torch.Generator().manual_seed(0)
    x, y = (
        torch.randn(2, *shape, dtype=torch.float64, generator=generator)
        for shape in (operator.image_shape, operator.measurement_shape)
    )
    product = (operator(x.requires_grad_()) * y).sum()
    assert product.item() == pytest.approx((x * operator.T(y)).sum().item(), rel=1e-10)
    assert torch.allclose(torch.autograd.grad(product, x)[0], operator.T(y))


@pytest.mark.parametrize("fan", [FLAT, CURVED])
def test_the_middle_row_is_the_fan_beam(fan):
    volume, geometry = replace(VOLUME, slices=9), circle(7, fan, rows=11, offset=3.0)
    x = torch.rand(volume.shape, generator=torch.Generator().manual_seed(0))
    wanted = radon(volume.plane, replace(geometry, cone=None))(x[4])
    assert torch.allclose(radon(volume, geometry)(x)[5], wanted, atol=1e-3)


def test_a_helix_reads_only_the_slices_that_its_views_cross():
    tall, geometry = replace(VOLUME, slices=160), SPARSE["helix"]
    x = torch.ones(tall.shape)
    x[:32] = x[-32:] = torch.nan
    assert radon(tall, geometry)(x).isfinite().all()


def test_its_fbp_does_not_drop_a_gradient_in_silence():
    operator = radon(VOLUME, SPARSE["flat"])
    with pytest.raises(InputError, match="no gradient"):
        operator.fbp(torch.zeros(operator.measurement_shape, requires_grad=True))


@pytest.mark.parametrize("name", DENSE)
def test_filtered_back_projection_gives_the_spheres(name, drawn):
    y = torch.from_numpy(solids.views(SPHERES, DENSE[name]))
    found = radon(VOLUME, DENSE[name]).fbp(y[None])[0]
    deep = torch.from_numpy(solids.draw(solids.sphere(30, 3, -2, 1), VOLUME, 1)) > 0
    assert abs((found - drawn)[deep].mean()) < 0.01
    assert relative_error(found[deep], drawn[deep]) < 0.025


@pytest.mark.parametrize("name", ["flat", "helix"])
def test_the_approximate_inverse_has_the_right_scale(name, drawn):
    operator = radon(VOLUME, DENSE[name])
    found = operator.approximate_inverse(operator(drawn))
    assert found[20:28, 30:42, 28:40].mean() == pytest.approx(1, abs=0.1)


def test_it_runs_on_a_gpu(gpu, drawn):
    for geometry in SPARSE["wobbling curved"], SPARSE["flying spot"]:
        operator = radon(VOLUME, geometry, device="cuda")
        y = operator(drawn[None].cuda())
        assert operator.T(y).is_cuda and operator.fbp(y).is_cuda
        before = gpu.uploads.total()
        operator.T(operator(operator.T(y)))
        assert gpu.uploads.total() == before
        assert relative_error(y.cpu(), operator(drawn[None])) < 1e-4


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: radon(VOLUME.plane, SPARSE["flat"]), "VolumeGrid"),
        (lambda: radon(VOLUME, replace(SPARSE["flat"], cone=None)), "ImageGrid"),
        (lambda: radon(VOLUME.plane, replace(SPARSE["flat"], cone=None), bins=3), "for a cone"),
        (lambda: replace(SPARSE["flat"], fan=None), "needs `fan`"),
        (lambda: circle(7, source_shifts_mm=np.zeros((6, 3))), "each of 7 views"),
        (lambda: circle(7, source_shifts_mm=np.zeros((7, 2))), "three finite"),
    ],
)
def test_what_does_not_fit_is_refused(make, words):
    with pytest.raises(InputError, match=words):
        make()
