"""What nobody stated is found, what was stated is kept or refuted, and good scans are left."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage
from skimage import data

import ctrecon
from ctrecon import ConeBeam, FanBeam, InputError, ScanGeometry
from ctrecon.calibration import fitting
from ctrecon.calibration.agreement.misfit import Residual
from ctrecon.calibration.agreement.probe import Probe
from ctrecon.calibration.fitting import calibrate
from ctrecon.calibration.search import Fit, Search
from ctrecon.calibration.terms import conventions, gantry
from ctrecon.calibration.terms.section import Section
from ctrecon.geometry import even_angles_rad
from ctrecon.intake.measured import measured_scan
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.options.scan import ScanOptions
from ctrecon.series import Stack
from tests import solids
from tests.calibration.patient import (
    FAN,
    PARALLEL,
    TRUTH,
    WATER,
    lines,
    noisy,
    options_for,
    psnr_db,
)
from tests.phantoms import disc

TORSO = [
    (1.0, (3, -4, 0), (150, 105, 900)),
    (-0.7, (-60, 15, 40), (45, 55, 90)),
    *[(0.6, (0, -70, z), (20, 18, 10)) for z in range(-66, 67, 22)],
    *solids.sphere(16, 80, 20, -8, 0.8),
]
CONE = {"geometry": "cone", "source_distance_mm": 600, "detector_distance_mm": 400}
CONE |= {"detector_spacing_mm": 7, "size": 48, "pixel_size_mm": 7}
HELIX = CONE | {"geometry": "helical", "arc_deg": 720}


def turned(geometry, arc_deg):
    return replace(geometry, angles_rad=even_angles_rad(geometry.views, arc_deg))


def found_in(sinogram, geometry=PARALLEL, **options):
    found = ctrecon.calibrate(sinogram, **options_for(geometry) | options)
    return {name: getattr(found, name) for name, by in found.sources.items() if by == "data"}


def cone_views(views=48, turns=1, pitch=0.0, rows=12, detectors=88, offset_mm=0.0):
    part = np.arange(views * turns) / views
    gantry = np.outer((part - part.mean()) * pitch * rows * 7 * 0.6, [0, 0, 1])
    cone = ConeBeam(rows, 7, 0, gantry, gantry)
    fine = ScanGeometry(
        2 * np.pi * (part % 1), 2 * detectors, 3.5, offset_mm, FanBeam(600, 400), cone
    )
    return noisy(WATER * solids.views(TORSO, fine).reshape(rows, -1, detectors, 2).mean(axis=-1))


def wandering(views, deviation):
    shifts = np.random.default_rng(0).normal(0, deviation, views.shape[1])
    moved = [ndimage.shift(views[:, k], (0, by), mode="nearest") for k, by in enumerate(shifts)]
    return np.stack(moved, axis=1), shifts


def fbp(views, **options):
    return np.asarray(ctrecon.reconstruct(views, method="fbp", **options))


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


@pytest.mark.parametrize(
    ("truth", "wanted"),
    [
        (replace(FAN, center_offset_mm=13.2), {"center_offset_mm": 13.2}),
        (replace(PARALLEL, center_offset_mm=-1.5), {"center_offset_mm": -1.5}),
        (replace(FAN, detectors=130, center_offset_mm=190), {"center_offset_mm": 190}),
        (
            replace(PARALLEL, angles_rad=even_angles_rad(180), detectors=100, center_offset_mm=9.6),
            {"center_offset_mm": 9.6},
        ),
        (turned(PARALLEL, 360), {"gantry_arc_deg": 360}),
        (
            replace(turned(FAN, 228), center_offset_mm=-20),
            {"gantry_arc_deg": 228, "center_offset_mm": -20},
        ),
        (replace(FAN, angles_rad=np.linspace(0, 2 * np.pi, 90)), {"includes_end": True}),
        (replace(PARALLEL, angles_rad=np.linspace(0, np.pi, 181)), {"includes_end": True}),
    ],
    ids=[
        *["axis", "slight axis", "half fan", "axis of a truncated half turn"],
        *["whole turn", "two", "repeated view", "0 to 180"],
    ],
)
def test_what_nobody_stated_is_found_and_nothing_else(truth, wanted):
    assert found_in(noisy(lines(truth)), truth) == pytest.approx(wanted, abs=0.4)


@pytest.mark.parametrize("arc_deg", [188, 202, 218, 233])
def test_a_parallel_arc_a_little_over_half_a_turn_is_found(arc_deg):
    found = found_in(noisy(lines(turned(PARALLEL, arc_deg))))
    assert found == pytest.approx({"gantry_arc_deg": arc_deg}, abs=0.5)


@pytest.mark.parametrize("includes_end", [True, False])
@pytest.mark.parametrize(("geometry", "arc"), [(PARALLEL, np.pi), (FAN, 2 * np.pi)])
def test_a_dense_scans_last_view_is_told_from_a_repeat_of_its_first(geometry, arc, includes_end):
    dense = replace(geometry, angles_rad=np.linspace(0, arc, 500, includes_end))
    wanted = {"includes_end": True} if includes_end else {}
    assert found_in(noisy(lines(dense), 1e7), dense) == wanted


def test_a_found_geometry_is_applied_and_said_after_the_conventions(solve):
    truth = replace(turned(FAN, 225), center_offset_mm=13.2)
    found = solve(sinogram := noisy(lines(truth)), FAN)
    stated = solve(sinogram, FAN, arc_deg=225, center_offset_mm=13.2)
    assert rms(found.image - stated.image) < 3 and not found.warnings
    assert "turning anticlockwise" in found.notes[0]
    assert re.search(r"offset: 13\.[12].*span 225 degrees", " ".join(found.notes))
    assert psnr_db(solve(sinogram, FAN, as_stated=True).image) < psnr_db(found.image) - 3


def test_a_wandering_axis_is_steadied_in_whichever_views_are_kept(solve):
    shifts, angles = np.random.default_rng(0).normal(0, 4, 36), np.array(FAN.angles_rad)
    move = np.column_stack([np.cos(angles), np.sin(angles)])
    shifts -= move @ np.linalg.lstsq(move, shifts)[0]
    views = [
        replace(FAN, angles_rad=[a], center_offset_mm=s)
        for a, s in zip(angles, shifts, strict=True)
    ]
    found = solve(rays := np.concatenate([*map(lines, views)]), FAN, views=18)
    assert "wanders" in " ".join(found.notes)
    steady, plain = (solve(y, FAN, views=18, as_stated=True).image for y in (lines(FAN), rays))
    assert rms(found.image - steady) < rms(plain - steady) / 3


@pytest.mark.parametrize(
    ("truth", "stated", "named"),
    [
        (replace(FAN, center_offset_mm=13.2), {"center_offset_mm": 0}, r"--center-offset 13\.[12]"),
        (turned(FAN, 225), {"arc_deg": 360}, "--arc 225,"),
        (FAN, {"detector_distance_mm": 1085.6}, "--detector-distance 490.6,"),
        (FAN, {"detector_spacing_mm": 2.4}, r"--detector-distance is .* --detector-spacing is"),
        (FAN, {"clockwise": True}, "turned anticlockwise"),
        (replace(turned(FAN, -360), detectors=110), {}, "turned clockwise"),
    ],
    ids=["axis", "arc", "from the source", "spacing at the axis", "direction", "truncated"],
)
def test_what_the_views_refute_stops_the_run(truth, stated, named):
    with pytest.raises(InputError, match=named):
        found_in(noisy(lines(truth)), truth, **stated)


def test_a_mirror_image_is_never_chosen_and_each_named_option_gives_its_patient(solve):
    clean = solve(sinogram := noisy(lines(FAN)), FAN).image
    with pytest.raises(InputError, match=r"--clockwise.*--reverse-columns"):
        solve(sinogram[:, ::-1], FAN)
    assert rms(solve(sinogram[:, ::-1], FAN, reverse_columns=True).image - clean) < 0.1
    assert rms(solve(sinogram[:, ::-1], FAN, clockwise=True).image[:, ::-1] - clean) < 0.1


@pytest.mark.parametrize("kind", ["slice", "photograph", "shuffled"])
def test_what_is_no_sinogram_stops_the_run(kind):
    picture = {
        "slice": lambda: 3 + 0.003 * TRUTH,
        "photograph": lambda: data.camera()[::4, ::4] / 50,
        "shuffled": lambda: np.random.default_rng(0).permutation(noisy(lines())),
    }[kind]()
    with pytest.raises(InputError):
        found_in(picture)


def test_an_axis_at_the_detectors_end_gains_nothing_from_comparing_air_with_air():
    aside = replace(FAN, angles_rad=even_angles_rad(180, 360), center_offset_mm=13.2)
    rays = Sinograms(Stack.of(noisy(lines(aside, disc(100)))[None]))
    scan = measured_scan(rays, ScanOptions(**options_for(aside)))
    search = Search(Probe(scan), [gantry.axis(scan)])
    assert not search.simplest([search.freed({"center_offset_mm": 450.0})]).values


def test_a_patient_who_moves_a_little_is_not_refused():
    moved = lines()
    moved[18:] = ndimage.shift(moved[18:], (0, 0.7))
    assert found_in(noisy(moved)).keys() <= {"wobble_mm", "center_offset_mm"}


@pytest.mark.parametrize("geometry", [PARALLEL, FAN], ids=["parallel", "fan"])
@pytest.mark.parametrize("shapes", [disc(100), disc(60, 30, -45), disc(6, 20, value=8)])
def test_round_things_are_left_alone(geometry, shapes):
    assert not found_in(noisy(lines(geometry, shapes)), geometry, units="attenuation").keys() - {
        "water_attenuation_per_mm"
    }


def test_a_rolled_detector_is_turned_back():
    wide = cone_views(rows=24, offset_mm=0)
    rolled = ndimage.shift(ndimage.rotate(wide, 2, (0, 2), False, mode="nearest"), (0, 0, -1.5))
    found, clean = (fbp(views[4:-4], depth=4, **CONE) for views in (rolled, wide))
    assert rms(found - clean) < rms(fbp(rolled[4:-4], depth=4, as_stated=True, **CONE) - clean) / 6
    assert abs(ctrecon.calibrate(rolled[4:-4], **CONE).roll_deg) == pytest.approx(2, abs=0.15)


def test_a_cones_beam_is_judged_in_its_own_plane_and_not_where_it_is_densest():
    views = cone_views(rows=13)
    views[[5, 7]] *= 1.2
    scan = measured_scan(Sinograms(Stack.of(views)), ScanOptions(**CONE))
    assert rms(Section(scan).lines - views[6]) < 0.01


@pytest.mark.parametrize("angles", [None, np.arange(48) * 7.5], ids=["bare", "listed"])
def test_views_may_come_first(angles):
    views, options = cone_views(), CONE | {"angles_deg": angles, "slices": "1:4"}
    assert rms(fbp(views.swapaxes(0, 1), **options) - fbp(views, **options)) < 0.1


def test_a_helixs_few_rows_are_not_taken_for_its_views_at_another_pitch():
    views = cone_views(60, 3, 0.8, 12)
    assert ctrecon.calibrate(
        views.swapaxes(0, 1), pitch=0.8, **HELIX | {"arc_deg": 1080}
    ).views_first


def test_views_that_come_first_and_wander_are_not_taken_for_a_short_arc():
    found = ctrecon.calibrate(wandering(cone_views(), 1.5)[0].swapaxes(0, 1), **CONE)
    assert found.views_first and found.wobble_mm and found.gantry_arc_deg is None


def test_a_cone_that_wanders_gives_the_image_that_its_true_poses_give():
    degrees, shifts_mm = np.arange(48) * 7.5, np.random.default_rng(0).normal(0, 5, 48)
    shifts_mm -= shifts_mm.mean()
    cone = ConeBeam(12, 7, detector_shifts_mm=np.outer(shifts_mm, [1, 0, 0]))
    truth = ScanGeometry(np.radians(degrees), 88, 7, 0, FanBeam(600, 400), cone)
    views = noisy(WATER * solids.views(TORSO, truth))
    bare = measured_scan(Sinograms(Stack.of(views)), ScanOptions(**CONE))
    stated = fbp(replace(bare, geometry=truth), as_stated=True)
    assert rms(fbp(views, **CONE) - stated) < rms(fbp(views, as_stated=True, **CONE) - stated) / 8


def test_wobble_beside_a_roll_is_found_so_well_that_the_patient_stays_in_place():
    rolled = ndimage.rotate(cone_views(rows=24), 0.8, (0, 2), False, mode="nearest")[4:-4]
    views, shifts = wandering(rolled, 0.8)
    left = np.array(ctrecon.calibrate(views, **CONE).wobble_mm) / 7 - shifts
    assert left.std() < 0.05


def test_the_other_order_of_the_axes_is_tried_though_the_given_one_leaves_little(monkeypatch):
    def reading(_scan, _options, known):
        size, share = (0.4, 3e-4) if known.views_first else (7, 0.01)
        return fitting.Reading(
            known, [], fit=Fit({}, {"moments": Residual(np.array([size]), share)})
        )

    monkeypatch.setattr(conventions, "looks_views_first", lambda _: False)
    monkeypatch.setattr(fitting, "_reading", reading)
    assert ctrecon.calibrate(cone_views().swapaxes(0, 1), **CONE).views_first


def test_a_helix_that_wanders_is_steadied():
    views, shifts = wandering(cone_views(72, 2, 0.8, 16), 0.7)
    found = ctrecon.calibrate(views, pitch=0.8, **HELIX)
    assert np.std(np.array(found.wobble_mm) / 7 - shifts) < 0.25


def test_a_helixs_pitch_and_rows_are_found_and_a_wrong_pitch_is_refuted():
    views = cone_views(72, 2, 0.8, 16)
    clean = fbp(views, pitch=0.8, **HELIX)
    assert rms(fbp(views, **HELIX) - clean) < 3
    assert rms(fbp(views[::-1], pitch=0.8, **HELIX) - clean) < 0.1
    with pytest.raises(InputError, match=r"--pitch 0\.8"):
        fbp(views, pitch=1, **HELIX)
    with pytest.raises(InputError, match="give --pitch"):
        fbp(np.tile(views[8], (16, 1, 1)), **HELIX)


def test_the_fit_reads_a_few_slices_however_many_there_are():
    read, sinogram = set(), noisy(lines())
    stack = Stack((5000, *sinogram.shape), lambda index: read.add(index) or sinogram)
    options = ScanOptions(**options_for(PARALLEL))
    calibrate(measured_scan(Sinograms(stack), options), options)
    assert 1 <= len(read) <= 5


def test_a_short_arc_is_warned_of_and_of_nothing_else(solve):
    found = solve(noisy(lines(turned(PARALLEL, 120))), arc_deg=120)
    assert "stretched" in found.warnings
    assert "\n" not in found.warnings


def test_a_round_object_gives_no_evidence_of_a_repeated_view():
    geometry = ScanGeometry(even_angles_rad(180), 363, 1.5)
    assert not found_in(noisy(lines(geometry, [*disc(150), *disc(1, value=9)])), geometry)
