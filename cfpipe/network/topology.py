"""One network."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from cfpipe.config.schema import Model
from cfpipe.core.arrays import Array, Bools, Complexes, Floats, Ints
from cfpipe.network.access import pilot_sharers
from cfpipe.network.geometry import offsets
from cfpipe.network.scattering import local_scattering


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


def network_from_arrays(model: Model, setup: int, arrays: Mapping[str, Array]) -> Network:
    """A network from the variables of one setup, named as in topology.zarr.

    R is `correlation` if that is there. Otherwise a file's networks fade without correlation,
    and the others by local scattering about the angles that their positions give.
    """

    def correlate(network: Network) -> Complexes:
        if "correlation" in arrays:
            return np.ascontiguousarray(arrays["correlation"], complex)
        shape = np.eye(network.antennas) if model.network.file else _scattering(network, model)
        return (network.gain[..., None, None] * shape).astype(complex, copy=False)

    names = "gain_db", "pilot", "serves", "ap_position_m", "ue_position_m"
    fields = {name: np.ascontiguousarray(arrays[name]) for name in names}
    return Network(setup, model.network.antennas, correlate=correlate, **fields)


def _scattering(network: Network, model: Model) -> Complexes:
    keys, height_m = model.propagation, model.network.height_m
    period_m = model.network.side_m if model.network.wrap_around else None
    x, y = np.moveaxis(offsets(network.ap_position_m, network.ue_position_m, period_m), -1, 0)
    angle = np.arccos if keys.elevation_from == "zenith" else np.arcsin
    elevation = angle(height_m / np.hypot(np.hypot(x, y), height_m))
    spreads = np.deg2rad(keys.azimuth_spread_deg), np.deg2rad(keys.elevation_spread_deg)
    return local_scattering(np.arctan2(y, x), elevation, network.antennas, spreads)
