import numpy as np
import pytest

from ctrecon.grids import ImageGrid
from ctrecon.intake.plausibility import warn_of_unusual_images
from ctrecon.io.images.examples import head_slice
from ctrecon.series import Plane, Series, Stack
from tests.phantoms import body_hu

HEAD = head_slice().images[0][::4, ::4]
RADIUS = np.hypot(*(np.indices(HEAD.shape) - 63.5))


@pytest.fixture
def warnings(caplog):
    def warnings(image, *directions, units="hu"):
        grid, planes = ImageGrid(*image.shape, 1, 1), (Plane((0, 0, 0), *directions),)
        warn_of_unusual_images(Series(Stack.of(image), grid, planes, units=units))
        return caplog.text

    return warnings


def padded(image, value):
    return image if value is None else np.where(RADIUS > 64, value, image)


@pytest.mark.parametrize("padding", [None, 0, -1024, -2000, -32768])
@pytest.mark.parametrize("offset", [1024, 32768])
def test_stored_values_are_told_by_their_peaks_whatever_the_padding(warnings, offset, padding):
    assert f"offset of about +{offset}" in warnings(padded(HEAD + offset, padding))


@pytest.mark.parametrize(
    ("image", "cause"),
    [
        (HEAD - 1024, "about -1024"),
        (body_hu(1)[0] + 1024, "about +1024"),
        (HEAD / 2000 + 0.5, "no air"),
        (padded(HEAD.clip(-160, 240), -2000), "no air"),
        (np.zeros((4, 4)), "no air"),
    ],
)
def test_other_scales_are_questioned(warnings, image, cause):
    assert cause in warnings(image)


@pytest.mark.parametrize(
    "image",
    [
        *(padded(HEAD, padding) for padding in (None, -1024, -2000, -2048, -3024)),
        padded(np.where(RADIUS < 6, HEAD, HEAD.clip(max=-990)), -2048),  # a finger
        np.where(HEAD < -300, -1000, HEAD),
        np.where(RADIUS < 9, 30000, HEAD),
        np.select([RADIUS < 15, RADIUS < 50], [1000, 0], -1000),
        body_hu(1)[0],
        np.full((4, 4), -1000),
    ],
)
def test_images_in_hu_draw_no_warning(warnings, image):
    assert warnings(image) == ""


def test_attenuation_is_not_judged_as_hu(warnings):
    assert warnings(0.0192 * (1 + HEAD / 1000), units="attenuation") == ""


@pytest.mark.parametrize(("across", "name"), [((1, 0, 0), "coronal"), ((0, 1, 0), "sagittal")])
def test_a_reformat_is_named(warnings, across, name):
    assert f"{name}. No scanner measures this plane and the prior" in warnings(
        HEAD, across, (0, 0, -1)
    )


def test_a_tilted_or_prone_scan_is_axial(warnings):
    assert warnings(HEAD, (-1, 0, 0), (0, 0.866, -0.5)) == ""
