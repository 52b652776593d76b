"""From a scheme's weights to its SINRs, SE and EE."""

from typing import Any

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Complexes, abs2, ratio
from cfpipe.core.registry import GRID_AXES, Registry
from cfpipe.metrics.power_model import Transmission, account
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.power_control import KINDS, PowerControl, Powers
from cfpipe.schemes.registry import Scheme
from cfpipe.schemes.runner import Output, Runner
from cfpipe.solvers.optimal import optimal_weights
from cfpipe.statistics import channels
from cfpipe.statistics.coupling import Coupling, uplink_coupling
from cfpipe.statistics.moments import Moments

_USES = ("frame.coherence", "power_model", "sparsity.lam", "sparsity.gamma", "sparsity.deployed")
_WEIGHTS_AT_ONCE = 3_000_000


def power_rules(schemes: list[Scheme], model: Model, blocks: Registry) -> list[PowerControl]:
    return [blocks.chosen(KINDS[scheme.link], model) for scheme in schemes]


def evaluation_keys(schemes: list[Scheme], model: Model, blocks: Registry) -> tuple[str, ...]:
    """What the evaluation of a scheme reads, or of two that share a frame."""
    shared = ["frame.uplink_share"] if len(schemes) > 1 else []
    rules = [key for rule in power_rules(schemes, model, blocks) for key in rule.keys]
    return (*channels.USES, *_USES, *(scheme.link for scheme in schemes), *shared, *rules)


def evaluate(
    runner: Runner, schemes: list[Scheme], combiner: str, config: Model
) -> dict[str, Array]:
    """The results of one scheme, or of an uplink and a downlink one that share the frame.

    Every array starts with the axes (lam, gamma).
    """
    stats = runner.statistics(combiner, config)
    links = {
        scheme.link: transmit(scheme, runner.output(scheme, combiner), stats) for scheme in schemes
    }
    share = config.frame.uplink_share if len(schemes) > 1 else None
    results = account(config, links.get("uplink"), links.get("downlink"), share)
    if not all(scheme.has_power_model for scheme in schemes):
        results["ee"][...] = results["power_w"][...] = np.nan
    grid = len(config.sparsity.lam), len(config.sparsity.gamma)
    return {name: _repeated(x, grid) for name, x in results.items()}


def _repeated(values: Array, grid: tuple[int, int]) -> Array:
    whole = np.empty(grid + values.shape[2:])
    whole[...] = values
    return whole


def transmit(scheme: Scheme, output: Output, stats: Statistics) -> Transmission:
    """A scheme in use, on the axes (lam, gamma), of length one where it ignores them."""
    keys = stats.config.sparsity
    grid = tuple(len(getattr(keys, axis)) if axis in scheme.axes else 1 for axis in GRID_AXES)
    aps, ues = stats.network.serves.shape
    if scheme.returns == "decoded":
        sinr = output["sinr"].reshape(-1, ues)
        power_mw = np.broadcast_to(stats.channels.power_mw[scheme.association], sinr.shape)
        parts = [Transmission(sinr, power_mw, output["serves"])]
    elif scheme.returns == "precoded":
        signal, shares = output["signal"].reshape(-1, ues), output["shares"].reshape(-1, aps, ues)
        interference = output["interference"].reshape(-1, ues, ues)
        coupling = Coupling(signal, interference, np.ones_like(signal))
        parts = [_controlled(scheme, stats, coupling, shares > 0, shares=shares)]
    else:
        weights = output["weights"].reshape(-1, aps, ues)
        if scheme.association != "all":
            weights = weights * stats.channels.serves[scheme.association]
        deployed = scheme.deployed or keys.deployed and scheme.sparse
        if deployed and not stats.channels.combiner(stats.combiner).closed_form:
            parts = [_as_deployed(scheme, each, stats) for each in weights]
        else:
            moments = stats.moments(scheme.association, packed=True)
            step = max(1, _WEIGHTS_AT_ONCE // (aps * ues))
            batches = (weights[first : first + step] for first in range(0, len(weights), step))
            parts = [_send(scheme, moments, batch, stats) for batch in batches]
    return Transmission(
        np.concatenate([part.sinr for part in parts]).reshape(*grid, ues),
        np.concatenate([part.power_mw for part in parts]).reshape(*grid, ues),
        np.concatenate([part.serves for part in parts]).reshape(*grid, aps, ues),
    )


def _as_deployed(scheme: Scheme, weights: Complexes, stats: Statistics) -> Transmission:
    """Keep the association, rebuild the combiners on it, and refit the weights to them."""
    moments, problem = stats.deployed(weights != 0, scheme.link)
    refitted = weights if scheme.fixed_power else optimal_weights(problem)
    return _send(scheme, moments, refitted[None], stats)


def _send(scheme: Scheme, moments: Moments, weights: Complexes, stats: Statistics) -> Transmission:
    own: Array = moments.packing.gather(weights) if moments.packing else weights
    if scheme.link == "uplink":
        return _controlled(scheme, stats, uplink_coupling(moments, own), weights != 0)
    energy = abs2(weights)
    given_mw = energy.sum(axis=1)
    inverse = ratio(1.0, given_mw)[:, None]
    shares = energy * inverse
    own = own * (np.sqrt(inverse) * moments.normalizer)
    coupling = uplink_coupling(moments, own).dual()
    fixed_mw = given_mw if scheme.fixed_power else None
    return _controlled(scheme, stats, coupling, shares > 0, shares=shares, fixed_mw=fixed_mw)


def _controlled(
    scheme: Scheme, stats: Statistics, coupling: Coupling, serves: Array, **downlink: Any
) -> Transmission:
    """Under the powers that the link's rule gives."""
    config, network = stats.config, stats.network
    if scheme.link == "uplink":
        limit_mw, start_mw = config.uplink.max_power_mw, stats.channels.power_mw[scheme.association]
    else:
        limit_mw, start_mw = (
            config.downlink.max_power_mw,
            stats.virtual_power_mw(scheme.association),
        )
    terms = coupling.signal, coupling.interference, coupling.noise
    link = Powers(*terms, limit_mw, network.gain, serves, start_mw, config, **downlink)
    (rule,) = power_rules([scheme], config, stats.channels.blocks)
    power_mw = rule.powers(link, network.setup, scheme.name)
    return Transmission(coupling.sinr(power_mw), power_mw, serves)
