import logging
from dataclasses import replace

import numpy as np
import pytest
from pydicom import Dataset, uid

import ctrecon
from ctrecon.errors import InputError
from ctrecon.io.scans.views import holds_views, read_views
from tests.ct_pd import SMALL, chords, flying_spot, helix, project_spheres, write_ct_pd
from tests.io.scans.rays import ends

VIEWS, CENTER, RADIUS, MU = 12, (40.0, -25.0, 108.0), 45.0, 0.02
PHI0, Z0 = helix(VIEWS, 8, 20.0)
SPOT = flying_spot(VIEWS, dphi=0.004, dz_mm=-3.0)


def write(folder, scanner=SMALL, shifts=SPOT, z0=Z0, **options):
    lines = project_spheres([(CENTER, RADIUS, MU)], PHI0, z0, shifts, scanner)
    return write_ct_pd(folder, lines, PHI0, z0, shifts, scanner, **options)


def assert_sees_the_ball(found, left, back, head):
    """At that place in DICOM's patient coordinates."""
    origin = found.raw.origin
    axes = np.array([origin.row_direction, np.negative(origin.column_direction), origin.normal])
    center = axes @ (np.array([left, back, head]) - origin.center_mm)
    ours = MU * chords(*ends(found.raw.geometry), center, RADIUS)
    assert ours.max() > 1
    np.testing.assert_allclose(np.asarray(found.stack), ours, atol=2e-3)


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
def test_a_ball_lies_where_it_was_in_the_patient(tmp_path, caplog, explicit, channels_first, shape):
    write(tmp_path, replace(SMALL, shape=shape), explicit=explicit, channels_first=channels_first)
    (tmp_path / "LICENSE").write_text("Creative Commons Attribution")
    (tmp_path / "._1-00000.dcm").write_bytes(b"\0\5\26\7")
    assert holds_views(tmp_path)
    with caplog.at_level(logging.INFO):
        found = read_views(tmp_path)
    assert_sees_the_ball(found, 40, 25, -108)
    assert found.are_views and not found.holds_counts and not caplog.text
    heights = found.raw.geometry.shifts_mm[1][:, 2]
    assert heights[0] == pytest.approx(-heights[-1]) and found.raw.geometry.is_helical


@pytest.mark.parametrize(
    ("position", "place"),
    [
        ("FFS", (-40, 25, 108)),  # as PyTomography found against a scanner's own images
        ("HFP", (-40, -25, -108)),
        ("FFP", (40, -25, 108)),
        ("HFDR", (-25, 40, -108)),
        ("FFDL", (25, 40, 108)),
        ("", (40, 25, -108)),
    ],
)
def test_other_positions_are_turned_and_said_to_be_unverified(tmp_path, caplog, position, place):
    write(tmp_path, PatientPosition=position)
    assert_sees_the_ball(read_views(tmp_path), *place)
    assert "unverified" in caplog.text and "Doe" not in caplog.text


def test_ge_counts_the_central_channel_from_the_other_end(tmp_path, caplog):
    stored = [SMALL.channels - SMALL.central[0], SMALL.central[1]]
    write(tmp_path, Manufacturer="GE MEDICAL SYSTEMS", edit=setting(0x70311033, stored))
    assert_sees_the_ball(read_views(tmp_path), 40, 25, -108)
    assert "unverified" in caplog.text


def test_an_axial_scan_with_a_fixed_spot_is_a_plain_orbit(tmp_path):
    write(tmp_path, shifts=None, z0=np.full(VIEWS, 100.0), edit=setting(0x7033100C, None))
    found = read_views(tmp_path)
    assert_sees_the_ball(found, 40, 25, -108)
    cone = found.raw.geometry.cone
    assert (cone.source_shifts_mm, cone.detector_shifts_mm, found.raw.photons) == ((), (), None)


def test_only_the_views_asked_for_are_read(tmp_path):
    photons = 1e4 * np.outer(np.arange(1, VIEWS + 1), np.arange(1, SMALL.channels + 1))
    paths = write(tmp_path, photons=photons)
    found = read_views(tmp_path)
    whole = np.asarray(found.stack)
    for path in paths[:3] + paths[5:]:
        path.unlink()
    np.testing.assert_array_equal(found.stack.select_lines([4, 3]), whole[:, [4, 3]])
    np.testing.assert_allclose(found.raw.photons.select_lines([4, 3]), [photons[[4, 3], ::-1]])
    with pytest.raises(InputError, match="does not exist"):
        found.stack[0]


def test_the_patient_and_water_are_kept_and_a_lacking_frame_is_made_the_same_each_time(tmp_path):
    write(tmp_path, water_per_mm=0.0205, edit=setting("FrameOfReferenceUID", None))
    raw = read_views(tmp_path).raw
    header = Dataset.from_json(raw.header)
    assert (header.PatientName, raw.water_attenuation_per_mm) == ("Doe^Jane", 0.0205)
    assert header.FrameOfReferenceUID.is_valid and raw.header == read_views(tmp_path).raw.header


@pytest.mark.parametrize(
    ("edit", "warning"),
    [
        (setting(0x70391008, "NO"), "not corrected for scatter"),
        (setting(0x70411001, "0.192"), "cannot be per mm"),
        (setting(0x70331065, None, only=4), "photon statistics"),
        (setting(0x70331065, [0.0] * SMALL.channels), "photon statistics"),
    ],
)
def test_doubtful_files_are_read_with_a_warning(tmp_path, caplog, edit, warning):
    write(tmp_path, photons=1e5, edit=edit)
    read_views(tmp_path)
    assert warning in caplog.text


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
        read_views(tmp_path)
    assert "Doe" not in str(refusal.value)


@pytest.mark.parametrize("kept", [0, 100, 200, 500, 900, -10])
def test_a_last_file_that_is_cut_short_is_named(tmp_path, kept):
    last = write(tmp_path)[-1]
    last.write_bytes(last.read_bytes()[:kept])
    with pytest.raises(InputError, match=f"{last.name} is cut short"):
        read_views(tmp_path)


def test_inspect_describes_the_scan_and_not_the_patient(tmp_path, run):
    write(tmp_path, photons=2e5)
    facts = ctrecon.inspect(tmp_path).rows[0]
    assert (facts["views"], facts["views a turn"], facts["pitch"]) == (12, "8", "0.76")
    assert facts["length mm"] == "27.5, from z = -100.0 to -127.5"
    assert facts["focal spot"] == "flying, 4.8 mm across and 3 mm along z"
    code, out, err = run("inspect", tmp_path)
    assert code == 0 and "DICOM-CT-PD" in out and "0.0192" in out and "Doe" not in out + err
