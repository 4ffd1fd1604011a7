"""Every command that writes, on NFS and on file systems that have no `flock`."""

import errno
import fcntl
import os
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import ctrecon
from ctrecon import InputError
from ctrecon.io.files import locks
from ctrecon.io.files.outputs import locked
from ctrecon.io.files.partial import Partial, Shard
from tests.learning.runs import Runs

pytestmark = pytest.mark.skipif(not Path("/proc/self/fd").is_dir(), reason="needs Linux's /proc")

FBP = "reconstruct body --views 8 --method fbp"
SUITE = 'title = "t"\nscans.few.views = 8\nrows = [{ label = "FBP", method = "fbp" }]'
TRAIN = "train recipe.toml --data data.h5 --device cpu --set network.widths=[4] --set images=8"
# Each makes `x`, or a name that starts so, and then replaces it or goes on from it.
COMMANDS = {
    "reconstruct": [f"{FBP} --out x", f"{FBP} --out x --overwrite"],
    "shards": [f"{FBP} --out x.nii --shard 0/2", f"{FBP} --out x.nii --shard 1/2"],
    "all series": [f"{FBP} --all-series --out x.h5", f"{FBP} --all-series --out x.h5 --overwrite"],
    "deviation": [
        "reconstruct body --views 8 --slices 0 --set steps=2 --samples 2 --out x",
        f"{FBP} --out x --overwrite",
    ],
    "simulate": ["simulate body --views 8 --out x.h5 --overwrite"] * 2,
    "prepare": ["prepare body --out x.h5 --overwrite"] * 2,
    "sample": ["sample --size 16 --samples 1 --steps 25 --out x.png --overwrite"],
    "restore": ["restore inpaint photo.png --mask box --set steps=2 --out x.png"],
    "benchmark": ["benchmark suite.toml --data body --out x"],
    "train": [f"{TRAIN} --out x", f"{TRAIN} --out x"],
    "demo": ["demo --out x"],
}


def is_open(status):
    for descriptor in Path("/proc/self/fd").iterdir():
        with suppress(OSError):
            if os.path.samestat(descriptor.stat(), status):
                return True
    return False


@pytest.fixture
def nfs(monkeypatch):
    """Unlinking an open file renames it to .nfsXXXX, which is busy until its last close."""
    unlink, rmdir, kept = os.unlink, os.rmdir, []

    def settle():
        for folder, name in list(kept):
            if not is_open(os.stat(name, dir_fd=folder)):
                unlink(name, dir_fd=folder)
                kept.remove((folder, name))
                os.close(folder)

    def nfs_unlink(path, *, dir_fd=None):
        path, status = Path(path), os.lstat(path, dir_fd=dir_fd)
        if not is_open(status):
            return settle() if path.name.startswith(".nfs") else unlink(path, dir_fd=dir_fd)
        if path.name.startswith(".nfs"):
            raise OSError(errno.EBUSY, os.strerror(errno.EBUSY), path)
        folder, name = os.open(path.parent, os.O_RDONLY, dir_fd=dir_fd), f".nfs{status.st_ino:x}"
        os.rename(path.name, name, src_dir_fd=folder, dst_dir_fd=folder)
        kept.append((folder, name))

    def nfs_rmdir(path, *, dir_fd=None):
        settle()
        rmdir(path, dir_fd=dir_fd)

    monkeypatch.setattr(os, "unlink", nfs_unlink)  # which rmtree and pathlib call too
    monkeypatch.setattr(os, "rmdir", nfs_rmdir)
    return settle


def refuse_flock(monkeypatch, code=errno.ENOLCK):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)


def hidden(folder):
    return [path for pattern in (".*", "*.partial") for path in folder.rglob(pattern)]


@pytest.mark.parametrize("flock", [True, False], ids=["flock", "no flock"])
@pytest.mark.parametrize("name", COMMANDS)
def test_each_command_ends_well_and_leaves_only_its_output(
    body, tmp_path, run, monkeypatch, nfs, name, flock
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("ctrecon.workflows.demo.SIZE", 16)
    monkeypatch.setattr("ctrecon.evaluation.reports.ct_report.SHOWN_WINDOWS", ())
    Runs(tmp_path)
    Path("suite.toml").write_text(SUITE)
    Image.new("RGB", (16, 16)).save("photo.png")
    if not flock:
        refuse_flock(monkeypatch)
    for command in COMMANDS[name]:
        code, _, message = run(*command.split())
        assert code == 0, message
    nfs()
    assert hidden(tmp_path) == [tmp_path / ".x.options"] * (name == "all series")
    assert len(list(tmp_path.glob("x*"))) == 1


def test_an_interruption_before_the_first_piece_leaves_nothing(body, tmp_path, nfs):
    def stop(done, total):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ctrecon.reconstruct(body, out=tmp_path / "x", views=8, method="fbp", progress=stop)
    nfs()
    assert list(tmp_path.iterdir()) == [body]


def test_the_last_shard_clears_up_while_an_earlier_one_is_still_leaving(tmp_path, nfs):
    first, last = (Partial(tmp_path / "x", "job", Shard(index, 2)) for index in range(2))
    with first.joined(lambda: None), last.joined(lambda: None):
        with first.finishing({0: "a"}) as pieces:
            assert pieces is None
        with last.finishing({1: "b"}) as pieces:
            assert pieces == ["a", "b"]
    nfs()
    assert list(tmp_path.iterdir()) == []


def test_an_output_that_a_viewer_has_open_is_replaced(body, tmp_path, nfs):
    def slices_after_writing(slices):
        options = {"views": 8, "method": "fbp", "slices": slices, "overwrite": True}
        ctrecon.reconstruct(body, out=tmp_path / "x", **options)
        return len(list((tmp_path / "x").iterdir()))

    slices_after_writing(":1")
    with next((tmp_path / "x").iterdir()).open("rb"):
        assert (slices_after_writing(":2"), slices_after_writing(":3")) == (2, 3)
    assert slices_after_writing(":4") == 4
    nfs()
    assert hidden(tmp_path) == []


def test_a_lock_file_that_its_last_holder_removed_is_no_lock(tmp_path, monkeypatch, nfs):
    def late(file, operation, flock=fcntl.flock):
        if (tmp_path / ".x.lock").exists():
            monkeypatch.setattr(fcntl, "flock", flock)
            (tmp_path / ".x.lock").unlink()
        flock(file, operation)

    monkeypatch.setattr(fcntl, "flock", late)
    with locked(tmp_path / "x"), pytest.raises(InputError, match="another run"):
        locked(tmp_path / "x").__enter__()


@pytest.mark.parametrize(("code", "shard"), [(errno.ENOSYS, (0, 1)), (errno.EOPNOTSUPP, (0, 2))])
def test_without_flock_two_runs_still_cannot_write_one_output(tmp_path, monkeypatch, code, shard):
    refuse_flock(monkeypatch, code)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.5)
    first, second = (Partial(tmp_path / "x", job, Shard(*shard)) for job in "ab")
    with first.joined(lambda: None), pytest.raises(InputError, match="another run"):
        second.joined(lambda: None).__enter__()


def test_without_flock_the_claim_of_a_killed_run_ends(tmp_path, monkeypatch):
    refuse_flock(monkeypatch)
    monkeypatch.setattr(locks, "LEASE_SECONDS", 1.0)
    path = tmp_path / ".x.lock"
    with locked(tmp_path / "x"):
        claim = path.read_bytes()
    path.write_bytes(claim)  # its process lives, as one on another node would seem to
    with locked(tmp_path / "x"):
        assert path.read_bytes() != claim


def test_pieces_hold_their_arrays_alone_under_numpy_2_0(tmp_path, monkeypatch):
    def savez(file, **arrays):  # before 2.2, every keyword names an array
        np.savez_compressed(file, **{f"{name}_": array for name, array in arrays.items()})

    monkeypatch.setattr(np, "savez", savez)
    partial = Partial(tmp_path / "x", "job", Shard())
    partial.save("piece", {"images": np.ones(2)})
    assert list(partial.load("piece")) == ["images_"]


def test_a_piece_with_numpy_2_0s_stray_array_is_still_used(tmp_path):
    partial = Partial(tmp_path / "x", "job", Shard())
    partial.save("piece", {"images": np.ones(2)})
    with zipfile.ZipFile(partial.folder / "piece.npz", "a") as piece:
        piece.writestr("allow_pickle.npy", piece.read("images.npy"))
    assert list(partial.load("piece")) == ["images"]
