"""A damaged weights file, checkpoint or data set is refused, or reads as it did when whole."""

import h5py
import numpy as np
import pytest

from ctrecon import InputError
from ctrecon.io.models.checkpoint import read_checkpoint
from ctrecon.io.models.dataset import Split
from ctrecon.io.models.weights import checksum
from ctrecon.priors.prior import read_network

TRIALS = 200


def weights_of(path):
    network, card = read_network(path)
    return checksum(network.state_dict()), card


def checkpoint_of(path):
    state = read_checkpoint(path)
    moments = state["optimizers"][0]["state"].values()
    tensors = [state["network"], state["average"], *moments]
    return list(map(checksum, tensors)), state["progress"], state["fixed"]


def data_of(path):
    splits = [Split(path, name) for name in ("train", "val")]
    return [(s.table.tolist(), [s.image(i).tolist() for i in range(len(s))]) for s in splits]


def damaged_versions(whole):
    random = np.random.default_rng(0)
    used = np.flatnonzero(np.frombuffer(whole, np.uint8))  # most of a small HDF5 file is padding
    for trial, place in enumerate(random.choice(used, TRIALS)):
        flipped = bytes([whole[place] ^ 1 << random.integers(8)])
        patch = [flipped, flipped, random.bytes(4), bytes(64), b""][trial % 5]
        yield whole[:place] + patch + (whole[place + len(patch) :] if patch else b"")


@pytest.mark.parametrize(
    ("name", "read"),
    [
        ("run/last.safetensors", weights_of),
        ("run/checkpoint.pt", checkpoint_of),
        ("data.h5", data_of),
    ],
)
def test_seeded_damage(runs, name, read):
    runs.train("run", {"images": 4, "network": {"widths": [2], "blocks": 1}})
    path, refused = runs.folder / name, 0
    wanted = read(path)
    for trial, content in enumerate(damaged_versions(path.read_bytes())):
        copy = path.with_stem(str(trial))
        copy.write_bytes(content)
        try:
            assert read(copy) == wanted
        except InputError as error:
            assert "\n" not in str(error)
            refused += 1
        copy.unlink()
    assert refused > TRIALS / 2


@pytest.mark.parametrize(("old", "new"), [(b"[-1000.0,", b"[-1800.0,"), (b'"F32"', b'"I32"')])
def test_a_header_that_still_parses_is_refused(runs, old, new):
    path = runs.train("run", {"images": 4}).weights
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(InputError, match=r"checksum|real numbers"):
        read_network(path)


def test_a_changed_pixel_is_refused(runs):
    with h5py.File(runs.data) as file:
        start = file["train/pixels"].id.get_chunk_info(0).byte_offset
    content = bytearray(runs.data.read_bytes())
    content[start] ^= 1
    runs.data.write_bytes(content)
    with pytest.raises(InputError, match="damaged"):
        runs.train()
