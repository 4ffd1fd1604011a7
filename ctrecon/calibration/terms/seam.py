"""A dense scan's last view may repeat its first. One step is then too little for the fit to see."""

import numpy as np
from scipy import ndimage

from ctrecon.calibration.noise import fill_dead_rays
from ctrecon.calibration.probes import probes_of
from ctrecon.scan import Scan
from ctrecon.support.notes import notes

LINE = "The last view lies at the very end of the arc, where a whole turn repeats the first"
FEWEST_VIEWS, FEWEST_COLUMNS, BLUR = 90, 32, 2.0
# Of the change over the four views at the seam, this share lies between the last and the first,
# unless they are the same. The data must be so many standard errors from that, and near to none.
USUAL_SHARE, SURE = 1 / 3, 6.0


def repeated(scan: Scan) -> dict[str, object]:
    geometry, known = scan.geometry, scan.calibration
    is_half = not geometry.fan and abs(geometry.arc_deg - 180) < 1e-3
    is_open = "includes_end" in scan.assumed and not (known.includes_end or known.wobble_mm)
    if not (is_open and geometry.views >= FEWEST_VIEWS and not geometry.is_helical):
        return {}
    if not (is_half or abs(geometry.arc_deg - 360) < 1e-3):
        return {}
    ends = scan.sinograms.select_lines([geometry.views - 2, geometry.views - 1, 0, 1])
    rows = np.array([fill_dead_rays(row) for row in probes_of(ends)], float)
    rows, places = ndimage.gaussian_filter1d(rows, BLUR), geometry.detector_positions_mm()
    if is_half:
        rows[:, :2] = np.apply_along_axis(lambda v: np.interp(-places, places, v), 2, rows[:, :2])
        rows = rows[..., np.abs(places) <= min(-places[0], places[-1])]
    if rows.shape[-1] < FEWEST_COLUMNS:
        return {}
    before, last, first, second = rows.swapaxes(0, 1)
    change, seam = (second - before).ravel(), (first - last).ravel()
    # An axis that is slightly off shifts a mirrored view.
    causes = np.column_stack([change, np.gradient(first + last, axis=1).ravel()])
    shares = np.linalg.lstsq(causes, seam)[0]
    variance = np.mean((seam - causes @ shares) ** 2) * 4 * BLUR
    error = np.sqrt(variance * np.linalg.pinv(causes.T @ causes)[0, 0])
    # A round object changes by its noise alone, which has no share in the seam either.
    is_turning = np.linalg.norm(change) > 2 * np.linalg.norm(seam) + 1e-3
    is_none = abs(shares[0]) < USUAL_SHARE / 3 and USUAL_SHARE - shares[0] > SURE * error
    if not (is_turning and is_none):
        return {}
    notes.info(LINE)
    return {"includes_end": True}
