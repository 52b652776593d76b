"""One network's objects. What the stores have is read, and the rest is computed when asked for."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array
from cfpipe.core.registry import Registry
from cfpipe.metrics.accounting import Accountant
from cfpipe.metrics.evaluation import Evaluation, evaluation_keys
from cfpipe.network.drawing import Source, draw_network
from cfpipe.network.site import Site
from cfpipe.network.topology import network_from_arrays
from cfpipe.pipeline import variables
from cfpipe.schemes.definition import Output, Scheme
from cfpipe.schemes.runner import GridPoints, Runner
from cfpipe.statistics.channels import Association, Channels
from cfpipe.statistics.combiners import Combiner
from cfpipe.statistics.link_moments import LinkMoments, served_rows
from cfpipe.storage.store import EVERY_AP, ArrayKey, Holds, Store


@dataclass(frozen=True)
class Related:
    """A store that has a scheme on another grid of λ and γ."""

    store: Store
    arrays: tuple[ArrayKey, ...]
    grid: tuple[tuple[float, ...], ...]


@dataclass
class Inputs:
    """A point's stores, for the setups from `start` to `stop`. Each chunk is decoded once.

    `pending` has the rows, by store and variable, of the chunks that are not written yet.
    `holds` checks the records of the `related` stores.
    """

    model: Model
    blocks: Registry
    stores: Mapping[str, Store]
    start: int
    stop: int
    source: Source | None = None
    related: Mapping[str, Related] = field(default_factory=dict)
    scratch: Path | None = None
    holds: Holds | None = None
    pending: dict[tuple[str, str], list[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._rows: dict[tuple[str, str], Array | None] = {}
        self._related: dict[str, list[Array]] = {}
        self._evaluations: dict[tuple[str, ...], Evaluation] = {}

    def __deepcopy__(self, memo: object) -> "Inputs":
        return self

    @cached_property
    def accountant(self) -> Accountant:
        return Accountant.of(self.model, self.blocks, targets=True)

    def evaluation(self, names: tuple[str, ...]) -> Evaluation:
        """Of a scheme or a pair."""
        if names not in self._evaluations:
            schemes = [self.blocks[name] for name in names]
            keys = evaluation_keys(schemes, self.model, self.blocks)
            self._evaluations[names] = Evaluation(schemes, self.model.only(keys), self.accountant)
        return self._evaluations[names]

    def has(self, kind: str, name: str, setup: int) -> bool:
        """Whether a setup's row of a variable is stored, or is computed and waits to be."""
        if (kind, name) in self.pending:
            return setup - self.start < len(self.pending[kind, name])
        if self._rows.get((kind, name)) is not None:
            return True
        store = self.stores.get(kind)
        return bool(store and name in store and store.available([(name, None)], setup, setup + 1))

    def row(self, kind: str, name: str, setup: int, aps: slice = EVERY_AP) -> Array | None:
        """A variable's row, if it is there. A slice of the APs is read alone, and is not held."""
        if (kind, name) in self.pending:
            waiting = self.pending[kind, name]
            return np.array(waiting[setup - self.start]) if self.has(kind, name, setup) else None
        store, array_key = self.stores.get(kind), (name, None)
        if store is None or name not in store:
            return None
        if aps != EVERY_AP or self.stop - self.start == 1:
            there = store.available([array_key], setup, setup + 1, aps)
            return store.read(array_key, setup, setup + 1, aps)[0] if there else None
        if (kind, name) not in self._rows:
            there = store.available([array_key], self.start, self.stop) == self.stop - self.start
            self._rows[kind, name] = store.read(array_key, self.start, self.stop) if there else None
        rows = self._rows[kind, name]
        return None if rows is None else rows[setup - self.start]

    def arrays(self, setup: int) -> dict[str, Array]:
        """The network's variables."""
        found = {n: self.row("topology", n, setup) for n in variables.TOPOLOGY | variables.GIVEN}
        if found["gain_db"] is not None:
            return {name: values for name, values in found.items() if values is not None}
        assert self.source is not None
        if isinstance(self.source, Site) and not self.source.traced and "paths" in self.stores:
            paths = self.stores["paths"]
            self.source.traced.update(
                {x: paths.read((x, None), 0, paths.setups) for x in variables.PATHS}
            )
        return draw_network(self.source, self.model, setup, self.blocks)

    def known(self, scheme: Scheme, combiner: str, setup: int) -> GridPoints:
        """A scheme's results at the points of its grid that an earlier run solved."""
        related = self.related.get(scheme.name)
        if related is None or combiner not in self.model.combiners:
            return {}
        if scheme.name not in self._related:
            store, start = related.store, self.start
            rows = store.available(related.arrays, start, self.stop, holds=self.holds)
            found = [store.read(x, start, start + rows) for x in related.arrays if rows]
            self._related[scheme.name] = found
        arrays, at = self._related[scheme.name], setup - self.start
        if not arrays or at >= len(arrays[0]):
            return {}
        index = (at,) if scheme.own_combiner else (at, self.model.combiners.index(combiner))
        return {
            tuple(axis[i] for axis, i in zip(related.grid, place, strict=True)): {
                field.name: values[index + place]
                for field, values in zip(scheme.result_kind.fields, arrays, strict=True)
            }
            for place in np.ndindex(*map(len, related.grid))
        }


@dataclass(frozen=True)
class Setup:
    """One network of a batch."""

    inputs: Inputs
    index: int

    def __deepcopy__(self, memo: object) -> "Setup":
        return self

    @cached_property
    def arrays(self) -> dict[str, Array]:
        return self.inputs.arrays(self.index)

    @cached_property
    def channels(self) -> Channels:
        model, blocks = self.inputs.model, self.inputs.blocks
        network = network_from_arrays(model, self.index, self.arrays, blocks)
        return Channels(network, model, _StoredMoments(self), blocks)

    @cached_property
    def runner(self) -> Runner:
        def known(scheme: Scheme, combiner: str) -> GridPoints:
            return self.inputs.known(scheme, combiner, self.index)

        return Runner(self.channels, self.inputs.model, self.inputs.blocks, self._output, known)

    def release(self) -> None:
        """Free its arrays now, so that the next network finds their memory in the CPU's cache.

        The runner and the channels refer back to it, and Python collects such cycles only rarely.
        """
        for name in "runner", "channels", "arrays":
            vars(self).pop(name, None)

    def _output(self, scheme: Scheme, combiner: str) -> Output | None:
        combiners = self.inputs.model.combiners
        if scheme.closed_form or combiner not in combiners:
            return None
        rows = [self.inputs.row("weights", name, self.index) for name in variables.output(scheme)]
        index = () if scheme.own_combiner else combiners.index(combiner)
        found = [row[index].copy() for row in rows if row is not None]
        if len(found) < len(rows):
            return None
        return {field.name: x for field, x in zip(scheme.result_kind.fields, found, strict=True)}


@dataclass(frozen=True)
class _StoredMoments:
    """A setup's moments in statistics.zarr, as `stages.MomentsOf` has written them."""

    setup: Setup

    def _names(self, combiner: Combiner, association: Association) -> dict[str, str]:
        """The store's name of each moment. Nothing reads the diagonal back."""
        aging = bool(self.setup.inputs.model.radio.doppler)
        names = variables.moment_names(combiner, association, aging)
        del names["diagonal"]
        return names

    def has(self, combiner: Combiner, association: Association) -> bool:
        inputs, names = self.setup.inputs, self._names(combiner, association)
        return all(inputs.has("statistics", name, self.setup.index) for name in names.values())

    def read(self, combiner: Combiner, association: Association, aps: slice) -> LinkMoments:
        inputs, index, channels = self.setup.inputs, self.setup.index, self.setup.channels
        serves, sharers = channels.serves[association][aps], channels.network.sharers
        names = self._names(combiner, association)
        if len(channels.slices) == 1:
            aps = EVERY_AP
        rows: dict[str, Any]
        if variables.holds_links_alone(aps, serves):
            store = inputs.stores["statistics"]
            of_mean, links = variables.moment_places(serves, sharers)
            mean = store.pick(names.pop("mean"), index, aps, of_mean).T
            norm = store.read((names.pop("norm"), None), index, index + 1, aps)[0][links]
            rows = {moment: store.pick(name, index, aps, links) for moment, name in names.items()}
            return LinkMoments.of(serves, sharers, mean=mean, norm=norm, **rows)
        rows = {moment: inputs.row("statistics", x, index, aps) for moment, x in names.items()}
        rows["mean"] = np.moveaxis(rows["mean"][: sharers.shape[1]], 0, -1)
        rows = {moment: served_rows(values, serves) for moment, values in rows.items()}
        return LinkMoments.of(serves, sharers, **rows)
