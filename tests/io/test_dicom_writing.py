import json
import shutil
from dataclasses import asdict, replace

import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose
from pydicom import pixels, uid

import ctrecon
from ctrecon.grids import ImageGrid
from ctrecon.io.images import dicom
from ctrecon.io.images.dicom import deidentify
from ctrecon.io.images.series_files import is_series_folder, read_series, write_series
from ctrecon.provenance import EXPECTED_ERROR, Provenance
from ctrecon.series import Series, Stack, axial_planes
from tests.dicom_builders import (
    IDENTITY,
    PYDICOM_DATA,
    TEST_FILES,
    base_hu,
    convert,
    ct_slice,
    enhanced_ct,
    make_uid,
    oriented_slices,
    read_with_itk,
    save,
    validator_errors,
    voxel_places,
    write_base,
)

HU = base_hu(3, (12, 16))
COS, SIN = np.cos(0.3), np.sin(0.3)
PLACEMENTS = {
    "tilted": ([1, 0, 0, 0, COS, -SIN], [0, 0, 2]),
    "oblique": ([COS, SIN, 0, -SIN * COS, COS * COS, SIN], [SIN * SIN, -SIN * COS, COS]),
    "prone": ([-1, 0, 0, 0, -1, 0], [0, 0, 2]),
    "feet first": ([-1, 0, 0, 0, 1, 0], [0, 0, -2]),
    "coronal": ([1, 0, 0, 0, 0, -1], [0, 3, 0]),
}


def written(series, folder, method="mcg", deviation=False):
    made = Provenance("1", method={"method": method}, map_kind=EXPECTED_ERROR * deviation)
    write_series(replace(series, provenance=made), folder)
    return [pydicom.dcmread(path) for path in sorted(folder.iterdir())]


def bare(values, units="hu"):
    grid = ImageGrid(*values.shape[1:], 1 / 3, 1 / 7)
    return Series(Stack.of(values), grid, axial_planes(len(values), 1 / 3), units=units)


def check_with_outside_judges(series, folder):
    written(series, folder)
    assert validator_errors(folder) == []
    values, places = read_with_itk(folder)
    assert_allclose(values, series.images, atol=0.5)
    assert_allclose(places, voxel_places(series), atol=0.01)


@pytest.fixture
def base(tmp_path):
    write_base(tmp_path / "in", HU)
    return read_series(tmp_path / "in")


@pytest.mark.parametrize("placement", PLACEMENTS)
def test_each_slice_keeps_its_sources_geometry(tmp_path, placement):
    source = save(oriented_slices(HU, *PLACEMENTS[placement]), tmp_path / "in")
    check_with_outside_judges(read_series(source), tmp_path / "out")
    for ours, theirs in zip(read_with_itk(tmp_path / "out"), read_with_itk(source), strict=True):
        assert_allclose(ours, theirs, atol=1e-4)


@pytest.mark.parametrize(
    "name",
    ["CT_small.dcm", "693_J2KI.dcm", "J2K_pixelrep_mismatch.dcm", "dicomdirtests/77654033/CT2"],
)
def test_output_from_files_that_others_wrote_is_valid(tmp_path, name):
    check_with_outside_judges(read_series(TEST_FILES / name), tmp_path / "out")


def test_output_from_the_real_series_is_valid(tmp_path, shared_data):
    series = read_series(shared_data / "ct" / "series-val").select([0, 1])
    check_with_outside_judges(series.reference(series.grid.resized(64)), tmp_path / "out")


@pytest.mark.parametrize("kind", ["enhanced", "headless", "nifti", "npy", "h5", "deidentified"])
def test_output_from_every_other_source_is_valid(tmp_path, base, kind):
    path = tmp_path / "in"
    if kind == "enhanced":
        path = save([enhanced_ct(HU, [2, 0, 1])], tmp_path / "enhanced")
    elif kind == "headless":
        convert(path, "dcmconv", "-F", "+ti")
    elif kind == "nifti":
        nibabel.Nifti1Image(HU, np.diag([0.7, 0.9, 3, 1])).to_filename(path := tmp_path / "a.nii")
    elif kind == "npy":
        np.save(path := tmp_path / "a.npy", HU)
    elif kind == "h5":
        write_series(base, path := tmp_path / "a.h5")
    series = read_series(path, pixel_size_mm=1 / 3 if kind == "npy" else None)
    series = deidentify(series) if kind == "deidentified" else series
    check_with_outside_judges(series, tmp_path / "out")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sloppy_source_still_gives_valid_output(tmp_path):
    sloppy = {
        "PatientSex": "U",
        "PatientAge": "67",
        "StudyDate": "2024.02.29",
        "StudyTime": "10:15:00",
        "StudyID": "x" * 40,
        "StudyInstanceUID": "hashed-by-an-anonymiser",
        "FrameOfReferenceUID": None,
        "PatientIdentityRemoved": "YES",
        "KVP": "120.00000000000001",
    }
    write_base(tmp_path / "in", HU, **sloppy)
    text = "é\\\n" * 700
    files = written(read_series(tmp_path / "in"), tmp_path / "o", method=text)
    assert validator_errors(tmp_path / "o") == []
    assert (files[0].StudyDate, files[0].KVP) == ("20240229", None)


def test_the_output_is_a_new_derived_series_in_the_same_study(tmp_path):
    source = ct_slice(HU[0], InstitutionName="General", LossyImageCompression="01")
    source.add_new("PixelPaddingValue", "SS", -2000)
    source.private_block(0x0009, "VENDOR", create=True).add_new(1, "LO", "secret")
    series = read_series(save([ct_slice(HU[1], -2), source], tmp_path / "in"))
    first, second = written(series, tmp_path / "a")
    again, _ = written(series, tmp_path / "b")
    assert second.SOPClassUID == uid.CTImageStorage
    assert second.file_meta.TransferSyntaxUID == uid.ExplicitVRLittleEndian
    assert second.ImageType == ["DERIVED", "SECONDARY", "AXIAL"]
    for keyword in [*IDENTITY, "StudyInstanceUID", "FrameOfReferenceUID", "StudyDate"]:
        assert second[keyword].value == source[keyword].value
    assert first.SeriesInstanceUID == second.SeriesInstanceUID
    assert len({file.SeriesInstanceUID for file in (first, again, source)}) == 3
    assert len({file.SOPInstanceUID for file in (first, second, again, source)}) == 4
    assert "research" in second.SeriesDescription.lower()
    assert second.DerivationDescription == "ctrecon 1; method mcg"
    (reference,) = second.SourceImageSequence
    assert reference.ReferencedSOPInstanceUID == source.SOPInstanceUID
    assert "ReferencedFrameNumber" not in reference
    assert reference.PurposeOfReferenceCodeSequence[0].CodeValue == "121322"
    assert first.LossyImageCompression == second.LossyImageCompression == "01"
    assert all(
        name in second for name in ["KVP", "AcquisitionNumber", "PositionReferenceIndicator"]
    )
    assert not any(name in second for name in ["PixelPaddingValue", "InstitutionName", 0x00091001])


@pytest.mark.parametrize("words", ["SIMULATED mcg 18 views", "SIMULATED " + "é" * 60 + " research"])
def test_the_description_starts_with_the_callers_words(tmp_path, base, words):
    description = written(base, tmp_path / "out", method=words)[0].SeriesDescription
    assert description.startswith(words[:22])
    assert "research" in description and len(description.encode()) <= 64


def test_each_run_has_a_series_number_of_its_own(tmp_path, base):
    runs = [{file.SeriesNumber for file in written(base, tmp_path / name)} for name in "ab"]
    assert [len(numbers) for numbers in runs] == [1, 1]
    assert runs[0] != runs[1]


def test_an_enhanced_source_is_referenced_by_frame_through_every_file(tmp_path):
    source = save([enhanced_ct(HU, [2, 0, 1])], tmp_path / "in")
    scan = ctrecon.simulate(source, views=2, out=tmp_path / "scan.h5")
    write_series(deidentify(scan.placement()), tmp_path / "a.h5")
    files = written(read_series(tmp_path / "a.h5"), tmp_path / "out")
    assert [file.SourceImageSequence[0].ReferencedFrameNumber for file in files] == [2, 3, 1]


def test_series_with_no_study_share_one_only_if_they_are_given_it(tmp_path):
    shared = dicom.with_study(bare(HU))
    files = [written(series, tmp_path / "out")[0] for series in (shared, shared, bare(HU))]
    for keyword in ("PatientID", "StudyInstanceUID", "FrameOfReferenceUID"):
        assert files[0].get(keyword) == files[1].get(keyword) != files[2].get(keyword)


def test_names_in_other_character_sets_survive(tmp_path):
    japanese = pydicom.dcmread(PYDICOM_DATA / "charset_files" / "chrH31.dcm")
    cases = [("ISO_IR 100", "Müller^Jörg"), (japanese.SpecificCharacterSet, japanese.PatientName)]
    for charset, name in cases:
        write_base(tmp_path / "in", HU[:1], SpecificCharacterSet=charset, PatientName=name)
        series = read_series(tmp_path / "in")
        stored = replace(series, header=json.loads(json.dumps(series.header)))
        assert str(written(stored, tmp_path / "out")[0].PatientName) == str(name)
        assert validator_errors(tmp_path / "out") == []


@pytest.mark.parametrize(
    ("highest", "error"), [(3071.49, 0.5), (32767.4, 0.5), (55000, 0.5), (100_000, 1)]
)
def test_values_are_rounded_and_never_clipped(tmp_path, highest, error):
    series = bare(np.array([[[-2000.4, -0.6, 0.6]], [[-1000, 40, highest]]]))
    files = written(series, tmp_path / "out")
    assert len({(file.RescaleSlope, file.RescaleIntercept) for file in files}) == 1
    assert validator_errors(tmp_path / "out") == []
    for values in (read_series(tmp_path / "out").images, read_with_itk(tmp_path / "out")[0]):
        assert_allclose(values, series.images, rtol=0, atol=error)


def test_decimal_strings_hold_at_most_16_characters(tmp_path):
    series = bare(HU * -1.234567e-13, "attenuation")
    planes = tuple(replace(plane, center_mm=(-1e5 / 3, 1e-7 / 3, 0)) for plane in series.planes)
    for element in written(replace(series, planes=planes), tmp_path / "out")[0]:
        if element.VR == "DS" and element.VM:
            values = element.value if element.VM > 1 else [element.value]
            assert all(len(value.original_string) <= 16 for value in values)


def test_an_off_centre_disc_keeps_its_centroid_when_resized(tmp_path):
    rows, columns = np.indices((48, 64))
    disc = np.where(np.hypot(rows - 13, columns - 41) < 8, 1000.0, 0.0)
    source = save(oriented_slices([disc], *PLACEMENTS["oblique"]), tmp_path / "in")
    series = read_series(source)
    written(series.reference(series.grid.resized(32)), tmp_path / "out")
    before, after = (
        np.tensordot(values / values.sum(), places, 3)
        for values, places in map(read_with_itk, (source, tmp_path / "out"))
    )
    assert_allclose(after, before, atol=0.02)


@pytest.mark.parametrize(
    ("peak", "units", "deviation"),
    [
        (40, "hu", True),
        (0.03, "attenuation", False),
        (1e-9, "attenuation", False),
        (1e7, "attenuation", True),
    ],
)
def test_other_quantities_keep_their_precision_and_are_marked(
    tmp_path, caplog, peak, units, deviation
):
    values = np.abs(HU) / 2000 * peak
    values[0] = 0
    files = written(bare(values, units), tmp_path / "out", deviation=deviation)
    assert {file.RescaleType for file in files} == {"US"}
    assert validator_errors(tmp_path / "out") == []
    series = read_series(tmp_path / "out")
    assert series.units == units
    assert not caplog.text
    assert_allclose(series.images, values, atol=peak * 2e-5)
    assert_allclose(read_with_itk(tmp_path / "out")[0], values, atol=peak * 2e-5)


@pytest.mark.parametrize(("peak", "units"), [(0.03, "attenuation"), (0.5, "hu"), (40, "hu")])
def test_a_map_opens_in_one_window_that_fits_its_values(tmp_path, peak, units):
    values = np.linspace(0, peak, 800).reshape(2, 20, 20)
    values[1, -1, -1] *= 50  # metal
    files = written(bare(values, units), tmp_path / "out", deviation=units == "hu")
    assert len({(file.WindowCenter, file.WindowWidth) for file in files}) == 1
    greys = []
    for file in files:
        stored = pixels.apply_modality_lut(file.pixel_array, file)
        black, white = pixels.apply_windowing(np.array([-1e9, 1e9]), file)
        greys.append((pixels.apply_windowing(stored, file) - black) / (white - black))
    assert_allclose(greys, (values / peak).clip(max=1), atol=0.01)


def test_deidentify_leaves_no_name_date_text_or_uid(tmp_path, base):
    clean = deidentify(base)
    files = written(clean, tmp_path / "out")
    everything = json.dumps([clean.header, [asdict(plane) for plane in clean.planes]]).encode()
    everything += b"".join(path.read_bytes() for path in (tmp_path / "out").iterdir())
    uids = [make_uid("study"), make_uid("frame"), *(plane.source_uid for plane in base.planes)]
    for secret in [*IDENTITY.values(), "20240229", "Follow-up", *uids]:
        assert secret.encode() not in everything
    assert files[0].PatientIdentityRemoved == "YES"
    assert not [element for element in files[0] if element.VR in ("DA", "TM") and element.value]


def test_deidentified_series_of_one_study_still_file_together(tmp_path, base):
    write_base(tmp_path / "same", HU, SeriesInstanceUID=make_uid(2))
    write_base(tmp_path / "other", HU, StudyInstanceUID=make_uid(3))
    clean, same, other = (deidentify(read_series(tmp_path / n)) for n in ["in", "same", "other"])
    assert clean.header == same.header != other.header
    assert clean.planes == deidentify(base).planes == deidentify(clean).planes


def test_only_a_folder_of_one_of_our_series_is_a_series_folder(tmp_path, base):
    out = tmp_path / "out"
    written(base, out)
    written(base, tmp_path / "second")
    assert is_series_folder(out)
    strangers = {
        "notes.txt": TEST_FILES / "README.txt",
        "slice-000007.dcm": tmp_path / "in" / "0.dcm",
        "slice-000008.dcm": tmp_path / "second" / "slice-000001.dcm",
        "slice-000009.dcm": TEST_FILES / "README.txt",
    }
    for name, source in strangers.items():
        shutil.copy(source, out / name)
        assert not is_series_folder(out)
        (out / name).unlink()
    (out / "folder").mkdir()
    for path in [out, out / "folder", tmp_path / "in", tmp_path / "none", out / "slice-000001.dcm"]:
        assert not is_series_folder(path)
