"""A network's chosen links and sleeping APs, at the setting that the budget chose."""

import csv
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.config.fields import known_spelling
from cfpipe.core.arrays import Bools
from cfpipe.core.errors import InputError, suggest
from cfpipe.report.chart import Chart
from cfpipe.report.network_map import links_map
from cfpipe.report.results import PointResults


@dataclass(frozen=True)
class Setting:
    scheme: str
    combiner: str
    lam: float
    gamma: float


def budget_setting(
    root: Path, point: PointResults, place: int, scheme: str | None, combiner: str | None
) -> Setting:
    """From budget.csv: by default, that with the best EE. `place` counts the study's points."""
    try:
        with (root / "budget.csv").open(encoding="utf-8", newline="") as file:
            rows = list(csv.DictReader(file))
    except FileNotFoundError:
        raise InputError(
            f"{root} has no sparse scheme; add one, such as A-LSFD, to `schemes`"
        ) from None
    rows = [row for row in rows if row["scenario"] == point.scenario]
    swept = list(rows[0])[: list(rows[0]).index("scheme")] if rows else []
    points = list(dict.fromkeys(tuple(row[key] for key in swept) for row in rows))
    rows = [
        row
        for row in rows
        if tuple(row[key] for key in swept) == points[min(place, len(points) - 1)]
    ]
    for key, wanted in ("scheme", scheme), ("combiner", combiner):
        known = dict.fromkeys(row[key] for row in rows)
        if wanted is not None and known_spelling(wanted, known) not in known:
            raise InputError(f"{key}: the budget has no {wanted!r}; {suggest(wanted, known)}")
        rows = [row for row in rows if wanted is None or row[key] == known_spelling(wanted, known)]
    rows = [row for row in rows if row["ee"] != "NaN"]
    if not rows:
        raise InputError(
            "no setting on the grid is within the budget; "
            "add a smaller sparsity.lam, or raise sparsity.max_se_loss_percent"
        )
    best = max(rows, key=lambda row: ("V-LSFP" not in row["reference"], float(row["ee"])))
    return Setting(best["scheme"], best["combiner"], float(best["lam"]), float(best["gamma"]))


def link_rows(point: PointResults, setup: int, serves: Bools) -> list[dict[str, Any]]:
    """A row for each link, and one with no UE for each AP that sleeps."""
    gain_db, aps, ues = (
        point.stores["topology"].read((name, None), setup, setup + 1)[0]
        for name in ("gain_db", "ap_position_m", "ue_position_m")
    )
    rows = []
    for ap, served in enumerate(serves):
        for ue in [*np.flatnonzero(served).tolist(), *[None] * (not served.any())]:
            far = (np.nan,) * 3 if ue is None else (gain_db[ap, ue], *ues[ue])
            row = {"ap": ap, "ue": ue, "asleep": ue is None, "gain_db": far[0]}
            rows.append(
                row
                | {"ap_x_m": aps[ap, 0], "ap_y_m": aps[ap, 1], "ue_x_m": far[1], "ue_y_m": far[2]}
            )
    return rows


def chosen_map(
    name: str, point: PointResults, setup: int, setting: Setting, serves: Bools
) -> Chart:
    return links_map(
        name, point, setup, {f"{setting.scheme}, {setting.combiner}, λ = {setting.lam:g}": serves}
    )
