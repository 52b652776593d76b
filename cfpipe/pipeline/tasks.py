"""The work of one worker on one batch of setups, network by network."""

import time
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core import recorder
from cfpipe.core.arrays import Array
from cfpipe.core.digests import installation
from cfpipe.core.errors import ClusterError
from cfpipe.core.reads import Read, Records
from cfpipe.core.registry import Kind
from cfpipe.network.drawing import Source
from cfpipe.pipeline.inputs import Inputs, Related, Setup
from cfpipe.pipeline.specs import CacheEntry
from cfpipe.pipeline.stages import STAGE_OF
from cfpipe.solvers.certified import solve_path
from cfpipe.solvers.problem import Penalty, Problem
from cfpipe.statistics.coupling import uplink_coupling
from cfpipe.statistics.estimation import COMPILED_ANTENNAS
from cfpipe.statistics.link_moments import LinkMoments
from cfpipe.storage.store import EVERY_AP, ArrayKey, Store
from cfpipe.study.catalogue import Extras, catalogue


@dataclass(frozen=True)
class WorkItem:
    """An entry to write to the store `kind`. Its first `reused` rows come from the cache."""

    kind: str
    entry: CacheEntry
    aps: slice = field(default_factory=lambda: EVERY_AP)
    reused: int = 0
    cache_source: Store | None = None
    source_arrays: tuple[ArrayKey, ...] = ()


@dataclass(frozen=True)
class Batch:
    """One chunk's rows of one point. `cost` is its expected share of the run, in any unit."""

    model: Model
    source: Source | None
    stores: dict[str, Path]
    related: dict[str, Related]
    scratch: Path
    start: int
    stop: int
    items: tuple[WorkItem, ...]
    cost: float


@dataclass
class Work:
    """For each stage, how many networks each entry was computed for, and the workers' seconds."""

    computed: dict[str, Counter[str]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def note(self, stage: str, seconds: float, computed: Counter[str] | None = None) -> None:
        self.seconds[stage] = self.seconds.get(stage, 0) + seconds
        self.computed.setdefault(stage, Counter()).update(computed or {})

    def add(self, other: "Work") -> None:
        for stage, seconds in other.seconds.items():
            self.note(stage, seconds, other.computed[stage])


@dataclass(frozen=True)
class Sender:
    """What a worker must know of the process that sends it batches.

    `loaded` is the digest that each user's block had there, and `installed` its `installation`.
    """

    extras: Extras
    loaded: Mapping[tuple[Kind, str], str]
    installed: Mapping[str, str]
    results: Path
    home: Path


def fill_batches(batches: list[Batch], sender: Sender) -> Work:
    """Compute and write these."""
    installed = sender.installed
    if other := [name for name, version in installation().items() if installed[name] != version]:
        raise ClusterError(
            f"a worker has another version of {' and '.join(other)}; install the same everywhere"
        )
    work = Work()
    for batch in batches:
        stores = {kind: Store(path) for kind, path in batch.stores.items()}
        inputs = Inputs(
            model=batch.model,
            blocks=catalogue(sender.extras),
            stores=stores,
            start=batch.start,
            stop=batch.stop,
            source=batch.source,
            related=batch.related,
            scratch=batch.scratch,
            holds=Records(sender.results).checker(batch.model.flat(), sender.home),
        )
        # A slice is written as soon as it is made. All share one network, and its powers.
        whole = [item for item in batch.items if item.aps == EVERY_AP]
        first = Setup(inputs, batch.start)
        with recorder.ignoring(sender.results):
            for items in [[item] for item in batch.items if item.aps != EVERY_AP] or [whole]:
                _fill(inputs, first, items, sender, work)
    return work


def _record(inputs: Inputs, item: WorkItem, sender: Sender) -> str:
    """What an entry's blocks have read: in this process, and for the chunks that it builds on."""
    records, names = Records(sender.results), {name for _, name in item.entry.users}
    reads: set[Read] = set()
    for kind, name in item.entry.users:
        block = inputs.blocks.find(kind, name)
        if block.recorder:
            # The entry's key stands for what the sender loaded, which may since have been edited.
            edited = block.source_digest != sender.loaded[kind, name]
            reads |= block.recorder.reads(name, inputs.model.flat(), with_load=edited)
    stores = [
        *inputs.stores.values(),
        *(x.store for x in inputs.related.values()),
        item.cache_source,
    ]
    for record in {record for store in stores if store and names for record in store.met}:
        if (earlier := records.load(record)) is None:
            return record  # it is lost, so this chunk cannot be trusted again either
        reads.update(read for read in earlier if read.block in names)
    return records.save(reads)


def _fill(inputs: Inputs, setup: Setup, items: list[WorkItem], sender: Sender, work: Work) -> None:
    columns: list[list[list[Any]]] = []
    inputs.pending.clear()
    for item in items:
        columns.append([[] for _ in item.entry.arrays])
        if item.cache_source:
            source, end = item.cache_source, inputs.start + item.reused
            columns[-1] = [
                list(source.read(x, inputs.start, end, item.aps)) for x in item.source_arrays
            ]
        for (name, index), column in zip(item.entry.arrays, columns[-1], strict=True):
            if index is None:
                inputs.pending[item.kind, name] = column

    for index in range(inputs.start, inputs.stop):
        setup = setup if setup.index == index else Setup(inputs, index)
        due = [i for i, item in enumerate(items) if index >= inputs.start + item.reused]
        rows: dict[int, list[list[Array]]] = {i: [] for i in due}
        for combiner in inputs.model.combiners:  # outermost, since each has moments of its own
            for i in due:
                computation, began = items[i].entry.computation, time.perf_counter()
                if computation.per_combiner or not rows[i]:
                    rows[i].append(computation.compute(setup, combiner, items[i].aps))
                    work.note(STAGE_OF[items[i].kind], time.perf_counter() - began)
        for i in due:
            computation, by_array = items[i].entry.computation, zip(*rows.pop(i), strict=True)
            for column, arrays in zip(columns[i], by_array, strict=True):
                column.append(list(arrays) if computation.per_combiner else arrays[0])
            if computation.label and not items[i].aps.start:
                work.note(STAGE_OF[items[i].kind], 0, Counter([computation.label]))

    for item, own in zip(items, columns, strict=True):
        began, record = time.perf_counter(), _record(inputs, item, sender)
        for array_key, column in zip(item.entry.arrays, own, strict=True):
            inputs.stores[item.kind].write(array_key, inputs.start, column, item.aps, record)
        work.note(STAGE_OF[item.kind], time.perf_counter() - began)


def warm_up(antennas: int) -> Work:
    """Have the later stages' kernels compiled, which takes as long as the statistics' own."""
    from cfpipe.statistics.small_kernels import mr_rows  # imports Numba

    one, first = np.ones((1, 1), complex), np.zeros((1, 1), np.int64)
    solve_path(Problem(one.real, one[None], one), [Penalty(0.1)])
    moments = LinkMoments.of(first == 0, first, mean=one, second=one.real, norm=one.real[0])
    uplink_coupling([moments], one[None])
    if antennas in COMPILED_ANTENNAS:
        zeros = np.zeros((1, 1, antennas, antennas), complex)
        mr_rows((0,) * antennas, zeros, zeros.reshape(1, 1, -1).view(float), first, first[0])
    return Work()
