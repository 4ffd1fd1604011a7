"""Our noise power spectrum and transfer function against pylinac's, on a scan of a water phantom.

pylinac needs an older pydicom, so `pip install pylinac` in an environment of its own. Run this with
`--make` in ours, and then without it in that one, with this repository on PYTHONPATH.
"""

import argparse
from pathlib import Path

import numpy as np

from ctrecon.evaluation.physics import noise_power, square, transfer
from ctrecon.grids import ImageGrid

GRID, ROD_MM, MIDDLE = ImageGrid(256, 256, 0.7, 0.7), 40.0, 128


def make(path: Path) -> None:
    import ctrecon
    from ctrecon.evaluation.soft_tissue import disc_coverage

    water, rod = (disc_coverage([(MIDDLE, MIDDLE)], GRID, mm) for mm in (160, ROD_MM))
    images = {}
    for name, hu, photons in ("rod", 100 * rod, None), ("noise", 0 * rod, 1e5):
        stack = np.stack(8 * [1000 * water - 1000 + hu])
        scan = ctrecon.simulate(stack, views=360, photons=photons, pixel_size_mm=GRID.finest_mm)
        images[name] = ctrecon.reconstruct(scan, method="fbp", settings={"filter": "cosine"})
    np.savez(path, **images)


def compare(path: Path) -> None:
    from pylinac.core import nps
    from pylinac.core.mtf import EdgeSpreadFunctionMTF
    from scipy import ndimage

    images, pixel_mm = np.load(path), GRID.finest_mm
    regions = square(images["noise"], MIDDLE, MIDDLE, 128)
    ours = noise_power(regions, GRID)
    plane = nps.noise_power_spectrum_2d(pixel_mm, list(regions))
    theirs = nps.noise_power_spectrum_1d(plane)
    # Its frequencies run from 0 to 1, and each of its rings starts where ours is centred.
    step = 1 / (128 * pixel_mm)
    mean = (nps.average_power(theirs) * (len(theirs) - 1) + 0.5) * step
    print(f"Noise, HU: {ours.deviation_hu:.2f} against {np.sqrt(plane.sum()) * step:.2f}")
    print(
        f"Area under the spectrum: {ours.power.sum() * step:.2f} against {theirs.sum() * step:.2f}"
    )
    print(f"Mean frequency, per mm: {ours.mean_frequency_per_mm:.4f} against {mean:.4f}")

    rod = images["rod"][0]
    found = transfer(square(rod, MIDDLE, MIDDLE, 115), GRID, ROD_MM)
    radii, turns = np.arange(10, 30, 0.1) / pixel_mm, np.exp(1j * np.linspace(0, 6.2, 32))
    rays = np.outer(turns, radii)
    edges = ndimage.map_coordinates(rod, [MIDDLE + rays.imag, MIDDLE + rays.real], order=5)
    half = EdgeSpreadFunctionMTF(list(edges), 0.1).relative_resolution(50)
    print(f"f50, per mm: {found.half_width_per_mm:.4f} against {half:.4f}")


if __name__ == "__main__":
    arguments = argparse.ArgumentParser(description=__doc__)
    arguments.add_argument("images", type=Path, help="an .npz file")
    arguments.add_argument("--make", action="store_true")
    given = arguments.parse_args()
    (make if given.make else compare)(given.images)
