import logging

import numpy as np
import pytest
import SimpleITK as sitk
import tifffile
from PIL import Image

import ctrecon
from ctrecon.errors import InputError
from ctrecon.io.scans.formats import holds_measurements, read_measurements
from ctrecon.io.scans.formats.rotation_axis import has_horizontal_axis
from ctrecon.io.scans.sinograms import DetectorFrame
from ctrecon.series import Stack
from tests.ct_pd import Scanner, helix, project_spheres, write_ct_pd

RAMP = np.arange(15).reshape(3, 5)


def save(folder, names, dtype=np.uint16, level=None):
    """Each picture is the ramp plus its place among the names, or plus `level`."""
    for index, name in enumerate(names.split()):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        pixels = (RAMP + (index if level is None else level)).astype(dtype)
        if name.lower().endswith(".png"):
            Image.fromarray(pixels).save(folder / name)
        else:
            tifffile.imwrite(folder / name, pixels)


def read(folder):
    return read_measurements(folder, rotation_axis="vertical")


@pytest.mark.parametrize(
    ("names", "dtype"),
    [
        ("p8.png p9.png p10.png", np.uint8),
        ("P0.PNG P50.PNG P100.PNG", np.uint16),
        ("8.tif 9.tiff 10.tif", np.float32),
        ("a_0.25.tif a_0.5.tif a_0.75.tif a_1.tif", np.int32),
        ("repair_001.tif repair_002.tif", np.uint16),
        ("white_mouse_1.tif white_mouse_2.tif", np.uint16),
        ("s2_1_t10.tif s2_2_t11.tif s2_3_t12.tif s2_4_t19.tif", np.uint16),
        ("projections/1.tif projections/2.tif", np.uint16),
    ],
)
def test_views_are_read_in_natural_order(tmp_path, names, dtype):
    save(tmp_path, names, dtype)
    (tmp_path / "._p1.png").write_bytes(b"\0\5\26\7")
    (tmp_path / "LICENSE.txt").write_text("MIT")
    assert holds_measurements(tmp_path)
    found = read(tmp_path)
    expected = RAMP[:, None] + np.arange(len(names.split()))[:, None]
    np.testing.assert_array_equal(found.stack, expected)
    assert found.holds_counts == (dtype != np.float32)
    assert found.are_views and (found.flats, found.angles_deg) == (None, None)


@pytest.mark.parametrize(
    ("views", "flats", "darks"),
    [
        ("v1.tif v2.tif", "flat1.tif flat2.tif flat3.tif", "dark.tif"),
        ("v1.tif v2.tif", "I0_before.tif I0_after.tif", "DarkField01.tif"),
        ("scan_1.tif scan_2.tif", "io0.tif io1.tif", "di0.tif"),
        ("air_duct_1.tif air_duct_2.tif", "air_duct_gain.tif", "air_duct_offset.tif"),
        ("v1.tif v2.tif", "Flats/v1.tif Flats/v2.tif", "Flats/dark.tif darks/v1.tif"),
        ("proj/1.tif proj/2.tif", "white.tif", "dark/1.tif"),
    ],
)
@pytest.mark.parametrize("across", [False, True])
def test_flats_and_darks_are_found_and_darks_taken_off(tmp_path, views, flats, darks, across):
    for names, level in ((views, 50), (flats, 100), (darks, 10)):
        save(tmp_path, names, np.float32, level)
    found, (rows, detectors) = (
        read_measurements(tmp_path, rotation_axis="horizontal" if across else "vertical"),
        RAMP.shape[:: 1 - 2 * across],
    )
    assert found.holds_counts
    np.testing.assert_array_equal(found.stack, np.full((rows, 2, detectors), 40))
    np.testing.assert_array_equal(found.flats, np.full((rows, 1, detectors), 90))


def test_other_subfolders_are_no_flats(tmp_path):
    save(tmp_path, "white_rat_1.tif white_rat_2.tif flat_corrected/1.tif white_rat_slices/1.tif")
    assert read(tmp_path).flats is None


def test_flats_are_averaged_over_files_and_pages(tmp_path):
    save(tmp_path, "v1.tif v2.tif")
    save(tmp_path, "flat1.tif", level=100)
    pages = np.uint16([RAMP + 200, RAMP + 600])
    tifffile.imwrite(tmp_path / "flat2.tif", pages, photometric="minisblack")
    np.testing.assert_array_equal(read(tmp_path).flats, RAMP[:, None] + 300)


def test_a_horizontal_axis_turns_each_view_clockwise(tmp_path):
    save(tmp_path, "v1.png v2.png")
    np.testing.assert_array_equal(
        read_measurements(tmp_path, rotation_axis="horizontal").stack.swapped()[0], RAMP[::-1].T
    )


@pytest.mark.parametrize(
    ("names", "cause"),
    [
        ("v1.png v2.png v4.png v5.png", "gap between .*v2.png and v4.png"),
        ("v0.png v2.png v6.png", "gap"),
        ("v1.png v01.png v2.png", "duplicates"),
        ("v1.png v1.tif v2.png", "duplicates"),
        ("v1.png v2.png slice1.png slice2.png", "unrelated names"),
        ("v1.png v2.png preview.png", "unrelated names"),
        ("s1_1.png s1_2.png s2_1.png s2_2.png", "several scans"),
        ("a/1.png a/2.png b/1.png b/2.png", "several folders"),
        ("flat1.png flat2.png", "no numbered views"),
        ("cat.png dog.png", "no numbered views"),
        ("v1.png", "holds no views"),
    ],
)
def test_names_that_are_not_one_scan_are_refused(tmp_path, names, cause):
    save(tmp_path, names)
    with pytest.raises(InputError, match=cause):
        read(tmp_path)


@pytest.mark.parametrize("suffix", ["png", "tif"])
def test_grey_may_be_stored_as_colour_but_colour_is_refused(tmp_path, suffix):
    for name, tint in (("v1", 0), ("v2", [0, 0, 1])):
        pixels = np.uint8(np.dstack([RAMP] * 3) + tint)
        Image.fromarray(pixels).save(tmp_path / f"{name}.{suffix}")
    views = read(tmp_path).stack.swapped()
    np.testing.assert_array_equal(views[0], RAMP)
    with pytest.raises(InputError, match=f"v2.{suffix} is a colour picture"):
        views[1]


@pytest.mark.parametrize(
    ("name", "pixels", "cause"),
    [
        ("v3.tif", np.float32(RAMP.T), "differ in shape"),
        ("flat.tif", np.float32(RAMP[:2]), "differ in shape"),
        ("v3.tif", np.uint8(RAMP), "save them alike"),
        ("v3.tif", np.float32([RAMP, RAMP]), "one view a file"),
        ("dark.tif", np.float32(RAMP), "darks but no flats"),
    ],
)
def test_a_picture_that_does_not_fit_the_others_is_refused(tmp_path, name, pixels, cause):
    save(tmp_path, "v1.tif v2.tif", np.float32)
    tifffile.imwrite(tmp_path / name, pixels, photometric="minisblack")
    with pytest.raises(InputError, match=cause):
        np.asarray(read(tmp_path).stack)


def test_a_damaged_view_is_named(tmp_path):
    save(tmp_path, "v1.png v2.png")
    (tmp_path / "v2.png").write_bytes((tmp_path / "v2.png").read_bytes()[:50])
    with pytest.raises(InputError, match=r"v2\.png is damaged"):
        np.asarray(read(tmp_path).stack)


def test_dicom_images_are_no_views_whatever_lies_beside_them(tmp_path, body):
    save(body, "thumb1.png thumb2.png")
    save(tmp_path, "key1.png key2.png")
    assert not any(
        map(holds_measurements, (body, tmp_path, tmp_path / "key1.png", tmp_path / "none"))
    )
    write_ct_pd(body, np.zeros((2, 6, 40)), *helix(2, 8, 0))
    assert not holds_measurements(body)


def balls(rows, channels, long):
    """Line integrals of a body with lumps, on a detector of 4 mm pixels."""
    rng = np.random.default_rng(0)
    heights = range(-400, 401, 25) if long else [0]
    body = [((15, -10, z), 90, 0.004 if long else 0.02) for z in heights]
    lumps = [(center, 12, 0.02) for center in rng.uniform(-45, 45, (10, 3))]
    scanner = Scanner(rows, channels, 4, 4, central=(channels / 2, rows / 2), shape="FLAT")
    return project_spheres(body + lumps, *helix(12, 12, 0, first_z_mm=0), scanner=scanner)


@pytest.mark.parametrize("long", [False, True])
@pytest.mark.parametrize("shape", [(110, 110), (12, 110), (60, 70)])
def test_the_axis_is_found_for_long_and_for_truncated_patients(shape, long):
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-balls(*shape, long)))
    assert not has_horizontal_axis(Stack.of(counts), holds_counts=True)
    assert has_horizontal_axis(Stack.of(counts.swapaxes(1, 2)), holds_counts=True)


@pytest.mark.parametrize("shape", [(8, 100), (100, 8), (50, 50)])
@pytest.mark.parametrize("drift", [0, 0.2])
def test_without_evidence_the_axis_is_vertical(caplog, shape, drift):
    flux = 1e4 * (1 + drift * np.sin(np.arange(20)))[:, None, None]
    counts = np.random.default_rng(0).poisson(flux, (20, *shape))
    with caplog.at_level(logging.INFO):
        assert not has_horizontal_axis(Stack.of(counts), holds_counts=True)
    assert "taken as vertical" in caplog.text


def test_the_bench_scan_turns_about_a_horizontal_axis(shared_data, caplog):
    folder = shared_data / "measured" / "bench-cone"
    with caplog.at_level(logging.INFO):
        found = read_measurements(folder)
    assert "is horizontal" in caplog.text and found.stack.shape == (175, 180, 175)
    stored = np.array(Image.open(folder / "Projection10.png"))
    np.testing.assert_array_equal(found.stack.swapped()[5], stored[::-1].T)


def test_inspect_describes_a_folder_of_views(tmp_path):
    save(tmp_path, "v1.png v2.png flat.png")
    found = ctrecon.inspect(tmp_path)
    expected = {"views": 2, "rows": 3, "detectors": 5, "values": "counts", "flats": "found"}
    assert (found.kind, found.rows) == ("views", [expected])


def write_stack(path, dtype=np.float32, direction=(1, 0, 0, 0, 1, 0, 0, 0, 1), compressed=False):
    array = np.arange(60).reshape(4, 3, 5).astype(dtype)
    image = sitk.GetImageFromArray(array)
    image.SetSpacing((0.5, 2, 1))
    image.SetOrigin((-1, -3, 0))
    image.SetDirection(direction)
    sitk.WriteImage(image, path, compressed)
    return array


@pytest.mark.parametrize("suffix", ["mha", "mhd", "nrrd"])
@pytest.mark.parametrize(("dtype", "compressed"), [(np.float32, False), (np.uint16, True)])
def test_a_stack_is_read_with_its_frame(tmp_path, suffix, dtype, compressed):
    array = write_stack(path := tmp_path / f"a.{suffix}", dtype, compressed=compressed)
    found, turned = read_measurements(path), read_measurements(path, rotation_axis="horizontal")
    np.testing.assert_array_equal(found.stack, array.swapaxes(0, 1))
    np.testing.assert_array_equal(turned.stack, array.transpose(2, 0, 1))
    assert found.frame == DetectorFrame((0.5, 2), (-1, -3))
    assert turned.frame == DetectorFrame((2, 0.5), (-3, -1))
    assert found.are_views and found.holds_counts == (dtype == np.uint16)


def test_an_uncompressed_stack_is_read_a_view_at_a_time_in_its_byte_order(tmp_path, monkeypatch):
    array = write_stack(path := tmp_path / "a.mhd")
    path.write_text(path.read_text().replace("ByteOrderMSB = False", "ByteOrderMSB = True"))
    array.astype(">f4").tofile(tmp_path / "a.raw")
    monkeypatch.setattr(sitk.ImageFileReader, "Execute", None)
    np.testing.assert_array_equal(read_measurements(path).stack.swapped()[2], array[2])


def test_a_turned_or_cut_stack_is_refused(tmp_path):
    write_stack(path := tmp_path / "a.mha", direction=(0, 1, 0, -1, 0, 0, 0, 0, 1))
    with pytest.raises(InputError, match="direction matrix"):
        read_measurements(path)
    write_stack(path)
    path.write_bytes(path.read_bytes()[:-8])
    with pytest.raises(InputError, match="cut short"):
        read_measurements(path)
