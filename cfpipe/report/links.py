"""A network's chosen links and sleeping APs: a plan's, or those of the budget's setting."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cfpipe.core.arrays import Array
from cfpipe.core.errors import InputError
from cfpipe.report.methods import Method, methods_of, select
from cfpipe.report.results import PointResults
from cfpipe.report.summary import Summary, budgeted, within_budget


def chosen_method(
    point: PointResults, summary: Summary, scheme: str | None, combiner: str | None
) -> Method:
    """By default a plan, or chosen bits, or else the uplink's best EE within the budget."""
    # These have no grid to choose a setting on.
    settled = [entry for entry in point.entries.values() if entry.planned or entry.chooses_bits]
    if scheme is not None:
        settled = [x for x in point.entries.values() if not x.axes and x.link != "joint"]
    entries = settled + [entry for entry in budgeted(point) if entry not in settled]
    if not entries:
        raise InputError("the study has no sparse scheme; add one, such as A-LSFD, to `schemes`")
    named = {key: x for key, x in (("scheme", scheme), ("combiner", combiner)) if x is not None}
    within = {(choice.scheme, choice.place) for choice in within_budget(point, summary)}
    methods = select(methods_of(point, entries), named)
    methods = [x for x in methods if x.entry in settled or (x.entry.name, x.place) in within]
    if not methods:
        raise InputError(
            "no setting on the grid is within the budget; "
            "add a smaller sparsity.lam, or raise sparsity.max_se_loss_percent"
        )

    def rank(x: Method) -> tuple[bool, bool, bool, float]:
        ee = summary[x.entry.name]["ee"][x.place][0]
        return x.entry.planned, x.entry.chooses_bits, x.entry.link == "uplink", ee

    return max(methods, key=rank)


def link_rows(network: Mapping[str, Array]) -> list[dict[str, Any]]:
    """From one setup of a data set: a row for each link, and one with no UE for a sleeping AP."""
    serves, aps, ues = (network[name] for name in ("serves", "ap_position_m", "ue_position_m"))
    power_mw = np.broadcast_to(network.get("link_power_mw", network["power_mw"]), serves.shape)
    rows = []
    for ap, served in enumerate(serves):
        place = {"ap_x_m": aps[ap, 0], "ap_y_m": aps[ap, 1]}
        for ue in np.flatnonzero(served).tolist():
            row = {
                "ap": ap,
                "ue": ue,
                "asleep": False,
                "gain_db": network["gain_db"][ap, ue],
            } | place
            row |= {"ue_x_m": ues[ue, 0], "ue_y_m": ues[ue, 1], "power_mw": power_mw[ap, ue]}
            if "link_bits" in network:
                row["link_bits"] = network["link_bits"][ap, ue]
            rows.append(
                row | {x: network[x][ue] for x in ("pilot", "se", "target_se") if x in network}
            )
        if not served.any():
            rows.append({"ap": ap, "ue": None, "asleep": True, "gain_db": np.nan} | place)
    return rows
