"""How well the deviation of eight samples ranks and covers the true error inside the body."""

import numpy as np
from common import parser
from scipy import ndimage, optimize, stats

import ctrecon
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.units import HU_PER_UNIT
from ctrecon.volumes.uncertainty import FLOOR, SPREAD_FACTOR

PROTOCOLS = {"ideal": {"ideal": True}, "realistic": {"photons": 1e6}}
BODY_HU = -500
WANTED_COVERAGE = 0.95


def body(reference: np.ndarray) -> np.ndarray:
    """The largest dense object with its holes filled: lungs count, and the table does not."""
    labels, _ = ndimage.label(ndimage.binary_opening(reference > BODY_HU, iterations=2))
    return ndimage.binary_fill_holes(labels == np.bincount(labels[labels > 0]).argmax())


def fit_constants(error: np.ndarray, deviation: np.ndarray) -> tuple[float, float]:
    """The likeliest factor and floor under a Laplace law, scaled to the wanted coverage."""
    spread = np.sqrt((deviation**2 - FLOOR**2).clip(min=0)) / SPREAD_FACTOR

    def model(logarithms: np.ndarray) -> np.ndarray:
        return np.hypot(np.exp(logarithms[0]) * spread, np.exp(logarithms[1]))

    best = optimize.minimize(
        lambda logarithms: np.mean(error / model(logarithms) + np.log(model(logarithms))),
        np.log([SPREAD_FACTOR, FLOOR]),
        method="Nelder-Mead",
    ).x
    factor, floor = np.exp(best) * np.quantile(error / model(best), WANTED_COVERAGE) / 2
    return factor, floor


def main() -> None:
    options = parser(__doc__)
    options.add_argument("split", choices=("val", "test"), help="val also fits the constants")
    options.add_argument("--views", type=int, default=18)
    options.add_argument("--protocol", choices=PROTOCOLS, default="realistic")
    given = options.parse_args()
    errors, deviations = [], []
    for case in load_cases(given.data / "ct" / given.split, slices_per_patient=1):
        scan = ctrecon.simulate(
            case.series, views=given.views, size=256, **PROTOCOLS[given.protocol]
        )
        result = ctrecon.reconstruct(scan, samples=8)
        reference = case.series.reference(scan.grid).images[0]
        errors.append(np.abs(result.series.images[0] - reference)[body(reference)])
        deviations.append(result.deviation.images[0][body(reference)])
    ranks = [stats.spearmanr(*pair).statistic for pair in zip(errors, deviations, strict=True)]
    error, deviation = (np.concatenate(parts) / HU_PER_UNIT for parts in (errors, deviations))
    print(f"{len(ranks)} slices: rank correlation {np.mean(ranks):.3f}, lowest {min(ranks):.3f}")
    print(f"Within two deviations: {100 * np.mean(error <= 2 * deviation):.1f} %")
    if given.split == "val":
        print("Fitted SPREAD_FACTOR {:.2f}, FLOOR {:.4f}".format(*fit_constants(error, deviation)))


if __name__ == "__main__":
    main()
