"""Joseph's projector for slices, and its adjoint.

A position is an integer with 32 bits of fraction, so both directions use the very same weights.
Rays cross the image a band of lines at a time and a few views together, which keeps it in the
cache. In the adjoint each thread owns bands, and so needs no lock.
"""

from functools import partial
from typing import Any

import numpy as np
from torch import Tensor

from ctrecon.operators.kernels.compiling import inlined, kernel
from ctrecon.operators.kernels.lanes import folded, load, phases, store, twice, weights, zeros
from ctrecon.operators.kernels.sheets import (
    Lanes,
    blank,
    blank_sheets,
    from_sheets,
    groups,
    to_sheets,
)
from ctrecon.operators.kernels.threads import in_parts, thread_count

UNIT = 2.0**-31
VIEWS_TOGETHER = 4
VIEWS_A_TASK = 32


def project(x: Tensor, rays: np.ndarray) -> Tensor:
    y = blank(x, len(x), *rays.shape)
    for few, lanes in groups(x):
        sums = blank(x, *rays.shape, len(lanes))
        task = partial(_project, to_sheets(x[few], lanes), rays, sums.numpy(), lanes, _band(lanes))
        steps = rays.size * max(x.shape[1:])
        in_parts(task, len(rays), min(VIEWS_A_TASK, -(-len(rays) // thread_count(steps))), steps)
        y[few] = sums.permute(2, 0, 1)[: len(y[few])]
    return y


def back_project(y: Tensor, rays: np.ndarray, shape: tuple[int, int]) -> Tensor:
    x = blank(y, len(y), *shape)
    for few, lanes in groups(y):
        sums, sheets = blank(y, *rays.shape, len(lanes)), blank_sheets(x[few], lanes)
        sums.permute(2, 0, 1)[: len(y[few])] = y[few].detach()
        task = partial(_back_project, sheets, rays, sums.numpy(), lanes)
        steps = rays.size * max(shape)
        in_parts(task, max(shape), min(_band(lanes), -(-max(shape) // thread_count(steps))), steps)
        from_sheets(sheets, lanes, x[few])
    return x


def _band(lanes: Lanes) -> int:
    return max(32, 128 // len(lanes))


@inlined
def sum_along(sheets: np.ndarray, base: int, ray: Any, start: int, stop: int, lanes: Lanes) -> Any:
    step, count = ray.step, len(lanes)
    at = ray.at + step * start
    even = odd = twice(zeros(sheets, lanes))
    phase, turn = phases(~at, at, even), phases(-step, step, even)
    # Two sums, since each addition must wait for the last.
    for _ in range((stop - start) >> 1):
        even += load(sheets, base + (at >> 32) * count, even) * weights(phase, even)
        at, phase = at + step, phase + turn
        odd += load(sheets, base + (at >> 32) * count, odd) * weights(phase, odd)
        at, phase = at + step, phase + turn
    if (stop - start) & 1:
        even += load(sheets, base + (at >> 32) * count, even) * weights(phase, even)
    return folded(even + odd) * (ray.step_mm * np.float32(UNIT))


@inlined
def add_along(
    sheets: np.ndarray, base: int, ray: Any, start: int, stop: int, lanes: Lanes, value: Any
) -> None:
    step, pair = ray.step, twice(value * (ray.step_mm * np.float32(UNIT)))
    at = ray.at + step * start
    phase, turn = phases(~at, at, pair), phases(-step, step, pair)
    for _ in range(stop - start):
        index = base + (at >> 32) * len(lanes)
        store(sheets, index, load(sheets, index, pair) + pair * weights(phase, pair))
        at, phase = at + step, phase + turn


@kernel
def _project(
    sheets: np.ndarray,
    rays: np.ndarray,
    sums: np.ndarray,
    lanes: Lanes,
    band: int,
    first: int,
    last: int,
) -> None:
    for top in range(0, sheets.shape[2], band):
        for block in range(first, last, VIEWS_TOGETHER):
            for detector in range(rays.shape[1]):
                for view in range(block, min(block + VIEWS_TOGETHER, last)):
                    ray = rays[np.uintp(view), detector]
                    start, stop = max(ray.start, top), min(ray.stop, top + band)
                    if start < stop:
                        index = (view * rays.shape[1] + detector) * len(lanes)
                        part = sum_along(sheets, 0, ray, start, stop, lanes)
                        store(sums, index, load(sums, index, lanes) + part)


@kernel
def _back_project(
    sheets: np.ndarray, rays: np.ndarray, sums: np.ndarray, lanes: Lanes, top: int, bottom: int
) -> None:
    for block in range(0, len(rays), VIEWS_TOGETHER):
        for detector in range(rays.shape[1]):
            for view in range(block, min(block + VIEWS_TOGETHER, len(rays))):
                ray = rays[np.uintp(view), detector]
                start, stop = max(ray.start, top), min(ray.stop, bottom)
                if start < stop:
                    value = load(sums, (view * rays.shape[1] + detector) * len(lanes), lanes)
                    add_along(sheets, 0, ray, start, stop, lanes, value)
