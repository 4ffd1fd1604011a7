"""With default settings, an output names no patient, says what it is, and rests on no guess."""

import gzip

import nibabel
import numpy as np
import pydicom
import pytest
from PIL import Image
from scipy.io import savemat

import ctrecon
from ctrecon import InputError
from tests.dicom_builders import validator_errors, write_base
from tests.phantoms import body_hu

FBP = {"views": 8, "method": "fbp"}
SECRETS = {
    "PatientName": "Zaphod^Beeblebrox",
    "PatientID": "MRN424242",
    "PatientBirthDate": "19520311",
    "StudyDate": "20010511",
    "AccessionNumber": "ACC987654",
}


@pytest.fixture
def named(tmp_path):
    """A series, and all that could identify its patient."""
    write_base(tmp_path / "named", body_hu(2), PixelSpacing=[1.5, 1.5], **SECRETS)
    files = [pydicom.dcmread(path) for path in (tmp_path / "named").iterdir()]
    names = "StudyInstanceUID", "SeriesInstanceUID", "FrameOfReferenceUID", "SOPInstanceUID"
    uids = {file[name].value for file in files for name in names}
    return tmp_path / "named", [text.encode() for text in (*SECRETS.values(), *uids)]


def content(folder):
    files = [path.read_bytes() for path in folder.rglob("*") if path.is_file()]
    unzipped = [gzip.decompress(each) for each in files if each.startswith(b"\x1f\x8b")]
    return b"".join(files + unzipped)


def test_no_output_but_dicom_holds_the_identity(named, tmp_path):
    (source, secrets), out = named, tmp_path / "out"
    out.mkdir()
    ctrecon.simulate(source, views=8, out=out / "scan.h5")
    for name in "a.h5", "a.npy", "a.nii.gz", "a.nrrd", "a.png":
        ctrecon.reconstruct(source, out=out / name, **FBP)
    sampled = {"views": 4, "size": 16, "samples": 2, "settings": {"steps": 1}}
    ctrecon.reconstruct(source, out=out / "b.h5", **sampled)
    ctrecon.reconstruct_all(source, out=out / "all.h5", **FBP)
    ctrecon.restore("inpaint", source, mask="box", out=out / "c.h5", settings={"steps": 1})
    ctrecon.view(out / "a.h5", reference=source, out=out / "page.html")
    ctrecon.benchmark("quick", data=source, out=out / "exported", export_scans=True)
    written = content(out)
    assert [secret for secret in secrets if secret in written] == []


def test_the_identity_is_kept_in_dicom_and_where_it_is_asked_for(named, tmp_path):
    source, name = named[0], SECRETS["PatientName"]
    ctrecon.simulate(source, views=8, out=tmp_path / "scan.h5", keep_identity=True)
    for number, given in enumerate([{"source": source, **FBP}, {"source": tmp_path / "scan.h5"}]):
        ctrecon.reconstruct(**given | {"method": "fbp"}, out=tmp_path / str(number))
        assert pydicom.dcmread(next((tmp_path / str(number)).iterdir())).PatientName == name


def test_a_simulated_series_says_so_first_and_tells_its_scan(body, tmp_path):
    scan = {"views": 6, "size": 16, "geometry": "fan", "photons": 1e5, "slices": "0"}
    ctrecon.simulate(body, out=tmp_path / "scan.h5", **scan)
    quick = {"settings": {"steps": 1}}
    ctrecon.reconstruct(tmp_path / "scan.h5", out=tmp_path / "a", samples=2, **quick)
    ctrecon.restore("inpaint", tmp_path / "a", mask="box", out=tmp_path / "b", **quick)
    files = [pydicom.dcmread(next((tmp_path / name).iterdir())) for name in ("a", "a_std", "b")]
    for file in files:
        assert file.SeriesDescription.startswith("SIMULATED ")
        for fact in "geometry fan", "views 6", "source_distance_mm 595", "photons 100000":
            assert f"; {fact};" in file.DerivationDescription
    assert len({file.SeriesNumber for file in files}) == 3
    assert len({file.StudyInstanceUID for file in files}) == 1
    assert validator_errors(tmp_path / "a") == []


@pytest.fixture
def sinograms():
    return np.asarray(ctrecon.simulate(body_hu(2), views=36, pixel_size_mm=1.5).sinograms)


def test_a_measured_series_is_not_called_simulated(sinograms, tmp_path):
    ctrecon.reconstruct(sinograms[0], pixel_size_mm=1.5, method="fbp", out=tmp_path / "a")
    assert pydicom.dcmread(next((tmp_path / "a").iterdir())).SeriesDescription.startswith("fbp")


@pytest.mark.parametrize(
    ("options", "out", "cure"),
    [
        ({}, "a.npy", "--pixel-size"),
        ({"units": "attenuation"}, "a.nii.gz", "--pixel-size"),
        ({"units": "attenuation", "water_attenuation_per_mm": 0.02}, "a.npy", "--pixel-size"),
        ({"pixel_size_mm": 1.5}, "a", "--slice-spacing"),
        ({"pixel_size_mm": 1.5}, "a.nrrd", "--slice-spacing"),
    ],
)
def test_nothing_rests_on_a_size_that_nobody_gave(sinograms, tmp_path, options, out, cure):
    with pytest.raises(InputError, match=cure):
        ctrecon.reconstruct(sinograms, method="fbp", out=tmp_path / out, **options)
    assert not list(tmp_path.iterdir())


def test_attenuation_per_pixel_needs_no_size(sinograms, tmp_path, caplog):
    options = {"units": "attenuation", "method": "fbp"}
    per_mm = ctrecon.reconstruct(sinograms, pixel_size_mm=1.5, **options)
    ctrecon.reconstruct(sinograms, out=tmp_path / "a.npy", **options)
    assert np.load(tmp_path / "a.npy") == pytest.approx(1.5 * np.asarray(per_mm), abs=1e-5)
    assert not caplog.text


def test_a_stored_scan_of_an_array_takes_the_spacing_that_it_lacks(tmp_path):
    scan = ctrecon.simulate(body_hu(2), views=8, pixel_size_mm=1.5, out=tmp_path / "scan.h5")
    with pytest.raises(InputError, match="--slice-spacing"):
        ctrecon.reconstruct(scan, method="fbp", out=tmp_path / "a.nii")
    ctrecon.reconstruct(scan, method="fbp", slice_spacing_mm=4, out=tmp_path / "a.nii")
    assert nibabel.load(tmp_path / "a.nii").header.get_zooms() == (1.5, 1.5, 4)


def test_every_command_takes_the_sides_that_a_volume_lacks(tmp_path, run):
    source, out = tmp_path / "bare.nii", tmp_path / "out"
    nibabel.save(nibabel.Nifti1Image(body_hu(2).T.astype("f4"), np.eye(4)), source)
    stated = "--orientation", "RAS", "--pixel-size", 1.5, "--slice-spacing", 2
    for words in (
        ("inspect", source),
        ("reconstruct", source, "--views", 90, "--method", "fbp", "--out", out),
        ("view", out, "--reference", source, "--out", tmp_path / "a.png"),
        ("evaluate", out, source),
    ):
        code, _, message = run(*words)
        assert (code, "--orientation" in message) == (2, True)
        code, printed, _ = run(*words, *stated)
        assert code == 0
    assert float(printed.splitlines()[1].split()[1]) > 30


@pytest.mark.parametrize("wrong", [{"scatter_correction": True}, {"geometry": "fan"}])
def test_values_in_the_tens_of_thousands_end_in_no_traceback(sinograms, tmp_path, run, wrong):
    savemat(tmp_path / "a.mat", {"sinogram": sinograms[0] * 4e4 / sinograms.max()})
    words = ["reconstruct", tmp_path / "a.mat", "--units", "attenuation", "--pixel-size", 1]
    words += ["--method", "fbp", "--out", tmp_path / "a.npy"]
    if "geometry" in wrong:
        fan = "--geometry", "fan", "--source-distance", 100, "--detector-distance", 100
        code, _, message = run(*words, *fan)
        assert (code, "the views contradict" in message) == (2, True), message
    else:
        code, _, message = run(*words, "--scatter-correction")
        assert (code, "--scale" in message) == (2, True)


@pytest.mark.parametrize("geometry", ["cone", "helical"])
def test_the_end_slices_of_a_simulated_cone_are_as_right_as_the_rest(geometry):
    hu = np.where(from_centre(32) < 13, 40.0, -1000) * np.ones((12, 1, 1))
    sizes = {"pixel_size_mm": 10, "slice_spacing_mm": 3}
    found = np.asarray(ctrecon.reconstruct(hu, geometry=geometry, views=60, method="fbp", **sizes))
    assert found[:, from_centre(32) < 10].mean(axis=1) == pytest.approx([40] * 12, abs=10)


def from_centre(side):
    return np.hypot(*(np.indices((side, side)) - (side - 1) / 2))


def test_an_implant_in_a_measured_scan_keeps_its_value():
    hu = np.where(from_centre(96) < 40, 40.0, -1000)
    hu[from_centre(96) < 8] = 11_040
    rays = ctrecon.simulate(hu, views=24, size=48, pixel_size_mm=1.5, photons=1e6).sinograms[:]
    found = np.asarray(ctrecon.reconstruct(rays, size=48, pixel_size_mm=3))
    assert found[0, from_centre(48) < 3].mean() == pytest.approx(11_040, rel=0.03)


def test_inpainting_does_not_clip_an_implant(tmp_path):
    hu, mask = np.full((32, 32), 11_040, "f4"), np.zeros((32, 32), "u1")
    mask[15:17, 15:17] = 255
    write_base(tmp_path / "in", hu[None])
    Image.fromarray(mask).save(tmp_path / "mask.png")
    ctrecon.restore("inpaint", tmp_path / "in", mask=tmp_path / "mask.png", out=tmp_path / "a.npy")
    assert np.load(tmp_path / "a.npy")[0, 15:17, 15:17] == pytest.approx(hu[:2, :2], rel=0.03)
