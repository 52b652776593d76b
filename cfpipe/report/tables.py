"""The summary as a store and as CSV tables."""

import csv
import itertools
import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.core.arrays import Array
from cfpipe.pipeline.variables import COORDINATES
from cfpipe.report.results import PointResults
from cfpipe.report.styles import unit_of
from cfpipe.report.summary import METRICS, Summary, measures, within_budget
from cfpipe.storage.store import Variable, create_store

Row = dict[str, Any]
Summarised = Sequence[tuple[PointResults, Summary]]

_BOUNDS = {"": "", "_ci_low": ", lower 95% bound", "_ci_high": ", upper 95% bound"}
_BUDGET = {
    "lam": ("λ", "1"),
    "gamma": ("γ", "1"),
    "se_loss_percent": ("loss of mean SE", "%"),
    **{metric: METRICS[metric] for metric in ("se", "ee", "aps_per_ue", "se_95_likely")},
    "ee_ratio": ("EE over the reference's", "1"),
}


def write_csv(path: Path, rows: Iterable[Row]) -> None:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if isinstance(value, str):
            return f"'{value}" if value.lstrip()[:1] in tuple("=+-@") else value
        return "NaN" if isinstance(value, float) and math.isnan(value) else value

    rows = iter(rows)
    first = next(rows)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(cell, first))
        writer.writerows(map(cell, row.values()) for row in itertools.chain([first], rows))


def _place(point: PointResults) -> Row:
    swept = {key.replace(".", "_"): value for key, value in point.swept.items()}
    return {"scenario": point.scenario, **swept}


def summary_rows(points: Summarised, joint: bool = False) -> Iterator[Row]:
    """One row for each combiner and grid point of each scheme, or with `joint` of each pair."""
    metrics = measures(point for point, _ in points)
    columns = [metric + bound for metric in metrics for bound in _BOUNDS]
    for point, summary in points:
        model, place = point.model, _place(point)
        grid_points = list(
            itertools.product(model.combiners, model.sparsity.lam, model.sparsity.gamma)
        )
        for entry in point.entries.values():
            if (entry.link == "joint") != joint:
                continue
            named = {"pair": entry.name} if joint else {"link": entry.link, "scheme": entry.name}
            missing = np.full((*point.grid, 3), np.nan)
            values = np.concatenate([summary[entry.name].get(m, missing) for m in metrics], axis=-1)
            for grid_point, row in zip(
                grid_points, values.reshape(len(grid_points), -1).tolist(), strict=True
            ):
                labels = zip(
                    ("combiner", "lam", "gamma", *columns), (*grid_point, *row), strict=True
                )
                yield place | named | dict(labels)


def budget_rows(points: Summarised) -> Iterator[Row]:
    """Each sparse scheme's best setting within the budget. NaN where none fits."""
    for point, summary in points:
        keys = point.model.sparsity
        for choice in within_budget(point, summary):
            row = _place(point) | {
                "scheme": choice.scheme,
                "combiner": choice.combiner,
                "reference": choice.reference,
                "max_se_loss_percent": keys.max_se_loss_percent,
                **dict.fromkeys(_BUDGET, math.nan),
            }
            if grid_point := choice.place:
                row |= {"lam": keys.lam[grid_point[1]], "gamma": keys.gamma[grid_point[2]]}
                row |= {"se_loss_percent": choice.se_loss_percent, "ee_ratio": choice.ee_ratio}
                row |= {
                    m: float(summary[choice.scheme][m][grid_point][0]) for m in METRICS if m in row
                }
            yield row


def _labels(points: Summarised) -> dict[str, list[Any]]:
    """The labels of each dimension, over all points."""
    found: dict[str, dict[Any, None]] = {}
    for point, _ in points:
        own: dict[str, Any] = {dim: [value] for dim, value in _place(point).items()} | {
            "scheme": [e.name for e in point.entries.values() if e.link != "joint"],
            "pair": [entry.name for entry in point.on("joint")],
            "combiner": list(point.model.combiners),
            "lam": list(point.model.sparsity.lam),
            "gamma": list(point.model.sparsity.gamma),
            "component": list(point.components),
        }
        for dim, values in own.items():
            found.setdefault(dim, {}).update(dict.fromkeys(values))
    return {d: sorted(x) if d in ("lam", "gamma") else list(x) for d, x in found.items() if x}


def write_summary_store(path: Path, points: Summarised, config: dict[str, Any]) -> None:
    """Where scenarios differ in their schemes or grids, what one lacks is NaN."""
    labels = _labels(points)
    index = {dim: {value: i for i, value in enumerate(values)} for dim, values in labels.items()}
    outer = tuple(_place(points[0][0]))
    variables: dict[str, Variable] = {}
    arrays: dict[str, Array] = {}

    def array(name: str, dims: tuple[str, ...], long_name: str, units: str) -> Array:
        if name not in arrays:
            variables[name] = Variable((*outer, *dims), long_name, units)
            arrays[name] = np.full([len(labels[dim]) for dim in (*outer, *dims)], np.nan)
        return arrays[name]

    where: tuple[Any, ...]
    for point, summary in points:
        model = point.model
        at = tuple(index[dim][value] for dim, value in _place(point).items())
        array("out_of_coverage", (), "share of the UEs out of coverage", "1")[at] = (
            summary.out_of_coverage
        )
        grid = {
            "combiner": model.combiners,
            "lam": model.sparsity.lam,
            "gamma": model.sparsity.gamma,
        }
        grid_points = np.ix_(
            *([index[dim][value] for value in values] for dim, values in grid.items())
        )
        for entry in point.entries.values():
            prefix, dim = ("joint_", "pair") if entry.link == "joint" else ("", "scheme")
            where, values = (*at, index[dim][entry.name], *grid_points), summary[entry.name]
            for metric, (title, units) in measures([point]).items():
                for i, (bound, note) in enumerate(_BOUNDS.items()):
                    target = array(prefix + metric + bound, (dim, *grid), title + note, units)
                    target[where] = values[metric][..., i]
            target = array(f"{prefix}power_w", (dim, *grid, "component"), "mean power", "W")
            for i, component in enumerate(point.components):
                target[(*where, index["component"][component])] = values["power_w"][..., i]
    for row in budget_rows(points):
        where = tuple(index[dim][row[dim]] for dim in (*outer, "scheme", "combiner"))
        for name, (title, units) in _BUDGET.items():
            long_name = f"{title} of the best setting within the budget"
            array(f"budget_{name}", ("scheme", "combiner"), long_name, units)[where] = row[name]

    keys = {key.replace(".", "_"): key for key in points[0][0].swept}
    for dim, names in labels.items():
        variables[dim] = COORDINATES.get(dim) or Variable((dim,), keys[dim], unit_of(dim))
        arrays[dim] = np.array(names)
        if arrays[dim].dtype == object:  # null among the values
            arrays[dim] = np.array(["null" if name is None else str(name) for name in names])
    sizes = {dim: len(names) for dim, names in labels.items()}
    create_store(path, variables, sizes, arrays, {"config": json.dumps(config)})
