"""Means with their intervals, and the best setting within a budget of SE loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cfpipe.core.arrays import Array, Floats
from cfpipe.network.coverage import uncovered
from cfpipe.report.intervals import mean_interval, quantile_interval
from cfpipe.report.results import Entry, PointResults

#: Each metric's long name and unit.
METRICS = {
    "se": ("mean SE", "bit/s/Hz"),
    "se_95_likely": ("95%-likely SE", "bit/s/Hz"),
    "ee": ("EE", "Mbit/J"),
    "aps_per_ue": ("APs per UE", "1"),
    "active_aps": ("APs awake", "1"),
}
#: The scheme that a loss of SE is counted from: every AP serves every UE.
REFERENCE = {"uplink": "O-LSFD", "downlink": "V-LSFP"}


class Summary(dict[str, dict[str, Floats]]):
    """By scheme and metric: (combiner, lam, gamma, value or bound). `power_w` ends in components.

    `baseline` is the point whose reference schemes a loss counts from, if not this one itself.
    """

    out_of_coverage = 0.0
    baseline: "tuple[PointResults, Summary] | None" = None


def summarise(wanted: list[tuple[PointResults, str | None]]) -> list[Any]:
    """For each point and scheme its summary, and for no scheme the share of UEs out of coverage."""
    return [_summarise(point, name) if name else _out_of_coverage(point) for point, name in wanted]


def _out_of_coverage(point: PointResults) -> float:
    store = point.stores["topology"]
    count = sum(uncovered(store.read(("gain_db", None), *block)).sum() for block in store.blocks())
    return float(count / (point.model.setups * point.model.network.ues))


def _summarise(point: PointResults, name: str) -> dict[str, Floats]:
    pieces: dict[str, list[Array]] = {"se": [], "se_95_likely": []}
    for se in point.pieces(name, "se"):
        pieces["se"].append(mean_interval(se.mean(axis=2)))
        pieces["se_95_likely"].append(quantile_interval(se, [0.05])[:, 0])
    for metric in "ee", "aps_per_ue", "active_aps":
        pieces[metric] = [mean_interval(values) for values in point.pieces(name, metric)]
    pieces["power_w"] = [values.mean(axis=1) for values in point.pieces(name, "power_w")]
    found = {key: np.concatenate(x).reshape(*point.distinct(name), -1) for key, x in pieces.items()}
    return {key: np.broadcast_to(x, (*point.grid, x.shape[-1])) for key, x in found.items()}


@dataclass(frozen=True)
class Choice:
    """A sparse scheme's best setting, as indices (combiner, lam, gamma); None if none fits."""

    scheme: str
    combiner: str
    reference: str
    cell: tuple[int, int, int] | None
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
        x for x in within_budget(point, summary) if x.cell and point.entries[x.scheme].link == link
    ]
    return max(found, key=lambda x: summary[x.scheme]["ee"][x.cell][0], default=None)


def se_difference(
    point: PointResults, entry: Entry, combiner: str, lam: int, gamma: int
) -> Floats | None:
    """The mean SE less the reference scheme's on the same networks, with its bounds."""
    if REFERENCE.get(entry.link) not in point.entries:
        return None
    own = point.cell(entry.name, "se", combiner, lam, gamma)
    return mean_interval((own - point.cell(REFERENCE[entry.link], "se", combiner)).mean(axis=1))
