"""From a scheme's weights to its SINRs and powers, and on to its `Result`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Bools, Complexes, Floats, abs2, ratio
from cfpipe.core.registry import GRID_AXES, Kind, Registry
from cfpipe.metrics.accounting import Accountant, Transmission, in_one_frame
from cfpipe.metrics.result import Result
from cfpipe.schemes.context import Statistics
from cfpipe.schemes.power_control import KINDS, PowerControl, Powers
from cfpipe.schemes.registry import Scheme
from cfpipe.schemes.runner import Output, Runner
from cfpipe.statistics import channels
from cfpipe.statistics.coupling import Coupling, coupling_of, uplink_coupling
from cfpipe.statistics.moments import Moments, Rows

_USES = ("frame.coherence", "power_model", "sparsity.lam", "sparsity.gamma", "sparsity.deployed")
_WEIGHTS_AT_ONCE = 3_000_000
_MAX_REFITS = 20
#: A refit that adds less to the rule's objective, in bit/s/Hz, is the last.
_SETTLED = 2e-4

#: Gives the weights and their coupling under new uplink powers.
Rebuild = Callable[[Floats], tuple[Complexes, Coupling]]


def power_rules(schemes: list[Scheme], model: Model, blocks: Registry) -> list[PowerControl]:
    return [blocks.chosen(KINDS[scheme.link], model) for scheme in schemes]


def evaluation_keys(schemes: list[Scheme], model: Model, blocks: Registry) -> tuple[str, ...]:
    """What the evaluation of a scheme reads, or of two that share a frame."""
    shared = ["frame.uplink_share"] if len(schemes) > 1 else []
    used = [*power_rules(schemes, model, blocks), blocks.chosen(Kind.POWER_MODEL, model)]
    keys = [key for block in (*used, *blocks.kinds[Kind.METRIC].values()) for key in block.keys]
    return (*channels.USES, *_USES, *(scheme.link for scheme in schemes), *shared, *keys)


def evaluate(
    runner: Runner,
    schemes: list[Scheme],
    combiner: str,
    config: Model,
    accountant: Accountant | None = None,
) -> dict[str, Array]:
    """The stored variables of one scheme, or of an uplink and a downlink one that share the frame.

    Every array starts with the axes (lam, gamma).
    """
    keys = config.sparsity
    grid = len(keys.lam), len(keys.gamma)
    used = {axis for scheme in schemes for axis in scheme.axes}
    shape = tuple(n if axis in used else 1 for axis, n in zip(GRID_AXES, grid, strict=True))
    accountant = accountant or Accountant.of(runner.model, runner.schemes)
    result = result_of(runner, schemes, combiner, config, accountant, shape)
    target_se = np.full(result.se.shape, np.nan) if result.target_se is None else result.target_se
    variables = result.metrics | {"power_mw": result.power_mw, "target_se": target_se}
    variables["power_w"] = np.array([*result.components_w.values()]).T
    for name, values in variables.items():
        variables[name] = np.empty(grid + values.shape[1:])
        variables[name][...] = values.reshape(shape + values.shape[1:])
    return variables


def result_of(
    runner: Runner,
    schemes: list[Scheme],
    combiner: str,
    config: Model,
    accountant: Accountant,
    shape: tuple[int, ...],
) -> Result:
    """A batch over the points of a grid of this shape, row by row."""
    stats, results = runner.statistics(combiner, config), []
    network, share = stats.network, config.frame.uplink_share if len(schemes) > 1 else None
    for scheme in schemes:
        sent = transmit(scheme, runner.output(scheme, combiner), stats, runner)
        sent = Transmission(*(_batch(values, shape) for values in vars(sent).values()))
        own = 1.0 if share is None else share if scheme.link == "uplink" else 1 - share
        terms = scheme.link, config, network.gain, network.pilot[None], own, scheme.processing
        results.append(sent.result(*terms))
    result = in_one_frame(*results) if len(results) > 1 else results[0]
    where = f"for {' + '.join(x.name for x in schemes)} on setup {network.setup}"
    return accountant.account(result, where, accountant.power_model.covers(schemes))


def _batch(values: Any, shape: tuple[int, ...]) -> Any:
    if values is None:
        return None
    if values.shape[:2] != shape:
        values = np.broadcast_to(values, shape + values.shape[2:])
    return values.reshape(-1, *values.shape[2:])


def transmit(
    scheme: Scheme, output: Output, stats: Statistics, runner: Runner | None = None
) -> Transmission:
    """A scheme in use, on the axes (lam, gamma), of length one where it ignores them.

    A refit needs the `runner`, to run the scheme again.
    """
    keys = stats.config.sparsity
    grid = tuple(len(getattr(keys, axis)) if axis in scheme.axes else 1 for axis in GRID_AXES)
    batch = {name: x.reshape(-1, *x.shape[len(scheme.axes) :]) for name, x in output.items()}
    power_mw = stats.channels.power_mw[scheme.association]
    if scheme.returns == "decoded":
        power_mw = np.broadcast_to(power_mw, batch["sinr"].shape)
        sent = Transmission(batch["sinr"], power_mw, batch["serves"])
    elif scheme.returns == "precoded":
        coupling = Coupling(batch["signal"], batch["interference"], np.ones_like(batch["signal"]))
        shares = batch["shares"]
        sent = controlled(
            stats, "downlink", scheme.name, coupling, shares > 0, power_mw, shares=shares
        )
    elif scheme.returns == "planned":
        planned = zip(batch["weights"], batch["power_mw"], strict=True)
        sent = Transmission.joined([_planned(scheme, *each, stats) for each in planned])
        sent = replace(sent, target_se=batch["target_se"])
    else:
        weights = batch["weights"]
        if scheme.association != "all":
            weights = weights * stats.channels.serves[scheme.association]
        sent = Transmission.joined(_weighted(scheme, weights, stats, runner))
    arrays: list[Any] = [
        x if x is None else x.reshape(grid + x.shape[1:]) for x in vars(sent).values()
    ]
    return Transmission(*arrays)


def _weighted(
    scheme: Scheme, weights: Complexes, stats: Statistics, runner: Runner | None
) -> list[Transmission]:
    deployed = scheme.deployed or (stats.config.sparsity.deployed and scheme.sparse)
    if scheme.link == "uplink" and refits(stats):
        assert runner is not None
        return [
            _refitted(scheme, i, x != 0, deployed, stats, runner) for i, x in enumerate(weights)
        ]
    if deployed and not stats.channels.combiner(stats.combiner).closed_form:
        return [_as_deployed(scheme, each, stats) for each in weights]
    moments = stats.moments(scheme.association, packed=True)
    step = max(1, _WEIGHTS_AT_ONCE // weights[0].size)
    return [
        _send(scheme, moments, weights[i : i + step], stats) for i in range(0, len(weights), step)
    ]


def deploy(
    stats: Statistics,
    link: str,
    serves: Bools,
    power_mw: Floats,
    amplitudes: Complexes | None = None,
) -> tuple[Complexes, Coupling]:
    """Each AP builds its combiners from its own UEs, who send with these powers.

    Returns the optimal weights on the links, or in the downlink the `amplitudes` if there are any,
    and their coupling as a batch of one. The pipeline and the `Evaluator` both come through here.
    """
    rows = stats.channels.rows(serves, power_mw, stats.combiner)
    if link == "uplink":
        return _optimal(rows, stats, power_mw)
    from cfpipe.statistics.links import optimal_weights  # imports Numba

    sharers, root = stats.network.sharers, np.sqrt(rows.norm)
    if amplitudes is None:
        own = optimal_weights(rows, sharers, _virtual_mw(stats, power_mw))[0] * root
    else:
        own = amplitudes[serves].astype(complex)
    return rows.spread(own), coupling_of(rows, sharers, ratio(own, root)).normalised().dual()


def _optimal(rows: Rows, stats: Statistics, power_mw: Floats) -> tuple[Complexes, Coupling]:
    from cfpipe.statistics.links import optimal_weights  # imports Numba

    weights, _ = optimal_weights(rows, stats.network.sharers, power_mw)
    return rows.spread(weights), coupling_of(rows, stats.network.sharers, weights)


def _virtual_mw(stats: Statistics, power_mw: Floats) -> Floats:
    fixed = stats.config.downlink.virtual_power_mw
    return power_mw if fixed is None else np.full_like(power_mw, fixed)


def _as_deployed(scheme: Scheme, weights: Complexes, stats: Statistics) -> Transmission:
    """Keep the association, rebuild the combiners on it, and refit the weights to them."""
    power_mw, given = stats.channels.power_mw["all"], weights if scheme.fixed_power else None
    weights, coupling = deploy(stats, scheme.link, weights != 0, power_mw, given)
    return _powered(scheme, stats, coupling, weights[None])


def _planned(
    scheme: Scheme, weights: Complexes, power_mw: Floats, stats: Statistics
) -> Transmission:
    """As deployed, under the plan's own powers."""
    serves = weights != 0
    weights, coupling = deploy(stats, scheme.link, serves, power_mw, weights)
    if scheme.link == "uplink":
        return under(coupling, power_mw[None], serves[None], weights=weights[None])
    shares, given_mw = split_powers(weights[None])
    return under(coupling, given_mw, serves[None], weights=weights[None], shares=shares)


def _send(scheme: Scheme, moments: Moments, weights: Complexes, stats: Statistics) -> Transmission:
    if scheme.link == "downlink":
        return _powered(scheme, stats, downlink_coupling(moments, weights), weights)
    own: Array = moments.packing.gather(weights) if moments.packing else weights
    return _powered(scheme, stats, uplink_coupling(moments, own), weights)


def downlink_coupling(moments: Moments, weights: Complexes) -> Coupling:
    """For directions of shape (batch, ap, ue) on the normalised combiners."""
    own = moments.packing.gather(weights) if moments.packing else weights
    scaled: Array = own * moments.normalizer
    return uplink_coupling(moments, scaled).normalised().dual()


def split_powers(weights: Complexes) -> tuple[Floats, Floats]:
    """Of downlink amplitudes, (batch, ap, ue): each AP's share of a UE's power, and that power."""
    energy = abs2(weights)
    given_mw = energy.sum(axis=1)
    return energy * ratio(1.0, given_mw)[:, None], given_mw


def _powered(
    scheme: Scheme, stats: Statistics, coupling: Coupling, weights: Complexes
) -> Transmission:
    terms = stats, scheme.link, scheme.name, coupling
    start_mw = stats.channels.power_mw[scheme.association]
    if scheme.link == "uplink":
        return controlled(*terms, weights != 0, start_mw, weights)
    shares, given_mw = split_powers(weights)
    if scheme.keeps_power:
        return under(coupling, given_mw, shares > 0, weights=weights, shares=shares)
    fixed_mw = given_mw if scheme.fixed_power else None
    return controlled(*terms, shares > 0, start_mw, weights, shares, fixed_mw)


def under(coupling: Coupling, power_mw: Floats, serves: Bools, **more: Any) -> Transmission:
    """A link in use at these powers."""
    terms = coupling.signal, coupling.interference, coupling.noise
    return Transmission(coupling.sinr(power_mw), power_mw, serves, *terms, **more)


def controlled(
    stats: Statistics,
    link: str,
    name: str,
    coupling: Coupling,
    serves: Bools,
    start_mw: Floats,
    weights: Complexes | None = None,
    shares: Floats | None = None,
    fixed_mw: Floats | None = None,
) -> Transmission:
    """Under the powers that the link's rule gives. `start_mw` are those that the combiners have."""
    config, network = stats.config, stats.network
    start_mw = start_mw if link == "uplink" else _virtual_mw(stats, start_mw)
    argument = Powers(
        coupling.signal, coupling.interference, coupling.noise, getattr(config, link).max_power_mw,
        network.gain, serves, start_mw, config, shares, fixed_mw,
    )  # fmt: skip
    power_mw = stats.channels.blocks.chosen(KINDS[link], config).powers(
        argument, network.setup, name
    )
    return under(coupling, power_mw, serves, weights=weights, shares=shares)


def refits(stats: Statistics) -> bool:
    """Whether the uplink's combiners and weights follow the powers that its rule chooses."""
    keys = stats.config.uplink
    return bool(keys.refit) and keys.power_control != "fractional"


def refit(
    stats: Statistics, name: str, serves: Bools, start_mw: Floats, rebuild: Rebuild
) -> Transmission:
    """Choose powers, and build combiners and weights for them.

    A rule with an objective alternates with that until it settles, and ends at the best that it
    saw. Full power is among those, so it ends no lower.
    """
    rule = stats.channels.blocks.chosen(KINDS["uplink"], stats.config)

    def built_for(power_mw: Floats) -> Transmission:
        weights, coupling = rebuild(power_mw)
        return under(coupling, power_mw[None], serves[None], weights=weights[None])

    def step(sent: Any) -> Transmission:
        coupling = Coupling(sent.signal, sent.interference, sent.noise)
        chosen = controlled(stats, "uplink", name, coupling, serves[None], sent.power_mw[0])
        return built_for(chosen.power_mw[0])

    first = step(built_for(start_mw))
    if rule.objective is None:
        return first
    heard = serves.any(axis=0) & (start_mw > 0)

    def worth(sent: Transmission) -> float:
        return rule.objective(np.log2(1 + sent.sinr[0, heard])) if heard.any() else 0.0

    best = max(first, built_for(np.where(heard, stats.config.uplink.max_power_mw, 0.0)), key=worth)
    for _ in range(_MAX_REFITS):
        before, best = worth(best), max(best, step(best), key=worth)
        if worth(best) < before + _SETTLED:
            break
    return best


def _refitted(
    scheme: Scheme, index: int, serves: Bools, deployed: bool, stats: Statistics, runner: Runner
) -> Transmission:
    """A sparse scheme keeps its links. Any other is run again under the new powers."""

    def rebuild(power_mw: Floats) -> tuple[Complexes, Coupling]:
        if deployed:
            return deploy(stats, "uplink", serves, power_mw)
        known = stats.channels.serves[scheme.association]
        if scheme.sparse:
            rows = stats.channels.rows(known, power_mw, stats.combiner)
            return _optimal(rows.restricted(serves), stats, power_mw)
        again = Runner(stats.channels.with_powers(power_mw), runner.model, runner.schemes)
        weights = again.output(scheme, stats.combiner)["weights"].reshape(-1, *serves.shape)[index]
        moments = again.channels.moments(stats.combiner, scheme.association, packed=True)
        own = moments.packing.gather(weights) if moments.packing else weights
        return weights * known, uplink_coupling(moments, own[None])

    return refit(stats, scheme.name, serves, stats.channels.power_mw[scheme.association], rebuild)
