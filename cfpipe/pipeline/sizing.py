"""What a study will take, and whether it fits."""

import math
import shutil
from dataclasses import dataclass
from pathlib import Path

from cfpipe.config.schema import Model
from cfpipe.core.errors import InputError
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.plan import Part, StorePlan
from cfpipe.pipeline.study import Study

_PROCESS_BYTES = 350e6
_FILE_BYTES = 4096


@dataclass(frozen=True)
class Size:
    """`worker_bytes` is the peak memory of one worker, and `disk_bytes` what is still to write."""

    networks: int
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
    return math.ceil(model.network.ues / model.frame.pilots)


def _stored_bytes(plan: StorePlan, part: Part) -> float:
    """Of one setup, after the zeros are compressed away. Weights are counted as dense."""
    model, size = plan.point.model, 0.0
    for slot in part.slots:
        share = min(model.frame.pilots / model.network.ues, 1) if "_dcc_" in slot[0] else 1
        if "sharer" in plan.variables[slot[0]].dims:
            share *= min(_sharers(model) / plan.sizes["sharer"], 1)
        size += share * plan.row_bytes(slot) + _FILE_BYTES / plan.chunk
    return size


def _worker_bytes(plans: dict[str, StorePlan]) -> float:
    chunk, model = plans["topology"].chunk, plans["topology"].point.model
    aps, ues, antennas = model.network.aps, model.network.ues, model.network.antennas
    grid = len(model.sparsity.lam) * len(model.sparsity.gamma)
    rows = [plan.row_bytes(slot) for plan in plans.values() for p in plan.parts for slot in p.slots]
    links = aps * ues
    working = (
        8 * links * ues * (1 if "L-MMSE" in model.combiners else 3)
        + 16 * links * (12 * _sharers(model) + 7 * antennas**2)
        + grid * (100 * links + 40 * ues**2)
        + 64 * antennas * (ues * antennas + 1024 * min(ues, model.frame.pilots))
    )
    summary = 40 * model.setups * ues
    return _PROCESS_BYTES + max(chunk * sum(rows) + working, summary)


def measure(study: Study, builder: Builder) -> Size:
    """Parts that points share, or that the results folder already has, count once."""
    wanted: dict[str, tuple[int, float]] = {}
    solves, files = 0, 0
    for plans in builder.plans:
        for plan in plans.values():
            setups = plan.point.model.setups
            files += 0 if builder.published(plan) else 5 * len(plan.variables)
            for part in plan.parts:
                new = setups - wanted.get(part.key, (0, 0))[0]
                if new > 0:
                    wanted[part.key] = setups, _stored_bytes(plan, part)
                    gaps = [slot for slot in part.slots if slot[0].endswith("_gap")]
                    solves += new * sum(plan.row_bytes(slot) // 8 for slot in gaps)
    disk = float(files * _FILE_BYTES)
    for key, (setups, row_bytes) in wanted.items():
        donors = builder.donors.get(key, ())
        have = max((store.written(slots[0]) for store, slots in donors[:3]), default=0)
        disk += max(setups - have, 0) * row_bytes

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
    worker = max(map(_worker_bytes, builder.plans))
    return Size(sum(m.setups for m in models), solves, worker, summary, disk + summary)


def granted() -> tuple[int, float]:
    """The cores and the bytes of memory that this process may use, cgroups and affinity counted."""
    from dask.system import CPU_COUNT
    from distributed.system import MEMORY_LIMIT

    return CPU_COUNT, MEMORY_LIMIT


def local_workers(size: Size, cores: int) -> int:
    cpus, memory = granted()
    return max(
        1, min(cores, cpus, size.networks, int((memory - _PROCESS_BYTES) / size.worker_bytes))
    )


def check_fit(study: Study, size: Size, root: Path) -> None:
    """Refuse a study that cannot fit, before any work."""
    from dask.utils import parse_bytes

    keys, memory = study.cluster, granted()[1]
    room, fix = memory - _PROCESS_BYTES, "use fewer network.aps, network.ues or network.antennas"
    if keys.kind != "local":
        room, fix = parse_bytes(keys.memory) / keys.cores, "raise cluster.memory"
    free = shutil.disk_usage(next(path for path in (root, *root.parents) if path.exists())).free
    needs = [
        ("a worker needs", "memory", size.worker_bytes, math.inf if keys.address else room, fix),
        ("the summary needs", "memory", size.summary_bytes, memory, "use a smaller sweep or grid"),
        ("the results need", "disk", size.disk_bytes, free, "free some, or use fewer setups"),
    ]
    for who, what, needed, available, fix in needs:
        if needed > available:
            raise InputError(
                f"{study.origin}: {who} about {in_units(needed)} of {what}, "
                f"and there is {in_units(available)}; {fix}"
            )
