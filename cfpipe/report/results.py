"""A point's results, as the report reads them."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array
from cfpipe.pipeline.store import Store

_PIECE_BYTES = 1e6


@dataclass(frozen=True)
class Entry:
    """A scheme, or a pair of them: its `link` names its store, and `index` its place there."""

    name: str
    link: str
    index: int
    axes: tuple[str, ...]
    sparse: bool


@dataclass(frozen=True)
class PointResults:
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

    def pieces(self, name: str, variable: str) -> Iterator[Array]:
        """A variable as (cell, setup, ...), a few cells at a time so that memory stays flat."""
        cells = int(np.prod(self.grid))
        step = max(1, int(_PIECE_BYTES / (8 * self.model.setups * self.model.network.ues)))
        step = step if variable == "se" else step * 3
        for first in range(0, cells, step):
            yield self._read(name, variable, slice(first, first + step))

    def cell(self, name: str, variable: str, combiner: str, lam: int = 0, gamma: int = 0) -> Array:
        """A variable as (setup, ...), at these indices of the grid."""
        place = self.model.combiners.index(combiner), lam % self.grid[1], gamma
        cell = int(np.ravel_multi_index(place, self.grid))
        return self._read(name, variable, slice(cell, cell + 1))[0]

    def _read(self, name: str, variable: str, cells: slice) -> Array:
        entry = self.entries[name]
        store = self.stores[entry.link]
        blocks = []
        for start, stop in store.blocks():
            rows = store.read((variable, entry.index), start, stop)
            blocks.append(rows.reshape(len(rows), -1, *rows.shape[4:])[:, cells].copy())
        return np.ascontiguousarray(np.concatenate(blocks).swapaxes(0, 1))
