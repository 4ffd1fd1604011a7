"""Scans by GE's simulator XCIST, through the command line, against our own of the same scanner.

It has a curved detector, a 120 kVp spectrum, a bowtie, and quantum and electronic noise.
Install it with `pip install --only-binary gecatsim '.[xcist]'`.
"""

import contextlib
import io
import json
import tempfile
from collections import defaultdict
from pathlib import Path

import gecatsim
import numpy as np
from common import parser

from ctrecon import Series, cli
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.metrics import score
from ctrecon.evaluation.soft_tissue import soft_tissue_errors
from ctrecon.units import WATER_ATTENUATION_PER_MM

SCANNED_VIEWS, KEPT_VIEWS = 180, (36, 60)
ROWS, CHANNELS = 2, 900
REFERENCE_KEV, BONE_FROM_HU = 70, 100
SCANNER = (
    "--size 256 --geometry fan --detector curved --source-distance 540 --detector-distance 410 "
    "--detector-spacing 1 --center-offset 0.25"
)


def write_patient(hu: np.ndarray, sizes_mm: tuple[float, float, float], folder: Path) -> Path:
    """Water and bone, mixed to have the source's HU at the reference energy."""
    bone_mu, water_mu = (gecatsim.GetMu(name, REFERENCE_KEV)[0] for name in ("bone", "water"))
    bone_hu = 1000 * (bone_mu / water_mu - 1)
    bone = np.maximum(hu - BONE_FROM_HU, 0) / (bone_hu - BONE_FROM_HU)
    shares = {"water": np.maximum(1 + (hu - bone * (bone_hu + 1000)) / 1000, 0), "bone": bone}
    layout = dict(zip(("slices", "rows", "cols"), hu.shape, strict=True))
    for axis, count, size_mm in zip("zyx", hu.shape, sizes_mm, strict=True):
        layout |= {f"{axis}_size": size_mm, f"{axis}_offset": (count + 1) / 2}
    layout["volumefractionmap_datatype"] = "float"
    description = {name: [value] * len(shares) for name, value in layout.items()}
    description |= {"n_materials": len(shares), "mat_name": list(shares)}
    description["volumefractionmap_filename"] = [f"{name}.raw" for name in shares]
    for name, share in shares.items():
        share.astype(np.float32).tofile(folder / f"{name}.raw")
    (folder / "patient.json").write_text(json.dumps(description))
    return folder / "patient.json"


def simulator(
    hu: np.ndarray, sizes_mm: tuple[float, float, float], folder: Path
) -> gecatsim.CatSim:
    """XCIST's generic scanner with its water correction, for (slices, rows, columns) of HU."""
    examples = Path(gecatsim.__file__).parent / "examples" / "cfg"
    parts = ("Phantom_Sample", "Scanner_Sample_generic", "Protocol_Sample_axial")
    ct = gecatsim.CatSim(*(str(examples / part) for part in parts))
    ct.resultsName = str(folder / "scan")
    vars(ct.phantom).update(filename=str(write_patient(hu, sizes_mm, folder)), scale=1.0)
    vars(ct.physics).update(
        energyCount=12,
        rowSampleCount=1,
        srcYSampleCount=1,
        viewSampleCount=1,
        callback_post_log="Prep_BHC_Accurate",
        EffectiveMu=10 * WATER_ATTENUATION_PER_MM,
        BHC_poly_order=5,
        BHC_max_length_mm=500,
        BHC_length_step_mm=10,
    )
    return ct


def scan(series: Series, folder: Path) -> dict[str, np.ndarray]:
    """Line integrals with and without XCIST's water correction, and the photons of a middle ray."""
    pixel_mm = series.grid.pixel_size_mm
    ct = simulator(series.reference().images[0][None], (40, pixel_mm, pixel_mm), folder)
    vars(ct.scanner).update(detectorRowsPerMod=ROWS, detectorRowCount=ROWS)
    vars(ct.protocol).update(
        viewsPerRotation=SCANNED_VIEWS,
        viewCount=SCANNED_VIEWS,
        stopViewId=SCANNED_VIEWS - 1,
        mA=100,
        maxPrep=-1,
    )
    with contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(folder):
        cfg = ct.run_all()

    def read(suffix: str) -> np.ndarray:
        return np.fromfile(folder / f"scan.{suffix}", np.float32).reshape(-1, ROWS, CHANNELS)

    def as_ours(rows: np.ndarray) -> np.ndarray:
        """Its channels run the other way, and its first view is opposite ours."""
        return np.roll(rows.mean(axis=1)[:, ::-1], SCANNED_VIEWS // 2, axis=0)

    air, counts = read("air") - read("offset"), read("scan") - read("offset")
    middle = cfg.detFlux.reshape(CHANNELS, ROWS, -1)[CHANNELS // 2]
    return {
        "corrected": as_ours(read("prep")),
        "raw": as_ours(np.log(air / counts)),
        "photons": middle.sum(),
    }


def reconstruct(source: Path, options: str, reference: Series) -> list[float]:
    out = source.with_name("result.npy")
    words = ["reconstruct", str(source), *f"{SCANNER} {options} --overwrite".split()]
    with contextlib.redirect_stderr(said := io.StringIO()), contextlib.redirect_stdout(said):
        try:
            cli.main([*words, "--out", str(out)])
        except SystemExit as end:
            if end.code:
                raise RuntimeError(said.getvalue()) from end
    warnings = [line for line in said.getvalue().splitlines() if line.startswith("warning")]
    print(*warnings, sep="\n", end="\n" * bool(warnings))
    image, truth = np.load(out)[0], reference.images[0]
    bias_hu = soft_tissue_errors(image, truth, reference.grid)["bias_hu"]
    return [score(image, truth).psnr_db, bias_hu, len(warnings)]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("split", choices=["val", "test"])
    arguments.add_argument("--preset", default="default")
    arguments.add_argument("--keep", type=Path, help="a folder that keeps the scans between runs")
    arguments.add_argument("--patients", type=int, default=6)
    arguments.add_argument("--views", type=int, nargs="+", default=KEPT_VIEWS)
    given = arguments.parse_args()
    results = defaultdict(list)
    for case in load_cases(
        given.data / "ct" / given.split, patients=given.patients, slices_per_patient=1
    ):
        series, reference = case.series, case.series.reference(case.series.grid.resized(256))
        with tempfile.TemporaryDirectory() as name:
            folder = Path(name)
            kept = (given.keep or folder) / f"{given.split}-{case.patient}.npz"
            if not kept.exists():
                kept.parent.mkdir(parents=True, exist_ok=True)
                np.savez(kept, **scan(series, folder))
            scanned = np.load(kept)
            np.save(folder / "source.npy", series.reference().images[0])
            for kind in ("corrected", "raw"):
                np.save(folder / f"{kind}.npy", scanned[kind])
            bare = f"--pixel-size {reference.grid.pixel_size_mm}"
            own = f"--pixel-size {series.grid.pixel_size_mm} --photons {scanned['photons']}"
            runs = {
                "Our simulation": ("source.npy", f"{own} --detectors {CHANNELS}"),
                "XCIST, its water correction": ("corrected.npy", bare),
                "XCIST, ours by kVp alone": ("raw.npy", f"{bare} --water-correction 120"),
                "XCIST, ours with nothing named": ("raw.npy", bare),
            }
            for views in given.views:
                for label, (file, options) in runs.items():
                    options += f" --views {views} --preset {given.preset}"
                    results[views, label].append(reconstruct(folder / file, options, reference))
    print(f"{scanned['photons']:.3g} photons on the middle ray")
    for (views, label), rows in results.items():
        psnr_db, bias_hu, warnings = np.transpose(rows)
        gap_db = psnr_db - np.transpose(results[views, "Our simulation"])[0]
        print(
            f"{views} views, {label}: {psnr_db.mean():.2f} dB (worst gap {gap_db.min():.2f}), bias "
            f"{bias_hu.mean():.1f} HU ({bias_hu.min():.1f} to {bias_hu.max():.1f}), "
            f"{warnings.sum():.0f} warnings"
        )


if __name__ == "__main__":
    main()
