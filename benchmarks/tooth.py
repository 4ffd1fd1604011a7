"""Our FBP of a measured scan, with the centre found automatically, against ASTRA's."""

import astra
import h5py
import numpy as np
from common import parser
from scipy import ndimage

import ctrecon

CANDIDATE_AXES = np.arange(290, 302, 0.5)


def astra_fbp(sinogram: np.ndarray, angles_rad: np.ndarray, axis: float) -> np.ndarray:
    size = sinogram.shape[1]
    centred = ndimage.shift(sinogram, (0, (size - 1) / 2 - axis), mode="nearest")
    rays = astra.create_proj_geom("parallel", 1, size, angles_rad)
    projector = astra.create_projector("linear", rays, astra.create_vol_geom(size, size))
    return astra.OpTomo(projector).reconstruct("FBP", centred.astype(np.float32))


def main() -> None:
    path = parser(__doc__).parse_args().data / "measured" / "tooth.h5"
    with h5py.File(path) as file:
        counts, flat, dark = (file[f"exchange/data{name}"][:] for name in ("", "_white", "_dark"))
        angles_rad = np.radians(file["exchange/theta"][:])
    sinograms = np.log((flat.mean(axis=0) - dark.mean(axis=0)) / (counts - dark.mean(axis=0)))
    size = counts.shape[2]
    inside = np.hypot(*(np.indices((size, size)) - (size - 1) / 2)) < size / 2

    # ASTRA's centre is found apart from ours: a wrong one smears negative arcs into the air.
    axis = max(
        CANDIDATE_AXES,
        key=lambda axis: np.minimum(
            ndimage.gaussian_filter(astra_fbp(sinograms[:, 0], angles_rad, axis), 2)[inside], 0
        ).sum(),
    )
    ours = ctrecon.reconstruct(path, method="fbp", units="attenuation").series.images
    for index, image in enumerate(ours):
        theirs = astra_fbp(sinograms[:, index], angles_rad, axis)
        correlation = np.corrcoef(image[inside], theirs[inside])[0, 1]
        print(f"Slice {index}: correlation {correlation:.4f}, with ASTRA's axis at {axis}")


if __name__ == "__main__":
    main()
