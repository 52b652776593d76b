"""The trade-off between SE and EE."""

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.report.chart import Chart, Kind, Panel, Series
from cfpipe.report.intervals import Estimate
from cfpipe.report.results import Entry, PointResults
from cfpipe.report.styles import Styles, axis_label, describe, sizes
from cfpipe.report.summary import REFERENCE, Summary


def frontier(
    name: str, point: PointResults, summary: Summary, styles: Styles, link: str, combiner: str
) -> Chart:
    """SE against EE for every scheme of a link. Curves run along λ, at the smallest γ."""
    c, panels = point.model.combiners.index(combiner), []

    def values(entry: Entry, metric: str) -> Floats:
        return summary[entry.name][metric][c, : None if "lam" in entry.axes else 1, 0]

    placed = [entry for entry in point.on(link) if np.isfinite(values(entry, "ee")[:, 0]).all()]
    if not placed:
        return Chart(name, "", [])
    every_ee = np.concatenate([values(entry, "ee")[:, 0] for entry in placed])
    span = np.array([every_ee.min(), every_ee.max()])

    def series(entry: Entry, y: Floats) -> Series:
        if entry not in placed:  # it has an SE but no EE
            style = styles(entry.name, 1 + entry.index % 2)
            return Series(f"{entry.name} (no EE)", span, y[[0, 0], 0], "level", **style)
        ee = values(entry, "ee")
        kind: Kind = "curve" if "lam" in entry.axes else "dots"
        style = styles(entry.name) | {"y_bounds": y[:, 1:], "x_bounds": ee[:, 1:]}
        return Series(entry.name, ee[:, 0], y[:, 0], kind, **style)

    def panel(title: str, y_label: str, drawn: list[Series]) -> Panel:
        return Panel(title, axis_label("ee"), y_label, drawn, options={"xscale": "log"})

    for metric in "se", "se_95_likely":
        drawn = [series(entry, values(entry, metric)) for entry in point.on(link)]
        panels.append(panel(f"{link.capitalize()}, {combiner}", axis_label(metric), drawn))
    reference, swept = REFERENCE[link], [entry for entry in placed if "lam" in entry.axes]
    if swept and reference in point.entries:
        base = Estimate.mean(point.cell(reference, "se", combiner))
        drawn = [series(entry, _change(point, entry, base, combiner)) for entry in swept]
        panels.append(panel("On the same networks", f"Mean SE against {reference} (%)", drawn))
    caption = (
        f"The {link} trade-off between SE and EE as λ grows: {describe(point)} "
        f"({sizes(point)}, γ = {point.model.sparsity.gamma[0]:g}). Up and right is better."
    )
    return Chart(name, caption, panels, 3, 2.6)


def _change(point: PointResults, entry: Entry, base: Estimate, combiner: str) -> Floats:
    """Percent of mean SE at each λ, with an interval that pairs the networks."""
    means = np.concatenate([se.mean(axis=2) for se in point.pieces(entry.name, "se")])
    along = means.reshape(*point.grid, -1)[point.model.combiners.index(combiner), :, 0]
    ratios = [Estimate.mean(samples) / base for samples in along]
    return 100 * (np.array([(ratio.value, *ratio.interval()) for ratio in ratios]) - 1)
