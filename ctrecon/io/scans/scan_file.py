"""A scan in HDF5: `sinograms`, its `description` as JSON, and the placement of its series."""

import json
import math
from dataclasses import asdict
from pathlib import Path

import numpy as np

from ctrecon.geometry import FanBeam, ScanGeometry
from ctrecon.io.files.hdf5 import check_numbers, open_hdf5, read_plane
from ctrecon.io.files.hdf5_writing import create_hdf5
from ctrecon.io.files.versions import check_stamp
from ctrecon.io.images.series_hdf5 import read_placement, write_placement
from ctrecon.scan import Scan
from ctrecon.series import Stack
from ctrecon.support.limits import MAX_TEXT_BYTES, check_count

WHAT = "a ctrecon scan file"
PLAIN_FIELDS = ("ideal", "source_pixel_size_mm", "water_attenuation_per_mm")
NOISE_FREE = "infinite"


def write_scan(scan: Scan, path: Path) -> None:
    description = {name: getattr(scan, name) for name in PLAIN_FIELDS} | {
        "faultless": scan.faultless,
        "geometry": asdict(scan.geometry),
        "photons": NOISE_FREE if scan.photons == math.inf else scan.photons,
    }
    text = np.frombuffer(json.dumps(description).encode(), "u1")
    with create_hdf5(path, "scan") as (file, check_written):
        file.create_dataset("description", data=text, fletcher32=True)
        write_placement(file, scan.grid, scan.planes, scan.header, scan.units)
        chunk = (1, *scan.geometry.shape)
        stored = file.create_dataset(
            "sinograms", scan.sinograms.shape, "<f4", chunks=chunk, fletcher32=True
        )
        for index, sinogram in enumerate(scan.sinograms):
            stored[index] = sinogram
            check_written()


def read_scan(path: Path) -> Scan:
    def load(index: int) -> np.ndarray:
        with open_hdf5(path, WHAT) as file:
            return read_plane(file["sinograms"], index)

    with open_hdf5(path, WHAT) as file:
        check_stamp(file.attrs, "scan", path)
        check_count(file["description"].nbytes, MAX_TEXT_BYTES, f"description bytes in {path}")
        check_numbers(file["sinograms"], path)
        description = json.loads(file["description"][:].tobytes())
        geometry, photons = description["geometry"], description["photons"]
        fan = FanBeam(**geometry["fan"]) if geometry["fan"] else None
        return Scan(
            Stack(file["sinograms"].shape, load),
            ScanGeometry(**geometry | {"fan": fan}),
            *read_placement(file),
            photons=math.inf if photons == NOISE_FREE else photons,
            # Files without the key come from a simulation that could make no fault.
            faultless=description.get("faultless", description["source_pixel_size_mm"] is not None),
            **{name: description[name] for name in PLAIN_FIELDS},
        )
