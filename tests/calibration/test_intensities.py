"""What changes a ray's reading is found, undone and said, or the run stops."""

from dataclasses import replace

import numpy as np
import pytest
from skimage.transform import radon

import ctrecon
from ctrecon import InputError
from ctrecon.calibration.terms.air import air
from ctrecon.calibration.terms.pixels import gains
from ctrecon.calibration.terms.unlit import shadow
from ctrecon.calibration.tissue import LOG_LEVELS, Tissue
from ctrecon.geometry import even_angles_rad
from ctrecon.intake.sources import open_scan
from ctrecon.options.commands import CalibrateOptions
from tests.calibration.patient import (
    BODY,
    FAN,
    GRID,
    PARALLEL,
    SOFT,
    WATER,
    lines,
    noisy,
    options_for,
    psnr_db,
)
from tests.phantoms import disc, draw

# Its fat and muscle have a patient's usual -100 and 50 HU, on which a hardened beam's level rests.
PATIENT = [(0.9, *BODY[0][1:]), (0.15, *BODY[1][1:]), *BODY[2:]]
EXACT, TRUTH = lines(shapes=PATIENT), 1000 * draw(PATIENT, GRID, 4) - 1000
ACROSS = np.linspace(-1, 1, PARALLEL.detectors)
# Five lines for 120 kVp, and NIST's water and aluminium at 40, 50, 60, 80 and 100 keV.
SHARES = np.array([0.15, 0.25, 0.25, 0.22, 0.13])
WATER_PER_MM = np.array([0.02683, 0.02269, 0.02059, 0.01837, 0.01707])
ALUMINIUM_PER_MM = np.array([0.1534, 0.09935, 0.07498, 0.05447, 0.04599])


def hardened(exact, aluminium_mm=0.0):
    shares = SHARES * np.exp(-np.multiply.outer(aluminium_mm, ALUMINIUM_PER_MM))
    signal = shares * np.exp(-np.multiply.outer(exact / WATER, WATER_PER_MM))
    return -np.log(signal.sum(axis=-1) / shares.sum(axis=-1))


def scattered(exact, share, *, by_view=True):
    behind = np.ma.array(np.exp(-exact), mask=exact < 0.5).mean(axis=1, keepdims=True).filled()
    return -np.log(np.exp(-exact) + share * (behind if by_view else behind.mean()))


def bias_hu(image):
    return (image - TRUTH)[SOFT].mean()


def found_in(sinogram, geometry=PARALLEL, **options):
    return ctrecon.calibrate(sinogram, **options_for(geometry) | options)


@pytest.mark.parametrize(
    ("sinogram", "options", "said", "bound_hu"),
    [
        (noisy(EXACT) + 0.7, {}, "Air reads 0.700", 1),
        (noisy(EXACT) - 0.9, {}, "0.407 times the exposure", 1),
        (noisy(EXACT) + 1.6 * ACROSS**2, {}, "1.600 at the ends", 2),
        (noisy(EXACT + 6 * (np.abs(ACROSS + 0.01) > 0.95)), {}, "first 5 and last 7 columns", 1),
        (noisy(scattered(EXACT, 0.02)), {}, "Scatter of about 2 %", 2),
        (noisy(scattered(EXACT, 0.04, by_view=False)), {}, "Scatter of about 4 %", 3),
        (noisy(hardened(EXACT)), {}, "Beam hardening", 15),
        (noisy(hardened(EXACT)), {"water_correction": "120kVp"}, "Beam hardening", 10),
        (noisy(hardened(EXACT, 8 + 60 * ACROSS**2)), {"water_correction": 120}, "bow-tie", 10),
    ],
    ids=[
        "air",
        "dim flat",
        "bow-tie",
        "shadow",
        "scatter",
        "even scatter",
        "hard",
        "kVp",
        "filter",
    ],
)
def test_a_fault_is_undone_and_said(solve, sinogram, options, said, bound_hu):
    found, clean = solve(sinogram, **options), solve(noisy(EXACT), as_stated=True)
    assert said in "".join(found.notes) and not found.warnings
    assert abs(bias_hu(found.image) - bias_hu(clean.image)) < bound_hu
    assert psnr_db(found.image, TRUTH) > psnr_db(clean.image, TRUTH) - 0.3


@pytest.mark.parametrize(
    ("profile", "is_plain"),
    [
        (ACROSS**2, True),
        (0.7 * ACROSS**4 + 0.05 * ACROSS, True),
        (2 * (1 - np.cos(1.5 * ACROSS)), False),
        (1.5 * (1 - np.exp(-(ACROSS**2) / 0.8)), False),
        (1.5 * (1 - np.exp(-(np.abs(ACROSS / 0.7) ** 3))), False),
    ],
    ids=["parabola", "quartic", "cosine", "bell", "levelling off"],
)
def test_a_bow_tie_beside_a_blanket_is_guessed_rightly_or_not_at_all(profile, is_plain):
    rays = noisy(EXACT + lines(shapes=disc(150, value=0.006)) + profile)
    try:
        found = found_in(rays)
    except InputError as error:
        assert "--flat FILE" in str(error) and not is_plain
    else:
        guess = found.air_level + np.polynomial.polynomial.polyval(ACROSS, found.air_profile)
        assert np.abs(guess - profile).max() < (0.005 if is_plain else 0.06)


def test_the_lungs_of_a_patient_who_is_wider_than_the_detector_do_not_pass_for_air():
    random = np.random.default_rng(0)
    for _ in range(40):
        lungs = [(-0.8, x, random.uniform(-20, 20), 45, 60, 0) for x in random.normal([-75, 75], 9)]
        narrow = replace(PARALLEL, detectors=random.integers(50, 88))
        rays = noisy(lines(narrow, [*PATIENT, *lungs]).clip(0))
        assert not air(open_scan(rays, CalibrateOptions(**options_for(narrow)))[0])


def test_a_lean_patient_full_of_contrast_agent_is_not_taken_for_a_softer_beam(solve):
    lean = [(1.09, *BODY[0][1:]), (0.06, -40, 5, 85, 70, 0.3), *BODY[3:]]
    rays, clean = noisy(hardened(exact := lines(shapes=lean))), solve(noisy(exact), as_stated=True)
    with pytest.raises(InputError, match="--water-correction 120"):
        solve(rays)
    assert abs((solve(rays, water_correction=120).image - clean.image)[SOFT].mean()) < 30


def test_a_round_water_phantom_shows_its_hardening_by_its_cup(solve):
    image = solve(noisy(hardened(lines(shapes=disc(100))))).image
    assert abs(image[62:82, 62:82].mean()) < 8 and abs(image[66:78, 38:44].mean()) < 8


def test_a_stated_scale_is_never_changed():
    with pytest.raises(InputError, match=r"tissue reads 0\.4"):
        found_in(noisy(EXACT) / 4.8, scale=2)


def test_the_rows_around_a_pixel_tell_its_gain_from_a_tube_around_the_axis():
    random = np.random.default_rng(0)
    dense = replace(PARALLEL, angles_rad=even_angles_rad(90))
    tube = lines(dense, [*disc(100, value=1.8), *disc(95, value=-0.8)])
    errors = random.normal(0, 0.02, (12, 204))
    errors[5, 90] = 0.15
    rows = tube + errors[:, None] + random.normal(0, 0.01, (12, *tube.shape))
    scan = open_scan(rows, CalibrateOptions(**options_for(dense)))[0]
    left = errors - gains(scan)["pixel_errors"]
    assert np.diff(left).std() < 0.4 * np.diff(errors).std() and abs(left[5, 90]) < 0.05


def test_a_stated_polynomial_is_kept(solve):
    water = WATER * np.arange(400.0)
    polynomial = np.polynomial.polynomial.polyfit(hardened(water), water, 3)
    found = solve(noisy(hardened(EXACT)), water_correction=",".join(map(str, polynomial)))
    assert abs(bias_hu(found.image)) < 5 and "undone" not in "".join(found.notes)


@pytest.mark.parametrize("circle", [False, True], ids=["odd bins", "even bins"])
def test_scikit_images_sums_are_recognised_and_placed(circle):
    found = found_in(radon(WATER * (1 + TRUTH / 1000), np.arange(36) * 5, circle).T)
    assert (found.scale, found.centering, found.hardening) == (2.4, "skimage", 0)


def test_sums_per_pixel_are_weighed_as_their_line_integrals_are(solve):
    rays = noisy(EXACT, 1e5)
    found, clean = solve(rays / 2.4, method="mcg"), solve(rays, method="mcg")
    assert np.std(found.image - clean.image) < 1


def test_sums_per_pixel_are_found_in_a_hardened_beam_too():
    found = found_in(noisy(hardened(EXACT)) / 1.3, pixel_size_mm=1.3, size=276)
    assert found.scale == 1.3 and found.hardening


def test_blank_frames_are_named_and_left_out(solve):
    sinogram = noisy(lines(FAN, PATIENT))
    sinogram[7], sinogram[20] = 0, np.log(1e6)
    found = solve(sinogram, FAN)
    assert "7 (air), 20 (no beam)" in "".join(found.notes)
    assert abs(bias_hu(found.image)) < 5


@pytest.mark.parametrize(
    ("sinogram", "cause"),
    [
        (noisy(EXACT) * 1.3, r"--scale 0\.7[67]"),
        (noisy(EXACT) + 2 * (1 - np.exp(-((ACROSS / 0.45) ** 4))), "--flat FILE"),
        (noisy(EXACT)[:, 60:144] - 2, "air does not read zero"),
    ],
    ids=["another scale", "a bow-tie that the patient hides", "air that no ray sees"],
)
def test_what_cannot_be_undone_stops_the_run(sinogram, cause):
    with pytest.raises(InputError, match=cause):
        found_in(sinogram)


@pytest.mark.parametrize(
    ("shapes", "options"),
    [
        (disc(100, value=1.12), {}),
        ([*disc(110), *disc(60, 20, value=0.16)], {}),
        ([*disc(40, 30, value=3), *disc(9, 40, 10, value=8)], {"units": "attenuation"}),
    ],
    ids=["acrylic", "water around a denser core", "aluminium with a pin"],
)
def test_what_is_no_patient_is_left_alone(shapes, options):
    found = found_in(noisy(lines(shapes=shapes)), **options)
    assert found.sources.keys() <= {"water_attenuation_per_mm"}


def test_a_stored_beam_serves_a_scan_that_cannot_show_it(solve, tmp_path):
    found_in(noisy(hardened(EXACT)), out=(rig := tmp_path / "rig.json"))
    few = replace(PARALLEL, angles_rad=PARALLEL.angles_rad[::9])
    water = [noisy(spoil(lines(few, disc(100)))) for spoil in (hardened, np.asarray)]
    found, clean = solve(water[0], calibration=rig), solve(water[1], as_stated=True)
    assert abs((found.image - clean.image)[62:82, 62:82].mean()) < 15


@pytest.mark.parametrize("level", [0.6, 0.93, 1.08, 2.5])
def test_fat_and_muscle_tell_an_images_scale(level):
    tissue = Tissue.of(level * (1 + TRUTH / 1000))
    assert np.exp(LOG_LEVELS[tissue.chances().argmax()]) == pytest.approx(level, rel=0.02)


def test_a_shadow_takes_its_penumbra_and_a_cut_patient_is_none():
    profile = np.concatenate([[6, 6, 6, 4, 1, 0.3], np.zeros(194)])
    assert (shadow(profile), shadow(profile[::-1])) == ((6, 0), (0, 6))
    assert shadow(EXACT[0, 60:150]) == (0, 0)
