"""Checked tables of values that users type: recipes, suites and solver settings."""

import difflib
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Self, get_args

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ctrecon.errors import InputError

Share = Annotated[float, Field(ge=0, le=1)]


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of an error message about an unknown `word`."""
    options = sorted(known)
    nearest = difflib.get_close_matches(word, options, n=1, cutoff=0.5)
    if nearest:
        return f"did you mean {nearest[0]!r}?"
    return f"choose from {', '.join(options)}" if options else "there are none to set"


class Table(BaseModel):
    """A frozen set of values in which an unknown key is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    @classmethod
    def parse(cls, values: Mapping[str, Any], source: str) -> Self:
        """Check `values`; `source` says in an error where they came from."""
        try:
            return cls.model_validate(values)
        except ValidationError as error:
            # A misspelt key also shows as a missing one, and is the better message.
            fault = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
            key = ".".join(part for part in fault["loc"] if isinstance(part, str))
            if fault["type"] == "extra_forbidden":
                cause = f"unknown key {key!r}; {suggestion(key, cls.dotted_keys())}"
            elif fault["type"] == "missing":
                cause = f"{key} needs a value"
            elif fault["type"] == "value_error":
                cause = fault["msg"].removeprefix("Value error, ")
            else:
                cause = f"{key} = {fault['input']!r}: {fault['msg'].lower()}"
            raise InputError(f"{source}: {cause}") from None

    def in_words(self) -> str:
        return " ".join(f"{name}={v}" for name, v in self.model_dump(exclude_none=True).items())

    @classmethod
    def dotted_keys(cls) -> list[str]:
        keys = []
        for name, field in cls.model_fields.items():
            keys.append(name)
            for kind in (field.annotation, *get_args(field.annotation)):
                if isinstance(kind, type) and issubclass(kind, Table):
                    keys += [f"{name}.{key}" for key in kind.dotted_keys()]
        return keys
