"""The one measure of the fit: what a trial calibration leaves of a sample of the scan."""

import math
from collections.abc import Mapping

import numpy as np

from ctrecon.calibration.agreement.misfit import Misfit
from ctrecon.calibration.agreement.moments import Moments
from ctrecon.calibration.agreement.sample import MOST_VIEWS, Sample, read
from ctrecon.calibration.agreement.symmetry import Symmetry, mirror, slopes
from ctrecon.calibration.agreement.twins import Twins
from ctrecon.calibration.applying import placed
from ctrecon.calibration.detector import binned_geometry
from ctrecon.calibration.lines import curvature
from ctrecon.calibration.rays import linearised
from ctrecon.geometry import ScanGeometry
from ctrecon.scan import Scan
from ctrecon.simulation import scatter

FEWEST_VIEWS, FEWEST_DETECTORS = 6, 16
# A cone's level rays stray from their plane: their error, as a share of the curvature along z.
LEVEL_ERROR = 0.1

Values = Mapping[str, object]


def can_probe(scan: Scan) -> bool:
    geometry = scan.geometry
    views = geometry.views - len(scan.calibration.blank_views)
    return views >= FEWEST_VIEWS and geometry.detectors >= FEWEST_DETECTORS and geometry.arc_deg > 0


class Probe:
    """Of a scan `as_measured`. A trial's values replace those of its calibration.

    Rays that hold a `scatter_share` count for less, since they will be noisier without it.
    """

    def __init__(self, scan: Scan, most_views: int = MOST_VIEWS, scatter_share: float = 0) -> None:
        self.scan, self.sample = scan, Sample.of(scan, most_views)
        sample, (_, geometry, tilt) = self.sample, self._tried({})
        variance = sample.variance
        if geometry.cone:
            variance = variance + (LEVEL_ERROR * curvature(sample.lines, 0)) ** 2
        if scatter_share:
            gain = np.exp(scatter.remove_scatter(sample.lines, scatter_share, 1.0) - sample.lines)
            variance = scatter.variance_without(variance, gain)
        self._level = self._in_planes(sample.lines, geometry, tilt)
        self._moments = Moments(self._level, self._in_planes(variance, geometry, tilt), geometry)
        self._twins, self._symmetry = Twins(sample), Symmetry(sample)

    @property
    def has_planes(self) -> bool:
        """Whether some rays lie in one plane in every view. A helix has none."""
        cone, heights = self.sample.geometry.cone, self.sample.heights_mm
        if cone is None or not self._moments.can_tell:
            return self._moments.can_tell
        is_level = np.abs(self.sample.geometry.table[:, [3, 6]]).max() < cone.row_spacing_mm / 4
        return bool(is_level and np.abs(heights).min() < 0.6 * cone.row_spacing_mm)

    def misfit(self, values: Values) -> Misfit:
        """With a `wobble_mm` among the values, each view may lie wherever it fits best."""
        (scan, geometry, tilt), wanders = self._tried(values), "wobble_mm" in values
        found = {}
        if self.has_planes:
            lines = self._planes(scan, geometry, tilt)
            found["moments"] = self._moments.residual(lines, geometry, wanders=wanders)
        radius_mm, is_free = self._moments.radius_mm(geometry), wanders and self.has_planes
        others = {
            "twins": not is_free
            and self._twins.residual(geometry, tilt, radius_mm, wanders=wanders),
            "symmetry": not wanders and self._symmetry.residual(geometry, tilt),
        }
        return found | {name: residual for name, residual in others.items() if residual}

    def wobble_mm(self, values: Values) -> list[np.ndarray]:
        """Of the sample's views, without what a move of the axis or the object may explain.

        A fan magnifies what is near its source, which may tell a moved object from a moved
        detector. Then a second reading follows, in which the object stays where it is.
        """
        scan, geometry, tilt = self._tried(values)
        if self.has_planes:
            shifts = self._moments.shifts(self._planes(scan, geometry, tilt), geometry)
        else:
            shifts = self._twins.shifts(geometry, tilt, self._moments.radius_mm(geometry))
        tells_moves = bool(geometry.fan) and self.has_planes and not self._moments.is_cut
        swings = [_swing(geometry), _swing(geometry)[:, :1]][: 1 + tells_moves]
        shifts = shifts * geometry.detector_spacing_mm
        return [shifts - swing @ np.linalg.lstsq(swing, shifts)[0] for swing in swings]

    def likely_offsets_mm(self) -> list[float]:
        """Where the centre of mass swings about, and what mirrors the mean view or the end ones."""
        geometry, lines = binned_geometry(self.sample.geometry, self.sample.joined), self._level
        columns = np.arange(geometry.detectors)
        centroids = lines.sum(axis=0) @ columns / (lines.sum(axis=(0, 2)) + 1e-30)
        found = [
            np.linalg.lstsq(_swing(geometry), centroids)[0][0],
            mirror(self._symmetry.slopes, self._symmetry.slopes),
            mirror(slopes(lines[:, 0]), slopes(lines[:, -1])),
        ]
        from_axis_mm = np.interp(found, columns, geometry.detector_positions_mm())
        return (from_axis_mm + self.sample.geometry.center_offset_mm).tolist()

    def _tried(self, values: Values) -> tuple[Scan, ScanGeometry, float]:
        scan = self.scan.correcting(**values)
        geometry = placed(self.sample.geometry, scan.calibration, scan.geometry)
        geometry = binned_geometry(geometry, self.sample.joined)
        return scan, geometry, math.radians(scan.calibration.roll_deg)

    def _planes(self, scan: Scan, geometry: ScanGeometry, tilt: float) -> np.ndarray:
        lines = self._in_planes(self.sample.lines, geometry, tilt) if tilt else self._level
        return linearised(lines, scan, geometry)

    def _in_planes(self, values: np.ndarray, geometry: ScanGeometry, tilt: float) -> np.ndarray:
        columns, heights_mm = np.arange(geometry.detectors), self.sample.level_heights_mm()
        return read(values, self.sample.places(geometry, tilt, columns, heights_mm))


def _swing(geometry: ScanGeometry) -> np.ndarray:
    """Any point's path across the detector is about a sum of these three columns."""
    angles = geometry.turned_rad
    return np.column_stack([angles**0, np.cos(angles), np.sin(angles)])
