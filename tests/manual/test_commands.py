"""Each page's commands and programs run in their order, as printed but for their sizes and steps.

Slurm's commands are replaced by what they would start. The job scripts have tests of their own.
"""

import io
import re
import shlex
import subprocess
import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import ctrecon
from ctrecon.evaluation.benchmarking import suite
from ctrecon.solvers.table import METHODS, Preset
from tests.manual.inputs import INPUTS, ROOT, SIDE

PAGES = [ROOT / "README.md", ROOT / "docs/tutorial.md", *sorted(ROOT.glob("docs/how-to/*.md"))]
BLOCK = re.compile(r"(?:Save \w+ as `(\S+)`:\n\n)?```(\w+)\n(.*?)```", re.DOTALL)
SMALLER = {
    "--size 256": f"--size {SIDE}",
    "--views 30": "--views 10",
    "ctrecon restore": "ctrecon restore --set steps=2",
    "size=256": f"size={SIDE}",
    "180,240,32": "24,30,8",
    "ctrecon sample": "ctrecon sample --size 16 --steps 2",
}
SHORT_RUN = {"images": 1, "batch": 1, "data.patch": 32, "machine.workers": 0}
SHORT_RUN["validation.every_images"] = 0
SMALL_SOLVER = {"solver.size": SIDE, "solver.steps": "{fast=2}", "solver.slabs": 1}


def small_suite(path):
    """Its first scan, on few pixels, and only the quick methods."""
    whole = tomllib.loads(path.read_text("utf-8"))
    name, scan = next(iter(whole["scans"].items()))
    rows = [row for row in whole["rows"] if row.get("method", "fbp") in ("fbp", "mcg")]
    if whole.get("subject") == "physics":  # its phantom has one size
        whole["physics"], scan = {"contrasts_hu": [100], "repeats": 2}, scan | {"views": 60}
    else:
        scan["size"] = SIDE
    return whole | {"scans": {name: scan}, "rows": rows, "slices_per_patient": 1}


def blank_in_reports(save):
    return lambda figure, to, **how: None if isinstance(to, io.BytesIO) else save(figure, to, **how)


def started_by(words):
    """The arguments of each `ctrecon` that a command starts."""
    program, *words = words
    if program == "ctrecon":
        return [words]
    first = next(place for place, word in enumerate(words) if not word.startswith("--"))
    if program == "srun":
        return started_by(words[first:])
    assert Path(words[first]).is_file()
    if not words[first].endswith("array.sbatch"):
        return [["train", *words[first + 1 :]]]
    tasks = int(words[0].removeprefix("--array=0-")) + 1
    return [[*words[first + 1 :], f"--shard={task}/{tasks}"] for task in range(tasks)]


def shortened(words):
    if words[0] != "train":
        return words
    has_solver = "solver" in tomllib.loads(Path(words[1]).read_text("utf-8"))
    settings = SHORT_RUN | (SMALL_SOLVER if has_solver else {})
    return [*words, *(f"--set={key}={value}" for key, value in settings.items())]


def run_line(line, run):
    words = shlex.split(line, comments=True)
    if words[0] not in ("ctrecon", "srun", "sbatch"):
        script = f"sbatch() {{ echo 1; }}; export -f sbatch; {line}"
        return subprocess.run(["bash", "-c", script], check=True)
    for arguments in started_by(words):
        code, _, notes = run(*shortened(arguments))
        assert code == 0, f"{line}\n{notes}"
    if "--out" in words and not any(
        "--shard 0/" in line or word == "--all-series" for word in words
    ):
        assert Path(words[words.index("--out") + 1]).exists(), line


def psnr_db(result, reference="SERIES"):
    return ctrecon.evaluate(result, reference).mean.psnr_db


def check_python(names):
    cat, small, large = names["cat"], names["small"], names["large"]
    assert torch.allclose(names["Shrink"]()(large), small, atol=1e-2)
    smooth = torch.nn.functional.interpolate(small, scale_factor=4, mode="bilinear")
    return names["psnr_db"] > 30 and (large - cat).norm() < (smooth - cat).norm()


def own_method_beats_fbp(_):
    lines = Path("report/summary.md").read_text("utf-8")
    fbp, mine = (float(re.search(rf"\| {row} \| (\d+\.\d+)", lines)[1]) for row in ("FBP", "Mine"))
    return mine > fbp


# What a page says of its results.
CLAIMS = {
    "tutorial": lambda _: psnr_db("mcg", "head.dcm") > psnr_db("fbp", "head.dcm") + 3,
    "use-python": check_python,
    "compare-my-method": own_method_beats_fbp,
    "run-public-benchmarks": lambda names: names["psnr_db"] > 28,
    "check-a-result": lambda _: np.asarray(ctrecon.read_series("result_std")).mean() > 0,
    "process-many-series": lambda _: len(list(Path("sparse").glob("*.nii.gz"))) == 3,
}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_the_pages_commands_run(page, run, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(suite, "read_toml", small_suite)
    # A report's pictures take longer to draw than all the rest.
    monkeypatch.setattr(Figure, "savefig", blank_in_reports(Figure.savefig))
    monkeypatch.setitem(METHODS["mcg"].presets, "default", Preset({"steps": 2}))
    text, names = page.read_text("utf-8"), {}
    for name in filter(text.__contains__, INPUTS):
        INPUTS[name](tmp_path / name)
    for printed, small in SMALLER.items():
        text = text.replace(printed, small)
    blocks = BLOCK.findall(text)
    assert blocks
    for file, language, code in blocks:
        if file:
            Path(file).write_text(code, "utf-8")
        elif language == "python":
            exec(code, names)
        elif language == "sh" and not code.startswith("pip install"):
            for line in code.replace("\\\n", "").splitlines():
                run_line(line, run)
    assert page.stem not in CLAIMS or CLAIMS[page.stem](names)
