"""Methods on the same axes: as distributions, against a key or a metric, and side by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from cfpipe.core.errors import InputError, suggest
from cfpipe.report.chart import COLOURS, DASHES, MARKERS, Chart, Panel, Series
from cfpipe.report.comparison import Comparison
from cfpipe.report.methods import Method, column, spelled, spelled_value, varying
from cfpipe.report.styles import key_label, measure_label
from cfpipe.report.summary import per_network

_CDF_LEVELS = np.linspace(0, 1, 201)
_MAX_LINES, _MAX_PANELS = 6, 12
_SETTING = "lam", "gamma"
_PER_UE = {"se": "SE per UE", "throughput_mbps": "Throughput per UE"}


def _lines(methods: Sequence[Method], without: Sequence[str]) -> dict[str, list[Method]]:
    """The methods by their labels, which leave out these keys."""
    keys = [key for key in varying(methods) if key not in without]
    lines: dict[str, list[Method]] = {}
    for method in methods:
        lines.setdefault(method.label(keys), []).append(method)
    return lines


def _style(index: int) -> dict[str, Any]:
    """Each line has its own dash and marker too, to be told apart in grey."""
    return {
        "colour": COLOURS[index % len(COLOURS)],
        "marker": MARKERS[(index + index // len(COLOURS)) % len(MARKERS)],
        "dash": DASHES[index % len(DASHES)],
    }


def panel(
    comparison: Comparison,
    methods: Sequence[Method],
    y: str = "se",
    x: str | None = None,
    title: str = "",
    without: Sequence[str] = (),
    styles: dict[str, int] | None = None,
) -> Panel:
    """A line for each method: the CDF of `y`, or its mean against a key or another metric.

    The labels leave out the keys in `without`. `styles` numbers the labels of a figure's panels.
    """
    measures, styles = comparison.measures, {} if styles is None else styles
    swept = {column(key): key for key in methods[0].point.swept}
    if y not in measures:
        raise InputError(f"y: there is no metric {y!r}; {suggest(y, measures)}")
    if x is not None and x not in measures and (x := column(x)) not in (*swept, *_SETTING):
        raise InputError(f"x: {x!r} is unknown; {suggest(x, [*swept, *_SETTING, *measures])}")
    along = [] if x is None else ["lam"] if x in measures else [x]
    lines = _lines(methods, [*without, *along])
    style = {label: _style(styles.setdefault(label, len(styles))) for label in lines}
    if x is None:
        series = [_cdf(label, own[0], y, style[label]) for label, own in lines.items()]
        name = measures[y]._replace(long_name=_PER_UE.get(y, measures[y].long_name))
        return Panel(title, measure_label(name), "CDF", series, options={"ylim": (0, 1)})
    if x in measures:
        series = []
        for label, own in lines.items():
            xs, ys = (np.array([comparison.value(each, name) for each in own]) for name in (x, y))
            series.append(Series(label, xs[:, 0], ys[:, 0], "curve", **style[label]))
        return Panel(title, measure_label(measures[x]), measure_label(measures[y]), series)
    values = list(
        dict.fromkeys(each.keys[x] for each in methods if x in swept or each.keys[x] is not None)
    )
    if not values:
        raise InputError(f"x: no scheme here uses {x}; choose a swept key, or a metric")
    numbers = [v for v in values if isinstance(v, int | float) and not isinstance(v, bool)]
    numeric = len(numbers) == len(values)
    # A null has no place on an axis of numbers, so they are then spaced evenly, in the given order.
    is_curve = bool(numbers) and len(numbers) == len(values) - (None in values)
    values = sorted(values) if numeric else values
    places, series = np.array(values if numeric else range(len(values)), float), []
    for label, own in lines.items():
        at = {each.keys[x]: comparison.value(each, y) for each in own}
        flat = x in _SETTING and None in at  # it ignores the key
        ys = np.array([at.get(None if flat else value, np.full(3, np.nan)) for value in values])
        kind: Any = "level" if flat else "curve" if is_curve else "bars"
        bounds = None if flat else ys[:, 1:]
        series.append(Series(label, places, ys[:, 0], kind, y_bounds=bounds, **style[label]))
    logarithmic = numeric and (x in _SETTING or 0 < 50 * places[0] <= places[-1])
    options: dict[str, Any] = {"xscale": "log"} if logarithmic else {}
    if numeric and not logarithmic and len(values) <= 8:
        options["xticks"] = places
    ticks = None if numeric else [spelled_value(x, value) for value in values]
    return Panel(
        title, key_label(swept.get(x, x)), measure_label(measures[y]), series, ticks, options
    )


def _cdf(label: str, method: Method, metric: str, style: dict[str, Any]) -> Series:
    values = per_network(method.point, method.entry.name, metric, [method.place])
    return Series(label, np.quantile(values, _CDF_LEVELS), _CDF_LEVELS, "cdf", **style)


def split(methods: Sequence[Method], without: Sequence[str]) -> list[tuple[str, list[Method]]]:
    """Titled groups that fit a panel. Too many lines are parted by the key that varies least."""
    keys = varying(methods, ["combiner", "scenario"])
    if len(_lines(methods, without)) <= _MAX_LINES or not keys:
        return [("", list(methods))]
    schemes = len({method.entry.name for method in methods})
    values = {key: list(dict.fromkeys(x.keys[key] for x in methods if x.keys[key])) for key in keys}
    if 1 < schemes < min(map(len, values.values())):
        values = {"scheme": list(dict.fromkeys(method.entry.name for method in methods))}
    key = min(values, key=lambda key: len(values[key]))
    groups = []
    for value in values[key]:
        own = [method for method in methods if method.keys[key] in (value, None)]
        for title, group in split(own, without):
            groups.append((", ".join(filter(None, [spelled(key, value), title])), group))
    return groups


def chart(
    name: str,
    comparison: Comparison,
    methods: Sequence[Method],
    ys: Sequence[str] = ("se",),
    x: str | None = None,
    first_only: bool = False,
) -> Chart:
    """A panel for each metric and each group of methods. One panel is one column of a journal."""
    without = [*_SETTING, *([column(x)] if x else [])]
    groups, styles = split(methods, without), dict[str, int]()
    drawn = groups[: 1 if first_only else _MAX_PANELS // len(ys) or 1]
    ys = [y for y in ys if any(np.isfinite(comparison.value(each, y)[0]) for each in methods)]
    panels = [
        panel(comparison, group, y, x, title, _SETTING, styles)
        for y in ys
        for title, group in drawn
    ]
    link, point = methods[0].entry.link.capitalize(), methods[0].point
    held = [spelled(column(key), value) for key, value in point.swept.items() if key != x]
    caption = f"{link} SE per UE" if x is None else f"{link} means against {x}"
    caption += f", at {', '.join(held)}." if held else "."
    if x is not None:
        caption += " Bars are each mean's own 95% interval; a difference is often far surer."
    if any(method.entry.axes for method in methods):
        caption += f" {comparison.setting_note}"
    if len(drawn) < len(groups):
        caption += f" It shows {len(drawn)} of {len(groups)} groups of methods."
    return Chart(name, caption, panels, 1 if len(drawn) == 1 and len(ys) <= 3 else 2, 2.25)


def differences(
    name: str, comparison: Comparison, methods: Sequence[Method], ys: Sequence[str]
) -> Chart:
    """Each method's difference from its baseline, with the interval that says if it is real."""
    methods = methods[: 4 * _MAX_LINES]
    labels, panels = (
        [method.label(varying(methods, ["scenario", "scheme", "combiner"])) for method in methods],
        [],
    )
    for y in ys:
        found = np.array([comparison.difference(method, y) for method in methods])
        if np.nan_to_num(found).any() or y == ys[0]:
            dots = Series("", found[:, 0], np.arange(len(found)), "rows", x_bounds=found[:, 1:])
            measure = comparison.measures[y]
            label = measure_label(measure._replace(long_name=f"change in {measure.long_name}"))
            panels.append(Panel("", label, "", [dots], labels))
    caption = (
        f"{methods[0].entry.link.capitalize()} differences of the first {len(methods)} methods "
        f"from the baseline, with 95% intervals. {comparison.setting_note}"
    )
    return Chart(name, caption.rstrip(), panels, 2, 0.75 + 0.17 * len(methods))
