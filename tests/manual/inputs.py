"""Tiny stand-ins for the files that the manual's commands name."""

from functools import partial
from pathlib import Path

import h5py
import numpy as np
import SimpleITK
from PIL import Image
from skimage import data

from ctrecon import ConeBeam, FanBeam, ImageGrid, ScanGeometry
from ctrecon.geometry import even_angles_rad
from tests import ct_pd, phantoms, solids
from tests.dicom_builders import ct_slices, make_uid, save

ROOT = Path(__file__).parents[2]
SIDE, PIXEL_MM, WATER = 48, 1.5, 0.0192
PARALLEL = ScanGeometry(even_angles_rad(48), 64, 1.5)
BALLS = [*solids.sphere(25, 4, -3), *solids.sphere(8, -5, 6, 1, 0.5)]


def series(path, slices=4, noise_hu=10, patient="A"):
    hu = phantoms.body_hu(slices, SIDE)
    hu = hu + noise_hu * np.random.default_rng(noise_hu).standard_normal(hu.shape)
    uids = {f"{level}InstanceUID": make_uid(level, patient) for level in ("Study", "Series")}
    tags = {"PixelSpacing": [PIXEL_MM] * 2, "PatientID": patient, "PatientName": patient}
    save(ct_slices(hu, **tags, **uids), path)


def tree(path):
    for patient in "ABC":
        series(path / patient, patient=patient)


def aapm(path):
    for patient in ("L067", "L333", "L506"):
        series(path / patient / "full_3mm", slices=1, patient=patient)
    series(path / "L506" / "quarter_3mm", slices=1, noise_hu=30, patient="L506_QD")


def lodopab(path):
    """As ODL has them: images of (x, y), and views in the middle of their steps of angle."""
    path.mkdir()
    shapes = [(v, 3 * x, 3 * y, 3 * a, 3 * b, turn) for v, x, y, a, b, turn in phantoms.ELLIPSES]
    image = phantoms.draw(shapes, ImageGrid(SIDE, SIDE, 260 / SIDE, 260 / SIDE))
    geometry = ScanGeometry((np.arange(60) + 0.5) * np.pi / 60, 69, 260 * np.sqrt(2) / 69)
    parts = {
        "ground_truth": 20 * image[::-1].T,
        "observation": 0.02 * phantoms.sinogram(shapes, geometry),
    }
    for name, values in parts.items():
        with h5py.File(path / f"{name}_test_000.hdf5", "w") as file:
            file["data"] = np.array([values, values]) / np.float32(81.35858)


def lines():
    return WATER * phantoms.sinogram(phantoms.ELLIPSES, PARALLEL)


def counts(path):
    flat, dark = np.full(PARALLEL.detectors, 5e4), np.full(PARALLEL.detectors, 100)
    np.save(path, flat * np.exp(-lines()) + dark)
    np.save(path.with_name("flat.npy"), flat + dark)
    np.save(path.with_name("dark.npy"), dark)


def data_exchange(path):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = 5e4 * np.exp(-lines())[:, None]
        file["exchange/data_white"] = np.full((2, 1, PARALLEL.detectors), 5e4)
        file["exchange/theta"] = np.degrees(PARALLEL.angles_rad)


def cone_lines(turns=1, row_mm=2.7, pitch=0):
    rows, views = 6, 36 * turns
    heights = (np.arange(views) - (views - 1) / 2) / 36 * pitch * rows * row_mm * 595 / 1085.6
    shifts = tuple((0, 0, z) for z in heights) if pitch else ()
    cone = ConeBeam(rows, row_mm, source_shifts_mm=shifts, detector_shifts_mm=shifts)
    angles = even_angles_rad(36, 360) * turns
    return WATER * solids.views(
        BALLS, ScanGeometry(angles, 48, 2.7, fan=FanBeam(595, 490.6), cone=cone)
    )


def views(path):
    path.mkdir()
    for number, view in enumerate(cone_lines().transpose(1, 0, 2)):
        Image.fromarray(np.uint16(5e4 * np.exp(-view))).save(path / f"view-{number}.png")


def rtk(path):
    folder = ROOT / "tests" / "io" / "scans" / "rtk"
    SimpleITK.WriteImage(SimpleITK.ReadImage(folder / "plain.mha") * WATER, path)
    path.with_name("geometry.xml").write_bytes((folder / "plain.xml").read_bytes())


def mayo(path):
    phi, z = ct_pd.helix(72, 24, 20)
    ct_pd.write_ct_pd(path, ct_pd.project_spheres([((20, 10, 130), 80, WATER)], phi, z), phi, z)


def photograph(path, mode="RGB"):
    Image.fromarray(data.chelsea()[100:124, 150:174]).convert(mode).save(path)


def photographs(path):
    path.mkdir()
    for number in range(3):
        Image.fromarray(data.chelsea()[number * 64 :][:64, :64]).save(path / f"{number}.png")


def slice_file(path):
    ct_slices(phantoms.body_hu(1), PixelSpacing=[PIXEL_MM] * 2)[0].save_as(
        path, enforce_file_format=True
    )


INPUTS = {
    "SERIES": series,
    "CT_TREE": tree,
    "AAPM": aapm,
    "lodopab": lodopab,
    "sino.npy": lambda path: np.save(path, lines()),
    "counts.npy": counts,
    "tooth.h5": data_exchange,
    "views/": views,
    "projections.mha": rtk,
    "rays.npy": lambda path: np.save(path, cone_lines(3, 3.6, 0.8)),
    "ct-pd/": mayo,
    "photo.png": photograph,
    "grey.png": partial(photograph, mode="L"),
    "scratches.png": lambda path: Image.fromarray(np.eye(24, dtype=bool)).save(path),
    "slice.dcm": slice_file,
    "PHOTOS": photographs,
    **{
        name: partial(Path.symlink_to, target=ROOT / name)
        for name in ("training", "data_prep", "benchmarks")
    },
}
