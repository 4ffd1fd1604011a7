from dataclasses import dataclass

from ctrecon.geometry import ImageGrid


@dataclass(frozen=True)
class Region(ImageGrid):
    """Pixels whose middle is at (x, y) from the axis of rotation, and not on it."""

    center_mm: tuple[float, float] = (0.0, 0.0)


def center_of(grid: ImageGrid) -> tuple[float, float]:
    return grid.center_mm if isinstance(grid, Region) else (0.0, 0.0)
