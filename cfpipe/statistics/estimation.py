"""MMSE channel estimation from shared pilots."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats, Ints, adjoint
from cfpipe.network.topology import Network
from cfpipe.statistics.link_moments import pair_traces
from cfpipe.statistics.radio import time_correlation

COMPILED_ANTENNAS = range(2, 9)


@dataclass(frozen=True)
class Estimates:
    """The estimates' distribution: ĥ_kl = mixing[l, k] z + mean[l, k] exp(jψ).

    z is one white vector per AP and pilot, and `mean` is there only for Rician fading. `mixing`,
    `covariance` (B) and `error` (C) are (ap, ue, antenna, antenna). `pilot` numbers the pilots
    in use from zero, without gaps. If the channel `ages`, ĥ is for the first data symbol.
    """

    mixing: Complexes
    pilot: Ints
    network: Network
    ages: bool = False

    @property
    def sharers(self) -> Ints:
        return self.network.sharers

    @property
    def mean(self) -> Complexes | None:
        return self.network.mean

    @property
    def pilots(self) -> int:
        return int(self.pilot.max()) + 1

    @cached_property
    def covariance(self) -> Complexes:
        mixing = self.mixing
        if mixing.shape[-1] in COMPILED_ANTENNAS:
            from cfpipe.statistics.small_kernels import covariances  # imports Numba

            return covariances((0,) * mixing.shape[-1], mixing)
        return mixing * mixing if mixing.shape[-1] == 1 else mixing @ adjoint(mixing)

    @cached_property
    def error(self) -> Complexes:
        return self.network.correlation - self.covariance

    def unknown(self, power_mw: Floats) -> Complexes:
        """Σ_i p_i C_il + ν_l I, which is all that an AP receives beside the estimates."""
        return summed(self.error, power_mw) + self.network.noise_covariance(power_mw)

    def stale(self, outer: Complexes, serves: Bools) -> Floats | None:
        """That of `LinkMoments`, tr(E[v vᴴ] R_il), from each link's E v vᴴ. Only aging needs it."""
        return pair_traces(outer, self.network.correlation, serves) if self.ages else None


def estimate(
    network: Network, pilots: int, pilot_power_mw: float, doppler: float | None
) -> Estimates:
    """Pilot t is sent τp − t symbols before the data, so aging scales its ĥ by r(τp − t)."""
    estimates = _at_the_pilots(network, pilots, pilot_power_mw)
    if not doppler:
        return estimates
    # r may be negative. Its sign is the same for all the users of a pilot, so z can absorb it.
    kept = np.abs(time_correlation(doppler, pilots - network.pilot))
    return replace(estimates, mixing=estimates.mixing * kept[:, None, None], ages=True)


def _at_the_pilots(network: Network, pilots: int, pilot_power_mw: float) -> Estimates:
    """Ψ = Σ τp p_p R + ν I on each pilot; mixing = √(τp p_p) R chol(Ψ)⁻ᴴ; C = R − B.

    R itself may be singular, and is never inverted.
    """
    correlation = network.correlation
    aps, ues, antennas, _ = correlation.shape
    in_use = np.cumsum(np.bincount(network.pilot) > 0)
    used = int(in_use[-1])
    pilot = in_use[network.pilot] - 1
    energy = float(pilots * pilot_power_mw)
    noise_level = network.noise_level(np.full(ues, pilot_power_mw))
    if antennas in COMPILED_ANTENNAS:
        from cfpipe.statistics.small_kernels import mixing_matrices  # imports Numba

        mixing = mixing_matrices(
            unrolled=(0,) * antennas,
            correlation=np.require(correlation, complex, ["C", "W"]),
            noise_level=noise_level,
            pilot=pilot,
            pilots=used,
            energy=energy,
        )
        return Estimates(mixing, pilot, network)
    sends = energy * (pilot == np.arange(used)[:, None])
    received = (sends @ correlation.reshape(aps, ues, antennas**2).view(float)).view(complex)
    psi = received.reshape(aps, -1, antennas, antennas)
    psi += noise_level[:, None, None, None] * np.eye(antennas)
    if antennas == 1:  # LAPACK's overhead on thousands of 1 × 1 matrices would outlast the kernel
        mixing = correlation * np.sqrt(energy / psi.real)[:, pilot]
    else:
        whitener = np.sqrt(energy) * adjoint(whiteners(psi))
        mixing = correlation @ whitener[:, pilot]
    return Estimates(np.ascontiguousarray(mixing), pilot, network)


def whiteners(matrices: Complexes) -> Complexes:
    """chol(A)⁻¹ of each positive definite matrix."""
    return np.asarray(np.linalg.inv(np.linalg.cholesky(matrices)), complex)


def summed(matrices: Complexes, power_mw: Floats) -> Complexes:
    """Σ_i power_mw[l, i] matrices[l, i]: (ap, antenna, antenna)."""
    aps, ues, antennas, _ = matrices.shape
    flat = np.ascontiguousarray(matrices).reshape(aps, ues, antennas**2).view(float)
    return (power_mw[..., None, :] @ flat).view(complex).reshape(aps, antennas, antennas)
