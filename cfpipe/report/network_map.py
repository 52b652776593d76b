"""A map of one network, with the links of the heuristic association and of one scheme."""

import numpy as np

from cfpipe.core.arrays import Bools, Floats, abs2
from cfpipe.core.registry import BUILT_IN
from cfpipe.network.coverage import uncovered
from cfpipe.network.geometry import offsets
from cfpipe.pipeline.stored import read_paths
from cfpipe.report.chart import COLOURS, Chart, Panel, Series
from cfpipe.report.comparison import Comparison
from cfpipe.report.links import chosen_method
from cfpipe.report.results import PointResults


def _chosen_links(comparison: Comparison, point: PointResults) -> dict[str, Bools]:
    """The user's own scheme's, or those that `cfpipe links` would take, or a sparse scheme's."""
    shown = [method for method in comparison.shown if method.point is point]
    own = [method for method in shown if method.entry.name not in BUILT_IN.schemes]
    sparse = [method for method in shown if method.entry.axes]
    keys = ["scheme", *comparison.words.keys, "lam"]
    for method in filter(None, [*own, chosen_method(comparison, point, None, None), *sparse]):
        place = {axis: method.keys[axis] for axis in method.entry.axes}
        for ending in "_serves", "_blocks", "":
            stored = point.rows("weights", method.entry.name + ending, **place)
            if stored is not None and stored.dtype.kind in "bc":
                weights = stored[0] if method.entry.own_combiner else stored[0, method.place[0]]
                title = comparison.words.for_print.method(method, keys)
                return {title: weights.reshape(*weights.shape[:2], -1).any(axis=2)}
    return {}


def network_map(point: PointResults, comparison: Comparison, name: str) -> Chart:
    """The first setup."""
    usual = {"Heuristic association": point.rows("topology", "serves")[0]}
    return links_map(name, point, 0, usual | _chosen_links(comparison, point))


def site_map(point: PointResults, comparison: Comparison, name: str) -> Chart:
    """A scene from above, with the coverage of its pool and the links of the first setup."""
    chart = network_map(point, comparison, name)
    aps, panel = point.model.network.aps, chart.panels[-1]
    scattered, direct = (read_paths(point.stored, name, aps) for name in ("scattered", "direct"))
    gain = (np.einsum("lkaa->lk", scattered.real) + abs2(direct).sum(axis=2)) / direct.shape[2]
    with np.errstate(divide="ignore"):
        total_db = 10 * np.log10(gain.sum(axis=0)) - point.model.propagation.noise_dbm
    lost, (x, y, _) = (
        uncovered(total_db[None], point.model),
        point.rows("paths", "place_point_m")[0].T,
    )
    pool = [
        Series("Covered place", x[~lost], y[~lost], "shaded", shades=total_db[~lost]),
        Series("Out of coverage", x[lost], y[lost], "dots", "#000000", "x"),
    ]
    panel.series[:0] = [each for each in pool if len(each.x)]
    caption = (
        f"The site from above, with buildings in grey: {lost.mean():.0%} of the {len(x)} traced "
        f"places are out of coverage. {chart.caption}"
    )
    return Chart(name, caption, [panel], 1, 4.0, 4.65)


def links_map(name: str, point: PointResults, setup: int, associations: dict[str, Bools]) -> Chart:
    """Without positions, the links are shown as a matrix."""
    keys = point.model.network
    aps, ues = (
        point.rows("topology", f"{x}_position_m", setup, setup + 1)[0] for x in ("ap", "ue")
    )
    sites = np.vstack([aps, ues])
    period_m = keys.side_m if keys.wrap_around and not keys.file else None
    low = sites.min(axis=0)
    high = sites.max(axis=0)
    note = ""
    backdrop = None
    side_m = period_m or 1.06 * max(*(high - low), 1)
    corner = (low + high - side_m) / 2
    if period_m:
        note = " Links that leave the square wrap around."
        if 0 <= low.min() <= high.max() <= period_m:
            corner[:] = 0
    x, y = np.transpose([corner, corner + side_m])
    if "paths" in point.contents:
        x, y = (point.rows("paths", name)[0, [0, -1]] for name in ("x_m", "y_m"))
        backdrop = point.rows("paths", "building")[0], (*x, *y)
        note = f" {point.contents['topology']['credit']}".rstrip()
    view = {"xlim": tuple(x), "ylim": tuple(y), "aspect": "equal"}
    panels = []
    for title, links in associations.items():
        title = f"{title}: {links.sum()} links"
        ap, ue = np.nonzero(links)
        if np.isfinite(sites).all():
            series = _on_the_ground(aps, ues, links, period_m)
            panels.append(Panel(title, "x (m)", "y (m)", series, None, view, backdrop))
        else:
            series = [Series("Link", ue, ap, "dots", COLOURS[2], "s")]
            panels.append(Panel(title, "UE", "AP", series))
    caption = f"Network {setup} of {point.scenario}, with {keys.aps} APs and {keys.ues} UEs.{note}"
    return Chart(name, caption, panels, 2, 3.75)


def _on_the_ground(aps: Floats, ues: Floats, links: Bools, period_m: float | None) -> list[Series]:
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
    return [each for each in series if len(each.x)]
