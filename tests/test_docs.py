import re
from pathlib import Path

import torch

from ctrecon.evaluation.benchmarking.suite import load_suite

ROOT = Path(__file__).parents[1]


def blocks(page, language):
    text = (ROOT / "docs" / page).read_text(encoding="utf-8")
    return re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)


def test_the_python_examples_run(body):
    names = {"source": body}
    exec("\n".join(blocks("python.md", "python")), names)
    assert names["psnr_db"] > 30
    cat, small, large = names["cat"], names["small"], names["large"]
    assert torch.allclose(names["Shrink"]()(large), small, atol=1e-2)
    smooth = torch.nn.functional.interpolate(small, scale_factor=4, mode="bilinear")
    assert (large - cat).norm() < (smooth - cat).norm()


def test_the_example_suite_is_valid(tmp_path):
    (tmp_path / "suite.toml").write_text(blocks("benchmarks.md", "toml")[0])
    assert len(load_suite(tmp_path / "suite.toml").rows) == 2


def test_links_lead_to_files_and_headings():
    for page in [ROOT / "README.md", *ROOT.glob("[bcd]*/**/*.md")]:
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text("utf-8")):
            target = page.parent / name if name else page
            assert target.exists(), f"{page.name}: {name}"
            if anchor:
                titles = re.findall(r"^#+ (.*)", target.read_text("utf-8").lower(), re.MULTILINE)
                assert anchor in [re.sub(r"[^\w -]", "", t).replace(" ", "-") for t in titles]
