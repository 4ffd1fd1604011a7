"""FBP of two measured scans without and with the channel correction, and how strong their rings are.

It also runs on release f58f204.
"""

from pathlib import Path

import numpy as np
from common import parser
from matplotlib.figure import Figure
from scipy import ndimage
from skimage.transform import warp_polar

import ctrecon

BENCH = {"geometry": "cone", "source_distance_mm": 308.7, "detector_distance_mm": 149}
BENCH |= {"detector_spacing_mm": 0.7405, "depth": 16}
TOOTH = {"pixel_size_mm": 1, "slices": "0"}
BOTH = {"method": "fbp", "units": "attenuation", "center_offset_mm": "auto"}


def ring_share(images: np.ndarray, radius: int) -> float:
    """The deviation of each circle's median from its neighbours', over the object's attenuation."""
    circles = np.array([np.median(warp_polar(each, radius=radius), axis=0) for each in images])
    rings = circles - ndimage.median_filter(circles, (1, 11), mode="nearest")
    return float(np.sqrt(np.mean(rings[:, 3:] ** 2)) / np.abs(circles).mean())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--out", type=Path, default=Path("rings.png"))
    given = arguments.parse_args()
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    axes = iter(figure.subplots(1, 4))
    scans = {"Bench phantom": ("bench-cone", BENCH, 62), "Tooth": ("tooth.h5", TOOTH, 100)}
    for name, (file, options, shown) in scans.items():
        for state in "as measured", "corrected":
            options = BOTH | options | {"channel_correction": state == "corrected"}
            result = ctrecon.reconstruct(given.data / "measured" / file, **options)
            images = np.asarray(result.series.images, float)
            print(f"{name}, {state}: rings of {100 * ring_share(images, 45):.2f} %", flush=True)
            middle = slice(images.shape[1] // 2 - shown, images.shape[1] // 2 + shown)
            image = images[len(images) // 2, middle, middle]
            white, plot = np.quantile(image, 0.99), next(axes)
            plot.imshow(image, cmap="gray", vmin=0.2 * white, vmax=white)
            plot.set(title=f"{name}, {state}", xticks=[], yticks=[])
    figure.savefig(given.out, dpi=90)


if __name__ == "__main__":
    main()
