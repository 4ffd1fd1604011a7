"""The job scripts. Shell functions stand in for Slurm's commands; torchrun is real."""

import os
import signal
import socket
import subprocess
import sys
import time
from pathlib import Path

import pytest

HELPER = Path(__file__).parents[2] / "training" / "slurm.sh"


def end_job(statuses, state="RUNNING", variables=""):
    script = f"""
        SLURM_JOB_ID=7 {variables}
        squeue() {{ echo {state}; }}
        scontrol() {{ echo "$@"; }}
        source "{HELPER}"
        finish "$(outcome {statuses})"
    """
    result = subprocess.run(["bash", "-c", script], capture_output=True, text=True, env={})
    return result.returncode, result.stdout.strip()


@pytest.mark.parametrize(
    ("statuses", "ending"),
    [
        ("0 0 0", (0, "")),
        ("1 0 143", (0, "")),
        ("1 143 0", (0, "")),
        ("1 75 75", (75, "requeue 7")),
        ("1 143 75", (75, "requeue 7")),
        ("143", (143, "requeue 7")),
        ("1 75 2", (2, "")),
        ("1 137 75", (137, "")),
        ("1", (1, "")),
    ],
)
def test_only_a_stop_requeues(statuses, ending):
    assert end_job(statuses) == ending


def test_a_cancelled_job_stays_cancelled():
    assert end_job("1 75 75", state="COMPLETING") == (75, "")


def test_an_array_task_requeues_itself_alone():
    variables = "SLURM_ARRAY_JOB_ID=7 SLURM_ARRAY_TASK_ID=3"
    assert end_job("143", variables=variables) == (143, "requeue 7_3")


def test_the_full_size_benchmark_waits_for_its_five_trainings():
    script = """
        sbatch() { echo "$@" >&2; echo "$(($# * 10));cluster"; }
        source benchmarks/full-size.sh aapm.h5 out --partition=gpu
    """
    root = HELPER.parents[1]
    result = subprocess.run(["bash", "-c", script], capture_output=True, text=True, cwd=root)
    jobs = [line.split() for line in result.stderr.splitlines()]
    assert (result.returncode, len(jobs)) == (0, 6)
    assert "--dependency=afterok:120:100:100:100:100" in jobs[-1]
    assert all("--partition=gpu" in job for job in jobs)
    files = [word for job in jobs for word in job if word.endswith((".toml", ".sbatch"))]
    assert all((root / file).exists() for file in files)


# One task a node, each in the background so that its process can be signalled.
SLURM = """
    srun() {
        local node task tasks=() worst=0
        for ((node = 0; node < SLURM_JOB_NUM_NODES; node++)); do
            SLURM_NODEID=$node "${@:3}" &
            tasks+=($!)
        done
        echo "${tasks[@]}" >tasks
        for task in "${tasks[@]}"; do wait "$task" || worst=$?; done
        return "$worst"
    }
    squeue() { echo RUNNING; }
    scontrol() { echo "$@"; }
    source "$0"
"""
# Says how it was started. When it is to be stopped, it saves on a signal as training does.
CTRECON = """#!/bin/bash
trap 'touch "saved-$RANK"; exit 75' TERM
echo "$MASTER_ADDR $WORLD_SIZE $*" >"started-$RANK"
while [[ $STOP ]] && ((SECONDS < 60)); do sleep 0.1; done
"""


@pytest.fixture
def submit(tmp_path):
    """Start a job script in `tmp_path`, with a stand-in for `ctrecon`."""
    (tmp_path / "training").symlink_to(HELPER.parent)
    (tmp_path / "ctrecon").write_text(CTRECON)
    (tmp_path / "ctrecon").chmod(0o755)
    path = os.pathsep.join([str(tmp_path), str(Path(sys.executable).parent), os.environ["PATH"]])

    def submit(script, *words, nodes=1, **variables):
        job = {"SLURM_JOB_ID": "7", "SLURM_JOB_NUM_NODES": str(nodes), "RANKS_PER_NODE": "1"}
        command = ["bash", "-c", SLURM, f"training/{script}.sbatch", *words]
        environment = {"PATH": path, **job, **variables}
        return subprocess.Popen(command, cwd=tmp_path, env=environment, stdout=subprocess.PIPE)

    return submit


@pytest.mark.parametrize(("gpus", "device"), [("0", "--device=cuda "), ("", "")])
def test_an_array_task_asks_for_cuda_if_it_holds_a_gpu(submit, tmp_path, gpus, device):
    array = {"SLURM_ARRAY_TASK_ID": "1", "SLURM_ARRAY_TASK_COUNT": "4"}
    submit("array", "reconstruct", "scan.h5", SLURM_JOB_GPUS=gpus, **array).communicate()
    started = (tmp_path / "started-").read_text().strip()
    assert started == f"reconstruct {device}scan.h5 --shard 1/4"


def test_the_ranks_of_two_nodes_meet_at_master_addr(submit, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as probe:
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(probe.getsockname()[1])}
    job = submit("multi-node", "recipe.toml", nodes=2, SLURM_JOB_GPUS="0,1", **meeting)
    assert (job.communicate()[0], job.returncode) == (b"", 0)
    for rank in range(2):
        started = (tmp_path / f"started-{rank}").read_text()
        assert started == "127.0.0.1 2 train --device=cuda recipe.toml\n"


def test_slurms_warning_reaches_the_ranks_and_requeues(submit, tmp_path):
    job = submit("one-node", "recipe.toml", STOP="yes")
    while job.poll() is None and not (tmp_path / "started-0").exists():
        time.sleep(0.1)
    os.kill(int((tmp_path / "tasks").read_text()), signal.SIGUSR1)
    assert (job.communicate()[0], job.returncode) == (b"requeue 7\n", 75)
    assert (tmp_path / "saved-0").exists()
    assert (tmp_path / "started-0").read_text() == "127.0.0.1 1 train recipe.toml\n"
