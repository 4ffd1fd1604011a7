"""Runs of neighbouring slices in a data set."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ctrecon.io.models.dataset import Split

EVEN_GAPS_MM, WIDEST_GAP_MM = 0.1, 5.5


def slabs_of(split: Split, depth: int, stride: int) -> np.ndarray:
    """The indices, as (slabs, depth), of all evenly spaced runs within one patient's series."""
    span = (depth - 1) * stride + 1
    if span > len(split):
        return np.empty((0, depth), int)
    slabs = sliding_window_view(np.arange(len(split)), span)[:, ::stride]
    kinds = split.table[["rows", "columns", "row_spacing_mm", "patient"]][slabs]
    gaps = np.diff(split.heights_mm[slabs], axis=1)
    is_near = (np.abs(gaps[:, 0]) > EVEN_GAPS_MM) & (np.abs(gaps[:, 0]) < WIDEST_GAP_MM)
    is_even = np.ptp(gaps, axis=1) < EVEN_GAPS_MM
    return slabs[is_near & is_even & (kinds == kinds[:, :1]).all(axis=1)]
