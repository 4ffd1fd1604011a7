from contextlib import suppress

import h5py
import numpy as np
import pytest

import ctrecon
from ctrecon import InputError
from ctrecon.intake.sources import open_scan
from ctrecon.options.scan import ScanOptions


@pytest.fixture
def scan_file(body, tmp_path):
    ctrecon.simulate(body, out=tmp_path / "scan.h5", views=4, slices="0:2", photons=1e5)
    return tmp_path / "scan.h5"


def content(path):
    scan, _ = open_scan(path, ScanOptions())
    return repr(scan), scan.header, np.asarray(scan.sinograms).tobytes()


def test_a_damaged_scan_is_refused_or_reads_the_same(scan_file, tmp_path):
    whole, wanted, random, refused = (
        scan_file.read_bytes(),
        content(scan_file),
        np.random.default_rng(0),
        0,
    )
    for trial in range(200):
        damaged = np.frombuffer(whole, np.uint8).copy()
        damaged[random.integers(len(whole), size=3)] = random.integers(256, size=3)
        kept = random.integers(len(whole)) if trial % 10 == 0 else None
        (path := tmp_path / f"{trial}.h5").write_bytes(damaged[:kept].tobytes())
        refused += 1
        with suppress(InputError):
            assert content(path) == wanted
            refused -= 1
    assert refused > 50


def test_a_newer_format_asks_for_an_upgrade(scan_file):
    with h5py.File(scan_file, "r+") as file:
        file.attrs["format_version"] = 99
    with pytest.raises(InputError, match="upgrade ctrecon"):
        content(scan_file)
