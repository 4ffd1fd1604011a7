"""A command's flags and help, made from the declaration of its options."""

import inspect
import os
from collections.abc import Callable
from pathlib import Path
from types import UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from typer import Option
from typer.core import TyperCommand

from ctrecon.errors import InputError
from ctrecon.io.files.text import parse_assignments
from ctrecon.options.declaring import UNIT, Options

Names = Annotated[
    bool, Option("--list-skipped", help="List skipped files, whose paths may name a patient.")
]
METAVARS: dict[object, str] = {int: "N", float: "NUMBER", Path: "PATH"}


def shard_of(text: str | None) -> tuple[int, int]:
    """The shard that was asked for, divided further among torchrun's ranks."""
    index, _, count = (text or "0/1").partition("/")
    if not (index.isdecimal() and count.isdecimal() and int(index) < int(count)):
        raise InputError(f"--shard takes K/N with K from 0 to N - 1, such as 0/4, not {text!r}")
    rank, ranks = 0, 1
    if "TORCHELASTIC_RUN_ID" in os.environ:
        rank, ranks = int(os.environ["RANK"]), int(os.environ["WORLD_SIZE"])
    return int(index) * ranks + rank, int(count) * ranks


# The options that are typed in a form of their own.
PARSERS: dict[str, Callable[[Any], Any]] = {
    "settings": lambda words: parse_assignments(words or []),
    "shard": shard_of,
}


def with_options(kind: type[Options]) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Spell out a command's `**options` as flags. Their text is checked by the function."""

    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        def parsing(**given: Any) -> None:
            command(**given | {name: PARSERS[name](given[name]) for name in PARSERS.keys() & given})

        own = [p for p in inspect.signature(command).parameters.values() if p.kind != p.VAR_KEYWORD]
        flags = [
            _flag(kind, name, title)
            for title, names in kind.sections().items()
            for name in names
            if name != "progress"
        ]
        parameters = [each.replace(kind=each.KEYWORD_ONLY) for each in own]
        parsing.__signature__ = inspect.Signature([*flags, *parameters])  # type: ignore[attr-defined]
        parsing.__doc__, parsing.__annotations__ = command.__doc__, {}
        return parsing

    return decorate


def _flag(kind: type[Options], name: str, title: str) -> inspect.Parameter:
    field, flag = kind.model_fields[name], kind.flag(name)
    types, default = _alternatives(field.annotation), field.default
    typed: Any = str | None
    metavar, help = kind.detail(name, "metavar") or _metavar(name, types), str(field.description)
    if bool in types:
        typed, flag = bool, f"{flag.replace('no-', '', 1)}/{flag}" if default else flag
    elif tuple[float, float] in types:
        typed = tuple[float, float] | None
    elif name == "settings" or tuple[str, ...] in types:
        typed, help = list[str] | None, f"{help} Repeatable."
        metavar = "KEY=VALUE" if name == "settings" else metavar
    if field.is_required() or (name == "out" and default is None):
        default = inspect.Parameter.empty  # only Python can keep a result in memory
    elif isinstance(default, tuple) or (default == 0.0 and typed is not bool):
        default = None
    details = Option(flag, help=help, metavar=metavar or None, rich_help_panel=title)
    kept = {"default": default, "annotation": Annotated[typed, details]}
    return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, **kept)


def _alternatives(annotation: Any) -> list[Any]:
    if get_origin(annotation) in (Union, UnionType):
        return [kind for each in get_args(annotation) for kind in _alternatives(each)]
    return [get_args(annotation)[0] if get_origin(annotation) is Annotated else annotation]


def _metavar(name: str, types: list[Any]) -> str:
    if unit := UNIT.search(name):
        return unit[2].upper()
    if get_origin(types[0]) is Literal:
        return "|".join(get_args(types[0]))
    return METAVARS.get(types[0], "" if bool in types else "TEXT")


class SectionedCommand(TyperCommand):
    """Its plain-text help lists the options under the titles of their groups."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Arguments": []}
        for parameter in self.get_params(ctx):
            is_argument = parameter.param_type_name == "argument"
            title = getattr(parameter, "rich_help_panel", None) or "Options"
            if record := parameter.get_help_record(ctx):
                sections.setdefault("Arguments" if is_argument else title, []).append(record)
        for title in filter(sections.get, sections):
            with formatter.section(title):
                formatter.write_dl(sections[title])
