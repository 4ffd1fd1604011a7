"""Cone-beam and helical scans through `simulate` and `reconstruct`."""

import csv
import logging
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from PIL import Image
from scipy import ndimage

import ctrecon
from ctrecon import ConeBeam, FanBeam, ImageGrid, InputError, ScanGeometry, Series, VolumeGrid
from ctrecon.calibration.applying import calibrated
from ctrecon.calibration.fitting import calibrate
from ctrecon.geometry import even_angles_rad
from ctrecon.intake.sources import open_scan
from ctrecon.io.images.series_files import read_series
from ctrecon.options.scan import ScanOptions
from ctrecon.series import Stack, axial_planes
from ctrecon.volumes import tiles
from tests import ct_pd, solids
from tests import dicom_builders as dicom

WATER = 0.0192
VOLUME = VolumeGrid(ImageGrid(48, 48, 2.0, 2.0), 20, 2.5)
# Far longer than any cone here.
TRUNK = [(1.0, (2, -3, 0), (40, 32, 900))]
PATIENT = [*TRUNK, *solids.sphere(9, 16, 8, 11, 0.7), *solids.sphere(8, -14, -9, -10, -0.6)]
TRUTH = 1000 * solids.draw(PATIENT, VOLUME) - 1000
SERIES = Series(Stack.of(TRUTH), VOLUME.plane, axial_planes(20, 2.5, 2.5))
DISTANCES = {"source_distance_mm": 300, "detector_distance_mm": 150}
MEASURED = DISTANCES | {"geometry": "cone", "detector_spacing_mm": 3, "row_spacing_mm": 3.75}
SLICES = {"size": 48, "pixel_size_mm": 2, "depth": 20, "slice_spacing_mm": 2.5}
FEW_STEPS = {"steps": 10}


def circle(views, arc=360, detectors=56, offset=0.0, rows=26, spacing=3.75, row_offset=0.0):
    cone = ConeBeam(rows, spacing, row_offset)
    return ScanGeometry(even_angles_rad(views, arc), detectors, 3, offset, FanBeam(300, 150), cone)


def measured(geometry, shapes=PATIENT):
    fine = replace(geometry, detectors=3 * geometry.detectors, detector_spacing_mm=1.0)
    return WATER * solids.views(shapes, fine).reshape(-1, *geometry.shape, 3).mean(axis=-1)


def hu(source, **options):
    return np.asarray(ctrecon.reconstruct(source, **options).series.images)


def rmse(found, wanted=TRUTH):
    return float(np.sqrt(np.mean((found - wanted) ** 2)))


@pytest.fixture
def solve(tmp_path, caplog):
    def solve(lines, **options):
        np.save(tmp_path / "lines.npy", lines)
        caplog.clear()
        with caplog.at_level(logging.WARNING):
            found = hu(tmp_path / "lines.npy", **MEASURED | SLICES | options)
        return found, " ".join(caplog.messages)

    return solve


def calibrated_scan(path, **options):
    scan, _ = open_scan(path, ScanOptions(**options))
    return calibrated(scan, calibrate(scan, ScanOptions(**options)))


@pytest.fixture
def shallow_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "MAX_CROSSED_SLICES", 7)


@pytest.mark.parametrize("geometry", ["cone", "helical"])
@pytest.mark.parametrize(
    ("method", "steps", "limit_hu"),
    [("art", 60, 95), ("fista-tv", 80, 50), ("dds", 10, 45), ("mcg", 10, 40), ("mcg-pc", 25, 90)],
)
def test_every_method_beats_fbp(geometry, method, steps, limit_hu):
    scan = ctrecon.simulate(SERIES, geometry=geometry, views=15, photons=1e6, **DISTANCES)
    error = rmse(
        hu(scan.select(range(12, 16)), method=method, settings={"steps": steps}), TRUTH[12:16]
    )
    assert error < limit_hu < rmse(hu(scan, method="fbp"))


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (circle(90), {}),
        (
            circle(90, offset=4.5, row_offset=-6.0, rows=32),
            {"center_offset_mm": 4.5, "row_offset_mm": -6},
        ),
        (circle(90, detectors=34, offset=33.0), {"center_offset_mm": 33.0}),
        (circle(60, arc=210), {"arc_deg": 210}),
        (circle(90, rows=79, spacing=1.25), {"row_spacing_mm": 1.25}),
    ],
    ids=["plain", "offsets", "half fan", "short scan", "fine rows"],
)
@pytest.mark.parametrize(("method", "settings"), [("fbp", {}), ("fista-tv", {"steps": 80})])
def test_a_patient_longer_than_the_cone_is_right_to_the_ends(
    solve, geometry, options, method, settings
):
    found, warnings = solve(measured(geometry), method=method, settings=settings, **options)
    inside = solids.draw([(1, (2, -3, 0), (34, 26, 900))], VOLUME, 1) > 0
    assert max(abs((found - TRUTH)[n][inside[n]].mean()) for n in range(20)) < 12
    assert rmse(found[inside], TRUTH[inside]) < 32
    assert not warnings


@pytest.mark.parametrize("geometry", ["cone", "helical"])
@pytest.mark.parametrize("ideal", [False, True])
def test_tiles_leave_no_seam(geometry, ideal, monkeypatch, caplog):
    scan = ctrecon.simulate(SERIES, geometry=geometry, views=15, ideal=ideal, **DISTANCES)
    whole = hu(scan, settings=FEW_STEPS)
    monkeypatch.setattr(tiles, "MAX_CROSSED_SLICES", 7)
    assert len(tiles.tiles_of(scan)) == 3
    errors = [list(map(rmse, each, TRUTH)) for each in (hu(scan, settings=FEW_STEPS), whole)]
    assert (np.divide(*errors) < 1.25).all()
    assert not [each for each in caplog.records if each.levelno >= logging.WARNING]


def test_the_middle_row_of_a_simulation_is_the_fan_beam():
    odd = SERIES.select(range(19))
    cone, fan = (ctrecon.simulate(odd, geometry=g, views=6) for g in ("cone", "fan"))
    assert cone.sinograms[len(cone.sinograms) // 2] == pytest.approx(fan.sinograms[9], abs=1e-4)


@pytest.mark.parametrize("geometry", ["cone", "helical"])
def test_a_scan_file_gives_dicom_in_the_sources_place(body, tmp_path, run, geometry):
    words = ["--geometry", geometry, "--views", 40, "--detector-rows", 12]
    assert run("simulate", body, *words, "--out", tmp_path / "s.h5")[0] == 0
    assert "12 of" in run("inspect", tmp_path / "s.h5")[1]
    assert run("reconstruct", tmp_path / "s.h5", "--method", "art", "--out", tmp_path / "x")[0] == 0
    found, source = (read_series(path) for path in (tmp_path / "x", body))
    assert np.allclose(*([plane.center_mm for plane in s.planes] for s in (found, source)))
    assert ctrecon.evaluate(found, source).mean.rmse_hu < 40
    assert not dicom.validator_errors(tmp_path / "x")


def test_depth_and_spacing_choose_slices_about_the_orbit(caplog):
    scan = ctrecon.simulate(SERIES, geometry="cone", views=60)
    result = ctrecon.reconstruct(scan, method="fbp", depth=3, slice_spacing_mm=7.5).series
    assert [plane.height_mm for plane in result.planes] == pytest.approx([16.25, 23.75, 31.25])
    odd = ctrecon.simulate(SERIES, geometry="cone", views=6, depth=5)
    assert odd.planes == SERIES.planes[7:12]
    short = ctrecon.simulate(SERIES, geometry="cone", views=60, detector_rows=10)
    assert short.planes == SERIES.planes[5:15] and "outside the beam" not in caplog.text
    ctrecon.reconstruct(short, method="fbp", depth=20)
    assert "10 slice(s) at the ends" in caplog.text


def test_a_descending_series_is_scanned_as_it_lies():
    found = ctrecon.simulate(SERIES.select(range(20)[::-1]), geometry="cone", views=3)
    assert np.array_equal(
        found.sinograms, ctrecon.simulate(SERIES, geometry="cone", views=3).sinograms
    )


def test_a_bare_helix_is_described_by_its_pitch_and_arc(solve):
    turns = np.arange(260) / 50
    gantry = np.outer((turns - turns.mean()) * -0.8 * 8 * 2.5, [0, 0, 1])
    cone = ConeBeam(8, 3.75, 0, gantry, gantry)
    lines = measured(ScanGeometry(2 * np.pi * (turns % 1), 56, 3, 0, FanBeam(300, 150), cone))
    helix = {"geometry": "helical", "pitch": -0.8, "arc_deg": 360 * 260 / 50}
    found, warnings = solve(lines, method="fbp", **helix)
    assert rmse(found) < 75 and not warnings
    assert rmse(solve(lines, views=17, settings=FEW_STEPS, **helix)[0]) < 35


def test_faults_are_mended_and_named_as_in_slices(solve):
    clean = measured(circle(36))
    best = rmse(solve(clean, method="art", settings=FEW_STEPS)[0])
    lines = clean.copy()
    lines[7], lines[:, :, 20] = np.nan, clean[:, :, 20] + 0.3
    found, warnings = solve(lines, method="art", settings=FEW_STEPS)
    assert "dead rays" in warnings and "some rows: 20" in warnings and rmse(found) < 1.05 * best
    off_centre = measured(circle(36, offset=7.5))
    assert rmse(solve(off_centre, method="art", settings=FEW_STEPS)[0]) < 1.05 * best
    with pytest.raises(InputError, match="--clockwise"):
        solve(measured(circle(36, arc=-360)), method="fbp")


@pytest.mark.parametrize(("detectors", "offset"), [(56, 4.0), (34, 33.0), (30, -2.0)])
@pytest.mark.parametrize("lean_deg", [0, 3])
def test_the_axis_is_found_even_if_it_leans(tmp_path, detectors, offset, lean_deg):
    wide = replace(circle(60, rows=61, spacing=3), detectors=121)
    views = ndimage.rotate(measured(wide), lean_deg, (0, 2), reshape=False, mode="nearest")
    first = 60 - offset / 3 - (detectors - 1) / 2
    lines = ndimage.shift(views, (0, 0, -first), mode="nearest")[10:-10, :, :detectors]
    np.save(path := tmp_path / "lines.npy", lines)
    scan = calibrated_scan(path, **MEASURED | {"row_spacing_mm": 3})
    assert scan.geometry.center_offset_mm == pytest.approx(offset, abs=0.4)
    upright = measured(circle(60, 360, detectors, offset, 41, 3))
    assert rmse(np.asarray(scan.sinograms)[3:-3, :, 3:-3], upright[3:-3, :, 3:-3]) < 0.012


def test_a_patient_wider_than_the_detector_is_modelled(solve):
    found, warnings = solve(measured(circle(36, detectors=30)), method="fbp")
    assert "wider than the detector" in warnings
    assert abs((found - TRUTH)[:, 16:32, 16:32].mean()) < 40


def test_a_truncated_helix_follows_the_patients_outline_along_z():
    found = hu(SERIES, geometry="helical", views=60, detectors=34, method="fbp")
    assert np.abs((found - TRUTH)[3:-3, 14:34, 14:34].mean(axis=(1, 2))).max() < 40


def test_metal_is_found_off_the_middle_plane(tmp_path, caplog):
    implant = solids.sphere(4, 20, -8, 19, 9)
    np.save(path := tmp_path / "m.npy", measured(circle(36), [*PATIENT, *implant]))
    with caplog.at_level(logging.INFO):
        hu(path, method="fbp", **MEASURED)
    assert "hold metal" in caplog.text


@pytest.mark.parametrize("flats", [False, True])
def test_a_folder_of_counts_reconstructs_in_one_command(tmp_path, run, flats):
    (folder := tmp_path / "views").mkdir()
    air = np.random.default_rng(0).uniform(3e4, 5e4, (26, 56)) if flats else np.full((26, 56), 4e4)
    for number, lines in enumerate(measured(circle(90, offset=3.0)).swapaxes(0, 1)):
        Image.fromarray((air * np.exp(-lines)).round().astype("u2")).save(folder / f"v{number}.png")
    if flats:
        Image.fromarray(air.round().astype("u2")).save(folder / "flat.png")
    words = "--geometry cone --source-distance 300 --detector-distance 150 --detector-spacing 3"
    words += " --row-spacing 3.75 --center-offset auto --size 48 --pixel-size 2 --depth 20"
    code, _, said = run(
        "reconstruct", folder, *words.split(), "--method", "fbp", "--out", tmp_path / "x.npy"
    )
    assert code == 0 and "warning" not in said
    assert rmse(np.load(tmp_path / "x.npy")) < 55


def test_dicom_ct_pd_lands_where_the_patient_lies(tmp_path, caplog):
    scanner = ct_pd.Scanner(8, 64, 4.0, 4.0, central=(33.125, 4.5))
    phi, z = ct_pd.helix(400, 100, 15.0)
    shifts = ct_pd.flying_spot(400)
    spheres = [((0, 0, 130), 55, 0.02), ((22, 14, 138), 9, 0.02)]
    lines = ct_pd.project_spheres(spheres, phi, z, shifts, scanner)
    ct_pd.write_ct_pd(
        tmp_path / "raw", lines, phi, z, shifts, scanner, photons=1e6, water_per_mm=0.02
    )
    for options in {"method": "fbp"}, {"views": 25, "method": "fista-tv", "preset": "fast"}:
        ctrecon.reconstruct(tmp_path / "raw", out=tmp_path / "x", overwrite=True, **options)
        series = read_series(tmp_path / "x")
        image, grid = np.asarray(series.images), series.grid
        slices, rows, columns = np.nonzero(image > 500)
        corners = np.array([plane.first_pixel_mm(grid) for plane in series.planes])[slices]
        plane = series.planes[0]
        steps = np.outer(columns, plane.row_direction) + np.outer(rows, plane.column_direction)
        assert (corners + steps * grid.pixel_size_mm).mean(0) == pytest.approx(
            [-22, -14, -138], abs=0.6
        )
        assert abs(np.median(image[np.abs(image) < 300])) < 8
    assert not [each for each in caplog.records if each.levelno >= logging.WARNING]
    assert not dicom.validator_errors(tmp_path / "x")


@pytest.mark.parametrize("geometry", ["cone", "helical"])
def test_a_killed_run_and_shards_give_the_same_pixels(tmp_path, geometry, shallow_tiles, caplog):
    scan, options = tmp_path / "s.h5", {"settings": {"steps": 2}}
    ctrecon.simulate(SERIES, geometry=geometry, views=8, photons=1e5, out=scan)
    script = (
        "import os, ctrecon, ctrecon.volumes.tiles as t\nt.MAX_CROSSED_SLICES = 7\n"
        f"ctrecon.reconstruct({str(scan)!r}, out={str(tmp_path / 'x.npy')!r}, **{options},\n"
        f"  progress=lambda done, total: done > 14 and os.kill(os.getpid(), {signal.SIGKILL}))"
    )
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    with caplog.at_level(logging.INFO):
        ctrecon.reconstruct(scan, out=tmp_path / "x.npy", **options)
    assert "13 slice(s) came from an earlier" in caplog.text
    for index in (1, 0):
        ctrecon.reconstruct(scan, out=tmp_path / "y.npy", shard=(index, 2), **options)
    for name in ("x.npy", "y.npy"):
        assert np.array_equal(np.load(tmp_path / name), hu(scan, **options))


def test_a_longer_helix_reads_no_more_at_once():
    def largest(slices):
        series = Series(
            Stack((slices, 48, 48), lambda _: TRUTH[0]),
            VOLUME.plane,
            axial_planes(slices, 2.5, 2.5),
        )
        found = tiles.tiles_of(ctrecon.simulate(series, geometry="helical", views=12))
        return max(len(block.views) for block in found)

    assert largest(960) <= 1.2 * largest(96)


@pytest.mark.parametrize("geometry", ["cone", "helical"])
def test_samples_on_a_gpu_are_the_cpus(gpu, geometry):
    scan = ctrecon.simulate(SERIES.select(range(4)), geometry=geometry, views=6, photons=1e5)
    options = {"samples": 2, "settings": {"steps": 2}}
    on_gpu, on_cpu = (ctrecon.reconstruct(scan, device=d, **options) for d in ("cuda", "cpu"))
    assert rmse(np.asarray(on_gpu.series.images), np.asarray(on_cpu.series.images)) < 5
    assert on_gpu.deviation.images.shape == (4, 48, 48)


def test_solve_takes_a_cones_operator():
    operator = ctrecon.radon(replace(VOLUME, slices=4), circle(15, rows=6))
    x = torch.from_numpy(TRUTH[None, 12:16] + 1000) / 2000
    assert 2000 * rmse(ctrecon.solve(operator(x), operator, preset="fast").numpy(), x.numpy()) < 40


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"geometry": "fan", "pitch": 1}, "--pitch does not apply"),
        ({"geometry": "cone", "pitch": 1}, "without --geometry helical"),
        ({"geometry": "helical", "pitch": 0}, "is --geometry cone"),
        ({"geometry": "helical", "views": 2}, "at least 3 a turn"),
        ({"geometry": "cone", "slices": "0,1,5"}, "evenly spaced"),
        ({"geometry": "cone", "method": "cgan"}, "a parallel scan"),
        ({"geometry": "cone", "backend": "astra"}, "ASTRA cannot"),
        ({"geometry": "cone", "row_offset_mm": 900, "detector_rows": 4}, "misses it"),
    ],
)
def test_what_cannot_be_done_is_refused_by_name(options, words):
    with pytest.raises(InputError, match=words):
        ctrecon.reconstruct(SERIES, **{"views": 6} | options)


def test_rtks_own_files_give_its_ball_in_its_place():
    """RTK's (X, Y, Z) are the patient's left, head and front."""
    for name in "plain", "wobble", "upside_down", "flipped":
        files = Path(__file__).parents[1] / "io" / "scans" / "rtk" / name
        options = {"geometry_file": files.with_suffix(".xml"), "units": "attenuation", "size": 14}
        options |= {"pixel_size_mm": 7, "depth": 11, "slice_spacing_mm": 7, "method": "art"}
        series = ctrecon.reconstruct(files.with_suffix(".mha"), **options).series
        index, row, column = ndimage.center_of_mass(np.asarray(series.images))
        height = series.planes[0].height_mm + 7 * index
        assert [7 * (column - 6.5), height, -7 * (row - 6.5)] == pytest.approx([14, -6, 9], abs=1.5)


def test_a_cone_vec_table_simulates_and_reconstructs(tmp_path):
    angle = np.linspace(0, 2 * np.pi, 60, endpoint=False)
    sin, cos, zero = np.sin(angle), np.cos(angle), 0 * angle
    table = [300 * sin, -300 * cos, zero, -150 * sin, 150 * cos, zero]
    np.save(
        file := tmp_path / "v.npy",
        np.transpose([*table, 3 * cos, 3 * sin, zero, zero, zero, zero + 3.75]),
    )
    # ASTRA's y grows with the row in three dimensions, and ours falls.
    np.save(
        tmp_path / "lines.npy",
        measured(circle(60), [(v, (x, -y, z), r) for v, (x, y, z), r in PATIENT]),
    )
    assert rmse(hu(tmp_path / "lines.npy", geometry_file=file, method="fbp", **SLICES)) < 75
    scan = ctrecon.simulate(SERIES, geometry_file=file, detector_rows=26, detectors=56)
    assert rmse(hu(scan, method="art", settings={"steps": 60})) < 75


def test_a_suite_of_volumes_shows_three_cuts(body, tmp_path):
    (suite := tmp_path / "suite.toml").write_text(
        'title = "t"\nsubject = "volumes"\nrows = [{label = "ART", method = "art"}]\n'
        'scans = {Cone = {geometry = "cone", views = 12}}'
    )
    report = ctrecon.benchmark(suite, data=body, out=tmp_path / "report")
    assert all(f"{cut} (1)" in report.read_text() for cut in ("axial", "coronal", "sagittal"))
    (line,) = csv.DictReader(report.with_name("slices.csv").read_text().splitlines())
    result = ctrecon.reconstruct(body, geometry="cone", views=12, method="art")
    wanted = ctrecon.evaluate(result.series, body).mean.psnr_db
    assert float(line["psnr_db"]) == pytest.approx(wanted, abs=0.01)
    suite.write_text(suite.read_text().replace('subject = "volumes"', ""))
    with pytest.raises(InputError, match="needs whole series"):
        ctrecon.benchmark(suite, data=body, out=tmp_path / "other")
