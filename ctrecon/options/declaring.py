"""How an option is declared, and how a function comes to take a group of them as keywords."""

import functools
import inspect
import os
import re
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, TypeVar

from pydantic import Field, model_validator

from ctrecon.errors import InputError
from ctrecon.support.tables import Table

Result = TypeVar("Result")
PathLike = str | os.PathLike[str]

# A keyword ends in its unit, and its flag leaves that out.
UNIT = re.compile(r"(_per)?_(mm|deg)$")
OTHER_OPTIONS = "Options"


def option(default: Any, help: str, *, flag: str = "", metavar: str = "") -> Any:
    """A field of a group, whose type is its check. A default of `...` makes it required."""
    return Field(default, description=help, json_schema_extra={"flag": flag, "metavar": metavar})


class Options(Table):
    """A group of options under a `title`. A command's class inherits from those that it takes,
    and names the ones that a newcomer needs `first`."""

    title: ClassVar[str] = OTHER_OPTIONS
    first: ClassVar[tuple[str, ...]] = ()

    @model_validator(mode="before")
    @classmethod
    def _none_is_the_default(cls, values: Mapping[str, Any]) -> dict[str, Any]:
        known = cls.model_fields
        return {name: v for name, v in values.items() if v is not None or name not in known}

    @classmethod
    def sections(cls) -> dict[str, list[str]]:
        """Every keyword under the title of the group that declares it, in the order of help."""
        titles = dict.fromkeys(cls.first, "Main options")
        for group in cls.__mro__:
            for name in filter(cls.model_fields.__contains__, inspect.get_annotations(group)):
                titles.setdefault(name, vars(group).get("title", OTHER_OPTIONS))
        order = sorted(dict.fromkeys(titles.values()), key=OTHER_OPTIONS.__eq__)
        return {title: [name for name in titles if titles[name] == title] for title in order}

    @classmethod
    def detail(cls, name: str, which: str) -> str:
        return cls.model_fields[name].json_schema_extra[which]  # type: ignore[index, return-value]

    @classmethod
    def flag(cls, name: str) -> str:
        """The command-line spelling that changes an option from its default."""
        word = ("no_" if cls.model_fields[name].default is True else "") + UNIT.sub("", name)
        return cls.detail(name, "flag") or "--" + word.replace("_", "-")

    @property
    def given(self) -> set[str]:
        fields = type(self).model_fields
        return {n for n in self.model_fields_set if getattr(self, n) != fields[n].default}

    def refuse(self, names: Collection[str], reason: str) -> None:
        """An option that would change nothing is a misunderstanding, so it is never ignored."""
        for name in sorted(self.given.intersection(names)):
            raise InputError(f"{self.flag(name)} does not apply {reason}; leave it out")


def takes(kind: type[Options]) -> Callable[[Callable[..., Result]], Callable[..., Result]]:
    """Callers give keywords, which `help()` explains. The function gets them as `options`."""

    def decorate(function: Callable[..., Result]) -> Callable[..., Result]:
        signature, fields = inspect.signature(function), kind.model_fields
        own = {name: each for name, each in signature.parameters.items() if name != "options"}
        names = [name for section in kind.sections().values() for name in section]

        @functools.wraps(function)
        def with_keywords(*values: Any, **keywords: Any) -> Result:
            named = {name: keywords.pop(name) for name in own.keys() & keywords.keys()}
            return function(*values, **named, options=kind.parse(keywords, function.__name__))

        added = [
            inspect.Parameter(
                name,
                inspect.Parameter.KEYWORD_ONLY,
                default=inspect.Parameter.empty if field.is_required() else field.default,
                annotation=field.annotation,
            )
            for name, field in zip(names, map(fields.__getitem__, names), strict=True)
        ]
        lines = [f"{name}: {fields[name].description}" for name in names]
        with_keywords.__doc__ = "\n".join(
            [inspect.getdoc(function) or "", *[""] * (not own), *lines]
        )
        with_keywords.__signature__ = signature.replace(parameters=[*own.values(), *added])  # type: ignore[attr-defined]
        return with_keywords

    return decorate
