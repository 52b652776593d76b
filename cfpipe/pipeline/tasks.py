"""The work of one worker on one batch of setups, network by network."""

import time
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe.cluster.forecast import Load, Step, Timing
from cfpipe.config.schema import Model
from cfpipe.core import activity, recorder, turns
from cfpipe.core.digests import installation
from cfpipe.core.errors import ClusterError
from cfpipe.core.reads import Read, Records
from cfpipe.core.registry import Kind
from cfpipe.network.drawing import Source
from cfpipe.pipeline.inputs import Inputs, Related, Setup
from cfpipe.pipeline.specs import CacheEntry
from cfpipe.pipeline.stages import Columns
from cfpipe.solvers.certified import optimal_weights, solve_path
from cfpipe.solvers.problem import Penalty, Problem
from cfpipe.statistics.coupling import uplink_coupling
from cfpipe.statistics.estimation import COMPILED_ANTENNAS
from cfpipe.statistics.link_moments import LinkMoments
from cfpipe.statistics.quadratic import Quadratic
from cfpipe.storage.store import EVERY_AP, ArrayKey, Store
from cfpipe.study.catalogue import Extras, catalogue

#: A user's block may import a library or load a model on its first call, in less than this time.
_LONGEST_START_S = 60
#: The users' steps that this process has run.
_started: set[tuple[str, str]] = set()


@dataclass(frozen=True)
class WorkItem:
    """An entry to write to the store `kind`. Its first `reused` rows come from the cache.

    Each of the others is `row_s` nominal seconds of the forecast's `step`.
    """

    kind: str
    entry: CacheEntry
    step: Step
    row_s: float
    aps: slice = field(default_factory=lambda: EVERY_AP)
    reused: int = 0
    cache_source: Store | None = None
    source_arrays: tuple[ArrayKey, ...] = ()


@dataclass(frozen=True, eq=False)
class Batch:
    """One chunk's rows of one point, which are read from and written to its `stores`.

    A batch of only some of the rows writes to `pieces` instead, and never reads from those.
    """

    model: Model
    source: Source | None
    stores: dict[str, Path]
    related: dict[str, Related]
    scratch: Path
    start: int
    stop: int
    items: tuple[WorkItem, ...]
    pieces: dict[str, Path] = field(default_factory=dict)

    @cached_property
    def load(self) -> Load:
        load: dict[Step, float] = defaultdict(float)
        for item in self.items:
            if rows := self.stop - self.start - item.reused:
                load[item.step] += rows * item.row_s
        return load


def load_of(batches: Iterable[Batch]) -> Load:
    load: dict[Step, float] = defaultdict(float)
    for batch in batches:
        for step, nominal_s in batch.load.items():
            load[step] += nominal_s
    return load


@dataclass
class Work:
    """For each stage, how many networks each entry was computed for, and the workers' seconds.

    `timings` is for the forecast, and leaves out what a process does only once.
    """

    computed: dict[str, Counter[str]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    timings: dict[Step, Timing] = field(default_factory=partial(defaultdict, Timing))

    def note(self, stage: str, seconds: float, computed: Counter[str] | None = None) -> None:
        self.seconds[stage] = self.seconds.get(stage, 0) + seconds
        if stage not in self.computed:
            self.computed[stage] = Counter()
        if computed:
            self.computed[stage].update(computed)

    def add(self, other: "Work") -> None:
        for stage, seconds in other.seconds.items():
            self.note(stage, seconds, other.computed[stage])


@dataclass(frozen=True)
class Sender:
    """What a worker must know of the process that sends it batches.

    `loaded` is the digest that each user's block had there, and `installed` its `installation`.
    `turns` is the folder for the locks on files that users' blocks write.
    """

    extras: Extras
    loaded: Mapping[tuple[Kind, str], str]
    installed: Mapping[str, str]
    results: Path
    home: Path
    turns: Path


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
        # The items are all whole, or all slices of one network, since slices have their own phase.
        # A slice is written as soon as it is made.
        whole = [item for item in batch.items if item.aps == EVERY_AP]
        first = Setup(inputs, batch.start)
        targets = stores | {kind: Store(path) for kind, path in batch.pieces.items()}
        with recorder.ignoring(sender.results), turns.kept_in(sender.turns):
            for items in [[item] for item in batch.items if item.aps != EVERY_AP] or [whole]:
                columns = _columns(inputs, first, items, work)
                for item, own in zip(items, columns, strict=True):
                    _write(targets[item.kind], inputs, item, own, sender, work)
        first.release()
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
    for recording in filter(None, (inputs.blocks.find(*x).recorder for x in item.entry.users)):
        # It takes two calls to tell a scratch file, so the first piece has recorded it as an input.
        reads = {read for read in reads if not recording.is_scratch(read)}
    return records.save(reads)


@contextmanager
def _timed(item: WorkItem, work: Work, timing: Timing) -> Iterator[None]:
    began, began_working = time.perf_counter(), activity.work_clock()
    yield
    work.note(item.step.stage, time.perf_counter() - began)
    timing.measured_s += activity.work_clock() - began_working


def _is_typical(step: Step, timing: Timing) -> bool:
    """Whether the next network is likely to take as long as this one has."""
    is_first = step.variant is not None and (step.stage, step.label) not in _started
    _started.add((step.stage, step.label))
    return not is_first or timing.measured_s > _LONGEST_START_S


def _columns(inputs: Inputs, first: Setup, items: list[WorkItem], work: Work) -> list[Columns]:
    """For each item, the rows of its arrays: first those from the cache, and then the new ones."""
    columns: list[Columns] = []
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

    computed: list[list[list[Any]]] = [[] for _ in items]  # what is not yet in an item's columns
    for index in range(inputs.start, inputs.stop):
        setup = first if index == first.index else Setup(inputs, index)
        due = [i for i, item in enumerate(items) if index >= inputs.start + item.reused]
        rows: dict[int, list[Any]] = {i: [] for i in due}
        timings = {i: Timing(nominal_s=items[i].row_s) for i in due}
        for combiner in inputs.model.combiners:  # outermost, since each has moments of its own
            for i in due:
                computation = items[i].entry.computation
                if computation.per_combiner or not rows[i]:
                    with _timed(items[i], work, timings[i]):
                        rows[i].append(computation.compute(setup, combiner, items[i].aps))
        for i in due:
            computation, step = items[i].entry.computation, items[i].step
            computed[i].append(rows.pop(i))
            if len(computed[i]) == computation.networks_at_once or index == inputs.stop - 1:
                with _timed(items[i], work, timings[i]):
                    made = computation.columns(inputs, computed[i])
                computed[i] = []
                for column, new_rows in zip(columns[i], made, strict=True):
                    column += new_rows
            if computation.label and not items[i].aps.start:
                work.note(step.stage, 0, Counter([computation.label]))
            if _is_typical(step, timings[i]):
                work.timings[step].add(timings[i])
        if inputs.stop - inputs.start > 1:  # else a further slice may need it
            setup.release()
    return columns


def _write(
    store: Store, inputs: Inputs, item: WorkItem, columns: Columns, sender: Sender, work: Work
) -> None:
    with _timed(item, work, work.timings.get(item.step, Timing())):
        record = _record(inputs, item, sender)
        for first, last in store.batches(inputs.start, inputs.stop):
            for array_key, column in zip(item.entry.arrays, columns, strict=True):
                rows = column[first - inputs.start : last - inputs.start]
                store.write(array_key, first, rows, item.aps, record)


def import_libraries() -> Work:
    """For a worker that has just joined, so that it is ready when a later stage needs it."""
    from cfpipe.core.compiling import load_compiler  # imports Numba

    load_compiler()
    return Work()


def warm_up(antennas: int) -> Work:
    """Have the later stages' kernels compiled, which takes as long as the statistics' own."""
    from cfpipe.statistics.small_kernels import mr_rows  # imports Numba

    one, first = np.ones((1, 1), complex), np.zeros((1, 1), np.int64)
    solve_path(Problem(one.real, one[None], one), [Penalty(0.1)])
    moments = LinkMoments.of(first == 0, first, mean=one, second=one.real, norm=one.real[0])
    uplink_coupling([moments], one[None])
    optimal_weights(Quadratic(one.real, one[None], one.real[0]))
    if antennas in COMPILED_ANTENNAS:
        zeros = np.zeros((1, 1, antennas, antennas), complex)
        mr_rows((0,) * antennas, zeros, zeros.reshape(1, 1, -1).view(float), first, first[0])
    return Work()
