"""NRRD and MetaImage volumes, as 3D Slicer and ITK save them."""

import gzip
import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.io.images.affine import axis_mark, even_affine
from ctrecon.io.images.itk_header import ItkHeader
from ctrecon.io.images.raw_volume import RawVolume
from ctrecon.io.images.stated import Stated
from ctrecon.series import Series

MILLIMETRES = {"": 1.0, "mm": 1.0, "cm": 10.0, "m": 1e3, "nm": 1e-6}
MILLIMETRES |= dict.fromkeys(["um", "µm", "μm", "micron", "microns", "micrometer"], 1e-3)
MILLIMETRES |= dict.fromkeys(["millimeter", "millimeters", "millimetre", "millimetres"], 1.0)
SPACING_FIELDS = "spacedirections", "spacings", "elementspacing", "elementsize"
MATRIX_FIELDS = {"transformmatrix", "rotation", "orientation"}
# NRRD's other spaces, such as scanner-xyz, do not say where the patient's sides are.
PATIENT_SPACES = {"left-posterior-superior", "right-anterior-superior", "left-anterior-superior"}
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
            try:
                reader.ReadImageInformation()
            except RuntimeError as error:  # it begins with a path in ITK's source code
                lines = [line for line in str(error).splitlines() if line and "Reason:" not in line]
                raise ValueError(lines[-1].rpartition("): ")[2]) from error
            shape = (*reader.GetSize(), 1, 1)
            if (count := math.prod(shape[3:]) * reader.GetNumberOfComponents()) != 1:
                raise InputError(f"{path} holds {count} volumes or channels; save one on its own")
            dtype = sitk.GetArrayFromImage(sitk.Image(1, 1, reader.GetPixelID())).dtype
            slope = float(header.fields.get("elementtointensityfunctionslope", 1))
            intercept = float(header.fields.get("elementtointensityfunctionoffset", 0))
        return ItkFile(header, reader, (shape[0], shape[1], shape[2]), dtype, (slope, intercept))

    @property
    def is_oriented(self) -> bool:
        """Whether the file says where the patient's sides are. If not, ITK assumes DICOM's."""
        if self.header.is_nrrd:
            space = self._text("NRRD_space")
            return space in PATIENT_SPACES and "spacedirections" in self.header.fields
        return self.reader.GetDimension() > 2 and bool(MATRIX_FIELDS & self.header.fields.keys())

    @property
    def sized_axes(self) -> int:
        """How many axes, from the first, have a length in a known unit. ITK gives the rest 1."""
        text = next(filter(None, map(self.header.fields.get, SPACING_FIELDS)), "")
        steps = re.findall(r"\(.*?\)|\S+", text.lower().replace("none", ""))
        given = len(list(takewhile(lambda step: "nan" not in step, steps)))
        return min(given, self.reader.GetDimension()) if _millimetres(self.header) else 0

    def affine(self) -> np.ndarray:
        """From an index to millimetres, for a file that must size its own pixels."""
        if self.sized_axes < 2:
            raise InputError(
                f"{self.header.path} does not say how large its pixels are; state their spacing "
                "in its header, in mm"
            )
        return self._assumed_affine()

    def streamed(self) -> PlaneReader:
        """Read each plane when it is asked for. Compressed pixels are unpacked first."""
        with reading(self.header.path, WHAT):
            file, dtype, start = self.header.open_pixels(math.prod(self.shape), self.dtype)
        volume = RawVolume(file, self.header.data_file(), self.shape, dtype, start, "F")
        slope, intercept = self.rescale
        return lambda axis, index: volume.plane(axis, index) * slope + intercept

    def series(self, stated: Stated) -> Series:
        with reading(path := self.header.path, WHAT):
            slicing = stated.slicing(
                self._assumed_affine(),
                self.shape,
                self.dtype,
                self._text("ctrecon_axes"),
                path,
                oriented=self.is_oriented,
                sized_axes=self.sized_axes,
            )
        series = slicing.series(self.streamed(), self._text("ctrecon_units"))
        return series.with_record(unquote(self._text("ctrecon_record")))

    def _assumed_affine(self) -> np.ndarray:
        count, affine = self.reader.GetDimension(), np.eye(4)
        steps = np.reshape(self.reader.GetDirection(), (count, count)) * self.reader.GetSpacing()
        millimetres, kept = _millimetres(self.header), min(count, 3)
        affine[:kept, :kept] = steps[:3, :3] * (millimetres or 1)
        affine[:kept, 3] = np.multiply(self.reader.GetOrigin()[:3], millimetres or 0)
        return affine

    def _text(self, key: str) -> str:
        return self.reader.GetMetaData(key) if self.reader.HasMetaDataKey(key) else ""


def read_itk_volume(path: Path, stated: Stated) -> Series:
    """Axial slices as DICOM shows them, or the slices as they were if ctrecon wrote the file."""
    return ItkFile.open(path).series(stated)


def write_nrrd(series: Series, path: Path) -> None:
    """Streamed by hand, as ITK would need the whole volume in memory."""
    affine = even_affine(series, "NRRD")
    slices, rows, columns = series.images.shape
    lines = [
        "NRRD0004",
        f"content: {re.sub(r'[^ -~]', '?', series.provenance.description) or 'ctrecon'}",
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
        f"ctrecon_record:={quote(series.provenance.record, safe=' ;,()')}",
    ]
    with path.open("wb") as file:
        file.write("\n".join([*lines, "", ""]).encode())
        with gzip.GzipFile("", "wb", 1, file, mtime=0) as packed:
            for image in series.images:
                packed.write(np.asarray(image, "<f4").tobytes())


def _vector(values: Iterable[float]) -> str:
    return f"({','.join(repr(float(value)) for value in values)})"


def _millimetres(header: ItkHeader) -> float | None:
    """The length of the file's unit, which ITK ignores. A file that names none is in mm."""
    keys = ("spaceunits", "units") if header.is_nrrd else ("distanceunits",)
    named = (header.fields.get(key, "") for key in keys)
    units = set(re.findall(r"[^\W\d]+", " ".join(named).lower())) or {""}
    return MILLIMETRES.get(units.pop()) if len(units) == 1 else None
