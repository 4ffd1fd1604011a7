"""A program written against a release keeps working."""

import json
from pathlib import Path

import pytest

from tests.releases.surface import surface

HERE = Path(__file__).parent
RELEASES = sorted(path.parent for path in HERE.glob("*/examples.txt"))


def test_every_name_argument_flag_and_setting_is_still_there():
    now = surface()
    for name, words in json.loads((HERE / "surface.json").read_text()).items():
        assert set(words.split(", ")) - {""} <= set(now[name].split(", ")), name


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.name)
def test_the_examples_of_its_manual_run(release, body):
    names = {"source": body}
    exec((release / "examples.txt").read_text(), names)
    assert names["psnr_db"] > 30
    assert names["deviation_hu"].shape == names["filtered"].shape == names["hu"].shape
