import numpy as np
import pytest
from scipy import ndimage

from ctrecon.learning.data.lesions import with_lesions
from tests.learning.runs import watch_losses


def changes(hu, pixel_mm, per_dm2, count):
    streams = map(np.random.default_rng, range(count))
    return np.array([with_lesions(hu, pixel_mm, per_dm2, random) - hu for random in streams])


@pytest.mark.parametrize("other", [-800, -100, 700])
def test_lung_fat_and_bone_get_none(other):
    hu = np.repeat(np.float32([40, other]), 32)[None].repeat(64, axis=0)
    change = changes(hu, 1.5, 20, 10)
    assert np.abs(change[..., :32]).max() > 20
    assert not change[..., 36:].any()


@pytest.mark.parametrize("pixel_mm", [1, 2])
def test_their_number_follows_the_area_and_not_the_pixels(pixel_mm):
    square_dm = np.full((100 // pixel_mm,) * 2, 40, np.float32)
    found = [ndimage.label(np.abs(each) > 10)[1] for each in changes(square_dm, pixel_mm, 1, 200)]
    assert np.mean(found) == pytest.approx(1, abs=0.2)


def test_training_sees_them(runs, monkeypatch):
    monkeypatch.setattr("ctrecon.learning.data.samples.with_lesions", lambda hu, *_: 0 * hu)
    seen = watch_losses(monkeypatch)
    runs.train(settings={"data.lesions_per_dm2": 1})
    assert np.unique([clean for clean, _ in seen]).tolist() == [0.5]
