"""Reusing the statistics of format 1, whose keys were digests of that release's own code.

Its moments are those that this release computes from the same networks and keys. So a store counts
if its config agrees, and if the networks stored beside it are those that the point has now.
"""

import json
from collections.abc import Iterator

import numpy as np

from cfpipe.config.expand import FILE_KEYS
from cfpipe.config.schema import Model
from cfpipe.core.digests import digest
from cfpipe.core.registry import Registry
from cfpipe.network.drawing import draw_network
from cfpipe.pipeline import variables
from cfpipe.pipeline.plan import Part, StorePlan
from cfpipe.pipeline.stages import max_sharers
from cfpipe.pipeline.store import Store
from cfpipe.statistics import channels

_COMPARED = 3


def _statistics_keys(model: Model) -> str:
    """The networks themselves stand for the files, and for the keys that say how to read them."""
    values = model.only(channels.USES).flat()
    read = {k: v for k, v in values.items() if k in _FORMAT_1_KEYS or not k.startswith("network.")}
    return digest(read, max_sharers(model), [bool(values[key]) for key in FILE_KEYS])


_FORMAT_1_KEYS = {
    f"network.{key}" for key in ("aps", "antennas", "ues", "side_m", "wrap_around", "height_m")
}


def format_1_donors(
    stores: list[Store], plans: list[dict[str, StorePlan]], blocks: Registry
) -> Iterator[tuple[Part, Store]]:
    """The parts of these plans that old stores hold, under the same names."""
    old: dict[str, list[Store]] = {}
    for store in stores:
        if store.version == 1 and ("gain_db" in store or "sharer_ue" in store):
            model = Model.model_validate(json.loads(store.attrs["config"]))
            old.setdefault(
                "networks" if "gain_db" in store else _statistics_keys(model), []
            ).append(store)
    for point in plans if old else ():
        plan = point["statistics"]
        for store in old.get(_statistics_keys(plan.point.model), ()):
            beside = [x for x in old.get("networks", ()) if _same_run(x, store)]
            if any(_same_networks(x, point["topology"], blocks) for x in beside):
                held = [part for part in plan.parts if all(name in store for name, _ in part.slots)]
                yield from ((part, store) for part in held)


def _same_run(topology: Store, statistics: Store) -> bool:
    """A store that a later run left as it was has that earlier run's config."""
    first, second = (json.loads(store.attrs["config"]) for store in (topology, statistics))
    return topology.setups == statistics.setups and all(
        first[k] == second[k] for k in ("seed", "network")
    )


def _same_networks(store: Store, plan: StorePlan, blocks: Registry) -> bool:
    model, names = (
        plan.point.model,
        [name for name in variables.TOPOLOGY | variables.GIVEN if name in store],
    )
    setups = min(store.setups, model.setups)
    setups = setups if model.network.file else min(setups, _COMPARED)  # the rest follow by one rule
    slots = [(name, None) for name in names]
    if set(names) != set(plan.variables) or store.available(slots, 0, setups) < setups:
        return False
    for setup in range(setups):
        arrays = draw_network(plan.point.source, model, setup, blocks)
        for name in names:
            ours, theirs = arrays[name], store.read((name, None), setup, setup + 1)[0]
            mapped_only = model.network.file and name.endswith("position_m")
            if ours.shape != theirs.shape or not (
                mapped_only or np.allclose(ours, theirs, 1e-9, 1e-12)
            ):
                return False
    return True
