"""Schemes that meet every UE's target with the least power."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from cfpipe.core.arrays import Floats, abs2, ratio
from cfpipe.core.randomness import Stream
from cfpipe.core.registry import Kind
from cfpipe.network.coverage import uncovered
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.deployed import needs_a_known_combiner, sleep_weight
from cfpipe.schemes.power_control import central_power
from cfpipe.schemes.registry import Planned, scheme
from cfpipe.solvers.optimal import optimal_weights
from cfpipe.statistics.coupling import uplink_coupling
from cfpipe.statistics.moments import Moments, Rows, quadratic

_SEARCH_DRAWS, _CHECK_DRAWS = 256, 1024
#: A downlink plan fixes its amplitudes, where the uplink's weights are refitted, so it aims higher.
_HEADROOM = {"uplink": 1.0, "downlink": 1.03}
_planned = partial(
    scheme, deployed=True, reads_links=True, reads_costs=True, refuses=needs_a_known_combiner,
    uses=["frame.coherence", "targets", "power_model.name", "downlink"],
)  # fmt: skip


def _best_se(stats: Statistics, link: str, moments: Moments) -> Floats:
    """That of O-LSFD or V-LSFP, under the fractional powers."""
    if link == "uplink":
        power_mw = stats.channels.power_mw["all"][None]
        coupling = uplink_coupling(moments, optimal_weights(quadratic(moments, power_mw[0]))[None])
    else:
        weights = optimal_weights(quadratic(moments, stats.virtual_power_mw()))[None]
        coupling, energy = uplink_coupling(moments, weights), abs2(weights) * moments.norm
        shares = ratio(energy, coupling.noise[:, None])
        power_mw = central_power(stats.network.gain, shares, stats.config.downlink)
        coupling = coupling.normalised().dual()
    return stats.config.frame.data_share * np.log2(1 + coupling.sinr(power_mw)[0])


def _target_se(stats: Statistics, link: str, moments: Moments) -> Floats:
    """Zero for a UE that is out of coverage, which must not keep the network awake."""
    keys = stats.config.targets
    target = np.minimum(keys.share * _best_se(stats, link, moments), keys.se or np.inf)
    return np.where(uncovered(stats.network.gain_db), 0, target)


def planner(stats: Statistics, link: str, count: int, stream: Stream) -> Any:
    """On draws of its own. The targets come from the same draws, so much of their error cancels."""
    from cfpipe.solvers.planning import Planner  # imports Numba

    channels, model = stats.channels, stats.config
    share, draws = model.frame.data_share, next(channels.draws(count, stream))
    limit_mw, serves = getattr(model, link).max_power_mw, channels.serves["all"]
    planner = Planner(channels, stats.combiner, link, limit_mw, share, draws, np.zeros(0))
    rows: Rows = planner.rows(serves, channels.power_mw["all"])
    target_se = _target_se(stats, link, rows.dense(stats.network.sharers))
    return replace(planner, aim=(np.exp2(target_se / share) - 1) * _HEADROOM[link])


def _plan(stats: Statistics, link: str) -> Planned:
    from cfpipe.solvers.planning import Plan, plan_network  # imports Numba

    model, blocks = stats.config, stats.channels.blocks
    power_model = blocks.chosen(Kind.POWER_MODEL, model)

    def watts(plan: Plan) -> float:
        return power_model.total_watts(model, link, plan.serves, plan.sent_mw, stats.network)

    searching = planner(stats, link, _SEARCH_DRAWS, Stream.SEARCH)
    checking = planner(stats, link, _CHECK_DRAWS, Stream.CHECK)
    plan = plan_network(searching, checking, watts, sleep_weight(model, blocks, link))
    weights = plan.rows.spread(plan.weights)
    if link == "downlink":
        weights = weights * np.sqrt(plan.sent_mw)
    return Planned(weights, plan.power_mw, _target_se(stats, link, stats.moments()))


@_planned("T-LSFD", "uplink")
def targeted_lsfd(stats: Statistics) -> Planned:
    """The awake APs, links and UE powers that meet every target with the least power."""
    return _plan(stats, "uplink")


@_planned("T-LSFP", "downlink")
def targeted_lsfp(stats: Statistics) -> Planned:
    """The same in the downlink, within every AP's limit."""
    return _plan(stats, "downlink")
