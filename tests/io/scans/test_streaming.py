"""A long scan's files are read once, however many tiles share their views."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest

from ctrecon.intake.sources import open_scan
from ctrecon.io.files import hdf5
from ctrecon.io.scans.formats import ct_pd_files
from ctrecon.io.scans.scan_file import read_scan, write_scan
from ctrecon.options.scan import ScanOptions
from ctrecon.series import Stack
from ctrecon.solvers.table import Solver
from ctrecon.support.devices import choose_device
from ctrecon.volumes import tiles
from ctrecon.volumes.resuming import InMemory, solve_into
from ctrecon.volumes.solving import TileSolver
from tests import ct_pd

VIEWS, A_TURN = 96, 12


@pytest.fixture(scope="module", params=[20.0, -20.0])
def folder(tmp_path_factory, request):
    folder = tmp_path_factory.mktemp("views")
    phi, z = ct_pd.helix(VIEWS, A_TURN, request.param)
    lines = ct_pd.project_spheres([((0, 0, z.mean()), 90, 0.02)], phi, z)
    ct_pd.write_ct_pd(folder, lines, phi, z, photons=1e5)
    return folder


@pytest.fixture(autouse=True)
def shallow_tiles(monkeypatch):
    monkeypatch.setattr(tiles, "MAX_CROSSED_SLICES", 6)


def counting(monkeypatch, owner, name, key):
    counts, real = Counter(), getattr(owner, name)

    def counted(*given, **named):
        counts[key(*given)] += 1
        return real(*given, **named)

    monkeypatch.setattr(owner, name, counted)
    return counts


def solve(scan):
    parts = tiles.tiles_of(scan)
    assert sum(len(tile.views) for tile in parts) > 1.5 * VIEWS
    job = TileSolver(scan, Solver.choose("fbp", "default", {}), None, choose_device("cpu"))
    solve_into(InMemory(), job, parts, None)


def test_few_headers_are_parsed_and_each_view_is_read_once(folder, monkeypatch):
    parses = counting(monkeypatch, ct_pd_files, "parse", lambda entry: entry.name)
    scan = open_scan(folder, ScanOptions())[0]
    assert len(parses) < VIEWS / 4
    opens = counting(monkeypatch, np, "fromfile", lambda path, *_: path)
    solve(scan)
    assert len(opens) > 0.9 * VIEWS and set(opens.values()) == {1}


def test_a_scan_file_is_opened_once_for_its_views(folder, tmp_path, monkeypatch):
    write_scan(open_scan(folder, ScanOptions())[0], tmp_path / "scan.h5")
    scan = read_scan(tmp_path / "scan.h5")
    opens = counting(monkeypatch, hdf5, "_opened", lambda path: path)
    reads = counting(monkeypatch, hdf5, "read_plane", lambda _, view: view)
    solve(scan)
    assert opens.total() == 1
    assert len(reads) > 0.9 * VIEWS and set(reads.values()) == {1}


@pytest.mark.parametrize("shard", [np.s_[:], np.s_[1::2], np.s_[::4]])
def test_the_rays_that_are_kept_are_the_tiles_own(folder, shard):
    scan = open_scan(folder, ScanOptions())[0]
    numbered = np.arange(np.prod(scan.sinograms.shape), dtype=np.float32)
    scan = replace(scan, sinograms=Stack.of(numbered.reshape(scan.sinograms.shape)))
    read = tiles.TileReader(scan, parts := tiles.tiles_of(scan)[shard])
    for tile in parts:
        np.testing.assert_array_equal(read(tile), tile.part_of(scan).sinograms)
