"""A method against ToMoBAR's recorded FISTA-TV scores, slice by slice, under the ideal protocol."""

import csv

import numpy as np
from common import parser, psnr_db

from ctrecon.io.files.text import parse_assignments


def main() -> None:
    options = parser(__doc__)
    options.add_argument("--method", default="mcg")
    options.add_argument("--preset", default="default")
    options.add_argument("--prior")
    options.add_argument("--set", action="append", default=[])
    options.add_argument("--views", type=int, choices=(18, 30), default=18)
    options.add_argument("--every", type=int, default=1, help="take every n-th slice")
    given = options.parse_args()
    chosen = {name: getattr(given, name) for name in ("method", "preset", "prior", "views")}
    with (given.data / "tomobar-test.csv").open() as file:
        rows = list(csv.DictReader(file))[:: given.every]
    pairs = []
    for row in rows:
        path, settings = given.data / row["file"], parse_assignments(given.set)
        ours = psnr_db(path, path, size=256, ideal=True, settings=settings, **chosen)
        pairs.append((ours, float(row[f"psnr_{given.views}_views"])))
        print(f"{row['file']}: {ours:.2f} dB, ToMoBAR {pairs[-1][1]:.2f} dB", flush=True)
    print("Mean of {}: {:.2f} dB, ToMoBAR {:.2f} dB".format(len(rows), *np.mean(pairs, axis=0)))


if __name__ == "__main__":
    main()
