import json
import re
import runpy
from pathlib import Path

import ctrecon
from ctrecon.evaluation.benchmarking.suite import load_suite

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
PAGES = [*ROOT.glob("*.md"), *ROOT.glob("[bcd]*/**/*.md")]


def text_of(path):
    return path.read_text(encoding="utf-8")


def anchors(page):
    prose = re.sub(r"```.*?```", "", text_of(page), flags=re.DOTALL)
    titles = re.findall(r"^#+ (.*)", prose.lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", title).replace(" ", "-") for title in titles]


def test_links_lead_to_files_and_headings():
    broken = [
        f"{page.name}: {name}#{anchor}"
        for page in PAGES
        for name, anchor in re.findall(r"\]\(([\w./-]*)#?([\w-]*)\)", text_of(page))
        for target in [page.parent / name if name else page]
        if not target.exists() or (anchor and anchor not in anchors(target))
    ]
    assert not broken


def test_the_pages_that_code_names_exist():
    files = [*ROOT.glob("*.yml"), *ROOT.glob("[bcdt]*/**/*.[pst][yho]*")]
    sources = [path for path in files if path.suffix in (".yml", ".py", ".sh", ".toml")]
    named = {name for path in sources for name in re.findall(r"docs/[\w/-]+\.md", text_of(path))}
    assert "docs/install.md" in named
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_readme_leads_to_every_page():
    readme = text_of(ROOT / "README.md")
    names = [page.relative_to(ROOT).as_posix() for page in DOCS.rglob("*.md")]
    assert [name for name in names if f"({name})" not in readme] == []


def test_the_reference_of_options_is_current():
    script = runpy.run_path(str(DOCS / "write_options.py"))
    assert text_of(script["PAGE"]) == script["page"](), "run python docs/write_options.py"


def test_every_option_that_a_page_names_exists():
    known = set(re.findall(r"--[a-z-]+", text_of(DOCS / "reference" / "options.md")))
    of_others = {"--help", "--mem", "--no-deps", "--prefer-binary", "--rehearse"}
    for page in [ROOT / "README.md", *DOCS.glob("*/*.md"), DOCS / "tutorial.md"]:
        assert set(re.findall(r"`(--[a-z-]+)", text_of(page))) <= known | of_others, page.name


def test_the_references_example_suite_is_valid(tmp_path):
    blocks = re.findall(r"```toml\n(.*?)```", text_of(DOCS / "reference/benchmarks.md"), re.DOTALL)
    lesions, physics = blocks
    (tmp_path / "physics.toml").write_text(physics)
    assert len(load_suite(tmp_path / "physics.toml").rows) == 3
    plain = 'title = "A"\nscans.a = {}\nrows = [{ label = "B", method = "fbp" }]\n'
    (tmp_path / "lesions.toml").write_text(plain + lesions)
    assert len(load_suite(tmp_path / "lesions.toml").lesions.discs) == 4


def test_the_notebook_runs_and_holds_no_outputs(monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CT_SERIES", raising=False)
    cells, names = json.loads((DOCS / "tour.ipynb").read_text("utf-8"))["cells"], {}
    for cell in filter(lambda cell: cell["cell_type"] == "code", cells):
        assert not cell["outputs"]
        exec("".join(cell["source"]), names)
    fbp, mcg = (ctrecon.evaluate(names["results"][name], names["hu"]) for name in ("fbp", "mcg"))
    assert fbp.mean.psnr_db + 3 < names["own"].mean.psnr_db < mcg.mean.psnr_db
    assert (tmp_path / "tour.html").exists()
