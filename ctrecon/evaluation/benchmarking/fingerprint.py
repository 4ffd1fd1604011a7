"""A hash of the code that some functions and classes can run, found by reading their source.

It follows names from one definition to the next, through imports. So it stays the same when
anything else in those files changes, when a definition moves to another file, and when comments,
docstrings or error messages are reworded. Installed libraries count by name alone.
"""

import ast
import sys
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from importlib.machinery import ModuleSpec
from importlib.util import find_spec, resolve_name
from pathlib import Path
from typing import Any

from ctrecon.support.digest import digest

EVERYTHING = "*"
# Top-level statements that define no name. They run whenever their module is used.
ON_IMPORT = ""
# A process goes on running a module as it was loaded, whatever happens to its file.
_sources: dict[str, tuple[ModuleSpec, bytes]] = {}


def fingerprint(*roots: Any, ignoring: Collection[object] = ()) -> str:
    """A root is a function, a class, a script's path, or a method without the rest of its class.

    `ignoring` holds objects, and names of modules or packages, that are not to be followed.
    """
    walk = _Walk(ignoring)
    for root in roots:
        if isinstance(root, Path):
            walk.modules[str(root)] = _parse(root.read_bytes(), "")
            walk.visit(str(root), EVERYTHING)
        else:
            walk.visit(root.__module__, root.__qualname__.partition(".<locals>")[0])
    return digest(sorted(walk.texts))


@dataclass
class _Module:
    """`imports` gives each imported name's dotted sources. Methods are defined as CLASS.NAME."""

    definitions: dict[str, list[ast.stmt]] = field(default_factory=lambda: defaultdict(list))
    imports: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))


class _Walk:
    def __init__(self, ignoring: Collection[object]) -> None:
        self.ignoring = ignoring
        self.modules: dict[str, _Module | None] = {}
        self.seen: set[tuple[str, str, str]] = set()
        self.texts: set[str] = set()

    def visit(self, home: str, name: str, attributes: str = "") -> None:
        """Take in `name` of the module `home`. Its `attributes` matter if it is a module too."""
        if (home, name, attributes) in self.seen or self._ignores(home, name):
            return
        self.seen.add((home, name, attributes))
        if (module := self._module(home)) is None:
            return
        self.visit(home, ON_IMPORT)
        if name == EVERYTHING:
            for each in [*module.definitions, *module.imports]:
                self.visit(home, each)
        for source in module.imports.get(name, ()):
            self._follow(source, name, attributes)
        owner = name.rpartition(".")[0]
        for statement in module.definitions.get(name, ()):
            text, names = _contents(statement)
            self.texts.add(text)
            for first, *rest in names:
                if owner and first == "self" and rest:
                    self.visit(home, f"{owner}.{rest[0]}")
                else:
                    self.visit(home, first, ".".join(rest))
        if name == ON_IMPORT:
            for source in module.imports.get(EVERYTHING, ()):
                self._follow(source, EVERYTHING, "")

    def _follow(self, source: str, alias: str, attributes: str) -> None:
        home, *rest = source.split(".") + (attributes.split(".") if attributes else [])
        if self._module(home) is None:
            self.texts.add(f"{source} as {alias}")
            return
        if (original := source.rpartition(".")[2]) != alias:
            self.texts.add(f"{original} as {alias}")
        while rest and not self._binds(home, rest[0]) and self._module(f"{home}.{rest[0]}"):
            home += f".{rest.pop(0)}"
        self.visit(home, rest[0] if rest else EVERYTHING, ".".join(rest[1:]))

    def _binds(self, home: str, name: str) -> bool:
        """A package that imports its own submodule binds nothing new."""
        module = self._module(home) or _Module()
        imported = set(module.imports.get(name, ())) - {f"{home}.{name}"}
        return name in module.definitions or bool(imported)

    def _module(self, name: str) -> _Module | None:
        if name not in self.modules:
            self.modules[name] = _read(name)
        return self.modules[name]

    def _ignores(self, home: str, name: str) -> bool:
        loaded = vars(sys.modules[home]).get(name) if home in sys.modules else None
        return any(
            f"{home}.".startswith(f"{each}.") if isinstance(each, str) else each is loaded
            for each in self.ignoring
        )


def _read(name: str) -> _Module | None:
    """A module of ours or of the user's, and not a library's."""
    top = name.partition(".")[0]
    try:
        spec = None if top in sys.stdlib_module_names else find_spec(name)
    except (ImportError, ValueError):
        return None
    if spec is None:
        return None
    if spec.origin is None:  # a folder with no __init__.py
        places = [Path(place) for place in spec.submodule_search_locations or ()]
        return None if any(map(_is_installed, places)) else _Module()
    path = Path(spec.origin)
    if path.suffix != ".py" or (top != "ctrecon" and _is_installed(path)):
        return None
    if name not in _sources or _sources[name][0] is not spec:
        _sources[name] = spec, path.read_bytes()
    return _parse(_sources[name][1], spec.parent or "")


def _is_installed(path: Path) -> bool:
    return not {"site-packages", "dist-packages"}.isdisjoint(path.parts)


@lru_cache(512)
def _parse(source: bytes, package: str) -> _Module:
    module, tree = _Module(), ast.parse(source)
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            for each in node.names:
                top = each.name.partition(".")[0]
                module.imports[each.asname or top].append(each.name if each.asname else top)
        elif isinstance(node, ast.ImportFrom) and (package or not node.level):
            home = resolve_name("." * node.level + (node.module or ""), package)
            for each in node.names:
                module.imports[each.asname or each.name].append(f"{home}.{each.name}")
    for statement in _Essence().visit(tree).body:
        for name in _defined(statement):
            module.definitions[name].append(statement)
        if isinstance(statement, ast.ClassDef):
            for member in statement.body:
                for name in {*_defined(member), *_set_on_self(member)}:
                    module.definitions[f"{statement.name}.{name}"].append(member)
    return module


class _Essence(ast.NodeTransformer):
    """Drops docstrings, error messages, and imports, which say only where a name lives."""

    def visit_Expr(self, node: ast.Expr) -> ast.AST | None:
        return None if isinstance(node.value, ast.Constant) else node

    def visit_Raise(self, node: ast.Raise) -> ast.AST:
        return ast.Raise(node.exc.func if isinstance(node.exc, ast.Call) else node.exc)

    def visit_Import(self, node: ast.AST) -> None:
        return None

    visit_ImportFrom = visit_Import


def _defined(statement: ast.stmt) -> list[str]:
    match statement:
        case ast.FunctionDef(name=name) | ast.ClassDef(name=name):
            return [name]
        case ast.Assign(targets=[target]) | ast.AnnAssign(target=target):
            parts = target.elts if isinstance(target, ast.Tuple) else [target]
            return [part.id if isinstance(part, ast.Name) else ON_IMPORT for part in parts]
    return [ON_IMPORT]


def _set_on_self(method: ast.stmt) -> Iterator[str]:
    for node in ast.walk(method):
        match node:
            case ast.Attribute(ast.Name("self"), name, ast.Store()):
                yield name


@lru_cache(4096)
def _contents(statement: ast.stmt) -> tuple[str, set[tuple[str, ...]]]:
    return _text(statement), set(map(tuple, _dotted_names(statement)))


def _dotted_names(node: ast.AST) -> Iterator[list[str]]:
    attributes: list[str] = []
    while isinstance(node, ast.Attribute):
        attributes.insert(0, node.attr)
        node = node.value
    if isinstance(node, ast.Name):
        yield [node.id, *attributes]
    for child in ast.iter_child_nodes(node):
        yield from _dotted_names(child)


def _text(node: object) -> str:
    """Unlike `ast.dump`, it leaves out the empty fields that Python's versions differ in."""
    if isinstance(node, ast.AST):
        fields = (f"{k}={_text(v)}" for k, v in ast.iter_fields(node) if v not in (None, []))
        return f"{type(node).__name__}({','.join(fields)})"
    return f"[{','.join(map(_text, node))}]" if isinstance(node, list) else ascii(node)
