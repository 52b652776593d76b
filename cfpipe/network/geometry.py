"""Where APs and UEs stand, and the offsets between them."""

from dataclasses import dataclass

import numpy as np

from cfpipe.arrays import Floats

DEFAULT_SIDE_M = 500.0


@dataclass(frozen=True)
class Area:
    """A rectangle in metres, by its (x, y) corner and size. It may wrap around like a torus."""

    corner_m: Floats
    size_m: Floats
    wraps: bool

    def draw(self, count: int, rng: np.random.Generator) -> Floats:
        """Uniform positions, (count, 2). A larger count keeps the earlier ones."""
        return self.corner_m + self.size_m * rng.random((count, 2))

    def offsets(self, origins: Floats, targets: Floats) -> Floats:
        """Each target minus the nearest image of each origin, (origin, target, 2)."""
        offset = targets[None] - origins[:, None]
        return offset - self.size_m * np.round(offset / self.size_m) if self.wraps else offset


def area_around(sites: Floats | None, side_m: float | None, wraps: bool) -> Area:
    """The area in which positions are drawn.

    Without given sites, it is a square with a corner at the origin. With them, it is a square of
    `side_m` about their centre, or by default their bounding box.
    """
    if sites is None:
        return Area(np.zeros(2), np.full(2, side_m or DEFAULT_SIDE_M), wraps)
    low, high = sites.min(axis=0), sites.max(axis=0)
    extent = high - low
    if side_m is not None or extent.max() == 0:
        size = np.full(2, side_m or DEFAULT_SIDE_M)
    else:  # Sites along a street have no width: give them one spacing.
        size = np.maximum(extent, extent.max() / max(len(sites) - 1, 1))
    return Area((low + high - size) / 2, size, wraps)
