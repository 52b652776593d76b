"""An entry of `report.figures` or `report.tables`, which `cfpipe.plot` and `table` take too."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

from cfpipe.config.keys import column, validate
from cfpipe.core.errors import InputError, suggest
from cfpipe.report import charts, tables
from cfpipe.report.chart import Chart
from cfpipe.report.comparison import Comparison
from cfpipe.report.methods import GRID_KEYS, Method, select, values_of
from cfpipe.report.words import Words

#: Makes a chart, given its name.
Maker = Callable[[str], Chart]


class _Arguments:
    """They are checked at once, before there are any results. All but its `own` choose methods."""

    def __init__(self, comparison: Comparison, entry: Mapping[str, Any], own: list[str]) -> None:
        self.comparison, self.entry = comparison, entry
        self.looks = validate(
            charts.Looks, {x: entry[x] for x in charts.Looks.model_fields if x in entry}
        )
        where = {key: value for key, value in entry.items() if key not in own}
        self.hidden = GRID_KEYS if str(where.get("lam")) == "budget" else ()
        if self.hidden:
            del where["lam"]
        self.allowed = select(comparison.methods, where, own)
        self.keys = [key for key in self.allowed[0].keys if values_of(self.allowed, key)]

    def methods(self, quantities: list[str]) -> list[Method]:
        shown = set(self.comparison.shown if self.hidden else self.allowed)
        return [self.comparison.counted(x, quantities) for x in self.allowed if x in shown]

    def key(self, argument: str, known: Collection[str]) -> str | None:
        given = self.entry.get(argument)
        if given is not None and column(str(given)) not in known:
            fix = suggest(column(str(given)), known)
            raise InputError(f"{argument}: {given!r} is not swept; add it to `sweep`, or {fix}")
        return given and column(given)

    def metrics(self, argument: str) -> list[str]:
        given = self.entry.get(argument) or self.comparison.metric
        names = [str(x) for x in (given if isinstance(given, list | tuple) else [given])]
        for name in names:
            metric, ending = self.comparison.parts(name)
            self.comparison.known_metric(metric, argument)
            if ending and not any(self.comparison.against(x, name) for x in self.allowed):
                raise InputError(
                    f"{argument}: {name} needs O-LSFD or V-LSFP, or for a difference a baseline "
                    "in its direction; add it"
                )
        return names


def figure_of(comparison: Comparison, entry: Mapping[str, Any]) -> Maker:
    given = _Arguments(comparison, entry, ["y", "x", "panels", *charts.Looks.model_fields])
    ys = given.metrics("y")
    if comparison.parts(str(entry.get("x")))[0] in comparison.measures:
        x: str | None = given.metrics("x")[0]
    else:
        x = given.key("x", [*given.keys, *comparison.measures, "iteration"])
    if x is None and set(ys) - set(comparison.measures):
        raise InputError("y: a metric against another method has no CDF; give an `x`")
    if x == "iteration" and not set(ys) <= comparison.recorded:
        raise InputError("y: has no iterations; give a name that a block passes to cfpipe.record")
    panels = given.key("panels", [*given.keys, "auto"])
    plot = charts.Plot(ys, x, panels, given.hidden, given.looks)
    return lambda name: charts.chart(name, comparison, given.methods([*ys, str(x)]), plot)


def table_of(comparison: Comparison, entry: Mapping[str, Any]) -> Callable[[Words], tables.Table]:
    given = _Arguments(comparison, entry, ["metric", "columns", "intervals"])
    metrics, key = given.metrics("metric"), given.key("columns", given.keys)
    if key and len(metrics) > 1:
        raise InputError("metric: a table with `columns` has one metric; give only one")

    def table(words: Words) -> tables.Table:
        methods = given.methods(metrics)
        if key is None:
            found = tables.by_metrics(comparison, words, methods, metrics)
        else:
            found = tables.by_key(comparison, words, methods, metrics[0], key, given.hidden)
        for each in found.columns:
            each.has_interval = bool(given.looks.intervals)
        return found

    return table
