"""Each method's means and differences from the baseline, and the best setting within a budget."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

import numpy as np

from cfpipe.core.arrays import Floats
from cfpipe.core.registry import BUILT_IN, Kind
from cfpipe.network.coverage import uncovered
from cfpipe.report.intervals import Estimates, mean_interval
from cfpipe.report.methods import REFERENCE, Baselines, Method
from cfpipe.report.results import Entry, GridPoint, Measure, PointResults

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


def measures(points: Iterable[PointResults]) -> dict[str, Measure]:
    stored = {name: measure for point in points for name, measure in point.metrics.items()}
    return METRICS | {name: measure for name, measure in stored.items() if name not in METRICS}


def per_network(point: PointResults, name: str, metric: str, places: list[GridPoint]) -> Floats:
    """What a measure is the mean or a quantile of: (grid point, setup), or with an axis of UEs."""
    if metric in point.metrics:
        return point.read(name, metric, places)
    if metric == "total_power_w":
        return point.read(name, "power_w", places).sum(axis=-1)
    se = point.read(name, "se", places)
    if metric in BUILT_IN.kinds[Kind.METRIC] and metric in METRICS:  # older formats lack these
        return BUILT_IN.find(Kind.METRIC, metric).function(SimpleNamespace(se=se))
    if metric not in METRICS:  # another scenario has it
        return np.full(se.shape[:2], np.nan)
    return se * point.model.propagation.bandwidth_mhz if metric.endswith("_mbps") else se


def estimate(point: PointResults, name: str, metric: str, places: list[GridPoint]) -> Estimates:
    values = per_network(point, name, metric, places)
    likely = metric in METRICS and "95_likely" in metric
    return Estimates.quantile(values, 0.05) if likely else Estimates.mean(values)


def _estimates(point: PointResults, name: str, places: list[GridPoint]) -> dict[str, Estimates]:
    found: dict[str, Estimates] = {}
    for metric in measures([point]):
        if metric in METRICS and metric.startswith("throughput"):
            se = metric.replace("throughput", "se").removesuffix("_mbps")
            found[metric] = found[se].times(point.model.propagation.bandwidth_mhz)
        else:
            found[metric] = estimate(point, name, metric, places)
    return found


def paired(one: PointResults, other: PointResults) -> bool:
    """Whether the two have the same networks."""
    same_count = one.model.setups == other.model.setups
    return one is other or (same_count and not one.identities.isdisjoint(other.identities))


def difference(one: Method, other: Method, metric: str) -> Floats:
    """With its bounds."""
    ours, theirs = (estimate(x.point, x.entry.name, metric, [x.place]) for x in (one, other))
    return ours.less(theirs, paired(one.point, other.point))[0]


class Summary(dict[str, dict[str, Floats]]):
    """By scheme and metric: (combiner, lam, gamma, value or bound). `power_w` ends in components.

    `differences` has the same for the differences from the baseline. `baseline` is the point whose
    reference schemes the budget counts from, if not this one itself.
    """

    out_of_coverage = 0.0
    baseline: "tuple[PointResults, Summary] | None" = None

    def __init__(self) -> None:
        self.differences: dict[str, dict[str, Floats]] = {}


#: A point, one of its schemes, and the baseline of each of that scheme's methods.
Wanted = tuple[PointResults, str | None, dict[GridPoint, Method | None]]


def summarise_points(
    points: Sequence[PointResults],
    baselines: Baselines,
    work: Callable[[list[Wanted]], list[Any]] | None = None,
) -> dict[PointResults, Summary]:
    """`work` may spread `summarise` over workers."""
    summaries, wanted = {point: Summary() for point in points}, list[Wanted]()
    for point in points:
        wanted.append((point, None, {}))
        for name, entry in point.entries.items():
            places = [place for piece in point.pieces(name) for place in piece]
            wanted.append((point, name, {x: baselines.of(Method(point, entry, x)) for x in places}))
    for (point, scheme, _), found in zip(wanted, (work or summarise)(wanted), strict=True):
        if scheme:
            summaries[point][scheme], summaries[point].differences[scheme] = found
        else:
            summaries[point].out_of_coverage = found
    located = {(point.scenario, *point.swept.values()): point for point in points}
    for point in points:
        if other := located.get((point.model.sparsity.baseline, *point.swept.values())):
            summaries[point].baseline = other, summaries[other]
    return summaries


def summarise(wanted: list[Wanted]) -> list[Any]:
    """For a scheme its means and differences, and for none the share of UEs out of coverage."""
    return [
        _summarise(x, name, bases) if name else _out_of_coverage(x) for x, name, bases in wanted
    ]


def _out_of_coverage(point: PointResults) -> float:
    store = point.stores["topology"]
    count = sum(uncovered(store.read(("gain_db", None), *rows)).sum() for rows in store.batches())
    return float(count / (point.model.setups * point.model.network.ues))


def _summarise(
    point: PointResults, name: str, bases: dict[GridPoint, Method | None]
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    shape = point.distinct(name)
    means = {metric: np.full((*shape, 3), np.nan) for metric in measures([point])}
    differences = {metric: values.copy() for metric, values in means.items()}
    means["power_w"] = np.empty((*shape, len(point.components)))
    for places in point.pieces(name):
        own, index = _estimates(point, name, places), tuple(np.transpose(places))
        means["power_w"][index] = point.read(name, "power_w", places).mean(axis=1)
        for metric, found in own.items():
            means[metric][index] = found.bounded
        compared = {row: base for row, place in enumerate(places) if (base := bases[place])}
        if not compared:
            continue
        base, needed = next(iter(compared.values())), sorted({x.place for x in compared.values()})
        itself = base.point is point and base.entry.name == name and needed == places
        theirs = own if itself else _estimates(base.point, base.entry.name, needed)
        rows, index = (
            [needed.index(x.place) for x in compared.values()],
            tuple(x[list(compared)] for x in index),
        )
        for metric in own.keys() & theirs.keys():
            ours, same = own[metric].take(list(compared)), paired(point, base.point)
            differences[metric][index] = ours.less(theirs[metric].take(rows), same)

    def repeated(arrays: dict[str, Floats]) -> dict[str, Floats]:
        return {key: np.broadcast_to(x, (*point.grid, x.shape[-1])) for key, x in arrays.items()}

    return repeated(means), repeated(differences)


@dataclass(frozen=True)
class Choice:
    """A sparse scheme's best setting, as indices (combiner, lam, gamma); None if none fits."""

    scheme: str
    combiner: str
    reference: str
    place: tuple[int, int, int] | None
    se_loss_percent: float
    ee_ratio: float


def reference_of(
    point: PointResults, summary: Summary, entry: Entry, combiner: str
) -> tuple[str, PointResults, dict[str, Floats]]:
    """The name, point and summary, for this combiner, of the scheme that a loss counts from.

    A run without the reference scheme counts the loss from the scheme's own best SE.
    """
    name = REFERENCE[entry.link]
    for other, values in filter(None, [summary.baseline, (point, summary)]):
        if name in values and combiner in other.model.combiners:
            c = other.model.combiners.index(combiner)
            label = name if other is point else f"{name} ({other.scenario})"
            return label, other, {metric: x[c] for metric, x in values[name].items()}
    c = point.model.combiners.index(combiner)
    return entry.name, point, {metric: x[c] for metric, x in summary[entry.name].items()}


def budgeted(point: PointResults) -> list[Entry]:
    return [entry for entry in point.entries.values() if entry.sparse and entry.link in REFERENCE]


def within_budget(point: PointResults, summary: Summary) -> list[Choice]:
    """For each sparse scheme and combiner, the setting with the best EE within the budget."""
    choices = []
    for entry in budgeted(point):
        for c, combiner in enumerate(point.model.combiners):
            reference, _, base = reference_of(point, summary, entry, combiner)
            at = np.unravel_index(base["se"][..., 0].argmax(), base["se"].shape[:2])
            best_se, base_ee = base["se"][at][0], base["ee"][at][0]
            se, ee = (summary[entry.name][metric][c, ..., 0] for metric in ("se", "ee"))
            loss = 100 * (1 - se / best_se) if best_se > 0 else np.zeros_like(se)
            fits = (loss <= point.model.sparsity.max_se_loss_percent + 1e-9) & np.isfinite(ee)
            fits &= se > 0  # a setting that serves nobody is no answer
            lam, gamma = map(int, np.unravel_index(np.where(fits, ee, -1).argmax(), ee.shape))
            found = (
                (c, lam, gamma),
                float(loss[lam, gamma]),
                float(ee[lam, gamma] / (base_ee or np.nan)),
            )
            choices.append(
                Choice(
                    entry.name,
                    combiner,
                    reference,
                    *(found if fits.any() else (None, np.nan, np.nan)),
                )
            )
    return choices


def best_choice(point: PointResults, summary: Summary, link: str) -> Choice | None:
    """The scheme, combiner and setting with the best EE of a link within the budget."""
    found = [
        x for x in within_budget(point, summary) if x.place and point.entries[x.scheme].link == link
    ]
    return max(found, key=lambda x: summary[x.scheme]["ee"][x.place][0], default=None)


def se_difference(
    point: PointResults, entry: Entry, combiner: str, lam: int, gamma: int
) -> Floats | None:
    """The mean SE less the reference scheme's on the same networks, with its bounds."""
    if REFERENCE.get(entry.link) not in point.entries:
        return None
    own = point.values_at(entry.name, "se", combiner, lam, gamma)
    return mean_interval(
        (own - point.values_at(REFERENCE[entry.link], "se", combiner)).mean(axis=1)
    )
