"""A series in HDF5, and the placement that scan files share with it.

`images` holds float32 slices. `placement` holds the grid, planes, header and units as JSON text.
`record`, which a file may lack, holds the derivation and the run's warnings as lines of text.
"""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from pydantic import ConfigDict, TypeAdapter, ValidationError
from pydicom import Dataset

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.io.files.hdf5 import check_numbers, open_hdf5, read_plane
from ctrecon.io.files.hdf5_writing import create_hdf5
from ctrecon.io.files.versions import check_stamp, reading
from ctrecon.io.images.dicom.parsing import quietly
from ctrecon.io.images.raw_volume import check_volume
from ctrecon.series import Plane, Series, Stack, Units
from ctrecon.support.limits import MAX_RECORD_BYTES, MAX_SLICES, check_count

Placement = tuple[ImageGrid, tuple[Plane, ...], dict[str, Any], Units]
FIELDS = ("grid", "planes", "header", "units")
MAX_PLACEMENT_BYTES = 1024 * MAX_SLICES
WHAT = "a ctrecon series file"


def write_placement(
    file: h5py.File,
    grid: ImageGrid,
    planes: Sequence[Plane],
    header: Mapping[str, Any],
    units: Units,
) -> None:
    values = asdict(grid), [asdict(plane) for plane in planes], dict(header), units
    text = json.dumps(dict(zip(FIELDS, values, strict=True)), default=lambda value: value.tolist())
    _write_text(file, "placement", text)


def _write_text(file: h5py.File, name: str, text: str) -> None:
    # Bytes with a checksum, as HDF5 can crash or hang on a damaged variable-length string.
    file.create_dataset(name, data=np.frombuffer(text.encode(), "u1"), fletcher32=True)


def read_placement(file: h5py.File) -> Placement:
    path = Path(file.filename)
    with reading(path, "a ctrecon file"):
        check_count(file["placement"].nbytes, MAX_PLACEMENT_BYTES, f"placement bytes in {path}")
        stored = json.loads(file["placement"][:].tobytes())
        adapter = TypeAdapter(Placement, config=ConfigDict(allow_inf_nan=False))
        try:
            grid, planes, header, units = adapter.validate_python([stored[key] for key in FIELDS])
            with quietly():
                Dataset.from_json(header)
        except (ValidationError, ValueError, TypeError):  # their messages quote the header
            raise InputError(f"{path} has a damaged placement; make the file again") from None
        check_count(len(planes), MAX_SLICES, f"slices in {path}")
        axes = np.array([(plane.row_direction, plane.column_direction) for plane in planes])
        if not np.allclose(axes @ axes.transpose(0, 2, 1), np.eye(2), atol=0.02):
            raise InputError(f"{path} has slices with no valid orientation; make the file again")
    return grid, planes, header, units


def write_series_hdf5(series: Series, path: Path) -> None:
    made = series.provenance
    with create_hdf5(path, "series") as (file, check_written):
        file.attrs.update(
            derivation=made.derivation, description=made.description, deviation=bool(made.map_kind)
        )
        write_placement(file, series.grid, series.planes, series.header, series.units)
        _write_text(file, "record", made.record + "\n")
        images = file.create_dataset(
            "images", series.images.shape, "<f4", chunks=(1, *series.grid.shape), fletcher32=True
        )
        for index, image in enumerate(series.images):
            images[index] = image
            check_written()


def read_series_hdf5(path: Path) -> Series:
    with open_hdf5(path, WHAT) as file:
        check_stamp(file.attrs, "series", path)
        grid, planes, header, units = read_placement(file)
        stored = file["images"]
        shape = stored.shape
        check_volume(shape, stored.dtype, path)
        check_numbers(stored, path)
        record = file["record"][:MAX_RECORD_BYTES].tobytes() if "record" in file else b""

    def load(index: int) -> np.ndarray:
        with open_hdf5(path, WHAT) as file:
            return read_plane(file["images"], index)

    series = Series(Stack(shape, load), grid, planes, header, units)
    return series.with_record(record.decode(errors="replace"))
