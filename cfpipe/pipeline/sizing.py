"""How much memory and disk a study will take, and whether it fits."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.errors import InputError
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.plans import Plan
from cfpipe.pipeline.stages import Step
from cfpipe.pipeline.variables import sizes_of
from cfpipe.statistics.chain import Traits
from cfpipe.statistics.channels import ap_slices
from cfpipe.study.loading import Study

#: Python and its libraries, and the rows that a task holds.
_PROCESS_BYTES, _ROWS_BYTES = 280e6, 160e6
_TRACER_BYTES = 700e6
#: What a queue's worker needs beside its task: its nanny, and the compiler.
_QUEUE_MARGIN_BYTES = 150e6


@dataclass(frozen=True)
class Size:
    """`worker_bytes` is one worker's peak, and `disk_bytes` what is still to come."""

    networks: int
    tasks: int
    solves: int
    worker_bytes: float
    summary_bytes: float
    disk_bytes: float


def in_units(size: float) -> str:
    for unit, scale in ("PB", 1e15), ("TB", 1e12), ("GB", 1e9):
        if size >= scale:
            return f"{size / scale:.1f} {unit}"
    return f"{math.ceil(size / 1e6)} MB"


def _sharers(model: Model) -> float:
    return model.network.ues / min(model.frame.pilots, model.network.ues) + 1


def _row_bytes(step: Step, plan: Plan) -> float:
    """After zeros and repeats are compressed away, about."""
    model, keys = plan.point.model, plan.point.model.network
    first, last = step.place.get("ap", (0, keys.aps))
    sizes = {dim: len(labels) for dim, labels in plan.contents[step.kind]["labels"].items()}
    sizes |= dict.fromkeys([*step.place, "setup", "lam", "gamma"], 1)
    sizes |= sizes_of(model) | {"ap": last - first}
    sizes |= {"link": (last - first) * min(model.frame.pilots, keys.ues)}
    sizes |= {"sharer": math.ceil(_sharers(model)), "place": model.tracing.pool}
    size = sum(
        np.dtype(x.dtype).itemsize * math.prod(sizes.get(dim, 1) for dim in x.dims)
        for x in step.variables.values()
    )
    if step.kind == "weights":  # a sparse scheme gives a UE some tens of APs
        return size * min(0.7, 60 / keys.aps)
    grid = len(model.sparsity.lam) * len(model.sparsity.gamma)
    return size * (1 + 0.4 * grid) if step.finish else size


def _worker_bytes(plan: Plan, row_bytes: dict[Step, float], ties_aps: bool) -> float:
    model = plan.point.model
    aps, ues, antennas = model.network.aps, model.network.ues, model.network.antennas
    grid, slices = len(model.sparsity.lam) * len(model.sparsity.gamma), len(ap_slices(model))
    everyone = any(step.kind == "weights" or step.label.endswith(" all") for step in row_bytes)
    serving = min(aps, 4 * model.frame.pilots)  # the rows of packed arrays that get used, about
    links = aps * ues if everyone else serving * ues
    working = (
        16 * aps * ues * ues / slices
        + 24 * aps * min(model.frame.pilots, ues) * ues
        + 16 * links * 3.5 * _sharers(model)
        + 16 * aps * ues * antennas**2 * (4 if everyone else 1 / slices)
        + grid * (60 * links * everyone + 40 * ues**2)
        + 64 * antennas * (ues * antennas + 1024 * min(ues, model.frame.pilots))
    )
    n = model.network.ue_antennas
    working += 100 * aps * ues**2 * n**4 * (n > 1)
    if ties_aps:  # a few sets of dense moments, and a block of the draws that they are made of
        working += (
            16 * aps * ues**2 * n**2 * (6 * aps * n**2 + 2 * min(model.realizations / 8, 1000))
        )
    paths = sum(size for step, size in row_bytes.items() if step.kind == "paths")
    tracing = _TRACER_BYTES + paths if paths else 0
    return _PROCESS_BYTES + _ROWS_BYTES + max(working, 24 * model.setups * ues) + tracing


def measure(builder: Builder) -> Size:
    """Rows that points share count once. Each is in the cache, and again in its store."""
    seen: dict[str, int] = {}
    by_size: dict[object, dict[Step, float]] = {}
    solves, tasks, disk, worker = 0, 0, 0.0, 0.0
    for plan in builder.plans:
        model, keys = plan.point.model, plan.point.model.network
        size = id(plan.contents), keys.aps, keys.ues, keys.antennas, keys.ue_antennas
        if is_new := size not in by_size:
            by_size[size] = {entry.step: _row_bytes(entry.step, plan) for entry in plan.entries}
        ties_aps = Traits.of(model, builder.study.blocks).ties_aps
        if is_new or ties_aps:
            worker = max(worker, _worker_bytes(plan, by_size[size], ties_aps))
        tasks += model.setups * len(ap_slices(model)) + model.network.aps * (
            "paths" in plan.contents
        )
        for entry in plan.entries:
            step = entry.step
            new = max(plan.rows(step.kind) - seen.get(entry.key, 0), 0)
            seen[entry.key] = seen.get(entry.key, 0) + new
            if f"{step.label}_gap" in step.variables:
                solves += new * len(model.combiners)
            if new and (step.kind in builder.kept or step.is_slice):
                missing = sum(stop - start for start, stop in builder.missing(plan, entry))
                in_its_store = new if missing and step.kind in builder.kept else 0
                disk += by_size[size][step] * (min(missing, new) + in_its_store)

    models = [plan.point.model for plan in builder.plans]
    axes = zip(
        *((x.schemes, x.combiners, x.sparsity.lam, x.sparsity.gamma) for x in models), strict=True
    )
    summary = 400 * len(models) * math.prod(len(set().union(*own)) for own in axes)
    return Size(sum(x.setups for x in models), tasks, solves, worker, summary, disk + summary)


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
