"""Networks from positions: random ones, and users' sites."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Floats
from cfpipe.core.randomness import Stream, generator
from cfpipe.network.access import assign_pilots, heuristic_association
from cfpipe.network.geometry import area_around, offsets
from cfpipe.network.propagation import gain_over_noise_db, unit_shadowing


@dataclass(frozen=True)
class Layout:
    """Given positions in metres, (ap or ue, 2). The others are drawn afresh for each setup."""

    ap_position_m: Floats | None = None
    ue_position_m: Floats | None = None

    @property
    def sites(self) -> Floats | None:
        given = [x for x in (self.ap_position_m, self.ue_position_m) if x is not None]
        return np.vstack(given) if given else None

    def between(self, start: int, stop: int) -> Self:
        """What a worker needs for these setups."""
        return self

    def arrays(self, model: Model, setup: int) -> dict[str, Array]:
        """One setup's variables, named as in topology.zarr."""
        keys = model.network
        corner, size = area_around(self.sites, keys.side_m)

        def drawn(given: Floats | None, count: int, stream: Stream) -> Floats:
            if given is not None:
                return given
            return corner + size * generator(model.seed, setup, stream).random((count, 2))

        aps = drawn(self.ap_position_m, keys.aps, Stream.AP_POSITIONS)
        ues = drawn(self.ue_position_m, keys.ues, Stream.UE_POSITIONS)
        period_m = keys.side_m if keys.wrap_around else None
        ground_m = np.linalg.norm(offsets(aps, ues, period_m), axis=-1)
        apart_m = np.linalg.norm(offsets(ues, ues, period_m), axis=-1)
        shadowing = unit_shadowing(
            len(aps), apart_m, model.propagation.decorrelation_m, model.seed, setup
        )
        distance_m = np.hypot(ground_m, keys.height_m)
        gain_db = gain_over_noise_db(distance_m, shadowing, model.propagation)
        gain = 10 ** (gain_db / 10)
        pilot = assign_pilots(gain, model.frame.pilots)
        return {
            "gain_db": gain_db,
            "pilot": pilot,
            "serves": heuristic_association(gain, pilot),
            "ap_position_m": aps,
            "ue_position_m": ues,
        }
