import zipfile

import numpy as np
import pydicom
import pytest

import ctrecon
from ctrecon import InputError
from ctrecon.io.images.series_files import read_series
from tests import dicom_builders as dicom
from tests.phantoms import body_hu

QUICK = {"views": 8, "settings": {"steps": 3}}


def pixels(source, **options):
    return np.asarray(ctrecon.reconstruct(source, **QUICK | options).series.images)


def test_a_resized_series_is_valid_and_lies_on_its_source(body, tmp_path):
    ctrecon.reconstruct(body, out=tmp_path / "out", size=16, seed=5, **QUICK)
    assert dicom.validator_errors(tmp_path / "out") == []
    places, source = (dicom.read_with_itk(path)[1] for path in (tmp_path / "out", body))
    assert places == pytest.approx(source.reshape(8, 16, 2, 16, 2, 3).mean(axis=(2, 4)), abs=1e-3)
    written = pydicom.dcmread(next((tmp_path / "out").iterdir()))
    for part in (
        "method mcg",
        "views 8",
        "seed 5",
        ctrecon.load_prior().sha256,
        ctrecon.__version__,
    ):
        assert part in written.DerivationDescription


@pytest.mark.parametrize("out", ["out", "out.npy", "out.nii.gz", "out.h5"])
def test_every_output_format_scores_the_same(body, tmp_path, out):
    options = {"views": 40, "size": 16, "method": "art"}
    wanted = ctrecon.evaluate(ctrecon.reconstruct(body, **options).series, body).mean
    ctrecon.reconstruct(body, out=tmp_path / out, **options)
    assert ctrecon.evaluate(tmp_path / out, body).mean == pytest.approx(wanted, rel=2e-3)
    assert wanted.psnr_db > 35


@pytest.mark.parametrize("beam", [{}, {"geometry": "fan", "detector": "curved", "arc_deg": 220}])
def test_a_scan_file_gives_what_the_images_would(body, tmp_path, beam):
    options = {"photons": 1e5, "center_offset_mm": 2, **beam}
    ctrecon.simulate(body, out=tmp_path / "scan.h5", views=8, **options)
    assert np.array_equal(pixels(tmp_path / "scan.h5", views=None), pixels(body, **options))


def test_nifti_numpy_and_zip_sources_give_the_same_result(body, tmp_path):
    import SimpleITK as sitk

    files = sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(body))
    sitk.WriteImage(sitk.DICOMOrient(sitk.ReadImage(files), "SAR"), tmp_path / "a.nii.gz")
    np.save(tmp_path / "a.npy", body_hu(8))
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        for file in files:
            archive.write(file)
    options = {"views": 8, "method": "fbp"}
    sizes = {"pixel_size_mm": 1.5, "slice_spacing_mm": 2}
    wanted = np.asarray(ctrecon.reconstruct(body, **options).series.images)
    for name, extra in {"a.nii.gz": {}, "a.zip": {}, "a.npy": sizes}.items():
        out = tmp_path / f"from {name} out"
        ctrecon.reconstruct(tmp_path / name, out=out, **options, **extra)
        assert dicom.read_with_itk(out)[0] == pytest.approx(wanted, abs=0.51)
        assert dicom.validator_errors(out) == []


@pytest.mark.parametrize(
    "converter",
    [
        ["dcmconv", "+ti"],
        ["dcmconv", "+tb"],
        ["dcmconv", "+td"],
        ["dcmcrle"],
        ["dcmcjpeg"],
        ["dcmcjpls"],
    ],
    ids=" ".join,
)
def test_each_transfer_syntax_gives_the_same_reconstruction(body, converter):
    wanted = pixels(body, slices="0:2")
    dicom.convert(body, *converter)
    assert np.array_equal(pixels(body, slices="0:2"), wanted)


def test_jpeg_2000_gives_the_same_reconstruction(body):
    wanted = pixels(body, slices="0:2")
    for path in body.iterdir():
        dataset = pydicom.dcmread(path)
        dataset.compress(pydicom.uid.JPEG2000Lossless)
        dataset.save_as(path)
    assert np.array_equal(pixels(body, slices="0:2"), wanted)


def test_the_seed_belongs_to_the_slice(body):
    options = {"photons": 1e5, "volume": False}
    whole, one = pixels(body, **options), pixels(body, slices="5", **options)
    reseeded = pixels(body, slices="5", seed=1, **options)
    assert np.abs(one - whole[5]).mean() < 0.1 * np.abs(one - reseeded).mean()


@pytest.mark.parametrize(("spacing", "coupled"), [(2, True), (8, False)])
def test_only_close_slices_inform_each_other(tmp_path, spacing, coupled):
    dicom.save(dicom.ct_slices(body_hu(3), spacing), tmp_path)
    assert np.array_equal(pixels(tmp_path), pixels(tmp_path, volume=False)) != coupled


def test_ideal_data_are_met_to_a_thousandth(body):
    assert ctrecon.reconstruct(body, ideal=True, **QUICK).relative_residual.max() <= 1.01e-3


def test_samples_write_a_deviation_beside_the_mean(body, tmp_path):
    for out in ("x.npy", "x"):
        ctrecon.reconstruct(body, out=tmp_path / out, slices="0:2", samples=3, **QUICK)
    deviation = np.load(tmp_path / "x_std.npy")
    assert deviation.shape == (2, 32, 32)
    assert deviation[:, 8:24, 8:24].mean() > deviation[:, 0, 0].mean() > 0
    assert dicom.validator_errors(tmp_path / "x_std") == []
    assert dicom.read_with_itk(tmp_path / "x_std")[0] == pytest.approx(deviation, abs=0.05)
    assert pydicom.dcmread(next((tmp_path / "x_std").iterdir())).RescaleType != "HU"

    ctrecon.reconstruct(body, out=tmp_path / "x.npy", overwrite=True, **QUICK)
    assert not (tmp_path / "x_std.npy").exists()


@pytest.mark.parametrize("deidentify", [False, True])
def test_identity_is_kept_unless_dropped_and_never_logged(body, tmp_path, run, deidentify):
    flags = ["--deidentify"] * deidentify
    printed = [
        run("simulate", body, "--views", 8, "--out", tmp_path / "scan.h5", "--keep-identity"),
        run("inspect", body),
        run("inspect", tmp_path / "scan.h5"),
        run(
            "reconstruct",
            tmp_path / "scan.h5",
            "--method",
            "fbp",
            "--out",
            tmp_path / "out",
            *flags,
        ),
    ]
    assert [code for code, *_ in printed] == [0] * 4
    written = next((tmp_path / "out").iterdir()).read_bytes()
    for secret in dicom.IDENTITY.values():
        assert (secret.encode() in written) != deidentify
        assert secret not in str(printed)
    assert (dicom.make_uid("study").encode() in written) != deidentify


def test_evaluate_pairs_slices_by_position_and_refuses_strangers(body, tmp_path):
    source = read_series(body)
    assert ctrecon.evaluate(source.reference().select([6, 2]), body).mean.rmse_hu == 0
    dicom.save(dicom.ct_slices(body_hu(8), 3.0, PixelSpacing=[1.5, 1.5]), tmp_path / "other")
    with pytest.raises(InputError, match="same places"):
        ctrecon.evaluate(tmp_path / "other", body)


def test_mcg_beats_tv_on_a_real_held_out_slice(shared_data):
    source = sorted((shared_data / "ct" / "val").rglob("*.dcm"))[0]
    scan = ctrecon.simulate(source, views=18, size=256, photons=1e6)
    mcg, tv = (
        ctrecon.evaluate(ctrecon.reconstruct(scan, method=method).series, source).mean.psnr_db
        for method in ("mcg", "fista-tv")
    )
    assert mcg > tv + 3


@pytest.mark.astra
def test_ideal_fan_data_are_not_forced_on_another_kernel(body):
    options = {"views": 16, "geometry": "fan", "ideal": True, "slices": "0", "preset": "fast"}
    own, astra = (
        ctrecon.evaluate(ctrecon.reconstruct(body, backend=name, **options).series, body).mean
        for name in ("torch", "astra")
    )
    assert own.psnr_db > astra.psnr_db > 33


@pytest.mark.parametrize(
    ("arc", "given", "used"), [(180, {}, 0.5), (120, {}, 0.7), (120, {"sigma_max": 0.1}, 0.1)]
)
def test_a_limited_arc_starts_from_more_noise_unless_told(body, arc, given, used, monkeypatch):
    prior, sigmas = ctrecon.load_prior("bundled-ncsnpp"), []  # it has learned no schedule
    monkeypatch.setattr(prior, "with_variance", lambda x, sigma: sigmas.append(sigma) or (x, 0.0))
    options = {"views": 8, "slices": "0", "settings": {"steps": 1} | given}
    ctrecon.reconstruct(body, arc_deg=arc, prior=prior, **options)
    assert sigmas == [used]


def test_a_prior_that_cannot_be_used_as_given_is_refused(body):
    with pytest.raises(InputError, match=r"is a function.*goes to solve"):
        ctrecon.reconstruct(body, views=8, prior=lambda x, sigma: x)
    with pytest.raises(InputError, match="loaded already"):
        ctrecon.reconstruct(body, views=8, prior=ctrecon.load_prior(), prior_range=(0, 1))
