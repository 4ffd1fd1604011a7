import numpy as np
import pytest
import torch

from ctrecon import FanBeam, ImageGrid, radon
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.operators.linear import STEPS_BETWEEN_WAITS, norm
from ctrecon.operators.photographic import Inpainting
from tests.phantoms import ELLIPSES, draw, relative_error


def test_it_equals_the_dense_weighted_solution():
    grid, random = ImageGrid(12, 10, 2, 2), np.random.default_rng(0)
    operator = radon(grid, covering_geometry(grid, even_angles_rad(5)))
    matrix = operator(torch.eye(120).double().view(120, 12, 10)).flatten(1).T.numpy()
    residual, damping = random.normal(size=len(matrix)), random.uniform(0.5, 20, len(matrix))
    wanted = matrix.T @ np.linalg.solve(matrix @ matrix.T + np.diag(damping), residual)
    batches = (torch.from_numpy(values).view(1, 5, -1) for values in (residual, damping))
    assert relative_error(operator.correction(*batches, steps=60).flatten(), wanted) < 1e-6


@pytest.mark.parametrize("fan", [None, FanBeam(150, 100)])
@pytest.mark.parametrize(
    ("size", "views", "arc"), [(33, 1, 180), (64, 8, 180), (48, 90, 360), (96, 20, 90)]
)
def test_a_few_steps_meet_the_data_at_any_size_and_view_count(size, views, arc, fan):
    grid = ImageGrid(size, size, 90 / size, 90 / size)
    operator = radon(grid, covering_geometry(grid, even_angles_rad(views, arc), fan))
    y = operator(torch.from_numpy(draw(ELLIPSES, grid))[None])
    none = torch.zeros_like(y)
    assert relative_error(operator(operator.correction(y, none, steps=8)), y) < 0.05
    converged = operator.correction(y, none, steps=200, target=1e-3 * norm(y))
    assert relative_error(operator(converged), y) < 1.01e-3


def test_items_of_a_batch_do_not_affect_each_other():
    grid = ImageGrid(32, 32, 3, 3)
    operator = radon(grid, covering_geometry(grid, even_angles_rad(6)))
    image = torch.from_numpy(draw(ELLIPSES, grid))
    y = operator(torch.stack([image, 0 * image, 100 * image.T]))
    together = operator.correction(y, torch.ones_like(y), steps=4)
    alone = operator.correction(y[:1], torch.ones_like(y[:1]), steps=4)
    assert relative_error(together[:1], alone) < 1e-4
    assert not together[1].any()


def test_the_host_seldom_waits_for_a_gpu_and_the_result_is_the_same(gpu, monkeypatch):
    grid = ImageGrid(16, 16, 6, 6)
    operator = radon(grid, covering_geometry(grid, even_angles_rad(3)))
    y = operator(torch.from_numpy(draw(ELLIPSES, grid))[None].cuda())
    operator.correction(y, 0 * y, steps=2)
    uploads, results, waits = gpu.uploads.total(), [], [gpu.waits]
    for period in STEPS_BETWEEN_WAITS, 1:
        monkeypatch.setattr("ctrecon.operators.linear.STEPS_BETWEEN_WAITS", period)
        results.append(operator.correction(y, 0 * y, steps=99, target=1e-3 * norm(y)).cpu())
        waits.append(gpu.waits - sum(waits))
    assert gpu.uploads.total() == uploads
    assert waits[0] == 0 and waits[1] == 2 < waits[2]
    assert torch.equal(*results)


def test_a_mask_is_uploaded_once(gpu):
    operator = Inpainting(torch.eye(4))
    operator.T(operator(torch.ones(3, 4, 4, device="cuda")))
    assert gpu.uploads.total() == 1
