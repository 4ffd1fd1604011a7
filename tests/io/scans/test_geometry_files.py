import re
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from ctrecon.calibration.detector import resampled
from ctrecon.errors import InputError
from ctrecon.geometry import ConeBeam, FanBeam
from ctrecon.io.scans.formats import read_measurements
from ctrecon.io.scans.geometry_files import read_geometry
from ctrecon.io.scans.poses import Poses, fit_geometry
from ctrecon.io.scans.sinograms import DetectorFrame
from tests.ct_pd import chords
from tests.io.scans.rays import ends, fitted

RTK = Path(__file__).parent / "rtk"
SCANS = sorted(path.stem for path in RTK.glob("*.mha"))
ROWS, COLUMNS, UNSAID = 9, 14, (None, None)


def rtk_scan(name):
    views = read_measurements(RTK / f"{name}.mha")
    return views, read_geometry(RTK / f"{name}.xml", ROWS, COLUMNS, views.frame, UNSAID)


@pytest.mark.parametrize("name", SCANS)
def test_our_rays_see_the_ball_that_rtk_projected(name):
    views, found = rtk_scan(name)
    ours = chords(*ends(found.geometry), center=(14, 9, -6), radius=30)
    assert ours.max() > 50
    np.testing.assert_allclose(fitted(views.stack, found), ours, atol=1e-3)


@pytest.mark.parametrize("name", [n for n in SCANS if "cylinder" not in n] + ["rolled", "tilted"])
def test_points_on_our_rays_reach_the_same_pixel_by_rtks_matrices(name):
    frame = rtk_scan(name if name in SCANS else "plain")[0].frame
    found = read_geometry(RTK / f"{name}.xml", ROWS, COLUMNS, frame, UNSAID)
    texts = [each.text for each in ElementTree.parse(RTK / f"{name}.xml").iter("Matrix")]
    matrices = np.array([text.split() for text in texts], float).reshape(-1, 3, 4)
    sources, pixels = ends(found.geometry)
    points = fitted(0.4 * sources + 0.6 * pixels, found)[..., [0, 2, 1]]
    seen = np.einsum("vij,rvcj->rvci", matrices, np.insert(points, 3, 1, axis=-1))
    index = (seen[..., :2] / seen[..., 2:] - frame.origin_mm) / frame.spacing_mm * frame.signs
    row, _, column = np.indices((ROWS, len(matrices), COLUMNS))
    wanted = np.stack([column, row], axis=-1)
    if name not in SCANS:
        wanted = np.stack([*map(found.places, range(4))], axis=1) + wanted.mean(axis=(0, 1, 2))
    np.testing.assert_allclose(index, wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("name", "offset_mm", "row_offset_mm"),
    [("plain", 0, 0), ("half_fan", 50, 7), ("cylinder", 25, -4)],
)
def test_a_plain_orbit_has_no_shifts(name, offset_mm, row_offset_mm):
    geometry = rtk_scan(name)[1].geometry
    assert geometry.fan == FanBeam(300, 150, curved=name == "cylinder")
    assert geometry.cone == ConeBeam(ROWS, 12, row_offset_mm)
    assert (geometry.detector_spacing_mm, geometry.center_offset_mm) == (10, offset_mm)


def test_the_centre_offset_is_where_the_axis_projects_from_an_offset_source():
    geometry = rtk_scan("source_offset")[1].geometry
    distances = geometry.lines()[1][0]
    assert np.interp(0, distances, geometry.detector_positions_mm()) == pytest.approx(0, abs=0.01)


def test_bare_views_need_the_spacing_and_are_centred():
    assert read_geometry(RTK / "wobble.xml", ROWS, COLUMNS, None, (10, 12)) == rtk_scan("wobble")[1]
    with pytest.raises(InputError, match="give --detector-spacing"):
        read_geometry(RTK / "plain.xml", ROWS, COLUMNS, None, (None, 10))
    with pytest.raises(InputError, match="--row-spacing is 3, but the files say 12"):
        read_geometry(RTK / "plain.xml", ROWS, COLUMNS, rtk_scan("plain")[0].frame, (10, 3))


@pytest.mark.parametrize(
    ("name", "old", "new", "cause"),
    [
        ("parallel", "", "", "parallel beam"),
        ("open_jaws", "USup>66", "USup>55", "CollimationUSup"),
        ("open_jaws", "VInf>42", "VInf>30", "CollimationVInf"),
        ("cylinder", "Detector>450", "Detector>900", "not centred on the source"),
        ("plain", "Angle>70", "Angle>71", "Matrix of projection 2"),
        ("source_offset", "SourceOffsetY>5", "SourceOffsetY>6", "Matrix of projection 1"),
        ("plain", "Angle>70", "Angle>nan", "not finite"),
        ("plain", "Angle>70", "Angle>seventy", "damaged"),
        ("plain", "<Projection>", "<Projection><Skew>1</Skew>", "Skew"),
        ("plain", 'version="3"', 'version="1"', "version"),
        ("plain", "RTKThreeDCircularGeometry", "Scan", "RTK's tools"),
        ("plain", "RTKGEOMETRY", 'RTKGEOMETRY [<!ENTITY a "b">]', "entities"),
        ("plain", "(?s)<Projection>.*</Projection>", "", "no Projection"),
        ("plain", "</RTKThreeDCircularGeometry>", "", "damaged"),
    ],
)
def test_rtk_geometries_that_cannot_be_modelled_are_named(tmp_path, name, old, new, cause):
    (tmp_path / "g.xml").write_text(re.sub(old, new, (RTK / f"{name}.xml").read_text()))
    with pytest.raises(InputError, match=cause):
        read_geometry(tmp_path / "g.xml", ROWS, COLUMNS, None, (10, 12))


def test_a_detector_whose_origin_was_lost_is_refused_if_the_axis_misses_it():
    with pytest.raises(InputError, match="misses the detector"):
        read_geometry(RTK / "half_fan.xml", ROWS, COLUMNS, DetectorFrame((10, 12), (0, 0)), UNSAID)


def cone_vec(views=7, detector_mm=150.0):
    """(views, 4, 3)."""
    upright = [[0, -300, 0], [0, detector_mm, 0], [1.5, 0, 0], [0, 0, 2]]
    turns = np.linspace(0, 360, views, endpoint=False)
    return np.array([Rotation.from_euler("z", turn, degrees=True).apply(upright) for turn in turns])


def read_table(tmp_path, vectors, rows=ROWS, columns=COLUMNS):
    np.save(tmp_path / "vectors.npy", vectors.reshape(len(vectors), -1))
    return read_geometry(tmp_path / "vectors.npy", rows, columns, None, UNSAID)


@pytest.mark.astra
def test_astras_own_circle_is_a_plain_orbit(tmp_path):
    import astra

    angles = np.linspace(0, 2 * np.pi, 7, endpoint=False)
    made = astra.create_proj_geom("cone", 1.5, 2, ROWS, COLUMNS, angles, 300, 150)
    vectors = astra.geom_2vec(made)["Vectors"]
    np.testing.assert_allclose(vectors, cone_vec().reshape(-1, 12), atol=1e-9)
    shifted = astra.geom_postalignment(made, [2, -1])["Vectors"]
    geometry = read_table(tmp_path, shifted).geometry
    assert (geometry.fan, geometry.cone) == (FanBeam(300, 150), ConeBeam(ROWS, 2, 2))
    assert geometry.center_offset_mm == 3


@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1), (-1, -1)])
def test_a_wobbling_helix_keeps_astras_rays_with_y_down_the_rows(tmp_path, signs):
    vectors = cone_vec()
    vectors[:, :2] += np.random.default_rng(0).normal(0, 1, (7, 2, 3))
    vectors[:, :2, 2] += 5 * np.arange(7)[:, None]
    vectors[:, 2:] *= np.array(signs)[:, None]
    found = read_table(tmp_path, vectors)
    source, middle, column, row = vectors.swapaxes(0, 1)[:, :, None] * [1, -1, 1]
    across, along = np.arange(COLUMNS) - (COLUMNS - 1) / 2, np.arange(ROWS) - (ROWS - 1) / 2
    pixels = middle + across[:, None] * column + along[:, None, None, None] * row
    ours = ends(found.geometry)
    np.testing.assert_allclose(ours[0][0], source, atol=1e-6)
    np.testing.assert_allclose(fitted(ours[1], found), pixels, atol=1e-6)
    assert found.geometry.is_helical


def test_a_virtual_detector_may_lie_on_the_axis(tmp_path):
    assert read_table(tmp_path, cone_vec(detector_mm=0)).geometry.fan == FanBeam(300, 0)


@pytest.mark.parametrize(
    ("header", "separator", "decimal", "encoding"),
    [
        ("", " ", "{}", "utf-8"),
        ("# source, detector, u, v", ", ", "{}", "utf-8"),
        (",".join(map(str, range(12))), ",", "{}", "utf-8-sig"),
        (";".join("abcdefghijkl"), ";", "{comma}", "cp1252"),
        ("", "\t", "{comma}", "utf-16"),
        ("", ",", '"{comma}"', "utf-8"),
    ],
)
def test_a_table_is_read_however_it_was_saved(tmp_path, header, separator, decimal, encoding):
    cells = [[f"{value:.6g}" for value in view.ravel()] for view in cone_vec()]
    lines = [
        separator.join(decimal.format(cell, comma=cell.replace(".", ",")) for cell in view)
        for view in cells
    ]
    (tmp_path / "v.csv").write_bytes("\r\n".join([header, *lines, ""]).encode(encoding))
    geometry = read_geometry(tmp_path / "v.csv", ROWS, COLUMNS, None, UNSAID).geometry
    assert not geometry.cone.source_shifts_mm and not geometry.cone.detector_shifts_mm
    exact = read_table(tmp_path, cone_vec()).geometry
    np.testing.assert_allclose(ends(geometry)[1], ends(exact)[1], atol=0.01)


def rolled(vectors, angle_deg):
    turn = np.radians(angle_deg)
    column, row = vectors[:, 2] / 1.5, vectors[:, 3] / 2
    vectors[:, 2] = 1.5 * (np.cos(turn) * column + np.sin(turn) * row)
    vectors[:, 3] = 2 * (np.cos(turn) * row - np.sin(turn) * column)
    return vectors


def scaled(vectors, where, factor):
    vectors[where] *= factor
    return vectors


def test_a_roll_is_judged_by_how_far_it_moves_a_corner(tmp_path):
    assert read_table(tmp_path, rolled(cone_vec(), 0.2)).places is None
    assert read_table(tmp_path, rolled(cone_vec(), 0.2), columns=200).places
    assert read_table(tmp_path, rolled(cone_vec(), 3), columns=200).geometry.cone.rows == ROWS - 6
    with pytest.raises(InputError, match="no level row"):
        read_table(tmp_path, rolled(cone_vec(), 10), columns=200)


@pytest.mark.parametrize("radius_mm", [0, 450])
@pytest.mark.parametrize("signs", [(1, 1), (-1, 1), (1, -1)])
def test_views_of_any_pose_are_resampled_to_the_rays_of_our_geometry(signs, radius_mm):
    random, (rows, columns) = np.random.default_rng(0), (30, 60)
    source, middle, column, row = cone_vec().swapaxes(0, 1)
    turns = Rotation.from_rotvec(random.normal(0, 0.06, (7, 3)))
    column, row = signs[0] * turns.apply(column), signs[1] * turns.apply(row)
    row[3] *= 1.05
    across, along = (np.arange(count) - (count - 1) / 2 for count in (columns, rows))
    pixels = middle[:, None] + along[:, None, None, None] * row[:, None]
    if radius_mm:
        bend = 1.5 * across[:, None] / radius_mm
        inwards = turns.apply(source)[:, None] / 300
        arc = np.sin(bend) * column[:, None] / 1.5 + (1 - np.cos(bend)) * inwards
        pixels = pixels + radius_mm * arc
    else:
        pixels = pixels + across[:, None] * column[:, None]

    def blob(*ends):
        return sum(chords(*ends, center=(8, 5, -4), radius=size) ** 4 for size in (12, 13))

    measured = blob(source[:, None], pixels).astype(np.float32)
    found = fit_geometry(Poses(source, middle, column, row, radius_mm), rows, columns, Path("p"))
    upright = [resampled(measured[:, view], found.places(view)) for view in range(7)]
    wanted = blob(*ends(found.geometry))
    assert np.abs(fitted(np.stack(upright, axis=1), found) - wanted).max() < 0.02 * wanted.max()


@pytest.mark.parametrize(
    ("vectors", "cause"),
    [
        (rolled(cone_vec(), 90), "quarter turn"),
        (cone_vec()[..., [0, 2, 1]], "another axis"),
        (scaled(cone_vec(), np.s_[3, 2], -1), "flipped in some views"),
        (scaled(cone_vec(), np.s_[:, 3], 0), "no size"),
        (scaled(cone_vec(detector_mm=0), np.s_[:, 0], 1 / 300), "parallel3d_vec"),
        (scaled(cone_vec(), np.s_[0, 0], np.nan), "not finite"),
        (cone_vec(detector_mm=-50), "not between"),
        (cone_vec()[..., :2], r"\(views, 12\)"),
    ],
)
def test_tables_that_cannot_be_modelled_are_named(tmp_path, vectors, cause):
    with pytest.raises(InputError, match=cause):
        read_table(tmp_path, vectors)


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("v.txt", "1 " * 13, r"\(1, 13\).*\(views, 12\)"),
        ("v.txt", "1 " * 12 + "\n" + "1 " * 11 + "nan", "line 2 .* 'nan' is not"),
        ("v.txt", "nan " * 12 + "\n" + "1 " * 12, "line 1 .* 'nan' is not"),
        ("v.txt", "", "no line of numbers"),
        ("v.json", '{"views": []}', "no line of numbers"),
    ],
)
def test_a_file_that_is_no_table_is_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        read_geometry(tmp_path / name, ROWS, COLUMNS, None, UNSAID)


@pytest.mark.parametrize("name", ["poses", "scan.vec", "poses.xml", "geometry.txt"])
def test_a_geometry_file_is_told_by_its_content(tmp_path, name):
    def read():
        return read_geometry(tmp_path / name, ROWS, COLUMNS, None, UNSAID)

    for save in (np.save, np.savetxt):
        with (tmp_path / name).open("wb") as file:
            save(file, cone_vec().reshape(-1, 12))
        assert read() == read_table(tmp_path, cone_vec())
    (tmp_path / name).write_text((RTK / "wobble.xml").read_text())
    assert read_geometry(tmp_path / name, ROWS, COLUMNS, None, (10, 12)) == rtk_scan("wobble")[1]
