"""Scores of one slice, on a fixed range so that they compare across slices and studies."""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from scipy import ndimage
from skimage.metrics import structural_similarity

from ctrecon.errors import InputError
from ctrecon.units import WINDOWS_HU

SCORED_HU = (-1000.0, 2000.0)
SSIM_WINDOW = 7
BODY_HU = -500
# A table's shell is thinner than this share of the image, and a limb is larger than this share of
# the largest part.
THIN_SHARE, LIMB_SHARE = 1 / 128, 0.15


class Scores(NamedTuple):
    psnr_db: float
    ssim: float
    rmse_hu: float

    def cells(self) -> dict[str, str]:
        psnr_db, ssim, rmse_hu = self
        return {"PSNR dB": f"{psnr_db:.2f}", "SSIM": f"{ssim:.4f}", "RMSE HU": f"{rmse_hu:.1f}"}


class SoftTissueScores(NamedTuple):
    """Inside the body, so that air does not flatter. Both are NaN for a slice without one."""

    body_rmse_hu: float
    soft_tissue_ssim: float

    def cells(self) -> dict[str, str]:
        rmse_hu, ssim = self
        return {"Body RMSE HU": f"{rmse_hu:.1f}", "Soft-tissue SSIM": f"{ssim:.3f}"}


Kind = TypeVar("Kind", Scores, SoftTissueScores)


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


def window_psnr_db(result_hu: np.ndarray, reference_hu: np.ndarray) -> float:
    """In the soft-tissue window and over its range, as papers on low dose give it."""
    low, high = WINDOWS_HU["soft tissue"]
    error = np.mean(
        np.diff(np.clip([result_hu, reference_hu], low, high), axis=0) ** 2, dtype=float
    )
    return 10 * math.log10((high - low) ** 2 / error) if error else math.inf


def body_mask(hu: np.ndarray) -> np.ndarray:
    """The large dense objects with their holes filled: lungs count, and the table does not."""
    steps = math.ceil(THIN_SHARE * min(hu.shape))
    labels, _ = ndimage.label(ndimage.binary_opening(hu > BODY_HU, iterations=steps))
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return ndimage.binary_fill_holes((sizes > LIMB_SHARE * sizes.max())[labels])


def soft_tissue_score(result_hu: np.ndarray, reference_hu: np.ndarray) -> SoftTissueScores:
    if not (body := body_mask(reference_hu)).any():
        return SoftTissueScores(math.nan, math.nan)
    pair, (low, high) = np.array([result_hu, reference_hu], float), WINDOWS_HU["soft tissue"]
    error = np.diff(pair.clip(*SCORED_HU), axis=0)[0]
    shown = pair.clip(low, high) - low
    similarity = structural_similarity(*shown, data_range=high - low, full=True)[1]
    return SoftTissueScores(math.sqrt(np.mean(error[body] ** 2)), float(similarity[body].mean()))


def mean_scores(scores: Sequence[Kind]) -> Kind:
    """Over the slices that have them."""
    known = [each for each in scores if not math.isnan(each[0])] or scores
    return type(scores[0])(*np.mean(known, axis=0).tolist())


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
