"""A point's results, as the report reads them."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array
from cfpipe.core.registry import GRID_AXES
from cfpipe.metrics.power_model import COMPONENTS
from cfpipe.pipeline.plan import StorePlan
from cfpipe.pipeline.stages import ResultsOf
from cfpipe.storage.store import Store
from cfpipe.study.loading import Study

_PIECE_BYTES = 3e7
#: The figures ask for a variable cell by cell, so a small one is kept.
_KEPT_BYTES = 1e6
_read_and_keep = lru_cache(32)(Store.read)


@dataclass(frozen=True)
class Entry:
    """A scheme, or a pair of them: its `link` names its store, and `index` its place there."""

    name: str
    link: str
    index: int
    axes: tuple[str, ...]
    sparse: bool
    has_ee: bool = True
    deployed: bool = False


@dataclass(frozen=True, eq=False)
class PointResults:
    """`stores` may be filled later: what a study's report holds follows from the rest alone."""

    scenario: str
    swept: dict[str, Any]
    model: Model
    stores: dict[str, Store]
    entries: dict[str, Entry]

    @property
    def grid(self) -> tuple[int, int, int]:
        """The lengths of the axes combiner, lam and gamma. A cell is one entry of that grid."""
        keys = self.model.sparsity
        return len(self.model.combiners), len(keys.lam), len(keys.gamma)

    def on(self, link: str) -> list[Entry]:
        return [entry for entry in self.entries.values() if entry.link == link]

    def distinct(self, name: str) -> tuple[int, ...]:
        """The shape of the cells in which a scheme does not just repeat."""
        axes = self.entries[name].axes
        return self.grid[0], *(
            n if x in axes else 1 for x, n in zip(GRID_AXES, self.grid[1:], strict=True)
        )

    def pieces(self, name: str, variable: str) -> Iterator[Array]:
        """A variable's distinct cells as (cell, setup, ...), a few at a time, to bound memory."""
        cells = np.ravel_multi_index(tuple(np.indices(self.distinct(name))), self.grid).ravel()
        width = {"se": self.model.network.ues, "power_w": len(COMPONENTS)}.get(variable, 1)
        step = max(1, int(_PIECE_BYTES / (8 * self.model.setups * width)))
        for first in range(0, len(cells), step):
            yield self._read(name, variable, cells[first : first + step].tolist())

    def cell(self, name: str, variable: str, combiner: str, lam: int = 0, gamma: int = 0) -> Array:
        """A variable as (setup, ...), at these indices of the grid."""
        place = self.model.combiners.index(combiner), lam % self.grid[1], gamma
        return self._read(name, variable, [int(np.ravel_multi_index(place, self.grid))])[0]

    def _read(self, name: str, variable: str, cells: list[int]) -> Array:
        blocks = []
        for block in self._blocks(self.entries[name], variable):
            by_cell = np.moveaxis(block, 0, 3)
            blocks.append(by_cell.reshape(-1, *by_cell.shape[3:])[cells])
        return np.concatenate(blocks, axis=1)

    def _blocks(self, entry: Entry, variable: str) -> Iterable[Array]:
        store, slot = self.stores[entry.link], (variable, entry.index)
        if 8 * self.model.setups * self.model.network.ues * np.prod(self.grid) < _KEPT_BYTES:
            return [_read_and_keep(store, slot, 0, store.setups)]
        return (store.read(slot, start, stop) for start, stop in store.blocks())


def point_results(study: Study, plans: list[dict[str, StorePlan]]) -> list[PointResults]:
    """Without their stores."""
    points = []
    for point, own in zip(study.points, plans, strict=True):
        entries = {}
        for link in "uplink", "downlink", "joint":
            for index, part in enumerate(own[link].cache_entries if link in own else ()):
                if isinstance(part.computation, ResultsOf):
                    name, schemes = (
                        part.computation.label,
                        [study.blocks[x] for x in part.computation.schemes],
                    )
                    axes = tuple(dict.fromkeys(axis for s in schemes for axis in s.axes))
                    sparse, has_ee = (
                        any(s.sparse for s in schemes),
                        all(s.has_power_model for s in schemes),
                    )
                    deployed = (
                        any(s.deployed for s in schemes) or sparse and point.model.sparsity.deployed
                    )
                    entries[name] = Entry(name, link, index, axes, sparse, has_ee, deployed)
        points.append(PointResults(point.scenario, point.swept, point.model, {}, entries))
    return points
