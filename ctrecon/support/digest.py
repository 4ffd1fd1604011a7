"""Short names for stored pieces of work, from all that decides them."""

import hashlib
from dataclasses import fields, is_dataclass


def digest(*parts: object) -> str:
    hashed = hashlib.sha256()
    for part in parts:
        hashed.update(part if isinstance(part, bytes | memoryview) else _in_full(part).encode())
    return hashed.hexdigest()[:24]


def _in_full(value: object) -> str:
    """As `repr` would be if no dataclass shortened its own."""
    if is_dataclass(value) and not isinstance(value, type):
        shown = (f"{f.name}={_in_full(getattr(value, f.name))}" for f in fields(value) if f.repr)
        return f"{type(value).__qualname__}({', '.join(shown)})"
    if isinstance(value, list | tuple):
        items = ", ".join(map(_in_full, value))
        return f"[{items}]" if isinstance(value, list) else f"({items})"
    return repr(value)
