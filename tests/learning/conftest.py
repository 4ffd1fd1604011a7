import pytest

from tests.learning.runs import Runs


@pytest.fixture
def runs(tmp_path):
    return Runs(tmp_path)
