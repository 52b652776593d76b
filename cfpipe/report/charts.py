"""Methods on the same axes: as distributions, against a key or a metric, and side by side."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import cycle, product
from typing import Any, Literal, NamedTuple

import numpy as np
from toolz import groupby

from cfpipe.config.fields import Section
from cfpipe.core.arrays import Array, Floats
from cfpipe.report.chart import COLOURS, DASHES, MARKERS, Chart, Kind, Panel, Series
from cfpipe.report.comparison import Comparison
from cfpipe.report.intervals import Estimate
from cfpipe.report.methods import (
    GRID_KEYS,
    Method,
    distinct,
    held,
    moving_with,
    select,
    values_of,
    varying,
)
from cfpipe.report.results import Measure, PointResults
from cfpipe.report.summary import per_network, traces
from cfpipe.report.words import NAMING, capital

_CDF_LEVELS = np.linspace(0, 1, 201)
_MAX_LINES, _MAX_PANELS = 6, 12
_PER_UE = {"se": "SE per UE", "throughput_mbps": "throughput per UE"}
_PER_UE |= {"se_95_likely": _PER_UE["se"], "throughput_95_likely_mbps": _PER_UE["throughput_mbps"]}
#: The words of a panel's title, and its methods.
_Group = tuple[list[str], Sequence[Method]]


class Looks(Section):
    xscale: Literal["linear", "log"] | None = None
    yscale: Literal["linear", "log"] | None = None
    intervals: bool | None = None


class Plot(NamedTuple):
    """What `cfpipe.plot` takes.

    panels  a key with a panel for each value, or "auto" to split only where the lines are many
    hidden  keys that the labels leave out
    """

    y: Sequence[str]
    x: str | None
    panels: str | None
    hidden: Sequence[str]
    looks: Looks


class _Drawing:
    """Keeps a line's style the same in all the panels of one figure."""

    def __init__(self, comparison: Comparison, plot: Plot) -> None:
        self.comparison, self.plot, self.words = comparison, plot, comparison.words.for_print
        self.values = comparison.quantity
        self._colours: dict[str, int] = {}
        self._dashes: dict[str, int] = {}

    def label(self, method: Method, name: str) -> str:
        return self.comparison.heading(self.words, method, name)

    def styled(self, series: Series, method: Method, keys: Sequence[str]) -> Series:
        """With its label. The first key gives the colour, and the others the dash."""
        colour = self._colours.setdefault(self.words.method(method, keys[:1]), len(self._colours))
        rest = self.words.settings(method, filter(method.depends_on, keys[1:]))
        dash = self._dashes.setdefault(rest, len(self._dashes)) if rest else colour
        marker = colour + colour // len(COLOURS) + (dash if rest else 0)  # parts lines of a colour
        is_on_the_axis = self.plot.x == "scheme" and not any(map(method.depends_on, keys))
        return replace(
            series,
            label="" if is_on_the_axis else self.words.method(method, keys) + series.label,
            colour=COLOURS[colour % len(COLOURS)],
            marker=MARKERS[marker % len(MARKERS)],
            dash=DASHES[dash % len(DASHES)],
        )

    def lines(self, methods: Sequence[Method]) -> tuple[list[str], list[list[Method]]]:
        """The keys that tell the lines apart, and each line's methods."""
        x, keys = self.plot.x, varying(methods)
        if x in methods[0].keys:
            along = [x, *moving_with(methods, x)]
        elif x in (None, "iteration"):
            along = []
        else:  # against a metric, a line runs along λ or along a method's own parameter
            own = [key for key in keys if key.startswith("parameters_")][:1]
            if any(method.has("lam") and all(map(method.depends_on, own)) for method in methods):
                own = []
            along = ["lam", *own, *(y for key in own for y in moving_with(methods, key))]
        keys = [key for key in keys if key not in (*along, *self.plot.hidden)]
        if keys and keys[0] not in NAMING and x in GRID_KEYS:
            keys.insert(0, "scheme")
        return keys, list(groupby(lambda method: method.identity(keys), methods).values())

    def panel(self, title: str, methods: Sequence[Method], y: str) -> Panel:
        (keys, lines), plot = self.lines(methods), self.plot
        panel = Panel(title, "", self.label(methods[0], y), [])
        intervals = plot.looks.intervals
        if plot.x is None:
            self._cdfs(panel, lines, y)
        elif plot.x == "iteration":
            self._traces(panel, lines, y)
        elif plot.x in methods[0].keys:
            self._against_key(panel, lines, y, plot.x)
            intervals = intervals is not False
        else:
            self._against_metric(panel, lines, y, plot.x)
            # By default only for a difference. A mean's own would hide one that is certain.
            intervals = y not in self.comparison.measures if intervals is None else intervals
        series = [
            self.styled(each if intervals else replace(each, y_bounds=None), line[0], keys)
            for each, line in zip(panel.series, lines, strict=True)
        ]
        panel.series = [x for x in series if np.isfinite(x.x + x.y).any()] or series
        unused = {"intervals", "xscale"} if panel.ticks else {"intervals"}
        panel.options |= plot.looks.model_dump(exclude=unused, exclude_none=True)
        return panel

    def _traces(self, panel: Panel, lines: list[list[Method]], y: str) -> None:
        """Means over the networks, on each of which a trace that has ended keeps its last value."""
        found = [traces(line[:1], y)[0].T for line in lines]
        steps = np.arange(max(map(len, found)))
        panel.x_label = "Iteration"
        for each in found:
            means = Estimate.mean(each.take(steps, axis=0, mode="clip"))
            panel.series.append(_bounded(steps, means.bounded))

    def _cdfs(self, panel: Panel, lines: list[list[Method]], y: str) -> None:
        for line in lines:
            quantiles = np.quantile(per_network(line[:1], y), _CDF_LEVELS)
            panel.series.append(Series("", quantiles, _CDF_LEVELS, "cdf"))
        name, units = self.comparison.measures[y]
        panel.x_label = self.words.heading(y, Measure(_PER_UE.get(y, name), units))
        panel.y_label = "CDF"
        panel.options["ylim"] = (0, 1)

    def _against_metric(self, panel: Panel, lines: list[list[Method]], y: str, x: str) -> None:
        panel.x_label = self.label(lines[0][0], x)
        for line in map(distinct, lines):
            xs, ys = (np.array([self.values(each, name) for each in line]) for name in (x, y))
            panel.series.append(_bounded(xs[:, 0], ys, "curve" if len(line) > 1 else "dots"))
        known = [value for series in panel.series for value in series.x if np.isfinite(value)]
        for i, series in enumerate(panel.series if known else []):
            if np.isnan(series.x).all():  # as a centralized scheme has no EE
                note = f" (no {panel.x_label.partition(' (')[0]})"
                span = [min(known), max(known)]
                panel.series[i] = Series(note, np.array(span), series.y[[0, 0]], "level")
        if self.comparison.parts(x)[0] == "ee":
            panel.options["xscale"] = "log"

    def _against_key(self, panel: Panel, lines: list[list[Method]], y: str, x: str) -> None:
        methods = [method for line in lines for method in line]
        values = values_of(methods, x) or list(methods[0].point.grid_values[x])
        numbers = [value for value in values if type(value) in (int, float)]
        # A null has no place on an axis of numbers, so they are then spaced evenly, as given.
        is_curve = bool(numbers) and len(numbers) == len(values) - (None in values)
        if numbers == values:
            values.sort()
            places = np.array(values, float)
            panel.options = _scale(places, x in GRID_KEYS)
        else:
            places = np.arange(len(values), dtype=float)
            panel.ticks = [self.words.value(x, value) for value in values]
        for line in lines:
            kind: Kind = "bars" if not is_curve else "curve" if line[0].depends_on(x) else "level"
            panel.series.append(_bounded(places, self.comparison.along(line, y, x, values), kind))
        panel.x_label = self.words.axis(x)
        for other in varying(methods, moving_with(methods, x)):
            beside = {method.keys[x]: method.keys[other] for method in methods}
            first = self.words.setting(other, beside[values[0]])
            panel.x_label += f" ({first} to {self.words.value(other, beside[values[-1]])})"

    def groups(self, methods: Sequence[Method], key: str | None) -> list[_Group]:
        """A group for each value of a key. "auto" splits by what varies least, while it must."""
        if key == "auto":
            keys = [x for x in varying(methods, ["combiner", "scenario"]) if x != self.plot.x]
            if len(self.lines(methods)[1]) <= _MAX_LINES or not keys:
                return [([], methods)]
            keys += varying(methods, ["scheme"])
            groups = self.groups(methods, min(keys, key=lambda x: len(values_of(methods, x))))
            return [(first + rest, own) for first, x in groups for rest, own in self.groups(x, key)]
        if key is None or not (values := values_of(methods, key)):
            return [([], methods)]
        return [([self.words.setting(key, x)], select(methods, {key: x})) for x in values]


def _bounded(x: Array, ys: Floats, kind: Kind = "curve") -> Series:
    """From values with their bounds."""
    return Series("", x, ys[:, 0], kind, y_bounds=ys[:, 1:])


def _scale(places: Floats, is_penalty: bool) -> dict[str, Any]:
    """Logarithmic for values that span decades, or that grow by a constant factor."""
    steps = places[1:] / places[:-1] if places[0] > 0 else np.ones(1)
    is_geometric = len(steps) > 1 and steps[0] > 1.4 and np.allclose(steps, steps[0], rtol=0.05)
    is_wide = is_penalty or 0 < 50 * places[0] <= places[-1]
    options: dict[str, Any] = {"xscale": "log"} if is_wide or is_geometric else {}
    is_round = all(float(f"{x:.3g}") == x or x % 1 == 0 for x in places)
    if len(places) <= 8 and is_round and (is_geometric or not is_wide) and not is_penalty:
        options["xticks"] = places
    return options


def chart(name: str, comparison: Comparison, methods: Sequence[Method], plot: Plot) -> Chart:
    """A panel for each metric and each group of methods. One panel is one column of a journal."""
    drawing, words, x = _Drawing(comparison, plot), comparison.words, plot.x
    ys = [y for y in plot.y if any(np.isfinite(drawing.values(each, y)[0]) for each in methods)]
    ys, groups = ys or list(plot.y[:1]), drawing.groups(methods, plot.panels)
    drawn = groups[: max(_MAX_PANELS // len(ys), 1)]
    pairs = [(group, y) for y in ys for group in drawn]
    if x in GRID_KEYS:  # a row of panels for each group
        pairs = list(product(drawn, ys))
    at = drawing.words.settings(methods[0], held(methods))
    panels = [
        drawing.panel(", ".join(filter(None, [*title, at])), own, y) for (title, own), y in pairs
    ]

    links = " and ".join(values_of(methods, "link"))
    about = ", ".join(comparison.heading(words, methods[0], y) for y in ys)
    caption = f"{capital(links)}: " + (about if x else f"CDF of {panels[0].x_label}")
    same = [key for key in ("scenario", "combiner") if key not in varying(methods)]
    fixed = words.settings(methods[0], [*same, *held(methods)]).removeprefix("default, ")
    caption += f"; {fixed}." if fixed else "."
    if x in methods[0].keys and plot.looks.intervals is not False:
        caption += " Bars are 95% intervals; a difference is often far surer than the means."
    if plot.hidden and any(method.entry.axes for method in methods):
        caption += f" {comparison.setting_note}"
    if len(drawn) < len(groups):
        caption += f" It shows {len(drawn)} of {len(groups)} groups of methods."
    if x in (*GRID_KEYS, "ee"):
        columns = 3 if len(ys) == 3 else 2
    else:
        columns = 1 if len(drawn) == 1 and len(ys) <= 3 else 2
    return Chart(name, caption, panels, columns)


def power_breakdown(point: PointResults, comparison: Comparison, name: str) -> Chart:
    """Where the power goes, with a panel for each combiner."""
    methods = [x for x in comparison.shown if x.point is point and x.entry.has_ee]
    methods = [method for method in methods if method.entry.link != "joint"]
    words, panels = comparison.words.for_print, []
    for combiner in values_of(methods, "combiner") or [None]:
        own = select(methods, {"combiner": combiner})
        watts = np.array([comparison.reduced[method].power_w for method in own])
        series = [
            Series(words.component(component), values, np.arange(len(own)), "stack", colour)
            for component, values, colour in zip(point.components, watts.T, cycle(COLOURS))
        ]
        labels = [words.name(method.entry.name) for method in own]
        title = words.settings(max(own, key=lambda x: x.has("combiner")), ["combiner", *held(own)])
        panels.append(Panel(title, "Power (W)", "", series, labels))
    caption = f"Mean power consumption by component. {comparison.setting_note}"
    return Chart(name, caption, panels, 2, 1.2 + 0.17 * len(labels))
