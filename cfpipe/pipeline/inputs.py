"""One network's objects, read back from the stores of the earlier stages."""

from collections.abc import Mapping

import numpy as np

from cfpipe import dependencies
from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array
from cfpipe.network.topology import network_from_arrays
from cfpipe.pipeline import variables
from cfpipe.pipeline.store import Store
from cfpipe.schemes.registry import Scheme
from cfpipe.schemes.runner import FIELDS, Output, Runner
from cfpipe.statistics.channels import Association, Channels
from cfpipe.statistics.moments import Moments


class Inputs:
    """A point's stores, for the setups from `start` to `stop`. Each chunk is decoded once."""

    def __init__(self, model: Model, stores: Mapping[str, Store], start: int, stop: int) -> None:
        self.model, self.stores, self.start, self.stop = model, stores, start, stop
        self._view = model.only(dependencies.STATISTICS)
        self._rows: dict[tuple[str, str], Array] = {}

    def row(self, kind: str, name: str, setup: int) -> Array:
        if self.stop - self.start == 1:  # a large network: do not hold on to it
            return self.stores[kind].read((name, None), setup, setup + 1)[0]
        if (kind, name) not in self._rows:
            self._rows[kind, name] = self.stores[kind].read((name, None), self.start, self.stop)
        return self._rows[kind, name][setup - self.start]

    def channels(self, setup: int) -> Channels:
        """With the stored L-MMSE moments, where there are any."""
        names = [
            n for n in variables.TOPOLOGY | variables.CORRELATION if n in self.stores["topology"]
        ]
        arrays = {name: self.row("topology", name, setup) for name in names}
        network = network_from_arrays(self._view, setup, arrays)

        def stored(association: Association) -> Moments:
            def read(moment: str) -> Array:
                return self.row("statistics", f"lmmse_{association}_{moment}", setup)

            mean = np.moveaxis(read("mean")[: network.sharers.shape[1]], 0, -1).copy()
            return Moments(mean, read("second"), read("norm"), network.sharers)

        simulated = "lmmse_all_mean" in self.stores.get("statistics", ())
        return Channels(network, self._view, stored if simulated else None)

    def runner(self, setup: int, schemes: dict[str, Scheme]) -> Runner:
        """With the stored weights, where there are any."""

        def stored(scheme: Scheme, combiner: str) -> Output | None:
            if scheme.name not in self.stores["weights"] or combiner not in self.model.combiners:
                return None
            index = () if scheme.own_combiner else self.model.combiners.index(combiner)
            fields = zip(FIELDS[scheme.returns], variables.output(scheme), strict=True)
            return {field: self.row("weights", name, setup)[index] for field, name in fields}

        solved = "weights" in self.stores
        return Runner(self.channels(setup), self.model, schemes, stored if solved else None)
