"""The geometry of a network's links, which path loss and fading work from."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Floats
from cfpipe.network.geometry import offsets


@dataclass(frozen=True)
class Geometry:
    """Positions are (ap or ue, 2). Heights are above the ground, where a table gave them."""

    config: Model
    ap_position_m: Floats
    ue_position_m: Floats
    ap_height_m: Floats | None = None
    ue_height_m: Floats | None = None

    def offsets(self, origins: Floats, targets: Floats) -> Floats:
        """(origin, target, 2), to the nearest image if the area wraps around."""
        keys = self.config.network
        return offsets(origins, targets, keys.side_m if keys.wrap_around else None)

    def apart_m(self, positions: Floats) -> Floats:
        """The distance in the plane between each two of these."""
        return np.linalg.norm(self.offsets(positions, positions), axis=-1)

    @cached_property
    def offset_m(self) -> Floats:
        return self.offsets(self.ap_position_m, self.ue_position_m)

    @cached_property
    def heights_m(self) -> tuple[Floats, Floats]:
        """Of the APs and of the UEs, shaped to broadcast to (ap, ue)."""
        keys = self.config.network
        ap, ue = self.ap_height_m, self.ue_height_m
        return (
            np.asarray(keys.ue_height_m + keys.height_m if ap is None else ap[:, None]),
            np.asarray(keys.ue_height_m if ue is None else ue),
        )

    @cached_property
    def rise_m(self) -> Floats:
        """How far each AP is above each UE."""
        if self.ap_height_m is None and self.ue_height_m is None:
            return np.asarray(self.config.network.height_m)
        return self.heights_m[0] - self.heights_m[1]

    @cached_property
    def plane_distance_m(self) -> Floats:
        return np.linalg.norm(self.offset_m, axis=-1)

    @cached_property
    def distance_m(self) -> Floats:
        """In 3-D, (ap, ue). It is at least 0.1 m, the least `network.height_m`."""
        return np.maximum(np.hypot(self.plane_distance_m, self.rise_m), 0.1)

    @cached_property
    def angles(self) -> tuple[Floats, Floats]:
        """The azimuth φ and the elevation θ of each link, in radians."""
        x, y = np.moveaxis(self.offset_m, -1, 0)
        if self.config.propagation.elevation_from == "none":  # a model in azimuth alone
            return np.arctan2(y, x), np.zeros_like(x)
        angle = np.arccos if self.config.propagation.elevation_from == "zenith" else np.arcsin
        distance_m = np.maximum(np.sqrt(x * x + y * y + self.rise_m**2), 0.1)
        return np.arctan2(y, x), angle(self.rise_m / distance_m)
