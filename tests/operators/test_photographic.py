import numpy as np
import pytest
import torch

from ctrecon import Colorization, Inpainting
from ctrecon.operators.masks import MASKS, draw_mask
from ctrecon.operators.photographic import within_gamut

OPERATORS = [Inpainting(torch.from_numpy(draw_mask("box", (4, 6), 0))), Colorization(4, 6)]


@pytest.mark.parametrize("damping", [0.0, 0.3])
@pytest.mark.parametrize("operator", OPERATORS, ids=lambda operator: type(operator).__name__)
def test_the_closed_form_is_numpys_solution(operator, damping):
    basis = torch.eye(3 * 4 * 6).double().view(-1, *operator.image_shape)
    matrix = operator(basis).flatten(1).T.numpy()
    residual = torch.randn(1, *operator.measurement_shape).double()
    assert operator.T(residual).flatten() == pytest.approx(matrix.T @ residual.flatten().numpy())
    inverse = np.linalg.pinv(matrix @ matrix.T + damping * np.eye(len(matrix)))
    found = operator.correction(residual, torch.full_like(residual, damping), steps=1)
    assert found.flatten() == pytest.approx(matrix.T @ inverse @ residual.flatten().numpy())


def test_colours_are_brought_into_gamut_without_changing_their_grey():
    x = 0.5 + 0.4 * torch.randn(3, 50, 50, generator=torch.Generator().manual_seed(0))
    fitted, inside = within_gamut(x), ((x >= 0) & (x <= 1)).all(dim=0)
    assert -1e-6 < fitted.min() < fitted.max() < 1 + 1e-6
    torch.testing.assert_close(fitted.mean(dim=0), x.mean(dim=0).clamp(0, 1))
    torch.testing.assert_close(fitted[:, inside], x[:, inside])


@pytest.mark.parametrize("seed", range(5))
def test_the_masks_are_the_papers(seed):
    box, extreme, random, strokes = (draw_mask(kind, (256, 256), seed) for kind in MASKS)
    assert box.sum() == box[16:-16, 16:-16].sum() == 128**2
    assert np.array_equal(extreme, ~box)
    assert random.mean() == pytest.approx(0.92, abs=1e-4)
    assert 0.05 < strokes.mean() < 0.5
