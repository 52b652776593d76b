"""How much of each UE's signal reaches each decoder, once the weights are fixed."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, abs2, ratio
from cfpipe.statistics.moments import Moments, scatter_sharers


@dataclass(frozen=True)
class Coupling:
    """SINR_k = p_k signal[k] / (Σ_i interference[k, i] p_i + noise[k]), with a batch axis first.

    `interference[k, k]` is the part of UE k's own signal that its decoder cannot use.
    """

    signal: Floats
    interference: Floats
    noise: Floats

    def sinr(self, power_mw: Floats) -> Floats:
        """Zero for a UE that no AP serves."""
        disturbance = (self.interference @ power_mw[..., None])[..., 0] + self.noise
        return ratio(power_mw * self.signal, disturbance)

    def power_for(self, sinr: Floats) -> Floats:
        """The powers at which each UE has exactly this SINR. Some are negative if none exist."""
        need = ratio(sinr, self.signal)
        system = np.eye(need.shape[1]) - need[..., None] * self.interference
        return np.linalg.solve(system, (need * self.noise)[..., None])[..., 0] * (need > 0)

    def normalised(self) -> "Coupling":
        """The same SINRs with the noise at one, as for decoders of unit norm."""
        scale = ratio(1.0, self.noise)
        return Coupling(
            self.signal * scale, self.interference * scale[..., None], np.ones_like(scale)
        )

    def dual(self) -> "Coupling":
        """The downlink whose precoders are this uplink's combiners."""
        return Coupling(self.signal, self.interference.swapaxes(1, 2), np.ones_like(self.noise))


def uplink_coupling(moments: Moments, weights: Complexes) -> Coupling:
    """For weights of shape (batch, ap, ue) on the combiners as they are defined.

    Packed moments take packed weights.
    """
    by_ue = np.ascontiguousarray(weights.transpose(2, 0, 1))
    energy = abs2(by_ue)
    amplitude: Any = 0
    own: Any = 0
    interference: Any = 0
    for aps, part in moments.slices():
        amplitude = amplitude + by_ue[..., aps].conj() @ part.mean.swapaxes(0, 1)
        own = own + energy[..., aps] @ part.mean_power.swapaxes(0, 1)
        interference = interference + energy[..., aps] @ part.second.swapaxes(0, 1)
    coherent = abs2(amplitude).swapaxes(0, 1)
    signal = coherent[..., 0].copy()
    coherent[..., 0] = 0
    # `second` includes each AP's |mean|², which the coherent sum over the APs replaces.
    coherent -= own.swapaxes(0, 1)
    interference = interference.swapaxes(0, 1) + scatter_sharers(coherent, moments.sharers)
    noise = (energy @ moments.norm.T[..., None])[..., 0].T
    return Coupling(signal, np.maximum(interference, 0), noise)
