"""One network in a loop: the SE and EE under any pilots, links and powers."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from cfpipe.api.networks import network_of
from cfpipe.api.studies import Config, Functions
from cfpipe.core.arrays import Array, Bools, Floats
from cfpipe.core.errors import InputError
from cfpipe.core.registry import Kind
from cfpipe.metrics import evaluation
from cfpipe.metrics.accounting import Accountant, Transmission
from cfpipe.metrics.result import Result
from cfpipe.network.drawing import associate
from cfpipe.schemes.context import Statistics
from cfpipe.statistics.channels import fractional_power

_ROUNDING = 1 + 1e-6
_KEPT_PILOTS = 16
_NAME = "the evaluator"


class Evaluator:
    """The SE and EE of one network under any pilots, links and powers, as deployed.

    Each AP builds its combiners from its own UEs' estimates, and the weights are the optimal ones
    on the links. Every call uses the same draws, and recomputes only what its arguments change.

    Parameters
    ----------
    config : path or dict, optional
        A config, or a results folder. Its `realizations` sets the draws; 128 suit a search.
    setup : int, optional
        The network, from 0.
    combiner : str, optional
    scenario : str, optional
        The name of a point's folder. By default the first.
    extra_schemes : list of functions, optional
        Blocks, metrics and power models from the notebook, as in `simulate`.

    Attributes
    ----------
    network : Network
        What a scheme sees: `gain`, `gain_db`, `pilot`, `serves` and the positions.
    config : Model

    Examples
    --------
    >>> net = Evaluator({"realizations": 128})
    >>> net.uplink(serves=net.network.gain_db > -20).se.shape
    (20,)
    """

    def __init__(
        self,
        config: Config | None = None,
        setup: int = 0,
        combiner: str = "L-MMSE",
        *,
        scenario: str | None = None,
        extra_schemes: Functions = (),
    ) -> None:
        found = network_of(config, setup, scenario, extra_schemes)
        inputs, self._channels = found.inputs, found.channels
        self.config, self.network, self._blocks = (
            inputs.model,
            found.channels.network,
            inputs.blocks,
        )
        self.combiner = inputs.blocks.find(Kind.COMBINER, combiner, "combiner").name
        self._accountant = Accountant.of(self.config, self._blocks)
        self._arrays = dict(found.arrays)
        # Only a network file's own links outlast a change of the pilots.
        if not self.config.network.file or (
            inputs.source and "serves" not in inputs.source.names(self.config, self._blocks)
        ):
            del self._arrays["serves"]
        self._by_pilot = {
            self.network.pilot.tobytes(): Statistics(self._channels, self.combiner, self.config)
        }

    def uplink(
        self,
        pilot: ArrayLike | None = None,
        serves: ArrayLike | None = None,
        power_mw: ArrayLike | None = None,
    ) -> Result:
        """Uplink SE and EE, with the estimates and combiners rebuilt for these choices.

        Any argument may have a leading axis over candidates, which the result then has too.

        Parameters
        ----------
        pilot : (..., ue) int, optional
            Each UE's pilot, from 0. The default is the config's.
        serves : (..., ap, ue) bool, optional
            The links. The default is the config's association for those pilots.
        power_mw : (..., ue) float, optional
            Each UE's power in mW. The default is the config's rule on those links.

        Returns
        -------
        Result
            A UE with no link has an SE of zero.

        Examples
        --------
        >>> Evaluator(combiner="MR").uplink(power_mw=[[10] * 20, [100] * 20]).ee.shape
        (2,)
        """
        given, count = self._checked(pilot=pilot, serves=serves, power_mw=power_mw)
        if "power_mw" in given:
            _within(given["power_mw"], "power_mw", "UE", self.config.uplink.max_power_mw, "uplink")
        parts = []
        for i in range(count or 1):
            stats, links = self._candidate(given, i)
            rebuild = partial(evaluation.deploy, stats, "uplink", links)
            if "power_mw" in given:
                own = _member(given["power_mw"], i)
                weights, coupling = rebuild(own)
                parts.append(
                    evaluation.under(coupling, own[None], links[None], weights=weights[None])
                )
                continue
            start = self._fractional_mw(links)
            if evaluation.refits(stats):
                parts.append(evaluation.refit(stats, _NAME, links, start, rebuild))
            else:
                weights, coupling = rebuild(start)
                terms = coupling, links[None], start, weights[None]
                parts.append(evaluation.controlled(stats, "uplink", _NAME, *terms))
        return self._result("uplink", parts, given, count)

    def downlink(
        self,
        pilot: ArrayLike | None = None,
        serves: ArrayLike | None = None,
        power_mw: ArrayLike | None = None,
        link_power_mw: ArrayLike | None = None,
    ) -> Result:
        """Downlink SE and EE. The precoders are the combiners under the uplink's fractional powers.

        Parameters
        ----------
        pilot, serves : optional
            As in `uplink`.
        power_mw : (..., ue) float, optional
            What each UE is sent in all, in mW, along the virtual uplink's optimal weights. The
            default is the config's rule.
        link_power_mw : (..., ap, ue) float, optional
            Instead, what each AP sends to each UE, in mW. It is zero off the links.

        Returns
        -------
        Result
            Its `link_power_mw` over its `power_mw` is each AP's share of a UE's power.

        Examples
        --------
        >>> net = Evaluator(combiner="MR")
        >>> net.downlink(link_power_mw=50 * net.network.serves).se.shape
        (20,)
        """
        if power_mw is not None and link_power_mw is not None:
            raise InputError("link_power_mw: cannot be combined with power_mw; give one")
        given, count = self._checked(
            pilot=pilot, serves=serves, power_mw=power_mw, link_power_mw=link_power_mw
        )
        powers = {name: given[name] for name in ("power_mw", "link_power_mw") if name in given}
        if all(len(given[name]) == 1 for name in given if name not in powers):
            parts = [self._send(given, 0, **powers)]  # one set of precoders serves the whole batch
        else:
            parts = [
                self._send(given, i, **{name: _member(x, i)[None] for name, x in powers.items()})
                for i in range(count)
            ]
        result = self._result("downlink", parts, given, count)
        if powers:
            loads = result.link_power_mw.sum(axis=-1).reshape(-1, len(self.network.gain))  # type: ignore[union-attr]
            _within(loads, next(iter(powers)), "AP", self.config.downlink.max_power_mw, "downlink")
        return result

    def _send(
        self,
        given: dict[str, Array],
        index: int,
        power_mw: Floats | None = None,
        link_power_mw: Floats | None = None,
    ) -> Transmission:
        stats, links = self._candidate(given, index)
        start = self._fractional_mw(links)
        if link_power_mw is not None:
            if (stray := np.argwhere((link_power_mw > 0) & ~links & (self.network.gain > 0))).size:
                raise InputError(
                    f"link_power_mw: AP {stray[0, 1]} does not serve UE {stray[0, 2]}; "
                    "give it no power, or add the link to `serves`"
                )
            weights = np.sqrt(link_power_mw * links).astype(complex)
            moments = stats.channels.rows(links, start, self.combiner).packed(stats.network.sharers)
            shares, power_mw = evaluation.split_powers(weights)
            coupling = evaluation.downlink_coupling(moments, weights)
            return evaluation.under(coupling, power_mw, shares > 0, weights=weights, shares=shares)
        direction, coupling = evaluation.deploy(stats, "downlink", links, start)
        shares, _ = evaluation.split_powers(weights := direction[None])
        if power_mw is None:
            terms = coupling, shares > 0, start, weights, shares
            return evaluation.controlled(stats, "downlink", _NAME, *terms)
        power_mw = power_mw * links.any(axis=0)  # nothing can send to a UE with no link
        sent = evaluation.under(coupling, power_mw, shares > 0, weights=weights, shares=shares)
        arrays: list[Any] = [
            x if x is None else np.broadcast_to(x, (len(power_mw), *x.shape[1:]))
            for x in vars(sent).values()
        ]
        return Transmission(*arrays)

    def _fractional_mw(self, serves: Bools) -> Floats:
        return fractional_power(self.network.gain, serves, self.config.uplink)

    def _candidate(self, given: dict[str, Array], index: int) -> tuple[Statistics, Bools]:
        network = self.network
        pilot = _member(given["pilot"], index) if "pilot" in given else network.pilot
        if (key := pilot.tobytes()) not in self._by_pilot:
            if len(self._by_pilot) >= _KEPT_PILOTS:
                del self._by_pilot[next(iter(self._by_pilot))]
            channels = self._channels.of(network.with_pilots(pilot))
            self._by_pilot[key] = Statistics(channels, self.combiner, self.config)
        stats = self._by_pilot[key]
        if "serves" in given:
            serves = _member(given["serves"], index)
        elif "pilot" in given:
            terms = self._arrays | {"pilot": pilot}, network.gain, self.config, network.setup
            serves = stats.remember("serves", lambda: associate(*terms, self._blocks))
        else:
            serves = network.serves
        return stats, serves & (network.gain > 0)

    def _checked(self, **arguments: Any) -> tuple[dict[str, Array], int]:
        """Copies with a batch axis each, and the number of candidates, or zero without a batch."""
        links, given, counts = self.network.gain.shape, {}, {}
        for name, value in arguments.items():
            if value is None:
                continue
            shape, axes = (
                (links, "ap, ue") if name in ("serves", "link_power_mw") else (links[1:], "ue")
            )
            try:
                array = np.asarray(value)
            except (ValueError, TypeError, RuntimeError) as error:
                raise InputError(f"{name}: is no array of numbers ({error})") from None
            if array.dtype.kind not in "biuf":
                raise InputError(f"{name}: has the type {array.dtype}; give real numbers")
            if array.shape[-len(shape) :] != shape or array.ndim > len(shape) + 1 or not array.size:
                raise InputError(
                    f"{name}: has the shape {array.shape}; give ({axes}), which is {shape}, "
                    "with or without a first axis over candidates"
                )
            if array.ndim > len(shape):
                counts[name] = len(array)
            given[name] = self._valid(name, array.reshape(-1, *shape))
        if len(set(counts.values()) - {1}) > 1:
            sizes = " and ".join(f"{name} has {count}" for name, count in counts.items())
            raise InputError(f"candidates: {sizes}; give each as many")
        return given, max(counts.values(), default=0)

    def _valid(self, name: str, array: Array) -> Array:
        kind: type
        if name == "pilot":
            last = self.config.frame.pilots - 1
            right, kind = (array >= 0) & (array <= last) & (array % 1 == 0), np.int64
            fix = f"whole numbers from 0 to {last}"
        elif name == "serves":
            right, kind, fix = (array == 0) | (array == 1), bool, "true or false"
        else:
            right, kind, fix = (array >= 0) & (array < np.inf), float, "finite powers from 0 mW"
        if not right.all():
            place = tuple(np.argwhere(~right)[0])
            raise InputError(
                f"{name}: UE {place[-1]} has {array[place]:g}, which is out of range; give {fix}"
            )
        return array.astype(kind, order="C")

    def _result(
        self, link: str, parts: list[Transmission], given: dict[str, Array], count: int
    ) -> Result:
        sent, pilot = Transmission.joined(parts), given.get("pilot", self.network.pilot[None])
        if len(pilot) < len(sent.sinr):
            pilot = np.broadcast_to(pilot, sent.sinr.shape)
        result = sent.result(link, self.config, self.network.gain, pilot)
        result = self._accountant.account(result, f"on setup {self.network.setup}")
        return result if count else result.member(0)


def _member(batch: Array, index: int) -> Array:
    return batch[index % len(batch)]


def _within(sent_mw: Floats, name: str, who: str, limit_mw: float, link: str) -> None:
    if sent_mw.max() > limit_mw * _ROUNDING:
        raise InputError(
            f"{name}: {who} {sent_mw.max(axis=0).argmax()} would send {sent_mw.max():.6g} mW, "
            f"over its limit of {limit_mw:g} mW; scale the powers down, or raise "
            f"{link}.max_power_mw"
        )
