"""A benchmark's report: one self-contained page, with tables and figures beside it."""

import base64
import io
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ctrecon.evaluation.reports.tables import TextTable, as_csv, as_latex, as_markdown
from ctrecon.io.files.atomic import replacing

REPORT = "report.html"
LATEX_HEAD = "% \\usepackage{booktabs,adjustbox}\n"


@dataclass(frozen=True)
class Section:
    """`sheets` holds the numbers behind the tables, by the name of their CSV file.

    `paragraphs` are for quoting, so they go with the tables into Markdown and LaTeX.
    """

    title: str
    text: str = ""
    tables: Sequence[TextTable] = ()
    figures: Iterable[tuple[str, Figure]] = ()
    facts: Mapping[str, str] = field(default_factory=dict)
    sheets: Mapping[str, Sequence[Mapping[str, object]]] = field(default_factory=dict)
    paragraphs: Sequence[str] = ()


def slug(text: str) -> str:
    """`text` as a file's name."""
    return re.sub(r"\W+", "-", text.lower()).strip("-")[:100]


def write_report(folder: Path, title: str, sections: Sequence[Section]) -> Path:
    def write(name: str, content: bytes) -> None:
        with replacing(folder / name) as draft:
            draft.write_bytes(content)

    def embed(caption: str, figure: Figure) -> str:
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=100)
        write(f"figures/{slug(caption)}.png", buffer.getvalue())
        return base64.b64encode(buffer.getvalue()).decode()

    pages = Environment(
        loader=PackageLoader("ctrecon.evaluation.reports", "."),
        autoescape=True,
        undefined=StrictUndefined,
    )
    parts: list[str | TextTable] = []
    for section in sections:
        parts += [*section.paragraphs, *section.tables]
    sheets = {name: lines for section in sections for name, lines in section.sheets.items()}
    texts = {f"{name}.csv": as_csv(lines) for name, lines in sheets.items()} | {
        "summary.md": "\n".join(map(as_markdown, parts)),
        "summary.tex": "\n".join([LATEX_HEAD, *map(as_latex, parts)]),
    }
    for name, text in texts.items():
        write(name, text.encode())
    # Last, since its pictures are slow and a job that was told to stop is soon killed.
    page = pages.get_template("report.html.jinja")
    write(REPORT, page.render(title=title, sections=sections, embed=embed).encode())
    return folder / REPORT
