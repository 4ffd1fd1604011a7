"""Quarter-dose and full-dose images by GE's simulator XCIST, which training never used.

Four detector rows see the same slice. One row is the quarter dose and their mean the full dose, so
the full-dose image shares a part of the noise, as in the AAPM's pairs.
"""

import io
import tempfile
from contextlib import chdir, redirect_stderr, redirect_stdout
from dataclasses import replace
from pathlib import Path

import numpy as np

import ctrecon
from ctrecon import Series
from ctrecon.geometry import FanBeam, ScanGeometry, even_angles_rad
from ctrecon.series import Stack
from ctrecon.support.digest import digest
from ctrecon.units import WATER_ATTENUATION_PER_MM

VIEWS, ROWS, CHANNELS, MILLIAMPERES = 720, 4, 900, 300
GEOMETRY = ScanGeometry(
    even_angles_rad(VIEWS, 360), CHANNELS, 1.0, 0.25, fan=FanBeam(540, 410, curved=True)
)


def scanned(hu: np.ndarray, pixel_mm: float, correction: Path) -> np.ndarray:
    """Line integrals of (rows, views, channels), after XCIST's water correction, which is kept."""
    from gecatsim.pyfiles.Prep_BHC_Accurate import gen_BHC_vec
    from xcist import simulator

    with tempfile.TemporaryDirectory() as name:
        ct = simulator(hu[None], (40, pixel_mm, pixel_mm), folder := Path(name))
        vars(ct.scanner).update(detectorRowsPerMod=ROWS, detectorRowCount=ROWS)
        vars(ct.physics).update(colSampleCount=1, srcXSampleCount=1, energyCount=6)
        ct.physics.BHC_vec_fname = str(correction)
        views = {"viewsPerRotation": VIEWS, "viewCount": VIEWS, "stopViewId": VIEWS - 1}
        vars(ct.protocol).update(views, mA=MILLIAMPERES, maxPrep=-1)
        quiet = io.StringIO()
        with redirect_stdout(quiet), redirect_stderr(quiet), chdir(folder):
            if not correction.exists():
                np.save(correction, gen_BHC_vec(ct.air_scan()))
            ct.run_all()
        lines = np.fromfile(folder / "scan.prep", np.float32).reshape(VIEWS, ROWS, CHANNELS)
    # Its channels run the other way, and its first view is opposite ours.
    return np.roll(lines[..., ::-1], VIEWS // 2, axis=0).swapaxes(0, 1)


def dose_pair(series: Series, keep: Path, kernel: str) -> tuple[Series, Series]:
    """At a quarter dose and at full dose. Each slice is scanned once, and kept."""
    pairs, radon = [], ctrecon.radon(series.grid, GEOMETRY)
    for hu in series.reference().images:
        if not (kept := keep / f"{digest(hu.tobytes())}.npy").exists():
            keep.mkdir(parents=True, exist_ok=True)
            lines = scanned(hu, series.grid.pixel_size_mm, keep.resolve() / "water.npy")
            np.save(kept, np.stack([lines[0], lines.mean(axis=0)]))
        pairs.append(1000 * radon.fbp(np.load(kept), kernel) / WATER_ATTENUATION_PER_MM - 1000)
    quarter, full = np.round(pairs).clip(-1024, 3071).swapaxes(0, 1)
    return replace(series, images=Stack.of(quarter)), replace(series, images=Stack.of(full))
