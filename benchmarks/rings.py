"""FBP of two measured scans without and with the channel correction, as a figure and a picture."""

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


def ring_strength(image: np.ndarray, radius: int) -> float:
    """The RMS of the fine detail that is the same all around the axis."""
    polar = warp_polar(image, center=(np.array(image.shape) - 1) / 2, radius=radius, order=3)
    detail = polar - ndimage.gaussian_filter1d(polar, 2, axis=1)
    # Each quarter by itself, since a scan of 180 degrees draws half rings.
    return float(np.sqrt(np.mean(np.median(detail.reshape(4, -1, radius), axis=1) ** 2)))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--out", type=Path, default=Path("rings.png"))
    given = arguments.parse_args()
    figure = Figure(figsize=(12, 3.3), layout="constrained")
    axes = iter(figure.subplots(1, 4))
    with tempfile.TemporaryDirectory() as folder:
        np.save(row := Path(folder, "row.npy"), middle_row(given.data / "measured" / "bench-cone"))
        scans = {
            "Bench phantom": (row, BENCH, 44, 62),
            "Tooth": (given.data / "measured" / "tooth.h5", {"pixel_size_mm": 1}, 100, 100),
        }
        for name, (path, options, radius, shown) in scans.items():
            results = (
                ctrecon.reconstruct(path, **BOTH, **options, slices="0", channel_correction=on)
                for on in (False, True)
            )
            images = [result.series.images[0] for result in results]
            before, after = (ring_strength(image, radius) for image in images)
            print(f"{name}: {after / before:.0%} of the rings' strength is left")
            middle = slice(len(images[0]) // 2 - shown, len(images[0]) // 2 + shown)
            white = np.quantile(images[0][middle, middle], 0.99)
            for image, state in zip(images, ("as measured", "corrected"), strict=True):
                plot = next(axes)
                plot.imshow(image[middle, middle], cmap="gray", vmin=0.2 * white, vmax=white)
                plot.set(title=f"{name}, {state}", xticks=[], yticks=[])
    figure.savefig(given.out, dpi=90)


if __name__ == "__main__":
    main()
