"""RTK's geometry XML, whose axes are IEC 61217's: the gantry turns about Y."""

from collections.abc import Iterator
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from ctrecon.errors import InputError
from ctrecon.io.files.text import read_text
from ctrecon.io.files.versions import reading
from ctrecon.io.scans.poses import Poses
from ctrecon.io.scans.sinograms import DetectorFrame

ROOT, VERSIONS = "RTKThreeDCircularGeometry", ("2", "3")
ANGLES = ("GantryAngle", "OutOfPlaneAngle", "InPlaneAngle")
SOURCE = ("SourceOffsetX", "SourceOffsetY", "SourceToIsocenterDistance")
OFFSETS = ("ProjectionOffsetX", "ProjectionOffsetY")
DISTANCE, RADIUS = "SourceToDetectorDistance", "RadiusCylindricalDetector"
JAWS = ("CollimationUInf", "CollimationVInf", "CollimationUSup", "CollimationVSup")
DEFAULTS = dict.fromkeys((*ANGLES, *SOURCE, *OFFSETS, DISTANCE, RADIUS), 0.0)
DEFAULTS |= dict.fromkeys(JAWS, np.inf)
PROBE_MM, SAME_PLACE_MM = np.array([100.0, 100.0, 0.0]), 0.01
OUR_AXES = [0, 2, 1]
# A cylinder's centre may miss the source by this share of its radius, which becomes a shift.
CENTRED_CYLINDER = 0.01


def read_rtk_poses(path: Path, rows: int, detectors: int, frame: DetectorFrame) -> Poses:
    with reading(path, "RTK's geometry XML"):
        views = list(_views(_root(path), path))
    if not views:
        raise InputError(f"{path} holds no Projection; write it again")

    def table(*names: str) -> np.ndarray:
        return np.array([[values[name] for name in names] for values, _ in views])

    if not np.isfinite(table(*(DEFAULTS.keys() - JAWS))).all():
        raise InputError(f"{path} holds a value that is not finite; write it again")
    source, distance, radius = table(*SOURCE), table(DISTANCE), float(table(RADIUS)[-1, 0])
    _check_beam(distance, radius, path)
    turn = Rotation.from_euler("YXZ", table(*ANGLES), degrees=True)
    # In the frame that turns with the gantry, the detector lies along X and Y.
    origin = np.hstack([table(*OFFSETS), source[:, 2:] - distance])
    matrices = [matrix for _, matrix in views]
    _check_matrices(matrices, turn.apply(source), turn.apply(origin + PROBE_MM), path)
    steps, halves = np.multiply(frame.spacing_mm, frame.signs), np.array([detectors, rows]) / 2
    middle = origin + np.append(frame.origin_mm + steps * (halves - 0.5), 0)
    reach_mm = (halves - 0.5) * frame.spacing_mm
    _check_jaws(table(*JAWS), source, middle, reach_mm, path)
    bend = middle[:, 0] / radius if radius else np.zeros(len(views))
    if radius:
        middle[:, 0], middle[:, 2] = (
            radius * np.sin(bend),
            middle[:, 2] + radius * (1 - np.cos(bend)),
        )
    column = steps[0] * np.stack([np.cos(bend), np.zeros_like(bend), np.sin(bend)], axis=1)
    row = np.array([0, steps[1], 0])
    source, middle, column, row = (
        turn.apply(vectors)[:, OUR_AXES] for vectors in (source, middle, column, row)
    )
    return Poses(source, middle, column, row, radius)


def _root(path: Path) -> ElementTree.Element:
    text = read_text(path, errors="replace")
    if "<!ENTITY" in text:
        raise InputError(f"{path} defines XML entities, which RTK does not; write it with RTK")
    root = ElementTree.fromstring(text.lstrip())
    if root.tag != ROOT:
        raise InputError(f"{path} is not an {ROOT}; convert a scanner's own XML with RTK's tools")
    if root.get("version") not in VERSIONS:
        raise InputError(
            f"{path} is not of version {' or '.join(VERSIONS)}; write it with a recent RTK"
        )
    return root


def _views(
    root: ElementTree.Element, path: Path
) -> Iterator[tuple[dict[str, float], np.ndarray | None]]:
    """Each view's values and matrix. As in RTK, a value holds until it is given again."""
    names = {name.lower(): name for name in DEFAULTS} | {"angle": "GantryAngle"}
    values = dict(DEFAULTS)
    for child in root:
        is_view, matrix = child.tag.lower() == "projection", None
        for element in child if is_view else [child]:
            tag, text = element.tag.lower(), element.text or ""
            if tag == "matrix":
                matrix = np.array(text.split(), float).reshape(3, 4)
            elif tag in names:
                values[names[tag]] = float(text)
            else:
                raise InputError(f"{path} sets {element.tag}, which is not modelled; remove it")
        if is_view:
            yield dict(values), matrix


def _check_beam(distance: np.ndarray, radius: float, path: Path) -> None:
    if not distance.all():
        raise InputError(
            f"{path} describes a parallel beam, as its {DISTANCE} is 0 or missing; leave it out, "
            "and give sinograms of (slices, views, detectors) with --angles"
        )
    if radius and abs(distance.mean() / radius - 1) > CENTRED_CYLINDER:
        raise InputError(
            f"the cylindrical detector in {path} is not centred on the source: its radius is "
            f"{radius:g} mm and its distance {distance.mean():g} mm; resample it to a flat one"
        )


def _check_matrices(
    matrices: list[np.ndarray | None], sources: np.ndarray, probes: np.ndarray, path: Path
) -> None:
    """A matrix sends the source to zero, and a point of the detector to its coordinates."""
    for view, matrix in enumerate(matrices):
        if matrix is not None:
            source, probe = (matrix @ np.append(each[view], 1) for each in (sources, probes))
            errors = [*source, *(probe[:2] - probe[2] * PROBE_MM[:2])]
            if not np.abs(errors).max() <= SAME_PLACE_MM * abs(probe[2]):
                raise InputError(
                    f"the Matrix of projection {view + 1} in {path} contradicts its angles, "
                    "distances or offsets; write the file again with RTK"
                )


def _check_jaws(
    jaws: np.ndarray, source: np.ndarray, middle: np.ndarray, reach_mm: np.ndarray, path: Path
) -> None:
    """Jaws are measured at the isocentre, outwards from the line between it and the source."""
    scale = source[:, 2:] / (source[:, 2:] - middle[:, 2:])
    at_isocenter = source[:, :2] + (middle[:, :2] - source[:, :2]) * scale
    needed = np.hstack([reach_mm * scale - at_isocenter, reach_mm * scale + at_isocenter])
    if (shading := (jaws < needed).any(axis=0)).any():
        raise InputError(
            f"the collimation in {path} ({JAWS[shading.argmax()]}) shades part of the detector, "
            "which cannot be modelled; crop the views to the open field"
        )
