"""What neighbouring slices and interleaved views give, against a release's default in one run.

views     18 and 30 views, ideal and realistic, with equal and with interleaved angles
cones     a cone and a helix of 30 views
lesion    a lesion in one slice alone: its contrast there, and in the slices beside it
spheres   an observer's AUC for spherical lesions, at 18 realistic views
metal     soft tissue's error beside an implant, over that without it, in three single slices
seams     each slice's error in tiles, against that of the whole stack in one tile
phantoms  a water disc and Shepp and Logan's head, against total variation

All but the last are on the middle slices of a series, at 256². A picture of coronal cuts shows
any stripes.
"""

import logging
import tempfile
import time
from pathlib import Path
from unittest import mock

import numpy as np
from clinical import psnr_db, release

SCANS = {"ideal": {"ideal": True}, "realistic": {"photons": 1e6}}
LESION_MM, LESION_HU, LESION_SITES = 10, -50, 8
SPHERES_EVERY, IMPLANT_MM, IMPLANT_HU, FROM_IMPLANT_MM = 5, 24, 11000, 20
TV_STRENGTHS = 1e-5, 1e-4, 1e-3


def solved(scan: Path, options: dict) -> tuple[np.ndarray, float]:
    """HU, and the processor's seconds a slice."""
    import ctrecon

    started = time.process_time()
    hu = np.asarray(ctrecon.reconstruct(scan, device="cpu", **options))
    return hu, (time.process_time() - started) / len(hu)


class Trial:
    """One series' scans, each solved by this checkout or by the release."""

    def __init__(self, series, old, folder: str, options: dict) -> None:
        self.series, self.old, self.options = series, old, options
        self.path, self.grid = Path(folder, "scan.h5"), series.grid.resized(256)
        self.truth = np.asarray(series.reference(self.grid))

    def ours(self, series=None, **scan) -> tuple[np.ndarray, float]:
        import ctrecon

        ctrecon.simulate(series or self.series, out=self.path, overwrite=True, size=256, **scan)
        return solved(self.path, self.options)

    def theirs(self) -> tuple[np.ndarray, float]:
        """Of the last scan."""
        options = {key: value for key, value in self.options.items() if key != "prior"}
        return self.old(solved, self.path, options)

    def report(self, name: str, **results: tuple[np.ndarray, float]) -> None:
        from ctrecon.evaluation.soft_tissue import soft_tissue_errors

        (base, base_seconds), cells = results["release"], []
        for label, (hu, seconds) in results.items():
            errors = (
                soft_tissue_errors(*pair, self.grid) for pair in zip(hu, self.truth, strict=True)
            )
            blobs, score = sum(each.get("has_blob", 0) for each in errors), psnr_db(hu, self.truth)
            cells.append(
                f"{label} {score:.2f} dB ({score - psnr_db(base, self.truth):+.2f}), "
                f"{blobs} with a false blob, {seconds / base_seconds:.2f} times the time"
            )
        print(f"{name}: " + "; ".join(cells), flush=True)


def views(trial: Trial, picture: Path) -> None:
    for count in 18, 30:
        for name, scan in SCANS.items():
            results = {"equal": trial.ours(views=count, **scan), "release": trial.theirs()}
            results["interleaved"] = trial.ours(views=count, interleave=3, **scan)
            trial.report(f"{count} views, {name}", **results)
            if (count, name) == (18, "realistic"):
                _coronal(trial, picture, results)


def _coronal(trial: Trial, path: Path, results: dict) -> None:
    from ctrecon.evaluation.pictures import gallery
    from ctrecon.units import WINDOWS_HU

    volumes = {"Source": trial.truth} | {name: hu for name, (hu, _) in results.items()}
    cuts = {name: hu[::-1, 128].repeat(2, axis=0) for name, hu in volumes.items()}
    gallery(cuts, WINDOWS_HU["soft tissue"]).savefig(path)


def cones(trial: Trial, _picture: Path) -> None:
    scan = {"views": 30, "photons": 1e6}
    trial.report("cone", ours=trial.ours(geometry="cone", **scan), release=trial.theirs())
    results = {"repeating": trial.ours(geometry="helical", interleave=1, **scan)}
    results["release"] = trial.theirs()
    trial.report("helix", **results, ours=trial.ours(geometry="helical", **scan))


def lesion(trial: Trial, _picture: Path) -> None:
    from dataclasses import replace

    from ctrecon.evaluation.soft_tissue import contrast_kept, disc_coverage, lesion_sites
    from ctrecon.series import Stack

    middle = len(trial.series) // 2
    plain = trial.series.select(range(middle - 2, middle + 3)).reference(trial.grid)
    sites = lesion_sites(plain.images[2], trial.grid, LESION_MM, LESION_SITES)
    discs = [LESION_HU * disc_coverage([site], trial.grid, LESION_MM) for site in sites]
    hu = np.array(plain.images)
    hu[2] += sum(discs)
    found = {"equal": [], "release": [], "interleaved": []}
    for series in plain, replace(plain, images=Stack.of(hu)):
        found["equal"].append(trial.ours(series, views=18)[0])
        found["release"].append(trial.theirs()[0])
        found["interleaved"].append(trial.ours(series, views=18, interleave=3)[0])
    for name, (without, with_it) in found.items():
        kept = [np.mean([contrast_kept(z, disc) for disc in discs]) for z in with_it - without]
        beside = (kept[1] + kept[3]) / 2 / kept[2]
        print(f"{name}: keeps {kept[2]:.0%} at {len(sites)} sites, and {beside:.0%} of that beside")


def spheres(trial: Trial, _picture: Path) -> None:
    """The sites in each slice are rated by an observer that was trained on the other slices."""
    from dataclasses import replace

    from ctrecon.evaluation.observer import channel_responses, wins_by_patient
    from ctrecon.evaluation.soft_tissue import disc_coverage, lesion_sites
    from ctrecon.series import Stack

    plain, sites = trial.series.reference(), []
    hu, heights = np.array(plain.images), np.array([plane.height_mm for plane in plain.planes])
    for z in range(SPHERES_EVERY // 2, len(hu) - 2, SPHERES_EVERY):
        own = lesion_sites(plain.images[z], plain.grid, LESION_MM, 2 * LESION_SITES)
        sites += [(z, site) for site in own]
        for image, left in zip(hu, LESION_MM**2 - 4 * (heights - heights[z]) ** 2, strict=True):
            image += LESION_HU * disc_coverage(own, plain.grid, left**0.5) if left > 0 else 0
    found, scan = {"equal": [], "release": [], "interleaved": []}, {"views": 18, "photons": 1e6}
    for series in plain, replace(plain, images=Stack.of(hu)):
        found["equal"].append(trial.ours(series, **scan)[0])
        found["release"].append(trial.theirs()[0])
        found["interleaved"].append(trial.ours(series, interleave=3, **scan)[0])
    zoom, groups = 256 / hu.shape[-1], np.array([z // SPHERES_EVERY for z, _ in sites])
    places = [(z, (np.array(site) + 0.5) * zoom - 0.5) for z, site in sites]
    for name, pair in found.items():
        responses = (
            np.array([channel_responses(each[z], trial.grid, at, LESION_MM) for z, at in places])
            for each in pair
        )
        area = wins_by_patient(*responses, groups).sum() / len(sites) ** 2
        print(f"{name}: AUC {area:.3f} at {len(sites)} sites", flush=True)


def metal(trial: Trial, _picture: Path) -> None:
    """The beam hardens in the implant, and is corrected for water alone."""
    from dataclasses import replace

    import ctrecon
    from ctrecon.evaluation.soft_tissue import disc_coverage, lesion_sites
    from ctrecon.series import Stack
    from ctrecon.support.resample import resize
    from ctrecon.units import SOFT_TISSUE_HU

    chosen = range(0, len(trial.series), len(trial.series) // 3)[:3]
    plain, truth = trial.series.select(chosen).reference(), trial.truth[chosen]
    sites = [lesion_sites(image, plain.grid, IMPLANT_MM) for image in plain.images]
    rod, near = (
        np.stack([disc_coverage(own, plain.grid, IMPLANT_MM + 2 * more) for own in sites])
        for more in (0, FROM_IMPLANT_MM)
    )
    soft = (truth > SOFT_TISSUE_HU[0]) & (truth < SOFT_TISSUE_HU[1])
    soft &= resize(near, (256, 256)) < 0.01
    hu = np.asarray(plain) * (1 - rod) + IMPLANT_HU * rod
    scans = [
        ctrecon.simulate(series, views=36, size=256, photons=1e6, kvp=120)
        for series in (plain, replace(plain, images=Stack.of(hu)))
    ]
    for preset in "fast", "default", "best":
        options = trial.options | {"preset": preset, "water_correction": 120, "volume": False}
        clean, found = (
            np.sqrt(np.mean((solved(scan, options)[0] - truth)[soft] ** 2)) for scan in scans
        )
        print(f"{preset}: {found / clean:.2f} times the clean RMSE of {clean:.1f} HU", flush=True)


def seams(trial: Trial, _picture: Path) -> None:
    from ctrecon.volumes import tiles

    errors = []
    for most in len(trial.series) // 2 + 2 * tiles.OVERLAP, len(trial.series):
        with mock.patch.object(tiles, "COUPLED_SLICES", most):
            hu = trial.ours(views=18, interleave=3, photons=1e6)[0]
        errors.append(np.sqrt(np.mean((hu - trial.truth) ** 2, axis=(1, 2))))
    print("RMSE in two tiles over that in one:", *(f"{each:.3f}" for each in errors[0] / errors[1]))


def phantoms(trial: Trial, _picture: Path) -> None:
    from skimage.data import shepp_logan_phantom

    import ctrecon
    from ctrecon.support.resample import resize

    radii = np.hypot(*(np.indices((1024, 1024)) - 511.5))
    shapes = {"water": 1000.0 * (radii < 400), "Shepp-Logan": 2000 * shepp_logan_phantom()}
    for name, shape in shapes.items():
        hu = resize(shape, (512, 512))[None] - 1000
        for count in 36, 120, 360, 720:
            scan = ctrecon.simulate(hu, pixel_size_mm=0.5, size=256, views=count, photons=1e6)

            def score(scan=scan, hu=hu, **options) -> float:
                found = np.asarray(ctrecon.reconstruct(scan, **options))
                return psnr_db(found, resize(hu, (256, 256)))

            best = max(score(method="fista-tv", settings={"strength": s}) for s in TV_STRENGTHS)
            print(f"{name}, {count} views: {score(**trial.options):.2f} dB; fista-tv {best:.2f}")


def main() -> None:
    from common import parser

    import ctrecon

    studies = {
        study.__name__: study for study in (views, cones, lesion, spheres, metal, seams, phantoms)
    }
    arguments = parser(__doc__)
    arguments.add_argument("series", help="under ct/, such as volumes/test or series")
    arguments.add_argument("studies", nargs="+", choices=studies)
    arguments.add_argument("--slices", type=int, default=16)
    arguments.add_argument("--preset", default="default")
    arguments.add_argument("--prior", default="bundled")
    arguments.add_argument("--picture", type=Path, default=Path("coronal.png"))
    given = arguments.parse_args()
    logging.disable(logging.WARNING)
    series = ctrecon.read_series(given.data / "ct" / given.series)
    first = max(0, (len(series) - given.slices) // 2)
    series = series.select(range(len(series))[first : first + given.slices])
    with release() as old, tempfile.TemporaryDirectory() as folder:
        trial = Trial(series, old, folder, {"preset": given.preset, "prior": given.prior})
        for name in given.studies:
            studies[name](trial, given.picture)


if __name__ == "__main__":
    main()
