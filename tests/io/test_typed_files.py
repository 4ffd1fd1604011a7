import pytest

from ctrecon import InputError
from ctrecon.io.angles import read_angles
from ctrecon.io.text import parse_assignments, read_toml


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
        ("angle\n", "no angles"),
        ("angle\nNaN\n10\n", "line 2.*'NaN'"),
        ("angle\n#DIV/0!\n10\n", "line 2.*DIV"),
        ("0\n10x\n", "line 2.*'10x'"),
        ("0,,20", "line 1.*''"),
        ("0\n12,5\n", "line 2.*point for decimals"),
    ],
)
def test_doubtful_angle_lists_are_refused_with_the_line(tmp_path, content, cause):
    (tmp_path / "angles.csv").write_text(content)
    with pytest.raises(InputError, match=cause):
        read_angles(tmp_path / "angles.csv")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
def test_toml_is_read_in_any_marked_encoding(tmp_path, encoding, line_end):
    (tmp_path / "a.toml").write_bytes(f'a = "é"{line_end}b = 2'.encode(encoding))
    assert read_toml(tmp_path / "a.toml") == {"a": "é", "b": 2}


def test_a_legacy_code_page_is_refused_rather_than_guessed(tmp_path):
    (tmp_path / "a.toml").write_bytes('b = 2\na = "é"'.encode("cp1252"))
    with pytest.raises(InputError, match=r"line 2 .* UTF-8"):
        read_toml(tmp_path / "a.toml")


def test_an_empty_file_is_not_taken_for_the_defaults(tmp_path):
    (tmp_path / "a.toml").touch()
    with pytest.raises(InputError, match="empty"):
        read_toml(tmp_path / "a.toml")


def test_assignments_are_toml_values_or_bare_words():
    found = parse_assignments(["a=1e-3", "b.c = [1, 2]", "d=hann"])
    assert found == {"a": 0.001, "b.c": [1, 2], "d": "hann"}
