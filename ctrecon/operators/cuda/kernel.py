"""Joseph's projector and its adjoint, for slices and for cones, as one Triton kernel.

A thread follows one ray. Neighbouring threads share a path in the plane and differ in their lane,
which is a slice or a cone's row. Images are (rows, columns, slices), so they touch neighbours.
"""

import triton
import triton.language as tl

SIZES = ["rows", "columns", "slices", "lanes", "views", "detectors", "bins"]


# One binary serves every size, so the one that passed its trial is the one that runs.
@triton.jit(do_not_specialize=SIZES)
def follow_rays(
    image: tl.tensor,
    sinogram: tl.tensor,
    of_rays: tl.tensor,
    of_views: tl.tensor,
    used: tl.tensor,
    slice_spacing_mm: tl.float32,
    rows: tl.int32,
    columns: tl.int32,
    slices: tl.int32,
    lanes: tl.int32,
    views: tl.int32,
    detectors: tl.int32,
    bins: tl.int32,
    CONE: tl.constexpr,
    ADJOINT: tl.constexpr,
    BLOCK: tl.constexpr,
) -> None:
    """The tables hold the fields of `Crossings` and `Depths`. The adjoint's image is of int64."""
    thread = tl.program_id(0).to(tl.int64) * BLOCK + tl.arange(0, BLOCK)
    ray, lane = thread // lanes, thread % lanes
    view = ray // detectors
    live = view < views
    measured = sinogram + lane * views * detectors + ray

    fields = of_rays + ray * (9 if CONE else 6)
    is_flat = tl.load(fields, live, 0.0) != 0
    first = tl.load(fields + 1, live, 0.0)
    slope = tl.load(fields + 2, live, 0.0)
    start = tl.load(fields + 3, live, 0.0).to(tl.int32)
    stop = tl.load(fields + 4, live, 0.0).to(tl.int32)
    step_mm = tl.load(fields + 5, live, 0.0)
    width = tl.where(is_flat, rows, columns)
    a_line = tl.where(is_flat, 1, columns).to(tl.int64) * slices
    a_pixel = tl.where(is_flat, columns, 1).to(tl.int64) * slices
    if CONE:
        entry = tl.load(fields + 6, live, 0.0)
        lines_a_bin = tl.load(fields + 7, live, 1.0)
        length_mm = tl.load(fields + 8, live, 1.0)
        fields = of_views + view * 5
        share = tl.load(fields, live, 0.0)
        share_a_bin = tl.load(fields + 1, live, 0.0)
        source = tl.load(fields + 2, live, 0.0)
        rise = tl.load(fields + 3, live, 0.0) + lane * tl.load(fields + 4, live, 0.0)
        tangent = rise * slice_spacing_mm / length_mm
        step_mm *= tl.sqrt(1 + tangent * tangent)
        stop = tl.where(tl.load(used + lane * views + view, live, 0.0) != 0, stop, 0)

    value = tl.load(measured, live, 0.0) * step_mm if ADJOINT else tl.zeros([BLOCK], tl.float32)
    # Older interpreters cannot take these as the bounds of a range.
    line, last = tl.min(tl.where(start < stop, start, rows + columns)), tl.max(stop)
    while line < last:
        across = first + slope * line
        left = tl.floor(across)
        if CONE:
            bin = tl.minimum(tl.maximum(tl.floor((line - entry) / lines_a_bin), 0.0), bins - 1.0)
            z = source + rise * (share + bin * share_a_bin)
            below = tl.floor(z)
        for corner in tl.static_range(4 if CONE else 2):
            pixel = left.to(tl.int32) + corner % 2
            weight = 1 - tl.abs(across - pixel)
            layer = lane
            if CONE:
                layer = below.to(tl.int32) + corner // 2
                weight *= 1 - tl.abs(z - layer)
            inside = (start <= line) & (line < stop) & (pixel >= 0) & (pixel < width)
            inside = inside & (layer >= 0) & (layer < slices)
            voxel = image + line * a_line + pixel * a_pixel + layer
            if ADJOINT:
                tl.atomic_add(voxel, (value * weight).to(tl.int64), inside, sem="relaxed")
            else:
                value += tl.load(voxel, inside, 0.0) * weight
        line += 1
    if not ADJOINT:
        tl.store(measured, value * step_mm, live)
