"""Have RTK write the files beside this one: `pip install itk-rtk`, then run it.

Each scan is a geometry, and RTK's own projections of one ball of unit density.
"""

from pathlib import Path

import itk
import numpy as np
from itk import RTK as rtk

FOLDER = Path(__file__).parent
BALL_CENTER_MM, BALL_RADIUS_MM = (14.0, -6.0, 9.0), 30.0
ANGLES_DEG = (0, 70, 165, 290)
ROWS, COLUMNS, SPACING_MM, ORIGIN_MM = 9, 14, (10.0, 12.0, 1.0), (-65.0, -48.0, 0.0)
# In the order of AddProjection's arguments. A tuple holds a value for each view.
PLAIN = {"sid": 300, "sdd": 450, "angle": ANGLES_DEG, "x": 0, "y": 0, "tilt": 0, "roll": 0}
PLAIN |= {"source_x": 0, "source_y": 0}
WOBBLE = {"sid": (300, 303, 298, 301), "sdd": (450, 452, 447, 451), "x": (9, 4, 7, 12)}
WOBBLE |= {"y": (-3, 1, 4, 6), "source_x": (3, 1, 5, 2), "source_y": (-4, -1, 2, 7)}
SCANS = {
    "plain": {},
    "half_fan": {"x": 50, "y": -7},
    "source_offset": {"x": 30, "y": 8, "source_x": 20, "source_y": 5},
    "wobble": WOBBLE,
    "upside_down": {"roll": 180, "x": 6, "y": 3},
    "flipped": {"x": 6, "y": 3, "flipped": True},
    "open_jaws": {"x": 30, "y": -12, "jaws": (26.0, 66.0, 42.0, 26.0)},
    "cylinder": {"x": 25, "y": 4, "radius": 450},
    "wobbling_cylinder": WOBBLE | {"radius": 450},
}
GEOMETRIES_ALONE = {
    "rolled": {"roll": 2},
    "tilted": {"tilt": 10},
    "parallel": {"sdd": 0},
}


def write_geometry(name, changes):
    geometry = rtk.ThreeDCircularProjectionGeometry.New()
    geometry.SetRadiusCylindricalDetector(changes.get("radius", 0))
    columns = np.broadcast_arrays(*((PLAIN | changes)[key] for key in PLAIN))
    for view in np.array(columns, float).T:
        geometry.AddProjection(*view.tolist())
        if "jaws" in changes:
            geometry.SetCollimationOfLastProjection(*changes["jaws"])
    rtk.write_geometry(geometry, str(FOLDER / f"{name}.xml"))
    return geometry


def write_projections(name, geometry, changes):
    flipped = changes.get("flipped", False)
    blank = itk.image_from_array(np.zeros((len(ANGLES_DEG), ROWS, COLUMNS), np.float32))
    signs = np.array([-1.0, -1.0, 1.0] if flipped else [1.0, 1.0, 1.0])
    blank.SetSpacing(SPACING_MM)
    blank.SetOrigin((signs * ORIGIN_MM + [4 * flipped, 0, 0]).tolist())
    blank.SetDirection(itk.matrix_from_array(np.diag(signs)))
    if "jaws" in changes:  # RTK agrees that they shade no pixel
        ones = itk.image_from_array(np.ones(blank.shape, np.float32))
        ones.CopyInformation(blank)
        mask = rtk.MaskCollimationImageFilter[type(blank), type(blank)].New()
        mask.SetInput(ones)
        mask.SetGeometry(geometry)
        mask.Update()
        assert itk.array_from_image(mask.GetOutput()).all()
    ball = rtk.RayEllipsoidIntersectionImageFilter[type(blank), type(blank)].New()
    ball.SetInput(blank)
    ball.SetGeometry(geometry)
    ball.SetDensity(1)
    ball.SetCenter(BALL_CENTER_MM)
    ball.SetAxis([BALL_RADIUS_MM] * 3)
    ball.Update()
    itk.imwrite(ball.GetOutput(), str(FOLDER / f"{name}.mha"), compression=name != "plain")


if __name__ == "__main__":
    for name, changes in (SCANS | GEOMETRIES_ALONE).items():
        geometry = write_geometry(name, changes)
        if name in SCANS:
            write_projections(name, geometry, changes)
