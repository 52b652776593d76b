"""What a study will take, and whether it fits."""

import itertools
import math
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from cfpipe.cluster.forecast import Step, Workload
from cfpipe.core.errors import InputError
from cfpipe.pipeline import costs
from cfpipe.pipeline.builder import Builder, Specs
from cfpipe.pipeline.specs import CacheEntry, StoreSpec
from cfpipe.pipeline.stages import STAGE_OF, STAGES, MomentsOf, WeightsOf
from cfpipe.statistics.channels import ap_slices
from cfpipe.study.loading import Study

IN_PASSING = "in passing"
_PROCESS_BYTES = 280e6
_TRACER_BYTES = 700e6
_FILE_BYTES = 2048  # half a block is lost at the end of each
#: What a queue's worker needs beside its task: its nanny, and the compiler.
_QUEUE_MARGIN_BYTES = 150e6


@dataclass(frozen=True)
class Size:
    """`worker_bytes` is one worker's peak. The disk and the work are those still to come.

    `workloads` is by stage, and has the work on stores that are not kept as `IN_PASSING`.
    """

    networks: int
    tasks: int
    solves: int
    worker_bytes: float
    summary_bytes: float
    disk_bytes: float
    workloads: dict[str, Workload]


def in_units(size: float) -> str:
    for unit, scale in ("PB", 1e15), ("TB", 1e12), ("GB", 1e9):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{math.ceil(size / 1e6)} MB"


def _stored_bytes(spec: StoreSpec, entry: CacheEntry) -> float:
    """Of one row, after zeros and repeats are compressed away."""
    model, computation, size = spec.point.model, entry.computation, 0.0
    share = 1.0
    if isinstance(computation, MomentsOf) and computation.association == "dcc":
        share = min(model.frame.pilots / model.network.ues, 1)
    elif isinstance(computation, WeightsOf):  # a sparse scheme gives a UE some tens of APs
        share = min(0.7, 60 / model.network.aps)
    elif entry.arrays[0][1] is not None:  # most schemes repeat along the grid
        share = 0.45
    for array_key in entry.arrays:
        used = min(costs.sharers(model) / spec.sizes["sharer"], 1)
        size += (
            share
            * spec.row_bytes(array_key)
            * (used if "sharer" in spec.variables[array_key[0]].dims else 1)
        )
    return size + len(entry.arrays) * _FILE_BYTES / spec.chunk


def _worker_bytes(specs: Specs) -> float:
    chunk, model = specs["topology"].chunk, specs["topology"].point.model
    aps, ues, antennas = model.network.aps, model.network.ues, model.network.antennas
    grid, slices = len(model.sparsity.lam) * len(model.sparsity.gamma), len(ap_slices(model))
    rows = {
        kind: sum(x.row_bytes(s) for p in x.cache_entries for s in p.arrays)
        for kind, x in specs.items()
    }
    held = chunk * (
        sum(rows.values()) - rows.get("paths", 0) - rows["statistics"] * (1 - 1 / slices)
    )
    everyone = any(
        getattr(p.computation, "association", "") == "all"
        for p in specs["statistics"].cache_entries
    )
    everyone = everyone or bool(specs["weights"].cache_entries)
    serving = min(aps, 4 * model.frame.pilots)  # the rows of packed arrays that get used, about
    links = aps * ues if everyone else serving * ues
    working = (
        16 * aps * ues * ues / slices
        + 24 * aps * min(model.frame.pilots, ues) * ues
        + 16 * links * 3.5 * costs.sharers(model)
        + 16 * aps * ues * antennas**2 * (4 if everyone else 1 / slices)
        + grid * (30 * links * everyone + 40 * ues**2)
        + 64 * antennas * (ues * antennas + 1024 * min(ues, model.frame.pilots))
    )
    tracing = _TRACER_BYTES + aps * rows["paths"] if "paths" in rows else 0
    return _PROCESS_BYTES + max(held + working, 24 * model.setups * ues) + tracing


def _rows_in_cache(builder: Builder, spec: StoreSpec, entry: CacheEntry) -> int:
    holds = builder.holds(spec.point) if entry.users else None
    found: set[int] = set()
    for store, arrays in itertools.islice(builder.sources_of(entry), 3):  # the longest
        for first, last in store.batches(0, spec.rows):  # a killed run has left gaps
            rows = store.available(arrays[:1], first, min(last, spec.rows), holds=holds)
            found.update(range(first, first + rows))
        if len(found) == spec.rows:
            break
    return len(found)


def measure(study: Study, builder: Builder, wanted: Iterable[StoreSpec]) -> Size:
    """Cache entries that points share, or that the results folder already has, count once."""
    seen: dict[str, int] = {}
    solves, tasks, disk = 0, 0, 0.0
    workloads = {stage: Workload() for stage in STAGES}
    workloads[IN_PASSING] = in_passing = Workload(within="evaluation")
    due = {spec for specs in builder.due(wanted) for spec in specs.values()}
    for specs in builder.specs:
        slices = len(ap_slices(specs["topology"].point.model))
        tasks += max(spec.rows for spec in specs.values()) * slices
        for spec in specs.values():
            workload = workloads[STAGE_OF[spec.kind]]
            if spec in due:
                disk += 5 * 2 * _FILE_BYTES * len(spec.variables)
                workload.serial_s += costs.VARIABLE_S * len(spec.variables)
            new_rows = 0
            for entry in spec.cache_entries:
                new = max(spec.rows - seen.get(entry.key, 0), 0)
                seen[entry.key] = max(spec.rows, seen.get(entry.key, 0))
                solves += new * sum(
                    spec.row_bytes(x) // 8 for x in entry.arrays if x[0].endswith("_gap")
                )
                if not due.intersection(specs.values()) or builder.published(spec):
                    continue
                new = min(new, spec.rows - _rows_in_cache(builder, spec, entry))
                row_s = costs.entry_seconds(spec, entry, study.blocks)
                seconds = new * row_s
                if spec not in due:
                    in_passing.load[Step(IN_PASSING, spec.kind)] += seconds
                    in_passing.tasks += new
                elif new:
                    disk += new * _stored_bytes(spec, entry)
                    workload.load[costs.step_of(spec, entry, study.blocks, row_s)] += seconds
                    new_rows = max(new_rows, new)
            # The two directions of a point are evaluated in one task.
            if spec.kind not in ("downlink", "joint") or "uplink" not in specs:
                workload.tasks += new_rows * (slices if spec.kind == "statistics" else 1)

    models = [point.model for point in study.points]
    axes = [
        {value for model in models for value in values(model)}
        for values in (
            lambda m: m.schemes,
            lambda m: m.combiners,
            lambda m: m.sparsity.lam,
            lambda m: m.sparsity.gamma,
        )
    ]
    summary = 400 * len(models) * math.prod(map(len, axes))
    worker, networks = max(map(_worker_bytes, builder.specs)), sum(m.setups for m in models)
    return Size(networks, tasks, solves, worker, summary, disk + summary, workloads)


def granted() -> tuple[int, float]:
    """The cores and the bytes of memory that this process may use, cgroups and affinity counted."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return CPU_COUNT, MEMORY_LIMIT


def local_workers(size: Size, cores: int) -> int:
    cpus, memory = granted()
    return max(
        1, min(cores, cpus, max(size.tasks, 2), int((memory - _PROCESS_BYTES) / size.worker_bytes))
    )


def check_fit(study: Study, size: Size, root: Path) -> None:
    """Refuse a study that cannot fit, before any work."""
    from dask.utils import parse_bytes

    keys, memory, worker = study.cluster, granted()[1], size.worker_bytes
    room, fix = memory - _PROCESS_BYTES, "use fewer network.aps, network.ues or network.antennas"
    if keys.kind != "local":
        room, fix = parse_bytes(keys.memory) / keys.cores, "raise cluster.memory"
        worker += _QUEUE_MARGIN_BYTES
    free = shutil.disk_usage(next(path for path in (root, *root.parents) if path.exists())).free
    needs = [
        ("a worker needs", "memory", worker, math.inf if keys.address else room, fix),
        ("the summary needs", "memory", size.summary_bytes, memory, "use a smaller sweep or grid"),
        (
            "the results need",
            "disk",
            size.disk_bytes,
            free,
            "free some, use fewer setups, or see `keep`",
        ),
    ]
    for who, what, needed, available, fix in sorted(needs, key=lambda need: need[3] / need[2]):
        if needed > available:
            raise InputError(
                f"{study.origin}: {who} about {in_units(needed)} of {what}, "
                f"and there is {in_units(available)}; {fix}"
            )
