"""A map of one network, with the links of the heuristic association and of a sparse scheme."""

import numpy as np

from cfpipe.core.arrays import Bools, Floats
from cfpipe.network.geometry import offsets
from cfpipe.report.chart import COLOURS, Chart, Panel, Series
from cfpipe.report.results import PointResults
from cfpipe.report.styles import describe, sizes


def network_map(name: str, point: PointResults) -> Chart:
    """The first setup. Without positions, the links are shown as a matrix."""
    topology, weights, keys = point.stores["topology"], point.stores["weights"], point.model.network
    aps, ues, serves = (
        topology.read((variable, None), 0, 1)[0]
        for variable in ("ap_position_m", "ue_position_m", "serves")
    )
    associations = {"Heuristic association": serves}
    for entry in point.entries.values():
        if "lam" in entry.axes and entry.name in weights:
            stored = weights.read((entry.name, None), 0, 1)[0]
            if stored.dtype.kind == "c":
                lam = point.model.sparsity.lam[-1]
                last = stored.reshape(-1, point.grid[1], *stored.shape[-len(entry.axes) - 1 :])[
                    0, -1
                ]
                title = f"{entry.name}, {point.model.combiners[0]}, λ = {lam:g}"
                associations[title] = last.reshape(-1, *serves.shape)[0] != 0
                break
    located = np.isfinite(aps).all() and np.isfinite(ues).all()
    period_m = keys.side_m if keys.wrap_around and not keys.file else None
    panels = [
        _map(title, aps, ues, links, period_m) if located else _matrix(title, links)
        for title, links in associations.items()
    ]
    wraps = " Links that leave the square wrap around." if period_m else ""
    caption = f"The links of the first network of {describe(point)} ({sizes(point)}).{wraps}"
    return Chart(name, caption, panels, 2, 3.7)


def _map(title: str, aps: Floats, ues: Floats, links: Bools, period_m: float | None) -> Panel:
    sites = np.vstack([aps, ues])
    low, high = sites.min(axis=0), sites.max(axis=0)
    origin = np.where(np.abs(low) > 1e4, np.floor(low / 100) * 100, 0)  # keeps the ticks short
    aps, ues, centre = aps - origin, ues - origin, (low + high) / 2 - origin
    half = period_m / 2 if period_m else 0.53 * max((high - low).max(), 1)
    if period_m and low.min() >= 0 and high.max() <= period_m:
        centre = np.full(2, half)

    ap, ue = np.nonzero(links)
    step = offsets(aps, ues, period_m)[ap, ue]
    wrapped = ~np.isclose(aps[ap] + step, ues[ue]).all(axis=1)
    starts = np.vstack([aps[ap], (ues[ue] - step)[wrapped]])
    ends = starts + np.vstack([step, step[wrapped]])
    path = np.stack([starts, ends, np.full_like(ends, np.nan)], axis=1).reshape(-1, 2)
    awake = links.any(axis=1)
    series = [
        Series("Link", path[:, 0], path[:, 1], "links", "0.4"),
        Series("AP", aps[awake, 0], aps[awake, 1], "dots", COLOURS[2], "^"),
        Series("Sleeping AP", aps[~awake, 0], aps[~awake, 1], "dots", COLOURS[2], "^", "--"),
        Series("UE", ues[:, 0], ues[:, 1], "dots", COLOURS[4]),
    ]
    x, y = [f"{a} − {o:.0f} (m)" if o else f"{a} (m)" for a, o in zip("xy", origin, strict=True)]
    options = {f"{a}lim": (c - half, c + half) for a, c in zip("xy", centre, strict=True)}
    drawn = [each for each in series if len(each.x)]
    return Panel(f"{title}: {len(ap)} links", x, y, drawn, options=options | {"aspect": "equal"})


def _matrix(title: str, links: Bools) -> Panel:
    ap, ue = np.nonzero(links)
    series = [Series("Link", ue, ap, "dots", COLOURS[2], "s")]
    return Panel(f"{title}: {len(ap)} links", "UE", "AP", series)
