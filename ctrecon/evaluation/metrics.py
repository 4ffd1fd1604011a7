"""Scores of one slice, on a fixed range so that they compare across slices and studies."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from skimage.metrics import structural_similarity

from ctrecon.errors import InputError

SCORED_HU = (-1000.0, 2000.0)
SSIM_WINDOW = 7


class Scores(NamedTuple):
    psnr_db: float
    ssim: float
    rmse_hu: float


def score(result_hu: np.ndarray, reference_hu: np.ndarray) -> Scores:
    if min(result_hu.shape) < SSIM_WINDOW:
        raise InputError(f"SSIM needs slices of at least {SSIM_WINDOW} pixels a side")
    result, reference = (
        image.astype(float).clip(*SCORED_HU) for image in (result_hu, reference_hu)
    )
    span = SCORED_HU[1] - SCORED_HU[0]
    rmse = math.sqrt(np.mean((result - reference) ** 2))
    ssim = float(structural_similarity(result, reference, data_range=span))
    return Scores(20 * math.log10(span / rmse) if rmse else math.inf, ssim, rmse)


def mean_scores(scores: Sequence[Scores]) -> Scores:
    return Scores(*np.mean(scores, axis=0).tolist())


def own_range_scores(result_hu: np.ndarray, reference_hu: np.ndarray) -> dict[str, float]:
    """Only for comparison with the MCG paper, whose SSIM seems to use twice the range."""
    result, reference = result_hu.astype(float), reference_hu.astype(float)
    span, rmse = float(np.ptp(reference)), math.sqrt(np.mean((result - reference) ** 2))
    if not (span and rmse):
        return {}
    return {
        "own_range_psnr_db": 20 * math.log10(span / rmse),
        "own_range_ssim": float(structural_similarity(result, reference, data_range=2 * span)),
    }


def photo_scores(result: np.ndarray, reference: np.ndarray) -> dict[str, float]:
    """Of (channels, rows, columns), from 0 to 1."""
    error = np.mean((result.astype(float) - reference) ** 2)
    ssim = structural_similarity(result, reference, data_range=1, channel_axis=0)
    return {"psnr_db": -10 * math.log10(error) if error else math.inf, "ssim": float(ssim)}
