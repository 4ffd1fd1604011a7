"""What an image's tissue says of its scale: in any patient, fat and muscle read much the same."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

# The scales that are tried, as logarithms of the factor by which the image reads too high.
LOG_STEP = 0.004
LOG_LEVELS = np.arange(-625, 626) * LOG_STEP
# Pixels count while the image changes less than this share from one to the next. Those this near
# to the skin are counted apart, since contrast agent hardly reaches them.
FLAT_SLOPE, SKIN_PIXELS = 0.02, 10
# How much a peak at each of the `PLACES` speaks for a right scale, near the skin and further in.
# benchmarks/tissue.py fits these on the training and validation patients.
PLACES, PEAK_WIDTH = np.arange(-7, 7) * 0.024, 0.012
WEIGHTS = np.array(
    [
        [-3.5, -7.3, 13.1, 9.5, 0.5, -0.1, -0.7, 1.9, 3.1, 15.8, 2.5, -0.5, 0.0, -7.6],
        [-11.8, -2.4, 3.5, 2.1, 1.9, 1.9, -7.2, 1.9, 2.3, 2.1, 0.4, -3.3, 5.6, -1.4],
    ]
)
# As logarithms of times water: fat, the valley beside it, and muscle.
FAT, VALLEY, MUSCLE = -0.105, -0.03, 0.05
# How often a uniform object is water, and acrylic. A brain is none: so much of a head is bone.
UNIFORM, HEAD_SHARE, BONE_FROM = {0.0: 0.85, 0.113: 0.15}, 0.1, 1.3
# An object is uniform if this share of it lies in one peak, and is a patient if fat and muscle
# each hold that share.
UNIFORM_SHARE, PATIENT_SHARE = 0.8, 0.08
# An object is varied if its commonest few levels hold under this share of it.
FEW_LEVELS, FEW_LEVELS_SHARE = 8, 0.75
PHANTOM_SHARE, BULK_SPREAD = 0.2, 0.04


@dataclass(frozen=True)
class Tissue:
    """The share of an image's flat parts at each of `LOG_LEVELS`, near the skin and further in."""

    shares: np.ndarray
    is_clear: bool
    bone_share: float

    @staticmethod
    def of(image: np.ndarray, *, is_clear: bool = True) -> "Tissue":
        """Of an image in units of water. One that is not clear shows no more than its bulk."""
        image = ndimage.gaussian_filter(image, 0.5).clip(min=1e-6)
        body = image > np.quantile(image[image >= np.median(image)], 0.9) / 2
        slope = ndimage.gaussian_gradient_magnitude(image, 0.7) / image
        weights = body * np.exp(-((slope / FLAT_SLOPE) ** 2))
        is_deep = ndimage.distance_transform_edt(ndimage.binary_fill_holes(body)) >= SKIN_PIXELS
        edges = np.append(LOG_LEVELS, LOG_LEVELS[-1] + LOG_STEP) - LOG_STEP / 2
        counts = np.array(
            [
                np.histogram(np.log(image), edges, weights=weights * (is_deep == k))[0]
                for k in (0, 1)
            ]
        )
        bone_share = float(np.mean(image[body] > BONE_FROM * np.median(image[body])))
        return Tissue(counts / (counts.sum() + 1e-30), is_clear, bone_share)

    @property
    def is_uniform(self) -> bool:
        return self.bone_share < HEAD_SHARE and self._near(0.0).sum(axis=0).max() > UNIFORM_SHARE

    @property
    def is_varied(self) -> bool:
        """As anatomy is. A phantom's few materials each read alike throughout."""
        fullest = np.sort(self.shares.sum(axis=0))[-FEW_LEVELS:]
        return self.is_clear and bool(fullest.sum() < FEW_LEVELS_SHARE)

    @property
    def is_patient(self) -> bool:
        """Whether it shows both fat and muscle, whatever its scale. A phantom is mostly water."""
        water = self.shares[:, np.abs(LOG_LEVELS) < PEAK_WIDTH / 2].sum()
        if water > PHANTOM_SHARE or not self.is_clear:
            return False
        best = self.chances().argmax()
        fat, valley, muscle = (self._near(at)[:, best].sum() for at in (FAT, VALLEY, MUSCLE))
        return bool(min(fat, muscle) > max(PATIENT_SHARE, 1.5 * valley))

    def peaks(self) -> np.ndarray:
        """What `WEIGHTS` weigh at each level. The root lets a small peak count."""
        return np.sqrt([self._near(place) for place in PLACES]).T.reshape(len(LOG_LEVELS), -1)

    def chances(self) -> np.ndarray:
        """That the image reads too high by each of `LOG_LEVELS`."""
        if not self.is_clear:
            broad = ndimage.gaussian_filter1d(self.shares.sum(axis=0), BULK_SPREAD / LOG_STEP)
            return (broad + 1e-30) / (broad + 1e-30).sum()
        if not self.is_uniform:
            return special.softmax(self.peaks() @ WEIGHTS.ravel())
        match = sum(share * self._near(at).sum(axis=0) ** 8 for at, share in UNIFORM.items())
        return np.asarray(match / np.sum(match))

    def _near(self, place: float) -> np.ndarray:
        """For each level, the shares that lie about `place` once that level is taken off."""
        sigma = PEAK_WIDTH / LOG_STEP
        near = ndimage.gaussian_filter1d(self.shares, sigma) * sigma * np.sqrt(2 * np.pi)
        return np.array([np.interp(LOG_LEVELS + place, LOG_LEVELS, each, 0, 0) for each in near])
