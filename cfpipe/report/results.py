"""A point's results, as the report reads them: from a run's cache, or from a tree of stores."""

import itertools
import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cfpipe.config.expand import expand
from cfpipe.config.keys import MODEL_KEYS, flatten, stored_model
from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array
from cfpipe.core.digests import digest_arrays
from cfpipe.core.errors import InputError
from cfpipe.core.registry import BUILT_IN, GRID_AXES, Kind
from cfpipe.network.coverage import uncovered
from cfpipe.pipeline.plans import describe
from cfpipe.pipeline.product import sweep_layout
from cfpipe.pipeline.stored import Cached, Opened, Stored, loaded_values
from cfpipe.pipeline.variables import sizes_of

#: About so much is read at a time.
PIECE_BYTES = 3e7
LINKS = "uplink", "downlink", "joint"
_NOT_METRICS = "power_w", "power_mw", "target_se", "se_error", "se_error_per_ue"
#: Indices of the combiner, λ and γ.
GridPoint = tuple[int, int, int]


class Measure(NamedTuple):
    long_name: str
    units: str


@dataclass(frozen=True, eq=False)
class Entry:
    """A scheme, or a pair of them. Its `link` names its store."""

    link: str
    name: str
    axes: Sequence[str]
    sparse: bool
    has_ee: bool = True
    deployed: bool = False
    own_combiner: bool = False
    planned: bool = False
    chooses_bits: bool = False
    own_sinr: bool = False
    forgets: bool = False
    parameters: Sequence[str] = ()

    @property
    def place(self) -> dict[str, Any]:
        """In its store."""
        return {"pair" if self.link == "joint" else "scheme": self.name}


@dataclass(eq=False)
class PointResults:
    """`stored` may be set later: what a study's report holds follows from the rest alone.

    axes      of the sweep, each with its keys
    contents  as a `Plan` has them, and once the results are there, the names that were `recorded`
    unaffected  each scheme and place of a combiner, with a swept column that does not change it
    """

    scenario: str
    swept: dict[str, Any]
    axes: tuple[tuple[str, ...], ...]
    model: Model
    contents: Mapping[str, Any]
    stored: Stored = field(default_factory=Cached)
    unaffected: set[tuple[str, int, str]] = field(default_factory=set)

    def __post_init__(self) -> None:
        own = {link: self.contents[link] for link in LINKS if link in self.contents}
        self.entries = {x["name"]: Entry(link, **x) for link in own for x in own[link]["schemes"]}
        self.metrics = {
            name: Measure(long_name, units)
            for store in own.values()
            for name, (long_name, units) in store["variables"].items()
            if name not in _NOT_METRICS
        }
        labels = next(iter(own.values()))["labels"]
        self.components = tuple(labels["component"])
        self.grid_values = {dim: tuple(labels[dim]) for dim in ("combiner", *GRID_AXES)}

    @property
    def recorded(self) -> list[str]:
        """The names that any point of the study has recorded."""
        return [name for link in LINKS for name in self.contents.get(link, {}).get("recorded", ())]

    def on(self, link: str) -> list[Entry]:
        return [entry for entry in self.entries.values() if entry.link == link]

    def distinct(self, name: str) -> GridPoint:
        """The shape of the part of the grid in which a scheme does not just repeat."""
        entry = self.entries[name]
        combiners, lams, gammas = map(len, self.grid_values.values())
        return (
            1 if entry.own_combiner else combiners,
            lams if "lam" in entry.axes else 1,
            gammas if "gamma" in entry.axes else 1,
        )

    def rows(self, kind: str, name: str, start: int = 0, stop: int = 1, **place: Any) -> Any:
        """A variable for these setups, which are on its first axis. None if it is not stored."""
        return self.stored.read(kind, name, start, stop, place)

    def blocks(self, kind: str, name: str, row_size: int, **place: Any) -> Iterator[Array]:
        """All of it, a few setups at a time. A row has about `row_size` entries."""
        setups, step = self.model.setups, max(1, int(PIECE_BYTES / (8 * row_size)))
        for start in range(0, setups, step):
            yield self.rows(kind, name, start, min(start + step, setups), **place)

    @cached_property
    def out_of_coverage(self) -> float:
        """The share of the UEs."""
        keys = self.model.network
        gains_db = self.blocks("topology", "gain_db", keys.aps * keys.ues)
        return np.concatenate([uncovered(gain_db, self.model) for gain_db in gains_db]).mean()

    @cached_property
    def identities(self) -> set[tuple[int, str]]:
        """Two points that share one have the same networks: gains, places, or UEs in cells."""
        found, setups = set(), self.model.setups
        for names in ["gain_db"], ["ap_position_m", "ue_position_m"], ["ue_cell", "ue_position_m"]:
            arrays = {
                f"{name}{i}": self.rows("topology", name, i, i + 1)
                for name in names
                for i in sorted({0, setups // 2, setups - 1})
            }
            if not any(values is None or np.isnan(values).any() for values in arrays.values()):
                found.add((setups, digest_arrays(arrays)))
        return found


def _complete(contents: dict[str, Any], model: Model, weights: Any) -> None:
    """Formats 1 and 2 do not describe their schemes, and format 3 does only in part."""
    for link in contents.keys() & set(LINKS):
        own = contents[link]
        described = {scheme["name"]: scheme for scheme in own["schemes"]}
        for name in own["labels"]["pair" if link == "joint" else "scheme"]:
            schemes: Any = [BUILT_IN.schemes.get(part) for part in name.split(" + ")]
            if all(schemes):
                traits = describe(schemes, model, BUILT_IN.chosen(Kind.POWER_MODEL, model))
            else:  # a user's is told by its weights
                dims = weights[name].dims if weights and name in weights else GRID_AXES
                axes = [axis for axis in GRID_AXES if axis in dims]
                traits = {"name": name, "axes": axes, "sparse": bool(axes)}
            described[name] = traits | described.get(name, {})
        own["schemes"] = list(described.values())


def tree_results(tree: Any) -> tuple[list[PointResults], dict[str, Any]]:
    """The points of what `simulate` or `open_results` returns, and the study's resolved config."""
    if "summary" not in getattr(tree, "children", ()):
        raise InputError("results: give a folder, or what simulate or open_results returns")
    attrs, loaded, points = tree["summary"].attrs, loaded_values(), []
    config, described, contents = (json.loads(attrs[x]) for x in ("config", "points", "contents"))
    cases = expand([(config, Path())], stored_model)
    sweep = sweep_layout(cases).sizes
    places = itertools.cycle(np.ndindex(*sweep.values()))
    stores = {name: {k: x.to_dataset() for k, x in tree[name].children.items()} for name in tree}
    for case, own in zip(cases, described, strict=True):
        model = stored_model(case.model.flat() | flatten(own["config"], MODEL_KEYS))
        datasets, has = stores[case.scenario], contents[own["contents"]]
        if attrs["format_version"] < 4:
            _complete(has, model, datasets.get("weights"))
        at: dict[str, Any] = dict(zip(sweep, next(places), strict=True))
        at |= {dim: slice(size) for dim, size in sizes_of(model).items()}
        opened = Opened(datasets, at, has, loaded)
        points.append(PointResults(case.scenario, case.swept, case.axes, model, has, opened))
    return points, config
