"""The secret that keeps a hashed UID from being found by trying likely ones."""

import os
import re
import secrets
import tempfile
from codecs import BOM_UTF8
from contextlib import suppress
from pathlib import Path

from typer import get_app_dir

from ctrecon.errors import InputError

VARIABLE = "CTRECON_KEY_FILE"
KEY_BYTES = 32
RECIPE = "`openssl rand -hex 32` prints one"


def secret_key() -> bytes:
    """From the file that the environment names, or else the user's own, made on first use."""
    # A named key is never made, since a mistyped name would part a study from its other series.
    if (named := os.environ.get(VARIABLE)) == "":
        raise InputError(f"{VARIABLE} is empty; unset it, or set it to a file that holds a key")
    path = Path(named).expanduser() if named else _own_file()
    try:
        with path.open("rb") as file:
            digits = file.read(1024).removeprefix(BOM_UTF8).strip()
    except OSError as error:
        raise InputError(
            f"cannot read the de-identification key {path} ({error.strerror}); "
            f"set {VARIABLE} to a file that holds a key"
        ) from None
    if not re.fullmatch(rb"[0-9a-fA-F]{%d}" % (2 * KEY_BYTES), digits):
        raise InputError(
            f"{path} is not a de-identification key of {2 * KEY_BYTES} hexadecimal digits; "
            f"restore it from a copy, or put a new key there ({RECIPE})"
        )
    return bytes.fromhex(digits.decode())


def _own_file() -> Path:
    path = Path(get_app_dir("ctrecon"), "key")
    try:
        if not path.is_absolute():
            raise OSError(None, "there is no home folder")
        if not path.exists():
            _create(path)
    except OSError as error:
        raise InputError(
            f"cannot make the de-identification key {path} ({error.strerror}); "
            f"set {VARIABLE} to a file that holds a key ({RECIPE})"
        ) from None
    return path


def _create(path: Path) -> None:
    """A link appears whole and replaces nothing, so shards that start together share one key."""
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as draft:  # only its owner can read it
        print(secrets.token_hex(KEY_BYTES), file=draft, flush=True)
        os.fsync(draft.fileno())
        with suppress(FileExistsError):
            os.link(draft.name, path)
