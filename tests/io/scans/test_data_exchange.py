import h5py
import numpy as np
import pytest

from ctrecon import InputError
from ctrecon.io.scans.formats import read_measurements

VIEWS, ROWS, COLUMNS = 6, 3, 5
LINES = np.random.default_rng(0).uniform(0, 3, (ROWS, VIEWS, COLUMNS))
ANGLES = [10.0, 40, 70, 100, 130, 160]
FLAT, DARK = "exchange/data_white", "exchange/data_dark"
FLAT_LEVEL = "process/acquisition/flat_fields/flat_field_value"
DARK_LEVEL = "process/acquisition/dark_fields/dark_field_value"


def frames(*levels):
    return np.multiply.outer(levels, np.ones((ROWS, COLUMNS)))


def rotation(count):
    settings = {"rotation_start": 10.0, "rotation_step": 30.0, "num_angles": count}
    return {f"process/acquisition/rotation/{name}": [value] for name, value in settings.items()}


def write(folder, changes, **attributes):
    """Air gives 9000 counts above a dark level of 900."""
    arrays = {
        "exchange/data": 9000 * np.exp(-LINES.swapaxes(0, 1)) + 900,
        FLAT: frames(9800, 10000),
        DARK: frames(890, 910),
        "exchange/theta": ANGLES,
    }
    with h5py.File(folder / "scan.h5", "w") as file:
        file.update({name: each for name, each in (arrays | changes).items() if each is not None})
        for name, values in attributes.items():
            file["exchange"][name].attrs.update(values)
    return folder / "scan.h5"


def assert_gives_the_lines(found):
    np.testing.assert_allclose(np.log(np.divide(found.flats, found.stack)), LINES, atol=1e-5)


@pytest.mark.parametrize(
    "changes",
    [
        {FLAT_LEVEL: [5], DARK_LEVEL: [5]},
        {FLAT: frames(0), FLAT_LEVEL: [9900]},
        {FLAT: None, FLAT_LEVEL: 9900},
        {FLAT: frames(0, 9900, np.nan)},
        {DARK: frames(0), DARK_LEVEL: [900]},
        {DARK: frames(), DARK_LEVEL: [900]},
        {DARK: frames(0, *[900] * 8)},
    ],
)
def test_fields_are_the_frames_that_were_taken_or_else_the_stated_level(tmp_path, changes):
    assert_gives_the_lines(read_measurements(write(tmp_path, changes)))


@pytest.mark.parametrize("flat", [frames(0), frames(1, 1), frames(), np.zeros((1, 1, 1))])
def test_a_placeholder_is_no_flat_so_that_the_user_may_give_one(tmp_path, flat):
    found = read_measurements(write(tmp_path, {FLAT: flat, FLAT_LEVEL: [0]}))
    assert found.flats is None and found.holds_counts


def test_ones_are_the_flat_of_normalised_data(tmp_path):
    changes = {"exchange/data": np.exp(-LINES.swapaxes(0, 1)), FLAT: frames(1), DARK: frames(0)}
    assert_gives_the_lines(read_measurements(write(tmp_path, changes)))


@pytest.mark.parametrize("dark_axes", [{}, {"axes": np.array([b"theta_dark:y:x"])}])
def test_each_array_has_its_own_order_of_axes(tmp_path, dark_axes):
    changes = {"exchange/data": 9000 * np.exp(-LINES) + 900, FLAT: frames(9900).swapaxes(0, 1)}
    path = write(tmp_path, changes, data={"axes": "y:theta:x"}, data_dark=dark_axes)
    assert_gives_the_lines(read_measurements(path))


@pytest.mark.parametrize(
    "theta", [None, [], [0] * VIEWS, [*ANGLES[:3], 0, 0, 0], [np.nan, *ANGLES[1:]], ANGLES[1:]]
)
def test_missing_angles_come_from_the_stated_rotation_or_from_the_user(tmp_path, theta):
    path = write(tmp_path, {"exchange/theta": theta} | rotation(VIEWS))
    assert read_measurements(path).angles_deg == ANGLES
    for stated in ({}, rotation(VIEWS + 1)):
        path = write(tmp_path, {"exchange/theta": theta} | stated)
        with pytest.raises(InputError, match=r"--arc .* --angles"):
            read_measurements(path)
        assert read_measurements(path, given=["arc_deg"]).angles_deg is None


@pytest.mark.parametrize("units", ["radians", np.bytes_("rad"), np.array([b"rad"])])
def test_angles_in_radians_are_converted(tmp_path, units):
    path = write(tmp_path, {"exchange/theta": np.radians(ANGLES)}, theta={"units": units})
    assert read_measurements(path).angles_deg == pytest.approx(ANGLES)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({FLAT: frames(9900)[:, :2]}, r"data_white .* \(1, 2, 5\)"),
        ({DARK: frames(900)[0]}, r"data_dark .* \(3, 5\)"),
        ({"exchange/data_shift_x": np.arange(VIEWS)}, "data_shift_x"),
    ],
)
def test_what_cannot_be_modelled_is_named(tmp_path, changes, cause):
    with pytest.raises(InputError, match=cause):
        read_measurements(write(tmp_path, changes))


def test_the_tooth_is_normalised_by_its_mean_fields(shared_data):
    found = read_measurements(path := shared_data / "measured" / "tooth.h5")
    with h5py.File(path) as file:
        data, flat, dark = (file[name][:, 1] for name in ("exchange/data", FLAT, DARK))
    passed = (data - dark.mean(0)) / (flat.mean(0) - dark.mean(0))
    np.testing.assert_allclose(found.stack[1] / found.flats[1], passed, rtol=1e-5)
    assert found.angles_deg == pytest.approx(np.arange(181) * 180 / 181)
