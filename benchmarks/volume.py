"""What coupling neighbouring slices does to the scores and to flicker along the patient."""

import numpy as np
from common import parser

import ctrecon
from ctrecon.io.files.text import parse_assignments
from ctrecon.io.images.series_files import read_series


def main() -> None:
    options = parser(__doc__)
    options.add_argument("series", choices=("series-val", "series"))
    options.add_argument("--set", action="append", default=[])
    given = options.parse_args()
    source = read_series(given.data / "ct" / given.series)
    scan = ctrecon.simulate(source, views=18, size=256, photons=1e6)
    reference = np.asarray(source.reference(scan.grid).images)
    for volume in (False, True):
        series = ctrecon.reconstruct(
            scan, volume=volume, settings=parse_assignments(given.set)
        ).series
        # Flicker is the part of the change from slice to slice that is not in the patient.
        flicker = np.diff(np.asarray(series.images) - reference, axis=0).std()
        scores = ctrecon.evaluate(series, source).mean
        print(
            f"volume={volume}: {scores.psnr_db:.2f} dB, {scores.ssim:.4f}, flicker {flicker:.1f} HU"
        )


if __name__ == "__main__":
    main()
