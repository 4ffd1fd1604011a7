"""Tables of text, in the formats that go into a paper. Any cell may hold hostile text."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")
MARKDOWN_ESCAPES = str.maketrans({sign: f"\\{sign}" for sign in "\\|<[*_`&"})
LATEX_ESCAPES = str.maketrans(
    {sign: f"\\{sign}" for sign in "&%$#_{}"}
    | {sign: f"{{{sign}}}" for sign in "[]*"}  # after a line's end, these would be its arguments
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "\N{MINUS SIGN}": "$-$",
        "\N{MULTIPLICATION SIGN}": r"$\times$",
        "\N{DEGREE SIGN}": r"$^\circ$",
        "\N{LEFT DOUBLE QUOTATION MARK}": "``",
        "\N{RIGHT DOUBLE QUOTATION MARK}": "''",
        "\N{PRIME}": "$'$",
        "\N{GREEK SMALL LETTER ALPHA}": r"$\alpha$",
    }
)


@dataclass(frozen=True)
class TextTable:
    title: str
    lines: Sequence[Mapping[str, str]]
    note: str = ""

    def cells(self, escapes: Mapping[int, str]) -> list[list[str]]:
        """The heading, then each line."""
        rows = [list(self.lines[0]), *(line.values() for line in self.lines)]
        return [[_escaped(cell, escapes) for cell in row] for row in rows]


def _escaped(text: str, escapes: Mapping[int, str]) -> str:
    printable = "".join(sign if sign.isprintable() else " " for sign in text)
    return printable.translate(escapes)


def as_markdown(table: TextTable | str) -> str:
    """Of a table or a paragraph."""
    if isinstance(table, str):
        return f"{_escaped(table, MARKDOWN_ESCAPES)}\n"
    heading, *rows = table.cells(MARKDOWN_ESCAPES)
    body = "".join(f"| {' | '.join(row)} |\n" for row in (heading, ["---"] * len(heading), *rows))
    note = f"{_escaped(table.note, MARKDOWN_ESCAPES)}\n\n" if table.note else ""
    return f"## {_escaped(table.title, MARKDOWN_ESCAPES)}\n\n{note}{body}"


def as_latex(table: TextTable | str) -> str:
    """Of a table or a paragraph. It needs the packages booktabs and adjustbox."""
    if isinstance(table, str):
        return f"{_escaped(table, LATEX_ESCAPES)}\n"
    heading, *rows = (" & ".join(row) + r" \\" for row in table.cells(LATEX_ESCAPES))
    caption = _escaped(f"{table.title}. {table.note}".strip(), LATEX_ESCAPES)
    lines = [
        r"\begin{table}\centering",
        rf"\caption{{{caption}}}",
        r"\begin{adjustbox}{max width=\linewidth}",
        rf"\begin{{tabular}}{{l{'r' * (len(table.lines[0]) - 1)}}}",
        *(r"\toprule", heading, r"\midrule", *rows, r"\bottomrule"),
        r"\end{tabular}\end{adjustbox}\end{table}",
    ]
    return "\n".join(lines) + "\n"


def as_csv(lines: Sequence[Mapping[str, object]]) -> str:
    def cell(value: object) -> object:
        if isinstance(value, str) and value.lstrip().startswith(FORMULA_STARTS):
            return f"'{value}"  # or a spreadsheet would run it
        return round(value, 5) if isinstance(value, float) else value

    buffer = io.StringIO()
    names = list(dict.fromkeys(name for line in lines for name in line))
    writer = csv.DictWriter(buffer, names, lineterminator="\n")
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in line.items()} for line in lines)
    return buffer.getvalue()
