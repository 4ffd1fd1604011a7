"""ASTRA's strip sinograms, handed over as bare arrays, against our simulation of the same scan."""

import tempfile
from pathlib import Path

import astra
import numpy as np
from common import parser, psnr_db

import ctrecon
from ctrecon import Scan, Series
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.metrics import score

BEAMS = {
    "strip": {},
    "strip_fanflat": {"geometry": "fan", "source_distance_mm": 595, "detector_distance_mm": 490},
}


def strip_sinogram(series: Series, scan: Scan, kernel: str) -> np.ndarray:
    pixel, geometry = series.grid.pixel_size_mm, scan.geometry
    rays = [geometry.detector_spacing_mm / pixel, geometry.detectors, np.array(geometry.angles_rad)]
    if fan := geometry.fan:
        rays += [fan.source_distance_mm / pixel, fan.detector_distance_mm / pixel]
    beam = astra.create_proj_geom("fanflat" if fan else "parallel", *rays)
    projector = astra.create_projector(kernel, beam, astra.create_vol_geom(*series.grid.shape))
    attenuation = 0.0192 * (1 + series.reference().images[0] / 1000)
    return pixel * astra.OpTomo(projector).FP(attenuation)


def bare_psnr_db(series: Series, scan: Scan, kernel: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "sinogram.npy"), strip_sinogram(series, scan, kernel))
        result = ctrecon.reconstruct(
            path,
            size=256,
            pixel_size_mm=scan.grid.pixel_size_mm,
            detector_spacing_mm=scan.geometry.detector_spacing_mm,
            **BEAMS[kernel],
        )
    return score(result.series.images[0], series.reference(scan.grid).images[0]).psnr_db


def main() -> None:
    cases = load_cases(parser(__doc__).parse_args().data / "ct" / "test", slices_per_patient=1)
    for kernel, beam in BEAMS.items():
        pairs = []
        for case in cases:
            scan = ctrecon.simulate(case.series, views=30, size=256, **beam)
            pairs.append((bare_psnr_db(case.series, scan, kernel), psnr_db(scan, case.series)))
        bare, own = np.array(pairs).T
        print(
            f"{kernel}, {len(cases)} slices: bare {bare.mean():.2f} dB, our own {own.mean():.2f} "
            f"dB; largest difference on a slice {np.abs(bare - own).max():.2f} dB"
        )


if __name__ == "__main__":
    main()
