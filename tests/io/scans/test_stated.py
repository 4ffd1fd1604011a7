"""What a file states beside its sinogram, and what lies in files of their own."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import ctrecon
from ctrecon import FanBeam, InputError, ScanGeometry
from ctrecon.geometry import even_angles_rad
from ctrecon.intake.sources import open_scan
from ctrecon.options.scan import ScanOptions
from tests.phantoms import ELLIPSES, sinogram
from tests.workflows.test_sinograms import write_hdf5

FAN = ScanGeometry(even_angles_rad(20, 300), 40, 4, fan=FanBeam(200, 100))
DEGREES = np.degrees(FAN.angles_rad)
LINES = 0.02 * sinogram(ELLIPSES, FAN)
ROWS = np.multiply.outer([1, 0.9, 0.8], LINES)
# As HelTomo saves them, of a detector that was binned by four.
HELSINKI = {
    "angles": DEGREES,
    "distanceSourceOrigin": 200,
    "distanceSourceDetector": 300,
    "pixelSize": 1,
    "pixelSizePost": 4,
    "freeRayAtDetector": np.ones((2, 2)),
}


def opened(path, **options):
    return open_scan(path, ScanOptions(**options))[0]


def save_struct(path, version, struct):
    if version == 5:
        return scipy.io.savemat(path, {"CtData": struct})
    arrays = {f"CtData/parameters/{name}": each for name, each in struct["parameters"].items()}
    arrays["CtData/sinogram"] = struct["sinogram"]
    return write_hdf5(path, {n: np.atleast_2d(a).T for n, a in arrays.items()}, userblock_size=512)


@pytest.mark.parametrize("version", [5, 7.3])
def test_a_matlab_struct_brings_its_geometry(tmp_path, version):
    save_struct(path := tmp_path / "a.mat", version, {"sinogram": LINES, "parameters": HELSINKI})
    scan = opened(path)
    assert (scan.geometry.fan, scan.geometry.detector_spacing_mm) == (FAN.fan, 4)
    assert scan.geometry.angles_rad == pytest.approx(FAN.angles_rad)
    np.testing.assert_array_equal(scan.sinograms[0], LINES)
    assert opened(path, source_distance_mm=210).geometry.fan == FanBeam(210, 100)
    assert opened(path, geometry="parallel", pixel_size_mm=3).geometry.detector_spacing_mm == 3

    cone = {"sinogram": ROWS.T, "parameters": HELSINKI | {"projectionCols": 40}}
    save_struct(path, version, cone)
    assert opened(path).geometry.cone.rows == 3
    np.testing.assert_allclose(opened(path).sinograms, ROWS, rtol=1e-6)


@pytest.mark.parametrize("theta", [DEGREES, np.radians(DEGREES)[:, None]])
def test_the_angles_say_which_way_round_a_matlab_sinogram_is(tmp_path, theta):
    scipy.io.savemat(tmp_path / "a.mat", {"R": LINES.T, "theta": theta})
    scan = opened(tmp_path / "a.mat", pixel_size_mm=3)
    assert scan.geometry.angles_rad == pytest.approx(FAN.angles_rad)
    np.testing.assert_array_equal(scan.sinograms[0], LINES)


def test_each_struct_has_its_own_angles(tmp_path):
    structs = {n: {"sino": LINES, "at": {"angles": DEGREES + d}} for n, d in (("A", 0), ("B", 9))}
    scipy.io.savemat(tmp_path / "a.mat", structs)
    scan = opened(tmp_path / "a.mat", key="B.sino", pixel_size_mm=3)
    assert np.degrees(scan.geometry.angles_rad[0]) == pytest.approx(9)


def test_an_unrelated_link_is_ignored(tmp_path):
    write_hdf5(tmp_path / "other.h5", {"sino": ROWS})
    write_hdf5(tmp_path / "a.h5", {"rays": LINES, "sino": h5py.ExternalLink("other.h5", "sino")})
    assert len(opened(tmp_path / "a.h5", pixel_size_mm=3)) == 1
    with pytest.raises(InputError, match="another file"):
        opened(tmp_path / "a.h5", pixel_size_mm=3, key="sino")


def test_data_exchange_brings_the_size_of_its_pixels(tmp_path):
    arrays = {"exchange/data": np.exp(-ROWS.swapaxes(0, 1)), "exchange/theta": DEGREES}
    arrays["measurement/instrument/detection_system/objective/resolution"] = [0.69]
    write_hdf5(tmp_path / "a.h5", arrays | {"process": h5py.ExternalLink("lost.h5", "/")})
    scan = opened(tmp_path / "a.h5", units="attenuation")
    assert scan.geometry.detector_spacing_mm == pytest.approx(0.00069)
    assert scan.placement().has_slice_spacing


FLAT, DARK = np.random.default_rng(0).uniform([[[2e4]], [[90]]], [[[4e4]], [[110]]], (2, 3, 40))
FIELDS = {
    "frame.npy": np.save,
    "frames.npy": lambda path, field: np.save(path, [field - 5, field + 5]),
    "by_row.npy": lambda path, field: np.save(path, np.stack([field - 5, field + 5], axis=1)),
    "frame.tif": tifffile.imwrite,
    "frame.mat": lambda path, field: scipy.io.savemat(path, {"blank": field}),
    "frames.h5": lambda path, field: write_hdf5(path, {"exchange/data": [field - 5, field + 5]}),
}


@pytest.mark.parametrize("name", FIELDS)
def test_a_blank_scan_may_be_a_file_of_its_own(tmp_path, name):
    fields = {"flat": tmp_path / f"flat_{name}", "dark": tmp_path / f"dark_{name}"}
    FIELDS[name](fields["flat"], FLAT + DARK)
    FIELDS[name](fields["dark"], DARK)
    counts = FLAT[:, None] * np.exp(-ROWS) + DARK[:, None]
    np.testing.assert_allclose(opened(counts, pixel_size_mm=3, **fields).sinograms, ROWS, atol=1e-5)
    with pytest.raises(InputError, match=r"has shape .* 2 row\(s\) and 39 columns"):
        opened(counts[:2, :, :39], pixel_size_mm=3, **fields)


def test_a_blank_scan_is_turned_as_the_views_are(tmp_path):
    (views := tmp_path / "views").mkdir()
    for number, view in enumerate(ROWS.swapaxes(0, 1)):
        tifffile.imwrite(views / f"v{number}.tif", np.rot90(FLAT * np.exp(-view) + DARK))
    tifffile.imwrite(views / "dark.tif", np.rot90(DARK))
    tifffile.imwrite(flat := tmp_path / "open.tif", np.rot90(FLAT + DARK))
    scan = opened(
        views, geometry="parallel", pixel_size_mm=3, rotation_axis="horizontal", flat=flat
    )
    np.testing.assert_allclose(scan.sinograms, ROWS, atol=1e-5)


@pytest.mark.parametrize(("dtype", "white"), [("u1", 255), ("u2", 60000)])
def test_pictures_of_line_integrals_are_never_read_as_counts(tmp_path, dtype, white):
    lines = 0.0192 * sinogram(ELLIPSES, ScanGeometry(even_angles_rad(60), 70, 1.5))
    for number, view in enumerate((white * lines / lines.max()).round().astype(dtype)):
        tifffile.imwrite(tmp_path / f"v{number}.tif", np.tile(view, (2, 1)))
    options = {"geometry": "parallel", "pixel_size_mm": 1.5, "rotation_axis": "vertical"}
    with pytest.raises(InputError, match="line integrals and not counts") as stop:
        ctrecon.reconstruct(tmp_path, **options)
    scale = float(str(stop.value).split("--scale ")[1].split()[0])
    np.testing.assert_allclose(
        opened(tmp_path, scale=scale, **options).sinograms[0], lines, atol=0.02
    )
