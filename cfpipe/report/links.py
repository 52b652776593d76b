"""A network's chosen links and sleeping APs: a plan's, or those of the budget's setting."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from cfpipe.core.arrays import Array
from cfpipe.report.comparison import Comparison
from cfpipe.report.methods import Method, methods_of, select
from cfpipe.report.results import PointResults


def chosen_method(
    comparison: Comparison, point: PointResults, scheme: str | None, combiner: str | None
) -> Method | None:
    """By default a plan, or chosen bits, or else the uplink's best EE within the budget."""
    plain = [x for x in point.entries.values() if not x.axes and x.link != "joint"]
    methods = methods_of(point, [x for x in plain if x.planned or x.chooses_bits or scheme])
    methods += [budget.best for budget in comparison.budgets(point) if budget.best]
    named = {key: x for key, x in (("scheme", scheme), ("combiner", combiner)) if x is not None}
    allowed = select(methods_of(point), named)

    def rank(x: Method) -> tuple[bool, bool, bool, float]:
        ee = comparison.value(x, "ee")[0]
        return x.entry.planned, x.entry.chooses_bits, x.entry.link == "uplink", ee

    return max((method for method in methods if method in allowed), key=rank, default=None)


def link_rows(network: Mapping[str, Array]) -> list[dict[str, Any]]:
    """From one setup of a data set: a row for each link, and one with no UE for a sleeping AP."""
    serves, aps, ues = (network[name] for name in ("serves", "ap_position_m", "ue_position_m"))
    power_mw = np.broadcast_to(network.get("link_power_mw", network["power_mw"]), serves.shape)
    rows = []
    for ap, served in enumerate(serves):
        place = {"ap_x_m": aps[ap, 0], "ap_y_m": aps[ap, 1]}
        for ue in np.flatnonzero(served).tolist():
            row = {"ap": ap, "ue": ue, "asleep": False, "gain_db": network["gain_db"][ap, ue]}
            row |= place | {
                "ue_x_m": ues[ue, 0],
                "ue_y_m": ues[ue, 1],
                "power_mw": power_mw[ap, ue],
            }
            if "link_bits" in network:
                row["link_bits"] = network["link_bits"][ap, ue]
            row |= {x: network[x][ue] for x in ("pilot", "se", "target_se") if x in network}
            rows.append(row)
        if not served.any():
            rows.append({"ap": ap, "ue": None, "asleep": True, "gain_db": np.nan} | place)
    return rows
