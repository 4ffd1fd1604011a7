"""Flat and dark fields that lie in files of their own."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.files.versions import reading
from ctrecon.io.scans.formats import npy, pictures, read_measurements
from ctrecon.io.scans.formats.view_names import PICTURE_SUFFIXES, pictures_in
from ctrecon.io.scans.sinograms import Sinograms
from ctrecon.series import Stack


def with_fields(found: Sinograms, flat: Path | None, dark: Path | None) -> Sinograms:
    """The scan as counts, with those files in the place of any flats of its own."""
    if dark:
        if found.darks:
            raise InputError("--dark does not apply to a file that has dark fields; leave it out")
        darks = _field(dark, found)
        found = replace(found, stack=_less(found.stack, darks), darks=darks)
        found = replace(found, flats=found.flats and _less(found.flats, darks))
    if flat:
        flats = _field(flat, found)
        found = replace(found, flats=_less(flats, found.darks) if found.darks else flats)
    return replace(found, holds_counts=True) if flat or dark else found


def _less(counts: Stack, darks: Stack) -> Stack:
    return counts.by_pixel(np.subtract, np.asarray(darks)[:, 0])


def _field(path: Path, scan: Sinograms) -> Stack:
    """The mean of a file's frames, which lie as the scan's views do, or one after another."""
    rows, _, detectors = scan.stack.shape
    frames = _frames(path, scan)
    if frames.ndim == 3 and frames.shape[2] == detectors and rows in frames.shape[:2]:
        is_by_row = frames.shape[0] == rows and not (scan.are_views and frames.shape[1] == rows)
        frames = frames.mean(axis=1 if is_by_row else 0, dtype=float)
    elif frames.ndim == 2 and frames.shape[1] == detectors and 1 in (rows, len(frames)):
        frames = frames.mean(axis=0, dtype=float)
    if frames.shape not in ((rows, detectors), (detectors,)):
        raise InputError(
            f"{path} has shape {frames.shape}; give frames of the scan's {rows} row(s) "
            f"and {detectors} columns"
        )
    return Stack.of(np.broadcast_to(frames, (rows, detectors))[:, None])


def _frames(path: Path, scan: Sinograms) -> np.ndarray:
    if path.is_dir() or path.suffix.lower() in PICTURE_SUFFIXES:
        if not (files := pictures_in(path) if path.is_dir() else [path]):
            raise InputError(f"{path} holds no TIFF or PNG picture")
        with reading(path, "pictures of one size"):
            return scan.upright(pictures.mean_of(files))
    if npy.holds(path):
        with reading(path, "a NumPy array of numbers"):
            frames = np.lib.format.open_memmap(path, mode="r").astype(np.float32, copy=False)
    else:
        own = read_measurements(path, allow_gaps=True)
        # A blank scan may be stored as a file's flats or as its views.
        counts, darks = own.flats or own.stack, own.darks or np.zeros(len(own.stack))
        frames = np.array([row + dark for row, dark in zip(counts, darks, strict=True)])
        if own.holds_counts or own.are_views:
            return frames.mean(axis=1)
        frames = frames[0] if len(frames) == 1 else frames
    return scan.upright(frames) if frames.ndim == 2 else frames
