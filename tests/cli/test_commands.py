import json
import subprocess
import sys

import numpy as np
import pytest
import torch
from PIL import Image

from ctrecon import radon
from ctrecon.bundled import BUNDLED
from ctrecon.geometry import covering_geometry, even_angles_rad
from ctrecon.operators.joseph import JosephRadon
from ctrecon.workflows.doctor import GRID, check_projector
from tests import dicom_builders as dicom


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "ctrecon", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "reconstruct" in done.stdout
    assert "typer" in done.stderr
    assert "torch" not in done.stderr


def test_the_demo_recovers_the_head(tmp_path, run):
    code, table, notes = run("demo", "--out", tmp_path)
    psnr = {line.split()[0]: float(line.split()[1]) for line in table.splitlines()[1:]}
    assert (code, "view.html" in notes) == (0, True)
    assert "mcg 30 views" in (tmp_path / "view.html").read_text("utf-8")
    assert psnr["MCG"] > 41 > 30 > psnr["FBP"]
    assert (tmp_path / "comparison.png").read_bytes().startswith(b"\x89PNG")
    assert dicom.validator_errors(tmp_path / "series") == []


def test_simulate_reconstruct_and_evaluate_chain(body, tmp_path, run):
    scan, out = tmp_path / "scan.h5", tmp_path / "out.nii.gz"
    assert run("simulate", body, "--views", 12, "--size", "16x16", "--ideal", "--out", scan)[0] == 0
    code, printed, notes = run("reconstruct", scan, "--preset", "fast", "--out", out)
    assert (code, printed, "Measurement residual" in notes) == (0, f"{out}\n", True)
    scores = json.loads(run("evaluate", out, body, "--json")[1])
    assert (len(scores["slices"]), scores["psnr_db"] > 35) == (8, True)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("missing --views 8", "does not exist"),
        ("empty --views 8", "no CT"),
        ("body", "--views"),
        ("body --views 0", "views"),
        ("body --views 99999", "views"),
        ("body --views 8 --size 99999", "--size"),
        ("body --views 8 --size big", "size"),
        ("body --views 8 --photons -1", "photons"),
        ("body --views 8 --prior corrupt.safetensors", "damaged"),
        ("body --views 8 --out taken.npy", "--overwrite"),
        ("body --views 8 --out picture.jpg", ".jpg"),
        ("body --views 8 --out taken.npy/below", "taken.npy"),
        ("body --views 8 --method mgc", "did you mean 'mcg'"),
        ("body --views 8 --set stepz=3", "did you mean 'steps'"),
        ("body --views 8 --method fbp --samples 4", "no samples"),
        ("body --views 8 --slices 8", "0 to 7"),
        ("body --views 8 --device tpu", "not available"),
        ("body --views 8 --pixel-size 2", "does not apply"),
        ("body --views 8 --shard 2/2", "--shard"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_nothing(body, tmp_path, run, monkeypatch, words, cause):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "empty").mkdir()
    (tmp_path / "taken.npy").write_text("mine")
    (tmp_path / "corrupt.safetensors").write_bytes(BUNDLED["bundled"].read_bytes()[:5000])
    before = set(tmp_path.rglob("*"))
    code, printed, message = run("reconstruct", "--out", "out", *words.split())
    assert (code, printed, message.count("\n")) == (2, "", 1)
    assert cause in message
    assert set(tmp_path.rglob("*")) == before


def test_inspect_lists_series_warnings_and_skips(body, tmp_path, run):
    (body / "3.dcm").unlink()
    (body / "Thumbs.db").write_text("not DICOM")
    dicom.write_base(tmp_path / "second", SeriesInstanceUID="1.2.3", ConvolutionKernel="B70f")
    code, table, _ = run("inspect", tmp_path)
    assert code == 0
    for part in ("Abdomen", "32x32", "1.5 x 1.5 x 2", "1 gap", "16x16", "B70f", "Skipped 1"):
        assert part in table
    assert "Thumbs.db" not in table
    assert "Thumbs.db" in run("inspect", tmp_path, "--list-skipped")[1]


def test_inspect_describes_the_bundled_prior(run):
    lines = run("inspect", "bundled")[1]
    assert "The Cancer Imaging Archive" in lines
    assert "\n  network:\n    kind: unet\n" in lines
    assert "{" not in lines


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_inspect_describes_a_photograph(name, tmp_path, run):
    Image.new("RGBA", (30, 20)).save(tmp_path / name)
    wanted = "photograph\n  matrix: 20x30\n  channels: RGB and alpha\n  bits: 8\n"
    assert run("inspect", tmp_path / name)[:2] == (0, wanted)


def test_evaluate_warns_of_a_deviation_map(tmp_path, run):
    for name in ("x.npy", "x_std.npy", "lone_std.npy"):
        np.save(tmp_path / name, np.zeros((16, 16)))
    for name, warned in [("x_std.npy", True), ("x.npy", False), ("lone_std.npy", False)]:
        code, _, notes = run("evaluate", tmp_path / name, tmp_path / "x.npy")
        assert (code, "deviation map" in notes) == (0, warned)


@pytest.mark.astra
def test_doctor_passes_here(run):
    code, table, _ = run("doctor")
    assert (code, "astra on cpu" in table, "JPEG-LS" in table) == (0, True, True)


@pytest.mark.parametrize(
    ("fault", "before", "after"),
    [
        ("orientation", lambda x: x.flip(-2), lambda x: x.flip(-2)),
        ("scale", lambda x: 1.05 * x, lambda x: 1.05 * x),
        ("adjoint", torch.clone, lambda x: 1.01 * x),
    ],
)
def test_doctor_finds_a_broken_projector(fault, before, after):
    sound = radon(GRID, covering_geometry(GRID, even_angles_rad(4)))
    broken = JosephRadon(GRID, sound.geometry)
    broken.forward = lambda x: sound.forward(before(x))
    broken.adjoint = lambda y: after(sound.adjoint(y))
    assert check_projector("broken", broken).problem == f"wrong {fault}"
