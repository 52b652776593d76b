"""The trade-off between SE and EE."""

import itertools
import re
from collections import Counter
from dataclasses import replace

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.report.chart import COLOURS, DASHES, MARKERS, Chart, Kind, Panel, Series
from cfpipe.report.intervals import Estimate
from cfpipe.report.results import Entry, PointResults
from cfpipe.report.styles import Styles, axis_label, describe, sizes
from cfpipe.report.summary import REFERENCE, Summary, reference_of

#: Losses beyond these, in percent, are off the deployed frontier's axes.
_LOSS_SHOWN = {"se": 8, "se_95_likely": 40}
#: Below this, as when a twentieth of the UEs are out of coverage, a relative change says nothing.
_NO_SE = 1e-3


def frontier(
    name: str,
    point: PointResults,
    summary: Summary,
    styles: Styles,
    link: str,
    combiner: str,
    brief: bool = False,
) -> Chart:
    """SE against EE for every scheme of a link. Curves run along λ, at the smallest γ.

    A mean's own interval would hide differences that are certain, so only the third panel, on the
    same networks, has intervals. `brief` gives the first panel alone.
    """
    c, panels = point.model.combiners.index(combiner), []

    def values(entry: Entry, metric: str) -> Floats:
        return summary[entry.name][metric][c, : None if "lam" in entry.axes else 1, 0]

    placed = [entry for entry in point.on(link) if entry.has_ee]
    every_ee = np.concatenate([values(entry, "ee")[:, 0] for entry in placed])
    span = np.array([every_ee.min(), every_ee.max()])

    def series(entry: Entry, y: Floats) -> Series:
        if entry not in placed:  # it has an SE but no EE
            style = styles(entry.name, 1 + entry.index % 2)
            return Series(f"{entry.name} (no EE)", span, y[[0, 0], 0], "level", **style)
        ee = values(entry, "ee")
        kind: Kind = "curve" if "lam" in entry.axes else "dots"
        return Series(entry.name, ee[:, 0], y[:, 0], kind, **styles(entry.name))

    def panel(title: str, y_label: str, drawn: list[Series]) -> Panel:
        return Panel(title, axis_label("ee"), y_label, drawn, options={"xscale": "log"})

    for metric in ("se", "se_95_likely")[: 1 if brief else 2]:
        drawn = [series(entry, values(entry, metric)) for entry in point.on(link)]
        panels.append(panel(f"{link.capitalize()}, {combiner}", axis_label(metric), drawn))
    swept = [entry for entry in placed if "lam" in entry.axes]
    if swept and REFERENCE[link] in point.entries and not brief:
        reference, other, _ = reference_of(point, summary, swept[0], combiner)
        changes = {x: _ratios(point, x, other, combiner, "se", percent=True) for x in swept}
        drawn = [replace(series(x, y), y_bounds=y[:, 1:]) for x, y in changes.items()]
        panels.append(panel("On the same networks", f"Mean SE against {reference} (%)", drawn))
    caption = (
        f"The {link} trade-off between SE and EE as λ grows: {describe(point)} "
        f"({sizes(point)}, γ = {point.model.sparsity.gamma[0]:g}). Up and right is better."
    )
    return Chart(name, caption, panels, 3, 2.6)


def _estimate(point: PointResults, name: str, metric: str, combiner: str, lam: int = 0) -> Estimate:
    values = point.values_at(name, metric.removesuffix("_95_likely"), combiner, lam)
    return Estimate.quantile(values, 0.05) if metric == "se_95_likely" else Estimate.mean(values)


def _ratios(
    point: PointResults,
    entry: Entry,
    other: PointResults,
    combiner: str,
    metric: str,
    percent: bool,
    base_combiner: str | None = None,
) -> Floats:
    """Over the reference scheme of `other`, at each λ, with an interval that pairs the networks."""
    base = _estimate(other, REFERENCE[entry.link], metric, base_combiner or combiner)
    if other.model.setups != point.model.setups:  # no pairs, and so no interval
        base = Estimate(base.value, np.full(point.model.setups, np.nan))
    lams = range(point.distinct(entry.name)[1])
    ratios = [_estimate(point, entry.name, metric, combiner, lam) / base for lam in lams]
    values = np.array([(ratio.value, *ratio.interval()) for ratio in ratios])
    return 100 * (values - 1) if percent else values


def deployed_entries(point: PointResults, link: str) -> list[Entry]:
    if REFERENCE[link] not in point.entries:
        return []
    return [entry for entry in point.on(link) if entry.deployed and entry.has_ee]


def _families(names: list[str]) -> dict[str, str]:
    """Each scheme's label, which it shares with its twin on the other link, if it has one."""
    joined = {name: re.sub("LSF[DP]", "LSFD/P", name) for name in names}
    count = Counter(joined.values())
    return {name: label if count[label] > 1 else name for name, label in joined.items()}


def deployed_frontier(name: str, point: PointResults, summary: Summary) -> Chart:
    """A colour for each scheme and a dash for each combiner, all against one reference."""
    panels, first = [], point.model.combiners[0]
    links = [link for link in REFERENCE if deployed_entries(point, link)]
    labels = _families([entry.name for link in links for entry in deployed_entries(point, link)])
    places = list(dict.fromkeys(labels.values()))
    for link in links:
        entries = deployed_entries(point, link)
        reference, other, _ = reference_of(point, summary, entries[0], first)
        curves = list(itertools.product(entries, enumerate(point.model.combiners)))
        gains = [
            _ratios(point, x, other, combiner, "ee", False, first) for x, (_, combiner) in curves
        ]
        for metric, label in ("se", "mean SE"), ("se_95_likely", "95%-likely SE"):
            if metric != "se" and _estimate(other, REFERENCE[link], metric, first).value < _NO_SE:
                continue
            series = []
            for (entry, (variant, combiner)), x in zip(curves, gains, strict=True):
                place = places.index(family := labels[entry.name])
                y = _ratios(point, entry, other, combiner, metric, True, first)
                style = (
                    COLOURS[(1 + place) % len(COLOURS)],
                    MARKERS[place % len(MARKERS)],
                    DASHES[variant % len(DASHES)],
                )
                series.append(
                    Series(f"{family}, {combiner}", x[:, 0], y[:, 0], "curve", *style, y[:, 1:])
                )
            changes = np.nan_to_num(np.concatenate([[0], *(each.y for each in series)]))
            limit = np.clip(-1.25 * changes.min(), 1, _LOSS_SHOWN[metric])
            options = {"xscale": "log", "ylim": (-limit, changes.max() + 0.08 * limit)}
            x_label, y_label = f"EE relative to {reference}", f"Change in {label} (%)"
            panels.append(Panel(link.capitalize(), x_label, y_label, series, options=options))
    caption = (
        f"The frontier as deployed, where each AP knows only the UEs that it serves: "
        f"{describe(point)} ({sizes(point)}). The reference has {first}. Up and right is better."
    )
    return Chart(name, caption, panels, 2, 2.5)
