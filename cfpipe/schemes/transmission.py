"""The choices and the powers that a config asks for. The schemes and the evaluator share them."""

from collections.abc import Callable

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.schemes.context import Statistics, virtual_power_mw
from cfpipe.schemes.power_control import KINDS, Powers
from cfpipe.statistics.coupling import Coupling
from cfpipe.statistics.radio import Direction
from cfpipe.statistics.scoring import Choice, PowerRule, Transmission, score

_MAX_REFITS = 20
#: A refit that adds less to the rule's objective, in bit/s/Hz, is the last.
_SETTLED = 2e-4


def as_deployed(
    stats: Statistics,
    direction: Direction,
    serves: Bools,
    power_mw: Floats,
    amplitudes: Complexes | None = None,
    link_bits: Floats | None = None,
) -> Choice:
    """Each AP builds its combiners from its own UEs, who send with these powers.

    The weights are the optimal ones on the links. In the downlink, `amplitudes` in √mW may stand
    in their place, as (batch, ap, ue).
    """
    moments = stats.channels.moments(serves, stats.combiner, direction, power_mw=power_mw)
    uplink = direction == "uplink"
    return Choice(
        direction=direction,
        radio=stats.channels.radio[direction],
        moments=moments,
        weights=None if uplink else amplitudes,
        serves=serves,
        link_bits=link_bits,
        design_mw=power_mw if uplink else virtual_power_mw(stats.config, power_mw),
        powers=power_mw[None] if uplink else None,
    )


def power_rule(
    stats: Statistics,
    direction: Direction,
    name: str,
    start_mw: Floats,
    offered_mw: Floats | None = None,
) -> PowerRule:
    """The config's rule. `start_mw` has the uplink's powers so far, and `name` is for errors."""
    config = stats.config
    block = stats.channels.blocks.chosen(KINDS[direction], config)

    def rule(coupling: Coupling, serves: Bools, shares: Floats | None) -> Floats:
        argument = Powers(
            signal=coupling.signal,
            interference=coupling.interference,
            noise=coupling.noise,
            max_power_mw=getattr(config, direction).max_power_mw,
            gain=stats.network.gain,
            serves=serves,
            power_mw=start_mw if direction == "uplink" else virtual_power_mw(config, start_mw),
            config=config,
            shares=shares,
            fixed_mw=offered_mw,
        )
        return block.powers(argument, stats.network.setup, name)

    return rule


def refits(config: Model, direction: Direction) -> bool:
    """Whether the combiners and the weights follow the powers that the rule chooses."""
    if direction != "uplink":
        return False
    return bool(config.uplink.refit) and config.uplink.power_control != "fractional"


def refit(
    stats: Statistics, name: str, start_mw: Floats, choose: Callable[[Floats], Choice]
) -> Transmission:
    """Let the uplink's rule choose powers, and then `choose` combiners and weights for them.

    A rule with an objective alternates with that until it settles, and ends at the best that it
    saw. Full power is among those, so it ends no lower.
    """

    def step(sent: Transmission) -> Transmission:
        rule = power_rule(stats, "uplink", name, sent.power_mw[0])
        return score(choose(rule(sent.coupling, sent.serves, None)[0]))

    best = step(score(choose(start_mw)))
    objective = stats.channels.blocks.chosen(KINDS["uplink"], stats.config).objective
    if objective is None:
        return best
    heard = best.serves[0].any(axis=0) & (start_mw > 0)

    def worth(sent: Transmission) -> float:
        return objective(sent.se(data_share=1)[0, heard]) if heard.any() else 0.0

    full_mw = np.where(heard, stats.config.uplink.max_power_mw, 0.0)
    best = max(best, score(choose(full_mw)), key=worth)
    for _ in range(_MAX_REFITS):
        before = worth(best)
        best = max(best, step(best), key=worth)
        if worth(best) < before + _SETTLED:
            break
    return best
