"""Reusing the statistics of formats 1 to 3, whose keys were digests of those releases' code.

Their moments are those that this release computes from the same networks and keys. So a store
counts if its config agrees, and if the networks stored beside it are those that the point has now.
"""

import json
from collections.abc import Iterator

import numpy as np

from cfpipe.config.expand import FILE_KEYS
from cfpipe.config.schema import Model
from cfpipe.core.digests import digest
from cfpipe.core.errors import ResultsError
from cfpipe.pipeline import variables
from cfpipe.pipeline.specs import CacheEntry, StoreSpec
from cfpipe.pipeline.stages import max_sharers
from cfpipe.statistics import channels
from cfpipe.storage.folder import try_open
from cfpipe.storage.store import Store

_FORMAT_1_KEYS = {
    f"network.{key}" for key in ("aps", "antennas", "ues", "side_m", "wrap_around", "height_m")
}


def _statistics_keys(model: Model) -> str:
    """The networks themselves stand for the files, and for the keys that say how to read them."""
    values = model.only(channels.USES).flat()
    read = {k: v for k, v in values.items() if k in _FORMAT_1_KEYS or not k.startswith("network.")}
    blocks = model.access.flat(), model.parameters.flat()
    return digest(read, blocks, max_sharers(model), [bool(values[key]) for key in FILE_KEYS])


def released_statistics(
    stores: list[Store], networks: dict[StoreSpec, Store | None]
) -> Iterator[tuple[CacheEntry, Store]]:
    """The cache entries that old stores hold. `networks` has the topology of each statistics."""
    old: dict[str, list[Store]] = {}
    for store in stores:
        if store.version <= 3 and store.path.name == "statistics.zarr":
            model = Model.model_validate(json.loads(store.attrs["config"]))
            old.setdefault(_statistics_keys(model), []).append(store)
    for spec, ours in networks.items() if old else ():
        for store in old.get(_statistics_keys(spec.point.model), ()):
            theirs = try_open(store.path.with_name("topology.zarr"))
            if ours and theirs and _same_networks(ours, theirs, spec.point.model):
                for entry in spec.cache_entries:
                    # A user's code may have changed since.
                    if not entry.users and all(name in store for name, _ in entry.arrays):
                        yield entry, store


def _same_networks(ours: Store, theirs: Store, model: Model) -> bool:
    for name in variables.TOPOLOGY | variables.GIVEN:
        if (name in ours) != (name in theirs):
            return False
        if name not in ours or (model.network.file and name.endswith("position_m")):
            continue  # a file's positions serve only its map
        for start, stop in theirs.batches(0, ours.setups):
            try:
                a, b = (x.read((name, None), start, min(stop, ours.setups)) for x in (ours, theirs))
            except ResultsError:
                return False
            if a.shape != b.shape or not np.allclose(a, b, rtol=1e-9, atol=1e-12):
                return False
    return True
