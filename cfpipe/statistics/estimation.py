"""MMSE channel estimation from shared pilots."""

from dataclasses import dataclass

import numpy as np

from cfpipe.core.arrays import Complexes, Ints, adjoint
from cfpipe.network.topology import Network


@dataclass(frozen=True)
class Estimates:
    """The law of the estimates: ĥ_kl = mixing[l, k] z, for one white vector z per AP and pilot.

    `mixing`, `covariance` (B) and `error` (C) are (ap, ue, antenna, antenna). `pilot` numbers
    the pilots in use from zero, without gaps.
    """

    mixing: Complexes
    covariance: Complexes
    error: Complexes
    pilot: Ints
    sharers: Ints


def estimate(network: Network, pilots: int, pilot_power_mw: float) -> Estimates:
    """Ψ = Σ τp p_p R + I on each pilot; mixing = √(τp p_p) R chol(Ψ)⁻ᴴ; C = R − B.

    R itself may be singular, and is never inverted.
    """
    correlation = network.correlation
    aps, ues, antennas, _ = correlation.shape
    used, pilot = np.unique(network.pilot, return_inverse=True)
    energy = pilots * pilot_power_mw
    sends = energy * (pilot == np.arange(len(used))[:, None])
    received = (sends @ correlation.reshape(aps, ues, -1).view(float)).view(complex)
    psi = received.reshape(aps, -1, antennas, antennas) + np.eye(antennas)
    if antennas == 1:  # LAPACK's overhead on thousands of 1 × 1 matrices would outlast the kernel
        mixing = correlation * np.sqrt(energy / psi.real)[:, pilot]
        covariance = mixing * mixing
    else:
        whitener = np.sqrt(energy) * adjoint(np.linalg.inv(np.linalg.cholesky(psi)))
        mixing = correlation @ whitener[:, pilot]
        covariance = mixing @ adjoint(mixing)
    mixing = np.ascontiguousarray(mixing)
    return Estimates(mixing, covariance, correlation - covariance, pilot, network.sharers)
