"""A small copy of a scan's rays, which can be read between its pixels."""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ctrecon.calibration.applying import kept_views, row_positions_mm
from ctrecon.calibration.probes import probed_rows, sections
from ctrecon.calibration.rays import corrected
from ctrecon.geometry import ScanGeometry
from ctrecon.scan import Scan
from ctrecon.scanner import Calibration
from ctrecon.series import Stack

MOST_VIEWS, MOST_TURNS, MOST_ROWS, MOST_SLICES, MOST_DETECTORS = 96, 3, 40, 3, 256
# A slice with less than this share of the heaviest one's mass says little.
LEAST_MASS = 0.25


@dataclass(frozen=True)
class Sample:
    """Mended `lines` of (rows, views, detectors), with the views in the order of their angles.

    `views` are the scan's numbers for them, and `geometry` is the scan's for those. Each
    `joined` of its detectors have become one. `heights_mm` are the rows' on the detector.
    """

    lines: np.ndarray
    variance: np.ndarray
    views: list[int]
    geometry: ScanGeometry
    joined: int
    heights_mm: np.ndarray

    @staticmethod
    def of(
        scan: Scan, most_views: int = MOST_VIEWS, most_detectors: int = MOST_DETECTORS
    ) -> "Sample":
        scan = sections(scan) if scan.geometry.turns_rad else scan
        few = scan.select_views(views := _spread_views(scan, most_views))
        few, heights_mm = _few_rows(few) if few.crosses_slices else _few_slices(few)
        joined = math.ceil(scan.geometry.detectors / most_detectors)
        kept = few.calibration.model_dump(include={"channel_correction", "wobble_mm"})
        few = replace(few, calibration=Calibration(**kept, binning=joined))
        rays = corrected(few, np.asarray(few.sinograms))
        # A dead ray's variance stands for doubt, and its interpolated value is not that noisy.
        variance = np.minimum(rays.variance, 10 * np.quantile(rays.variance, 0.9))
        return Sample(rays.lines, variance, views, few.geometry, joined, heights_mm)

    def level_heights_mm(self) -> np.ndarray:
        """Those of the planes that hold their own rays, as (planes, 1, 1)."""
        return (np.zeros(1) if self.geometry.cone else self.heights_mm)[:, None, None]

    def places(
        self,
        geometry: ScanGeometry,
        tilt: float,
        columns: np.ndarray,
        heights_mm: np.ndarray,
    ) -> np.ndarray:
        """Where a detector that is rolled by `tilt` has the rays of an upright one, for `read`.

        `columns` and `heights_mm` broadcast to (planes, views, rays).
        """
        rows: np.ndarray = np.arange(len(self.lines))[:, None, None]
        if cone := geometry.cone:
            along_mm = geometry.detector_positions_mm()[0] + columns * geometry.detector_spacing_mm
            rows = (heights_mm - tilt * along_mm - self.heights_mm[0]) / cone.row_spacing_mm
        columns = columns + tilt * heights_mm / geometry.detector_spacing_mm
        return np.array(np.broadcast_arrays(rows, np.arange(geometry.views)[:, None], columns))


def read(values: np.ndarray, places: np.ndarray) -> np.ndarray:
    return ndimage.map_coordinates(values, places, float, order=1, mode="nearest")


def turns_steadily(geometry: ScanGeometry) -> bool:
    steps = np.diff(geometry.turned_rad)
    return bool(steps.size and (steps * steps[0] > 0).all())


def _spread_views(scan: Scan, most: int) -> list[int]:
    """Over a circle from its first view to its last, or over a few turns in a helix's middle."""
    geometry, views = scan.geometry, np.array(kept_views(scan))
    if geometry.is_helical and most >= len(views):
        return views.tolist()
    if geometry.is_helical:
        turns = (geometry.turned_rad[views] - np.median(geometry.turned_rad)) / math.tau
        views = views[np.abs(turns) <= max(MOST_TURNS / 2, np.abs(turns).min())]
        step = math.ceil(len(views) / max(1, np.ptp(geometry.turned_rad[views]) / math.tau) / most)
        # An even step meets one place of a flying focal spot.
        return views[:: step + step % 2 * (step > 2)].tolist()
    if not turns_steadily(geometry):
        views = views[np.argsort(geometry.table[views, 0] % math.tau, kind="stable")]
    return views[np.linspace(0, len(views) - 1, min(most, len(views))).round().astype(int)].tolist()


def _few_slices(scan: Scan) -> tuple[Scan, np.ndarray]:
    rows, lines = probed_rows(scan.sinograms, 1 if scan.is_simulated else 5)  # slow to load
    masses = np.abs(np.nan_to_num(lines, posinf=0, neginf=0)).sum(axis=(1, 2))
    heavy = np.flatnonzero(masses >= LEAST_MASS * masses.max())
    kept = np.unique(heavy[np.linspace(0, len(heavy) - 1, MOST_SLICES).round().astype(int)])
    few = replace(scan.select(rows[kept].tolist()), sinograms=Stack.of(lines[kept]))
    return few, row_positions_mm(scan)[rows[kept]]


def _few_rows(scan: Scan) -> tuple[Scan, np.ndarray]:
    """Joined as each view is read. A joined ray's noise is estimated anew."""
    cone = scan.geometry.cone
    assert cone is not None
    if (joined := math.ceil(cone.rows / MOST_ROWS)) == 1:
        return scan, cone.row_positions_mm()
    spare = cone.rows % joined
    kept = range(spare // 2, cone.rows - spare + spare // 2)

    def join(_: int, view: np.ndarray) -> np.ndarray:
        groups = view[kept].reshape(-1, joined, view.shape[1])
        is_alive = np.isfinite(groups)
        with np.errstate(invalid="ignore"):
            return groups.sum(axis=1, where=is_alive) / is_alive.sum(axis=1)

    cone = cone.with_rows(kept, joined)
    few = replace(
        scan,
        sinograms=scan.sinograms.map_views(join, cone.rows),
        geometry=replace(scan.geometry, cone=cone),
        noise=replace(scan.noise, photons=None, exposure=None),
    )
    return few, cone.row_positions_mm()
