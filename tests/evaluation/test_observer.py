import csv

import numpy as np
import pytest
from scipy import stats

from ctrecon import ImageGrid
from ctrecon.evaluation.observer import areas_under_curve, channel_responses, wins_by_patient
from ctrecon.evaluation.soft_tissue import disc_coverage
from tests import dicom_builders as dicom
from tests.phantoms import body_hu

GRID, CENTRE, PATIENTS = ImageGrid(41, 41, 1, 1), np.array([20, 20]), 10
DISC = disc_coverage([(20, 20)], GRID, 10)


def responses(images):
    return np.array([channel_responses(image, GRID, CENTRE, 10) for image in images])


def auc(absent, present):
    patients = np.arange(len(absent)) % PATIENTS
    wins = wins_by_patient(absent, present, patients)
    return areas_under_curve(wins, np.bincount(patients), np.ones((1, PATIENTS)))[0]


@pytest.mark.parametrize("ideal_snr", [0, 1, 2])
def test_in_white_noise_it_gives_the_closed_form(ideal_snr):
    channels = responses(np.eye(41**2).reshape(-1, 41, 41))
    signal = ideal_snr * DISC.ravel() / np.linalg.norm(DISC)
    snr = np.linalg.norm(np.linalg.qr(channels)[0].T @ signal)
    assert 0.93 * ideal_snr <= snr <= ideal_snr
    noise = np.random.default_rng(0).normal(size=(2, 2000, 41**2))
    found = auc(noise[0] @ channels, (noise[1] + signal) @ channels)
    assert found == pytest.approx(stats.norm.cdf(snr / np.sqrt(2)), abs=0.02)


def test_the_channels_are_orthogonal_and_do_not_depend_on_the_pixels():
    gram = (channels := responses(np.eye(41**2).reshape(-1, 41, 41))).T @ channels
    assert gram / gram[0, 0] == pytest.approx(np.eye(5), abs=1e-3)
    fine = ImageGrid(82, 123, 1 / 2, 1 / 3)
    found = channel_responses(DISC.repeat(2, 0).repeat(3, 1), fine, np.array([40.5, 61]), 10)
    assert found == pytest.approx(responses([DISC])[0], abs=1.5)


def test_it_is_never_rated_on_what_it_learned_from():
    """Each patient's discs show in a way that no other's do."""
    absent = np.random.default_rng(0).normal(size=(500, PATIENTS))
    assert auc(absent, absent + 9 * np.eye(PATIENTS)[np.arange(500) % PATIENTS]) < 0.6


def test_a_suite_tells_a_method_that_shows_discs_from_a_blind_one(benchmark, tree, tmp_path):
    uids = {key: dicom.make_uid("c", key) for key in ("StudyInstanceUID", "SeriesInstanceUID")}
    dicom.write_base(tree / "c", body_hu(2) + 20, PixelSpacing=[2.5, 2.5], PatientID="c", **uids)
    (tmp_path / "mine.py").write_text("def blind(y, A, prior):\n    return 0 * A.T(y)")
    report = benchmark(
        """title = "Lesions"
        scans.many = { views = 60, photons = 1e7 }
        lesions = { diameters_mm = [8, 200], contrasts_hu = [-90], sites = 3, observer = true }
        rows = [{ label = "0", function = "mine.py:blind" }, { label = "FBP", method = "fbp" }]"""
    )
    with report.with_name("detectability.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["disc"] == "8 mm, -90 HU"]
    areas = {row["label"]: float(row["auc"]) for row in rows}
    assert areas["0"] == 0.5
    assert min(areas["FBP"], areas["Source image"]) > 0.9
