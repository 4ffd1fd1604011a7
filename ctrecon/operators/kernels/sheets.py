"""Images as the projector holds them, and the table of its rays.

Sheets are (groups of slices, the image and its transpose, lines, pixels with margins, slices of a
group). The slices of a group are the lanes of a vector, and the two pixels beside a crossing are
one load. Steep rays cross the lines of the image, and flat ones those of its transpose.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np
import torch
from torch import Tensor

from ctrecon.grids import ImageGrid
from ctrecon.operators.kernels.compiling import inlined, kernel
from ctrecon.operators.kernels.lanes import load, store, transpose, zeros
from ctrecon.operators.kernels.threads import in_parts
from ctrecon.operators.rays import Crossings

Lanes = tuple[int, ...]
"""Any tuple of that length: a length is part of a type, so it is known when compiling."""

# Zeros beside each line: one to interpolate towards, and one against rounding.
MARGIN = 2
# Each is compiled by itself, in a second or two. Double precision is for checks.
LANE_COUNTS = {torch.float32: (1, 2, 4, 8, 16), torch.float64: (4,)}
# Pixels of a row that are moved together.
RUN = (0,) * 16
CACHE_LINE = 64


def groups(batch: Tensor) -> Iterator[tuple[slice, Lanes]]:
    """Slices that go together, and their lanes."""
    counts = LANE_COUNTS[batch.dtype]
    for start in range(0, len(batch), counts[-1]):
        count = next((n for n in counts if n >= len(batch) - start), counts[-1])
        yield slice(start, start + count), (0,) * count


def ray_table(grid: ImageGrid, rays: Crossings, **more: np.ndarray) -> np.ndarray:
    """At line k a ray is `at + step * k` pixels into a group of sheets, in units of 2**-32."""
    lines, pitch = _sheet_shape(grid.shape)
    origin = (rays.is_flat * lines * pitch + MARGIN).astype(np.int64)
    fields = {
        "at": np.rint(rays.first * 2**32).astype(np.int64) + (origin << 32),
        "step": np.rint(rays.slope * 2**32).astype(np.int64) + (pitch << 32),
        "start": rays.start.astype(np.int16),
        "stop": rays.stop.astype(np.int16),
    }
    for name, values in dict(more, step_mm=rays.step_mm).items():
        fields[name] = values.astype(np.float32)
    return records(**fields)


def records(**fields: np.ndarray) -> np.ndarray:
    kinds = np.dtype([(name, values.dtype) for name, values in fields.items()], align=True)
    table = np.empty(np.broadcast_shapes(*(values.shape for values in fields.values())), kinds)
    for name, values in fields.items():
        table[name] = values
    return table


def blank(like: Tensor, *shape: int) -> Tensor:
    """Aligned zeros. NumPy asks for huge pages, which fill six times as fast as torch's."""
    memory = np.zeros(math.prod(shape) * like.itemsize + CACHE_LINE, np.uint8)
    aligned = memory[-memory.ctypes.data % CACHE_LINE :][: len(memory) - CACHE_LINE]
    return torch.from_numpy(aligned.view(f"f{like.itemsize}").reshape(shape))


def blank_sheets(images: Tensor, lanes: Lanes) -> np.ndarray:
    count = -(-len(images) // len(lanes))
    return blank(images, count, 2, *_sheet_shape(images.shape[1:]), len(lanes)).numpy()


def to_sheets(images: Tensor, lanes: Lanes) -> np.ndarray:
    sheets = blank_sheets(images, lanes)
    _exchange(images.detach().contiguous().numpy(), sheets, lanes, True)
    return sheets


def from_sheets(sheets: np.ndarray, lanes: Lanes, images: Tensor) -> None:
    """The adjoint of `to_sheets`."""
    _exchange(images.numpy(), sheets, lanes, False)


def _exchange(images: np.ndarray, sheets: np.ndarray, lanes: Lanes, inwards: bool) -> None:
    task = partial(_exchange_rows, images, sheets, lanes, inwards)
    in_parts(task, images.shape[1], 4 * len(RUN), images.size)


@kernel
def _exchange_rows(
    images: np.ndarray, sheets: np.ndarray, lanes: Lanes, inwards: bool, top: int, bottom: int
) -> None:
    slices, rows, columns = images.shape
    lines, pitch = sheets.shape[2:4]
    count, run = len(lanes), len(RUN)
    tile = np.zeros((count, run), images.dtype)
    for group in range(len(sheets)):
        present = min(count, slices - group * count)
        for left in range(0, columns, run):
            wide = min(run, columns - left)
            for row in range(top, bottom):
                pixel = (group * count * rows + row) * columns + left
                upright = ((2 * group * lines + row) * pitch + MARGIN + left) * count
                turned = (((2 * group + 1) * lines + left) * pitch + MARGIN + row) * count
                if inwards:
                    for lane in range(present):
                        _copy(images, pixel + lane * rows * columns, tile, lane * run, wide)
                    for lane in range(present, count):
                        store(tile, lane * run, zeros(tile, RUN))
                    transpose(tile, 0, lanes, RUN)
                    for step in range(wide):
                        values = load(tile, step * count, lanes)
                        store(sheets, upright + step * count, values)
                        store(sheets, turned + step * pitch * count, values)
                else:
                    for step in range(wide):
                        values = load(sheets, upright + step * count, lanes)
                        values += load(sheets, turned + step * pitch * count, lanes)
                        store(tile, step * count, values)
                    transpose(tile, 0, RUN, lanes)
                    for lane in range(present):
                        _copy(tile, lane * run, images, pixel + lane * rows * columns, wide)


@inlined
def _copy(source: np.ndarray, start: int, target: np.ndarray, place: int, count: int) -> None:
    if count == len(RUN):
        store(target, place, load(source, start, RUN))
    else:
        for step in range(count):
            store(target, place + step, load(source, start + step, (0,)))


def _sheet_shape(shape: tuple[int, ...]) -> tuple[int, int]:
    """Odd sides spread a column, and the groups of a pixel, over the sets of the cache."""
    return max(shape) | 1, (max(shape) + 2 * MARGIN) | 1
