"""From the networks to each method's means, and its differences from its baseline."""

import math
from collections.abc import Sequence
from itertools import compress
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from toolz import merge

from cfpipe.core.arrays import Array, Floats
from cfpipe.core.records import RUNTIME
from cfpipe.core.registry import BUILT_IN, Kind
from cfpipe.report.intervals import Estimate
from cfpipe.report.methods import Method
from cfpipe.report.results import Measure, PointResults

#: The measures that every summary starts with. The stores' other metrics follow them.
METRICS = {
    "se": Measure("mean SE", "bit/s/Hz"),
    "se_95_likely": Measure("95%-likely SE", "bit/s/Hz"),
    "ee": Measure("EE", "Mbit/J"),
    "aps_per_ue": Measure("APs per UE", "1"),
    "active_aps": Measure("APs awake", "1"),
    "sum_se": Measure("sum SE", "bit/s/Hz"),
    "min_se": Measure("least SE", "bit/s/Hz"),
    "jain": Measure("Jain's index", "1"),
    "throughput_mbps": Measure("mean throughput", "Mbit/s"),
    "throughput_95_likely_mbps": Measure("95%-likely throughput", "Mbit/s"),
    "total_power_w": Measure("total power", "W"),
}
#: The measures that are quantiles. A worker's first call also loads code, which spoils a mean time.
_LEVELS = {"se_95_likely": 0.05, "throughput_95_likely_mbps": 0.05, RUNTIME: 0.5}
#: Some methods of one scheme at one point, and the baseline of each.
Piece = tuple[Sequence[Method], list[Method | None]]


class Reduced(NamedTuple):
    """Of one method. For each measure, `numbers` has the value and the difference, with bounds.

    The difference means nothing if the method has no baseline.
    """

    numbers: Floats
    power_w: Floats


def measures(points: Sequence[PointResults]) -> dict[str, Measure]:
    """Those of the summary's files. The run time is left out, since it differs from run to run."""
    stored = merge(point.metrics for point in points)
    stored |= {name: Measure(name, "1") for name in points[0].recorded}
    return METRICS | stored | METRICS  # first in order, and with their own names


def read(methods: Sequence[Method], variable: str) -> Array:
    """As (method, setup, ...). Here and below, the methods are of one scheme at one point."""
    point, entry = methods[0].point, methods[0].entry
    index: Any = slice(None), *zip(*(method.place for method in methods), strict=True)
    # A store's row has the whole grid, also where a scheme only repeats along it.
    size = math.prod(map(len, point.grid_values.values())) * point.model.network.ues
    kind = "timings" if variable == RUNTIME else entry.link
    blocks = point.blocks(kind, variable, size, **entry.place)
    return np.ascontiguousarray(np.concatenate([x[index] for x in blocks]).swapaxes(0, 1))


def traces(methods: Sequence[Method], name: str) -> Floats:
    """What was recorded, as (method, setup, iteration). One that has ended keeps its last value."""
    point, entry = methods[0].point, methods[0].entry
    rows = point.rows(entry.link, name, 0, point.model.setups, **entry.place)
    if rows is None:
        return np.full((len(methods), point.model.setups, 1), np.nan)
    found = np.atleast_3d([rows[:, *method.place] for method in methods])
    last = np.maximum.accumulate(np.arange(found.shape[2]) * ~np.isnan(found), axis=2)
    return np.take_along_axis(found, last[..., : last.max() + 1], axis=2)


def per_network(methods: Sequence[Method], metric: str) -> Floats:
    """What a measure is the mean or a quantile of: (method, setup), or with an axis of UEs."""
    point = methods[0].point
    if metric in point.metrics or metric == RUNTIME and methods[0].entry.link != "joint":
        return read(methods, metric)
    if metric not in METRICS:  # it was recorded, or only another scenario has it
        return traces(methods, metric)[..., -1]
    if metric == "total_power_w":
        return read(methods, "power_w").sum(axis=-1)
    se = read(methods, "se")
    if metric in BUILT_IN.kinds[Kind.METRIC]:  # older formats lack these
        return BUILT_IN.find(Kind.METRIC, metric).function(SimpleNamespace(se=se))
    return se * point.model.propagation.bandwidth_mhz if metric.endswith("_mbps") else se


def estimate(methods: Sequence[Method], *metrics: str) -> Estimate:
    """Of metrics of one sort, one after the other. In a sweep, a call for each would be slow."""
    values = [per_network(methods, metric) for metric in metrics]
    if metrics[0] in _LEVELS:
        return Estimate.quantile(np.atleast_3d(np.concatenate(values)), _LEVELS[metrics[0]])
    return Estimate.mean(np.concatenate([x if x.ndim == 2 else x.mean(axis=2) for x in values]))


def paired(one: PointResults, other: PointResults) -> bool:
    """Whether the two have the same networks."""
    return one is other or not one.identities.isdisjoint(other.identities)


def reduce_all(pieces: Sequence[Piece], metrics: list[str]) -> list[Reduced]:
    """For the methods of all these pieces, in their order."""
    found: list[Reduced] = []
    for methods, baselines in pieces:
        numbers = np.empty((len(metrics), len(methods), 6))
        # The baselines are read together, so any other stands in for one that is missing.
        stand_in = next(filter(None, baselines), methods[0])
        others = [baseline or stand_in for baseline in baselines]
        for are_quantiles in False, True:
            chosen = [(metric in _LEVELS) == are_quantiles for metric in metrics]
            ours = theirs = estimate(methods, *compress(metrics, chosen))
            if others != list(methods):
                theirs = estimate(others, *compress(metrics, chosen))
            difference = ours.less(theirs, paired(methods[0].point, stand_in.point))
            numbers[chosen] = np.hstack([ours.bounded, difference]).reshape(-1, len(methods), 6)
        found += map(Reduced, numbers.swapaxes(0, 1), read(methods, "power_w").mean(axis=1))
    return found
