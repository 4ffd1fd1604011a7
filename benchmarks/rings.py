"""FBP of two measured scans without and with the channel correction, side by side.

It also prints how strong the bench cone's rings are, and runs on release f58f204 too.
"""

import tempfile
from pathlib import Path

import numpy as np
from common import parser
from matplotlib.figure import Figure
from PIL import Image
from scipy import ndimage
from skimage.transform import warp_polar

import ctrecon

BENCH = {"geometry": "fan", "source_distance_mm": 308.7, "detector_distance_mm": 149}
BENCH |= {"detector_spacing_mm": 0.7405, "flat": "auto"}
BOTH = {"method": "fbp", "units": "attenuation", "center_offset_mm": "auto"}


def middle_row(folder: Path) -> np.ndarray:
    """The axis runs across each view, so a detector row is a column of it."""
    views = [np.array(Image.open(folder / f"Projection{angle}.png")) for angle in range(0, 360, 2)]
    return np.array([view[:, view.shape[1] // 2] for view in views])


def ring_share(folder: Path) -> float:
    """In 16 slices: how far each circle's median is from its neighbours', over their mean."""
    cone = BENCH | {"geometry": "cone", "depth": 16}
    images = np.asarray(ctrecon.reconstruct(folder, **BOTH, **cone).series.images, float)
    circles = np.array([np.median(warp_polar(each, radius=45), axis=0) for each in images])
    rings = circles - ndimage.median_filter(circles, (1, 11), mode="nearest")
    return float(np.sqrt(np.mean(rings[:, 3:] ** 2)) / np.abs(circles).mean())


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--out", type=Path, default=Path("rings.png"))
    given = arguments.parse_args()
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    axes = iter(figure.subplots(1, 4))
    with tempfile.TemporaryDirectory() as folder:
        np.save(row := Path(folder, "row.npy"), middle_row(given.data / "measured" / "bench-cone"))
        scans = {
            "Bench phantom": (row, BENCH | {"clockwise": True}, 62),
            "Tooth": (given.data / "measured" / "tooth.h5", {"pixel_size_mm": 1}, 100),
        }
        for name, (path, options, shown) in scans.items():
            results = (
                ctrecon.reconstruct(path, **BOTH, **options, slices="0", channel_correction=on)
                for on in (False, True)
            )
            images = [result.series.images[0] for result in results]
            middle = slice(len(images[0]) // 2 - shown, len(images[0]) // 2 + shown)
            white = np.quantile(images[0][middle, middle], 0.99)
            for image, state in zip(images, ("as measured", "corrected"), strict=True):
                plot = next(axes)
                plot.imshow(image[middle, middle], cmap="gray", vmin=0.2 * white, vmax=white)
                plot.set(title=f"{name}, {state}", xticks=[], yticks=[])
    figure.savefig(given.out, dpi=90)
    print(f"The bench cone's rings: {100 * ring_share(given.data / 'measured/bench-cone'):.1f} %")


if __name__ == "__main__":
    main()
