import json
import re
from pathlib import Path

import torch

import ctrecon
from ctrecon.evaluation.benchmarking.suite import load_suite

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_python_examples_run(body):
    names = {"source": body}
    exec("\n".join(blocks("how-to/use-python.md", "python")), names)
    assert names["psnr_db"] > 30
    cat, small, large = names["cat"], names["small"], names["large"]
    assert torch.allclose(names["Shrink"]()(large), small, atol=1e-2)
    smooth = torch.nn.functional.interpolate(small, scale_factor=4, mode="bilinear")
    assert (large - cat).norm() < (smooth - cat).norm()


def test_the_notebook_runs_and_holds_no_outputs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CT_SERIES", raising=False)
    cells, names = json.loads((ROOT / "docs" / "tour.ipynb").read_text("utf-8"))["cells"], {}
    for cell in filter(lambda cell: cell["cell_type"] == "code", cells):
        assert not cell["outputs"]
        exec("".join(cell["source"]), names)
    fbp, mcg = (ctrecon.evaluate(names["results"][name], names["hu"]) for name in ("fbp", "mcg"))
    assert fbp.mean.psnr_db + 3 < names["own"].mean.psnr_db < mcg.mean.psnr_db
    assert (tmp_path / "tour.html").exists()


def test_the_example_suite_is_valid(tmp_path):
    (tmp_path / "suite.toml").write_text(blocks("reference/benchmarks.md", "toml")[0])
    assert len(load_suite(tmp_path / "suite.toml").rows) == 2


def test_links_lead_to_files_and_headings():
    for page in [ROOT / "README.md", *ROOT.glob("[bcd]*/**/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]
