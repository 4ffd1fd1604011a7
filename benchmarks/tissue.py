"""Fits the weights by which ctrecon/calibration/tissue.py tells an image's scale, and prints them.

They make the true scale the likeliest, in coarse images from few views of three slices a patient.
"""

import numpy as np
from common import parser
from scipy import optimize, special

import ctrecon
from ctrecon.calibration.coarse import flattened_image
from ctrecon.calibration.tissue import LOG_LEVELS, Tissue
from ctrecon.evaluation.benchmarking.cases import load_cases

TRIED, RIDGE = np.abs(LOG_LEVELS) < 0.242, 0.01


def fitted(images: list[np.ndarray]) -> np.ndarray:
    peaks = np.array([Tissue.of(image).peaks()[TRIED] for image in images])
    right = peaks[:, peaks.shape[1] // 2].sum(axis=0)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        scores = peaks @ weights
        value = special.logsumexp(scores, 1).sum() + (RIDGE * weights - right) @ weights
        expected = np.tensordot(special.softmax(scores, 1), peaks)
        return value, expected - right + 2 * RIDGE * weights

    return optimize.minimize(loss, 0 * right, jac=True, method="L-BFGS-B").x.reshape(2, -1)


def main() -> None:
    data, images = parser(__doc__).parse_args().data, []
    for split in "train", "val":
        for case in load_cases(data / "ct" / split, slices_per_patient=3):
            scan = ctrecon.simulate(case.series, views=36, size=256, photons=1e6)
            paths_mm = scan.sinograms[0] / scan.water_attenuation_per_mm
            images.append(flattened_image(paths_mm, scan.geometry)[0])
    print(fitted(images).round(1).tolist())


if __name__ == "__main__":
    main()
