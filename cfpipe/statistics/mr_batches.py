"""Scoring whole batches of candidates with MR, where that needs nothing but `mr_kernel`."""

from collections.abc import Callable
from typing import Self

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats, Ints
from cfpipe.statistics.channels import Channels
from cfpipe.statistics.coupling import Coupling
from cfpipe.statistics.mr import mr_moments
from cfpipe.statistics.scoring import Transmission

#: With more, matrix products beat the kernel's unrolled loops.
_MOST_ANTENNAS = 8


class MrBatches:
    """One network, with optimal weights on each candidate's links.

    The arguments have the candidates on a first axis, or one for them all. The kernel releases the
    GIL, and nothing here changes, so threads may share it.
    """

    def __init__(self, channels: Channels) -> None:
        from cfpipe.statistics import mr_kernel  # imports Numba

        model, network = channels.model, channels.network
        self._kernel: Callable[..., tuple] = mr_kernel.score_candidates
        self._fixed = (
            (0,) * network.antennas,  # Numba knows a tuple's length, and so N, as it compiles
            *mr_kernel.packed_correlations(network.correlation),
            float(model.frame.pilots * model.uplink.pilot_power_mw),
        )

    @classmethod
    def of(cls, channels: Channels, combiner: str) -> Self | None:
        """None, unless the kernel has this combiner, this fading and this radio."""
        network, effects = channels.network, channels.model.radio.flat().values()
        if channels.combiner(combiner).closed_form is not mr_moments or any(effects):
            return None
        if len(channels.slices) > 1 or network.antennas > _MOST_ANTENNAS:
            return None
        if (network.noise_level(np.ones(len(network.pilot))) != 1).any():  # the kernel's is one
            return None
        return cls(channels) if network.mean is None else None

    def uplink(self, pilot: Ints, serves: Bools, power_mw: Floats) -> Transmission:
        sinr, signal, interference, noise, weights = self._kernel(
            *self._fixed, pilot, serves, power_mw, normalised=False
        )
        count = len(sinr)
        return Transmission(
            sinr=sinr,
            power_mw=power_mw if len(power_mw) == count else np.repeat(power_mw, count, axis=0),
            serves=serves if len(serves) == count else np.repeat(serves, count, axis=0),
            signal=signal,
            interference=interference,
            noise=noise,
            weights=weights,
        )

    def downlink(
        self, pilot: Ints, serves: Bools, virtual_mw: Floats
    ) -> tuple[Coupling, Complexes]:
        """The coupling and the directions, from the virtual uplink with these powers."""
        _, signal, interference, noise, weights = self._kernel(
            *self._fixed, pilot, serves, virtual_mw, normalised=True
        )
        return Coupling(signal, interference, noise).normalised().dual(), weights
