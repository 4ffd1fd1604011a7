import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import pdist
from skimage.metrics import peak_signal_noise_ratio

from ctrecon import ImageGrid
from ctrecon.evaluation.metrics import body_mask, own_range_scores, soft_tissue_score
from ctrecon.evaluation.soft_tissue import (
    contrast_kept,
    disc_coverage,
    lesion_sites,
    soft_tissue_errors,
)
from tests.phantoms import disc, draw

GRID = ImageGrid(128, 96, 1.0, 1.5)
# Fat, which is the most uniform, around a noisy organ on the left and a calm one on the right.
LEFT, RIGHT = (draw(disc(25, x), GRID) for x in (-35, 35))
NOISE = np.random.default_rng(0).normal(size=GRID.shape)
HU = -100 + LEFT * (160 + 20 * NOISE) + RIGHT * (160 + 5 * NOISE)


def lesion_site(hu, grid, diameter_mm):
    return disc_coverage(lesion_sites(hu, grid, diameter_mm), grid, diameter_mm)


@pytest.mark.parametrize("diameter_mm", [6, 14, 20])
def test_a_disc_has_its_area_and_lies_in_the_most_uniform_organ(diameter_mm):
    site = lesion_site(HU, GRID, diameter_mm)
    assert site.sum() * 1.5 == pytest.approx(np.pi * diameter_mm**2 / 4, rel=0.03)
    assert (RIGHT[site > 0] == 1).all()


def test_a_slice_without_room_has_no_site():
    assert lesion_sites(HU, GRID, 50) == []


def test_several_sites_keep_apart():
    sites = np.array(lesion_sites(HU, GRID, 6, 20)) * (1, 1.5)
    assert 4 <= len(sites) < 20
    assert pdist(sites).min() > 24


def test_contrast_is_kept_by_the_truth_and_lost_by_blurring():
    truth = -50 * lesion_site(HU, GRID, 6)
    assert contrast_kept(0.3 * truth, truth) == pytest.approx(0.3)
    assert contrast_kept(ndimage.gaussian_filter(truth, 3), truth) < 0.4


@pytest.mark.parametrize(
    ("ellipses", "blobs"),
    [
        (disc(6, 35, value=60) + disc(6, -35, value=-60), 2),
        (disc(6, 35, value=45), 0),
        (disc(3, 35, value=100), 0),
        (disc(6, 0, 50, value=100), 0),
    ],
    ids=["two", "faint", "small", "in fat"],
)
def test_only_large_clear_errors_in_soft_tissue_are_blobs(ellipses, blobs):
    assert soft_tissue_errors(HU + draw(ellipses, GRID), HU, GRID)["blobs"] == blobs


def test_the_bias_is_that_of_soft_tissue_alone():
    shifted = HU + np.where(LEFT + RIGHT > 0, 7, -300)
    assert soft_tissue_errors(shifted, HU, GRID)["bias_hu"] == pytest.approx(7)


def test_psnr_on_the_references_own_range_is_scikit_images():
    wanted = peak_signal_noise_ratio(HU, HU + NOISE, data_range=np.ptp(HU))
    assert own_range_scores(HU + NOISE, HU)["own_range_psnr_db"] == pytest.approx(wanted)


def test_the_body_holds_lungs_and_both_legs_and_no_table():
    lung, hu = draw(disc(10, 35), GRID), 1040 * (LEFT + RIGHT) - 1000
    hu -= 900 * lung
    hu[-4:-2] = 300
    assert np.array_equal(body_mask(hu)[:-8], ndimage.binary_opening(LEFT + RIGHT > 0.48)[:-8])
    assert not body_mask(hu)[-8:].any()


def test_soft_tissue_scores_see_a_lost_organ_and_not_the_air():
    body = np.where(draw(disc(60), GRID) > 0.5, HU, -1000)
    in_air = np.where(ndimage.binary_dilation(body > -500, iterations=4), 0, 300)
    assert soft_tissue_score(body + in_air, body) == pytest.approx((0, 1))
    assert soft_tissue_score(body + 10, body).body_rmse_hu == pytest.approx(10)
    assert soft_tissue_score(body.clip(max=-100), body).soft_tissue_ssim < 0.75
    assert np.isnan(soft_tissue_score(body, np.full_like(body, -1000))).all()
