import numpy as np
import pytest

from tests import dicom_builders as dicom
from tests.phantoms import body_hu

# Face down and feet first: the rows run to the patient's front, and the columns to the left.
PRONE = {"ImageOrientationPatient": [1, 0, 0, 0, -1, 0], "PatientPosition": "FFP"}


@pytest.fixture
def tree(tmp_path):
    """Two patients of two slices each, whose headers hold markup."""
    for name in "ab":
        uids = {key: dicom.make_uid(name, key) for key in ("StudyInstanceUID", "SeriesInstanceUID")}
        hu = body_hu(2) + (name == "b") * 40
        tags = {"PatientID": f"MRN4711{name}", "SeriesDescription": "=<b>\\input{header}"}
        dicom.write_base(tmp_path / "tree" / name, hu, PixelSpacing=[2.5, 2.5], **tags, **uids)
    return tmp_path / "tree"


@pytest.fixture
def benchmark(tree):
    """Run a suite, given as text, on the tree."""
    import ctrecon

    def run(suite, out="out", **options):
        (tree.parent / "suite.toml").write_text(suite, encoding="utf-8")
        return ctrecon.benchmark(
            tree.parent / "suite.toml", data=tree, out=tree.parent / out, **options
        )

    return run


@pytest.fixture
def prone(tmp_path):
    """Each slice has its own value. A marker lies at the patient's left, at the front."""
    hu = np.zeros((9, 32, 32)) + 10 * np.arange(9)[:, None, None]
    hu[:, 22:28, 24:30] = 1500
    dicom.write_base(tmp_path / "Doe", hu, PixelSpacing=[2, 2], **PRONE)
    return tmp_path / "Doe"
