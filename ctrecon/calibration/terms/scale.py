"""Whether a patient's tissue reads near water."""

import math
from dataclasses import replace

from ctrecon.calibration import coarse, truncation
from ctrecon.calibration.probes import densest, probes_of, sections
from ctrecon.calibration.rays import corrected, untruncated
from ctrecon.operators.filters import covered_arc_rad
from ctrecon.scan import Scan
from ctrecon.series import Stack
from ctrecon.support.notes import notes

# Times water. The bulk of a patient lies between fat and enhanced liver.
USUAL_TISSUE, TRUNCATED_TISSUE = (0.84, 1.2), 1.2
# So near the pixel size, a factor is taken to be that.
PIXEL_FACTOR_WITHIN = 0.13


def tissue_level(scan: Scan) -> dict[str, object]:
    if scan.units != "hu":
        return {}
    scan = sections(scan)
    lines = densest(probes_of(scan.sinograms, 1 if scan.is_simulated else 5))[None]
    one = replace(scan, sinograms=Stack.of(lines), planes=scan.planes[:1])
    one = one.select_views(coarse.spread_views(scan.geometry, coarse.MOST_VIEWS))
    rays = corrected(one, one.sinograms[:1])
    # What was cut off is a guess, and too small a guess raises the rest.
    is_cut = truncation.is_cut(rays.lines, rays.geometry)[0]
    highest = USUAL_TISSUE[1] * (TRUNCATED_TISSUE if is_cut else 1)
    rays = untruncated(rays, scan.water_attenuation_per_mm)
    tissue = coarse.tissue_attenuation_per_mm(rays.lines[0], rays.geometry)
    level = tissue / scan.water_attenuation_per_mm
    # A missing wedge takes up to its share of the image's values with it.
    lowest = USUAL_TISSUE[0] * covered_arc_rad(rays.geometry) / math.pi
    if not level or lowest <= level <= highest:
        return {}
    pixel_mm = scan.geometry.ray_spacing_mm
    cure = f"check --pixel-size and --detector-spacing, or give --scale {1 / level:.3g}"
    if abs(math.log(level * pixel_mm)) < PIXEL_FACTOR_WITHIN:
        cure = (
            f"the sums seem to be per pixel, not per millimetre, so give --scale {pixel_mm:.4g}, "
            "and for scikit-image's also --centering skimage"
        )
    notes.warning(
        "Tissue reads about %.0f HU, %.2f times as much as water; %s. "
        "Other objects want --units attenuation",
        1000 * (level - 1),
        level,
        cure,
    )
    return {}
