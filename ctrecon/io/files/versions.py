"""The format name and version that every stored file carries."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError

VERSIONS = {"scan": 3, "series": 1, "dataset": 1, "weights": 2, "checkpoint": 1, "results": 1}
VERSIONS |= {"calibration": 1}


def stamp(kind: str) -> dict[str, Any]:
    return {"format": f"ctrecon-{kind}", "format_version": VERSIONS[kind]}


def kind_of(attributes: Mapping[str, Any]) -> str | None:
    """The kind of file that `attributes` were stamped with, if it is one of ours."""
    name = str(attributes.get("format", ""))
    return name.removeprefix("ctrecon-") if name.startswith("ctrecon-") else None


def check_stamp(attributes: Mapping[str, Any], kind: str, path: Path) -> None:
    found = kind_of(attributes)
    if found != kind:
        actual = f" but a {found} file" if found in VERSIONS else ""
        raise InputError(f"{path} is not a ctrecon {kind} file{actual}")
    version = int(attributes["format_version"])
    if version > VERSIONS[kind]:
        raise InputError(
            f"{path} has {kind} format {version} and this ctrecon reads up to {VERSIONS[kind]}; "
            "upgrade ctrecon"
        )


@contextmanager
def reading(path: Path, what: str) -> Iterator[None]:
    """Turn whatever a parser raises on a missing or damaged file into our own error."""
    if not path.exists():
        raise InputError(f"{path} does not exist")
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # parsers raise all kinds on damaged bytes
        cause = (str(error).strip().splitlines() or [type(error).__name__])[0][:160]
        raise InputError(f"{path} is damaged or is not {what} ({cause})") from error
