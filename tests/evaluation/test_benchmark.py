import csv
import re
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
import torch

import ctrecon
from ctrecon import InputError
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.benchmarking.suite import SUITES, load_suite
from ctrecon.io.scans.scan_file import read_scan
from ctrecon.solvers.table import METHODS
from tests import dicom_builders as dicom

HEAD = 'title = "<script>"\nscans.few = { views = 8, photons = 1e5 }\n'
FBP = '{ label = "=FBP", method = "fbp" }'
MCG = '{ label = "MCG", method = "mcg", settings.steps = 2 }'


@pytest.fixture(autouse=True)
def few_pictures(monkeypatch):
    monkeypatch.setattr("ctrecon.evaluation.reports.ct_report.SHOWN_WINDOWS", ())


def suite(*rows, more=""):
    return f"{HEAD}{more}\nrows = [{', '.join(rows)}]"


def sheet(report, name="slices"):
    with report.with_name(f"{name}.csv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def scores(report):
    return [(row["label"], row["patient"], row["psnr_db"]) for row in sheet(report)]


def test_shards_give_the_one_process_report_and_nothing_is_redone(benchmark, tree, tmp_path):
    text = suite(FBP, MCG)
    whole = benchmark(text, "whole")
    assert benchmark(text, shard=(1, 2)) is None
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "out").rglob("*.npz")}
    assert scores(benchmark(text, shard=(0, 2))) == scores(whole)
    assert len(saved) == 4
    assert {path: path.stat().st_mtime_ns for path in saved} == saved

    assert [row[:2] for row in scores(whole)[:4]] == [("'=FBP", patient) for patient in "1122"]
    alone = ctrecon.reconstruct(tree / "a", views=8, photons=1e5, method="fbp", slices="0").series
    wanted = ctrecon.evaluate(alone, tree / "a").mean.psnr_db
    assert float(scores(whole)[0][2]) == pytest.approx(wanted, abs=1e-3)
    passes = [(row["forward_passes"], row["backward_passes"]) for row in sheet(whole, "summary")]
    assert passes == [("0.0", "0.0"), ("2.0", "0.0")]


def test_backward_passes_are_counted(benchmark):
    report = benchmark(suite(MCG.replace("steps = 2", 'steps = 2, settings.gradient = "backward"')))
    assert sheet(report, "summary")[0]["backward_passes"] == "2.0"


def test_a_slow_row_runs_on_a_subset_where_the_others_are_shown_again(benchmark):
    report = benchmark(suite(MCG.replace(" }", ", slices_per_patient = 1 }"), FBP))
    summary = sheet(report, "summary")
    assert [(row["table"], row["label"]) for row in summary] == [
        ("few, 4 slices", "'=FBP"),
        ("few, 2 slices", "MCG"),
        ("few, 2 slices", "'=FBP"),
    ]
    psnr = {(row["label"], row["case"]): float(row["psnr_db"]) for row in sheet(report)}
    paired = np.mean([psnr["MCG", case] - psnr["'=FBP", case] for case in "24"])
    assert float(summary[1]["psnr_db_difference"]) == pytest.approx(paired, abs=1e-4)


def test_text_stays_text_and_no_header_or_path_is_in_the_report(benchmark, tree):
    label = r"[<img src=//x>] & 5% $a_b$ \input{x} | #"
    report = benchmark(suite(f"{{ label = '{label}', method = 'fbp' }}", more="published = true"))
    texts, tags = [], []
    parser = HTMLParser()
    parser.handle_data, parser.handle_starttag = texts.append, lambda *tag: tags.append(tag)
    parser.feed(report.read_text(encoding="utf-8"))
    assert {label, "<script>", "33.57 / 0.956"} <= set(texts)
    sources = [value for _, given in tags for name, value in given if name in ("src", "href")]
    assert all(source.startswith(("data:image/png", "#")) for source in sources)
    assert "script" not in {name for name, _ in tags}
    latex = report.with_name("summary.tex").read_text(encoding="utf-8")
    assert r"\& 5\% \$a\_b\$ \textbackslash{}input\{x\} \textbar{} \# & " in latex
    markdown = report.with_name("summary.md").read_text(encoding="utf-8").splitlines()
    first_table = [line for line in markdown if line.startswith("|")][:3]
    assert {len(re.findall(r"(?<!\\)\|", line)) for line in first_table} == {6}
    assert not any(re.search(r"(?<!\\)<", line) for line in markdown)
    for path in filter(lambda path: path.is_file(), report.parent.iterdir()):
        # A picture's base64 can spell anything.
        text = re.sub(r"base64,[\w+/]+", "", path.read_text(encoding="utf-8"))
        assert not any(s in text for s in [str(tree), "{header", "MRN", *dicom.IDENTITY.values()])


def test_a_users_function_and_folder_score_as_our_own_method(benchmark, tmp_path):
    (tmp_path / "mine.py").write_text("def run(y, A, prior, gain):\n    return gain * A.fbp(y)")
    text = suite(
        '{ label = "Function", function = "mine.py:run", settings.gain = 1 }',
        '{ label = "Folder", folder = "mine", training = "A week" }',
        FBP,
    ).replace("views = 8", "views = 8, ideal = true")  # whose rays need no blur for any method
    with pytest.raises(InputError, match=r"1\.npy does not exist; --export-scans"):
        benchmark(text)
    for scan in benchmark(text, export_scans=True).rglob("*.h5"):
        assert b"MRN4711" not in scan.read_bytes()
        ctrecon.reconstruct(scan, method="fbp", out=tmp_path / "mine/few" / f"{scan.stem}.npy")
    report = benchmark(text)
    by_row = np.array([float(row[2]) for row in scores(report)]).reshape(3, 4)
    assert by_row == pytest.approx(by_row[[2, 2, 2]], abs=1e-3)
    assert "| Folder | A week |" in report.with_name("summary.md").read_text(encoding="utf-8")

    (tmp_path / "mine.py").write_text("def run(y, A, prior, gain):\n    return y")
    with pytest.raises(InputError, match=r"must return finite values of shape \(1, 32, 32\)"):
        benchmark(text)
    np.save(tmp_path / "mine/few/1.npy", np.ones((32, 32)))
    with pytest.raises(InputError, match="convert it to HU"):
        benchmark(text)


SEEING = """
import torch
def run(y, A, prior, variance, coupling):
    torch.save((y, variance, coupling), __file__ + ".pt")
    return prior(A.T(y) * 0, 0.1)
"""


@pytest.mark.parametrize(
    ("subject", "scan"),
    [("ct", "kvp = 120, water_correction = 120"), ("volumes", 'geometry = "cone"')],
)
def test_a_users_function_gets_the_problem_that_ours_does(
    benchmark, tmp_path, monkeypatch, subject, scan
):
    def seeing(problem, prior, settings, noise):
        ours.append(
            (problem.as_batch(problem.y), problem.as_batch(problem.variance), problem.coupling)
        )
        return problem.zeros()

    ours = []
    monkeypatch.setitem(METHODS, "mcg", replace(METHODS["mcg"], function=seeing))
    (tmp_path / "mine.py").write_text(SEEING)
    more = f'subject = "{subject}"\npatients = 1'
    text = suite(MCG, '{ label = "Mine", function = "mine.py:run" }', more=more)
    benchmark(text.replace("views = 8", f"views = 8, {scan}"))
    torch.testing.assert_close(torch.load(tmp_path / "mine.py.pt"), ours[-1], rtol=0, atol=0)


def test_lesions_survive_many_views_and_not_a_blind_method(benchmark, tmp_path):
    (tmp_path / "mine.py").write_text("def blind(y, A, prior):\n    return 0 * A.T(y)")
    report = benchmark(
        """title = "Lesions"
        patients = 1
        scans.many = { views = 60, photons = 100, ideal = true }
        lesions = { diameters_mm = [14, 200], contrasts_hu = [-50] }
        rows = [{ label = "ART", method = "art" }, { label = "0", function = "mine.py:blind" }]"""
    )
    kept = [(row["label"], float(row["kept"])) for row in sheet(report, "lesions")]
    assert sorted(kept) == [("0", 0)] * 2 + [("ART", pytest.approx(1, abs=0.03))] * 2


def test_a_method_without_weights_is_never_run_and_says_how_to_train_them(benchmark, tmp_path):
    text = suite(FBP, '{ label = "GAN", method = "cgan" }').replace("= 8", "= 6")
    (tmp_path / "empty").mkdir()
    with pytest.raises(InputError, match=r"ctrecon train training/cgan\.toml"):
        benchmark(text, weights=tmp_path / "empty")
    assert not (tmp_path / "out").exists()
    report = benchmark(text)
    assert {row["label"] for row in sheet(report)} == {"'=FBP"}
    assert re.search("GAN was not run.*ctrecon train", report.read_text(encoding="utf-8"))


def test_every_suite_in_the_repository_is_valid():
    paths = [*SUITES.glob("*.toml"), *(SUITES.parents[2] / "benchmarks").rglob("*.toml")]
    assert {"quick", "paper", "realistic", "ablation", "full-size"} <= {p.stem for p in paths}
    assert all(load_suite(path).rows for path in paths)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (suite(FBP).replace("title", "titel"), "did you mean 'title'"),
        (suite('{ label = "x", methd = "fbp" }'), "did you mean 'rows.method'"),
        (suite('{ label = "x" }'), "needs one of method, function and folder"),
        (suite('{ label = "x", folder = "a", preset = "best" }'), "preset does not apply"),
        (suite('{ label = "x", function = "absent.py:f" }'), "names no file"),
        (suite(MCG.replace(" }", ', prior = "bundeld" }')), "did you mean 'bundled'"),
        (suite(FBP.replace(" }", ', prior = "bundled" }')), "prior does not apply to fbp"),
        (suite(FBP, more="lesions.contrasts_hu = [0]"), "needs a contrast"),
        (suite(FBP, more='scans."Few!" = { views = 4 }'), "must differ in letters"),
    ],
)
def test_a_mistake_in_a_suite_is_named(benchmark, text, message):
    with pytest.raises(InputError, match=message):
        benchmark(text)


def test_a_misspelt_suite_names_the_nearest():
    with pytest.raises(InputError, match="did you mean 'quick'"):
        load_suite("quik")


def test_a_tree_with_a_train_folder_gives_only_its_test_patients(tmp_path):
    dicom.write_base(tmp_path / "train", dicom.base_hu(5))
    with pytest.raises(InputError, match="no test folder"):
        load_cases(tmp_path)
    dicom.write_base(tmp_path / "test", dicom.base_hu(2, seed=1), PatientID="other")
    found = [case.series.images[0] for case in load_cases(tmp_path)]
    assert np.array_equal(found, dicom.base_hu(2, seed=1))


def test_a_function_that_returns_hu_is_warned_of(benchmark, tmp_path, caplog):
    (tmp_path / "hu.py").write_text("def run(y, A, prior):\n    return 2000 * A.fbp(y) - 1000")
    benchmark(suite('{ label = "HU", function = "hu.py:run" }'))
    assert "did not return x = (HU + 1000) / 2000" in caplog.text


def test_the_recent_papers_protocol_counts_pixels_and_scores_twice(benchmark, tmp_path):
    text = (SUITES / "recent.toml").read_text().replace("size = 256", "size = 16")
    text = text.replace("= 720", "= 90").replace("= 672", "= 40")
    scan = read_scan(next(benchmark(text, export_scans=True).rglob("*.h5")))
    assert (scan.grid.pixel_size_mm, scan.geometry.ray_spacing_mm) == (5, 5)
    assert scan.geometry.fan.source_distance_mm == 5 * 1075
    report = benchmark(text, only="fbp")
    assert all(float(row["dense_psnr_db"]) > float(row["psnr_db"]) for row in sheet(report))
    assert "RBG-Diff" in report.read_text()
