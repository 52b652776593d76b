"""Offsets between positions, and the area in which positions are drawn."""

from collections.abc import Sequence

import numpy as np

from cfpipe.core.arrays import Floats

DEFAULT_SIDE_M = 500.0
_EQUATOR_RADIUS_M = 6_378_137.0  # WGS 84
_ECCENTRICITY_SQUARED = 6.69437999014e-3


def offsets(origins: Floats, targets: Floats, period_m: float | None) -> Floats:
    """Each target minus each origin, (origin, target, 2): its nearest image, with wrap-around."""
    offset = targets[None] - origins[:, None]
    return offset - period_m * np.round(offset / period_m) if period_m else offset


def area_around(
    sites: Floats | None, side_m: float | None, box_m: Sequence[float] | None = None
) -> tuple[Floats, Floats]:
    """The corner and the size, as (x, y) in metres, of the area in which positions are drawn.

    Without given sites, it is a square with a corner at the origin. With them, it is a square of
    `side_m` about their centre, or by default their bounding box. `box_m` overrides both.
    """
    if box_m:
        return np.array(box_m[:2]), np.subtract(box_m[2:], box_m[:2])
    size = np.full(2, side_m or DEFAULT_SIDE_M)
    if sites is None:
        return np.zeros(2), size
    low, high = sites.min(axis=0), sites.max(axis=0)
    extent = high - low
    if side_m is None and extent.max() > 0:
        size = np.maximum(extent, extent.max() / len(sites))  # sites along a street have no width
    return (low + high - size) / 2, size


def project(degrees: Floats, origin: Floats) -> Floats:
    """From (longitude, latitude) to metres east and north, on the tangent plane at `origin`."""
    longitude, latitude = np.deg2rad(np.vstack([origin, degrees])).T
    radius = _EQUATOR_RADIUS_M / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    from_axis, turn = radius * np.cos(latitude), longitude - longitude[0]
    outward = from_axis * np.cos(turn) - from_axis[0]
    polar = radius * (1 - _ECCENTRICITY_SQUARED) * np.sin(latitude)
    north = (polar - polar[0]) * np.cos(latitude[0]) - outward * np.sin(latitude[0])
    return np.column_stack([from_axis * np.sin(turn), north])[1:]
