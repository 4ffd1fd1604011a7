"""NIfTI volumes. Their coordinates are RAS, and ours are DICOM's LPS."""

import gzip
import itertools
import math
from pathlib import Path
from typing import IO, Any

import nibabel
import numpy as np

from ctrecon.errors import InputError
from ctrecon.geometry import ImageGrid
from ctrecon.io.raw_volume import RawVolume, check_volume
from ctrecon.io.unpacking import chunks, unpack
from ctrecon.io.versions import reading
from ctrecon.notes import notes
from ctrecon.series import Plane, Series, Stack

SWAP_RAS_AND_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
MILLIMETRES_BY_UNIT_CODE = {1: 1000.0, 3: 0.001}
POSITION_TOLERANCE_MM = 0.02
DIRECTION_TOLERANCE = 1e-3
MAX_SIDE = 32767
MAX_EXTENSION_BYTES = 2**28


def read_nifti(path: Path) -> Series:
    """Axial slices as DICOM shows them, or the slices as they were if ctrecon wrote the file."""
    with reading(path, "a NIfTI volume"):
        header = _read_header(path)
        shape = (*header.get_data_shape(), 1, 1)
        if math.prod(shape[3:]) != 1:
            raise InputError(f"{path} holds {math.prod(shape[3:])} volumes; save one on its own")
        shape, affine = shape[:3], _affine(header, path)
        axes, signs = _axes(affine, header)
        columns, rows, slices = (shape[axis] for axis in axes)
        check_volume((slices, rows, columns), header.get_data_dtype(), path)
        slope, intercept = header.get_slope_inter()
        volume = _open_volume(path, header, shape)
        steps = affine[:3, axes] * signs
        middle = affine[:3] @ [*((side - 1) / 2 for side in shape), 1]
        grid, planes = _placement(steps, middle, (slices, rows, columns), path)

    def load(index: int) -> np.ndarray:
        stored = volume.plane(axes[2], range(slices)[:: signs[2]][index])
        image = (stored.T if axes[0] < axes[1] else stored)[:: signs[1], :: signs[0]]
        return image if slope is None else image.astype(np.float64) * slope + intercept

    images = Stack((slices, rows, columns), load)
    attenuation = header["intent_name"].item() == b"attenuation"
    return Series(images, grid, planes, units="attenuation" if attenuation else "hu")


def write_nifti(series: Series, path: Path, *, description: str) -> None:
    affine = SWAP_RAS_AND_LPS @ even_affine(series)
    header = nibabel.Nifti1Header(endianness="<")
    header.set_data_shape(series.images.shape[::-1])
    header.set_data_dtype("<f4")
    header.set_qform(affine, "scanner")
    header.set_sform(affine, "scanner")
    header.set_xyzt_units("mm")
    header.set_slope_inter(1, 0)
    header["descrip"] = description.encode("ascii", "replace")[:79]
    header["intent_name"] = series.units
    header["aux_file"] = _mark(SWAP_RAS_AND_LPS @ header.get_sform())
    compressed = path.suffix.lower() == ".gz"
    with gzip.GzipFile(path, "wb", 1, mtime=0) if compressed else path.open("wb") as file:
        header.write_to(file)
        for image in series.images:
            file.write(np.asarray(image, "<f4").tobytes())


def even_affine(series: Series) -> np.ndarray:
    """The map from (column, row, slice) to LPS, for a series that NIfTI can hold."""
    first, grid = series.planes[0], series.grid
    centers = np.array([plane.center_mm for plane in series.planes])
    directions = np.array([(*p.row_direction, *p.column_direction) for p in series.planes])
    travel = centers[-1] - centers[0]
    length = travel @ first.normal
    spacing = length / (len(series) - 1) if len(series) > 1 else first.thickness_mm or 1.0
    even = np.linspace(centers[0], centers[-1], len(series))
    faults = {
        f"more than {MAX_SIDE} slices": len(series) > MAX_SIDE,
        "slices that are not parallel": np.ptp(directions, axis=0).max() > DIRECTION_TOLERANCE,
        "unevenly spaced slices": not spacing
        or np.abs(centers - even).max() > max(POSITION_TOLERANCE_MM, 0.01 * abs(spacing)),
        # The format could, but ITK and the viewers built on it refuse or misplace a shear.
        "a gantry tilt": math.hypot(*(travel - length * first.normal))
        > max(POSITION_TOLERANCE_MM, 0.1 * grid.pixel_size_mm),
    }
    for fault, found in faults.items():
        if found:
            raise InputError(f"NIfTI cannot hold {fault}; write a DICOM folder or an .h5 file")
    affine = np.eye(4)
    affine[:3, 0] = np.multiply(first.row_direction, grid.column_spacing_mm)
    affine[:3, 1] = np.multiply(first.column_direction, grid.row_spacing_mm)
    affine[:3, 2] = first.normal * spacing
    affine[:3, 3] = first.first_pixel_mm(grid)
    return affine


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


def _affine(header: Any, path: Path) -> np.ndarray:
    """The map from voxel indices to LPS in millimetres."""
    if header["sform_code"] or header["qform_code"]:
        header["pixdim"][0] = -1 if header["pixdim"][0] < 0 else 1  # many writers leave it 0
        affine = SWAP_RAS_AND_LPS @ header.get_best_affine()
    else:
        notes.warning("The NIfTI file gives no orientation; its axes are taken as DICOM's.")
        affine = np.diag([*np.abs((*header.get_zooms(), 1, 1)[:3]), 1.0])
    affine[:3] *= MILLIMETRES_BY_UNIT_CODE.get(int(header["xyzt_units"]) & 7, 1.0)
    if not np.isfinite(affine).all() or not np.linalg.det(affine):
        raise InputError(f"{path} has no valid voxel size and orientation; export it again")
    return affine


def _nearest_axes(affine: np.ndarray) -> tuple[list[int], list[int]]:
    """The stored axes nearest to left, posterior and superior, and the way each one runs."""
    cosines = affine[:3, :3] / np.linalg.norm(affine[:3, :3], axis=0)
    axes = max(itertools.permutations(range(3)), key=lambda axes: np.abs(cosines[:, axes]).trace())
    return list(axes), [-1 if cosines[row, axis] < 0 else 1 for row, axis in enumerate(axes)]


def _mark(affine: np.ndarray) -> bytes:
    """Says that the stored slices are ours, until another program reorders the axes."""
    axes, signs = _nearest_axes(affine)
    order = "".join(f"{sign * (axis + 1):+d}" for axis, sign in zip(axes, signs, strict=True))
    return f"ctrecon {order}".encode()


def _axes(affine: np.ndarray, header: Any) -> tuple[list[int], list[int]]:
    """The stored axes that become columns, rows and slices, and the way each one runs."""
    # A prone or coronal result must come back as written, to be compared with its source.
    if header["aux_file"].item() == _mark(affine):
        return [0, 1, 2], [1, 1, 1]
    return _nearest_axes(affine)


def _placement(
    steps: np.ndarray, middle: np.ndarray, shape: tuple[int, int, int], path: Path
) -> tuple[ImageGrid, tuple[Plane, ...]]:
    slices, rows, columns = shape
    column_spacing, row_spacing, _ = lengths = np.linalg.norm(steps, axis=0)
    across, down, _ = (steps / lengths).T
    if abs(across @ down) > DIRECTION_TOLERANCE:
        raise InputError(f"{path} has sheared slices; resample it to a rectangular grid")
    down = down - (down @ across) * across
    down /= np.linalg.norm(down)
    thickness = float(abs(np.cross(across, down) @ steps[:, 2]))
    centers = middle + np.outer(np.arange(slices) - (slices - 1) / 2, steps[:, 2])
    directions = tuple(across.tolist()), tuple(down.tolist())
    planes = tuple(Plane(tuple(center), *directions, thickness) for center in centers.tolist())
    return ImageGrid(rows, columns, float(row_spacing), float(column_spacing)), planes
