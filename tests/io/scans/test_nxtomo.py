"""The files in nxtomo/ were written by the ESRF's package. Others are those, changed."""

import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest

import ctrecon
from ctrecon import FanBeam, ImageGrid, InputError, ScanGeometry
from ctrecon.geometry import even_angles_rad
from ctrecon.io.scans.formats import read_measurements
from tests.phantoms import ELLIPSES, draw, relative_error, sinogram

MADE = Path(__file__).with_name("nxtomo")
PARALLEL = ScanGeometry(even_angles_rad(60), 48, 2)
CONE = ScanGeometry(even_angles_rad(90, 360), 48, 3, fan=FanBeam(200, 100))
DETECTOR = "instrument/detector"


def counts(geometry):
    return np.exp(-0.02 * sinogram(ELLIPSES, geometry))[:, None].repeat(2, axis=1)


def changed(folder, changes):
    path = Path(shutil.copy(MADE / "parallel.nx", folder))
    with h5py.File(path, "r+") as file:
        for name, value in changes.items():
            file["entry0000"].pop(name, None)
            if value is not None:
                file["entry0000"][name] = value
    return path


def assert_gives_the_counts(found, step=1):
    passed = np.divide(found.stack, found.flats).swapaxes(0, 1)
    np.testing.assert_allclose(passed, counts(PARALLEL)[..., ::step], atol=1e-4)
    assert found.angles_deg == pytest.approx(3 * np.arange(60))


@pytest.mark.parametrize("name", ["parallel.nx", "flipped.nx", "cone.nx"])
def test_a_file_needs_no_option_but_the_units(name):
    series = ctrecon.reconstruct(MADE / name, units="attenuation", method="fbp").series
    assert series.grid.pixel_size_mm == pytest.approx(2, rel=0.03)
    assert series.has_slice_spacing
    truth = 0.02 * draw(ELLIPSES, ImageGrid(*series.grid.shape, *[series.grid.pixel_size_mm] * 2))
    assert relative_error(series.images[0], truth) < 0.1


def test_flats_before_and_after_follow_a_fading_beam():
    assert_gives_the_counts(read_measurements(MADE / "parallel.nx"))


def test_links_to_other_files_are_never_followed(tmp_path):
    """The other file has a size in it, which would be read."""
    other = shutil.copy(MADE / "parallel.nx", tmp_path / "other.nx")
    size = h5py.ExternalLink(other, f"entry0000/{DETECTOR}/x_pixel_size")
    links = {
        "beamline": h5py.ExternalLink("missing.h5", "/"),
        "/entry0001": h5py.ExternalLink(other, "entry0000"),
        "lost": h5py.SoftLink("/nowhere"),
        "size": size,
        f"{DETECTOR}/x_pixel_size": size,
        f"{DETECTOR}/y_pixel_size": h5py.SoftLink("/entry0000/size"),
    }
    assert_gives_the_counts(found := read_measurements(changed(tmp_path, links)))
    assert not found.stated


@pytest.mark.parametrize("source", [".", "other.nx"])
def test_virtual_frames_are_read_only_from_the_file_itself(tmp_path, source):
    shutil.copy(MADE / "parallel.nx", tmp_path / "other.nx")
    with h5py.File(path := changed(tmp_path, {}), "r+") as file:
        file.move(name := f"entry0000/{DETECTOR}/data", "raw")
        layout = h5py.VirtualLayout(file["raw"].shape, np.uint16)
        layout[:] = h5py.VirtualSource(source, "raw" if source == "." else name, layout.shape)
        file.create_virtual_dataset(name, layout)
    if source == ".":
        assert_gives_the_counts(read_measurements(path))
    else:
        with pytest.raises(InputError, match="another file"):
            read_measurements(path)


def test_diamonds_layout_is_read(tmp_path):
    """Its entry lies in another, its fields are links, and what is unknown is NaN."""
    with h5py.File(path := changed(tmp_path, {f"{DETECTOR}/x_pixel_size": "NaN"}), "r+") as file:
        file.move("entry0000", "entry1/tomo_entry")
        entry = file["entry1/tomo_entry"]
        keys = entry.pop(f"{DETECTOR}/image_key_control")[:]
        entry[f"{DETECTOR}/image_key"][:] = np.where(keys < 0, 3, keys)
        file["entry1/theta"] = np.radians(entry.pop("sample/rotation_angle")[:])
        file["entry1/theta"].attrs["units"] = np.bytes_("rad")
        entry["sample/rotation_angle"] = h5py.SoftLink("/entry1/theta")
    assert_gives_the_counts(read_measurements(path))


def test_an_older_files_flag_flips_the_detector(tmp_path):
    path = changed(tmp_path, {f"{DETECTOR}/transformations": None, f"{DETECTOR}/x_flipped": True})
    assert_gives_the_counts(read_measurements(path), step=-1)


def test_several_entries_need_a_key(tmp_path):
    with h5py.File(path := changed(tmp_path, {}), "r+") as file:
        file.copy("entry0000", "entry0001")
    with pytest.raises(InputError, match=r"'entry0000', 'entry0001'.*--key"):
        read_measurements(path)
    assert_gives_the_counts(read_measurements(path, key="entry0001"))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"sample/rotation_angle": np.arange(7)}, "--arc or the --angles of its 60 views"),
        ({f"{DETECTOR}/image_key_control": None, f"{DETECTOR}/image_key": [0]}, "are views"),
        ({f"{DETECTOR}/data": h5py.ExternalLink("frames.h5", "data")}, "another file"),
    ],
)
def test_what_a_file_lacks_is_named(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_measurements(changed(tmp_path, changes))


def test_a_sample_that_moves_between_views_is_refused(tmp_path):
    with h5py.File(path := changed(tmp_path, {"sample/z_translation": np.arange(68.0)}), "r+") as f:
        f["entry0000/sample/z_translation"].attrs["units"] = "millimetres"
    with pytest.raises(InputError, match="z_translation"):
        read_measurements(path)
