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
from cfpipe.metrics.evaluation import evaluation_keys
from cfpipe.network.drawing import Source, draw_network
from cfpipe.network.site import Site
from cfpipe.network.topology import network_from_arrays
from cfpipe.pipeline import variables
from cfpipe.schemes.registry import FIELDS, Scheme
from cfpipe.schemes.runner import Cells, Output, Runner
from cfpipe.statistics.channels import Association, Channels
from cfpipe.statistics.combiners import Combiner
from cfpipe.statistics.moments import Moments, Rows
from cfpipe.storage.store import ArrayKey, Store


@dataclass(frozen=True)
class Related:
    """A store that has a scheme on another grid of λ and γ."""

    path: Path
    arrays: tuple[ArrayKey, ...]
    grid: tuple[tuple[float, ...], ...]


@dataclass
class Inputs:
    """A point's stores, for the setups from `start` to `stop`. Each chunk is decoded once.

    `pending` has the rows, by store and variable, of the chunks that are not written yet.
    """

    model: Model
    blocks: Registry
    stores: Mapping[str, Store]
    start: int
    stop: int
    source: Source | None = None
    related: Mapping[str, Related] = field(default_factory=dict)
    scratch: Path | None = None
    pending: dict[tuple[str, str], list[Any]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self._rows: dict[tuple[str, str], Array | None] = {}
        self._related: dict[str, list[Array]] = {}
        self._evaluated: dict[tuple[str, ...], tuple[list[Scheme], Model]] = {}

    def __deepcopy__(self, memo: object) -> "Inputs":
        return self

    @cached_property
    def accountant(self) -> Accountant:
        return Accountant.of(self.model, self.blocks, targets=True)

    def evaluated(self, names: tuple[str, ...]) -> tuple[list[Scheme], Model]:
        """A scheme or a pair, and the keys that its evaluation may read."""
        if names not in self._evaluated:
            schemes = [self.blocks[name] for name in names]
            keys = evaluation_keys(schemes, self.model, self.blocks)
            self._evaluated[names] = schemes, self.model.only(keys)
        return self._evaluated[names]

    def row(self, kind: str, name: str, setup: int, aps: slice | None = None) -> Array | None:
        """With `aps`, a slice of a large network, which is not held on to."""
        store, array_key, at = self.stores.get(kind), (name, None), setup - self.start
        if (kind, name) in self.pending:
            rows = self.pending[kind, name]
            return np.array(rows[at]) if at < len(rows) else None
        if store is None or name not in store:
            return None
        if aps is not None or self.stop - self.start == 1:
            there = store.available([array_key], setup, setup + 1, aps or slice(None))
            return store.read(array_key, setup, setup + 1, aps or slice(None))[0] if there else None
        if (kind, name) not in self._rows:
            there = store.available([array_key], self.start, self.stop) == self.stop - self.start
            self._rows[kind, name] = store.read(array_key, self.start, self.stop) if there else None
        block = self._rows[kind, name]
        return None if block is None else block[at]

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

    def known(self, scheme: Scheme, combiner: str, setup: int) -> Cells:
        """A scheme's results at the points of its grid that an earlier run solved."""
        related = self.related.get(scheme.name)
        if related is None or combiner not in self.model.combiners:
            return {}
        if scheme.name not in self._related:
            store = Store(related.path, trusted=False)
            stop = self.start + store.available(related.arrays, self.start, self.stop)
            found = [
                store.read(array_key, self.start, stop)
                for array_key in related.arrays
                if stop > self.start
            ]
            self._related[scheme.name] = found
        arrays, at = self._related[scheme.name], setup - self.start
        if not arrays or at >= len(arrays[0]):
            return {}
        index = (at,) if scheme.own_combiner else (at, self.model.combiners.index(combiner))
        return {
            tuple(axis[i] for axis, i in zip(related.grid, place, strict=True)): {
                name: values[index + place]
                for name, values in zip(FIELDS[scheme.returns], arrays, strict=True)
            }
            for place in np.ndindex(*map(len, related.grid))
        }


@dataclass(frozen=True)
class Setup:
    """One network of a block."""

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
        return Channels(network, model, self._moments, blocks)

    @cached_property
    def runner(self) -> Runner:
        def known(scheme: Scheme, combiner: str) -> Cells:
            return self.inputs.known(scheme, combiner, self.index)

        return Runner(self.channels, self.inputs.model, self.inputs.blocks, self._output, known)

    def _moments(
        self, combiner: Combiner, association: Association, aps: slice
    ) -> Moments | Rows | None:
        channels, store = self.channels, self.inputs.stores.get("statistics")
        sharers, serves = channels.network.sharers, channels.serves[association][aps]
        names, large = list(variables.moments(combiner, association))[:3], len(channels.cuts) > 1
        if large and not serves.all() and store and names[0] in store:
            if not store.available([(x, None) for x in names], self.index, self.index + 1, aps):
                return None
            of_mean, links = variables.moment_places(serves, sharers)
            return Rows(
                serves,
                store.pick(names[0], self.index, aps, of_mean).T.copy(),
                store.pick(names[1], self.index, aps, links),
                store.read((names[2], None), self.index, self.index + 1, aps)[0][links],
            )
        part = aps if large else None
        mean, second, norm = (self.inputs.row("statistics", x, self.index, part) for x in names)
        if mean is None or second is None or norm is None:
            return None
        return Moments(np.moveaxis(mean[: sharers.shape[1]], 0, -1).copy(), second, norm, sharers)

    def _output(self, scheme: Scheme, combiner: str) -> Output | None:
        combiners = self.inputs.model.combiners
        if scheme.closed_form or combiner not in combiners:
            return None
        rows = [self.inputs.row("weights", name, self.index) for name in variables.output(scheme)]
        index = () if scheme.own_combiner else combiners.index(combiner)
        found = [row[index].copy() for row in rows if row is not None]
        return (
            dict(zip(FIELDS[scheme.returns], found, strict=True))
            if len(found) == len(rows)
            else None
        )
