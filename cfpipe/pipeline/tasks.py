"""The work of one worker on one block of setups."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from cfpipe.config.schema import Model
from cfpipe.core.digests import digest_code
from cfpipe.core.errors import ClusterError
from cfpipe.network.sources import Source
from cfpipe.pipeline.inputs import Inputs
from cfpipe.pipeline.plan import ALL_CODE, Part
from cfpipe.pipeline.stages import COMPUTE, Context
from cfpipe.pipeline.store import Slot, Store
from cfpipe.schemes.catalogue import Extras, catalogue


@dataclass(frozen=True)
class Order:
    """A part to write to `target`. Its first `reused` setups are copied from a donor's slots."""

    target: Path
    part: Part
    reused: int = 0
    donor: Path | None = None
    donor_slots: tuple[Slot, ...] = ()


@dataclass(frozen=True)
class Block:
    """One chunk's setups of one point in one stage."""

    stage: str
    model: Model
    source: Source | None
    inputs: dict[str, Path]
    start: int
    stop: int
    orders: tuple[Order, ...]


def fill_blocks(blocks: list[Block], extras: Extras, code: str) -> Counter[str]:
    """Compute and write these blocks. Returns how many networks each part was computed for."""
    if code != digest_code(*ALL_CODE):
        raise ClusterError(
            "a worker has another version of cfpipe, NumPy or SciPy; install the same everywhere"
        )
    computed: Counter[str] = Counter()
    for block in blocks:
        computed += _fill(block, extras)
    return computed


def _fill(block: Block, extras: Extras) -> Counter[str]:
    stores = {kind: Store(path) for kind, path in block.inputs.items()}
    inputs = Inputs(block.model, stores, block.start, block.stop)
    context = Context(inputs, block.source, catalogue(extras))
    columns: dict[Order, list[list]] = {}
    for order in block.orders:
        columns[order] = [[] for _ in order.part.slots]
        if order.donor:
            donor, end = Store(order.donor), block.start + order.reused
            columns[order] = [list(donor.read(s, block.start, end)) for s in order.donor_slots]

    computed: Counter[str] = Counter()
    for setup in range(block.start, block.stop):
        due = [order for order in block.orders if setup >= block.start + order.reused]
        rows = COMPUTE[block.stage](context, setup, [order.part for order in due]) if due else []
        for order, arrays in zip(due, rows, strict=True):
            computed[" + ".join(order.part.subject) or "SE error"] += 1
            for column, array in zip(columns[order], arrays, strict=True):
                column.append(array)

    targets = {path: Store(path) for path in {order.target for order in block.orders}}
    for order in block.orders:
        for slot, column in zip(order.part.slots, columns[order], strict=True):
            targets[order.target].write(slot, block.start, column)
    return computed
