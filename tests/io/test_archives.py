"""CT images as archives, anonymisers and converters leave them."""

import imagecodecs
import nibabel
import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import encaps, uid
from scipy.spatial.transform import Rotation

import ctrecon
from ctrecon.errors import InputError
from ctrecon.io.images.dicom import deidentify, find_series
from ctrecon.io.images.series_files import read_series, write_series
from tests.dicom_builders import (
    base_hu,
    convert,
    ct_slice,
    ct_slices,
    enhanced_ct,
    item,
    make_uid,
    save,
    validator_errors,
    voxel_places,
    write_base,
)
from tests.io.reading_support import HU, OTHER_HU, hu_of, zipped
from tests.phantoms import body_hu

BODY = body_hu(1, 64)[0]
STORED = (BODY + 1024).astype("u2")
TWELVE_BITS = {"BitsStored": 12, "HighBit": 11, "PixelRepresentation": 0}


def write(series, path):
    write_series(series, path)
    return path


def derived(source, out):
    return pydicom.dcmread(next(write(read_series(source), out).iterdir()))


def packed(stream, syntax, **tags):
    dataset = ct_slice(BODY, **TWELVE_BITS | tags)
    dataset.add_new("PixelData", "OB", encaps.encapsulate([bytes(stream)]))
    dataset.file_meta.TransferSyntaxUID = syntax
    return dataset


@pytest.mark.parametrize("name", ["out", "a.npy", "a.nii.gz", "a.nrrd", "a.h5"])
def test_the_extended_scale_survives_every_format(tmp_path, name):
    hu = (HU / 10).round() * 10
    hu[2, 3, 4:6] = 30_000, 50_000
    write_base(tmp_path / "in", hu, RescaleSlope=10, RescaleIntercept=-10240, PixelRepresentation=0)
    out = write(read_series(tmp_path / "in"), tmp_path / name)
    assert_array_equal(hu_of(out, pixel_size_mm=1), hu)
    assert ctrecon.evaluate(out, tmp_path / "in").mean.rmse_hu == 0


def test_a_reference_is_clipped_unless_it_is_told_otherwise(tmp_path):
    write_base(tmp_path, np.full((1, 4, 4), 30_000))
    series = read_series(tmp_path)
    assert series.reference().images[0].max() == 3071
    assert series.reference(max_hu=np.inf).images[0].max() == 30_000


PHASE_TAGS = {
    "cardiac": lambda phase, beat: {"NominalPercentageOfCardiacPhase": (40, 75)[phase]},
    "respiratory": lambda phase, beat: {"NominalPercentageOfRespiratoryPhase": (0, 50)[phase]},
    "numbered beats": lambda phase, beat: {
        "TemporalPositionIdentifier": phase + 1,
        "AcquisitionNumber": beat,
    },
    "trigger time": lambda phase, beat: {"TriggerTime": (400, 750)[phase] * (1 + beat / 20)},
    "comment": lambda phase, beat: {"ImageComments": f"{60 + beat}bpm, {(40, 75)[phase]}%, 83ms"},
    "scan options": lambda phase, beat: {"ScanOptions": ["XOP", f"TP{(40, 75)[phase]}PC0600"]},
}


@pytest.mark.parametrize("count", [5, 4], ids=["whole", "a slice lost"])
@pytest.mark.parametrize("tags", PHASE_TAGS)
def test_tags_that_name_a_phase_outrank_times(tmp_path, tags, count):
    slices = []
    for phase, hu in enumerate([HU, OTHER_HU[:count]]):
        for index, image in enumerate(hu):
            beat = index // 2
            time = f"09000{beat}.{phase ^ (beat % 2)}"  # the order turns with each beat
            named = PHASE_TAGS[tags](phase, beat)
            slices.append(ct_slice(image, 2 * index, AcquisitionTime=time, **named))
    first, second = find_series(save(slices, tmp_path)).series
    assert_array_equal(first.load().images, HU)
    assert_array_equal(second.load().images, OTHER_HU[:count])


def test_phases_of_an_enhanced_file_are_told_apart_and_named(tmp_path):
    dataset = enhanced_ct(np.stack([HU[0], OTHER_HU[0], OTHER_HU[1], HU[1]]), range(4))
    frames = zip(dataset.PerFrameFunctionalGroupsSequence, [40, 75, 75, 40], strict=True)
    for index, (groups, percent) in enumerate(frames):
        groups.PlanePositionSequence[0].ImagePositionPatient[2] = index // 2
        groups.CardiacSynchronizationSequence = [item(NominalPercentageOfCardiacPhase=percent)]
    assert "phase 75 %" in find_series(save([dataset], tmp_path)).series[1].description
    assert_array_equal(hu_of(tmp_path, series=2), OTHER_HU[:2])


def test_one_phase_whose_trigger_time_wanders_is_one_series(tmp_path, caplog):
    slices = [ct_slice(HU[i], 2 * i, TriggerTime=750 + 9 * (i % 2)) for i in range(5)]
    assert_array_equal(hu_of(save(slices, tmp_path)), HU)
    assert not caplog.text


@pytest.mark.parametrize(
    "change",
    [np.diag([1, 1, 4 / 3, 1]), np.eye(4) + 5 * np.eye(4, k=3)],
    ids=["spacing", "origin"],
)
def test_a_nifti_whose_two_affines_disagree_is_warned_of_with_both(tmp_path, caplog, change):
    image = nibabel.Nifti1Image(HU.T, np.diag([-0.5, -0.5, 3, 1]))
    image.set_qform(image.affine, 1)
    image.set_sform(image.affine @ change, 1)
    image.to_filename(tmp_path / "a.nii")
    assert read_series(tmp_path / "a.nii").planes[0].thickness_mm == 3 * change[2, 2]
    sform, qform = caplog.text.split("qform")
    assert "sform, which is used" in sform
    assert "[-0.5 0 0 0; 0 -0.5 0 0; 0 0 3 0]" in qform
    assert "[-0.5 0 0 0; 0 -0.5 0 0; 0 0 3 0]" not in sform


def test_a_nifti_whose_two_affines_are_mirrored_needs_an_orientation(tmp_path):
    image = nibabel.Nifti1Image(HU.T, np.diag([0.5, -0.5, 3, 1]))
    image.set_qform(np.diag([-0.5, -0.5, 3, 1]), 1)
    image.set_sform(np.diag([0.5, -0.5, 3, 1]), 1)
    image.to_filename(path := tmp_path / "a.nii")
    with pytest.raises(InputError, match=r"--orientation RPS for its sform.* LPS for its qform"):
        read_series(path)
    assert_array_equal(hu_of(path, orientation="LPS"), HU)
    assert_array_equal(hu_of(path, orientation="RPS"), HU[..., ::-1])


def test_two_affines_that_differ_by_rounding_draw_no_warning(tmp_path, caplog):
    for angle in np.geomspace(1e-5, 1, 20):
        turn = Rotation.from_rotvec([angle, 0, np.pi - angle]).as_matrix()
        image = nibabel.Nifti1Image(HU.T, nibabel.affines.from_matvec(0.7 * turn, [170.3, 9, -812]))
        image.set_qform(image.affine, 1)
        image.to_filename(tmp_path / "a.nii")
        read_series(tmp_path / "a.nii")
    assert not caplog.text


def test_12_bit_jpeg_is_decoded_and_half_of_it_refused(tmp_path):
    stream = imagecodecs.jpeg8_encode(STORED, level=98, bitspersample=12)
    assert_allclose(hu_of(save([packed(stream, uid.JPEGExtended12Bit)], tmp_path))[0], BODY, atol=6)
    half = bytes(stream[: len(stream) // 2]) + b"\xff\xd9"
    with pytest.raises(InputError, match="cannot be decoded"):
        hu_of(save([packed(half, uid.JPEGExtended12Bit)], tmp_path))


@pytest.mark.parametrize("tags", [TWELVE_BITS, {"RescaleIntercept": 0}])
def test_12_bit_jpeg_that_dcmtk_wrote(tmp_path, tags):
    write_base(tmp_path, body_hu(2, 64), **tags)
    convert(tmp_path, "dcmcjpeg", "+ee", "+q", "98")
    assert_allclose(hu_of(tmp_path), body_hu(2, 64), atol=6)


def jpeg_2000(**options):
    stream = imagecodecs.jpeg2k_encode(STORED, codecformat="j2k", bitspersample=12, **options)
    # Older encoders leave the rest of their buffer after the end marker.
    return b"".join(bytes(stream).partition(b"\xff\xd9")[:2])


@pytest.mark.parametrize(
    ("stream", "syntax", "flag"),
    [
        (jpeg_2000(level=50, reversible=False), uid.JPEG2000, "01"),
        (jpeg_2000(level=50, reversible=False), uid.JPEG2000Lossless, "01"),
        (jpeg_2000(level=50, reversible=True), uid.JPEG2000, None),
        (jpeg_2000(reversible=True), uid.JPEG2000Lossless, "00"),
        (imagecodecs.jpegls_encode(STORED, level=2), uid.JPEGLSLossless, "01"),
        (imagecodecs.jpegls_encode(STORED), uid.JPEGLSLossless, "00"),
        (imagecodecs.jpeg8_encode(STORED, lossless=True, bitspersample=12), uid.JPEGLossless, "00"),
    ],
    ids=range(7),
)
def test_the_output_claims_no_loss_only_if_the_stream_has_none(tmp_path, stream, syntax, flag):
    source = save([packed(stream, syntax, LossyImageCompression="00")], tmp_path / "in")
    assert derived(zipped(source), tmp_path / "out").get("LossyImageCompression") == flag


@pytest.mark.parametrize(
    ("shape", "spare"), [((16, 16), bytes(128)), ((16, 16), b"\xff" * 32), ((12, 20), bytes(128))]
)
def test_spare_bytes_after_the_pixels_are_ignored(tmp_path, shape, spare):
    slices = ct_slices(hu := base_hu(2, shape))
    for dataset in slices:
        dataset.PixelData += spare
    assert_array_equal(hu_of(save(slices, tmp_path)), hu)


@pytest.mark.parametrize("tags", [{"Columns": 15}, {"Rows": 15}, {"Rows": 8, "Columns": 8}])
def test_a_wrong_matrix_is_not_taken_for_spare_bytes(tmp_path, tags):
    with pytest.raises(InputError, match="more pixels"):
        read_series(save([ct_slice(HU[0], **tags)], tmp_path))


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nrrd"])
@pytest.mark.parametrize(("step", "count", "tilt"), [(0.625, 4, 0), (0.3125, 9, 0), (1.25, 9, 0.3)])
def test_rounded_positions_give_an_even_volume(tmp_path, caplog, name, step, count, tilt):
    cos, sin, hu = round(np.cos(tilt), 6), round(np.sin(tilt), 6), base_hu(count)
    slices = ct_slices(hu, ImageOrientationPatient=[1, 0, 0, 0, cos, -sin])
    for index, dataset in enumerate(slices):
        dataset.ImagePositionPatient = [f"{step * index * part:.1f}" for part in (0, sin, cos)]
    source = read_series(save(slices, tmp_path / "in"))
    back = read_series(write(source, tmp_path / name))
    assert_allclose(np.diff([plane.height_mm for plane in back.planes]), step, atol=0.01)
    assert_allclose(voxel_places(back), voxel_places(source), atol=0.08)
    assert ctrecon.evaluate(back, source).mean.rmse_hu == 0
    assert not caplog.text
    with pytest.raises(InputError, match="unevenly spaced"):
        write(source.select([0, 1, 3]), tmp_path / name)


def with_own_uids(heights, tags=("SeriesInstanceUID",), **more):
    return [
        ct_slice(HU[i], z, **{tag: make_uid(tag, i) for tag in tags}, **more)
        for i, z in enumerate(heights)
    ]


@pytest.mark.parametrize(
    "tags",
    [["SeriesInstanceUID"], ["FrameOfReferenceUID"], ["SeriesInstanceUID", "StudyInstanceUID"]],
)
def test_slices_with_a_uid_each_are_joined_with_a_warning(tmp_path, caplog, tags):
    save(with_own_uids(range(0, 10, 2), tags), tmp_path, [f"{name}/x" for name in "caebd"])
    assert_array_equal(hu_of(tmp_path), HU)
    assert f"its own {' and '.join(tags)}" in caplog.text


@pytest.mark.parametrize("heights", [[0, 2], [0, 2, 6], [0, 0, 0], [0, 2, 2, 4]])
def test_slices_with_a_uid_each_and_no_even_places_give_an_error_with_the_tag(tmp_path, heights):
    with pytest.raises(InputError, match=r"--series.*its own SeriesInstanceUID"):
        read_series(save(with_own_uids(heights), tmp_path))


def test_joining_mixes_no_patients_and_hides_no_damage(tmp_path):
    save(with_own_uids([0, 2, 4], ["SeriesInstanceUID", "PatientID"]), tmp_path)
    assert len(find_series(tmp_path).series) == 3
    last = save(with_own_uids([0, 2, 4, 6]), tmp_path) / "3.dcm"
    last.write_bytes(last.read_bytes()[:-10])
    with pytest.raises(InputError, match=r"3\.dcm"):
        read_series(tmp_path)


NO_RESCALE = {"RescaleSlope": None, "RescaleIntercept": None}


def test_signed_pixels_with_no_rescale_are_hu_with_a_warning(tmp_path, caplog):
    write_base(tmp_path / "in", **NO_RESCALE)
    assert_array_equal(hu_of(tmp_path / "in"), HU)
    ctrecon.prepare(tmp_path / "in", out=tmp_path / "data.h5")
    assert caplog.text.count("taken as HU") == 2


def test_a_rescale_that_cannot_be_guessed_is_refused(tmp_path):
    unsigned = [ct_slice(HU[0] + 1024, PixelRepresentation=0, **NO_RESCALE)]
    for slices in (unsigned, [ct_slice(HU[1] + 1024, 2, **NO_RESCALE), ct_slice(HU[0])]):
        with pytest.raises(InputError, match=r"0\.dcm.*RescaleIntercept"):
            read_series(save(slices, tmp_path))


def mapping(units):
    codes = [item(CodeValue=units)]
    return {"RealWorldValueMappingSequence": [item(MeasurementUnitsCodeSequence=codes)]}


@pytest.mark.parametrize(
    "tags",
    [
        *({"RescaleType": u} for u in ["mg/ml", "MGML", "100ug/cm3", "mg I/mL", "Zeff", "%"]),
        *({"RescaleType": units} for units in ["HU_MOD", "1/mm", "Gy"]),
        {"RescaleType": "US", "ImageType": ["DERIVED", "SECONDARY", "AXIAL", "IODINE"]},
        {"RescaleType": "US"} | mapping("mg/cm3"),
    ],
)
def test_a_map_of_other_units_is_left_out(tmp_path, tags):
    save(ct_slices(HU) + ct_slices(OTHER_HU, **tags), tmp_path)
    assert_array_equal(hu_of(tmp_path), HU)
    with pytest.raises(InputError, match="not CT numbers"):
        read_series(tmp_path / "5.dcm")


@pytest.mark.parametrize(
    "tags",
    [
        {"RescaleType": "Houndsfield Unit"},
        {"RescaleType": "HU", "ImageType": ["DERIVED", "SECONDARY", "AXIAL", "VMI"]},
        mapping("[hnsf'U]"),
    ],
)
def test_other_spellings_of_hu_draw_no_warning(tmp_path, caplog, tags):
    write_base(tmp_path, **tags)
    assert_array_equal(hu_of(tmp_path), HU)
    assert not caplog.text


@pytest.mark.parametrize(("part", "coded"), [("ABDOMEN", False), ("KNEE", True)])
def test_an_animal_and_its_contrast_agent_are_kept(tmp_path, part, coded):
    kept = {
        "AnatomicalOrientationType": "QUADRUPED",
        "PatientSpeciesDescription": "Canis lupus familiaris",
        "ContrastBolusAgent": "Iodine",
        "BodyPartExamined": part,
    }
    codes = [item(CodeMeaning=kept["PatientSpeciesDescription"])]
    only_code = {"PatientSpeciesDescription": None, "PatientSpeciesCodeSequence": codes}
    write_base(tmp_path / "in", HU[:1], **kept | (only_code if coded else {}))
    output = derived(tmp_path / "in", tmp_path / "out")
    assert {keyword: output.get(keyword) for keyword in kept} == kept
    assert validator_errors(tmp_path / "out") == []
    clean = write(deidentify(read_series(tmp_path / "in")), tmp_path / "clean")
    assert pydicom.dcmread(next(clean.iterdir())).AnatomicalOrientationType == "QUADRUPED"
