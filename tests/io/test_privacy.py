"""De-identification, and the key that it hashes with."""

import errno
import gzip
import os
import stat
import tempfile
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

import pydicom
import pytest

from ctrecon.errors import InputError
from ctrecon.grids import ImageGrid
from ctrecon.io.images.dicom import deidentify
from ctrecon.io.images.series_files import read_series, write_series
from ctrecon.series import Series, Stack, axial_planes
from tests.dicom_builders import (
    IDENTITY,
    base_hu,
    ct_slice,
    item,
    make_uid,
    save,
    validator_errors,
    write_base,
)

HU = base_hu(2, (4, 4))
BARE = Series(Stack.of(HU), ImageGrid(4, 4, 1, 1), axial_planes(2, 1, 1))
KEY = "CTRECON_KEY_FILE"
SECRETS = IDENTITY | {
    "AccessionNumber": "ACC31337",
    "StudyID": "STUDY8812",
    "StudyDate": "20240229",
    "StudyTime": "101559",
    "ReferringPhysicianName": "Watson^John",
    "DeidentificationMethod": "by Holmes",
    "ContrastBolusAgent": "given by Hudson",
}


def write(series, path):
    write_series(series, path)
    return path


def as_dicom(series, folder):
    return pydicom.dcmread(next(write(series, folder).iterdir()))


def source(folder, **tags):
    write_base(folder, HU, **tags)
    return read_series(folder)


def edited(folder, **tags):
    for path in folder.iterdir():
        dataset = pydicom.dcmread(path)
        dataset.update(tags)
        dataset.save_as(path)
    return read_series(folder)


def uids(series):
    header = pydicom.Dataset.from_json(series.header)
    return {header.StudyInstanceUID, header.FrameOfReferenceUID, series.planes[0].source_uid}


def method_code(value, meaning, scheme="DCM"):
    return item(CodeValue=value, CodingSchemeDesignator=scheme, CodeMeaning=meaning)


@pytest.fixture
def base(tmp_path):
    return source(tmp_path / "in", **SECRETS)


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A new user's, who names no key."""
    monkeypatch.delenv(KEY)
    for name in ("HOME", "XDG_CONFIG_HOME", "APPDATA"):
        monkeypatch.setenv(name, str(tmp_path / "home"))
    return tmp_path / "home"


@pytest.fixture
def use_key(tmp_path, monkeypatch):
    def use_key(content):
        (tmp_path / "team.key").write_bytes(content)
        monkeypatch.setenv(KEY, str(tmp_path / "team.key"))

    return use_key


def test_hashes_depend_on_the_key_and_not_on_how_an_editor_saved_it(base, use_key):
    found = []
    for content in (b"a1" * 32, b"\xef\xbb\xbf" + b"A1" * 32 + b"\r\n", b"b2" * 32):
        use_key(content)
        found.append(uids(deidentify(base)))
    assert found[0] == found[1]
    assert not found[0] & found[2]


def test_runs_that_start_together_make_one_private_key(base, home, monkeypatch):
    together, fsync = threading.Barrier(4, timeout=10), os.fsync
    monkeypatch.setattr(os, "fsync", lambda file: (fsync(file), together.wait()))
    # Threads would mix up each other's changes to pydicom's settings.
    from ctrecon.io.images.dicom.key import secret_key

    with ThreadPoolExecutor(4) as pool:
        (key,) = set(pool.map(lambda _: secret_key(), range(4)))
    (file,) = filter(Path.is_file, home.rglob("*"))
    assert bytes.fromhex(file.read_text()) == key
    assert stat.S_IMODE(file.stat().st_mode) == 0o600
    own = deidentify(base)
    monkeypatch.setenv(KEY, str(file))
    assert deidentify(base).header == own.header


@pytest.mark.parametrize("content", [b"", b"\n", b"secret", b"a1" * 31, b"passphrase " * 8])
def test_a_weak_or_cut_key_is_refused(base, use_key, content):
    use_key(content)
    with pytest.raises(InputError, match=r"team\.key is not .* 64 hexadecimal digits"):
        deidentify(base)


@pytest.mark.parametrize("name", ["mistyped.key", ""])
def test_a_named_key_that_is_missing_is_not_replaced(base, home, monkeypatch, tmp_path, name):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv(KEY, name)
    with pytest.raises(InputError, match=KEY):
        deidentify(base)
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


def test_a_read_only_home_is_explained_and_stops_only_what_needs_a_key(base, home, monkeypatch):
    def refuse(*_, **__):  # permissions would not stop root
        raise OSError(errno.EROFS, "Read-only file system")

    monkeypatch.setattr(tempfile, "NamedTemporaryFile", refuse)
    with pytest.raises(InputError, match=f"Read-only file system.*{KEY}"):
        deidentify(base)
    assert not deidentify(BARE).is_placed


def test_a_study_lines_up_whichever_way_it_went_and_whoever_went_on(base, tmp_path, use_key):
    clean = deidentify(base)
    stored = read_series(write(clean, tmp_path / "a.h5"))
    use_key(b"b2" * 32)
    again = deidentify(stored)
    assert (again.header, again.planes) == (clean.header, clean.planes)
    by_dicom = deidentify(read_series(write(again, tmp_path / "out")))
    assert by_dicom.header == clean.header
    assert by_dicom.planes[0].source_uid != read_series(tmp_path / "out").planes[0].source_uid
    assert deidentify(base).header != clean.header


@pytest.mark.parametrize(
    "added",
    [
        {"PatientName": "Doe^Jane"},
        {"AccessionNumber": "ACC31337"},
        {"FrameOfReferenceUID": f"2.25.{2**127 + 4711}"},
    ],
    ids=str,
)
def test_what_was_added_since_goes_despite_our_mark(base, tmp_path, added):
    named = edited(write(deidentify(base), tmp_path / "out"), **added)
    clean = deidentify(named)
    assert all(value not in str(clean.header) for value in added.values())
    # Hashes that have been filed under a name now lead to it.
    assert bool(uids(named) & uids(clean)) == ("FrameOfReferenceUID" in added)


def test_sources_with_no_study_are_different_patients(tmp_path):
    no_frame = {"FrameOfReferenceUID": None}
    kinds = [
        {},
        {"PatientID": "9"},
        {"FrameOfReferenceUID": make_uid(2)},
        no_frame,
        no_frame | {"SeriesInstanceUID": make_uid(3)},
    ]
    sources = [source(tmp_path / str(n), StudyInstanceUID=None, **t) for n, t in enumerate(kinds)]
    sources += [replace(BARE, header=item(PatientID=name).to_json_dict()) for name in "AB"]
    first, second = (
        [as_dicom(deidentify(series), tmp_path / "out").PatientID for series in [*sources, BARE]]
        for _ in range(2)
    )
    assert len(set(first)) == len(first)
    assert first[:-1] == second[:-1]
    assert first[-1] != second[-1]  # nothing says that two arrays are of one patient


def test_burned_in_text_in_any_slice_is_never_called_removed(tmp_path):
    claim = {"PatientIdentityRemoved": "YES"}
    slices = [ct_slice(HU[0], **claim), ct_slice(HU[1], 2, BurnedInAnnotation="YES", **claim)]
    series = read_series(save(slices, tmp_path / "in"))
    with pytest.raises(InputError, match=r"BurnedInAnnotation.*--keep-identity"):
        deidentify(series)
    output = as_dicom(series, tmp_path / "out")
    assert (output.PatientIdentityRemoved, output.BurnedInAnnotation) == ("NO", "YES")


def test_the_sources_method_codes_are_kept_and_ours_added(tmp_path):
    earlier = [method_code("113101", "cleaned by Holmes"), method_code("1", "own", "99LOCAL")]
    series = source(
        tmp_path / "in",
        PatientIdentityRemoved="YES",
        DeidentificationMethodCodeSequence=[*earlier, item(CodeValue="half a code")],
        LongitudinalTemporalInformationModified="MODIFIED",
        RecognizableVisualFeatures="YES",
        ContrastBolusAgent="Iodine",
    )
    kept = as_dicom(series, tmp_path / "kept")
    assert kept.DeidentificationMethodCodeSequence == earlier
    assert kept.LongitudinalTemporalInformationModified == "MODIFIED"
    clean = as_dicom(deidentify(deidentify(series)), tmp_path / "clean")
    assert clean.DeidentificationMethodCodeSequence == [
        method_code("113101", "Clean Pixel Data Option"),
        method_code("113100", "Basic Application Confidentiality Profile"),
    ]
    assert clean.LongitudinalTemporalInformationModified == "REMOVED"
    assert (clean.RecognizableVisualFeatures, clean.ContrastBolusAgent) == ("YES", "Unnamed")
    assert validator_errors(tmp_path / "kept") == validator_errors(tmp_path / "clean") == []


@pytest.mark.parametrize("suffix", [".npy", ".nii", ".nii.gz", ".nrrd", ".h5", ""])
def test_no_byte_of_an_output_holds_the_identity(tmp_path, suffix):
    typed = {
        "PatientSpeciesDescription": "dog of Jane Doe",
        "BodyPartExamined": "MRN4711",
        "Manufacturer": "ctrecon",
        "DerivationDescription": "ctrecon 1",
        "ImageComments": "Jane Doe, ACC31337",
        "SOPClassUID": make_uid("a private class"),
    }
    series = source(tmp_path / "in", **SECRETS | typed)
    holds_header = suffix in (".h5", "")
    out = write(deidentify(series) if holds_header else series, tmp_path / f"Jane{suffix}")
    content = b"".join(path.read_bytes() for path in (out.iterdir() if out.is_dir() else [out]))
    content += gzip.decompress(content) if suffix == ".nii.gz" else b""
    for secret in [*SECRETS.values(), "Jane", typed["SOPClassUID"], *uids(series)]:
        assert secret.encode() not in content
    assert (b"Anonymous" in content) == holds_header
