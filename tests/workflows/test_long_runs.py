"""Stopping, resuming, sharing and guarding a reconstruction's output."""

import errno
import os
import resource
import signal
import subprocess
import sys

import numpy as np
import pytest

import ctrecon
from ctrecon import InputError
from ctrecon.volumes.solving import TileSolver
from tests import dicom_builders as dicom
from tests.phantoms import body_hu

OPTIONS = {"views": 8, "photons": 1e5, "settings": {"steps": 2}}
WORDS = ["--views", "8", "--photons", "1e5", "--set", "steps=2"]


@pytest.fixture(autouse=True)
def two_overlapping_tiles(monkeypatch):
    monkeypatch.setattr("ctrecon.volumes.tiles.COUPLED_SLICES", 6)


@pytest.fixture
def whole(body):
    return np.asarray(ctrecon.reconstruct(body, **OPTIONS).series.images)


@pytest.fixture
def solved(monkeypatch):
    """The tiles that are really computed."""
    tiles, solve = [], TileSolver.solve_together

    def counting(self, batch, *arguments):
        tiles.extend(posed.tile.slices for posed in batch)
        return solve(self, batch, *arguments)

    monkeypatch.setattr(TileSolver, "solve_together", counting)
    return tiles


def interrupt(body, out, **options):
    def stop(done, total):
        if done > 0.6 * total:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ctrecon.reconstruct(body, out=out, progress=stop, **OPTIONS | options)


def names(folder):
    return sorted(path.name for path in folder.iterdir())


def test_an_interrupted_run_goes_on_from_its_finished_slices(body, tmp_path, whole, solved):
    interrupt(body, tmp_path / "x.npy")
    assert names(tmp_path) == ["body", "x.npy.partial"]
    solved.clear()
    ctrecon.reconstruct(body, out=tmp_path / "x.npy", **OPTIONS)
    assert solved == [range(4, 8)]
    assert np.array_equal(np.load(tmp_path / "x.npy"), whole)
    assert names(tmp_path) == ["body", "x.npy"]


@pytest.mark.parametrize("change", ["seed", "pixels", "damage"])
def test_pieces_that_no_longer_hold_are_not_reused(body, tmp_path, solved, change):
    interrupt(body, tmp_path / "x.npy", seed=int(change == "seed"))
    if change == "pixels":
        for path in body.iterdir():
            path.write_bytes(path.read_bytes()[:-2] + b"\x00\x04")
    if change == "damage":
        (piece,) = (tmp_path / "x.npy.partial").glob("*.npz")
        content = bytearray(piece.read_bytes())
        content[3000] ^= 1
        piece.write_bytes(content)
    solved.clear()
    ctrecon.reconstruct(body, out=tmp_path / "x.npy", **OPTIONS)
    assert len(solved) == 2


@pytest.mark.parametrize("failing_write", [3, 4, 6, 10, 16])
def test_a_full_disk_loses_nothing(body, tmp_path, run, monkeypatch, failing_write):
    words = ["reconstruct", body, *WORDS, "--samples", 2, "--out"]
    run(*words, tmp_path / "whole")
    writes = iter(range(1, 1000))

    def fsync(descriptor):
        if next(writes) == failing_write:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        code, _, message = run(*words, tmp_path / "x")
    assert (code, "No space left" in message, (tmp_path / "x").exists()) == (2, True, False)
    assert run(*words, tmp_path / "x")[0] == 0
    for suffix in ("", "_std"):
        found, wanted = (dicom.read_with_itk(tmp_path / f"{n}{suffix}")[0] for n in ("x", "whole"))
        assert np.array_equal(found, wanted)


def test_a_killed_run_leaves_no_output_and_no_lock(body, tmp_path, whole):
    script = (
        "import os, ctrecon\n"
        f"ctrecon.reconstruct({str(body)!r}, out={str(tmp_path / 'x.npy')!r}, **{OPTIONS},\n"
        f"  progress=lambda done, total: done > 5 and os.kill(os.getpid(), {signal.SIGKILL}))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    assert not (tmp_path / "x.npy").exists()
    ctrecon.reconstruct(body, out=tmp_path / "x.npy", **OPTIONS)
    assert np.array_equal(np.load(tmp_path / "x.npy"), whole)


@pytest.mark.parametrize(
    ("first", "second"), [((0, 1), (0, 1)), ((0, 2), (0, 2)), ((0, 2), (0, 1))]
)
def test_two_runs_cannot_write_one_output(body, tmp_path, first, second):
    refusals = []

    def rival(done, total):
        with pytest.raises(InputError, match="another run") as refusal:
            ctrecon.reconstruct(body, out=tmp_path / "x.npy", shard=second, **OPTIONS)
        refusals.append(refusal)

    ctrecon.reconstruct(body, out=tmp_path / "x.npy", shard=first, progress=rival, **OPTIONS)
    assert refusals


def test_shards_give_the_one_process_result(body, tmp_path, whole, solved):
    for index in (2, 0, 1):
        assert not (tmp_path / "x.npy").exists()
        ctrecon.reconstruct(body, out=tmp_path / "x.npy", shard=(index, 3), **OPTIONS)
    assert len(solved) == 2
    assert np.array_equal(np.load(tmp_path / "x.npy"), whole)


def test_torchrun_gives_the_one_process_result(body, tmp_path, whole):
    launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", "2"]
    launch += [
        "--rdzv-backend",
        "c10d",
        "--rdzv-endpoint",
        "127.0.0.1:0",
        "--local-addr",
        "127.0.0.1",
    ]
    words = ["-m", "ctrecon", "reconstruct", body, *WORDS, "--out", tmp_path / "x.npy"]
    done = subprocess.run([*launch, *words], capture_output=True, text=True, timeout=200)
    assert (done.returncode, done.stderr.count("This shard is done")) == (0, 1)
    assert np.abs(np.load(tmp_path / "x.npy") - whole).mean() < 0.5


def test_inputs_and_other_files_are_never_replaced(body, tmp_path):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "thesis.txt").write_text("years of work")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}
    for out in (body, body / "inside", tmp_path, tmp_path / "notes"):
        with pytest.raises(InputError, match=r"overlaps the input|did not write"):
            ctrecon.reconstruct(body, out=out, overwrite=True, **OPTIONS)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()} == before


def test_all_series_goes_on_past_a_bad_one_and_keeps_finished_ones(tmp_path, run):
    for name in "abc":
        dicom.write_base(
            tmp_path / "tree" / name, body_hu(2), SeriesInstanceUID=dicom.make_uid(name)
        )
    broken = tmp_path / "tree" / "b" / "1.dcm"
    broken.write_bytes(broken.read_bytes()[:-100])
    words = ["reconstruct", tmp_path / "tree", "--all-series", *WORDS, "--out", tmp_path / "out"]
    code, summary, _ = run(*words)
    assert (code, summary.count("written"), summary.count("failed")) == (1, 2, 1)
    assert [len(names(series)) for series in (tmp_path / "out").iterdir()] == [2, 2]
    assert run(*words, "--device", "cpu")[1].count("already there") == 2


@pytest.mark.parametrize("changed", [["--deidentify"], ["--strength", "0.5"]])
def test_all_series_passes_nothing_for_done_that_other_options_made(tmp_path, run, changed):
    dicom.write_base(tmp_path / "tree", body_hu(2))
    words = ["denoise", tmp_path / "tree", "--all-series", "--method", "gaussian", "--out"]
    out = tmp_path / "out"
    assert run(*words, out)[0] == 0
    code, _, message = run(*words, out, *changed)
    assert code == 2 and "other options" in message
    assert "written" in run(*words, out, *changed, "--overwrite")[1]
    assert "already there" in run(*words, out, *changed)[1]
    assert run(*words, out.rename(tmp_path / "moved"), *changed)[0] == 1


@pytest.mark.parametrize(
    "words",
    [
        "simulate --views 64 --out x.h5",
        "prepare --out x.h5",
        "reconstruct --views 8 --method fbp --out x.h5",
        "reconstruct --views 8 --method fbp --out x.npy",
        "reconstruct --views 8 --method fbp --out x.nii",
    ],
)
def test_a_write_that_the_system_refuses_is_one_line_and_no_output(
    body, tmp_path, run, monkeypatch, words
):
    monkeypatch.chdir(tmp_path)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (24_000, limits[1]))
    try:
        code, _, message = run(*words.split(), body)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert (code, "File too large" in message.splitlines()[-1]) == (2, True)
    assert [name for name in names(tmp_path) if not name.endswith(".partial")] == ["body"]
    assert run(*words.split(), body)[0] == 0
