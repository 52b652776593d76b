"""Where the APs stand, when no table says."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.core.registry import Function, Kind, registering


@dataclass(frozen=True)
class Area:
    """What a layout gets: a rectangle as (x, y) in metres, and how many to place in it."""

    corner_m: Floats
    size_m: Floats
    count: int
    rng: np.random.Generator


def layout(name: str) -> Callable[[Function], Function]:
    """Register `function(area)`, which returns positions, (count, 2)."""
    return registering(Kind.LAYOUT, name, ())


@layout("random")
def uniform(area: Area) -> Floats:
    """Uniform over the area."""
    return area.corner_m + area.size_m * area.rng.random((area.count, 2))


@layout("grid")
def grid(area: Area) -> Floats:
    """The centres of the cells of a near-square grid.

    Where the count is no product of two near factors, the last row has fewer and wider cells.
    """
    across, along = area.size_m.min(), area.size_m.max()
    ideal = max(math.sqrt(area.count * across / along), 1)
    whole = [n for n in range(1, int(ideal) + 1) if area.count % n == 0 and n >= 0.7 * ideal]
    rows = whole[-1] if whole else round(ideal)
    columns = -(-area.count // rows)
    row, column = np.divmod(np.arange(area.count), columns)
    cells = np.column_stack([(column + 0.5) / np.bincount(row)[row], (row + 0.5) / (row[-1] + 1)])
    return area.corner_m + area.size_m * (cells if area.size_m[0] == along else cells[:, ::-1])
