import io
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctrecon import InputError
from ctrecon.io.files.text import parse_assignments, read_toml
from ctrecon.io.scans.angles import read_angles


@pytest.mark.parametrize(
    "content",
    [
        b"0\n12.5\n-90\n",
        b"\xef\xbb\xbfAngle (deg)\r\n0\r\n12.5\r\n-90\r\n\r\n",
        b"0, 12.5, -90",
        b"[0 1.25e1 -90]",
        b"0;12,5;-90",
        b'Winkel \xb0\n"0"\n"12,5"\n"-90"',
        b"# from the scanner\n0,\n12.5,  # odd\n-90,\n",
        "My scan\nangle\n0°\n12.5°\n\N{MINUS SIGN}90°\n".encode("utf-16"),
    ],
)
def test_angle_lists_give_the_same_angles_however_they_were_saved(tmp_path, content):
    (tmp_path / "angles.csv").write_bytes(content)
    assert read_angles(tmp_path / "angles.csv") == [0, 12.5, -90]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("angle\n", "no line of numbers"),
        ("angle\nNaN\n10\n", "line 2.*'NaN'"),
        ("angle\n#DIV/0!\n10\n", "line 2.*DIV"),
        ("0\n10x\n", "line 2.*'10x'"),
        ("0,,20", "line 1.*empty"),
        ("0,1.5\n12,2.5\n", "2 values on each of 2 lines"),
        ("0,0\n1,20\n2,40\n", "'0,0' could be one value or two"),
        ("angle,weight\n0,1\n20,1\n", "one value or two"),
        ("0, 10,20, 30", "'10,20' could be"),
        ("0\n22,5\n45.5\n", "'22,5' could be"),
        ("angle,time\n0,0.5\n1,0.7\n2,0.9\n", "2 values"),
        ("0\n0.0\n22.5\n45.0\n", "line 1.*pandas"),
        ("0\n0\n111\n42\n153\n", "pandas"),
        ("0\n-90\n-45\n0\n45\n", "pandas"),
        ("4\n0\n45\n90\n135\n", "line 1.*number of angles"),
        ("4\n0 45 90 135\n", "line 1.*no count"),
        ("4 10 55 100 145", "number of angles"),
        ("angles: 0\n30\n60\n90\n120\n", "may be the first angle"),
        ("[0. 1. 2. ... 177. 178. 179.]", "'...'"),
        ("[0. nan\n 45.]", "'nan'"),
        ("[[0 1]\n [2 3]]", "2 values"),
        ("PK\x03\x04\x14\x00", "save it as CSV"),
        ("0\n22.5\n45.0\n67.5\n", "line 1.*pandas"),
        ("0\n22.5\n\n67.5\n", "line 3.*empty"),
        ('angle\n""\n22.5\n45\n', "line 2.*empty"),
        ("0,\n22.5,\n,\n67.5,\n", "line 3.*empty"),
        ("0;22,5;;67,5", "line 1.*empty"),
        ("0\t22.5\t\t67.5", "line 1.*empty"),
        ("view,angle\n0,0\n1,\n2,45\n", "line 3.*empty"),
        ("view;angle\n0;0\n1;\n2;45\n", "line 3.*empty"),
        ("view,angle\n0,\n1,\n2,\n", "line 2.*empty"),
        ("angle, weight\n0,1\n20,1\n", "one value or two"),
        ("angle\nabout 0\n20\n40\n-90\n", "may be the first angle"),
        (",0\n0,\n1,\n2,\n", "line 2.*empty"),
        ("n/a,22.5,45", "'n/a' is not a number"),
        ("0 first\n111\n42\n", "may be the first angle"),
        ("0 22.5 x 67.5", "'x' is not a number"),
        ("theta =\n\n   1.0e+02 *\n\n   0   0.4500   0.9000\n", "line 3"),
        ("0\n1e999\n", "line 2"),
    ],
)
def test_doubtful_angle_lists_are_refused_with_the_line(tmp_path, content, cause):
    (tmp_path / "angles.csv").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_angles(tmp_path / "angles.csv")


EIGHT = np.arange(8) * 22.5
POINTS = [f"{angle:.1f}" for angle in EIGHT]
COMMAS = [angle.replace(".", ",") for angle in POINTS]


@pytest.mark.parametrize(
    "text",
    [
        " ".join(COMMAS),
        ", ".join(COMMAS),
        f"[{' '.join(COMMAS)}]",
        "\r\n".join(COMMAS),
        "Winkel, in Grad\n" + "\n".join(f"{angle:g}".replace(".", ",") for angle in EIGHT),
        ",".join(f'"{angle}"' for angle in COMMAS),
        "\n".join(f"{angle} deg;;" for angle in COMMAS),
        ",0\n" + "\n".join(f"{index},{angle}" for index, angle in enumerate(POINTS)),
        "View;Angle\n" + "\n".join(f"{index};{angle}" for index, angle in enumerate(COMMAS, 1)),
        *(
            "\n".join([header, *POINTS])
            for header in ["Angles for scan 12", "Views: 8", "Scan [12]", "angle [deg]", "3D scan"]
        ),
        np.array2string(EIGHT, max_line_width=30),
        np.array_repr(EIGHT.astype("f4"), max_line_width=30),
        str(EIGHT[:, None]),
        str(list(EIGHT)),
        "angles = [\n" + ",\n".join(POINTS) + ",\n];",
        *(
            "\n".join([header, *(row.format(n=n, a=angle) for n, angle in enumerate(POINTS))])
            for header, row in [
                (",angle", ",{a}"),
                ("angle,,", "{a},,"),
                (";;Winkel;", ";;{a};"),
                ("\tangle", "\t{a}"),
                ("view number, angle in degrees", "{n}, {a}"),
                ("Projection No.,Angle (deg),", "{n},{a},"),
                ("# view angle", "{n} {a}"),
                ('Scan of May\n""\nangle', "{a}"),
                ("8 angles of scan 3", "{a}"),
                ("180 degree scan\n\nangle", "{a}\r\r"),
            ]
        ),
        ",".join(POINTS) + ",,,\n,,,\n",
        "theta," + ",".join(POINTS),
        "% from MATLAB\n[" + "; ".join(POINTS) + "]'",
        "theta =\n\n  Columns 1 through 7\n\n   {}\n\n  Column 8\n\n  {}\n\n".format(
            "   ".join(POINTS[:7]), POINTS[7]
        ),
    ],
)
def test_eight_angles_stay_eight(tmp_path, caplog, text):
    (tmp_path / "angles.txt").write_text(text)
    assert read_angles(tmp_path / "angles.txt") == list(EIGHT)
    assert not caplog.text


@pytest.mark.parametrize(
    "angles", [[4, 3, 2, 1, 0], [0, 0, 90, 90], [0, 3, -3, 6, -6], [0, 111.25, 42.5, 153.75]]
)
def test_lists_that_only_resemble_a_count_or_a_header_are_read(tmp_path, caplog, angles):
    (tmp_path / "angles.txt").write_text("\n".join(map(str, angles)))
    assert (read_angles(tmp_path / "angles.txt"), caplog.text) == (angles, "")


@pytest.mark.parametrize(("header", "row"), [(",angle", ",{}"), ("view angle", "{}")])
def test_angles_a_degree_apart_are_not_taken_for_an_index(tmp_path, header, row):
    (tmp_path / "angles.csv").write_text("\n".join([header, *map(row.format, range(9))]))
    assert read_angles(tmp_path / "angles.csv") == list(range(9))


def saved_by_numpy(angles, **options):
    np.savetxt(text := io.StringIO(), angles, **options)
    return text.getvalue()


PRINTERS = [
    str,
    json.dumps,
    lambda angles: "\n".join(map(repr, angles)),
    lambda angles: "\r\n".join(["angle (deg),", *(f"{angle!r}," for angle in angles)]),
    lambda angles: ";".join(map(repr, angles)).replace(".", ",") + ";",
    lambda angles: "\n".join([",angle", *(f"{n},{angle!r}" for n, angle in enumerate(angles))]),
    lambda angles: str(list(np.array(angles))),
    lambda angles: np.array2string(np.array(angles), floatmode="unique"),
    lambda angles: np.array_repr(np.array(angles)[:, None], precision=30),
    lambda angles: saved_by_numpy(angles, header="degrees"),
    lambda angles: saved_by_numpy([angles], delimiter="\t"),
]


@settings(derandomize=True, database=None, deadline=None, max_examples=200)
@given(
    st.lists(st.floats(-1e4, 1e4).map(lambda angle: round(angle, 9)), min_size=2, max_size=40),
    st.sampled_from(PRINTERS),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
)
def test_any_printed_list_reads_back(tmp_path_factory, angles, printer, encoding):
    path = tmp_path_factory.getbasetemp() / "printed.txt"
    path.write_bytes(printer(angles).encode(encoding))
    assert read_angles(path) == angles


def test_angles_that_numpy_saved(tmp_path):
    for array in (EIGHT, EIGHT.astype(">f4")[:, None]):
        np.save(tmp_path / "angles.npy", array)
        assert read_angles(tmp_path / "angles.npy") == list(EIGHT)
    for array in (EIGHT.reshape(2, 4), EIGHT * np.nan, EIGHT.astype(object), EIGHT[:0]):
        np.save(tmp_path / "angles.npy", array)
        with pytest.raises(InputError, match=r"angles\.npy"):
            read_angles(tmp_path / "angles.npy")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_toml_is_read_in_any_marked_encoding(tmp_path, encoding, line_end):
    (tmp_path / "a.toml").write_bytes(f'a = "é"{line_end}b = 2'.encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"a": "é", "b": 2}


def test_a_legacy_code_page_is_refused_rather_than_guessed(tmp_path):
    (tmp_path / "a.toml").write_bytes('b = 2\na = "é"'.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2 .* UTF-8"):
        read_toml(tmp_path / "a.toml")


@pytest.mark.parametrize(
    ("value", "cure"),
    [
        (r'"C:\Users\me"', "single quotes"),
        ("\u201ctext\u201d", "straight quotes"),
        ("0,5", "with a point"),
        ("TRUE", "lower case"),
    ],
)
def test_slips_of_windows_and_spreadsheets_get_their_cure(tmp_path, value, cure):
    (tmp_path / "a.toml").write_text(f"a =\xa01\nb = {value}\nc = 3", "utf-8")
    with pytest.raises(InputError, match=f"line 2.*{cure}"):
        read_toml(tmp_path / "a.toml")


def test_an_empty_file_is_not_taken_for_the_defaults(tmp_path):
    (tmp_path / "a.toml").touch()
    with pytest.raises(InputError, match="empty"):
        read_toml(tmp_path / "a.toml")


def test_assignments_are_toml_values_or_bare_words():
    found = parse_assignments(["a=1e-3", "b.c = [1, 2]", "d=hann"])
    assert found == {"a": 0.001, "b.c": [1, 2], "d": "hann"}
