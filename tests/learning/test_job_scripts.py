"""When the job scripts requeue. Shell functions stand in for Slurm's commands."""

import subprocess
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
    assert "--dependency=afterok:80:100:100:100:100" in jobs[-1]
    assert all("--partition=gpu" in job for job in jobs)
    files = [word for job in jobs for word in job if word.endswith((".toml", ".sbatch"))]
    assert all((root / file).exists() for file in files)
