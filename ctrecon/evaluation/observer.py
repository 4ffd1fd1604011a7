"""A channelised Hotelling observer, which looks for a known disc at a known place."""

import math

import numpy as np
from scipy import special

from ctrecon.grids import ImageGrid

CHANNELS = 5
# Of the disc's diameter. Beyond their reach, in widths, all five channels are as good as zero.
WIDTH_SHARE, REACH = 2 / 3, 2.6


def channel_responses(
    image: np.ndarray, grid: ImageGrid, centre: np.ndarray, diameter_mm: float
) -> np.ndarray:
    """Of Laguerre-Gauss channels (Gallas and Barrett 2003), about a fractional (row, column)."""
    width, spacings = WIDTH_SHARE * diameter_mm, (grid.row_spacing_mm, grid.column_spacing_mm)
    y, x = (
        (np.arange(count) - middle) * spacing / width
        for count, middle, spacing in zip(grid.shape, centre, spacings, strict=True)
    )
    rows, columns = np.abs(y) < REACH, np.abs(x) < REACH
    phase = math.pi * (y[rows, None] ** 2 + x[columns] ** 2)
    channels = np.exp(-phase) * special.eval_laguerre(np.arange(CHANNELS)[:, None, None], 2 * phase)
    # As integrals, so that pixels of any size give the same.
    return (channels * image[np.ix_(rows, columns)]).sum(axis=(1, 2)) * math.prod(spacings)


def wins_by_patient(absent: np.ndarray, present: np.ndarray, patients: np.ndarray) -> np.ndarray:
    """How often a site with the disc, of the row's patient, outranks one without, of the column's.

    The responses are (sites, channels), and `patients` counts from 0. Each patient is rated by a
    template that was trained on the others.
    """
    ratings = np.zeros((2, len(patients)))
    for patient in np.unique(patients):
        own = patients == patient
        without, with_disc = absent[~own], present[~own]
        scatter = sum(np.cov(each.T, bias=True) for each in (without, with_disc)) / 2
        change = with_disc.mean(axis=0) - without.mean(axis=0)
        template = np.linalg.pinv(scatter, hermitian=True) @ change
        middle = without.mean(axis=0) + change / 2
        ratings[:, own] = (np.stack([absent[own], present[own]]) - middle) @ template
    wins = (1 + np.sign(ratings[1][:, None] - ratings[0])) / 2
    members = np.eye(patients.max() + 1)[patients]
    return members.T @ wins @ members


def areas_under_curve(wins: np.ndarray, sites: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """For each row of `draws`, which says how often each patient counts. `sites` counts theirs."""
    pairs = (draws @ sites) ** 2
    return np.einsum("dp,pq,dq->d", draws, wins, draws) / np.where(pairs, pairs, np.nan)
