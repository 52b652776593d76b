"""The product, made from the cache: each scenario's stores, with the sweep as dimensions."""

import itertools
import json
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, reduce
from operator import or_
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cfpipe.cluster.executor import Task
from cfpipe.cluster.progress import Progress
from cfpipe.config.keys import column, unit_of
from cfpipe.core.arrays import Array
from cfpipe.core.digests import digest, digest_code
from cfpipe.core.records import unpacked
from cfpipe.pipeline import variables
from cfpipe.pipeline.builder import Builder
from cfpipe.pipeline.plans import Plan
from cfpipe.pipeline.stages import STAGE_OF, Step
from cfpipe.pipeline.stored import Cached
from cfpipe.statistics.channels import aps_per_slice
from cfpipe.storage.stores import Layout, Variable, create_store, open_array, seal
from cfpipe.study.loading import scenario_config

#: Of the chunks of all a store's variables at one place, which one task writes.
_REGION_BYTES = 16e6
#: A range along each dimension of the sweep, and along the setups.
Region = dict[str, range]


def sweep_layout(points: Sequence[Any]) -> Layout:
    """Each axis is a dimension, named after its first key, or `point` if that one repeats."""
    layout = Layout()
    for keys in points[0].axes:
        rows = list(dict.fromkeys(tuple(point.swept[key] for key in keys) for point in points))
        dim = column(keys[0]) if len({row[0] for row in rows}) == len(rows) else "point"
        dim = f"{dim}_{len(layout.sizes) + 1}" if dim in layout.sizes else dim
        for key, values in zip(keys, zip(*rows, strict=True), strict=True):
            layout.add_coordinate(column(key), Variable((dim,), key, unit_of(key)), values)
    return layout


def union(dim: str, labels: Iterable[Sequence[Any]]) -> tuple[Any, ...]:
    """Of the points' own labels along a dimension."""
    distinct = dict.fromkeys(map(tuple, labels))
    found = tuple(dict.fromkeys(itertools.chain(*distinct)))
    return tuple(sorted(found)) if dim in ("lam", "gamma") and len(distinct) > 1 else found


class _Part(NamedTuple):
    """One point's rows, with its place in the sweep and its own labels."""

    at: dict[str, int]
    labels: dict[str, Any]
    stored: Cached
    setups: int


@dataclass(frozen=True, eq=False)
class Product:
    """`plans` are all those of its scenario, in the order of the sweep."""

    kind: str
    plans: list[Plan]

    @property
    def name(self) -> str:
        """Its path below the study's folder."""
        return f"{self.plans[0].point.scenario}/{self.kind}.zarr"

    @cached_property
    def _digest(self) -> tuple[str, Any]:
        """Of all but what users' blocks have read, and those blocks."""
        own, users = [], set[Any]()
        for plan in self.plans:
            entries = plan.of_kinds([self.kind])
            labels = plan.contents.get(self.kind, {}).get("labels")
            own.append((plan.point.swept, plan.rows(self.kind), labels, [x.key for x in entries]))
            users.update(*(entry.users for entry in entries))
        code = digest_code("pipeline/product.py", "storage/stores.py")
        return digest(code, self.plans[0].point.axes, own), frozenset(users)

    def version(self, builder: Builder) -> str | None:
        """It differs whenever its values may. None until the users' blocks have run."""
        known, users = self._digest
        reads = builder.reads(self.plans, [self.kind]) if users else ()
        salt = builder.salt(STAGE_OF[self.kind], users)
        return None if reads is None else digest(known, salt, sorted(reads))

    def laid_out(self, builder: Builder) -> tuple[Layout, dict[tuple[int, ...], _Part]]:
        """Once the cache has its rows. The parts are by their place along its own dimensions."""
        layout, parts = self._swept(builder)
        sweep, kind = tuple(layout.sizes), self.kind
        steps = dict.fromkeys(step for part in parts.values() for step, _ in part.stored.steps)
        own = {name: x for step in steps for name, x in step.variables.items()}
        lengths = reduce(or_, (part.stored.recorded() for part in parts.values()))
        own |= {name: variables.recorded(name, length) for name, length in lengths.items()}
        models = [plan.point.model for plan in self.plans]
        sizes = reduce(or_, (Counter(variables.sizes_of(model)) for model in models))
        sizes["setup"] = max(model.setups for model in models)
        sizes["iteration"] = max(lengths.values(), default=0)
        for dim in dict.fromkeys(dim for variable in own.values() for dim in variable.dims):
            named = union(dim, (part.labels.get(dim, ()) for part in parts.values()))
            if dim in variables.COORDINATES and (values := named or range(sizes[dim])):
                layout.add_coordinate(dim, variables.COORDINATES[dim], values)
        layout.sizes = {**_measured(parts.values()), **sizes, **layout.sizes}
        layout.variables |= {name: replace(x, dims=sweep + x.dims) for name, x in own.items()}

        row_bytes = sum(
            np.dtype(x.dtype).itemsize * math.prod(layout.sizes[d] for d in x.dims if d != "setup")
            for x in own.values()
        )
        rows = max(int(_REGION_BYTES / max(row_bytes, 1)), 1)
        if kind == "statistics" and any(step.is_slice for step in steps):
            rows, per_slice = 1, min(map(aps_per_slice, models))
            links = min(per_slice * sizes["ue"], layout.sizes["link"])
            layout.chunks = {"ap": per_slice, "link": links}
        for dim in reversed([*sweep, "setup"]):
            wanted = dim == "setup" and builder.study.cluster.setups_per_chunk
            layout.chunks[dim] = min(wanted or rows, layout.sizes.get(dim, 1))
            rows = max(rows // layout.chunks[dim], 1)
        config = scenario_config([plan.point for plan in self.plans])
        layout.attrs |= {"config": json.dumps(config), "digest": self.version(builder)}
        if kind == "paths":
            layout.attrs["credit"] = self.plans[0].contents["topology"]["credit"]
        return layout, parts

    def _swept(self, builder: Builder) -> tuple[Layout, dict[tuple[int, ...], _Part]]:
        """Only results have the dimensions of the sweep along which they stay the same."""
        sweep = sweep_layout([plan.point for plan in self.plans])
        stored, alike = [], []
        numbers: dict[Any, int] = {}  # the same rows get the same number
        for plan in self.plans:
            stored.append(builder.stored(plan, plan.of_kinds([self.kind])))
            rows = plan.rows(self.kind), *(x[0].name for _, x in stored[-1].steps)
            alike.append(numbers.setdefault(rows, len(numbers)))
        grid, layout = np.reshape(alike, tuple(sweep.sizes.values())), Layout()
        for name, variable in sweep.variables.items():
            axis = list(sweep.sizes).index(variable.dims[0])
            varies = np.ptp(grid, axis).any()
            if varies or STAGE_OF[self.kind] == "evaluation":
                layout.add_coordinate(name, variable, sweep.values[name].tolist())
        parts: dict[tuple[int, ...], _Part] = {}
        for plan, own, index in zip(self.plans, stored, np.ndindex(grid.shape), strict=True):
            at = {dim: i for dim, i in zip(sweep.sizes, index, strict=True) if dim in layout.sizes}
            labels = plan.contents.get(self.kind, {}).get("labels", {})
            parts.setdefault(tuple(at.values()), _Part(at, labels, own, plan.rows(self.kind)))
        return layout, parts


def products_of(builder: Builder) -> list[Product]:
    """Those that the study keeps."""
    products = []
    for _, group in itertools.groupby(builder.plans, key=lambda plan: plan.point.scenario):
        plans = list(group)
        kinds = {kind for plan in plans for kind in plan.contents} & builder.kept
        products += [Product(kind, plans) for kind in STAGE_OF if kind in kinds]
    return products


def _measured(parts: Iterable[_Part]) -> dict[str, int]:
    """The sizes that only the data show, such as the most links. A store's first step has them."""
    sizes: Counter[str] = Counter()
    for part in parts:
        for step, segments in part.stored.steps[:1]:
            for segment in segments if step.kind in ("paths", "statistics") else ():
                for name, values in segment.arrays().items():
                    dims = [dim for dim in step.variables[name].dims if dim != "setup"]
                    sizes |= Counter(dict(zip(dims, values.shape[1:], strict=True)))
    return {"link": 0, **sizes}


def in_memory(product: Product, builder: Builder) -> Any:
    """As xarray's dataset."""
    layout, parts = product.laid_out(builder)
    whole = {dim: range(size) for dim, size in layout.sizes.items()}
    layout.values |= _gathered(layout, parts.values(), whole, {})
    return layout.dataset()


def write_products(
    products: Iterable[Product], builder: Builder, folder: Path, progress: Progress
) -> None:
    """The task that creates a store writes its first region. The others follow, side by side."""
    first, others, seals = list[Task](), list[Task](), list[Task]()
    for product in products:
        layout, parts = product.laid_out(builder)
        path = folder / product.name
        seals.append(Task(seal, (path,)))
        dims = [dim for dim in reversed(layout.chunks) if dim not in ("ap", "link")]
        cuts = (_cut(layout.sizes.get(dim, 1), layout.chunks[dim]) for dim in dims)
        for number, ranges in enumerate(itertools.product(*cuts)):
            own = [parts[at] for at in itertools.product(*ranges[:-1])]
            own = [part._replace(stored=part.stored.within(ranges[-1])) for part in own]
            arguments = path, layout, own, dict(zip(dims, ranges, strict=True)), number == 0
            (others if number else first).append(Task(_write, arguments))
    for tasks in first, others, seals:
        list(builder.executor.map(tasks, progress))


def _cut(size: int, step: int) -> list[range]:
    return [range(start, min(start + step, size)) for start in range(0, size, step)]


def _write(path: Path, layout: Layout, parts: list[_Part], region: Region, is_first: bool) -> None:
    if is_first:
        create_store(path, layout)
    arrays = {x: open_array(path, x) for x in layout.variables if x not in layout.values}
    # All the links of a large network do not fit in memory, so each slice is written as it is read.
    steps = (step for part in parts for step, _ in part.stored.steps if step.is_slice)
    sliced = {name for step in steps for name in step.variables}
    direct = {name: arrays[name] for name in sliced if "ap" in layout.variables[name].dims}
    for name, values in _gathered(layout, parts, region, direct).items():
        ranges = (region.get(dim, range(layout.sizes[dim])) for dim in layout.variables[name].dims)
        arrays[name][tuple(slice(x.start, x.stop) for x in ranges)] = values


def _gathered(
    layout: Layout, parts: Iterable[_Part], region: Region, direct: dict[str, Any]
) -> dict[str, Array]:
    """A region of each variable. Those in `direct` go straight to these arrays of the store."""
    gathered = {}
    for name, variable in layout.variables.items():
        if name not in layout.values and name not in direct:
            shape = [len(region.get(dim, range(layout.sizes[dim]))) for dim in variable.dims]
            gathered[name] = np.full(shape, variable.fill, variable.dtype)
    labels = {name: tuple(values.tolist()) for name, values in layout.values.items()}
    for part in parts:
        links: Counter[tuple[str, int]] = Counter()  # how many the slices before have had
        for step, name, first, values in _rows(part, region.get("setup", range(1))):
            starts = part.at | {"setup": first, "ap": step.place.get("ap", [0])[0]}
            if step.is_slice:
                starts["link"] = links[name, first]
                links[name, first] += values.shape[1]
            dims, index = layout.variables[name].dims, list[Any]()
            if name not in step.variables and "iteration" not in dims:  # it was recorded once
                values = values[..., 0]
            values = _arranged(values, dims, step, part)
            for dim, size in zip(dims, values.shape, strict=True):
                if dim in part.labels:
                    own = (step.place[dim],) if dim in step.place else part.labels[dim]
                    index.append(_positions(labels[dim], own))
                else:
                    origin = region[dim].start if dim in region and name in gathered else 0
                    index.append(slice(start := starts.get(dim, 0) - origin, start + size))
            if not all(isinstance(each, slice) for each in index):
                index = list(np.ix_(*(np.r_[each] for each in index)))
            (gathered if name in gathered else direct)[name][tuple(index)] = values
    return gathered


def _rows(part: _Part, setups: range) -> Iterator[tuple[Step, str, int, Array]]:
    for step, segments in part.stored.steps:
        for segment in segments:
            first, last = max(segment.start, setups.start), min(setups.stop, part.setups)
            if first < last:
                arrays = segment.decoded()
                rows = slice(first - segment.start, last - segment.start)
                own = unpacked(arrays["notes"][rows]) if step.has_records else {}
                own |= {name: arrays[name][rows] for name in step.variables}
                yield from ((step, name, first, values) for name, values in own.items())


def _arranged(rows: Array, dims: tuple[str, ...], step: Step, part: _Part) -> Array:
    """From the cache's order, which has the setups first, to a store's dimensions.

    So one scheme's (setup, combiner, lam, gamma, ue) becomes (1, 1, combiner, lam, gamma, setup,
    ue), where the axes of length one are for its place in the sweep and among the schemes.
    """
    if "setup" not in dims:
        return rows[0][(None,) * len(part.at)]
    others = [dim for dim in dims if dim != "setup"]
    added = [None if x in part.at or x in step.place and x != "ap" else slice(None) for x in others]
    at = dims.index("setup") + 1
    return rows[:, *added].transpose(*range(1, at), 0, *range(at, len(dims)))


@lru_cache(4096)
def _positions(labels: tuple[Any, ...], own: tuple[Any, ...]) -> slice | list[int]:
    first = labels.index(own[0])
    is_a_run = labels[first : first + len(own)] == own
    return slice(first, first + len(own)) if is_a_run else list(map(labels.index, own))
