"""Charts that compare schemes: against λ, and by power."""

import itertools
from functools import cache

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.report.chart import COLOURS, Chart, Panel, Series
from cfpipe.report.results import Entry, PointResults
from cfpipe.report.styles import Styles, axis_label, describe, sizes
from cfpipe.report.summary import REFERENCE, Summary, se_difference
from cfpipe.report.tables import Summarised

MAIN_METRICS = ("se", "ee", "aps_per_ue")
_MAX_GAMMAS = 4


def _gammas(point: PointResults, entry: Entry, every: bool) -> list[int]:
    """The indices of γ to draw: all of them, or as many as there are dashes."""
    count = point.grid[2] if every and "gamma" in entry.axes else 1
    return sorted(set(np.linspace(0, count - 1, _MAX_GAMMAS).round().astype(int).tolist()))


def _label(point: PointResults, entry: Entry, gamma: int, every: bool) -> str:
    several = len(_gammas(point, entry, every)) > 1
    return f"{entry.name}, γ = {point.model.sparsity.gamma[gamma]:g}" if several else entry.name


def against_lam(
    name: str,
    point: PointResults,
    summary: Summary,
    styles: Styles,
    entries: list[Entry],
    combiners: list[str],
    every_gamma: bool,
) -> Chart:
    """SE, EE and APs per UE against λ, with a row for each combiner: Figures 2, 3, 4 and 7.

    The networks differ far more than the schemes do, so each SE's own interval would hide a
    difference that is certain. Beside the reference scheme, its bounds are those of the difference.
    """
    lam, panels = np.array(point.model.sparsity.lam), []
    levels = [entry for entry in entries if not entry.axes]
    reference = REFERENCE[entries[0].link]
    paired = len(entries) > 1 and any(entry.name == reference for entry in entries)

    @cache
    def difference(entry: Entry, combiner: str, gamma: int) -> Floats:
        places = range(point.distinct(entry.name)[1])
        found = [se_difference(point, entry, combiner, i, gamma) for i in places]
        return np.broadcast_to(np.array(found), (len(lam), 3))

    def values(entry: Entry, metric: str, combiner: str, gamma: int) -> Floats:
        if metric == "difference":
            return difference(entry, combiner, gamma)
        own = summary[entry.name][metric][point.model.combiners.index(combiner), :, gamma]
        if metric == "se" and paired:
            apart = difference(entry, combiner, gamma)
            return own[:, :1] + (apart - apart[:, :1])
        return own

    metrics = [*MAIN_METRICS, *["difference"] * (paired and len(combiners) == 1)]
    for combiner, metric in itertools.product(combiners, metrics):
        series = []
        for entry in entries:
            for variant, gamma in enumerate(_gammas(point, entry, every_gamma)):
                y = values(entry, metric, combiner, gamma)
                dashes = variant if entry.axes else levels.index(entry)
                series.append(
                    Series(
                        _label(point, entry, gamma, every_gamma), lam, y[:, 0],
                        "curve" if entry.axes else "level", y_bounds=y[:, 1:],
                        **styles(entry.name, dashes),
                    )
                )  # fmt: skip
        label = axis_label(metric) if metric in MAIN_METRICS else f"SE − {reference}'s (bit/s/Hz)"
        panels.append(Panel(combiner, "λ", label, series, options={"xscale": "log"}))
    fixed = "" if every_gamma else f", γ = {point.model.sparsity.gamma[0]:g}"
    caption = (
        f"{entries[0].link.capitalize()} SE, EE and serving APs per UE against λ: "
        f"{describe(point)} ({sizes(point)}{fixed})."
    ) + f" The SE's intervals are those of the difference from {reference}." * paired
    return Chart(name, caption, panels, 2 if len(metrics) == 4 else 3)


def without_grid(point: PointResults, link: str = "downlink") -> list[Entry]:
    return [entry for entry in point.on(link) if not entry.axes]


def with_ee(point: PointResults) -> list[Entry]:
    """The downlink's schemes without a grid that have an EE."""
    return [entry for entry in without_grid(point) if entry.has_ee]


def downlink_ee(name: str, points: Summarised, styles: Styles) -> Chart:
    """The EE of the same schemes: Figure 6."""
    panels = []
    tops = [s[e.name]["ee"] for point, s in points for e in with_ee(point)]
    options = {"ylim": (0, 1.05 * max((np.nan_to_num(ee).max() for ee in tops), default=0) or 1)}
    for point, summary in points:
        x, series = np.arange(point.grid[0]), []
        for entry in with_ee(point):
            ee = summary[entry.name]["ee"][:, 0, 0]
            style = styles(entry.name)
            series.append(Series(entry.name, x, ee[:, 0], "bars", y_bounds=ee[:, 1:], **style))
        if series:
            title, ticks = describe(point), point.model.combiners
            panels.append(Panel(title, "Precoder", axis_label("ee"), series, ticks, options))
    return Chart(name, "Downlink EE of the schemes without λ.", panels, 2)


def with_power(point: PointResults) -> list[Entry]:
    return [entry for entry in point.entries.values() if entry.link != "joint" and entry.has_ee]


def power_breakdown(name: str, point: PointResults, summary: Summary) -> Chart:
    """Where the power goes, at the largest λ."""
    keys, panels = point.model.sparsity, []
    entries = with_power(point)
    for c, combiner in enumerate(point.model.combiners if entries else ()):
        watts = np.array([summary[entry.name]["power_w"][c, -1, 0] for entry in entries])
        rows = np.arange(len(entries))
        series = [
            Series(
                component_label(component), watts[:, i], rows, "stack", COLOURS[i % len(COLOURS)]
            )
            for i, component in enumerate(point.components)
        ]
        panels.append(Panel(combiner, "Power (W)", "", series, [entry.name for entry in entries]))
    caption = f"Mean power consumption by component: {describe(point)} ({sizes(point)})."
    if any(entry.axes for entry in entries):
        caption += f" Sparse schemes are at λ = {keys.lam[-1]:g} and γ = {keys.gamma[0]:g}."
    return Chart(name, caption, panels, 2, 0.9 + 0.17 * len(entries))


def component_label(component: str) -> str:
    first, *rest = component.split("_")
    return " ".join([first.upper() if len(first) <= 3 else first.capitalize(), *rest])
