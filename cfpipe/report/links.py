"""A network's chosen links and sleeping APs: a plan's, or those of the budget's setting."""

from collections.abc import Iterator, Mapping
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


def link_rows(network: Mapping[str, Array]) -> Iterator[dict[str, Any]]:
    """From one setup of a data set: a row for each link, and one with no UE for a sleeping AP."""
    serves = network["serves"]
    power_mw = np.broadcast_to(network.get("link_power_mw", network["power_mw"]), serves.shape)
    for ap, (x, y) in enumerate(network["ap_position_m"]):
        site = {"ap": ap, "ue": None, "asleep": True, "gain_db": np.nan, "ap_x_m": x, "ap_y_m": y}
        if not serves[ap].any():
            yield site
        for ue in np.flatnonzero(serves[ap]):
            row = site | {"ue": ue, "asleep": False, "gain_db": network["gain_db"][ap, ue]}
            row["ue_x_m"], row["ue_y_m"] = network["ue_position_m"][ue]
            row["power_mw"] = power_mw[ap, ue]
            if "link_bits" in network:
                row["link_bits"] = network["link_bits"][ap, ue]
            yield row | {x: network[x][ue] for x in ("pilot", "se", "target_se") if x in network}
