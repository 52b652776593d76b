"""Placing APs and UEs outdoors in a scene, by rays cast from above and sideways."""

import numpy as np

from cfpipe.core.arrays import Bools, Floats
from cfpipe.core.errors import InputError
from cfpipe.network.layout import Area, uniform
from cfpipe.network.tracer import Tracer

_DOWN, _UP = (0.0, 0.0, -1.0), (0.0, 0.0, 1.0)
_AROUND = [(np.cos(angle), np.sin(angle), 0.0) for angle in 0.1 + np.arange(4) * np.pi / 2]
_BELOW_M = 0.5
_BATCH, _MAX_BATCHES = 1024, 400
_PIXELS = 320


def _at(places: Floats, z: Floats | float) -> Floats:
    return np.column_stack([places, np.broadcast_to(z, len(places))])


def surface(tracer: Tracer, places: Floats) -> Floats:
    """The height of the topmost thing at each (x, y), or zero where there is nothing."""
    sky = 1.0 if tracer.bounds is None else tracer.bounds[1, 2] + 1
    return np.nan_to_num(sky - tracer.cast(_at(places, sky), _DOWN)[0], neginf=0).round(3)


def _walled(tracer: Tracer, points: Floats) -> Bools:
    hits = [tracer.cast(points, direction) for direction in _AROUND]
    return np.all([np.isfinite(far) & (np.abs(tilt) < 0.1) for far, tilt in hits], axis=0)


def outdoors(tracer: Tracer, places: Floats) -> Bools:
    """Whether the topmost thing is the ground: nothing lies under it, and no walls around."""
    under = _at(places, surface(tracer, places) - _BELOW_M)
    return np.isinf(tracer.cast(under, _DOWN)[0]) & ~_walled(tracer, under)


def ground(tracer: Tracer, places: Floats) -> Floats:
    """The height of the lowest thing at each (x, y)."""
    depth = -1.0 if tracer.bounds is None else tracer.bounds[0, 2] - 1
    lowest = np.nan_to_num(depth + tracer.cast(_at(places, depth), _UP)[0], posinf=0).round(3)
    return np.where(outdoors(tracer, places), surface(tracer, places), lowest)


def indoors(tracer: Tracer, points: Floats) -> Bools:
    """Whether each (x, y, z) has a roof above it, and a wall or a roof on every side."""
    blocked = [np.isfinite(tracer.cast(points, direction)[0]) for direction in (_UP, *_AROUND)]
    return np.all(blocked, axis=0)


def underground(tracer: Tracer, points: Floats) -> Bools:
    """Whether each (x, y, z) is below the lowest thing there."""
    covered = np.isfinite(tracer.cast(points, _UP)[0])
    return covered & (points[:, 2] < ground(tracer, points[:, :2]))


def has_y_up(tracer: Tracer) -> bool:
    """Whether the scene's ground faces y, and not z, as many 3-D programs export it.

    A ground stops all the rays that come at the scene's box from its side. A closed room stops them
    from every side, but is lower than it is wide.
    """
    if (bounds := tracer.bounds) is None:
        return False
    inside = bounds[0] + np.random.default_rng(0).random((_BATCH, 3)) * (bounds[1] - bounds[0])
    stopped = []
    for axis, direction in (1, (0.0, -1.0, 0.0)), (2, _DOWN):
        outside = inside.copy()
        outside[:, axis] = bounds[1, axis] + 1
        stopped.append(np.isfinite(tracer.cast(outside, direction)[0]).mean())
    x, y, z = bounds[1] - bounds[0]
    return bool(stopped[0] > max(stopped[1] + 0.1, 0.7) or stopped[0] > 0.95 and 2 * y < min(x, z))


def draw_outdoors(tracer: Tracer, area: Area) -> Floats:
    """Uniform over the area's open ground. More places leave the earlier ones as they were."""
    found = np.empty((0, 2))
    for _ in range(_MAX_BATCHES):
        if len(found) >= area.count:
            return found[: area.count]
        places = uniform(Area(area.corner_m, area.size_m, _BATCH, area.rng))
        found = np.vstack([found, places[outdoors(tracer, places)]])
        if not len(found):
            break
    raise InputError("network.area_m: has too little open ground; move it, or give position tables")


def nearest_outdoors(tracer: Tracer, places: Floats, area: Area) -> Floats:
    """The same places, with each that is not on open ground moved to some nearby."""
    spare = draw_outdoors(tracer, Area(area.corner_m, area.size_m, 8 * _BATCH, area.rng))
    nearest = [np.linalg.norm(spare - place, axis=1).argmin() for place in places]
    return np.where(outdoors(tracer, places)[:, None], places, spare[nearest])


def roofs(tracer: Tracer, low: Floats, high: Floats) -> tuple[Floats, Floats, Bools]:
    """For a map: x, y, and whether a building stands at each (y, x)."""
    x, y = np.linspace(low, high, _PIXELS).T
    places = np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
    return x, y, ~outdoors(tracer, places).reshape(_PIXELS, _PIXELS)
