"""Reading and writing a series in whichever format a path names."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.atomic import replacing
from ctrecon.io.images.affine import even_affine
from ctrecon.io.images.dicom import is_series_folder, write_dicom
from ctrecon.io.images.dicom.choice import read_dicom
from ctrecon.io.images.itk_volumes import read_itk_volume, write_nrrd
from ctrecon.io.images.nifti import nifti_affine, read_nifti, write_nifti
from ctrecon.io.images.npy import named, read_npy, write_npy
from ctrecon.io.images.series_hdf5 import read_series_hdf5, write_series_hdf5
from ctrecon.io.images.stated import Stated
from ctrecon.series import Series, Stack

__all__ = [
    "check_writable",
    "is_bare",
    "is_hdf5_name",
    "is_series_folder",
    "is_volume_file",
    "read_series",
    "split_suffix",
    "write_series",
]

FORMATS = {
    ".npy": "npy",
    **dict.fromkeys([".nii", ".nii.gz"], "nifti"),
    **dict.fromkeys([".nrrd", ".nhdr", ".mha", ".mhd"], "itk"),
    **dict.fromkeys([".h5", ".hdf5"], "hdf5"),
}
WRITERS = {
    "npy": write_npy,
    "nifti": write_nifti,
    "itk": write_nrrd,
    "hdf5": write_series_hdf5,
    "dicom": write_dicom,
}
UNWRITABLE_SUFFIX_GROUPS = (
    ".dcm .dicom .ima",
    ".bmp .gif .jpeg .jpg .pdf .png .svg .tif .tiff .webp",
    ".bin .hdf .hdr .img .mat .mgz .mha .mhd .nhdr .nifti .npz .raw .vtk .zarr",
    ".csv .html .json .pkl .pt .pth .safetensors .toml .txt",
    ".7z .bz2 .gz .tar .tgz .xz .zip",
)


def read_series(
    path: Path | np.ndarray,
    *,
    series: int | None = None,
    pixel_size_mm: float | None = None,
    slice_spacing_mm: float | None = None,
    orientation: str | None = None,
) -> Series:
    """Open DICOM (a file, folder or zip), NIfTI, NRRD, MetaImage, `.npy` or `.h5`.

    `series` picks one of several DICOM series. The sizes and the `orientation`, such as RAS, are
    for a source that lacks its own.
    """
    stated = Stated(orientation, pixel_size_mm, slice_spacing_mm)
    if orientation and not (isinstance(path, Path) and is_volume_file(path)):
        raise InputError("--orientation is for NIfTI, NRRD and MetaImage files; leave it out")
    if isinstance(path, Path) and (path.is_dir() or _format(path) == "dicom"):
        return _with_thickness(read_dicom(path, series), slice_spacing_mm)
    if series not in (None, 1):
        raise InputError(f"{named(path)} holds one series; leave out --series")
    if isinstance(path, np.ndarray) or is_bare(path):
        found = read_npy(path, stated)
    elif _format(path) == "nifti":
        found = read_nifti(path, stated)
    elif _format(path) == "itk":
        found = read_itk_volume(path, stated)
    else:
        found = _with_thickness(read_series_hdf5(path), slice_spacing_mm)
    return _finite(found, f"of {named(path)}", "replace them first")


def write_series(series: Series, path: Path) -> None:
    """Replace `path` with `series`, whole or not at all."""
    check_writable(series, path)
    with replacing(path) as draft:
        WRITERS[_format(path)](_finite(series, "of the result", f"{path} was not written"), draft)


def check_writable(series: Series, path: Path) -> None:
    """Refuse a format that we do not write or that cannot hold `series`. No pixel is loaded."""
    kind, suffix = _format(path), path.suffix.lower()
    if kind != "nifti" and any(suffix in group.split() for group in UNWRITABLE_SUFFIX_GROUPS):
        raise InputError(
            f"cannot write a series as {suffix}; name a folder for DICOM, "
            "or a file that ends in .npy, .nii.gz, .nii, .nrrd or .h5"
        )
    if not len(series):
        raise InputError("there are no slices to write; choose at least one")
    if kind == "nifti":
        nifti_affine(series)
    elif kind == "itk":
        even_affine(series, "NRRD")


def split_suffix(path: Path) -> tuple[str, str]:
    """A name's stem and the suffix that picks its format, which a DICOM folder lacks."""
    size = next((len(suffix) for suffix in FORMATS if path.name.lower().endswith(suffix)), 0)
    return (path.name[:-size], path.name[-size:]) if size else (path.name, "")


def is_bare(source: object) -> bool:
    """Whether it is an array or its file, which hold no geometry."""
    return _format(source) == "npy" if isinstance(source, Path) else isinstance(source, np.ndarray)


def is_hdf5_name(path: Path) -> bool:
    return _format(path) == "hdf5"


def is_volume_file(path: Path) -> bool:
    """Whether `path` names a NIfTI, NRRD or MetaImage file."""
    return _format(path) in ("nifti", "itk") and not path.is_dir()


def _format(path: Path) -> str:
    return FORMATS.get(split_suffix(path)[1].lower(), "dicom")


def _with_thickness(series: Series, thickness_mm: float | None) -> Series:
    """For slices that have none, since one on its own has no other measure of its depth."""
    planes = (replace(p, thickness_mm=p.thickness_mm or thickness_mm) for p in series.planes)
    return replace(series, planes=tuple(planes))


def _finite(series: Series, whose: str, cure: str) -> Series:
    def load(index: int) -> np.ndarray:
        image = series.images[index]
        if not np.isfinite(image).all():
            raise InputError(f"slice {index} {whose} has NaN or infinite values; {cure}")
        return image

    return replace(series, images=Stack(series.images.shape, load))
