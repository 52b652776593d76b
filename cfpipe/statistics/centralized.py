"""Centralized MMSE combining, where the decoder sees the estimates of all of a UE's APs."""

import numpy as np

from cfpipe.core.arrays import Bools, Complexes, Floats, abs2, adjoint, ratio
from cfpipe.statistics.estimation import Estimates

_BLOCK_BYTES = 4e6


def centralized_sinr(
    estimates: Estimates,
    serves: Bools,
    power_mw: Floats,
    counted: Bools,
    realizations: int,
    rng: np.random.Generator,
) -> Floats:
    """The SINR with log2(1 + SINR) equal to the mean of that over the realizations, per UE.

    UE k's combiner spans the APs that serve it and suppresses the UEs in `counted[k]`, a
    (ue, ue) mask. Its SINR counts every UE.
    """
    aps, ues, antennas, _ = estimates.mixing.shape
    pilots = int(estimates.pilot.max()) + 1
    block = max(1, int(_BLOCK_BYTES / (16 * aps * antennas * ues)))
    whiteners, floors = [], []
    full = np.einsum("k,lkab->lab", power_mw, estimates.error) + np.eye(antennas)
    for k in range(ues):
        own = np.einsum("k,lkab->lab", power_mw * counted[k], estimates.error[serves[:, k]])
        whiteners.append(np.linalg.inv(np.linalg.cholesky(own + np.eye(antennas))))
        floors.append(whiteners[k] @ full[serves[:, k]] @ adjoint(whiteners[k]))

    rate = np.zeros(ues)
    for first in range(0, realizations, block):
        size = min(block, realizations - first)
        white = rng.standard_normal((aps, pilots, antennas, 2 * size)).view(complex)
        sent = estimates.mixing @ white[:, estimates.pilot] * np.sqrt(power_mw / 2)[:, None, None]
        sent = sent.transpose(0, 2, 3, 1).reshape(aps, antennas, size * ues)
        for k in np.flatnonzero(serves.any(axis=0)).tolist():
            channel = (whiteners[k] @ sent[serves[:, k]]).reshape(-1, size, ues).swapaxes(0, 1)
            rate[k] += np.log2(1 + _sinr(channel, floors[k], counted[k], k)).sum()
    return 2 ** (rate / realizations) - 1


def _sinr(channel: Complexes, floor: Complexes, counted: Bools, k: int) -> Floats:
    """For whitened √p ĥ of shape (realization, antenna, ue), and the whitened noise and errors."""
    known = channel if counted.all() else channel[:, :, counted]
    _, antennas, ues = known.shape
    if antennas <= ues:
        combiner = np.linalg.solve(known @ adjoint(known) + np.eye(antennas), channel[:, :, [k]])
    else:  # the same vector from the smaller system
        unit = (np.flatnonzero(counted) == k).astype(float)[:, None]
        combiner = known @ np.linalg.solve(adjoint(known) @ known + np.eye(ues), unit)
    received = abs2(adjoint(combiner) @ channel)[:, 0]
    signal = received[:, k].copy()
    received[:, k] = 0
    by_ap = combiner.reshape(len(channel), *floor.shape[:2]).transpose(1, 2, 0)
    noise = (by_ap.conj() * (floor @ by_ap)).real.sum(axis=(0, 1))
    return ratio(signal, received.sum(axis=1) + noise)
