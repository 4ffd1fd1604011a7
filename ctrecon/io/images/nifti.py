"""NIfTI volumes. Their coordinates are RAS, and ours are DICOM's LPS."""

import gzip
import math
import struct
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np
from nibabel.spatialimages import HeaderDataError

from ctrecon.errors import InputError
from ctrecon.io.files.unpacking import chunks, unpack
from ctrecon.io.files.versions import reading
from ctrecon.io.images.affine import axis_codes, axis_mark, check_affine, even_affine
from ctrecon.io.images.raw_volume import RawVolume
from ctrecon.io.images.stated import Stated
from ctrecon.series import Series
from ctrecon.support.limits import MAX_RECORD_BYTES
from ctrecon.support.notes import notes

SWAP_RAS_AND_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
MILLIMETRES_BY_UNIT_CODE = {1: 1000.0, 3: 0.001}
# A qform's quaternion, in float32, gives a half turn only to about 0.001.
SAME_AFFINE_SHARE = 5e-3
SAME_ORIGIN_MM = 0.05
MAX_SIDE = 32767
MAX_EXTENSION_BYTES = 2**28
COMMENT = 6  # the code of an extension


def read_nifti(path: Path, stated: Stated) -> Series:
    """Axial slices as DICOM shows them, or the slices as they were if ctrecon wrote the file."""
    with reading(path, "a NIfTI volume"):
        header = _read_header(path)
        shape = (*header.get_data_shape(), 1, 1)
        if math.prod(shape[3:]) != 1:
            raise InputError(f"{path} holds {math.prod(shape[3:])} volumes; save one on its own")
        shape, mark = shape[:3], _text(header, "aux_file")
        affine, sized_axes = _affine(header, path, stated.orientation)
        oriented, dtype = (
            bool(header["sform_code"] or header["qform_code"]),
            header.get_data_dtype(),
        )
        slicing = stated.slicing(
            affine, shape, dtype, mark, path, oriented=oriented, sized_axes=sized_axes
        )
        slope, intercept = header.get_slope_inter()
        volume, comment = _open_volume(path, header, shape), _first_comment(path, header)

    def plane(axis: int, index: int) -> np.ndarray:
        stored = volume.plane(axis, index)
        return stored if slope is None else stored.astype(np.float64) * slope + intercept

    return slicing.series(plane, _text(header, "intent_name")).with_record(comment)


def nifti_header(shape: tuple[int, ...], affine: np.ndarray, dtype: str) -> Any:
    """For (slices, rows, columns), and an affine to LPS."""
    header = nibabel.Nifti1Header(endianness="<")
    header.set_data_shape(shape[::-1])
    header.set_data_dtype(dtype)
    header.set_qform(SWAP_RAS_AND_LPS @ affine, "scanner")
    header.set_sform(SWAP_RAS_AND_LPS @ affine, "scanner")
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    return header


def write_nifti(series: Series, path: Path) -> None:
    header = nifti_header(series.images.shape, nifti_affine(series), "<f4")
    header["descrip"] = series.provenance.description.encode("ascii", "replace")[:79]
    header.extensions.append(
        nibabel.nifti1.Nifti1Extension(COMMENT, series.provenance.record.encode())
    )
    header["intent_name"] = series.units
    header["aux_file"] = axis_mark(SWAP_RAS_AND_LPS @ header.get_sform())
    compressed = path.suffix.lower() == ".gz"
    # Given a name, gzip would store it, and files are often named after their patient at first.
    with (
        path.open("wb") as raw,
        gzip.GzipFile("", "wb", 1, raw, mtime=0) if compressed else raw as file,
    ):
        header.write_to(file)
        for image in series.images:
            file.write(np.asarray(image, "<f4").tobytes())


def nifti_affine(series: Series) -> np.ndarray:
    if len(series) > MAX_SIDE:
        raise InputError(
            f"NIfTI cannot hold more than {MAX_SIDE} slices; write a DICOM folder or an .h5 file"
        )
    return even_affine(series, "NIfTI")


def _text(header: Any, field: str) -> str:
    return header[field].item().decode("latin-1")


def _is_gzip(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == b"\x1f\x8b"


def _read_header(path: Path) -> Any:
    """The fixed part alone, as nibabel would allocate whatever an extension claims."""
    with gzip.open(path) if _is_gzip(path) else path.open("rb") as file:
        block = file.read(nibabel.Nifti2Header.sizeof_hdr)
    for kind in (nibabel.Nifti1Header, nibabel.Nifti2Header):
        if kind.may_contain_header(block):
            header = kind(block[: kind.sizeof_hdr], check=False)
            in_range = kind.single_vox_offset <= header.get_data_offset() <= MAX_EXTENSION_BYTES
            if header["magic"].item() == kind.single_magic and in_range:
                return header
    raise InputError(f"{path} is damaged or is not a single-file NIfTI volume")


def _first_comment(path: Path, header: Any) -> str:
    start = header.single_vox_offset
    with gzip.open(path) if _is_gzip(path) else path.open("rb") as file:
        block = file.read(min(header.get_data_offset(), start + MAX_RECORD_BYTES))[start:]
    size, code = struct.unpack(f"{header.endianness}ii", block[:8].ljust(8))
    return block[8:size].rstrip(b"\0").decode(errors="replace") if code == COMMENT else ""


def _open_volume(path: Path, header: Any, shape: tuple[int, ...]) -> RawVolume:
    dtype, offset = header.get_data_dtype(), header.get_data_offset()
    file: IO[bytes]
    if _is_gzip(path):
        limit = offset + math.prod(shape) * dtype.itemsize
        with gzip.open(path) as packed:
            file = unpack(chunks(packed), str(path), limit)
    else:
        file = path.open("rb")
    return RawVolume(file, path, shape, dtype, offset, "F")


def _affine(header: Any, path: Path, orientation: str | None) -> tuple[np.ndarray, int]:
    """The map from voxel indices to LPS in millimetres, and how many of its axes have a size."""
    sizes = header["pixdim"][1:4]
    is_given = (sizes != 0) | bool(header["sform_code"])
    sizes[:] = np.where(sizes != 0, np.abs(sizes), 1)
    header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # many writers leave it 0
    if header["sform_code"]:
        affine = _chosen_form(header, path, orientation)
    elif header["qform_code"]:
        affine = SWAP_RAS_AND_LPS @ header.get_qform()
    else:
        affine = np.diag([*sizes, 1.0])
    # Writers pad a file of two axes with a step of 1.
    is_given &= (np.arange(3) < header["dim"][0]) | (np.linalg.norm(affine[:3, :3], axis=0) != 1)
    affine[:3] *= MILLIMETRES_BY_UNIT_CODE.get(int(header["xyzt_units"]) & 7, 1.0)
    return affine, int(is_given.cumprod().sum())


def _chosen_form(header: Any, path: Path, orientation: str | None) -> np.ndarray:
    """The sform, unless the qform puts the patient's sides elsewhere and the user trusts that."""
    check_affine(sform := SWAP_RAS_AND_LPS @ header.get_sform(), path)
    try:
        check_affine(qform := SWAP_RAS_AND_LPS @ header.get_qform(), path)
    except (ValueError, HeaderDataError):  # no program can use such a qform
        return sform
    steps = np.linalg.norm(sform[:3, :3], axis=0)
    differences = np.abs(sform - qform) > [*SAME_AFFINE_SHARE * steps, SAME_ORIGIN_MM]
    if not (header["qform_code"] and differences.any()):
        return sform
    by_codes = {axis_codes(qform): qform, axis_codes(sform): sform}
    both = [_describe(SWAP_RAS_AND_LPS @ form) for form in (sform, qform)]
    if len(by_codes) == 1:
        notes.warning(
            "The NIfTI file places its voxels in two ways. The sform, which is used, has %s; "
            "the qform, which some viewers use, has %s",
            *both,
        )
        return sform
    if (chosen := by_codes.get(str(orientation).upper())) is None:
        raise InputError(
            f"{path} gives the patient's sides in two ways; give --orientation "
            f"{axis_codes(sform)} for its sform, with {both[0]}, or {axis_codes(qform)} for its "
            f"qform, with {both[1]}"
        )
    return chosen


def _describe(affine: np.ndarray) -> str:
    sizes = " x ".join(f"{size:.4g}" for size in np.linalg.norm(affine[:3, :3], axis=0))
    rows = "; ".join(" ".join(f"{value + 0:g}" for value in row) for row in affine[:3].round(3))
    return f"voxels of {sizes} mm and the matrix [{rows}]"
