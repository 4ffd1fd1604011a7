"""A benchmark's report: one self-contained page, with tables beside it."""

import base64
import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from matplotlib.figure import Figure

from ctrecon.evaluation.summary import Record, summarise
from ctrecon.io.atomic import replacing

REPORT = "report.html"
FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_report(
    folder: Path,
    title: str,
    records: Sequence[Record],
    pictures: Iterable[tuple[str, Figure]],
    protocol: Mapping[str, str],
) -> Path:
    lines = summarise(records)
    pages = Environment(
        loader=PackageLoader("ctrecon.evaluation", "."), autoescape=True, undefined=StrictUndefined
    )
    page = pages.get_template("report.html.jinja").render(
        title=title,
        lines=lines,
        pictures=[(caption, _png_base64(figure)) for caption, figure in pictures],
        protocol=protocol,
    )
    texts = {"slices.csv": _csv(records), "summary.md": _markdown(lines), REPORT: page}
    for name, text in texts.items():
        with replacing(folder / name) as draft:
            draft.write_text(text, encoding="utf-8")
    return folder / REPORT


def _png_base64(figure: Figure) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100)
    return base64.b64encode(buffer.getvalue()).decode()


def _csv(records: Sequence[Record]) -> str:
    def cell(value: object) -> object:
        if isinstance(value, str) and value.startswith(FORMULA_STARTS):
            return f"'{value}"  # or a spreadsheet would run it
        return round(value, 5) if isinstance(value, float) else value

    buffer = io.StringIO()
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(asdict(records[0]))
    writer.writerows(map(cell, asdict(record).values()) for record in records)
    return buffer.getvalue()


def _markdown(lines: Sequence[Mapping[str, str]]) -> str:
    rows = [list(lines[0]), ["---"] * len(lines[0]), *(list(line.values()) for line in lines)]
    escapes = str.maketrans({"|": "\\|", "<": "\\<", "\n": " "})
    return "".join(f"| {' | '.join(cell.translate(escapes) for cell in row)} |\n" for row in rows)
