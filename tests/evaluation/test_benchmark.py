import csv

import numpy as np
import pytest

import ctrecon
from ctrecon import InputError
from ctrecon.evaluation.suite import SUITES, load_suite
from ctrecon.evaluation.summary import estimate
from tests import dicom_builders as dicom
from tests.phantoms import body_hu

SUITE = """
title = "<script>"
scans.few = { views = 8, photons = 1e5 }
rows = [{ label = "=FBP", method = "fbp" }, { label = "MCG", method = "mcg", settings.steps = 2 }]
"""


@pytest.fixture
def tree(tmp_path):
    for name in "ab":
        uids = {key: dicom.make_uid(name, key) for key in ("StudyInstanceUID", "SeriesInstanceUID")}
        hu = body_hu(2) + (name == "b") * 40
        dicom.write_base(tmp_path / "tree" / name, hu, PatientID=f"MRN4711{name}", **uids)
    (tmp_path / "suite.toml").write_text(SUITE)
    return tmp_path / "tree"


def scores(report):
    with report.with_name("slices.csv").open() as file:
        return [(row["label"], row["patient"], row["psnr_db"]) for row in csv.DictReader(file)]


def test_shards_give_the_one_process_report_and_nothing_is_redone(tree, tmp_path):
    def benchmark(out, **options):
        return ctrecon.benchmark(tmp_path / "suite.toml", data=tree, out=tmp_path / out, **options)

    whole = benchmark("whole")
    assert benchmark("shared", shard=(1, 2)) is None
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "shared").rglob("*.npz")}
    assert scores(benchmark("shared", shard=(0, 2))) == scores(whole)
    benchmark("shared")
    assert len(saved) == 4
    assert {path: path.stat().st_mtime_ns for path in saved} == saved

    assert [row[:2] for row in scores(whole)[:4]] == [("'=FBP", patient) for patient in "1122"]
    alone = ctrecon.reconstruct(tree / "a", views=8, photons=1e5, method="fbp", slices="0").series
    wanted = ctrecon.evaluate(alone, tree / "a").mean.psnr_db
    assert float(scores(whole)[0][2]) == pytest.approx(wanted, abs=1e-3)
    page = whole.read_text(encoding="utf-8")
    assert "&lt;script&gt;" in page
    assert not any(secret in page for secret in ["<script>", str(tree), *dicom.IDENTITY.values()])


def test_intervals_resample_patients_not_slices():
    values = np.repeat([30.0, 40.0], 500)
    assert estimate(values, np.repeat([1, 2], 500)) == (35, (30, 40))
    assert estimate(values, np.ones(1000)) == (35, None)


def test_every_suite_in_the_repository_is_valid():
    paths = [*SUITES.glob("*.toml"), *(SUITES.parents[2] / "benchmarks").rglob("*.toml")]
    assert {"quick", "ideal", "realistic"} <= {path.stem for path in paths}
    assert all(load_suite(path).rows for path in paths)


def test_a_misspelt_suite_or_key_names_the_nearest(tmp_path):
    with pytest.raises(InputError, match="did you mean 'quick'"):
        load_suite("quik")
    (tmp_path / "suite.toml").write_text(SUITE.replace("title", "titel"))
    with pytest.raises(InputError, match="did you mean 'title'"):
        load_suite(tmp_path / "suite.toml")
