"""The summary as a store and as CSV tables."""

import csv
import itertools
import json
import math
import re
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.config.keys import column
from cfpipe.pipeline.product import sweep_layout, union
from cfpipe.pipeline.variables import COORDINATES
from cfpipe.report.comparison import Comparison
from cfpipe.report.methods import distinct
from cfpipe.report.results import PointResults
from cfpipe.report.summary import METRICS
from cfpipe.storage.stores import Layout, Variable
from cfpipe.study.loading import Study, own_keys

Row = dict[str, Any]

_BOUNDS = {"": "", "_ci_low": ", lower 95% bound", "_ci_high": ", upper 95% bound"}
_BUDGET = {
    "lam": ("λ", "1"),
    "gamma": ("γ", "1"),
    "se_loss_percent": ("loss of mean SE", "%"),
    **{metric: METRICS[metric] for metric in ("se", "ee", "aps_per_ue", "se_95_likely")},
    "ee_ratio": ("EE over the reference's", "1"),
}
_BUDGET_VARIABLES = {
    f"budget_{name}": (f"{title} of the best setting within the budget", units)
    for name, (title, units) in _BUDGET.items()
}
_COVERAGE = {"out_of_coverage": ("share of the UEs out of coverage", "1")}


@lru_cache(4096)
def _as_text(text: str) -> str:
    return f"'{text}" if re.match(r"\s*[=+@-](?![\d.]+$)", text) else text


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cells(values: Iterable[Any]) -> list[Any]:
        return [_as_text(x) if isinstance(x, str) else x if x == x else "NaN" for x in values]

    rows = iter(rows)
    first = next(rows)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(cells(first))
        writer.writerows(cells(row.values()) for row in itertools.chain([first], rows))


def _with_bounds(comparison: Comparison, prefix: str = "") -> dict[str, tuple[str, str]]:
    """The name of each measure and of its bounds, with the long name and the units."""
    return {
        prefix + metric + bound: (title + note, units)
        for metric, (title, units) in comparison.filed.items()
        for bound, note in _BOUNDS.items()
    }


def summary_rows(comparison: Comparison, joint: bool = False) -> Iterator[Row]:
    """One row for each method, or with `joint` for each pair."""
    columns = _with_bounds(comparison)
    for method in distinct(x for x in comparison.methods if (x.entry.link == "joint") == joint):
        row = method.columns
        if joint:
            row = {"pair" if x == "scheme" else x: y for x, y in row.items() if x != "link"}
        values = comparison.reduced[method].numbers[:, :3]
        yield row | dict(zip(columns, values.ravel().tolist(), strict=True))


def budget_rows(comparison: Comparison, points: Iterable[PointResults]) -> Iterator[Row]:
    """Each sparse scheme's best setting within the budget. NaN where none fits."""
    for point in points:
        keys = point.model.sparsity
        for entry, combiner, reference, best in comparison.budgets(point):
            other = reference.point
            row = {"scenario": point.scenario, **{column(x): y for x, y in point.swept.items()}}
            row |= {
                "scheme": entry.name,
                "combiner": combiner,
                "reference": reference.entry.name + f" ({other.scenario})" * (other != point),
                "max_se_loss_percent": keys.max_se_loss_percent,
                **dict.fromkeys(_BUDGET, math.nan),
            }
            if best:
                row |= {"lam": keys.lam[best.place[1]], "gamma": keys.gamma[best.place[2]]}
                row |= {x: comparison.value(best, x)[0] for x in METRICS if x in row}
                se, ee = (row[x] / comparison.value(reference, x)[0] for x in ("se", "ee"))
                row |= {"se_loss_percent": 100 * (1 - se), "ee_ratio": ee}
            yield row


def summary_layout(comparison: Comparison, study: Study, config: dict[str, Any]) -> Layout:
    """Where scenarios differ in their schemes or grids, what one lacks is NaN."""
    points, layout = comparison.points, sweep_layout(comparison.points)
    outer = ("scenario", *layout.sizes)
    index = {}
    own_labels = [
        {
            "scenario": [point.scenario],
            "scheme": [entry.name for entry in point.entries.values() if entry.link != "joint"],
            "pair": [entry.name for entry in point.on("joint")],
            **point.grid_values,
            "component": point.components,
        }
        for point in points
    ]
    for dim in own_labels[0]:
        if labels := union(dim, (own[dim] for own in own_labels)):
            layout.add_coordinate(dim, COORDINATES[dim], labels)
            index[dim] = {label: i for i, label in enumerate(labels)}
    places = dict(zip(points, np.ndindex(*(layout.sizes[x] for x in outer)), strict=True))
    tables: dict[tuple[str, ...], Any] = {}

    def put(point: PointResults, described: Row, labels: Row, values: Any) -> None:
        """The `described` variables lie side by side on a last axis, which is quick to fill."""
        dims = (*outer, *labels)
        names = tuple(described)
        if names not in tables:
            tables[names] = np.full([layout.sizes[dim] for dim in dims] + [len(names)], np.nan)
            for i, name in enumerate(names):
                layout.variables[name] = Variable(dims, *described[name])
                layout.values[name] = tables[names][..., i]
        where = np.ix_(*([index[dim][label] for label in own] for dim, own in labels.items()))
        tables[names][*places[point], *where] = values

    measures = {prefix: _with_bounds(comparison, prefix) for prefix in ("", "joint_")}
    for method in comparison.methods:
        numbers, power_w = comparison.reduced[method]
        point = method.point
        prefix = "joint_" if method.entry.link == "joint" else ""
        own: Row = {dim: [name] for dim, name in method.entry.place.items()}
        for dim, every in point.grid_values.items():  # it repeats along what it ignores
            own[dim] = [method.keys[dim]] if method.has(dim) else every
        put(point, measures[prefix], own, numbers[:, :3].ravel())
        own["component"] = point.components
        put(point, {f"{prefix}power_w": ("mean power", "W")}, own, power_w[:, None])
    for point in points:
        put(point, _COVERAGE, {}, point.out_of_coverage)
        for row in budget_rows(comparison, [point]):
            own = {dim: [row[dim]] for dim in ("scheme", "combiner")}
            put(point, _BUDGET_VARIABLES, own, [row[name] for name in _BUDGET])

    # So that a report can be made from the stores, with neither the config nor the users' code.
    contents = {id(point.contents): point.contents for point in points}
    order = {key: number for number, key in enumerate(contents)}
    described = [
        {"config": keys, "contents": order[id(point.contents)]}
        for point, keys in zip(points, own_keys(study.points), strict=True)
    ]
    attrs = {"config": config, "points": described, "contents": list(contents.values())}
    layout.attrs |= {name: json.dumps(value) for name, value in attrs.items()}
    return layout
