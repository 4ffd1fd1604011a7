import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from pydicom import encaps, uid

from ctrecon.errors import InputError
from ctrecon.io.images.series_files import read_series, write_series
from ctrecon.io.models.dataset import Split, split_names
from ctrecon.workflows.prepare import prepare
from tests.dicom_builders import IDENTITY, base_hu, ct_slice, ct_slices, make_uid, save
from tests.low_dose import noisy_hu

RECIPES = Path(__file__).parents[2] / "data_prep"
AAPM_VARIANTS = {
    "full_3mm": "FD_3",
    "full_1mm": "FD_1",
    "quarter_3mm": "QD_3",
    "full_3mm_sharp": "FD_3_SHARP",
}


def add_series(folder, patient, value, slices=2, names=None, **tags):
    """A series whose slices are flat at `value`, `value` + 1, ..., so that they can be traced."""
    hu = value + np.arange(slices)[:, None, None] + np.zeros((8, 8))
    tags = {
        "PatientID": patient,
        "StudyInstanceUID": make_uid(patient),
        "SeriesInstanceUID": make_uid(folder),
    } | tags
    save(ct_slices(hu, **tags), folder, names)


def stored(path):
    """The value of each slice, by split."""
    splits = {name: Split(path, name) for name in split_names(path)}
    return {
        name: [int(split.image(index)[0, 0]) for index in range(len(split))]
        for name, split in splits.items()
    }


def recipe(folder, text):
    (folder / "recipe.toml").write_text(text)
    return folder / "recipe.toml"


def aapm_tree(root, layout="{patient}/{variant}/{name}_1.CT.0001.000{index}.IMA"):
    for patient in ["L067", "L096", "L333", "L506"]:
        for variant, code in AAPM_VARIANTS.items():
            name = f"{patient}_{code}"
            paths = [
                root / layout.format(patient=patient, variant=variant, name=name, index=index)
                for index in range(2)
            ]
            value = int(patient[1:]) if variant == "full_3mm" else -500
            tags = {"PatientID": "Anonymous", "PatientName": name}
            add_series(paths[0].parent, patient, value, 2, [path.name for path in paths], **tags)
    return root


@pytest.fixture
def hospital(tmp_path):
    for number in range(10):
        for visit in range(2):
            folder = tmp_path / "in" / f"visit{visit}" / str(number)
            study = make_uid(number, visit)
            add_series(folder, f"MRN47{number}", 100 * number + visit, 1, StudyInstanceUID=study)
    return tmp_path / "in"


@pytest.mark.parametrize(
    "layout",
    [
        "{patient}/{variant}/{name}_1.CT.0001.000{index}.IMA",
        "Training_Image_Data/{variant}/{patient}/{variant}/{index}.IMA",
    ],
)
def test_the_aapm_recipe_takes_full_dose_3_mm_and_holds_out_l506(tmp_path, layout):
    out = tmp_path / "aapm.h5"
    summary = prepare(aapm_tree(tmp_path / "in", layout), out=out, recipe=RECIPES / "aapm.toml")
    assert stored(out) == {"train": [67, 68, 96, 97], "val": [333, 334], "test": [506, 507]}
    assert summary.patients == {"train": 2, "val": 1, "test": 1}
    assert summary.slices == {"train": 4, "val": 2, "test": 2}
    assert len(summary.skipped) == 24
    assert Split(out, "train").grid(0).shape == (256, 256)
    assert Split(out, "train").grid(0).extent_mm == (6, 6)


def test_identical_patient_ids_are_refused_without_a_patient_pattern(tmp_path):
    with pytest.raises(InputError, match=r"same PatientID.*`patient`"):
        prepare(aapm_tree(tmp_path / "in"), out=tmp_path / "data.h5")
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_held_out_patient_must_be_there(tmp_path):
    shutil.rmtree(aapm_tree(tmp_path / "in") / "L506")
    with pytest.raises(InputError, match="test_patients"):
        prepare(tmp_path / "in", out=tmp_path / "data.h5", recipe=RECIPES / "aapm.toml")


def test_a_hospital_tree_is_split_by_patient_and_by_seed(tmp_path, hospital):
    def splits(seed, workers):
        out, settings = tmp_path / "data.h5", recipe(tmp_path, f"seed = {seed}")
        prepare(str(hospital), out=str(out), recipe=settings, overwrite=True, workers=workers)
        return stored(out)

    first = splits(0, workers=1)
    patients = {name: {value // 100 for value in values} for name, values in first.items()}
    assert {name: len(own) for name, own in patients.items()} == {"train": 8, "val": 1, "test": 1}
    assert set.union(*patients.values()) == set(range(10))
    assert splits(0, workers=3) == first != splits(1, workers=1)


def test_nothing_identifying_is_stored_or_shown(tmp_path, hospital):
    summary = prepare(hospital, out=tmp_path / "data.h5")
    content = (tmp_path / "data.h5").read_bytes() + str(summary).encode()
    for secret in [*IDENTITY.values(), "MRN47", "visit0", make_uid(0, 0)]:
        assert secret.encode() not in content


@pytest.mark.parametrize("zipped", [False, True])
def test_split_folders_are_the_splits_and_other_folders_are_listed(tmp_path, zipped):
    source = tmp_path / "ct"
    add_series(source / "train/b/1", "b", 30)
    add_series(source / "train/a/2", "a", 20)
    add_series(source / "train/a/1", "a", 10, names=["9.dcm", "0.dcm"])
    add_series(source / "val/c/1", "c", 40)
    add_series(source / "test/d/1", "d", 50)
    shutil.copytree(source / "test/d/1", source / "series")
    if zipped:
        source = shutil.make_archive(source, "zip", tmp_path, "ct")
    out, calls = tmp_path / "data.h5", []
    summary = prepare(
        source, out=out, recipe=RECIPES / "bundled.toml", progress=lambda *call: calls.append(call)
    )
    assert stored(out) == {"train": [10, 11, 20, 21, 30, 31], "val": [40, 41], "test": [50, 51]}
    assert list(Split(out, "train").patients) == [0, 0, 0, 0, 1, 1]
    assert "The Cancer Imaging Archive" in Split(out, "train").credit
    assert [name.removeprefix("ct/") for name, _ in summary.skipped] == [
        "series/0.dcm",
        "series/1.dcm",
    ]
    assert calls == [(done, 10) for done in range(1, 11)]


@pytest.mark.parametrize("leak", ["copy", "other study", "other id"])
def test_one_patient_in_two_splits_is_refused(tmp_path, leak):
    source = tmp_path / "in"
    add_series(source / "train/a", "a", 0)
    add_series(source / "train/b", "b", 0)
    if leak == "copy":
        shutil.copytree(source / "train/a", source / "test/z")
    elif leak == "other study":
        add_series(source / "test/z", "a", 9, StudyInstanceUID=make_uid("later"))
    else:
        add_series(source / "test/z", "z", 9, StudyInstanceUID=make_uid("a"))
    with pytest.raises(InputError, match="in two splits"):
        prepare(source, out=tmp_path / "data.h5")


def test_every_acquisition_is_taken_and_what_is_unusable_is_listed(tmp_path):
    source = tmp_path / "in" / "train"
    add_series(source / "a", "a", 10, SeriesInstanceUID="1.2")
    add_series(source / "b", "a", 20, SeriesInstanceUID="1.2", AcquisitionNumber=2)
    add_series(source / "coronal", "a", 30, 1, ImageOrientationPatient=[1, 0, 0, 0, 0, -1])
    add_series(source / "cut", "a", 40)
    (source / "cut/1.dcm").write_bytes((source / "cut/1.dcm").read_bytes()[:-9])
    garbled = ct_slice(base_hu()[0], PatientID="a", StudyInstanceUID=make_uid("a"))
    garbled.file_meta.TransferSyntaxUID = uid.JPEGLSLossless
    garbled.PixelData = encaps.encapsulate([b"not a stream"])
    garbled["PixelData"].is_undefined_length = True
    save([garbled], source / "garbled")
    summary = prepare(source.parent, out=tmp_path / "data.h5")
    assert stored(tmp_path / "data.h5") == {"train": [10, 11, 20, 21]}
    assert dict(summary.skipped) == {
        "train/coronal/0.dcm": "not an axial slice",
        "train/cut/0.dcm": "in a series with an unusable file",
        "train/cut/1.dcm": "unusable: its pixels are cut short",
        "train/garbled/0.dcm": "its pixels cannot be decoded",
    }


def test_pixels_are_clipped_and_then_averaged(tmp_path):
    save([ct_slice(np.array([[-1024, 9000], [1, 0]]))], tmp_path / "in")
    prepare(tmp_path / "in", out=tmp_path / "data.h5", recipe=recipe(tmp_path, "size = 1"))
    assert_array_equal(Split(tmp_path / "data.h5", "train").image(0), [[(-1000 + 3071 + 1) / 4]])


def test_decoded_slices_do_not_pile_up(tmp_path):
    add_series(tmp_path / "in", "a", 0, 60)
    settings = recipe(tmp_path, "size = 256")
    tracemalloc.start()
    prepare(tmp_path / "in", out=tmp_path / "data.h5", recipe=settings, workers=2)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30 * 4 * 256**2


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sise = 3", "did you mean 'size'"),
        ("include = '('", "not a regular expression"),
        ("val_share = 0.5\ntest_share = 0.5", "nothing to train on"),
        ("val_patients = ['a']\ntest_patients = ['A']", "in both"),
        ("val_patients = ['a']", "holds out every patient"),
        ("include = 'elsewhere'", "no CT slices.*not included"),
        ("patient = 'L999'", "finds nothing"),
    ],
)
def test_a_wrong_recipe_names_its_fault(tmp_path, text, cause):
    add_series(tmp_path / "in", "a", 0)
    with pytest.raises(InputError, match=cause):
        prepare(tmp_path / "in", out=tmp_path / "data.h5", recipe=recipe(tmp_path, text))
    assert not (tmp_path / "data.h5").exists()


def test_an_existing_output_needs_overwrite(tmp_path):
    add_series(tmp_path / "in", "a", 0)
    (tmp_path / "data.h5").write_text("mine")
    with pytest.raises(InputError, match="--overwrite"):
        prepare(tmp_path / "in", out=tmp_path / "data.h5")
    assert (tmp_path / "data.h5").read_text() == "mine"


def test_volumes_of_every_format_are_stored_and_masks_are_not(tmp_path):
    hu, sizes = noisy_hu(2), {"pixel_size_mm": 0.8, "slice_spacing_mm": 2}
    names = "case_1/early.nii.gz", "case_1/late.nii", "case_2.nrrd", "case_3.h5", "case_10.npy"
    (tmp_path / "in" / "case_1").mkdir(parents=True)
    for name, values in {**dict.fromkeys(names, hu), "case_1/mask.nii": hu > 0}.items():
        write_series(read_series(1.0 * values, **sizes), tmp_path / "in" / name)
    write_series(read_series(hu + 1024, **sizes), tmp_path / "in" / "case_4.nii")
    done = prepare(tmp_path / "in", out=tmp_path / "data.h5")
    assert (sum(done.patients.values()), sum(done.slices.values())) == (3, 8)
    reasons = dict(done.skipped)
    assert reasons.keys() == {"case_1/mask.nii", "case_4.nii", "case_10.npy"}
    assert "--pixel-size" in reasons["case_10.npy"]
    assert "case_10" not in str(done)
    assert_array_equal(Split(tmp_path / "data.h5", "train").image(1), hu[1].clip(-1000))
    sized = prepare(tmp_path / "in", out=tmp_path / "more.h5", **sizes)
    assert (sum(sized.patients.values()), sum(sized.slices.values())) == (4, 10)


def test_a_packed_data_set_is_smaller_and_within_half_a_step(tmp_path):
    hu = np.random.default_rng(0).normal(40, 20, (4, 256, 256)).round()
    save(ct_slices(hu), tmp_path / "ct" / "train")
    prepare(tmp_path / "ct", out=tmp_path / "packed.h5", recipe=RECIPES / "packed.toml")
    split = Split(tmp_path / "packed.h5", "train")
    assert np.abs([split.image(index) for index in range(4)] - hu).max() == 2
    assert (tmp_path / "packed.h5").stat().st_size < hu.size
