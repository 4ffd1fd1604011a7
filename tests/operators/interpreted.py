"""Tests in Triton's interpreter. It is chosen on import, so test_triton.py runs them apart."""

import pytest
import torch

from ctrecon.operators.cuda import trial
from ctrecon.operators.cuda.projector import Projector
from tests.operators.small_scans import SCANS, check_against_the_cpu

CPU = torch.device("cpu")


@pytest.mark.parametrize("name", SCANS)
def test_it_gives_what_the_cpu_kernel_gives(name):
    check_against_the_cpu(
        name,
        lambda operator, x: operator._triton(x).forward(x),
        lambda operator, y: operator._triton(y).adjoint(y),
    )


def test_the_adjoint_keeps_zeros_and_nan_each_to_its_slice():
    operator = SCANS["parallel"][0]()
    y = torch.zeros(3, *operator.measurement_shape)
    y[1, 2, 4], y[2, 0, 4] = torch.nan, 1
    x = operator._triton(y).adjoint(y)
    assert not x[0].any() and x[1].isnan().any()
    torch.testing.assert_close(x[2], operator.T(y[2]))


@pytest.mark.parametrize("cone", [False, True])
def test_it_passes_its_trial(cone):
    assert trial.fault.__wrapped__(CPU, cone) == ""


@pytest.mark.parametrize(
    ("method", "factor", "words"),
    [("forward", 1.001, "projection differs"), ("adjoint", torch.nan, "adjoint differs")],
)
def test_a_wrong_result_fails_the_trial(monkeypatch, method, factor, words):
    right = getattr(Projector, method)
    monkeypatch.setattr(Projector, method, lambda self, batch: right(self, batch) * factor)
    assert words in trial.fault.__wrapped__(CPU, False)
