"""How much of each UE's signal reaches each decoder, once the weights are fixed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, ratio
from cfpipe.statistics.link_moments import LinkMoments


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


def uplink_coupling(moments: Iterable[LinkMoments], weights: Complexes) -> Coupling:
    """For weights of shape (batch, ap, ue) on the combiners as they are defined."""
    from cfpipe.statistics.links import summed_coupling  # imports Numba

    return Coupling(*summed_coupling((part, part.gather(weights)) for part in moments))


def downlink_coupling(moments: Iterable[LinkMoments], weights: Complexes) -> Coupling:
    """For directions of shape (batch, ap, ue) on the normalised combiners."""
    from cfpipe.statistics.links import summed_coupling  # imports Numba

    parts = ((part, part.gather(weights) * ratio(1.0, np.sqrt(part.norm))) for part in moments)
    # Duality: the downlink's coupling is the virtual uplink's, transposed.
    return Coupling(*summed_coupling(parts)).normalised().dual()
