"""The one slice of a scan on which its beam and its scale are judged."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
import torch

from ctrecon.calibration import coarse, truncation
from ctrecon.calibration.agreement.sample import Sample
from ctrecon.calibration.detector import binned_geometry
from ctrecon.calibration.evening import shaded_columns
from ctrecon.calibration.probes import sections
from ctrecon.calibration.rays import linearised
from ctrecon.calibration.tissue import Tissue
from ctrecon.geometry import ScanGeometry
from ctrecon.grids import ImageGrid
from ctrecon.operators.joseph import JosephRadon
from ctrecon.scan import Scan

# Scatter's level is a mean over the detector's own pixels, so few are joined.
MOST_DETECTORS = 1024
# The views and detectors that it takes to tell fat from muscle.
CLEAR_SHAPE = (16, 96)
# Times the bulk.
BONE_FROM = 1.08

Values = dict[str, float]


class Section:
    """Mended `lines` of (views, detectors), before any correction of the beam.

    The `values` that its methods take replace those of the scan's calibration.
    """

    def __init__(self, scan: Scan) -> None:
        self.scan, sample = scan, Sample.of(sections(scan), most_detectors=MOST_DETECTORS)
        before, after = (-(-count // sample.joined) for count in shaded_columns(scan))
        self.geometry = binned_geometry(sample.geometry, sample.joined).widened(-before, -after)
        # The further a cone's row is from its source's plane, the less its views can agree.
        masses = sample.lines.sum(axis=(1, 2))
        chosen = len(masses) // 2 if scan.geometry.cone else masses.argmax()
        self.lines, self.variance = (
            values[chosen, :, before : before + self.geometry.detectors].astype(float)
            for values in (sample.lines, sample.variance)
        )
        self.is_cut = bool(truncation.is_cut(self.lines[None], self.geometry)[0])
        self._images: dict[str, tuple[np.ndarray, ImageGrid]] = {}

    def straightened(self, lines: np.ndarray, values: Mapping[str, object]) -> np.ndarray:
        return linearised(lines, self.scan.correcting(**values), self.geometry)

    def bulk(self, values: Values) -> float:
        """The commonest value inside the object, in units of water."""
        return coarse.bulk(self._image(values)[0])

    def tissue(self, values: Values) -> Tissue:
        is_clear = np.greater_equal(self.lines.shape, CLEAR_SHAPE).all()
        return Tissue.of(self._image(values)[0], is_clear=bool(is_clear))

    def reprojected(self, values: Values) -> np.ndarray:
        """The lines of a coarse image, which lack the views' contradictions; and its bone's."""
        image, grid = self._image(values)
        parts = np.stack([image, image - BONE_FROM * coarse.bulk(image)]).clip(min=0)
        paths_mm = JosephRadon(grid, self.geometry)(torch.tensor(parts)).numpy().astype(float)
        return self.scan.water_attenuation_per_mm * paths_mm

    @cached_property
    def _extension(self) -> tuple[np.ndarray, ScanGeometry]:
        if not self.is_cut:
            return self.lines, self.geometry
        water = self.scan.water_attenuation_per_mm
        lines, wide, _ = truncation.extended(self.lines[None].astype("f4"), self.geometry, water)
        return lines[0], wide

    def _image(self, values: Values) -> tuple[np.ndarray, ImageGrid]:
        """In units of water."""
        scan = self.scan.correcting(**values)
        if (key := repr(scan.calibration)) not in self._images:
            lines, geometry = self._extension
            paths_mm = linearised(lines, scan, geometry) / scan.water_attenuation_per_mm
            self._images[key] = coarse.flattened_image(paths_mm, geometry)
        return self._images[key]
