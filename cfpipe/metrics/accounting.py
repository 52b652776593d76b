"""From SINRs and powers to a `Result`, with its power consumption and its metrics."""

from dataclasses import dataclass, fields, replace
from typing import Any, Self

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Bools, Complexes, Floats, Ints, ratio
from cfpipe.core.errors import SchemeError
from cfpipe.core.registry import BUILT_IN, Kind, Registry
from cfpipe.metrics.measures import Metric
from cfpipe.metrics.power_model import PowerModel
from cfpipe.metrics.result import Processing, Result


@dataclass(frozen=True)
class Transmission:
    """One link in use, with batch axes first. Its arrays are those of a `Result`.

    `shares` is (ap, ue): in the downlink, the part of each UE's power that each AP sends.
    """

    sinr: Floats
    power_mw: Floats
    serves: Bools
    signal: Floats | None = None
    interference: Floats | None = None
    noise: Floats | None = None
    weights: Complexes | None = None
    shares: Floats | None = None
    target_se: Floats | None = None

    @classmethod
    def joined(cls, parts: list[Self]) -> Self:
        """Along their one batch axis."""
        if len(parts) == 1:
            return parts[0]
        columns = ([getattr(part, each.name) for part in parts] for each in fields(cls))
        arrays: list[Any] = [None if x[0] is None else np.concatenate(x) for x in columns]
        return cls(*arrays)

    def result(
        self,
        link: str,
        model: Model,
        gain: Floats,
        pilot: Ints,
        share: float = 1.0,
        processing: Processing = "local",
    ) -> Result:
        """When the link has this share of the data symbols. `pilot` has a batch axis too."""
        share *= model.frame.data_share
        link_power_mw = None if self.shares is None else self.shares * self.power_mw[:, None]
        return Result(
            link, share * np.log2(1 + self.sinr), self.sinr, self.power_mw, pilot, self.serves,
            gain, model.network.antennas, model, share, processing, self.signal, self.interference,
            self.noise, self.weights, link_power_mw, self.target_se,
        )  # fmt: skip


def in_one_frame(uplink: Result, downlink: Result) -> Result:
    """A link that both directions use is charged once."""
    parts = tuple(part for part in (uplink, downlink) if part.data_share > 0)
    se, share = uplink.se + downlink.se, uplink.data_share + downlink.data_share
    centralized = any(part.processing == "centralized" for part in parts)
    return Result(
        "joint", se, np.exp2(se / share) - 1, uplink.power_mw + downlink.power_mw, uplink.pilot,
        parts[0].serves | parts[-1].serves, uplink.gain, uplink.antennas, uplink.config, share,
        "centralized" if centralized else "local", parts=parts,
    )  # fmt: skip


@dataclass(frozen=True)
class Accountant:
    """A config's power model with its components, and its metrics with whether each is per UE."""

    power_model: PowerModel
    components: tuple[str, ...]
    metrics: dict[Metric, bool]

    @classmethod
    def of(cls, model: Model, blocks: Registry, targets: bool = False) -> Self:
        power_model = blocks.chosen(Kind.POWER_MODEL, model)
        metrics = [x for x in blocks.kinds[Kind.METRIC].values() if targets or not x.of_targets]
        per_ue = {metric: metric.is_per_ue(model) for metric in metrics}
        return cls(power_model, power_model.components(model), per_ue)

    @property
    def blocks(self) -> list[Any]:
        return [self.power_model, *self.metrics]

    def account(self, batch: Result, where: str, described: bool = True) -> Result:
        """With its power, EE and metrics. The first two are NaN unless it is `described`."""
        watts = dict.fromkeys(self.components, np.full(len(batch.se), 0 if described else np.nan))
        if described:
            watts |= self.power_model.watts(batch, where)
        if len(watts) > len(self.components):
            raise SchemeError(
                f"the power model {self.power_model.name} {where} has the new component "
                f"{list(watts)[-1]}; return every component always, with zero where it is idle"
            )
        mbps = batch.config.propagation.bandwidth_mhz * batch.se.sum(axis=-1)
        batch = replace(
            batch, components_w=watts, ee=ratio(mbps, np.sum([*watts.values()], axis=0))
        )
        values = {x.name: x.values(batch, where, per_ue) for x, per_ue in self.metrics.items()}
        return replace(batch, metrics=values)


def account(
    model: Model,
    uplink: Transmission | None = None,
    downlink: Transmission | None = None,
    uplink_share: float | None = None,
) -> dict[str, Array]:
    """A batch's metrics and `power_w` under a built-in model, which needs no gains or pilots."""
    share = float(uplink is not None) if uplink_share is None else uplink_share
    unknown = model, np.empty(0), np.empty((1, 0), int)
    links = ("uplink", uplink, share), ("downlink", downlink, 1 - share)
    results = [sent.result(link, *unknown, own) for link, sent, own in links if sent]
    result = in_one_frame(*results) if len(results) > 1 else results[0]
    result = Accountant.of(model, BUILT_IN).account(result, "")
    return result.metrics | {"power_w": np.transpose([*result.components_w.values()])}
