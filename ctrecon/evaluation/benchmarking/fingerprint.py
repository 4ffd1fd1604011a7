"""Hashes of the code behind a result, so that a changed method never reuses an old one."""

import os
import sys
from functools import cache
from pathlib import Path

from ctrecon.support.digest import digest

PACKAGE = Path(__file__).parents[2]


@cache
def our_code() -> str:
    """A checkout changes more often than its version number."""
    return digest(*(path.read_bytes() for path in sorted(PACKAGE.rglob("*.py"))))


def users_code(script: Path) -> str:
    """A file that has been run, and every loaded module that is neither installed nor ours."""
    modules = [
        module for name, module in sys.modules.copy().items() if not name.endswith("_main__")
    ]
    files = {Path(getattr(module, "__dict__", {}).get("__file__") or "") for module in modules}
    own = (path for path in files if path.is_absolute() and _is_the_users(path))
    return digest(script.read_bytes(), *sorted(path.read_bytes() for path in own))


def _is_the_users(path: Path) -> bool:
    is_installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    is_provided = any(map(path.is_relative_to, (Path(os.__file__).parent, PACKAGE)))
    return path.suffix == ".py" and not (is_installed or is_provided) and path.is_file()
