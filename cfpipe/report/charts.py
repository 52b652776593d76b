"""Methods on the same axes: as distributions, against a key or a metric, and side by side."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.report.chart import COLOURS, DASHES, MARKERS, Chart, Kind, Panel, Series
from cfpipe.report.comparison import Comparison
from cfpipe.report.intervals import Estimate
from cfpipe.report.methods import GRID_KEYS, Method, distinct, held, moving_with, values_of, varying
from cfpipe.report.results import PointResults
from cfpipe.report.summary import per_network, traces
from cfpipe.report.words import NAMING, capital

_CDF_LEVELS = np.linspace(0, 1, 201)
_MAX_LINES, _MAX_PANELS = 6, 12
_PER_UE = {"se": "SE per UE", "throughput_mbps": "throughput per UE"}
_PER_UE |= {"se_95_likely": _PER_UE["se"], "throughput_95_likely_mbps": _PER_UE["throughput_mbps"]}
#: The words of a panel's title, and its methods.
_Group = tuple[list[str], list[Method]]


@dataclass(frozen=True)
class Plot:
    """What `cfpipe.plot` takes.

    panels  a key with a panel for each value, or "auto" to split only where the lines are many
    hidden  keys that the labels leave out
    """

    y: Sequence[str] = ("se",)
    x: str | None = None
    panels: str | None = None
    hidden: Sequence[str] = ()
    xscale: str | None = None
    yscale: str | None = None
    intervals: bool | None = None


class _Drawing:
    """Keeps a line's style the same in all the panels of one figure."""

    def __init__(self, comparison: Comparison, plot: Plot) -> None:
        self.comparison, self.plot, self.words = comparison, plot, comparison.words.for_print
        self.values = comparison.quantity
        self._colours: dict[str, int] = {}
        self._dashes: dict[str, int] = {}

    def label(self, method: Method, name: str) -> str:
        return self.comparison.heading(self.words, method, name)

    def style(self, method: Method, keys: Sequence[str]) -> list[Any]:
        """The colour, marker and dash. The first key gives the colour, and the others the dash."""
        colour = self._colours.setdefault(self.words.method(method, keys[:1]), len(self._colours))
        rest = self.words.settings(method, filter(method.depends_on, keys[1:]))
        dash = self._dashes.setdefault(rest, len(self._dashes)) if rest else colour
        marker = colour + colour // len(COLOURS) + (dash if rest else 0)  # parts lines of a colour
        cycles = (COLOURS, colour), (MARKERS, marker), (DASHES, dash)
        return [choices[i % len(choices)] for choices, i in cycles]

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
        lines: dict[tuple[Any, ...], list[Method]] = {}
        for method in methods:
            lines.setdefault(method.identity(keys), []).append(method)
        return keys, list(lines.values())

    def panel(self, title: str, methods: Sequence[Method], y: str) -> Panel:
        (keys, lines), plot = self.lines(methods), self.plot
        series, empty = [], np.empty(0)
        for method, *_ in lines:
            label = self.words.method(method, keys)
            if plot.x == "scheme" and not any(map(method.depends_on, keys)):
                label = ""  # the axis names it
            series.append(Series(label, empty, empty, "curve", *self.style(method, keys)))
        panel = Panel(title, "", self.label(methods[0], y), series)
        if plot.x is None:
            panel = self._cdfs(panel, lines, y)
        elif plot.x == "iteration":
            panel = self._traces(panel, lines, y)
        elif plot.x in methods[0].keys:
            panel = self._against_key(panel, lines, y, plot.x)
        else:
            panel = self._against_metric(panel, lines, y, plot.x)
        series = [x for x in panel.series if np.isfinite(x.x + x.y).any()] or panel.series
        if plot.intervals is False:
            series = [replace(x, y_bounds=None) for x in series]
        panel = replace(panel, series=series)
        for name, scale in ("xscale", plot.xscale), ("yscale", plot.yscale):
            if scale and not (name == "xscale" and panel.ticks):
                panel.options[name] = scale
        return panel

    def _traces(self, panel: Panel, lines: list[list[Method]], y: str) -> Panel:
        """Means over the networks, on each of which a trace that has ended keeps its last value."""
        found = [traces(line[:1], y)[0] for line in lines]
        steps, series = np.arange(max(each.shape[1] for each in found)), []
        for blank, each in zip(panel.series, found, strict=True):
            means = Estimate.mean(each.T[np.minimum(steps, each.shape[1] - 1)]).bounded
            bounds = means[:, 1:] if self.plot.intervals else None
            series.append(replace(blank, x=steps, y=means[:, 0], y_bounds=bounds))
        return replace(panel, x_label="Iteration", series=series)

    def _cdfs(self, panel: Panel, lines: list[list[Method]], y: str) -> Panel:
        series = []
        for blank, line in zip(panel.series, lines, strict=True):
            quantiles = np.quantile(per_network(line[:1], y), _CDF_LEVELS)
            series.append(replace(blank, x=quantiles, y=_CDF_LEVELS, kind="cdf"))
        measure = self.comparison.measures[y]
        label = self.words.heading(y, measure._replace(long_name=_PER_UE.get(y, measure.long_name)))
        return Panel(panel.title, label, "CDF", series, options={"ylim": (0, 1)})

    def _against_metric(self, panel: Panel, lines: list[list[Method]], y: str, x: str) -> Panel:
        """A mean's own interval would hide a difference that is certain, so it is left out."""
        points = [
            [np.array([self.values(each, name) for each in distinct(line)]) for name in (x, y)]
            for line in lines
        ]
        every_x = np.concatenate([xs[:, 0] for xs, _ in points])
        every_x, series = every_x[np.isfinite(every_x)], []
        for blank, (xs, ys) in zip(panel.series, points, strict=True):
            kind: Kind = "curve" if len(xs) > 1 else "dots"
            own = replace(blank, x=xs[:, 0], y=ys[:, 0], kind=kind)
            if self.plot.intervals or y not in self.comparison.measures:
                own = replace(own, y_bounds=ys[:, 1:])
            if np.isnan(xs[:, 0]).all() and every_x.size:  # as a centralized scheme has no EE
                span, label = np.array([every_x.min(), every_x.max()]), self.label(lines[0][0], x)
                label = f"{blank.label} (no {label.partition(' (')[0]})"
                own = replace(blank, label=label, x=span, y=ys[[0, 0], 0], kind="level")
            series.append(own)
        options = {"xscale": "log"} if self.comparison.parts(x)[0] == "ee" else {}
        return replace(panel, x_label=self.label(lines[0][0], x), series=series, options=options)

    def _against_key(self, panel: Panel, lines: list[list[Method]], y: str, x: str) -> Panel:
        values = values_of([method for line in lines for method in line], x)
        if x == "lam" and not values:  # every scheme is a level across the grid
            values = list(lines[0][0].point.model.sparsity.lam)
        numbers = [v for v in values if isinstance(v, int | float) and not isinstance(v, bool)]
        is_numeric = len(numbers) == len(values)
        # A null has no place on an axis of numbers, so they are then spaced evenly, as given.
        is_curve = bool(numbers) and len(numbers) == len(values) - (None in values)
        values = sorted(values) if is_numeric else values
        places, series = np.array(values if is_numeric else range(len(values)), float), []
        for blank, line in zip(panel.series, lines, strict=True):
            at = {each.keys[x]: self.values(each, y) for each in line}
            is_level = not line[0].has(x)
            ys = np.array([at.get(None if is_level else v, np.full(3, np.nan)) for v in values])
            kind: Kind = "bars" if not is_curve else "curve" if line[0].depends_on(x) else "level"
            series.append(replace(blank, x=places, y=ys[:, 0], kind=kind, y_bounds=ys[:, 1:]))
        ticks = None if is_numeric else [self.words.value(x, value) for value in values]
        options = _scale(places, x in GRID_KEYS) if is_numeric else {}
        label, ends = self.words.axis(x), [values[0], values[-1]]
        methods = [method for line in lines for method in line]
        for other in varying(methods, moving_with(methods, x)):
            first, last = (next(m.keys[other] for m in methods if m.keys[x] == v) for v in ends)
            label += f" ({self.words.setting(other, first)} to {self.words.value(other, last)})"
        return Panel(panel.title, label, panel.y_label, series, ticks, options)

    def groups(self, methods: Sequence[Method], key: str | None) -> list[_Group]:
        """A group for each value of a key. "auto" splits by what varies least, while it must."""
        if key == "auto":
            keys = [x for x in varying(methods, ["combiner", "scenario"]) if x != self.plot.x]
            if len(self.lines(methods)[1]) <= _MAX_LINES or not keys:
                return [([], list(methods))]
            keys += varying(methods, ["scheme"])
            groups = self.groups(methods, min(keys, key=lambda x: len(values_of(methods, x))))
            return [(first + rest, own) for first, x in groups for rest, own in self.groups(x, key)]
        groups = []
        for value in values_of(methods, key) if key else ():
            own = [x for x in methods if not x.has(str(key)) or x.keys[str(key)] == value]
            groups.append(([self.words.setting(str(key), value)], own))
        return groups or [([], list(methods))]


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
        pairs = list(itertools.product(drawn, ys))
    at = drawing.words.settings(methods[0], held(methods))
    panels = [
        drawing.panel(", ".join(filter(None, [*title, at])), own, y) for (title, own), y in pairs
    ]

    links = " and ".join(values_of(methods, "link"))
    metrics = [comparison.parts(y)[0] for y in ys]
    about = ", ".join(dict.fromkeys(words.metric(y, comparison.measures[y]) for y in metrics))
    caption = f"{capital(links)}: {about}" if x else f"{capital(links)}: CDF of {panels[0].x_label}"
    same = [key for key in ("scenario", "combiner") if key not in varying(methods)]
    if fixed := words.settings(methods[0], [*same, *held(methods)]).removeprefix("default, "):
        caption += f" ({fixed})"
    caption += "."
    if x in methods[0].keys and plot.intervals is not False:
        caption += " Bars are 95% intervals; a difference is often far surer than the means."
    if plot.hidden and any(method.entry.axes for method in methods):
        caption += f" {comparison.setting_note}"
    if len(drawn) < len(groups):
        caption += f" It shows {len(drawn)} of {len(groups)} groups of methods."
    is_a_column = len(drawn) == 1 and len(ys) <= 3 and x not in (*GRID_KEYS, "ee")
    columns = 1 if is_a_column else 3 if len(ys) == 3 and x in (*GRID_KEYS, "ee") else 2
    return Chart(name, caption, panels, columns)


def power_breakdown(name: str, comparison: Comparison, point: PointResults) -> Chart:
    """Where the power goes, with a panel for each combiner."""
    methods = [x for x in comparison.shown if x.point is point and x.entry.has_ee]
    methods = [method for method in methods if method.entry.link != "joint"]
    words, panels = comparison.words.for_print, []
    for title, own in _Drawing(comparison, Plot()).groups(methods, "combiner"):
        watts = np.array([comparison.reduced[method].power_w for method in own])
        components, series = own[0].point.components, []
        for component, values, colour in zip(components, watts.T, itertools.cycle(COLOURS)):
            first, *rest = component.split("_")
            usual = " ".join([first.upper() if len(first) <= 3 else first.capitalize(), *rest])
            label = words.labels.get(component, usual)
            series.append(Series(label, values, np.arange(len(own)), "stack", colour))
        labels = [words.name(method.entry.name) for method in own]
        title += [words.setting(key, own[0].keys[key]) for key in held(own)]
        panels.append(Panel(", ".join(title), "Power (W)", "", series, labels))
    caption = f"Mean power consumption by component. {comparison.setting_note}"
    return Chart(name, caption, panels, 2, 1.2 + 0.17 * len(labels))
