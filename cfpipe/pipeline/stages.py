"""What the stages compute. A computation gives its cache entry's arrays for one network."""

import io
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar
from zipfile import BadZipFile

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array
from cfpipe.core.registry import Kind
from cfpipe.metrics.result import Result
from cfpipe.network import site
from cfpipe.pipeline import variables
from cfpipe.pipeline.inputs import Inputs, Setup
from cfpipe.statistics.channels import Association
from cfpipe.statistics.directions import through_converters
from cfpipe.statistics.link_moments import by_link
from cfpipe.statistics.monte_carlo import rate_error
from cfpipe.statistics.quadratic import link_terms
from cfpipe.storage.files import write_atomically
from cfpipe.storage.scattered import Scattered
from cfpipe.storage.store import EVERY_AP

#: The stages that fill stores, and the stores of each.
STAGES = {
    "tracing": ("paths",),
    "topology": ("topology",),
    "statistics": ("statistics",),
    "solves": ("weights",),
    "evaluation": ("uplink", "downlink", "joint"),
}
LAST_PHASE = 3
#: The rows of each of an entry's arrays.
Columns = list[list[Any]]
STAGE_OF = {kind: stage for stage, kinds in STAGES.items() for kind in kinds}


def max_sharers(model: Model) -> int:
    """The most UEs that can share a pilot. A file or another block may spread them in any way."""
    ues = model.network.ues
    if model.network.file or model.network.topology or model.access.pilots != "least-interference":
        return ues
    return max(ues - model.frame.pilots, 0) + 1


@dataclass(frozen=True)
class Computation:
    """A large network is built in `phase`s: its topology, then slices of its APs, then the rest."""

    phase: ClassVar[int] = LAST_PHASE
    #: The most that `columns` gets in one call. It must be one if a later computation on the same
    #: network reads these rows.
    networks_at_once: ClassVar[int] = 1

    @property
    def label(self) -> str:
        """What the logs call it. Without one, it is not counted."""
        return ""

    @property
    def per_combiner(self) -> bool:
        """Whether its variables have an axis for the combiners."""
        return False

    def compute(self, setup: Setup, combiner: str, aps: slice) -> Any:
        """One network's arrays. A subclass with its own `columns` returns what that takes."""
        raise NotImplementedError

    def columns(self, inputs: Inputs, computed: list[list[Any]]) -> Columns:
        """From what `compute` gave, by network and then by combiner, to the rows of each array."""
        (by_combiner,) = computed
        if not self.per_combiner:  # it was computed with the first combiner alone
            return [[array] for array in by_combiner[0]]
        # Each array gets one row, which is a list over the combiners.
        return [[list(arrays)] for arrays in zip(*by_combiner, strict=True)]


@dataclass(frozen=True)
class TracedPaths(Computation):
    """Its rows are APs, and not setups."""

    phase = 0
    label = "APs"

    def compute(self, setup: Setup, combiner: str, aps: slice) -> list[Array]:
        assert isinstance(source := setup.inputs.source, site.Site)
        return list(source.trace(setup.inputs.model.only(site.USES), setup.index))


@dataclass(frozen=True)
class Networks(Computation):
    names: tuple[str, ...]
    phase = 1
    label = "networks"

    def compute(self, setup: Setup, combiner: str, aps: slice) -> list[Array]:
        return [setup.arrays[name] for name in self.names]


@dataclass(frozen=True)
class UplinkPowers(Computation):
    label = "powers"

    def compute(self, setup: Setup, combiner: str, aps: slice) -> list[Array]:
        own = setup.channels.network.sharers.T
        sharers = np.full((max_sharers(setup.inputs.model), own.shape[1]), -1)
        sharers[: len(own)] = own
        return [sharers, *setup.channels.power_mw.values()]


def _shares_file(setup: Setup, name: str, aps: slice) -> Path | None:
    """Where a slice leaves its part of the Monte Carlo error, for the task that sums them."""
    folder, prefix = setup.inputs.scratch, setup.channels.combiner(name).prefix
    return folder / f"{prefix}.{setup.index}.{aps.start}.npz" if folder else None


@dataclass(frozen=True)
class MomentsOf(Computation):
    combiner: str
    association: Association
    phase = 2

    @property
    def label(self) -> str:
        return f"{self.combiner} {self.association}"

    def compute(self, setup: Setup, combiner: str, aps: slice) -> list[Any]:
        """The arrays of `variables.moments`, of the whole network or of one slice."""
        channels, network = setup.channels, setup.channels.network
        serves = channels.serves[self.association][aps]
        power_mw = channels.power_mw[self.association]
        cut = channels.slices[0] if aps == EVERY_AP else aps
        moments = channels.simulate(self.association, self.combiner, cut)
        file = _shares_file(setup, self.combiner, aps)
        if aps != EVERY_AP and file and moments.error_shares is not None:
            file.parent.mkdir(parents=True, exist_ok=True)
            data = io.BytesIO()
            np.savez(data, shares=moments.error_shares)  # which has a checksum
            write_atomically(file, data.getvalue())
        # Without the aging over the block and the fronthaul, so that the store serves for any.
        diagonal = link_terms(through_converters(moments, network), power_mw)[0]
        if variables.holds_links_alone(aps, serves):
            of_mean, links = variables.moment_places(serves, network.sharers)
            mean: Any = Scattered(of_mean, moments.mean.T)
            large: Any = partial(Scattered, links)
        else:
            mean = np.moveaxis(by_link(moments.mean, serves), -1, 0)
            large = partial(by_link, serves=serves)
        arrays = [
            mean,
            large(moments.second),
            by_link(moments.norm, serves),
            by_link(diagonal, serves),
        ]
        return arrays if moments.stale is None else [*arrays, large(moments.stale)]


@dataclass(frozen=True)
class RateError(Computation):
    combiner: str

    def compute(self, setup: Setup, combiner: str, aps: slice) -> list[Array]:
        shares: Array = np.zeros(())
        for cut in setup.channels.slices:
            file = _shares_file(setup, self.combiner, cut)
            try:
                with np.load(file or "") as saved:
                    shares = shares + saved["shares"]
            except (OSError, ValueError, EOFError, BadZipFile):
                shares = shares + setup.channels.error_shares(self.combiner, cut)
        per_ue, of_mean = rate_error(shares)
        return [np.array(of_mean), per_ue]


@dataclass(frozen=True)
class WeightsOf(Computation):
    scheme: str
    own_combiner: bool

    @property
    def label(self) -> str:
        return self.scheme

    @property
    def per_combiner(self) -> bool:
        return not self.own_combiner

    def compute(self, setup: Setup, combiner: str, aps: slice) -> list[Array]:
        return list(setup.runner.output(setup.inputs.blocks[self.scheme], combiner).values())


@dataclass(frozen=True)
class ResultsOf(Computation):
    """Of one scheme, or of two that share a frame."""

    schemes: tuple[str, ...]
    names: tuple[str, ...] = ()
    per_combiner = True
    networks_at_once = 10  # more would save little time, and take memory

    @property
    def label(self) -> str:
        return " + ".join(self.schemes)

    def compute(self, setup: Setup, combiner: str, aps: slice) -> Result:
        return setup.inputs.evaluation(self.schemes).result(setup.runner, combiner)

    def columns(self, inputs: Inputs, computed: list[list[Result]]) -> Columns:
        results = [result for by_combiner in computed for result in by_combiner]
        values = inputs.evaluation(self.schemes).variables(results)
        arrays = [values[name] for name in self.names]
        return [list(x.reshape(len(computed), -1, *x.shape[1:])) for x in arrays]


@dataclass(frozen=True)
class SeError(Computation):
    """That of O-LSFD. It is NaN if no scheme needs the moments that it comes from."""

    simulated: bool
    per_combiner = True
    label = "SE error"

    def compute(self, setup: Setup, combiner: str, aps: slice) -> list[Array]:
        model, block = setup.inputs.model, setup.inputs.blocks.kinds[Kind.COMBINER][combiner]
        if block.closed_form or not self.simulated:
            error = 0.0 if block.closed_form else np.nan
            return [np.array(error), np.full(model.network.ues, error)]
        rows = [setup.inputs.row("statistics", x, setup.index) for x in variables.rate_error(block)]
        found = [row for row in rows if row is not None]
        found = found if len(found) == 2 else RateError(combiner).compute(setup, combiner, aps)
        return [model.frame.data_share * values for values in found]
