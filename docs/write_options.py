"""Write reference/options.md from the options' declarations: `python docs/write_options.py`."""

import inspect
import re
from collections import Counter
from pathlib import Path
from typing import Any, NamedTuple

from typer.main import get_command

from ctrecon.cli import app
from ctrecon.options.commands import ReconstructOptions
from ctrecon.options.declaring import OTHER_OPTIONS

PAGE = Path(__file__).parent / "reference" / "options.md"
OPENING = """\
# Options

This page lists every command and option. `ctrecon COMMAND --help` prints the same text.
The column *Keyword* gives an option's name in [Python](../how-to/use-python.md), and in the scans
of a [suite](benchmarks.md#writing-a-suite). An option that several commands take is described once,
under [shared options](#shared-options).

`docs/write_options.py` writes this page from the options' declarations, so change those."""
# The group that declares each keyword. No command shares one that `reconstruct` lacks.
TITLES = {
    name: vars(group).get("title", OTHER_OPTIONS)
    for group in ReconstructOptions.__mro__
    for name in inspect.get_annotations(group)
}
# These choose a function, or what is printed, and are no keywords.
COMMAND_LINE_ONLY = ("all_series", "as_json", "names")


class Row(NamedTuple):
    name: str
    value: str
    keyword: str
    meaning: str

    def __str__(self) -> str:
        option = f"`{self.name} {self.value}".rstrip() + "`"
        cells = option, self.keyword and f"`{self.keyword}`", self.meaning
        return "| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |"


def row_of(parameter: Any) -> Row:
    meaning, default = parameter.help or "", parameter.default
    if parameter.param_type_name == "argument":
        return Row((parameter.metavar or parameter.name).upper(), "", "", meaning)
    if parameter.required:
        meaning += " Required."
    elif default is True:
        meaning += " On by default."
    elif default and "Default" not in meaning:
        meaning += f" Default: {default}."
    name = " / ".join([*parameter.opts, *parameter.secondary_opts])
    keyword = "" if parameter.name in COMMAND_LINE_ONLY else parameter.name
    return Row(name, "" if parameter.is_flag else parameter.metavar, keyword, meaning)


def table(rows: list[Row]) -> str:
    return "\n".join(["| Option | Keyword | Meaning |", "|---|---|---|", *map(str, rows)])


def pointer(title: str, rows: list[Row]) -> str:
    anchor = re.sub(r"[^a-z ]", "", title.lower()).replace(" ", "-")
    return f"- [{title}](#{anchor}): " + ", ".join(f"`{row.name}`" for row in rows)


def page() -> str:
    commands = get_command(app).commands
    rows_of = {name: list(map(row_of, command.params)) for name, command in commands.items()}
    uses = Counter(row for rows in rows_of.values() for row in rows)
    shared = [row for row in uses if uses[row] > 1 and row.keyword not in ("", "out")]
    titles = sorted({TITLES[row.keyword] for row in shared})
    groups = {title: [r for r in shared if TITLES[r.keyword] == title] for title in titles}

    parts = [OPENING]
    for name, rows in rows_of.items():
        parts += [f"## {name}", commands[name].help]
        if own := [row for row in rows if row not in shared]:
            parts.append(table(sorted(own, key=lambda row: row.name.startswith("--"))))
        taken = {title: [row for row in group if row in rows] for title, group in groups.items()}
        if pointers := [pointer(title, group) for title, group in taken.items() if group]:
            parts += ["It also takes these shared options:", "\n".join(pointers)]
    parts.append("## Shared options")
    for title, group in groups.items():
        parts += [f"### {title}", table(group)]
    return "\n\n".join(parts) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
