"""`ctrecon denoise` and `simulate --dose`, against what they are meant to do.

strength: the PSNR of each, on three patients of ct/val.
psnr: every method on ct/test and ct/series, at a quarter dose, after tuning on those three.
safety: CT numbers, an implant, air, a quiet series and a second pass.
real: how much of a real scanner's noise it finds, in the unchanged images of a split.
dose: the noise that --dose adds.
photons: the --photons that give the noise of those images.
speed: against non-local means.
memory: that of a short and of a long series.
picture: docs/low-dose.png.

Scans that --keep does not hold need XCIST: `pip install --only-binary gecatsim '.[xcist]'`.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from common import parser
from low_dose_scans import dose_pair
from scipy import ndimage

import ctrecon
from ctrecon import Series
from ctrecon.evaluation.benchmarking.cases import load_cases
from ctrecon.evaluation.metrics import body_mask, window_psnr_db
from ctrecon.evaluation.physics import NoisePower, noise_power, square
from ctrecon.evaluation.pictures import gallery
from ctrecon.evaluation.reports.summary import estimate
from ctrecon.evaluation.soft_tissue import lesion_sites
from ctrecon.priors.noise_hints import noise_map, typical_sigma
from ctrecon.series import Stack
from ctrecon.units import AIR_HU, HU_PER_UNIT, WINDOWS_HU

TRIED = {
    "gaussian": [{"pixels": pixels} for pixels in (0.5, 0.6, 0.7, 0.85, 1.0)],
    "tv": [{"weight": weight} for weight in (0.2, 0.27, 0.35, 0.45)],
    "nlm": [{"weight": w, "patch": p} for p in (5, 7) for w in (0.24, 0.31, 0.4)],
}
STRENGTHS = (0.5, 0.6, 0.75, 1)
SIGMA_FACTORS = (0.35, 0.45, 0.57, 0.72, 0.9, 1.15, 1.45)
TRIAL_PHOTONS, FBP = 1e6, {"method": "fbp", "settings": {"filter": "cosine"}}
# A square of this side fits in a disc of that width.
SQUARE_MM, FLAT_MM = 17, 24
# Model-labelled squares in slice 1 of ct/series: row, column and side.
ORGANS = {
    "liver": (290, 110, 32),
    "aorta": (335, 262, 14),
    "fat": (112, 200, 10),
    "stomach": (270, 370, 40),
    "air": (50, 256, 32),
}


def slices(given: argparse.Namespace, split: str) -> Iterator[Series]:
    return (case.series for case in load_cases(given.data / "ct" / split, slices_per_patient=1))


def whole(given: argparse.Namespace, name: str = "series") -> Series:
    return ctrecon.read_series(given.data / "ct" / name, slices=given.slices)


def denoised(series: Series, **options: object) -> np.ndarray:
    return np.asarray(ctrecon.denoise(series, **options))


def scores(images: np.ndarray, full: Series) -> list[float]:
    return [window_psnr_db(*pair) for pair in zip(images, full.images, strict=True)]


def prior_at_its_best(prior: ctrecon.Denoiser, low: Series, full: Series) -> list[float]:
    """Each slice gets the sigma that suits it best, which only the reference can tell."""
    best = []
    for hu, reference in zip(low.images, full.images, strict=True):
        x = torch.from_numpy((hu - AIR_HU) / HU_PER_UNIT)[None]
        sigma, found = typical_sigma(x, noise_map(x)).item(), []
        for factor in SIGMA_FACTORS:
            image = prior(x, factor * sigma)[0].numpy() * HU_PER_UNIT + AIR_HU
            found.append(window_psnr_db(image, reference))
            if found[-1] < max(found):
                break
        best.append(max(found))
    return best


def tuned(pairs: list[tuple[Series, Series]], tried: list[dict]) -> dict:
    """The best of the options."""
    means = [np.mean([scores(denoised(a, **options), b) for a, b in pairs]) for options in tried]
    for options, mean in zip(tried, means, strict=True):
        print(f"  {options}: {mean:.2f} dB")
    return tried[np.argmax(means)]


def val_pairs(given: argparse.Namespace) -> list[tuple[Series, Series]]:
    return [dose_pair(series, given.keep, given.kernel) for series in [*slices(given, "val")][:3]]


def strength(given: argparse.Namespace) -> None:
    tuned(val_pairs(given), [{"strength": share} for share in STRENGTHS])


def psnr(given: argparse.Namespace) -> None:
    prior, pairs = ctrecon.load_prior(given.earlier_prior), val_pairs(given)
    rows = {
        name: tuned(pairs, [{"method": name, "settings": settings} for settings in tried])
        for name, tried in TRIED.items()
    }
    rows |= {"unet, strength 1": {"strength": 1}, "unet, the default": {}}
    for name, cases in {"ct/test": slices(given, "test"), "ct/series": [whole(given)]}.items():
        found, patients = defaultdict(list), []
        for patient, series in enumerate(cases):
            low, full = dose_pair(series, given.keep, given.kernel)
            patients += [patient] * len(low)
            found["input"] += scores(np.asarray(low), full)
            found["the prior at its best sigma"] += prior_at_its_best(prior, low, full)
            alone = {"unet, no neighbours": {"volume": False}} if len(low) > 1 else {}
            for label, options in (alone | rows).items():
                found[label] += scores(denoised(low, **options), full)
        print(f"{name}, {len(patients)} slices, {given.kernel}: dB, and the default's lead")
        for label, values in found.items():
            lead = np.subtract(found["unet, the default"], values).tolist()
            print(f"  {label}: {np.mean(values):.2f}; {estimate(lead, patients).text(2)}")


def safety(given: argparse.Namespace) -> None:
    source = whole(given).select(range(3))
    low = dose_pair(source, given.keep, given.kernel)[0]
    before, body = np.asarray(low), body_mask(low.images[1])

    def change(hu: np.ndarray) -> np.ndarray:
        return denoised(replace(low, images=Stack.of(hu))) - hu

    first = change(before)
    for name, place in ORGANS.items():
        level, shift = (square(each[1], *place).mean() for each in (before, first))
        print(f"{name}: {level:.1f} HU moves by {shift:+.2f}")
    second = change(before + first)
    print(f"A pass changes {first[1][body].std():.1f} HU, and a second {second[1][body].std():.1f}")
    quiet, place = np.asarray(source), ORGANS["stomach"]
    own = noise_power(square(quiet[1], *place), low.grid).deviation_hu
    changed = change(quiet)[1]
    sizes = f"{square(changed, *place).std():.1f} there and {changed[body].std():.1f} in the body"
    print(f"The source has {own:.1f} HU of noise in the stomach, and changes by {sizes}")
    metal = np.zeros_like(before, bool)
    square(metal, *ORGANS["liver"][:2], 15)[:] = True
    changed, rim = change(before + 8000 * metal), ndimage.binary_dilation(metal, iterations=4)
    print(f"An implant changes by {np.abs(changed[metal]).max():g} HU at most")
    print(f"Its rim moves by {changed[rim & ~metal].mean():+.1f} HU")


def flat_noise(
    given: argparse.Namespace, made: Callable[[Series], list]
) -> Iterator[list[NoisePower]]:
    """In the flattest tissue of each real slice, and there in the images that are made from it."""
    for series in (*slices(given, given.split), whole(given).select([1])):
        hu, grid = series.images[0], series.grid
        if sites := lesion_sites(hu, grid, FLAT_MM):
            side = round(SQUARE_MM / grid.pixel_size_mm)
            images = (np.reshape(image, hu.shape) for image in (hu, *made(series)))
            yield [noise_power(square(x, *sites[0], side), grid) for x in images]


def print_all(name: str, values: list[float]) -> None:
    print(f"{name}: median {np.median(values):.3g} of", *(f"{value:.3g}" for value in values))


def real(given: argparse.Namespace) -> None:
    found = [*flat_noise(given, lambda s: [s.images[0] - denoised(s, strength=1), denoised(s)])]
    print_all("The scanner's noise, HU", [own.deviation_hu for own, _, _ in found])
    print_all("The share that is found", [b.deviation_hu / a.deviation_hu for a, b, _ in found])
    print_all("The share that is left", [c.deviation_hu / a.deviation_hu for a, _, c in found])


def dose(given: argparse.Namespace) -> None:
    found = [*flat_noise(given, lambda series: [np.asarray(ctrecon.simulate(series, dose=0.25))])]
    for name in ("deviation_hu", "mean_frequency_per_mm"):
        ratios = [getattr(new, name) / getattr(old, name) for old, new in found]
        print_all(f"{name}, over the source's", ratios)


def photons(given: argparse.Namespace) -> None:
    def noise(series: Series) -> list[np.ndarray]:
        scans = (ctrecon.simulate(series, views=720, photons=n) for n in (TRIAL_PHOTONS, None))
        return [np.subtract(*(ctrecon.reconstruct(scan, **FBP) for scan in scans))]

    ratios = [ours.deviation_hu / own.deviation_hu for own, ours in flat_noise(given, noise)]
    print_all("Photons a ray, in 720 views", [TRIAL_PHOTONS * ratio**2 for ratio in ratios])


def speed(given: argparse.Namespace) -> None:
    series, prior = whole(given), ctrecon.load_prior("bundled-low-dose")
    series = replace(series, images=Stack.of(np.asarray(series)))
    for name, options in {"unet": {"prior": prior}, "nlm": {"method": "nlm"}}.items():
        denoised(series.select([0]), **options)
        started = time.perf_counter(), time.process_time()
        denoised(series, **options)
        wall, cpu = np.subtract((time.perf_counter(), time.process_time()), started) / len(series)
        print(
            f"{name}: {wall:.2f} s a slice on {torch.get_num_threads()} thread(s), {cpu:.2f} of CPU"
        )


def memory(given: argparse.Namespace) -> None:
    hu = np.asarray(whole(given))[:, 192:320, 192:320]
    run = "import ctrecon, resource, sys; ctrecon.denoise(sys.argv[1], out=sys.argv[2], "
    run += "pixel_size_mm=1, slice_spacing_mm=2); print(resource.getrusage(0).ru_maxrss >> 10)"
    for count in (100, 1000):
        with tempfile.TemporaryDirectory() as folder:
            np.save(f"{folder}/in.npy", np.resize(hu, (count, *hu.shape[1:])))
            words = [sys.executable, "-c", run, f"{folder}/in.npy", f"{folder}/out"]
            peak = subprocess.run(words, check=True, capture_output=True, text=True).stdout
            print(f"{count} slices of 128 x 128: {peak.strip()} MiB")


def picture(given: argparse.Namespace) -> None:
    low, full = dose_pair(whole(given).select(range(3)), given.keep, given.kernel)
    panels = {
        "A quarter dose": np.asarray(low),
        "ctrecon denoise": denoised(low),
        "--strength 1": denoised(low, strength=1),
        "Full dose": np.asarray(full),
    }
    shown = {name: images[1, 135:405, 50:320] for name, images in panels.items()}
    out = Path(__file__).parents[1] / "docs" / "low-dose.png"
    gallery(shown, WINDOWS_HU["soft tissue"]).savefig(out, dpi=120)


def main() -> None:
    every = strength, psnr, safety, real, dose, photons, speed, memory, picture
    parts = {part.__name__: part for part in every}
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="+", choices=list(parts))
    arguments.add_argument("--keep", type=Path, default=Path("xcist-scans"), help="for the scans")
    arguments.add_argument("--kernel", default="cosine", help="FBP's filter; ramp is sharp")
    arguments.add_argument("--slices", help="of ct/series")
    arguments.add_argument("--split", default="test", help="for real, dose and photons")
    arguments.add_argument("--earlier-prior", type=Path, help="release f58f204's ct.safetensors")
    given = arguments.parse_args()
    for name in given.parts:
        parts[name](given)


if __name__ == "__main__":
    main()
