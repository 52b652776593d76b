"""From a scheme's weights to its SINRs, SE and EE."""

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Complexes, abs2, ratio
from cfpipe.metrics.power_model import Transmission, account
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.power_control import central_power, duality_power, max_min_power
from cfpipe.schemes.registry import GRID_AXES, Scheme
from cfpipe.schemes.runner import Output, Runner
from cfpipe.solvers.certified import optimal_weights
from cfpipe.statistics.coupling import uplink_coupling
from cfpipe.statistics.moments import Moments, quadratic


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
    return {name: np.broadcast_to(x, grid + x.shape[2:]) for name, x in results.items()}


def transmit(scheme: Scheme, output: Output, stats: Statistics) -> Transmission:
    """A scheme in use, on the axes (lam, gamma), of length one where it ignores them."""
    keys = stats.config.sparsity
    grid = tuple(len(getattr(keys, axis)) if axis in scheme.axes else 1 for axis in GRID_AXES)
    aps, ues = stats.network.serves.shape
    if scheme.returns == "decoded":
        sinr = output["sinr"].reshape(-1, ues)
        power_mw = np.broadcast_to(stats.channels.power_mw[scheme.association], sinr.shape)
        parts = [Transmission(sinr, power_mw, output["serves"])]
    else:
        weights = output["weights"].reshape(-1, aps, ues)
        if scheme.association != "all":
            weights = weights * stats.channels.serves[scheme.association]
        if keys.deployed and scheme.sparse and stats.combiner == "L-MMSE":
            parts = [_as_deployed(scheme, each, stats) for each in weights]
        else:
            parts = [_send(scheme, stats.moments(scheme.association), weights, stats)]
    return Transmission(
        np.concatenate([part.sinr for part in parts]).reshape(*grid, ues),
        np.concatenate([part.power_mw for part in parts]).reshape(*grid, ues),
        np.concatenate([part.serves for part in parts]).reshape(*grid, aps, ues),
    )


def _as_deployed(scheme: Scheme, weights: Complexes, stats: Statistics) -> Transmission:
    """Keep the association, rebuild the combiners on it, and refit the weights to them."""
    moments = stats.channels.deployed(weights != 0)
    if scheme.link == "uplink":
        problem = quadratic(moments, stats.channels.power_mw["all"])
    else:
        problem = quadratic(moments, stats.virtual_power_mw(), normalize=True)
    refitted = weights if scheme.fixed_power else optimal_weights(problem)
    return _send(scheme, moments, refitted[None], stats)


def _send(scheme: Scheme, moments: Moments, weights: Complexes, stats: Statistics) -> Transmission:
    send = _uplink if scheme.link == "uplink" else _downlink
    return send(scheme, moments, weights, stats)


def _uplink(
    scheme: Scheme, moments: Moments, weights: Complexes, stats: Statistics
) -> Transmission:
    keys = stats.config.uplink
    coupling = uplink_coupling(moments, weights)
    power_mw = np.broadcast_to(stats.channels.power_mw[scheme.association], coupling.signal.shape)
    if keys.power_control == "max-min":
        power_mw = max_min_power(coupling, np.eye(weights.shape[2])[None] / keys.max_power_mw)
    return Transmission(coupling.sinr(power_mw), power_mw, weights != 0)


def _downlink(
    scheme: Scheme, moments: Moments, weights: Complexes, stats: Statistics
) -> Transmission:
    keys = stats.config.downlink
    energy = abs2(weights)
    given_mw = energy.sum(axis=1)
    inverse = ratio(1.0, given_mw)[:, None]
    shares = energy * inverse
    virtual = uplink_coupling(moments, weights * (np.sqrt(inverse) * moments.normalizer))
    coupling = virtual.dual()
    if keys.power_control == "max-min":
        power_mw = max_min_power(coupling, shares / keys.max_power_mw)
    elif keys.power_control == "duality":
        power_mw = duality_power(virtual, stats.virtual_power_mw(scheme.association))
    elif scheme.fixed_power:
        power_mw = given_mw
    else:
        power_mw = central_power(stats.network.gain, shares, keys)
    return Transmission(coupling.sinr(power_mw), power_mw, shares > 0)
