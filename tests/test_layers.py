"""Imports point one way, as docs/architecture.md says."""

import ast
import re
from pathlib import Path

import ctrecon

PACKAGE = Path(ctrecon.__file__).parent
ARCHITECTURE = Path(__file__).parents[1] / "docs" / "architecture.md"
LAYERS = re.findall(r"^\| `(\w+)/`", ARCHITECTURE.read_text("utf-8"), re.MULTILINE)


def layer(name):
    """The nouns at the top of the package come after `options`, which may raise their error."""
    if name.removesuffix(".py") == "errors":
        return -1
    return LAYERS.index(name) if name in LAYERS else LAYERS.index("options") + 0.5


def test_no_module_imports_from_a_later_layer():
    assert {path.parent.name for path in PACKAGE.glob("*/__init__.py")} == set(LAYERS)
    upward = []
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("__*__.py")):
        own = path.relative_to(PACKAGE)
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            ours = isinstance(node, ast.ImportFrom) and node.module.startswith("ctrecon.")
            if ours and layer(node.module.split(".")[1]) > layer(own.parts[0]):
                upward.append(f"{own}: {node.module}")
    assert not upward
