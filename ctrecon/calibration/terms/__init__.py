"""The model of a scanner, as three tables of terms.

`OBSERVED` terms have evidence of their own and need no geometry. `FITTED` terms are found together,
by how well the views agree. `JUDGED` terms need the geometry to be right.
"""

from collections.abc import Callable

from ctrecon.calibration.terms import beam, conventions, gantry, scale
from ctrecon.calibration.terms.term import Term
from ctrecon.scan import Scan

Finder = Callable[[Scan], dict[str, object]]
TermOf = Callable[[Scan], Term | None]

OBSERVED: tuple[Finder, ...] = ()
# A simulation knows where its rays passed, so it has no need of these.
GANTRY: tuple[TermOf, ...] = (
    *(gantry.axis, gantry.direction, gantry.row_order, gantry.pitch, gantry.arc),
    *(gantry.last_view, gantry.distance, gantry.roll, gantry.wobble),
)
FITTED: tuple[TermOf, ...] = ()
JUDGED: tuple[Finder, ...] = (beam.level_scatter, scale.tissue_level, conventions.skimage_centre)
