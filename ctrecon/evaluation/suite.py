"""A benchmark suite: which scans to simulate and which methods to run on each."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PositiveInt, model_validator

from ctrecon.errors import InputError
from ctrecon.io.text import read_toml
from ctrecon.solvers.methods import Solver
from ctrecon.tables import Table, suggestion

SUITES = Path(__file__).with_name("suites")


class Row(Table):
    """One method. `scans` limits it to the scans of those names."""

    label: str
    method: str
    preset: str = "default"
    settings: dict[str, Any] = Field(default_factory=dict)
    scans: tuple[str, ...] | None = None

    @property
    def solver(self) -> Solver:
        return Solver.choose(self.method, self.preset, self.settings)


class Suite(Table):
    """`scans` maps a name to the options of `simulate`."""

    title: str
    scans: Annotated[dict[str, dict[str, Any]], Field(min_length=1)]
    rows: Annotated[tuple[Row, ...], Field(min_length=1)]
    slices_a_patient: PositiveInt | None = None
    patients: PositiveInt | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for row in self.rows:
            Solver.choose(row.method, row.preset, row.settings)
            for name in set(row.scans or ()) - set(self.scans):
                raise ValueError(f"unknown scan {name!r}; {suggestion(name, self.scans)}")
        for name in self.scans:
            labels = [row.label for row in self.rows_of(name)]
            if not labels or len(set(labels)) < len(labels):
                raise ValueError(f"the scan {name!r} needs rows, each with a label of its own")
        return self

    def rows_of(self, scan: str) -> list[Row]:
        return [row for row in self.rows if row.scans is None or scan in row.scans]


def load_suite(name: str | Path) -> Suite:
    """A suite that ships with the package, or the user's own file."""
    shipped = {path.stem: path for path in SUITES.glob("*.toml")}
    path = shipped.get(str(name), Path(name))
    if not path.exists() and not path.suffix:
        raise InputError(f"unknown suite {str(name)!r}; {suggestion(str(name), shipped)}")
    return Suite.parse(read_toml(path), str(name))
