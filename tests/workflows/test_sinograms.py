"""Other people's sinograms, from the file to the image."""

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile

import ctrecon
from ctrecon import FanBeam, ImageGrid, InputError, ScanGeometry
from ctrecon.geometry import even_angles_rad
from tests.dicom_builders import read_with_itk, validator_errors
from tests.phantoms import ELLIPSES, disc, draw, relative_error, sinogram

GRID = ImageGrid(48, 48, 2, 2)
GEOMETRY = ScanGeometry(even_angles_rad(60), 70, 1.5)
OPTIONS = {"size": 48, "pixel_size_mm": 2, "detector_spacing_mm": 1.5, "method": "fbp"}
DATA = 0.0192 * np.stack([sinogram(shapes, GEOMETRY) for shapes in (ELLIPSES, disc(20, 9, 5))])
TRUTH = np.stack([draw(shapes, GRID) for shapes in (ELLIPSES, disc(20, 9, 5))])


def density(path, **options):
    return np.asarray(ctrecon.reconstruct(path, **OPTIONS | options).series.images) / 1000 + 1


def saved(folder, array):
    np.save(folder / "scan.npy", array)
    return folder / "scan.npy"


def write_hdf5(path, arrays, **options):
    with h5py.File(path, "w", **options) as file:
        for name, array in arrays.items():
            file[name] = array


def write_pages(path):
    for page in DATA:
        tifffile.imwrite(path, page, append=True)


def exchange(path, data=DATA, angles=GEOMETRY.angles_rad):
    flat = np.random.default_rng(0).uniform(8000, 12000, (1, len(data), data.shape[2]))
    arrays = {
        "data": flat * np.exp(-data.swapaxes(0, 1)) + 100,
        "data_white": np.concatenate([flat + 150, flat + 50]),
        "data_dark": np.full_like(flat, 100),
        "theta": np.degrees(angles),
    }
    write_hdf5(path, {f"exchange/{name}": array for name, array in arrays.items()})
    return path


WRITERS = {
    "a.npy": lambda path: np.save(path, np.asfortranarray(DATA.astype(">f8"))),
    "a.tif": lambda path: tifffile.imwrite(path, DATA),
    "pages.TIFF": write_pages,
    "a.h5": lambda path: write_hdf5(path, {"group/sino": DATA, "angles": 3 * np.arange(60)}),
    "a.mat": lambda path: scipy.io.savemat(path, {"sino": DATA, "theta": 3 * np.arange(60)}),
    "v73.mat": lambda path: write_hdf5(path, {"sino": DATA.T}, userblock_size=512),
    "exchange.h5": exchange,
}


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_phantom(tmp_path, name):
    WRITERS[name](tmp_path / name)
    assert relative_error(density(tmp_path / name), TRUTH) < 0.1


@pytest.mark.parametrize("fan", [False, True])
def test_astras_strip_sinograms_reconstruct_unflipped(tmp_path, fan):
    astra = pytest.importorskip("astra")
    fine, angles = draw(ELLIPSES, ImageGrid(96, 96, 1, 1)), even_angles_rad(24, 360 if fan else 180)
    kernel, kind, distances = (
        ("strip_fanflat", "fanflat", (200, 100)) if fan else ("strip", "parallel", ())
    )
    rays = astra.create_proj_geom(kind, 2, 100, np.array(angles), *distances)
    data = astra.create_sino(
        fine, astra.create_projector(kernel, rays, astra.create_vol_geom(96, 96))
    )[1]
    beam = (
        {"geometry": "fan", "source_distance_mm": 200, "detector_distance_mm": 100} if fan else {}
    )
    found = density(saved(tmp_path, 0.0192 * data), method="mcg", detector_spacing_mm=2, **beam)
    assert relative_error(found[0], TRUTH[0]) < 0.04


def test_a_bare_sinogram_becomes_a_valid_series(tmp_path):
    result = ctrecon.reconstruct(
        saved(tmp_path, DATA), out=tmp_path / "out", slice_spacing_mm=2, **OPTIONS
    )
    assert validator_errors(tmp_path / "out") == []
    assert read_with_itk(tmp_path / "out")[0] == pytest.approx(np.asarray(result.series.images))


@pytest.mark.parametrize(
    ("fan", "arc", "detectors"),
    [(None, 180, 70), (None, 180, 30), (FanBeam(200, 100), 360, 100)],
    ids=["whole", "truncated", "fan"],
)
def test_the_centre_is_found(fan, arc, detectors):
    geometry = ScanGeometry(even_angles_rad(180, arc), detectors, 1.5, -3.4, fan)
    beam = (
        {"geometry": "fan", "source_distance_mm": 200, "detector_distance_mm": 100} if fan else {}
    )
    found = ctrecon.calibrate(
        0.0192 * sinogram(ELLIPSES, geometry), detector_spacing_mm=1.5, **beam
    )
    assert found.center_offset_mm == pytest.approx(-3.4, abs=1.5 / 3)


def test_views_keeps_an_even_subset(tmp_path):
    subset = density(saved(tmp_path, DATA), views=12)
    assert subset == pytest.approx(density(saved(tmp_path, DATA[:, ::5])), abs=1e-4)


@pytest.mark.parametrize("method", ["fbp", "mcg"])
def test_attenuation_units_hold_at_any_scale(tmp_path, method):
    lengths = {"pixel_size_mm": 0.002, "detector_spacing_mm": 0.0015}
    options = OPTIONS | lengths | {"units": "attenuation", "method": method}
    result = ctrecon.reconstruct(saved(tmp_path, DATA), **options)
    assert relative_error(result.series.images, 19.2 * TRUTH) < 0.1


@pytest.mark.parametrize("method", ["fbp", "mcg"])
def test_dead_counts_are_counted_and_never_give_nan(tmp_path, caplog, method):
    with h5py.File(exchange(tmp_path / "scan.h5"), "r+") as file:
        file["exchange/data"][3, 0, 30:33] = np.nan, np.inf, 0
        file["exchange/data_white"][:, 1, 40] = 0
    assert relative_error(density(tmp_path / "scan.h5", method=method), TRUTH) < 0.1
    assert "63 dead rays" in caplog.text


@pytest.mark.parametrize(
    ("array", "options", "cause"),
    [
        (DATA[0].T, {}, r"\(70, 60\).*\(60, 70\).*transposed"),
        (DATA[0].T, {"angles_deg": np.arange(0, 180, 3)}, r"\(1, 70, 60\).*\(60,\).*transposed"),
        (DATA, {"angles_deg": np.arange(0, 181, 3)}, r"\(2, 60, 70\).*\(61,\).*end of the arc"),
        (DATA, {"angles_deg": GEOMETRY.angles_rad}, "probably radians"),
        (DATA, {"arc_deg": 3.14}, "probably in radians"),
        (np.exp(-DATA), {}, "intensities"),
        (-DATA, {}, "not negative"),
        (DATA * 1000, {}, "--units attenuation"),
        (DATA * np.nan, {}, "no finite value"),
        (DATA, {"views": 61}, "between 1 and the scan's 60"),
        (DATA, {"geometry": "fan"}, "--source-distance"),
        (DATA, {"source_distance_mm": 500}, "without --geometry fan"),
        (DATA[None], {}, "has shape"),
    ],
)
def test_a_likely_mistake_is_named(tmp_path, array, options, cause):
    with pytest.raises(InputError, match=cause):
        density(saved(tmp_path, array), **options)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({}, None),
        ({"center_offset_mm": 6, "as_stated": True}, "fit their data far worse"),
        ({"pixel_size_mm": 0.2, "detector_spacing_mm": 0.15}, "Pixels are 0.2 mm"),
        ({"pixel_size_mm": 0.6, "detector_spacing_mm": 0.45}, "times as much as water"),
    ],
)
def test_data_unlike_what_the_models_expect_are_warned_of(tmp_path, caplog, options, warning):
    density(saved(tmp_path, DATA[0]), method="mcg", **options)
    assert warning in caplog.text if warning else not caplog.text


def test_several_arrays_need_a_key(tmp_path):
    write_hdf5(tmp_path / "a.h5", {"first": DATA[1], "second": DATA[0]})
    with pytest.raises(InputError, match=r"'first'.*'second'.*--key"):
        density(tmp_path / "a.h5")
    assert relative_error(density(tmp_path / "a.h5", key="second")[0], TRUTH[0]) < 0.1


def test_hdf5_cannot_reach_outside_its_file(tmp_path):
    write_hdf5(tmp_path / "other.h5", {"sino": DATA})
    write_hdf5(tmp_path / "link.h5", {"sino": h5py.ExternalLink("other.h5", "sino")})
    DATA.tofile(tmp_path / "raw")
    with h5py.File(tmp_path / "raw.h5", "w") as file:
        file.create_dataset("sino", DATA.shape, "f4", external=str(tmp_path / "raw"))
    for name in ("link.h5", "raw.h5"):
        with pytest.raises(InputError, match="another file"):
            density(tmp_path / name)


def test_a_header_that_claims_too_much_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("sino", (10**7, 10**4), "f4", chunks=(1, 100))
    with pytest.raises(InputError, match="number of views"):
        density(tmp_path / "huge.h5")


def test_the_measured_tooth_has_its_published_centre(shared_data):
    found = ctrecon.calibrate(shared_data / "measured" / "tooth.h5", units="attenuation")
    assert 319.5 + found.center_offset_mm == pytest.approx(295.5, abs=1)


def patient_like(geometry, slices=1):
    shapes = [disc(22 + index / 4, 9, 5) for index in range(slices)]
    return 0.0192 * np.stack([sinogram(shape, geometry) for shape in shapes])


@pytest.mark.parametrize(
    ("array", "options", "found"),
    [
        (patient_like(GEOMETRY, 4), {}, None),
        (patient_like(ScanGeometry(even_angles_rad(8), 70, 1.5), 12), {}, None),
        (patient_like(ScanGeometry(even_angles_rad(60, 360), 70, 1.5)), {"arc_deg": 360}, None),
        (patient_like(ScanGeometry(even_angles_rad(60, 360), 70, 1.5)), {}, "gantry_arc_deg"),
        (patient_like(GEOMETRY, 4).swapaxes(0, 1), {}, "views_first"),
        (DATA.swapaxes(0, 1), {}, "views_first"),
    ],
)
def test_a_stack_of_slices_is_calibrated_without_a_warning(caplog, array, options, found):
    made = ctrecon.reconstruct(array, **OPTIONS | options).series.provenance
    assert list(made.calibration) == ([found] if found else []) and not caplog.text


def test_images_that_are_not_in_hu_are_warned_of(tmp_path, caplog):
    ctrecon.simulate(saved(tmp_path, 1000 * TRUTH - 1000), views=4, pixel_size_mm=2)
    assert not caplog.text
    ctrecon.simulate(saved(tmp_path, 1000 * TRUTH + 24), views=4, pixel_size_mm=2)
    assert "1024" in caplog.text
