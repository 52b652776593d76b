"""The work of one worker on one block of setups: every stage that is due, network by network."""

import time
from collections import Counter
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from cfpipe.config.keys import validate
from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array
from cfpipe.core.digests import digest_code
from cfpipe.core.errors import ClusterError
from cfpipe.network.drawing import Sites, Source
from cfpipe.pipeline.catalogue import Extras, catalogue
from cfpipe.pipeline.inputs import Inputs, Related, Setup
from cfpipe.pipeline.plan import ALL_CODE, Part
from cfpipe.pipeline.stages import STAGE_OF, Subject
from cfpipe.pipeline.store import Slot, Store

EVERY_AP = slice(None)


@dataclass(frozen=True)
class Order:
    """A part to write to the store `kind`. Its first `reused` rows are copied from a donor."""

    kind: str
    part: Part
    aps: slice = field(default_factory=lambda: EVERY_AP)
    reused: int = 0
    donor: Path | None = None
    donor_slots: tuple[Slot, ...] = ()


@dataclass(frozen=True)
class Block:
    """One chunk's rows of one point. `cost` is its expected share of the run, in any unit."""

    model: Model
    source: Source | None
    stores: dict[str, Path]
    related: dict[str, Related]
    scratch: Path
    start: int
    stop: int
    orders: tuple[Order, ...]
    cost: float


@dataclass
class Work:
    """For each stage, how many networks each part was computed for, and the workers' seconds."""

    computed: dict[str, Counter[str]] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)

    def note(self, stage: str, seconds: float, computed: Counter[str] | None = None) -> None:
        self.seconds[stage] = self.seconds.get(stage, 0) + seconds
        self.computed.setdefault(stage, Counter()).update(computed or {})

    def add(self, other: "Work") -> None:
        for stage, seconds in other.seconds.items():
            self.note(stage, seconds, other.computed[stage])


def fill_blocks(blocks: list[Block], extras: Extras, code: str) -> Work:
    """Compute and write these blocks."""
    if code != digest_code(*ALL_CODE):
        raise ClusterError(
            "a worker has another version of cfpipe or NumPy; install the same everywhere"
        )
    work = Work()
    for block in blocks:
        stores = {kind: Store(path) for kind, path in block.stores.items()}
        inputs = Inputs(
            block.model, catalogue(extras), stores, block.start, block.stop, block.source,
            block.related, block.scratch,
        )  # fmt: skip
        # A slice is written as soon as it is made. All share one network, and its powers.
        whole = [order for order in block.orders if order.aps == EVERY_AP]
        first = Setup(inputs, block.start)
        for orders in [[order] for order in block.orders if order.aps != EVERY_AP] or [whole]:
            _fill(inputs, first, orders, work)
    return work


def _fill(inputs: Inputs, setup: Setup, orders: list[Order], work: Work) -> None:
    columns: list[list[list[Array]]] = []
    inputs.pending.clear()
    for order in orders:
        columns.append([[] for _ in order.part.slots])
        if order.donor:
            donor, end = Store(order.donor), inputs.start + order.reused
            columns[-1] = [
                list(donor.read(s, inputs.start, end, order.aps)) for s in order.donor_slots
            ]
        for (name, index), column in zip(order.part.slots, columns[-1], strict=True):
            if index is None:
                inputs.pending[order.kind, name] = column

    for index in range(inputs.start, inputs.stop):
        setup = setup if setup.index == index else Setup(inputs, index)
        due = [i for i, order in enumerate(orders) if index >= inputs.start + order.reused]
        rows: dict[int, list[list[Array]]] = {i: [] for i in due}
        for combiner in inputs.model.combiners:  # outermost, since each has moments of its own
            for i in due:
                subject, began = orders[i].part.subject, time.perf_counter()
                if subject.per_combiner or not rows[i]:
                    rows[i].append(subject.compute(setup, combiner, orders[i].aps))
                    work.note(STAGE_OF[orders[i].kind], time.perf_counter() - began)
        for i in due:
            subject, by_slot = orders[i].part.subject, zip(*rows.pop(i), strict=True)
            for column, arrays in zip(columns[i], by_slot, strict=True):
                column.append(np.array(arrays) if subject.per_combiner else arrays[0])
            if subject.label and not orders[i].aps.start:
                work.note(STAGE_OF[orders[i].kind], 0, Counter([subject.label]))

    for order, own in zip(orders, columns, strict=True):
        began = time.perf_counter()
        for slot, column in zip(order.part.slots, own, strict=True):
            inputs.stores[order.kind].write(slot, inputs.start, column, order.aps)
        work.note(STAGE_OF[order.kind], time.perf_counter() - began)


def rehearse(model: Model, subject: Subject) -> Work:
    """Run a built-in subject on a tiny network, to have its kernels compiled in good time."""
    tiny = {"network.aps": 2, "network.ues": 2, "frame.pilots": 1, "realizations": 8}
    kept = "network.antennas", "propagation.fading", "sparsity.solver"
    model = validate(Model, tiny | {key: model.flat()[key] for key in kept})
    blocks = catalogue()
    searches = getattr(blocks.schemes.get(subject.label), "deployed", False)
    setup = Setup(Inputs(model, blocks, {}, 0, 1, Sites()), 0)
    subject.compute(setup, "L-MMSE" if searches else "MR", EVERY_AP)
    return Work()
