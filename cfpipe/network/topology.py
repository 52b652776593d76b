"""One network, and how a random one is drawn."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cfpipe.arrays import Bools, Complexes, Floats, Ints
from cfpipe.config.schema import Model
from cfpipe.network.access import assign_pilots, heuristic_association, pilot_sharers
from cfpipe.network.geometry import Area
from cfpipe.network.propagation import gain_over_noise_db, unit_shadowing
from cfpipe.network.scattering import local_scattering
from cfpipe.randomness import Stream, generator


@dataclass(frozen=True)
class Network:
    """What is fixed while the fading varies. Gains are over the noise power in mW.

    `gain_db` and `serves` (DCC) are (ap, ue), `pilot` is (ue,), and positions are (ap or ue, 2),
    or NaN where a file gave none.
    """

    setup: int
    antennas: int
    gain_db: Floats
    pilot: Ints
    serves: Bools
    ap_position_m: Floats
    ue_position_m: Floats
    correlate: Callable[["Network"], Complexes] = field(repr=False)

    @cached_property
    def gain(self) -> Floats:
        """β, (ap, ue)."""
        return 10 ** (self.gain_db / 10)

    @cached_property
    def correlation(self) -> Complexes:
        """R, gain included, (ap, ue, antenna, antenna)."""
        return self.correlate(self)

    @cached_property
    def sharers(self) -> Ints:
        """The users of each UE's pilot, itself first: (ue, sharer), padded with −1."""
        return pilot_sharers(self.pilot)


@dataclass(frozen=True)
class Layout:
    """Networks in an area. Positions that are not given are drawn afresh for each setup."""

    area: Area
    ap_position_m: Floats | None = None
    ue_position_m: Floats | None = None

    def network(self, model: Model, setup: int) -> Network:
        keys = model.network
        aps, ues = self.ap_position_m, self.ue_position_m
        if aps is None:
            aps = self.area.draw(keys.aps, generator(model.seed, setup, Stream.AP_POSITIONS))
        if ues is None:
            ues = self.area.draw(keys.ues, generator(model.seed, setup, Stream.UE_POSITIONS))
        ground_m = np.linalg.norm(self.area.offsets(aps, ues), axis=-1)
        apart_m = np.linalg.norm(self.area.offsets(ues, ues), axis=-1)
        shadowing = unit_shadowing(
            len(aps), apart_m, model.propagation.decorrelation_m, model.seed, setup
        )
        distance_m = np.hypot(ground_m, keys.height_m)
        gain_db = gain_over_noise_db(distance_m, shadowing, model.propagation)
        gain = 10 ** (gain_db / 10)
        pilot = assign_pilots(gain, model.frame.pilots)
        serves = heuristic_association(gain, pilot)
        return Network(
            setup, keys.antennas, gain_db, pilot, serves, aps, ues, self.correlator(model)
        )

    def correlator(self, model: Model) -> Callable[[Network], Complexes]:
        """The function that gives R from a network's positions and gains."""
        keys = model.propagation
        spreads = np.deg2rad(keys.azimuth_spread_deg), np.deg2rad(keys.elevation_spread_deg)
        angle = np.arccos if keys.elevation_from == "zenith" else np.arcsin

        def correlate(network: Network) -> Complexes:
            offset = self.area.offsets(network.ap_position_m, network.ue_position_m)
            x, y = np.moveaxis(offset, -1, 0)
            height_m = model.network.height_m
            elevation = angle(height_m / np.hypot(np.hypot(x, y), height_m))
            shape = local_scattering(np.arctan2(y, x), elevation, network.antennas, spreads)
            return network.gain[..., None, None] * shape

        return correlate
