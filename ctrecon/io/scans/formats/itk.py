"""A stack of projections in a MetaImage or NRRD file, as RTK writes it."""

from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.images.itk_volumes import ItkFile
from ctrecon.io.scans.sinograms import DetectorFrame, Sinograms, check_views
from ctrecon.series import Stack

SUFFIXES = (".mha", ".mhd", ".nrrd", ".nhdr")
SAME_COSINE = 1e-5


def holds(path: Path) -> bool:
    return path.is_file() and path.suffix.lower() in SUFFIXES


def read(path: Path, rotation_axis: str | None = None) -> Sinograms:
    """Integers are counts, as they are to RTK."""
    file = ItkFile.open(path)
    check_views(file.shape[::-1], path)
    if file.dtype.kind not in "iuf":
        raise InputError(f"{path} does not hold real numbers; save it as integers or floats")
    steps, origin = np.split(file.affine()[:3], [3], axis=1)
    spacing = np.linalg.norm(steps, axis=0)
    if not np.allclose(np.abs(steps / spacing), np.eye(3), rtol=0, atol=SAME_COSINE):
        raise InputError(
            f"the direction matrix of {path} turns the detector, and only flips can be modelled; "
            "resample the views with an identity direction"
        )
    plane = file.streamed()
    first, second = (1, 0) if rotation_axis == "horizontal" else (0, 1)

    def load(view: int) -> np.ndarray:
        return plane(2, view).transpose(second, first)

    frame = DetectorFrame(
        (float(spacing[first]), float(spacing[second])),
        (origin[first].item(), origin[second].item()),
        (int(np.sign(steps[first, first])), int(np.sign(steps[second, second]))),
    )
    views = Stack((file.shape[2], file.shape[second], file.shape[first]), load)
    holds_counts = file.dtype.kind in "iu" and file.rescale == (1, 0)
    return Sinograms(views.swapped(), holds_counts=holds_counts, are_views=True, frame=frame)
