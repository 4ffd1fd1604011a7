"""NRRD and MetaImage volumes, as 3D Slicer and ITK save them."""

import gzip
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.io.images.affine import Slicing, axis_mark, even_affine
from ctrecon.io.images.itk_header import ItkHeader
from ctrecon.io.images.raw_volume import RawVolume
from ctrecon.series import Series
from ctrecon.support.notes import notes

MAX_VOLUME_BYTES = 16 * 2**30  # ITK reads a volume whole
MILLIMETRES = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1e3, "nm": 1e-6}
MILLIMETRES |= dict.fromkeys(["um", "µm", "μm", "micron", "microns", "micrometer"], 1e-3)
MILLIMETRES |= dict.fromkeys(["millimeter", "millimeters", "millimetre", "millimetres"], 1.0)
SPACING_FIELDS = {"spacedirections", "spacings", "elementspacing", "elementsize"}
WHAT = "an NRRD or MetaImage volume"

PlaneReader = Callable[[int, int], np.ndarray]
"""From an axis and an index along it to that plane, with ITK's order of axes."""


@dataclass(frozen=True)
class ItkFile:
    """A file whose header has been read. `shape` is ITK's, with the fastest axis first."""

    header: ItkHeader
    reader: Any
    shape: tuple[int, int, int]
    dtype: np.dtype
    rescale: tuple[float, float]  # MetaImage's slope and intercept, which ITK ignores

    @staticmethod
    def open(path: Path) -> "ItkFile":
        import SimpleITK as sitk  # slow to import, and few runs need it

        with reading(path, WHAT):
            header = ItkHeader.read(path)
            header.data_file()  # ITK opens it even to read the header
            reader = sitk.ImageFileReader()
            reader.SetImageIO("NrrdImageIO" if header.is_nrrd else "MetaImageIO")
            reader.SetFileName(str(path))
            _plainly(reader.ReadImageInformation)
            shape = (*reader.GetSize(), 1, 1)
            if (count := math.prod(shape[3:]) * reader.GetNumberOfComponents()) != 1:
                raise InputError(f"{path} holds {count} volumes or channels; save one on its own")
            dtype = sitk.GetArrayFromImage(sitk.Image(1, 1, reader.GetPixelID())).dtype
            slope = float(header.fields.get("elementtointensityfunctionslope", 1))
            intercept = float(header.fields.get("elementtointensityfunctionoffset", 0))
        return ItkFile(header, reader, (shape[0], shape[1], shape[2]), dtype, (slope, intercept))

    def affine(self) -> np.ndarray:
        """From an index to millimetres."""
        if not SPACING_FIELDS & self.header.fields.keys():
            notes.warning("The file gives no voxel size; it is taken as 1 mm.")
        if self.header.is_nrrd and "spacedirections" not in self.header.fields:
            notes.warning("The NRRD file gives no orientation; its axes are taken as DICOM's.")
        count, affine = self.reader.GetDimension(), np.eye(4)
        steps = np.reshape(self.reader.GetDirection(), (count, count)) * self.reader.GetSpacing()
        affine[: min(count, 3), : min(count, 3)] = steps[:3, :3]
        affine[: min(count, 3), 3] = self.reader.GetOrigin()[:3]
        affine[:3] *= _millimetres(self.header)
        return affine

    def whole(self) -> PlaneReader:
        """Read it all now."""
        import SimpleITK as sitk

        if math.prod(self.shape) * self.dtype.itemsize > MAX_VOLUME_BYTES:
            raise InputError(
                f"{self.header.path} claims more than {MAX_VOLUME_BYTES >> 30} GiB; save it as "
                "NIfTI, or projections uncompressed, which are read a slice at a time"
            )
        self._check_data()
        with reading(self.header.path, WHAT):
            image = _plainly(self.reader.Execute)

        def plane(axis: int, index: int) -> np.ndarray:
            volume = sitk.GetArrayViewFromImage(image).reshape(self.shape[::-1]).T
            return self._rescaled(volume[(slice(None),) * axis + (index,)])

        return plane

    def streamed(self) -> PlaneReader:
        """Read each plane when it is asked for; or, if they are compressed, all with the first."""
        if (start := self.header.raw_start()) is None:
            whole = cache(self.whole)
            return lambda axis, index: whole()(axis, index)
        self._check_data()
        path = self.header.data_file()
        dtype = self.dtype.newbyteorder(">" if self.header.is_big_endian else "<")
        volume = RawVolume(path.open("rb"), path, self.shape, dtype, start, "F")
        return lambda axis, index: self._rescaled(volume.plane(axis, index))

    def _check_data(self) -> None:
        with reading(self.header.path, WHAT):
            self.header.check_data(math.prod(self.shape), self.dtype.itemsize)

    def _rescaled(self, stored: np.ndarray) -> np.ndarray:
        return stored * self.rescale[0] + self.rescale[1]


def read_itk_volume(path: Path) -> Series:
    """Axial slices as DICOM shows them, or the slices as they were if ctrecon wrote the file."""
    file = ItkFile.open(path)
    extras = file.header.extras
    with reading(path, WHAT):
        mark = extras.get("ctrecon_axes", "")
        slicing = Slicing.of(file.affine(), file.shape, file.dtype, mark, path)
    series = slicing.series(file.whole(), extras.get("ctrecon_units", ""))
    return series.with_record(unquote(extras.get("ctrecon_record", "")))


def write_nrrd(series: Series, path: Path, *, derivation: str, description: str) -> None:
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
        f"ctrecon_record:={quote(series.record(derivation), safe=' ;,()')}",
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


def _millimetres(header: ItkHeader) -> float:
    """The length of the file's unit, which ITK ignores."""
    named = (header.fields.get(key, "") for key in ("spaceunits", "units", "distanceunits"))
    units = set(re.findall(r"[^\W\d]+", " ".join(named).lower())) or {""}
    if len(units) > 1 or not units <= MILLIMETRES.keys():
        notes.warning("The file's unit of length is not known; it is taken as mm.")
        return 1.0
    return MILLIMETRES[units.pop()]
