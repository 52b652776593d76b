"""Reusing the statistics of formats 1 and 2, whose keys were digests of those releases' code.

Their moments are those that this release computes from the same networks and keys. So a store
counts if its config agrees, and if the networks stored beside it are those that the point has now.
"""

import json
from collections.abc import Iterator

import numpy as np

from cfpipe.config.expand import FILE_KEYS
from cfpipe.config.schema import Model
from cfpipe.core.digests import digest
from cfpipe.core.registry import Kind, Registry
from cfpipe.network.drawing import CHANNEL_KINDS, draw_network
from cfpipe.pipeline import variables
from cfpipe.pipeline.specs import CacheEntry, StoreSpec
from cfpipe.pipeline.stages import max_sharers
from cfpipe.statistics import channels
from cfpipe.storage.store import Store

_COMPARED = 3


def _statistics_keys(model: Model) -> str:
    """The networks themselves stand for the files, and for the keys that say how to read them."""
    values = model.only(channels.USES).flat()
    read = {k: v for k, v in values.items() if k in _FORMAT_1_KEYS or not k.startswith("network.")}
    blocks = model.access.flat(), model.parameters.flat()
    return digest(read, blocks, max_sharers(model), [bool(values[key]) for key in FILE_KEYS])


_FORMAT_1_KEYS = {
    f"network.{key}" for key in ("aps", "antennas", "ues", "side_m", "wrap_around", "height_m")
}


def released_statistics(
    stores: list[Store], specs: list[dict[str, StoreSpec]], blocks: Registry
) -> Iterator[tuple[CacheEntry, Store]]:
    """The cache entries of these stores that old stores hold, under the same names."""
    old: dict[str, list[Store]] = {}
    for store in stores:
        if store.version <= 2 and ("gain_db" in store or "sharer_ue" in store):
            model = Model.model_validate(json.loads(store.attrs["config"]))
            old.setdefault(
                "networks" if "gain_db" in store else _statistics_keys(model), []
            ).append(store)
    for point in specs if old else ():
        spec = point["statistics"]
        if _has_users_blocks(spec.point.model, blocks):  # their code may have changed since
            continue
        for store in old.get(_statistics_keys(spec.point.model), ()):
            beside = [x for x in old.get("networks", ()) if x.path.parent == store.path.parent]
            if any(_same_networks(x, point["topology"], blocks) for x in beside):
                held = [
                    entry
                    for entry in spec.cache_entries
                    if all(name in store for name, _ in entry.arrays)
                ]
                yield from ((entry, store) for entry in held)


def _has_users_blocks(model: Model, blocks: Registry) -> bool:
    used = [blocks.chosen(kind, model) for kind in (*CHANNEL_KINDS, Kind.ASSOCIATION)]
    used += [blocks.find(Kind.COMBINER, name) for name in model.combiners]
    return any(block.source_digest for block in used)


def _same_networks(store: Store, spec: StoreSpec, blocks: Registry) -> bool:
    model = spec.point.model
    names = [name for name in variables.TOPOLOGY | variables.GIVEN if name in store]
    setups = min(store.setups, model.setups)
    setups = setups if model.network.file else min(setups, _COMPARED)  # the rest follow by one rule
    stored = [(name, None) for name in names]
    if set(names) != set(spec.variables) or store.available(stored, 0, setups) < setups:
        return False
    for setup in range(setups):
        arrays = draw_network(spec.point.source, model, setup, blocks)
        for name in names:
            ours, theirs = arrays[name], store.read((name, None), setup, setup + 1)[0]
            mapped_only = model.network.file and name.endswith("position_m")
            if ours.shape != theirs.shape or not (
                mapped_only or np.allclose(ours, theirs, 1e-9, 1e-12)
            ):
                return False
    return True
