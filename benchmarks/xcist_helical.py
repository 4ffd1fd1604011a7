"""A helical scan by GE's simulator XCIST, written as DICOM-CT-PD, through the command line.

The patient is `ct/series`. The scanner has a curved detector, a flying focal spot, a 120 kVp
spectrum, a bowtie and noise. Install it with `pip install --only-binary gecatsim '.[xcist]'`.
"""

import contextlib
import io
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from common import parser
from scipy import ndimage
from xcist import simulator

from ctrecon import Series
from ctrecon.evaluation.metrics import score
from ctrecon.evaluation.soft_tissue import soft_tissue_errors
from ctrecon.grids import ImageGrid, centred_mm
from ctrecon.io.images.series_files import read_series
from ctrecon.io.scans.formats import read_measurements
from ctrecon.series import EvenStack
from ctrecon.units import AIR_HU, WATER_ATTENUATION_PER_MM

sys.path.append(str(Path(__file__).parents[1]))
from tests.ct_pd import Scanner, write_ct_pd

SIZE, VIEWS_A_TURN, TURNS, PITCH = 256, 360, 4, 1.0
ROWS, CHANNELS, PIXEL_MM, CHANNEL_OFFSET, WOBBLE_MM = 16, 450, 2.0, 0.25, 0.4
CENTRAL = (CHANNELS + 1) / 2 - CHANNEL_OFFSET, (ROWS + 1) / 2
SCANNER = Scanner(ROWS, CHANNELS, PIXEL_MM, PIXEL_MM, 540.0, 950.0, CENTRAL)
FEED_MM = PITCH * ROWS * PIXEL_MM * SCANNER.rho0_mm / SCANNER.d0_mm
# The end slices are repeated, so that the patient is longer than the scan.
REPEATED_SLICES = 12
# Of the x, y and z that the files are written in.
AXES = "LAI"
RUNS = {"FBP of every view": "--method fbp", "Default method, 30 views a turn": "--views 30"}


def scan(series: Series, scratch: Path, out: Path) -> None:
    hu = np.pad(series.images, [(REPEATED_SLICES,) * 2, (0, 0), (0, 0)], "edge")
    step_mm, pixel_mm = EvenStack.fit(series.planes).step_mm, series.grid.pixel_size_mm
    ct, views = simulator(hu, (step_mm, pixel_mm, pixel_mm), scratch), VIEWS_A_TURN * TURNS
    vars(ct.scanner).update(
        detectorRowsPerMod=ROWS,
        detectorRowCount=ROWS,
        detectorColCount=CHANNELS,
        detectorColSize=PIXEL_MM,
        detectorRowSize=PIXEL_MM,
        detectorColOffset=CHANNEL_OFFSET,
    )
    vars(ct.protocol).update(
        viewsPerRotation=VIEWS_A_TURN,
        viewCount=views,
        stopViewId=views - 1,
        rotationDirection=-1,
        tableSpeed=FEED_MM,  # a turn takes a second
        startZ=-FEED_MM * TURNS / 2,
        wobbleDistance=WOBBLE_MM,
        mA=50,
        maxPrep=-1,
    )
    vars(ct.physics).update(colSampleCount=1, srcXSampleCount=1)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(scratch):
        cfg = ct.run_all()
    lines = np.fromfile(scratch / "scan.prep", np.float32).reshape(views, ROWS, CHANNELS)
    photons = cfg.detFlux.reshape(CHANNELS, ROWS, -1).sum(axis=2).mean(axis=1)
    # XCIST's angle and channels are the format's. Its table carries the patient towards the head,
    # so the gantry moves towards the feet; and the format's z is minus the patient's.
    turns = np.arange(views) / VIEWS_A_TURN
    middle_mm = np.mean([plane.height_mm for plane in series.planes])
    z0 = FEED_MM * (turns - TURNS / 2) - middle_mm
    shifts = np.outer((-1) ** np.arange(views), [WOBBLE_MM / SCANNER.rho0_mm, 0, 0])
    phi0 = -2 * np.pi * turns % (2 * np.pi)
    write_ct_pd(out, lines, phi0, z0, shifts, SCANNER, photons=photons, PatientName="XCIST")


def sample(series: Series, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> np.ndarray:
    """HU at x and y from the slices' centre, with y upwards, and at the patient's z."""
    stack, grid = EvenStack.fit(series.planes), series.grid
    index = np.broadcast_arrays(
        np.clip((z - stack.first.height_mm) / stack.step_mm, 0, len(series) - 1),
        (grid.rows - 1) / 2 - y / grid.row_spacing_mm,
        (grid.columns - 1) / 2 + x / grid.column_spacing_mm,
    )
    return ndimage.map_coordinates(np.asarray(series.images), index, order=1, cval=AIR_HU)


def marching_error(folder: Path, source: Series, rays: int = 3000) -> float:
    """How far the data are from sums along the rays that the reader gives, as a share of them."""
    found = read_measurements(folder, patient_axes=AXES)
    geometry, fan = found.raw.geometry, found.raw.geometry.fan
    row, view, channel = np.random.default_rng(0).integers(found.stack.shape, size=(rays, 3)).T
    normal, distance = (each[view, channel, None] for each in geometry.lines())
    to_axis, to_detector = (each[view, channel, None] for each in geometry.lengths_mm())
    start, ends = geometry.heights_mm()
    slope = (ends[row, view] - start[view])[:, None] / to_detector
    depth = centred_mm(int(min(source.grid.diagonal_mm, 2 * fan.detector_distance_mm)), 1.0)
    place = (distance + 1j * depth) * np.exp(1j * normal)
    z = found.raw.origin.height_mm + start[view, None] + slope * (to_axis + depth)
    mu = WATER_ATTENUATION_PER_MM * (1 + sample(source, place.real, place.imag, z) / 1000)
    sums = (mu * np.hypot(1, slope)).sum(axis=1)
    return np.linalg.norm(np.asarray(found.stack)[row, view, channel] - sums) / np.linalg.norm(sums)


def compare(result: Series, source: Series) -> tuple[int, float, float]:
    """Slices, PSNR and soft-tissue bias, within the source's extent."""
    grid, heights = result.grid, [plane.height_mm for plane in source.planes]
    y, x = (
        -centred_mm(grid.rows, grid.row_spacing_mm),
        centred_mm(grid.columns, grid.column_spacing_mm),
    )
    rows, columns = (
        abs(mm) < size / 2 for mm, size in zip((y, x), source.grid.extent_mm, strict=True)
    )
    shared = ImageGrid(
        int(rows.sum()), int(columns.sum()), grid.row_spacing_mm, grid.column_spacing_mm
    )
    scores = []
    for index, plane in enumerate(result.planes):
        if min(heights) <= plane.height_mm <= max(heights):
            image = result.images[index][np.ix_(rows, columns)]
            truth = sample(source, x[columns], y[rows, None], plane.height_mm)
            bias_hu = soft_tissue_errors(image, truth, shared)["bias_hu"]
            scores.append([score(image, truth).psnr_db, bias_hu])
    return len(scores), *np.mean(scores, axis=0)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--keep", type=Path, help="a folder that keeps the scan between runs")
    arguments.add_argument("--scan-only", action="store_true", help="reconstruct nothing")
    given = arguments.parse_args()
    series = read_series(given.data / "ct" / "series")
    source = series.reference(series.grid.resized(SIZE))
    with tempfile.TemporaryDirectory() as name:
        scratch = Path(name)
        folder = given.keep or scratch / "views"
        if not any(folder.glob("*.dcm")):
            scan(source, scratch, folder.resolve())
        print(f"Data against ray marching: {marching_error(folder, source):.2%}")
        for label, options in {} if given.scan_only else RUNS.items():
            words = f"--size {SIZE} --slice-spacing 2.5 --patient-axes {AXES} {options}".split()
            out = scratch / "result"
            command = [
                "ctrecon",
                "reconstruct",
                str(folder),
                *words,
                "--out",
                str(out),
                "--overwrite",
            ]
            subprocess.run([sys.executable, "-m", *command], check=True)
            slices, psnr_db, bias_hu = compare(read_series(out), source)
            print(f"{label}: {psnr_db:.2f} dB, bias {bias_hu:.1f} HU, over {slices} slices")


if __name__ == "__main__":
    main()
