"""NRRD and MetaImage volumes, as 3D Slicer and ITK save them."""

import gzip
import math
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.io.images.affine import Slicing, axis_mark, even_affine
from ctrecon.io.images.itk_header import ItkHeader
from ctrecon.series import Series
from ctrecon.support.notes import notes

MAX_VOLUME_BYTES = 16 * 2**30  # ITK reads a volume whole
MILLIMETRES = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1e3, "nm": 1e-6}
MILLIMETRES |= dict.fromkeys(["um", "µm", "μm", "micron", "microns", "micrometer"], 1e-3)
MILLIMETRES |= dict.fromkeys(["millimeter", "millimeters", "millimetre", "millimetres"], 1.0)
SPACING_FIELDS = {"spacedirections", "spacings", "elementspacing", "elementsize"}


def read_itk_volume(path: Path) -> Series:
    """Axial slices as DICOM shows them, or the slices as they were if ctrecon wrote the file."""
    import SimpleITK as sitk  # slow to import, and few runs need it

    with reading(path, "an NRRD or MetaImage volume"):
        header = ItkHeader.read(path)
        header.data_file()  # ITK opens it even to read the header
        reader = sitk.ImageFileReader()
        reader.SetImageIO("NrrdImageIO" if header.is_nrrd else "MetaImageIO")
        reader.SetFileName(str(path))
        _plainly(reader.ReadImageInformation)
        shape = (*reader.GetSize(), 1, 1)
        if (count := math.prod(shape[3:]) * reader.GetNumberOfComponents()) != 1:
            raise InputError(f"{path} holds {count} volumes or channels; save one on its own")
        shape, dtype = (
            shape[:3],
            sitk.GetArrayFromImage(sitk.Image(1, 1, reader.GetPixelID())).dtype,
        )
        mark = header.extras.get("ctrecon_axes", "")
        slicing = Slicing.of(_affine(reader, header), shape, dtype, mark, path)
        if math.prod(shape) * dtype.itemsize > MAX_VOLUME_BYTES:
            raise InputError(
                f"{path} claims more than {MAX_VOLUME_BYTES >> 30} GiB; save it as NIfTI, "
                "which is read a slice at a time"
            )
        header.check_data(math.prod(shape), dtype.itemsize)
        image = _plainly(reader.Execute)
        # ITK ignores MetaImage's rescale.
        slope = float(header.fields.get("elementtointensityfunctionslope", 1))
        intercept = float(header.fields.get("elementtointensityfunctionoffset", 0))

    def plane(axis: int, index: int) -> np.ndarray:
        volume = sitk.GetArrayViewFromImage(image).reshape(shape[::-1]).T
        return volume[(slice(None),) * axis + (index,)] * slope + intercept

    return slicing.series(plane, header.extras.get("ctrecon_units", ""))


def write_nrrd(series: Series, path: Path, *, description: str) -> None:
    """Streamed by hand, as ITK would need the whole volume in memory."""
    affine = even_affine(series, "NRRD")
    slices, rows, columns = series.images.shape
    lines = [
        "NRRD0004",
        f"content: {re.sub(r'[^ -~]', '?', description) or 'ctrecon'}",
        "type: float",
        "dimension: 3",
        "space: left-posterior-superior",
        f"sizes: {columns} {rows} {slices}",
        f"space directions: {' '.join(map(_vector, affine[:3, :3].T))}",
        f"space origin: {_vector(affine[:3, 3])}",
        "kinds: domain domain domain",
        "endian: little",
        "encoding: gzip",
        f"ctrecon_axes:={axis_mark(affine)}",
        f"ctrecon_units:={series.units}",
    ]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
            for image in series.images:
                packed.write(np.asarray(image, "<f4").tobytes())


def _vector(values: Iterable[float]) -> str:
    return f"({','.join(repr(float(value)) for value in values)})"


def _plainly(step: Any) -> Any:
    """Run `step`. ITK's errors begin with a path in its source code, and end with the cause."""
    try:
        return step()
    except RuntimeError as error:
        lines = [line for line in str(error).splitlines() if line and "Reason:" not in line]
        raise ValueError(lines[-1].rpartition("): ")[2]) from error


def _affine(reader: Any, header: ItkHeader) -> np.ndarray:
    if not SPACING_FIELDS & header.fields.keys():
        notes.warning("The file gives no voxel size; it is taken as 1 mm.")
    if header.is_nrrd and "spacedirections" not in header.fields:
        notes.warning("The NRRD file gives no orientation; its axes are taken as DICOM's.")
    count, affine = reader.GetDimension(), np.eye(4)
    steps = np.reshape(reader.GetDirection(), (count, count)) * reader.GetSpacing()
    affine[: min(count, 3), : min(count, 3)] = steps[:3, :3]
    affine[: min(count, 3), 3] = reader.GetOrigin()[:3]
    affine[:3] *= _millimetres(header)
    return affine


def _millimetres(header: ItkHeader) -> float:
    """The length of the file's unit, which ITK ignores."""
    named = (header.fields.get(key, "") for key in ("spaceunits", "units", "distanceunits"))
    units = set(re.findall(r"[^\W\d]+", " ".join(named).lower())) or {""}
    if len(units) > 1 or not units <= MILLIMETRES.keys():
        notes.warning("The file's unit of length is not known; it is taken as mm.")
        return 1.0
    return MILLIMETRES[units.pop()]
