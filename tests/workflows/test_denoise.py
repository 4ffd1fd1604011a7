import json

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import ctrecon
from ctrecon import InputError
from ctrecon.evaluation.metrics import window_psnr_db
from ctrecon.evaluation.physics import noise_power
from ctrecon.volumes import tiles
from tests import dicom_builders as dicom
from tests.low_dose import GRID, LIVER, PIXEL_MM, VESSEL, clean_hu, noisy_hu

SIZES = {"pixel_size_mm": PIXEL_MM, "slice_spacing_mm": 2}


def denoised(hu, **options):
    return np.asarray(ctrecon.denoise(hu, **SIZES | options))


@pytest.fixture(scope="module")
def noisy():
    return noisy_hu()


@pytest.fixture
def series(tmp_path, noisy):
    dicom.write_base(tmp_path / "in", noisy, PixelSpacing=[PIXEL_MM] * 2)
    return tmp_path / "in"


@pytest.mark.parametrize(("noise_hu", "kernel"), [(15, "hann"), (30, "cosine"), (80, "ramp")])
def test_it_finds_the_noise_beats_the_classical_methods_and_keeps_the_means(noise_hu, kernel):
    hu = noisy_hu(3, noise_hu, 1, kernel)
    ours = denoised(hu, strength=1)
    others = [denoised(hu, method=method)[1] for method in ("gaussian", "tv", "nlm")]
    given, best, *rest = (window_psnr_db(x, clean_hu()) for x in (hu[1], ours[1], *others))
    assert best > max(rest) > given
    assert ours[LIVER].std() < 0.3 * noise_hu
    assert abs(ours[LIVER].mean() - hu[LIVER].mean()) < 1
    assert abs(ours[VESSEL].mean() - 200) < 2 + noise_hu / 10


def test_the_strength_is_the_share_of_the_noise_that_goes(noisy):
    assert_allclose(denoised(noisy, strength=0), noisy, atol=1e-3)
    for strength in (0.3, 0.6):
        left = denoised(noisy, strength=strength)[LIVER].std() / noisy[LIVER].std()
        assert left == pytest.approx(1 - strength, abs=0.08)


def test_a_second_pass_and_a_quiet_series_change_little(noisy):
    once, quiet = denoised(noisy), noisy_hu(noise_hu=3)
    assert (denoised(once) - once).std() < 0.45 * (once - noisy).std()
    assert (denoised(quiet) - quiet).std() < 3
    assert np.abs(denoised(clean_hu()) - clean_hu()).mean() < 0.5


def test_metal_and_padding_are_untouched_and_air_keeps_its_mean(noisy):
    hu = noisy.clip(-1024)
    hu[:, 40:46, 30:36] = np.random.default_rng(0).integers(3071, 20000, (6, 6))
    hu[:, :4], hu[:, -4:] = -1024, -3024
    found = denoised(hu)
    for part in (np.s_[:, 40:46, 30:36], np.s_[:, :4], np.s_[:, -4:]):
        assert_array_equal(found[part], hu[part])
    assert abs((found - hu)[:, 4:20, :16].mean()) < 1.5
    assert abs((found - hu)[:, 36:50, 26:40].mean()) < 2


def test_only_near_neighbours_help(noisy):
    alone = denoised(noisy[1:2], strength=1)[0]
    errors = [(x - clean_hu()).std() for x in (denoised(noisy, strength=1)[1], alone)]
    assert errors[0] < 0.9 * errors[1]
    for apart in ({"slice_spacing_mm": 10}, {"slice_spacing_mm": None}, {"volume": False}):
        # A batch of one rounds differently in bf16.
        assert (denoised(noisy, strength=1, **apart)[1] - alone).std() < 0.5


def test_tiles_shards_and_a_stop_change_nothing(noisy, series, tmp_path, monkeypatch, caplog):
    whole = denoised(noisy)
    monkeypatch.setattr(tiles, "IMAGE_SLICES", 1)
    assert ctrecon.denoise(series, out=tmp_path / "shared.npy", shard=(0, 2)) is None
    ctrecon.denoise(series, out=tmp_path / "shared.npy", shard=(1, 2))
    assert_allclose(np.load(tmp_path / "shared.npy"), whole, atol=0.01)

    def stop(done, total):
        if done == total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ctrecon.denoise(series, out=tmp_path / "out.npy", progress=stop)
    with caplog.at_level("INFO", "ctrecon"):
        ctrecon.denoise(series, out=tmp_path / "out.npy")
    assert "2 slice(s) came from an earlier" in caplog.text
    assert_allclose(np.load(tmp_path / "out.npy"), whole, atol=0.01)


def test_the_command_writes_valid_dicom_that_says_how_it_was_made(series, tmp_path, run):
    out = tmp_path / "out"
    assert run("denoise", series, "--out", out, "--strength", 0.5) == (0, f"{out}\n", "")
    assert dicom.validator_errors(out) == []
    written = pydicom.dcmread(next(out.iterdir()))
    assert written.SeriesDescription == "unet denoised (research)"
    assert written.PatientID == dicom.IDENTITY["PatientID"]
    assert ctrecon.read_series(out).provenance.method["noise_strength"] == "0.5"
    assert run("denoise", series, "--all-series", "--deidentify", "--out", tmp_path / "all")[0] == 0
    hidden = [pydicom.dcmread(path).PatientID for path in tmp_path.glob("all/*/*.dcm")]
    assert len(hidden) == 3
    assert written.PatientID not in hidden


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("reconstruct", "ctrecon denoise"),
        ("reconstruct --views 8 --method nlm", "ctrecon denoise"),
        ("reconstruct --views 8 --size 16 --prior bundled-low-dose", "ctrecon denoise"),
        ("reconstruct --views 8 --method fbp --strength 0.5", "--strength"),
        ("denoise --method mcg", "ctrecon reconstruct"),
        ("denoise --prior bundled", "[low_dose]"),
        ("denoise --method tv --prior bundled", "--prior"),
        ("denoise --strength 75", "strength"),
        ("simulate --dose 25", "dose"),
        ("simulate --dose 0", "dose"),
        ("simulate --dose 0.25 --views 30", "--views"),
    ],
)
def test_mistakes_name_their_cure(body, tmp_path, run, words, cause):
    command, *rest = words.split()
    code, _, notes = run(command, body, *rest, "--out", tmp_path / "out.npy")
    assert (code, cause in notes) == (2, True), notes


def test_a_scan_is_sent_to_reconstruct(body, tmp_path):
    ctrecon.simulate(body, views=4, out=tmp_path / "scan.h5")
    with pytest.raises(InputError, match="ctrecon reconstruct"):
        ctrecon.denoise(tmp_path / "scan.h5")


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (9, 31)])
def test_slices_of_any_shape_stay_finite(shape):
    hu = np.random.default_rng(0).normal(0, 20, (2, *shape))
    assert np.abs(denoised(hu)).max() < 100
    assert np.isfinite(ctrecon.simulate(hu, dose=0.5, **SIZES)).all()


@pytest.mark.parametrize(("kernel", "share"), [("hann", 0.25), ("ramp", 0.25), ("cosine", 0.5)])
def test_a_lower_dose_has_more_noise_of_the_same_spectrum(kernel, share):
    hu = noisy_hu(4, 12, 2, kernel)
    hu[:, :4] = -1024
    lower = ctrecon.simulate(hu, dose=share, **SIZES)
    before, after = (noise_power(x[LIVER], GRID) for x in (hu, np.asarray(lower)))
    assert after.deviation_hu / before.deviation_hu == pytest.approx(share**-0.5, rel=0.1)
    assert after.mean_frequency_per_mm == pytest.approx(before.mean_frequency_per_mm, rel=0.08)
    assert_array_equal(lower.images[:, :4], hu[:, :4])
    assert_array_equal(ctrecon.simulate(hu, dose=share, slices="2", **SIZES), lower.images[2:3])
    assert ctrecon.denoise(lower, method="gaussian").series.provenance.description.startswith("SIM")


@pytest.mark.parametrize("views", [20, 200])
def test_a_reconstruction_gets_back_its_noise_or_else_a_routine_grain(views):
    scan = ctrecon.simulate(clean_hu(), views=views, photons=2e4, pixel_size_mm=PIXEL_MM)
    smooth, half, whole = (
        np.asarray(ctrecon.reconstruct(scan, strength=s))[LIVER] for s in (None, 0.5, 0)
    )
    if views == 20:
        assert (whole - smooth).std() == pytest.approx(12, rel=0.2)
    else:
        fbp = ctrecon.reconstruct(scan, method="fbp", settings={"filter": "cosine"})
        # The finest noise, which that filter drops, stays as the method left it.
        wanted = np.hypot(np.asarray(fbp)[LIVER].std(), smooth.std())
        assert whole.std() == pytest.approx(wanted, rel=0.2)
    assert (half - smooth).std() == pytest.approx((whole - smooth).std() / 2, rel=0.2)
    assert abs((half - smooth).mean()) < 1


def test_evaluate_gives_the_noise_of_a_region(noisy, series, tmp_path, run):
    found = json.loads(run("evaluate", series, "--region", "36,46,32", "--json")[1])
    assert found["noise"]["deviation_hu"] == pytest.approx(30, rel=0.01)
    np.save(tmp_path / "half.npy", (noisy + clean_hu()) / 2)
    both = ctrecon.evaluate(tmp_path / "half.npy", series, region=(36, 46, 32))
    assert both.noise.deviation_hu == pytest.approx(both.reference_noise.deviation_hu / 2, rel=1e-3)
    assert both.noise.mean_frequency_per_mm == pytest.approx(
        found["noise"]["mean_frequency_per_mm"], rel=0.01
    )
    for words in ([], ["--region", "5,46,32"], ["--region", "36,46"]):
        code, _, notes = run("evaluate", series, *words)
        assert (code, "--region" in notes) == (2, True)
