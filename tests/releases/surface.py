"""The names that the manual shows. Record them at a release: `python surface.py > surface.json`."""

import inspect
import json

from typer.main import get_command

import ctrecon
from ctrecon.cli import app
from ctrecon.evaluation.benchmarking.suite import SUITES
from ctrecon.solvers.table import METHODS


def arguments(value):
    """With the place of those that have one. Scans and series are made by functions alone."""
    if not callable(value) or value in (ctrecon.InputError, ctrecon.Scan, ctrecon.Series):
        return []
    parameters = enumerate(inspect.signature(value).parameters.values())
    named = [(place, p) for place, p in parameters if p.kind != p.VAR_KEYWORD]
    return [p.name + (f" at {place}" if p.kind != p.KEYWORD_ONLY else "") for place, p in named]


def surface():
    commands = get_command(app).commands
    found = {f"ctrecon.{name}": arguments(getattr(ctrecon, name)) for name in ctrecon.__all__}
    for name, command in commands.items():
        found[f"command {name}"] = [w for p in command.params for w in (*p.opts, *p.secondary_opts)]
    found |= {f"method {name}": list(m.settings.model_fields) for name, m in METHODS.items()}
    found["suites"] = sorted(path.stem for path in SUITES.glob("*.toml"))
    return {name: ", ".join(words) for name, words in found.items()}


if __name__ == "__main__":
    print(json.dumps(surface(), indent=0))
