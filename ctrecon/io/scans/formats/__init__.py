"""Other people's measurements: one table of formats, and the two functions over it.

A format is a module with `holds(path)` and `read(path, **options)`, and a row of `FORMATS`.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.images.npy import named
from ctrecon.io.scans.formats import (
    ct_pd,
    data_exchange,
    hdf5,
    itk,
    matlab,
    npy,
    nxtomo,
    pictures,
    tiff,
)
from ctrecon.io.scans.sinograms import Sinograms, holds_air_in_hu


@dataclass(frozen=True)
class Format:
    """`options` are the keywords of `read`. `may_be_images` if volumes are stored so too."""

    name: str
    holds: Callable[[Path], bool]
    read: Callable[..., Sinograms]
    options: tuple[str, ...] = ()
    may_be_images: bool = False


NUMPY = Format("NumPy", npy.holds, npy.read, may_be_images=True)
ITK = Format("MetaImage or NRRD", itk.holds, itk.read, ("rotation_axis",), may_be_images=True)
# The first that holds a path reads it.
FORMATS = (
    Format("DICOM-CT-PD", ct_pd.holds, ct_pd.read, ("patient_axes",)),
    Format("TIFF or PNG views", pictures.holds, pictures.read, ("rotation_axis",)),
    Format("Data Exchange", data_exchange.holds, data_exchange.read, ("key",)),
    Format("NXtomo", nxtomo.holds, nxtomo.read, ("key",)),
    Format("HDF5", hdf5.holds, hdf5.read, ("key",)),
    Format("MATLAB", matlab.holds, matlab.read, ("key",)),
    Format("TIFF", tiff.holds, tiff.read),
    NUMPY,
    ITK,
)


def holds_measurements(source: Path | np.ndarray, *, is_cone: bool = False) -> bool:
    """Whether `source` holds rays rather than images, or anything that ctrecon wrote.

    RTK keeps views in the formats of volumes, which count only if the scan `is_cone`.
    """
    found = _format_of(source)
    if found is None or (found is ITK and not is_cone):
        return False
    if not found.may_be_images:
        return True
    read = found.read(source)
    return not holds_air_in_hu(read.stack.swapped() if read.are_views else read.stack)


def read_measurements(
    source: Path | np.ndarray,
    *,
    key: str | None = None,
    rotation_axis: Literal["vertical", "horizontal"] | None = None,
    patient_axes: str | None = None,
    given: Collection[str] = (),
    allow_gaps: bool = False,
) -> Sinograms:
    """The rays of a file, a folder or an array, which are loaded when they are asked for.

    key: The array or NXtomo entry, in a file that holds several.
    rotation_axis: The way that the axis of rotation runs in each view.
    patient_axes: Where the x, y and z of DICOM-CT-PD point in the patient, such as "RAI".
    given: The keywords of the user's other options, which may settle what the files do not.
    allow_gaps: Go on where nothing settles it: to describe the files, never to reconstruct them.
    """
    if isinstance(source, Path) and not source.exists():
        raise InputError(f"{source} does not exist")
    if (found := _format_of(source)) is None:
        names = ", ".join(each.name for each in FORMATS)
        raise InputError(f"{source} holds no views or sinograms; give one of these: {names}")
    options = {"key": key, "rotation_axis": rotation_axis, "patient_axes": patient_axes}
    for name, value in options.items():
        if value and name not in found.options:
            flag = "--" + name.replace("_", "-")
            raise InputError(f"{named(source)} is read as {found.name}; leave out {flag}")
    if "geometry_file" in given:  # which describes the views as they are stored
        options["rotation_axis"] = rotation_axis or "vertical"
    read = found.read(source, **{name: options[name] for name in found.options})
    for gap in () if allow_gaps else read.gaps:
        if not set(gap.options) & set(given):
            raise InputError(gap.message)
    return read


def _format_of(source: Path | np.ndarray) -> Format | None:
    if isinstance(source, np.ndarray):
        return NUMPY
    return next((each for each in FORMATS if each.holds(source)), None)
