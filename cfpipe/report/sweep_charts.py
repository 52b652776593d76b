"""SE, EE and APs per UE against a swept key."""

import numpy as np

from cfpipe.report.chart import Chart, Kind, Panel, Series
from cfpipe.report.results import PointResults
from cfpipe.report.scheme_charts import MAIN_METRICS
from cfpipe.report.styles import Styles, axis_label
from cfpipe.report.tables import Summarised, unit_of


def line_along(points: list[PointResults], key: str) -> list[PointResults]:
    """Those of one scenario's points at which the other swept keys have their first values."""
    held = {other: value for other, value in points[0].swept.items() if other != key}
    return [point for point in points if point.swept.items() >= held.items()]


def against_key(name: str, line: Summarised, styles: Styles, key: str, link: str) -> Chart:
    first = line[0][0]
    held = {other: value for other, value in first.swept.items() if other != key}
    values = [point.swept[key] for point, _ in line]
    numeric = all(isinstance(v, int | float) and not isinstance(v, bool) for v in values)
    x = np.array(values, float) if numeric else np.arange(len(values))
    order = np.argsort(x)
    options = {"xscale": "log"} if numeric and 0 < 50 * x.min() <= x.max() else {}
    ticks = None if numeric else [str(value) for value in values]
    x_label = key if unit_of(key) == "1" else f"{key} ({unit_of(key)})"

    names = dict.fromkeys(entry.name for point, _ in line for entry in point.on(link))
    combiners = dict.fromkeys(c for point, _ in line for c in point.model.combiners)
    panels = []
    for combiner in combiners if names else ():
        for metric in MAIN_METRICS:
            series = []
            for scheme in names:
                y = np.full((len(line), 3), np.nan)
                for i, (point, summary) in enumerate(line):
                    if scheme in summary and combiner in point.model.combiners:
                        y[i] = summary[scheme][metric][point.model.combiners.index(combiner), -1, 0]
                kind: Kind = "curve" if numeric else "bars"
                y = y[order]
                series.append(
                    Series(scheme, x[order], y[:, 0], kind, y_bounds=y[:, 1:], **styles(scheme))
                )
            panels.append(Panel(combiner, x_label, axis_label(metric), series, ticks, options))
    where = ", ".join([first.scenario, *(f"{other} = {value}" for other, value in held.items())])
    caption = (
        f"{link.capitalize()} SE, EE and serving APs per UE against {key}: {where}, "
        "with the sparse schemes at the largest λ and the smallest γ."
    )
    return Chart(name, caption, panels)
