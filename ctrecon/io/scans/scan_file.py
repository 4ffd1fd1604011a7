"""A scan in HDF5: `sinograms`, its `description` as JSON, and the placement of its series.

From version 2 a cone's scan holds `views` of (views, rows, detectors) instead, and their shifts.
Version 3 adds `turns_rad`, and is written only for slices that have angles of their own.
"""

import json
import math
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctrecon.geometry import ConeBeam, FanBeam, ScanGeometry
from ctrecon.io.files.hdf5 import check_numbers, open_hdf5, plane_reader
from ctrecon.io.files.hdf5_writing import create_hdf5
from ctrecon.io.files.versions import check_stamp
from ctrecon.io.images.series_hdf5 import read_placement, write_placement
from ctrecon.scan import Depth, NoiseModel, Scan
from ctrecon.series import Stack
from ctrecon.support.limits import MAX_TEXT_BYTES, MAX_VIEWS, check_count
from ctrecon.support.progress import Progress, advancing

WHAT = "a ctrecon scan file"
NOISE_FREE = "infinite"
SHIFTS = ("source_shifts_mm", "detector_shifts_mm")


def write_scan(scan: Scan, path: Path, progress: Progress | None = None) -> None:
    cone = scan.geometry.cone
    plain = cone and replace(cone, source_shifts_mm=(), detector_shifts_mm=())
    geometry = asdict(replace(scan.geometry, cone=plain))
    turns = geometry.pop("turns_rad")
    description = {
        "ideal": scan.noise.ideal,
        "source_pixel_size_mm": scan.noise.source_pixel_size_mm,
        "water_attenuation_per_mm": scan.water_attenuation_per_mm,
        "faultless": scan.faultless,
        "geometry": geometry,
        "photons": NOISE_FREE if scan.noise.photons == math.inf else scan.noise.photons,
        "depth": scan.depth and asdict(scan.depth),
    }
    text = np.frombuffer(json.dumps(description).encode(), "u1")
    name, planes = ("views", scan.sinograms.swapped()) if cone else ("sinograms", scan.sinograms)
    advance = advancing(progress, len(planes))
    with create_hdf5(path, "scan") as (file, check_written):
        file.create_dataset("description", data=text, fletcher32=True)
        write_placement(file, scan.grid, scan.planes, scan.header, scan.units)
        for table in SHIFTS if cone else ():
            if shifts := getattr(cone, table):
                file.create_dataset(table, data=np.array(shifts), fletcher32=True)
        if turns:
            file.create_dataset("turns_rad", data=np.array(turns), fletcher32=True)
        else:
            file.attrs["format_version"] = 2
        chunk = (1, *planes.shape[1:])
        stored = file.create_dataset(name, planes.shape, "<f4", chunks=chunk, fletcher32=True)
        for index, plane in enumerate(planes):
            stored[index] = plane
            check_written()
            advance(1)


def read_scan(path: Path) -> Scan:
    with open_hdf5(path, WHAT) as file:
        check_stamp(file.attrs, "scan", path)
        check_count(file["description"].nbytes, MAX_TEXT_BYTES, f"description bytes in {path}")
        description = json.loads(file["description"][:].tobytes())
        geometry = _geometry(description["geometry"], file, path)
        name = "views" if geometry.cone else "sinograms"
        check_numbers(file[name], path)
        planes = Stack(file[name].shape, plane_reader(path, name, WHAT))
        photons = description["photons"]
        depth, source_pixel_mm = description.get("depth"), description["source_pixel_size_mm"]
        photons = math.inf if photons == NOISE_FREE else photons
        return Scan(
            planes.swapped() if geometry.cone else planes,
            geometry,
            *read_placement(file),
            noise=NoiseModel(photons, None, description["ideal"], source_pixel_mm),
            water_attenuation_per_mm=description["water_attenuation_per_mm"],
            is_simulated=source_pixel_mm is not None,
            # Files without the key come from a simulation that could make no fault.
            faultless=description.get("faultless", source_pixel_mm is not None),
            depth=depth and Depth(depth["spacing_mm"], tuple(depth["heights_mm"])),
        )


def _geometry(values: dict[str, Any], file: h5py.File, path: Path) -> ScanGeometry:
    fan, cone = values["fan"], values.get("cone", {})
    for table in SHIFTS if cone else ():
        if table in file:
            check_count(file[table].size, 3 * MAX_VIEWS, f"shifts in {path}")
            cone = cone | {table: file[table][:]}
    beam: dict[str, Any] = {
        "fan": fan and FanBeam(**fan),
        "cone": ConeBeam(**cone) if cone else None,
    }
    if "turns_rad" in file:
        check_count(file["turns_rad"].size, MAX_TEXT_BYTES, f"angles in {path}")
        beam["turns_rad"] = file["turns_rad"][:].tolist()
    return ScanGeometry(**values | beam)
