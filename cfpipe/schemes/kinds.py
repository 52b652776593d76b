"""The kinds of result that a scheme may return.

A new kind is one more entry of `RESULT_KINDS`, with its function. The checks of what a scheme
returns, its variables in weights.zarr, its evaluation and its data sets all follow from that entry.
Its function may only fill the arrays that a `Transmission` has, which is all that metrics see.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats
from cfpipe.core.errors import SchemeError
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.definition import Field, Output, Rerun, ResultKind, Scheme
from cfpipe.schemes.transmission import as_deployed, power_rule, refit, refits
from cfpipe.solvers.problem import Solution
from cfpipe.statistics.centralized import Precoded
from cfpipe.statistics.coupling import Coupling
from cfpipe.statistics.link_moments import LinkMoments
from cfpipe.statistics.radio import fronthaul_problem
from cfpipe.statistics.scoring import Choice, Transmission, score, split_powers, under_powers

_WEIGHTS_AT_ONCE = 3_000_000


@dataclass(frozen=True)
class Decoded:
    """What an uplink scheme without large-scale weights returns.

    Parameters
    ----------
    sinr : (ue,) float
        Each UE's effective SINR, linear.
    serves : (ap, ue) bool
        The links that it used.

    Examples
    --------
    >>> import cfpipe
    >>> @cfpipe.scheme("Alone", returns="decoded", processing="cell")
    ... def alone(stats):
    ...     gain = stats.network.gain
    ...     return Decoded(100 * gain.max(axis=0), gain == gain.max(axis=0))
    """

    sinr: Floats
    serves: Bools


@dataclass(frozen=True)
class Planned:
    """What a scheme that chooses its own powers for targets returns. It is scored as deployed.

    `power_mw` has the powers that the combiners are built for, which the uplink also sends. The
    uplink takes only the links from `weights`, and the downlink takes them as amplitudes in √mW.
    """

    weights: Complexes
    power_mw: Floats
    target_se: Floats


@dataclass(frozen=True)
class Quantised:
    """What an uplink scheme returns that divides each AP's fronthaul among its links itself.

    Parameters
    ----------
    weights : (ap, ue) complex
        Only its links count, since cfpipe refits the weights to their bits.
    link_bits : (ap, ue) float
        The bits of each link for each data symbol. An AP's may add up to `radio.fronthaul_bits`.
        A link with none is no link. Without that key they are ignored.

    Examples
    --------
    >>> import cfpipe
    >>> @cfpipe.scheme("By gain", returns="quantised")
    ... def by_gain(stats):
    ...     gain = stats.network.gain * stats.network.serves
    ...     limit = stats.config.radio.fronthaul_bits or 0
    ...     return Quantised(gain, limit * gain / gain.sum(axis=1, keepdims=True))
    """

    weights: Complexes
    link_bits: Floats


def _transmit_weights(
    scheme: Scheme, output: Output, stats: Statistics, rerun: Rerun
) -> Transmission:
    """Large-scale weights, with the powers of the config's rule."""
    weights = _on_its_links(scheme, output, stats)
    link_bits = _own_bits(scheme, output, stats)
    start_mw = stats.channels.power_mw[scheme.association]
    sent = []
    if refits(stats.config, scheme.direction):
        for point, (own, bits) in enumerate(zip(weights, link_bits, strict=True)):
            choose = partial(_choice_for_powers, scheme, stats, rerun, point, own != 0, bits)
            sent.append(refit(stats, scheme.name, start_mw, choose))
        return Transmission.joined(sent)
    for choice in _choices(scheme, weights, link_bits, stats):
        if scheme.result_kind.powers != "own":
            offered_mw = None
            if scheme.result_kind.powers == "offered" and choice.weights is not None:
                offered_mw = split_powers(choice.weights)[1]
            rule = power_rule(stats, scheme.direction, scheme.name, start_mw, offered_mw)
            choice = replace(choice, powers=rule)
        sent.append(score(choice))
    return Transmission.joined(sent)


def _is_limited(scheme: Scheme, stats: Statistics) -> bool:
    """Whether its links share a limited fronthaul."""
    return stats.channels.radio[scheme.direction].fronthaul_bits is not None


def _on_its_links(scheme: Scheme, output: Output, stats: Statistics) -> Complexes:
    """A weight outside the scheme's association has no combiner, and one with no bits no signal."""
    serves = stats.channels.serves[scheme.association]
    if "link_bits" in output and _is_limited(scheme, stats):
        serves = serves & (output["link_bits"] > 0)
    return output["weights"] if serves.all() else output["weights"] * serves


def _own_bits(scheme: Scheme, output: Output, stats: Statistics) -> list[Floats | None]:
    """For each point of the grid, the bits of its links, if the scheme chooses them."""
    limit = stats.channels.radio[scheme.direction].fronthaul_bits
    if "link_bits" not in output or limit is None:
        return [None] * len(output["weights"])
    if problem := fronthaul_problem(output["link_bits"], limit):
        raise SchemeError(f"{scheme.name} on setup {stats.network.setup}: {problem}")
    return list(output["link_bits"])


def _choices(
    scheme: Scheme, weights: Complexes, link_bits: list[Floats | None], stats: Statistics
) -> Iterator[Choice]:
    """For the points of the grid in turn, as many at once as share their moments."""
    channels, direction = stats.channels, scheme.direction
    # A closed-form combiner is the same whoever else is served, so there is nothing to rebuild.
    if scheme.is_deployed(stats.config) and not channels.combiner(stats.combiner).closed_form:
        for own, bits in zip(weights, link_bits, strict=True):
            serves = (own != 0) & (stats.network.gain > 0)
            amplitudes = None if scheme.result_kind.powers == "rule" else own[None]
            yield as_deployed(stats, direction, serves, channels.power_mw["all"], amplitudes, bits)
        return
    moments = channels.moments(scheme.association, stats.combiner, direction)
    if _is_limited(scheme, stats):
        if len(weights) > 1:  # so that a large network's slices are read once for the whole grid
            in_use = np.asarray(weights.any(axis=0))
            moments = [LinkMoments.joined(part.restricted(in_use) for part in moments)]
        for own, bits in zip(weights, link_bits, strict=True):
            yield _over_fronthaul(scheme, stats, moments, own, bits)
        return
    step = max(1, _WEIGHTS_AT_ONCE // weights[0].size)
    for first in range(0, len(weights), step):
        yield Choice(
            direction=direction,
            radio=channels.radio[direction],
            moments=moments,
            weights=weights[first : first + step],
        )


def _over_fronthaul(
    scheme: Scheme,
    stats: Statistics,
    moments: Iterable[LinkMoments],
    weights: Complexes,
    link_bits: Floats | None,
) -> Choice:
    """One point of the grid, under the association's powers.

    The scheme has seen the bits shared equally among all the links of its association. If they are
    shared in another way now, its weights no longer fit, and the optimal ones take their place.
    """
    serves, power_mw = weights != 0, stats.channels.power_mw[scheme.association]
    keeps_all = np.array_equal(serves, stats.channels.serves[scheme.association])
    return Choice(
        direction="uplink",
        radio=stats.channels.radio["uplink"],
        moments=moments,
        weights=weights[None] if keeps_all and link_bits is None else None,
        serves=serves,
        link_bits=link_bits,
        design_mw=power_mw,
        powers=power_mw[None],
    )


def _choice_for_powers(
    scheme: Scheme,
    stats: Statistics,
    rerun: Rerun,
    point: int,
    serves: Bools,
    link_bits: Floats | None,
    power_mw: Floats,
) -> Choice:
    """For a refit. A sparse scheme keeps its links and their bits, and any other is run again."""
    if scheme.is_deployed(stats.config):
        return as_deployed(stats, "uplink", serves, power_mw, link_bits=link_bits)
    if scheme.sparse:
        weights = None
        moments = stats.channels.moments(
            scheme.association, stats.combiner, "uplink", power_mw=power_mw
        )
    else:
        again, output = rerun(power_mw)
        weights = _on_its_links(scheme, output, again)[point : point + 1]
        moments = again.channels.moments(scheme.association, stats.combiner, "uplink")
        if _is_limited(scheme, again):
            link_bits = _own_bits(scheme, output, again)[point]
            return _over_fronthaul(scheme, again, moments, weights[0], link_bits)
    return Choice(
        direction="uplink",
        radio=stats.channels.radio["uplink"],
        moments=moments,
        weights=weights,
        serves=serves,
        link_bits=link_bits,
        design_mw=power_mw,
        powers=power_mw[None],
    )


def _transmit_decoded(
    scheme: Scheme, output: Output, stats: Statistics, rerun: Rerun
) -> Transmission:
    """It has averaged log2(1 + SINR) over the fading itself, so it has no coupling."""
    power_mw = np.broadcast_to(stats.channels.power_mw[scheme.association], output["sinr"].shape)
    return Transmission(sinr=output["sinr"], power_mw=power_mw, serves=output["serves"])


def _transmit_precoded(
    scheme: Scheme, output: Output, stats: Statistics, rerun: Rerun
) -> Transmission:
    """Centralized precoders bring their coupling, and leave only the powers to choose."""
    signal, shares = output["signal"], output["shares"]
    coupling = Coupling(signal, output["interference"], noise=np.ones_like(signal))
    rule = power_rule(stats, "downlink", scheme.name, stats.channels.power_mw[scheme.association])
    return under_powers(coupling, serves=shares > 0, powers=rule, shares=shares)


def _transmit_planned(
    scheme: Scheme, output: Output, stats: Statistics, rerun: Rerun
) -> Transmission:
    """As deployed, under the plan's own powers."""
    sent = [
        score(as_deployed(stats, scheme.direction, weights != 0, power_mw, weights[None]))
        for weights, power_mw in zip(output["weights"], output["power_mw"], strict=True)
    ]
    return replace(Transmission.joined(sent), target_se=output["target_se"])


_WEIGHTS = Field("weights", ("ap", "ue"), "weights of {}", dtype="<c16")

#: In weights.zarr, a kind's first field has the scheme's name, and the others add their own to it.
RESULT_KINDS = (
    ResultKind(name="weights", returned=None, fields=(_WEIGHTS,), transmit=_transmit_weights),
    ResultKind(
        name="solution",
        returned=Solution,
        fields=(_WEIGHTS, Field("gap", (), "duality gap of {}")),
        transmit=_transmit_weights,
    ),
    ResultKind(
        name="quantised",
        returned=Quantised,
        fields=(_WEIGHTS, Field("link_bits", ("ap", "ue"), "fronthaul bits of {}", "bit")),
        transmit=_transmit_weights,
    ),
    ResultKind(
        name="decoded",
        returned=Decoded,
        fields=(
            Field("sinr", ("ue",), "effective SINR of {}"),
            Field("serves", ("ap", "ue"), "links of {}", dtype="|b1"),
        ),
        transmit=_transmit_decoded,
        powers="fractional",
        refuses={
            "radio.doppler": "aging has no formula for a bound that averages the logarithm",
            "radio.fronthaul_bits": "its SINR is its own, so cfpipe cannot quantise its links",
        },
    ),
    ResultKind(
        name="precoded",
        returned=Precoded,
        fields=(
            Field("signal", ("ue",), "useful gain of {}", "1/mW"),
            Field("interference", ("ue", "other_ue"), "interference gains of {}", "1/mW"),
            Field("shares", ("ap", "ue"), "each AP's share of a UE's power"),
        ),
        transmit=_transmit_precoded,
        refuses=dict.fromkeys(
            ["radio.doppler", "radio.phase_error_deg"],
            "the formula needs each link's moments, which a centralized precoder does not have",
        ),
    ),
    ResultKind(
        name="planned",
        returned=Planned,
        fields=(
            _WEIGHTS,
            Field("power_mw", ("ue",), "the powers that the combiners of {} are built for", "mW"),
            Field("target_se", ("ue",), "target SE", "bit/s/Hz"),
        ),
        transmit=_transmit_planned,
        powers="own",
        refuses={
            "radio.doppler": "a plan balances one SINR for each UE, and aging gives it many",
            "radio.fronthaul_bits": "a plan takes it that no link does harm, but links share bits",
        },
    ),
)
