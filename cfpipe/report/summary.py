"""Means with their intervals, and the best setting within a budget of SE loss."""

from dataclasses import dataclass

import numpy as np

from cfpipe.core.arrays import Array, Floats
from cfpipe.report.intervals import mean_interval, quantile_interval
from cfpipe.report.results import PointResults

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

#: By scheme and metric: (combiner, lam, gamma, value or bound). `power_w` ends in the component.
Summary = dict[str, dict[str, Floats]]


def summarise(points: list[PointResults]) -> list[Summary]:
    return [{name: _summarise(point, name) for name in point.entries} for point in points]


def _summarise(point: PointResults, name: str) -> dict[str, Floats]:
    pieces: dict[str, list[Array]] = {"se": [], "se_95_likely": []}
    for se in point.pieces(name, "se"):
        pieces["se"].append(mean_interval(se.mean(axis=2)))
        pieces["se_95_likely"].append(quantile_interval(se, [0.05])[:, 0])
    for metric in "ee", "aps_per_ue", "active_aps":
        pieces[metric] = [mean_interval(values) for values in point.pieces(name, metric)]
    pieces["power_w"] = [values.mean(axis=1) for values in point.pieces(name, "power_w")]
    return {metric: np.concatenate(x).reshape(*point.grid, -1) for metric, x in pieces.items()}


@dataclass(frozen=True)
class Choice:
    """A sparse scheme's best setting, as indices (combiner, lam, gamma); None if none fits."""

    scheme: str
    combiner: str
    reference: str
    cell: tuple[int, int, int] | None
    se_loss_percent: float


def within_budget(point: PointResults, summary: Summary) -> list[Choice]:
    """For each sparse scheme and combiner, the setting with the best EE within the budget.

    A run without the reference scheme counts the loss from the scheme's own best SE.
    """
    choices = []
    for entry in point.entries.values():
        if not entry.sparse or entry.link not in REFERENCE:
            continue
        reference = REFERENCE[entry.link] if REFERENCE[entry.link] in summary else entry.name
        for c, combiner in enumerate(point.model.combiners):
            best = summary[reference]["se"][c, ..., 0].max()
            se, ee = (summary[entry.name][metric][c, ..., 0] for metric in ("se", "ee"))
            loss = 100 * (1 - se / best) if best > 0 else np.zeros_like(se)
            fits = (loss <= point.model.sparsity.max_se_loss_percent + 1e-9) & np.isfinite(ee)
            lam, gamma = map(int, np.unravel_index(np.where(fits, ee, -1).argmax(), ee.shape))
            cell, lost = ((c, lam, gamma), loss[lam, gamma]) if fits.any() else (None, np.nan)
            choices.append(Choice(entry.name, combiner, reference, cell, float(lost)))
    return choices
