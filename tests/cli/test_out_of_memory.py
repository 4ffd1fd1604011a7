"""Running out of memory is a user's error, and the message says what to lower."""

import errno
import re
import subprocess
import sys

import pytest
import torch
import typer

import ctrecon
from ctrecon.cli import TO_SAVE_MEMORY, app, main
from ctrecon.io.files.versions import reading
from tests.learning.runs import Runs

COMMANDS = typer.main.get_command(app).commands
# The cap is a margin over what is mapped after the imports, which differs between torch's builds.
CAPPED = """
import resource, sys
import ctrecon.workflows.reconstruct, ctrecon.workflows.train, torch
from ctrecon.cli import main
torch.set_num_threads(1)
with open("/proc/self/statm") as sizes:
    cap = int(sizes.read().split()[0]) * resource.getpagesize() + 2**29
resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
main()
"""


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces the cap")
@pytest.mark.parametrize(
    ("words", "option"),
    [
        ("reconstruct body --out x.npy --views 4 --set steps=10000000000 --device cpu", "steps"),
        ("simulate body --out x.h5 --views 4000 --size 4096", "--views"),
        (
            "train recipe.toml --data data.h5 --out x --set batch=2048 --set images=2048 "
            "--set data.patch=16 --set network.widths=[512] --device cpu",
            "machine.micro_batch",
        ),
    ],
    ids=["reconstruct", "simulate", "train"],
)
def test_under_a_memory_cap(body, tmp_path, words, option):
    Runs(tmp_path)
    command = [sys.executable, "-c", CAPPED, *words.split()]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (result.returncode, "Traceback" in result.stderr) == (2, False), result.stderr
    assert re.search(f"^error: main memory ran out; lower .*{option}", result.stderr, re.MULTILINE)
    assert not list(tmp_path.glob("x.*"))


@pytest.fixture
def limited(tmp_path, monkeypatch):
    """A Slurm job of 1 GB on a node with 100 free."""
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/meminfo").write_text("MemAvailable:   97656250 kB\nSwapFree:  0 kB\n")
    (tmp_path / "proc/self/cgroup").write_text("0::/job_7/step_0\n")
    (tmp_path / "groups/job_7/step_0").mkdir(parents=True)
    (tmp_path / "groups/job_7/step_0/memory.max").write_text("max\n")
    (tmp_path / "groups/job_7/memory.max").write_text("1000000000\n")
    monkeypatch.setattr("ctrecon.support.memory.PROCESSES", tmp_path / "proc")
    monkeypatch.setattr("ctrecon.support.memory.GROUPS", tmp_path / "groups")


@pytest.mark.parametrize(
    "words", ["reconstruct --views 2 --size 4096 --device cpu", "simulate --views 9000 --size 4096"]
)
def test_a_job_too_large_for_the_host_is_refused_before_it_starts(body, limited, run, words):
    code, _, message = run(*words.split(), body, "--out", body.with_name("x.h5"))
    assert (code, "of main memory, and has 1.0; lower --size" in message) == (2, True)
    assert not list(body.parent.glob("x.*"))


def raising(error):
    def command(*_, **__):
        raise error

    return command


@pytest.mark.parametrize(
    ("error", "where"),
    [
        (torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB"), "the GPU's"),
        (RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED"), "the GPU's"),
        (RuntimeError("MPS backend out of memory (MPS allocated: 9.00 GB)"), "the GPU's"),
        (RuntimeError("Caught MemoryError in DataLoader worker process 0."), "main"),
        (OSError(errno.ENOMEM, "Cannot allocate memory"), "main"),
        (MemoryError(), "main"),
    ],
)
def test_each_allocators_error_is_known(run, monkeypatch, error, where):
    monkeypatch.setattr(ctrecon, "sample", raising(error))
    code, _, message = run("sample", "--out", "x.png")
    assert code == 2
    assert message == f"error: {where} memory ran out; lower --size, --samples or --steps\n"


def test_a_reader_that_runs_out_does_not_only_blame_the_file(run, monkeypatch, tmp_path):
    def read(*_, **__):
        with reading(tmp_path, "an array"):
            raise MemoryError

    monkeypatch.setattr(ctrecon, "evaluate", read)
    assert "or memory ran out; score fewer --slices" in run("evaluate", "a.npy", "b.npy")[2]


def test_a_bug_keeps_its_traceback(monkeypatch):
    monkeypatch.setattr(ctrecon, "doctor", raising(RuntimeError("an illegal memory access")))
    with pytest.raises(RuntimeError, match="illegal"):
        main(["doctor"])


def test_every_command_names_options_that_it_has():
    assert set(COMMANDS) - set(TO_SAVE_MEMORY) == {"demo", "inspect", "doctor"}  # of a fixed size
    for name, cure in TO_SAVE_MEMORY.items():
        options = {
            word for each in COMMANDS[name].params for word in each.opts + each.secondary_opts
        }
        assert set(re.findall(r"--[\w-]+", cure)) <= options
