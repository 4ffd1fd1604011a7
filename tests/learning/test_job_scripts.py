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
