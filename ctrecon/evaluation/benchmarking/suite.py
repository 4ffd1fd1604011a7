"""A benchmark suite: which scans to simulate and which methods to run on each."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import Field, PositiveFloat, PositiveInt, model_validator

from ctrecon.bundled import BUNDLED
from ctrecon.errors import InputError
from ctrecon.evaluation.reports.report import slug
from ctrecon.evaluation.soft_tissue import Disc
from ctrecon.io.files.text import read_toml
from ctrecon.solvers.table import DENOISERS, METHODS, Solver
from ctrecon.support.tables import Share, Table, suggestion

SUITES = Path(__file__).parents[1] / "suites"
OF_SLICES = {"lesions", "published", "slices_per_patient"}
OF_SLICES |= {"lengths_in_pixels", "dense_views"}
IDLE_KEYS = {
    "ct": {"metrics", "physics"},
    "volumes": {"metrics", "physics", *OF_SLICES},
    "physics": {"metrics", "folder", "lesions", "published", "dense_views"},
    "photographs": {"folder", "physics", "denoises", "strength", *OF_SLICES},
}


class Row(Table):
    """One of our methods, the user's `function`, or a `folder` of the user's results.

    `scans` and `slices_per_patient` limit what it runs on. `prior` names a bundled one.
    A function that `denoises` is given the scan's FBP, and the identity as its operator.
    """

    label: str
    method: str | None = None
    function: str | None = None
    folder: Path | None = None
    prior: str | None = None
    preset: str = "default"
    settings: dict[str, Any] = Field(default_factory=dict)
    scans: tuple[str, ...] | None = None
    slices_per_patient: PositiveInt | None = None
    samples: PositiveInt = 1
    strength: Share | None = None
    denoises: bool = False
    lesions: bool = True
    training: str = "not stated"

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set
        if len(kinds := given & {"method", "function", "folder"}) != 1:
            raise ValueError(f"the row {self.label!r} needs one of method, function and folder")
        idle = {
            "method": {"training", "denoises"} | ({"samples"} if self.is_denoiser else set()),
            "function": {"preset", "samples", "strength"},
            "folder": {"preset", "samples", "settings", "lesions", "prior", "strength", "denoises"},
        }[kind := kinds.pop()]
        for name in sorted(given & idle):
            raise ValueError(f"{name} does not apply to the {kind} of the row {self.label!r}")
        if kind == "method":
            _ = self.solver
        if self.prior is not None and not self.uses_prior:
            raise ValueError(f"prior does not apply to {self.method}, in the row {self.label!r}")
        if self.prior is not None and self.prior not in BUNDLED:
            raise ValueError(
                f"no prior {self.prior!r} is bundled; {suggestion(self.prior, BUNDLED)}"
            )
        return self

    @property
    def uses_prior(self) -> bool:
        return self.solver.uses_prior if self.method else bool(self.function)

    @property
    def is_denoiser(self) -> bool:
        return self.denoises or self.method in DENOISERS

    @property
    def names(self) -> set[str]:
        """What the user may call it."""
        return {self.label, self.method or self.label}

    @property
    def solver(self) -> Solver:
        how, among = (self.preset, self.settings), METHODS | DENOISERS
        return Solver.choose(str(self.method), *how, strength=self.strength, among=among)


class Lesions(Table):
    """A disc goes to up to so many `sites` a slice. For the `observer`, scans keep their noise."""

    diameters_mm: Annotated[tuple[PositiveFloat, ...], Field(min_length=1)] = (6, 10, 14, 20)
    contrasts_hu: Annotated[tuple[float, ...], Field(min_length=1)] = (-100, -50, 50, 100)
    sites: PositiveInt = 1
    observer: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if min(map(abs, self.contrasts_hu)) < 1:
            raise ValueError("a lesion needs a contrast of at least 1 HU")
        return self

    @property
    def discs(self) -> list[Disc]:
        return [Disc(size, hu) for size in self.diameters_mm for hu in self.contrasts_hu]


class Physics(Table):
    """The contrasts of the rods, the lesion to detect, and how often each slice is scanned."""

    contrasts_hu: tuple[float, ...] = (100, 500)
    lesion: Disc = Disc(6, -25)
    repeats: Annotated[int, Field(ge=2, le=100)] = 3

    @model_validator(mode="after")
    def _check(self) -> Self:
        if min(map(abs, (self.lesion.contrast_hu, *self.contrasts_hu))) < 1:
            raise ValueError("a lesion or a rod needs a contrast of at least 1 HU")
        if not 0 < self.lesion.diameter_mm < 20:
            raise ValueError("physics.lesion is [millimetres, HU], and under 20 mm wide")
        return self


class Suite(Table):
    """`scans` maps a name to the options of `simulate`. `published` adds the MCG paper's table.

    With `lengths_in_pixels`, the scans' lengths count the result's pixels. `dense_views` adds the
    scores of result and reference after both were projected from so many views and put through FBP.
    """

    title: str
    subject: Literal["ct", "volumes", "physics", "photographs"] = "ct"
    scans: Annotated[dict[str, dict[str, Any]], Field(min_length=1)]
    rows: Annotated[tuple[Row, ...], Field(min_length=1)]
    slices_per_patient: PositiveInt | None = None
    patients: PositiveInt | None = None
    lesions: Lesions | None = None
    physics: Physics = Physics()
    published: bool | Literal["recent"] = False
    lengths_in_pixels: bool = False
    dense_views: PositiveInt | None = None
    metrics: tuple[Literal["lpips", "fid"], ...] = ()

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = self.model_fields_set.union(*(row.model_fields_set for row in self.rows))
        for name in sorted(given & IDLE_KEYS[self.subject]):
            raise ValueError(f"{name} does not apply when the subject is {self.subject}")
        for row in self.rows:
            for name in set(row.scans or ()) - set(self.scans):
                raise ValueError(f"unknown scan {name!r}; {suggestion(name, self.scans)}")
        for name in self.scans:
            labels = [row.label for row in self.rows_of(name)]
            if not labels or len(set(labels)) < len(labels):
                raise ValueError(f"the scan {name!r} needs rows, each with a label of its own")
        if len(set(map(slug, self.scans)) - {""}) < len(self.scans):
            raise ValueError("scans name files, so their names must differ in letters or digits")
        return self

    def rows_of(self, scan: str) -> list[Row]:
        return [row for row in self.rows if row.scans is None or scan in row.scans]

    def narrowed(self, only: Collection[str], skip: Collection[str]) -> Self:
        """With the rows that are asked for, by label or method, and the scans that they run on."""
        known = {name for row in self.rows for name in row.names}
        for name in sorted({*only, *skip} - known):
            raise InputError(f"the suite has no row {name!r}; {suggestion(name, known)}")
        wanted = [row for row in self.rows if row.names & set(only or known)]
        rows = tuple(row for row in wanted if row.names.isdisjoint(skip))
        if not rows:
            raise InputError("--only and --skip leave no row to run; skip fewer")
        used = {name for row in rows for name in row.scans or self.scans}
        scans = {name: options for name, options in self.scans.items() if name in used}
        return self.model_copy(update={"rows": rows, "scans": scans})

    def on_one_prior(self) -> Self:
        rows = tuple(row.model_copy(update={"prior": None}) for row in self.rows)
        return self.model_copy(update={"rows": rows})


def suite_file(name: str | Path) -> Path:
    """A suite that ships with the package, or the user's own file."""
    shipped = {path.stem: path for path in SUITES.glob("*.toml")}
    path = shipped.get(str(name), Path(name))
    if not path.is_file() and not path.suffix:
        raise InputError(f"unknown suite {str(name)!r}; {suggestion(str(name), shipped)}")
    return path


def load_suite(name: str | Path) -> Suite:
    return Suite.parse(read_toml(suite_file(name)), str(name))
