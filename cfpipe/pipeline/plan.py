"""The stores that a point needs, cut into parts that are named by all that they depend on.

A part is the unit of reuse. Wherever a store holds a part with the same key, in this run or an
earlier one, its setups are taken and not computed.
"""

import json
import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from cfpipe import dependencies
from cfpipe.config.expand import FILE_KEYS
from cfpipe.config.schema import Model
from cfpipe.core.digests import digest, digest_code
from cfpipe.metrics.power_model import COMPONENTS
from cfpipe.network.workspace import Workspace
from cfpipe.pipeline import variables
from cfpipe.pipeline.store import Slot, Variable, create_store
from cfpipe.pipeline.study import Point, Study
from cfpipe.schemes.catalogue import with_needs
from cfpipe.schemes.registry import LINKS, Scheme
from cfpipe.statistics.channels import ASSOCIATIONS

#: The stages that fill stores, and the stores of each.
STAGES = {
    "topology": ("topology",),
    "statistics": ("statistics",),
    "solves": ("weights",),
    "evaluation": ("uplink", "downlink", "joint"),
}

_TOPOLOGY_CODE = (
    "core/*.py", "inputs/*.py", "config/schema.py", "network/*.py", "pipeline/stages.py",
    "pipeline/inputs.py", "pipeline/variables.py",
)  # fmt: skip
_STATISTICS_CODE = (
    *_TOPOLOGY_CODE, "compiling.py", "simd.py", "statistics/*.py", "solvers/*.py",
    "metrics/monte_carlo.py",
)  # fmt: skip
_SCHEME_CODE = (*_STATISTICS_CODE, "schemes/*.py")
ALL_CODE = (*_SCHEME_CODE, "metrics/*.py")


@dataclass(frozen=True)
class Part:
    """Variables that are computed together. `subject` says what they are of, such as a scheme."""

    key: str
    subject: tuple[str, ...]
    slots: tuple[Slot, ...]


@dataclass(frozen=True, eq=False)
class StorePlan:
    """One store of one point."""

    point: Point
    kind: str
    chunk: int
    variables: dict[str, Variable]
    parts: tuple[Part, ...]

    @property
    def name(self) -> str:
        """Its path below the study's folder."""
        return f"{self.point.folder}/{self.kind}.zarr"

    @cached_property
    def digest(self) -> str:
        return digest(self.kind, self.point.model.setups, [part.key for part in self.parts])

    @cached_property
    def sizes(self) -> dict[str, int]:
        model = self.point.model
        ues, antennas = model.network.ues, model.network.antennas
        return {dim: len(labels) for dim, labels in self._labels.items()} | {
            "sharer": max_sharers(model),
            "row": antennas,
            "column": antennas,
            "other_ue": ues,
        }

    @cached_property
    def _labels(self) -> dict[str, Any]:
        model = self.point.model
        subjects = [" + ".join(part.subject) for part in self.parts if part.slots[0][1] is not None]
        return {
            "scheme": subjects,
            "pair": subjects,
            "combiner": model.combiners,
            "lam": model.sparsity.lam,
            "gamma": model.sparsity.gamma,
            "setup": range(model.setups),
            "ap": range(model.network.aps),
            "ue": range(model.network.ues),
            "axis": ("x", "y"),
            "component": COMPONENTS,
        }

    def row_bytes(self, slot: Slot) -> int:
        """The size of one setup in a slot, before compression."""
        variable = self.variables[slot[0]]
        sizes = [self.sizes[dim] for dim in variable.dims if dim not in ("setup", "scheme", "pair")]
        return math.prod(sizes) * np.dtype(variable.dtype).itemsize

    def create(self, path: Path) -> None:
        """Write everything but the chunks."""
        used = {dim for variable in self.variables.values() for dim in variable.dims}
        labels = {dim: np.array(values) for dim, values in self._labels.items() if dim in used}
        attrs = {
            "config": self.point.model.model_dump_json(),
            "digest": self.digest,
            "setups": self.point.model.setups,
            "setups_per_chunk": self.chunk,
            "parts": json.dumps({part.key: part.slots for part in self.parts}),
        }
        described = self.variables | {dim: variables.COORDINATES[dim] for dim in labels}
        chunks = {"setup": self.chunk, "scheme": 1, "pair": 1}
        create_store(path, described, self.sizes, labels, attrs, chunks)


def max_sharers(model: Model) -> int:
    """The most UEs that can share a pilot. A file may spread them in any way."""
    ues = model.network.ues
    return ues if model.network.file else max(ues - model.frame.pilots, 0) + 1


def setups_per_chunk(model: Model) -> int:
    """About a quarter of a second of statistics, and at most some tens of MB of weights."""
    aps, ues, antennas = model.network.aps, model.network.ues, model.network.antennas
    work = aps * ues * antennas * max(ues, 4 * antennas) * max(model.realizations, 1000)
    weights = aps * ues * len(model.sparsity.lam) * len(model.sparsity.gamma)
    return max(1, min(25, 320_000_000 // work, 400_000 // weights))


def plan_study(study: Study) -> list[dict[str, StorePlan]]:
    """For each point, its stores by kind."""
    return [_Planner(study, point).stores() for point in study.points]


class _Planner:
    def __init__(self, study: Study, point: Point) -> None:
        self.point, self.model, self.schemes = point, point.model, study.schemes
        self.chunk = study.cluster.setups_per_chunk or setups_per_chunk(point.model)
        # Files count by their content, so a study can move to another folder.
        self.values = point.model.flat() | dict.fromkeys(FILE_KEYS, point.source_digest)
        self._inputs: dict[tuple[str, ...], str] = {}

    def key(self, keys: tuple[str, ...], code: tuple[str, ...], *more: Any) -> str:
        if keys not in self._inputs:
            wanted = set(keys)
            used = {k: v for k, v in self.values.items() if {k, k.partition(".")[0]} & wanted}
            self._inputs[keys] = digest(used)
        return digest(self._inputs[keys], digest_code(*code), more)

    def scheme_key(self, scheme: Scheme) -> str:
        needs = [self.scheme_key(self.schemes[name]) for name in scheme.needs]
        keys = (*dependencies.scheme_keys(scheme), *([] if scheme.own_combiner else ["combiners"]))
        return self.key(keys, _SCHEME_CODE, scheme.name, scheme.source_digest, needs)

    def store(
        self, kind: str, parts: Iterable[tuple[str, tuple[str, ...], dict[str, Variable]]]
    ) -> StorePlan:
        described: dict[str, Variable] = {}
        planned: list[Part] = []
        for key, subject, own in parts:
            described |= own
            slots = [
                (name, len(planned) if variable.dims[0] in ("scheme", "pair") else None)
                for name, variable in own.items()
            ]
            planned.append(Part(key, subject, tuple(slots)))
        return StorePlan(self.point, kind, self.chunk, described, tuple(planned))

    def stores(self) -> dict[str, StorePlan]:
        plans = [self.topology(), self.statistics(), self.weights(), *self.results()]
        return {plan.kind: plan for plan in plans}

    def topology(self) -> StorePlan:
        source, own = self.point.source, variables.TOPOLOGY
        if isinstance(source, Workspace) and "correlation" in source.variables:
            own = own | variables.CORRELATION
        key = self.key(dependencies.TOPOLOGY, _TOPOLOGY_CODE)
        return self.store("topology", [(key, ("networks",), own)])

    def statistics(self) -> StorePlan:
        parts: dict[tuple[str, ...], dict[str, Variable]] = {("powers",): variables.POWERS}
        if "L-MMSE" in self.model.combiners:  # MR has a closed form, so nothing of it is stored
            parts |= {(f"L-MMSE {name}",): variables.moments(name) for name in ASSOCIATIONS}
            parts[("L-MMSE all",)] |= variables.RATE_ERROR
        keyed = [
            (self.key(dependencies.STATISTICS, _STATISTICS_CODE, subject), subject, own)
            for subject, own in parts.items()
        ]
        return self.store("statistics", keyed)

    def weights(self) -> StorePlan:
        paired = [name for pair in self.model.frame.pairs or () for name in pair]
        schemes = with_needs([*(self.model.schemes or ()), *paired], self.schemes)
        stored = [scheme for scheme in schemes if not scheme.closed_form]
        parts = [(self.scheme_key(s), (s.name,), variables.output(s)) for s in stored]
        return self.store("weights", parts)

    def results(self) -> list[StorePlan]:
        def part(*names: str) -> tuple[str, tuple[str, ...], dict[str, Variable]]:
            schemes = [self.schemes[name] for name in names]
            keys = dependencies.evaluation_keys(*(scheme.link for scheme in schemes))
            own = variables.RESULTS if len(names) == 1 else variables.JOINT_RESULTS
            return self.key(keys, ALL_CODE, *map(self.scheme_key, schemes)), names, own

        names = self.model.schemes or ()
        parts = {link: [part(n) for n in names if self.schemes[n].link == link] for link in LINKS}
        if parts["uplink"]:
            key = self.key(dependencies.SE_ERROR, ALL_CODE, "error")
            parts["uplink"].append((key, (), variables.SE_ERROR))
        joint = [part(*pair) for pair in self.model.frame.pairs or ()]
        return [self.store(kind, own) for kind, own in (*parts.items(), ("joint", joint)) if own]
