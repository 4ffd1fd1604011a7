"""What a report says in words."""

import html
import re

import numpy as np
import pytest
from scipy import stats

import ctrecon
from ctrecon.evaluation.reports.summary import estimate
from tests import dicom_builders as dicom
from tests.evaluation.test_benchmark import sheet
from tests.phantoms import body_hu

ROWS = """rows = [
    { label = "ART", method = "art", settings.steps = 20 },
    { label = "Rough", method = "art", settings.steps = 1 },
]"""


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("ctrecon.evaluation.reports.ct_report._slices", lambda _: ())
    monkeypatch.setattr("ctrecon.evaluation.reports.sections._plots", lambda _: ())


def sections(report):
    """The plain text under each heading."""
    parts = re.findall(r"<h2.*?>(.*?)</h2>(.*?)(?=<h2|\Z)", report.read_text("utf-8"), re.S)
    return {
        name: " ".join(html.unescape(re.sub("<.*?>", " ", text)).split()) for name, text in parts
    }


def test_intervals_resample_patients_not_slices():
    means = np.random.default_rng(0).normal(30, 2, 40)
    found = estimate(np.repeat(means, 50), np.repeat(range(40), 50))
    assert found.interval == pytest.approx(
        stats.norm.interval(0.95, means.mean(), stats.sem(means)), abs=0.06
    )


def test_few_patients_or_ones_that_all_agree_give_no_interval():
    assert estimate(np.arange(500), np.arange(500) % 5).text(0) == "250"
    assert estimate(np.zeros(20), range(20)).text(0) == "0"
    assert estimate(np.arange(6), range(6)).interval


def test_one_slice_is_reported_in_the_singular_and_with_no_interval(benchmark):
    report = benchmark(
        f"""title = "One"
        patients = 1
        slices_per_patient = 1
        published = true
        scans.only = {{ views = 1, ideal = true }}
        lesions = {{ diameters_mm = [8], contrasts_hu = [50] }}
        {ROWS}"""
    )
    said = sections(report)
    assert list(said)[:2] == ["Summary", "Protocol"]
    assert said["Summary"].startswith("2 methods ran on 1 slice of 1 patient: ART and Rough.")
    for words in ("simulated", "parallel beam", "1 view,", "no noise", "flatter", "No intervals"):
        assert words in said["Summary"]
    wrong = r"\(s\)|\b1 (slice|patient|view|run|thread|method|site)s|\d \(-?[\d.]+ to|\{'|95 %"
    assert not re.search(wrong, " ".join(said.values()))


def test_the_summary_names_the_winner_and_its_lead(benchmark, tree):
    for number in range(4):
        uids = {
            key: dicom.make_uid(number, key) for key in ("StudyInstanceUID", "SeriesInstanceUID")
        }
        hu = body_hu(1) + 30 * number
        dicom.write_base(
            tree / str(number), hu, PixelSpacing=[2.5, 2.5], PatientID=str(number), **uids
        )
    report = benchmark(f'title = "Six"\nslices_per_patient = 1\nscans.few.views = 8\n{ROWS}')
    best = {
        name: float(text) for name, text in sheet(report, "summary")[0].items() if "psnr" in name
    }
    gap, low, high = (best[f"psnr_db_difference{end}"] for end in ("", "_low", "_high"))
    sentence = (
        f"few: ART had the highest mean PSNR, {best['psnr_db']:.2f} dB. "
        f"It led the next, Rough, by {gap:.2f} dB (95 % interval {low:.2f} to {high:.2f})."
    )
    assert sentence in sections(report)["Summary"]
    assert sentence in report.with_name("summary.md").read_text("utf-8")


def test_the_protocol_names_every_option_that_a_scan_sets(benchmark, tmp_path):
    (tmp_path / "Doe.txt").write_text("0.0\n40.0\n90.0\n130.0\n")
    report = benchmark(
        f"""title = "Options"
        patients = 1
        slices_per_patient = 1
        [scans.plain]
        angles_deg = '{tmp_path / "Doe.txt"}'
        size = 16
        [scans.faulty]
        views = 6
        size = 16
        geometry = "fan"
        source_distance_mm = 500
        photons = 1e5
        kvp = 120
        filtration_mm = [3, 9]
        metal_correction = false""".replace("[scans.plain]", f"{ROWS}\n[scans.plain]")
    )
    paragraph, table = sections(report)["Protocol"].split(" The scans Aspect ")
    phrases = "4 views; angles from a file; no noise; 6 views; a fan beam over 360\N{DEGREE SIGN}; "
    phrases += (
        "100,000 photons; the source 500 mm; 120 kVp; filtration 3, 9 mm; no metal correction"
    )
    for phrase in phrases.split("; "):
        assert phrase in paragraph and phrase.lower() in table.lower()
    assert f"ctrecon {ctrecon.__version__}" in paragraph and "Doe" not in paragraph + table
    assert r"a matrix of 16 $\times$ 16" in report.with_name("summary.tex").read_text("utf-8")


def test_published_figures_are_never_set_beside_interleaved_views(benchmark):
    for published, figure in [("true", "33.57"), ('"recent"', "40.78")]:
        for interleave in (1, 4):
            head = f'title = ""\npatients = 1\nslices_per_patient = 1\npublished = {published}'
            report = benchmark(
                f"{head}\nscans.few = {{ views = 18, interleave = {interleave} }}\n{ROWS}"
            )
            for name in ("report.html", "summary.md", "summary.tex"):
                text = report.with_name(name).read_text("utf-8")
                assert (figure in text) == (interleave == 1)
                assert ("interleaved over 4 slices" in text) == (interleave == 4)
