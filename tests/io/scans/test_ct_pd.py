import logging
from dataclasses import replace

import numpy as np
import pytest
from pydicom import Dataset, uid

import ctrecon
from ctrecon.errors import InputError
from ctrecon.io.scans.formats import holds_measurements, read_measurements
from tests.ct_pd import SMALL, chords, flying_spot, helix, rays, write_ct_pd
from tests.io.scans.rays import ends

VIEWS = 12
# In DICOM's LPS. No turn or mirror takes the three into each other.
BALLS = [((40, 25, -108), 45, 0.02), ((-55, 10, -120), 20, 0.05), ((5, -60, -104), 12, 0.09)]
PHI0, Z0 = helix(VIEWS, 8, 20.0)
SPOT = flying_spot(VIEWS, dphi=0.004, dz_mm=-3.0)
# The files' x, y and z in LPS, from where other readers find the focal centre in real images.
SIEMENS, GE = np.diag([-1, -1, -1]), np.diag([-1, -1, 1])
LPS = dict(zip("LPSRAI", np.vstack([np.eye(3), -np.eye(3)]), strict=True))


def write(folder, scanner=SMALL, shifts=SPOT, z0=Z0, axes=SIEMENS, **options):
    z0 = -axes[2, 2] * z0  # so that the scan passes over the balls
    sources, elements = (points @ axes for points in rays(PHI0, z0, shifts, scanner))
    lines = sum(mu * chords(sources, elements, center, radius) for center, radius, mu in BALLS)
    return write_ct_pd(folder, lines, PHI0, z0, shifts, scanner, **options)


def assert_sees_the_balls(found):
    origin = found.raw.origin
    axes = np.array([origin.row_direction, np.negative(origin.column_direction), origin.normal])
    seen = [
        mu * chords(*ends(found.raw.geometry), axes @ np.subtract(center, origin.center_mm), radius)
        for center, radius, mu in BALLS
    ]
    assert min(each.max() for each in seen) > 1
    np.testing.assert_allclose(np.asarray(found.stack), sum(seen), atol=5e-3)


def setting(tag, value, only=None):
    def edit(dataset, view):
        if only in (None, view) and value is None:
            del dataset[tag]
        elif only in (None, view):
            dataset[tag].value = value

    return edit


@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("channels_first", [False, True])
@pytest.mark.parametrize("shape", ["CYLINDRICAL", "FLAT"])
def test_every_way_of_storing_gives_the_same_rays(
    tmp_path, caplog, explicit, channels_first, shape
):
    write(tmp_path, replace(SMALL, shape=shape), explicit=explicit, channels_first=channels_first)
    (tmp_path / "LICENSE").write_text("Creative Commons Attribution")
    (tmp_path / "._1-00000.dcm").write_bytes(b"\0\5\26\7")
    assert holds_measurements(tmp_path)
    with caplog.at_level(logging.INFO):
        found = read_measurements(tmp_path)
    assert_sees_the_balls(found)
    assert found.are_views and not found.holds_counts and not caplog.text
    heights = found.raw.geometry.shifts_mm[1][:, 2]
    assert heights[0] == pytest.approx(-heights[-1]) and found.raw.geometry.is_helical


@pytest.mark.parametrize("position", ["HFS", "FFS"])
def test_a_siemens_body_is_not_mirrored(tmp_path, position):
    write(tmp_path, PatientPosition=position, BodyPartExamined="ABDOMEN")
    assert_sees_the_balls(read_measurements(tmp_path))


def test_ge_has_z_towards_the_head_and_counts_its_central_channel_from_the_other_end(tmp_path):
    stored = setting(0x70311033, [SMALL.channels - SMALL.central[0], SMALL.central[1]])
    write(tmp_path, axes=GE, Manufacturer="GE MEDICAL SYSTEMS", PatientPosition="FFS", edit=stored)
    assert_sees_the_balls(read_measurements(tmp_path))


@pytest.mark.parametrize(
    "attributes",
    [
        {"PatientPosition": "HFP"},
        {"PatientPosition": "FFDL"},
        {"PatientPosition": ""},
        {"BodyPartExamined": "HEAD"},
        {"Manufacturer": "GE", "PatientPosition": "HFS"},
        {"Manufacturer": "Philips", "PatientPosition": "FFS"},
    ],
)
def test_an_unsettled_side_stops_and_names_the_option(tmp_path, attributes):
    write(tmp_path, **attributes)
    with pytest.raises(InputError, match="give --patient-axes"):
        read_measurements(tmp_path)
    assert read_measurements(tmp_path, allow_gaps=True).stack.shape == (6, VIEWS, 40)


@pytest.mark.parametrize("plane", ["LA", "LP", "RA", "RP", "AL", "AR", "PL", "pr"])
@pytest.mark.parametrize("z", "SI")
def test_stated_axes_place_the_patient(tmp_path, plane, z):
    axes = np.array([LPS[letter] for letter in plane.upper() + z])
    write(tmp_path, axes=axes, PatientPosition="HFP")
    assert_sees_the_balls(read_measurements(tmp_path, patient_axes=plane + z))


def test_stated_axes_outrank_known_ones_and_must_be_three(tmp_path):
    write(tmp_path, axes=np.diag([1, -1, 1]))
    assert_sees_the_balls(read_measurements(tmp_path, patient_axes="LAS"))
    with pytest.raises(InputError, match="cannot be 'LRS'"):
        read_measurements(tmp_path, patient_axes="LRS")


def test_an_axial_scan_with_a_fixed_spot_is_a_plain_orbit(tmp_path):
    write(tmp_path, shifts=None, z0=np.full(VIEWS, 100.0), edit=setting(0x7033100C, None))
    found = read_measurements(tmp_path)
    assert_sees_the_balls(found)
    cone = found.raw.geometry.cone
    assert (cone.source_shifts_mm, cone.detector_shifts_mm, found.raw.photons) == ((), (), None)


def test_only_the_views_asked_for_are_read(tmp_path):
    photons = 1e4 * np.outer(np.arange(1, VIEWS + 1), np.arange(1, SMALL.channels + 1))
    paths = write(tmp_path, photons=photons)
    found = read_measurements(tmp_path)
    whole = np.asarray(found.stack)
    for path in paths[:3] + paths[5:]:
        path.unlink()
    np.testing.assert_array_equal(found.stack.select_lines([4, 3]), whole[:, [4, 3]])
    np.testing.assert_allclose(found.raw.photons.select_lines([4, 3]), [photons[[4, 3]]])
    with pytest.raises(InputError, match="does not exist"):
        found.stack[0]


def test_the_patient_and_water_are_kept_and_a_lacking_frame_is_made_the_same_each_time(tmp_path):
    write(tmp_path, water_per_mm=0.0205, edit=setting("FrameOfReferenceUID", None))
    raw = read_measurements(tmp_path).raw
    header = Dataset.from_json(raw.header)
    assert (header.PatientName, raw.water_attenuation_per_mm) == ("Doe^Jane", 0.0205)
    assert (
        header.FrameOfReferenceUID.is_valid and raw.header == read_measurements(tmp_path).raw.header
    )


@pytest.mark.parametrize(
    ("edit", "flag", "option"),
    [
        (setting(0x70391003, "NO"), "--water-correction", "water_correction"),
        (setting(0x70391008, "NO"), "--scatter-correction", "scatter_correction"),
        (setting(0x70411001, "0.192"), "--water-attenuation", "water_attenuation_per_mm"),
    ],
)
def test_what_would_shift_the_hu_stops_until_its_option_is_given(tmp_path, edit, flag, option):
    write(tmp_path, edit=edit)
    with pytest.raises(InputError, match=flag):
        read_measurements(tmp_path, given=["views"])
    assert_sees_the_balls(read_measurements(tmp_path, given=[option]))


@pytest.mark.parametrize(
    "edit", [setting(0x70331065, None, only=4), setting(0x70331065, [0.0] * SMALL.channels)]
)
def test_photon_statistics_with_gaps_are_left_out(tmp_path, edit):
    write(tmp_path, photons=1e5, edit=edit)
    assert read_measurements(tmp_path).raw.photons is None


def deflate(dataset, view):
    dataset.file_meta.TransferSyntaxUID = uid.DeflatedExplicitVRLittleEndian


@pytest.mark.parametrize(
    ("edit", "cause"),
    [
        (setting("InstanceNumber", 3, only=5), "duplicates of view 3"),
        (setting("InstanceNumber", 20, only=5), "missing between .* 5 and 7"),
        (setting("InstanceNumber", None, only=5), "lacks its instance number"),
        (setting("SeriesInstanceUID", "1.2.3", only=5), "several series"),
        (setting(0x70331063, 2, only=5), "spectra"),
        (setting(0x7029100B, "SPHERICAL"), "spherical"),
        (setting(0x70391009, "NO"), "log was not taken"),
        (setting(0x70391006, "NO"), "flat field was not applied"),
        (setting(0x70311001, None, only=5), r"lacks its angle \(7031,1001\)"),
        (setting(0x7033100C, None), "lacks its axial shift"),
        (setting(0x70291002, 11.0, only=5), "channel width is 12 in .* but 11"),
        (setting(0x70291010, 5), "5 rows and 40 channels"),
        (setting("PixelData", bytes(100), only=5), "does not hold one view"),
        (deflate, "compressed"),
    ],
)
def test_what_is_not_one_whole_scan_is_refused_by_name(tmp_path, edit, cause):
    write(tmp_path, edit=edit)
    with pytest.raises(InputError, match=cause) as refusal:
        read_measurements(tmp_path)
    assert "Doe" not in str(refusal.value)


@pytest.mark.parametrize("kept", [0, 100, 200, 500, 900, -10])
def test_a_last_file_that_is_cut_short_is_named(tmp_path, kept):
    last = write(tmp_path)[-1]
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{last.name} is cut short"):
        read_measurements(tmp_path)


def test_inspect_describes_the_scan_and_not_the_patient(tmp_path, run):
    write(tmp_path, photons=2e5)
    facts = ctrecon.inspect(tmp_path).rows[0]
    assert (facts["views"], facts["views a turn"], facts["pitch"]) == (12, "8", "0.76")
    assert facts["length mm"] == "27.5, from z = -100.0 to -127.5"
    assert facts["focal spot"] == "flying, 4.8 mm across and 3 mm along z"
    code, out, err = run("inspect", tmp_path)
    assert code == 0 and "DICOM-CT-PD" in out and "0.0192" in out and "Doe" not in out + err
