"""Picking rows, expected times, stopping, and going on from text alone."""

import logging
import shutil
import signal

import pytest

from ctrecon import InputError
from ctrecon.bundled import BUNDLED
from ctrecon.cli import main
from ctrecon.evaluation.benchmarking.forecast import Forecast
from ctrecon.evaluation.benchmarking.study import Study
from ctrecon.io.files.results import append_scores, read_scores
from ctrecon.priors.prior import write_prior
from tests.evaluation.test_benchmark import FBP, MCG, scores, sheet, suite
from tests.evaluation.test_fingerprint import tiny_prior

ART = '{ label = "ART", method = "art", settings.steps = 2 }'


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("matplotlib.figure.Figure.savefig", lambda *_, **__: None)
    monkeypatch.setattr("ctrecon.evaluation.reports.ct_report.SHOWN_WINDOWS", ())


class Solved(list):
    """The labels of the jobs that were solved. A signal comes after `stop_after` of them."""

    stop_after, number = None, signal.SIGINT


@pytest.fixture
def solved(monkeypatch, request):
    # A shell starts its background jobs with SIGINT ignored.
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, earlier))
    labels, solve = Solved(), Study._solve

    def noting(study, job):
        if len(labels) == labels.stop_after:
            labels.stop_after = None
            signal.raise_signal(labels.number)
        labels.append(job.row.label)
        return solve(study, job)

    monkeypatch.setattr(Study, "_solve", noting)
    return labels


def summary(folder):
    return (folder / "summary.md").read_text(encoding="utf-8")


def test_rows_are_picked_by_label_or_method(benchmark, tree, tmp_path, solved):
    text = suite(FBP, ART, MCG)
    benchmark(text, only="ART")
    assert set(solved) == {"ART"}
    words = f"benchmark {tmp_path / 'suite.toml'} --data {tree} --out {tmp_path / 'out'}"
    with pytest.raises(SystemExit, match=r"^0$"):
        main([*words.split(), "--skip", "mcg", "--skip", "ART"])
    assert {row["label"] for row in sheet(tmp_path / "out/report.html")} == {"'=FBP"}
    with pytest.raises(InputError, match="no row 'ATR'; did you mean 'ART'"):
        benchmark(text, skip=["ATR"])
    with pytest.raises(InputError, match="leave no row"):
        benchmark(text, only=["art"], skip=["ART"])


def test_the_first_case_of_a_row_gives_its_time_and_what_is_left(caplog):
    caplog.set_level(logging.INFO)
    forecast = Forecast(["Fast"] * 10 + ["Slow"] * 22)
    forecast.add("Fast", 2)
    assert forecast.share == 0
    forecast.add("Slow", 600)
    forecast.add("Fast", 2)
    assert caplog.messages == [
        "Fast: 2.0 s a case, so about 20 s for its 10. Left in all: about 18 s, "
        "and 1 row(s) not yet timed",
        "Slow: 10 min a case, so about 3.7 h for its 22. Left in all: about 3.5 h",
    ]
    assert forecast.share == pytest.approx(604 / 13220)


def test_a_stopped_run_reports_equal_cases_and_goes_on_from_its_text(
    benchmark, tmp_path, solved, caplog
):
    text, out = suite(FBP, ART, more="published = true"), tmp_path / "out"
    solved.stop_after = 5
    with pytest.raises(KeyboardInterrupt):
        benchmark(text)
    assert "<h1>Partial: " in (out / "report.html").read_text(encoding="utf-8")
    assert "| few | =FBP | 3 of 4 |\n| few | ART | 2 of 4 |" in summary(out)
    assert "on the same 2 slices of 1 patient (partial run)" in summary(out)
    tables = [(r["table"], r["label"], r["partial_run"]) for r in sheet(out / "x", "summary")]
    assert tables == [
        ("few, 3 slices", "'=FBP", "True"),
        ("few, 2 slices", "'=FBP", "True"),
        ("few, 2 slices", "ART", "True"),
    ]

    shutil.rmtree(out / "slices")
    caplog.set_level(logging.INFO)
    resumed = benchmark(text)
    assert len(solved) == 8
    assert "for its 2. Left in all" in caplog.text
    assert "artial" not in summary(out)
    assert scores(resumed) == scores(benchmark(text, "unbroken"))


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGUSR1])
def test_a_jobs_signal_takes_its_course_after_the_report(benchmark, tmp_path, solved, number):
    def end(*_):
        raise SystemExit(summary(tmp_path / "out"))

    # One slice's lesion is finished, and the next one's by the first row alone.
    solved.stop_after, solved.number = 11, number
    before = signal.signal(number, end)
    try:
        with pytest.raises(SystemExit, match="Partial: the run was stopped"):
            benchmark(suite(FBP, ART, more="lesions = { diameters_mm = [8], contrasts_hu = [50] }"))
    finally:
        signal.signal(number, before)
    lesions = sheet(tmp_path / "out/report.html", "lesions")
    assert [(row["label"], row["case"]) for row in lesions] == [("'=FBP", "1"), ("ART", "1")]


def test_the_full_table_takes_slow_rows_from_another_machines_text(
    benchmark, tmp_path, solved, monkeypatch
):
    monkeypatch.setitem(BUNDLED, "slow", tmp_path / "slow.safetensors")
    spent = {"minutes": 90, "earlier_stages": [{"minutes": 180}]}
    write_prior(BUNDLED["slow"], *tiny_prior(training=spent))
    slow = """{ label = "MCG-PC", method = "mcg-pc", prior = "slow", settings.steps = 1, \
        slices_per_patient = 1 }"""

    def run(*rows, **options):
        return benchmark(suite(*rows, more="published = true").replace("= 8", "= 18"), **options)

    with monkeypatch.context() as patch:
        patch.setattr(Study, "_machine", "Elsewhere")
        first = run(slow, out="results/slow")
    shutil.rmtree(first.with_name("slices"))
    report = run(slow, MCG, reuse=tmp_path / "results")
    assert solved == ["MCG-PC"] * 2 + ["MCG"] * 4
    assert scores(report)[:2] == scores(first)
    assert "| Elsewhere | MCG-PC |" in summary(report.parent)
    table = summary(report.parent).partition("on the same 2 slices of 2 patients")[2]
    theirs, ours = table.splitlines()[6:8]
    assert theirs.endswith("| 4.5 h | 33.57 / 0.956 |")
    assert ours.startswith("| MCG |")
    assert ours.endswith("|  |")

    assert scores(run(slow, prior="bundled")) != scores(first)
    with pytest.raises(InputError, match=r"holds no scores\.jsonl"):
        run(slow, reuse=tmp_path / "tree")


def test_a_line_that_was_cut_short_costs_only_itself(tmp_path, caplog):
    path, line = tmp_path / "scores.jsonl", {"scan": "", "label": "", "machine": "", "figures": {}}
    for key in "ab":
        append_scores(path, key, line)
    path.write_bytes(path.read_bytes()[:-9])
    append_scores(path, "c", line)
    assert read_scores(path) == {"a": line, "c": line}
    assert "line 2 of" in caplog.text
    path.write_text(path.read_text().replace('"format_version": 1', '"format_version": 9'))
    with pytest.raises(InputError, match="upgrade ctrecon"):
        read_scores(path)
