"""The model of a scanner, as three tables of terms.

`OBSERVED` terms have evidence of their own and need no geometry. `FITTED` terms are found together,
by how well the views agree. `JUDGED` terms need the geometry to be right.
"""

from collections.abc import Callable

from ctrecon.calibration.terms import air, beam, conventions, gantry, pixels, scale, seam, unlit
from ctrecon.calibration.terms.term import Term
from ctrecon.scan import Scan

Finder = Callable[[Scan], dict[str, object]]
TermOf = Callable[[Scan], Term | None]

OBSERVED: tuple[Finder, ...] = (
    unlit.collimator,
    unlit.blank_frames,
    pixels.dead_columns,
    pixels.gains,
    air.air,
)
# A simulation knows where its rays passed, so it has no need of these.
GANTRY: tuple[TermOf, ...] = (
    *(gantry.axis, gantry.direction, gantry.row_order, gantry.pitch, gantry.arc),
    *(gantry.last_view, gantry.distance, gantry.roll, gantry.wobble),
)
FITTED: tuple[TermOf, ...] = (beam.scatter, beam.hardening)
JUDGED: tuple[Finder, ...] = (seam.repeated, scale.attenuation, conventions.skimage_centre)
