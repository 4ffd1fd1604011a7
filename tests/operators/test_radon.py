import gc
import pickle
import tracemalloc
from dataclasses import replace
from itertools import count

import numpy as np
import pytest
import torch
from skimage.transform import radon as skimage_radon

from ctrecon import FanBeam, ImageGrid, InputError, ScanGeometry, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.operators.backends import has_astra
from ctrecon.operators.cuda import trial
from ctrecon.operators.joseph import JosephRadon
from tests.operators.plain import PlainRadon
from tests.phantoms import ELLIPSES, disc, draw, relative_error, sinogram

if has_astra():
    import astra

    from ctrecon.operators.astra import AstraRadon
else:
    AstraRadon = None

ASTRA = pytest.param(AstraRadon, marks=pytest.mark.astra)
PROJECTORS = [JosephRadon, PlainRadon, ASTRA]
GRID = ImageGrid(80, 96, 1, 1)
FLAT, CURVED = FanBeam(150, 100), FanBeam(150, 100, curved=True)
ANGLES = (0.0, 0.3, np.pi / 4, np.pi / 2, 2.0, 3.5, 5.9)
SCAN = covering_geometry(GRID, ANGLES)


def random(*shape, seed=0, dtype=torch.float32):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=dtype)


def project(projector, grid, geometry, image):
    return projector(grid, geometry)(torch.from_numpy(image)).numpy()


@pytest.mark.parametrize("offset", [0, -4.3])
@pytest.mark.parametrize("fan", [None, FLAT, CURVED])
@pytest.mark.parametrize("projector", PROJECTORS)
def test_ellipses_match_their_analytic_sinogram(projector, fan, offset):
    geometry = replace(covering_geometry(GRID, ANGLES, fan), center_offset_mm=offset)
    if projector is AstraRadon and fan == CURVED:
        with pytest.raises(InputError, match="curved"):
            radon(GRID, geometry, backend="astra")
        return
    found = project(projector, GRID, geometry, draw(ELLIPSES, GRID))
    assert relative_error(found, sinogram(ELLIPSES, geometry)) < 0.02


@pytest.mark.parametrize("projector", [JosephRadon, PlainRadon])
def test_pixels_need_not_be_square(projector):
    grid = ImageGrid(120, 70, 0.7, 1.2)
    found = project(projector, grid, SCAN, draw(ELLIPSES, grid))
    assert relative_error(found, sinogram(ELLIPSES, SCAN)) < 0.02


@pytest.mark.astra
@pytest.mark.parametrize("projector", PROJECTORS)
@pytest.mark.parametrize(
    ("kernel", "fan", "tolerance"), [("linear", None, 1e-4), ("strip_fanflat", FLAT, 0.01)]
)
def test_astras_own_geometry_gives_the_same_sinogram(projector, kernel, fan, tolerance):
    geometry, image = covering_geometry(GRID, ANGLES, fan), draw(ELLIPSES, GRID)
    rays = geometry.detector_spacing_mm, geometry.detectors, np.array(ANGLES)
    kind, distances = ("fanflat", (150, 100)) if fan else ("parallel", ())
    theirs = astra.create_projector(
        kernel, astra.create_proj_geom(kind, *rays, *distances), astra.create_vol_geom(*GRID.shape)
    )
    wanted = astra.create_sino(image, theirs)[1]
    assert relative_error(project(projector, GRID, geometry, image), wanted) < tolerance


def test_scikit_image_gives_the_same_sinogram():
    grid, degrees = ImageGrid(91, 91, 1, 1), np.array([0, 20, 45, 90, 130.0])
    image = draw(ELLIPSES, grid)
    found = project(JosephRadon, grid, ScanGeometry(tuple(np.radians(degrees)), 91, 1), image)
    assert relative_error(found, skimage_radon(image, degrees).T) < 0.005


@pytest.mark.parametrize("pixel", [0.5, 1, 2])
@pytest.mark.parametrize("projector", PROJECTORS)
def test_the_central_ray_of_a_water_disc_is_in_physical_units(projector, pixel):
    grid = ImageGrid(int(120 / pixel), int(120 / pixel), pixel, pixel)
    image = draw(disc(50, value=0.0192), grid, fineness=4)
    found = project(projector, grid, ScanGeometry(ANGLES, 5, pixel), image)
    assert found[:, 2] == pytest.approx(100 * 0.0192, rel=0.01)


@pytest.mark.parametrize("size", [64, 65])
@pytest.mark.parametrize("projector", PROJECTORS)
def test_a_dot_lands_on_the_right_detector_and_mirrors_at_180_degrees(projector, size):
    image = np.zeros((size, size), np.float32)
    image[10, 50] = 1
    geometry = ScanGeometry((0, np.pi / 2, np.pi), size, 1)
    found = project(projector, ImageGrid(size, size, 1, 1), geometry, image)
    assert found @ np.arange(size) == pytest.approx([50, size - 11, size - 51], abs=0.01)
    assert found[2] == pytest.approx(found[0, ::-1], abs=1e-3)


@pytest.mark.parametrize("projector", PROJECTORS)
def test_one_view_float64_and_strided_tensors_work(projector):
    operator = projector(GRID, covering_geometry(GRID, (0.7,)))
    strided = random(2, 3, 96, 80, dtype=torch.float64).mT
    found = operator(strided)
    assert (found.dtype, found.shape[:3]) == (torch.float64, (2, 3, 1))
    assert relative_error(found[1, 2], operator(strided[1, 2].contiguous().float())) < 1e-4
    assert operator.T(found).shape == strided.shape


@pytest.mark.parametrize("projector", PROJECTORS)
def test_gradients_match_finite_differences(projector):
    grid = ImageGrid(4, 5, 2, 2)
    operator = projector(grid, covering_geometry(grid, (0.2, 1.9)))
    x = random(4, 5, dtype=torch.float64).requires_grad_()
    for function in (operator, lambda x: operator.fbp(operator(x)[None])):
        assert torch.autograd.gradcheck(function, x, eps=0.1, atol=1e-4)


def test_a_transposed_sinogram_is_refused_with_both_shapes():
    with pytest.raises(InputError, match=r"\(7, 125\).*\(125, 7\).*transposed"):
        radon(GRID, SCAN).T(torch.zeros(125, 7))


def test_degrees_given_as_radians_are_questioned():
    with pytest.raises(InputError, match="probably holds degrees"):
        ScanGeometry(tuple(range(180)), 10, 1)


def test_a_source_inside_the_image_is_refused():
    with pytest.raises(InputError, match="source"):
        radon(GRID, replace(SCAN, fan=FanBeam(40, 400)))


@pytest.mark.parametrize("projector", [JosephRadon, ASTRA])
def test_repeated_use_keeps_memory_flat(projector):
    grid, x = ImageGrid(16, 16, 1, 1), random(16, 16)
    geometry = covering_geometry(grid, ANGLES)
    kept = projector(grid, geometry)
    first = kept(x)
    tracemalloc.start()
    for _ in range(2000):
        last = kept(x)
    for _ in range(200):
        dropped = projector(grid, geometry)
        dropped(x)
    handles = [value for value in dropped._cache.values() if isinstance(value, int)]
    del dropped
    gc.collect()
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert torch.equal(first, last)
    assert grown < 300_000
    assert len(handles) == (projector is AstraRadon)
    for handle in handles:
        with pytest.raises(astra.log.AstraError):
            astra.projector.volume_geometry(handle)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded")
@pytest.mark.parametrize("projector", PROJECTORS)
def test_a_used_operator_works_in_loader_workers(projector):
    operator, x = projector(GRID, SCAN), random(*GRID.shape)
    wanted = operator(x)
    assert len(pickle.dumps(operator)) < 2000
    for sent in (operator, pickle.loads(pickle.dumps(operator))):
        (found,) = torch.utils.data.DataLoader([x], batch_size=None, collate_fn=sent, num_workers=1)
        assert torch.allclose(found, wanted, atol=1e-4)


@pytest.mark.astra
def test_auto_takes_astra_only_for_a_dense_scan_on_cuda_without_triton(monkeypatch):
    monkeypatch.setattr(trial, "has_triton", lambda: False)
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    grid = ImageGrid(512, 512, 1, 1)
    sparse, dense = (covering_geometry(grid, even_angles_rad(views)) for views in (60, 720))
    curved = replace(dense, fan=FanBeam(600, 400, curved=True))
    assert type(radon(grid, dense, device="cuda")) is AstraRadon
    assert type(radon(grid, dense)) is JosephRadon
    assert type(radon(grid, sparse, device="cuda")) is JosephRadon
    assert type(radon(grid, curved, device="cuda")) is JosephRadon
    assert type(radon(grid, dense, device="cuda", backend="torch")) is JosephRadon
    monkeypatch.setattr(trial, "has_triton", lambda: True)
    monkeypatch.setattr(trial, "fault", lambda device, cone: "")
    assert type(radon(grid, dense, device="cuda")) is JosephRadon


@pytest.mark.astra
@pytest.mark.parametrize(("spacing", "accurate"), [(0.5, True), (1, True), (3, False)])
def test_auto_avoids_astra_on_cuda_where_rays_are_far_apart(monkeypatch, caplog, spacing, accurate):
    monkeypatch.setattr(trial, "has_triton", lambda: False)
    monkeypatch.setattr(astra, "use_cuda", lambda: True)
    scan = ImageGrid(512, 512, 1, 1), ScanGeometry(even_angles_rad(720), 300, spacing)
    assert type(radon(*scan, device="cuda")) is (AstraRadon if accurate else JosephRadon)
    assert not caplog.messages
    assert type(radon(*scan, device="cuda", backend="astra")) is AstraRadon
    assert ("less accurate" in caplog.text) != accurate


@pytest.mark.astra
@pytest.mark.parametrize("call", ["direct_FP", "direct_BP"])
def test_a_call_that_astra_drops_in_silence_is_an_error(monkeypatch, call):
    operator, direct, calls = AstraRadon(GRID, SCAN), getattr(astra.projector, call), count()

    def fail_the_second(*arguments, out):
        if next(calls) != 1:
            direct(*arguments, out=out)

    monkeypatch.setattr(astra.projector, call, fail_the_second)
    with pytest.raises(InputError, match="ASTRA wrote no result"):
        operator.T(operator(random(3, *GRID.shape)))


@pytest.mark.astra
def test_astra_is_not_blamed_for_the_nan_that_it_is_given():
    assert AstraRadon(GRID, SCAN).T(torch.full(SCAN.shape, torch.nan)).isnan().all()


@pytest.mark.cuda
@pytest.mark.parametrize("projector", PROJECTORS)
def test_cuda_agrees_with_the_analytic_sinogram(projector):
    operator = projector(GRID, SCAN)
    found = operator(torch.from_numpy(draw(ELLIPSES, GRID)).cuda())
    assert found.is_cuda
    assert relative_error(found.cpu(), sinogram(ELLIPSES, SCAN)) < 0.02
    assert relative_error(operator.T(found).cpu(), operator.T(found.cpu())) < 0.05
