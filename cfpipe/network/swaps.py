"""Pilot swaps, scored by a deterministic equivalent of L-MMSE with every UE at full power.

From δ = 0, four times:

    T_l = (ν_l I + Σ_i p C_il + Σ_i p B_il / (1 + δ_il))⁻¹      δ_il = p tr(B_il T_l)

Then SE_k ≈ log₂(1 + Σ_l δ_kl). An AP tracks only the UEs that it hears best, and a UE tries only
those near it, so the cost grows with the network's size and not with its square.
"""

from typing import NamedTuple

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints, ratio
from cfpipe.core.compiling import cached_kernel, inner
from cfpipe.network.topology import Network

_TRACKED = 24
_ROUNDS = 4
_MAX_SWEEPS = 50


class _Heard(NamedTuple):
    """What the APs hear. An index j is a place among an AP's `tracked` UEs."""

    tracked: Ints
    scattered: Complexes  # [ap, j]: τp p_p R
    direct: Complexes  # [ap, j]: p h̄ h̄ᴴ of the line of sight
    pilot_noise: Floats  # each AP's noise level under the pilots
    power_ratio: float  # p / (τp p_p)


def swap_pilots(
    network: Network,
    *,
    start: Ints,
    pilots: int,
    pilot_power_mw: float,
    power_mw: float,
    exponent: float,
) -> Ints:
    """Swap while Σ_k SE_k^exponent rises."""
    energy = pilots * pilot_power_mw
    gain, antennas = network.gain, network.antennas
    each = np.arange(len(gain))[:, None]
    tracked = np.ascontiguousarray(np.argsort(-gain, axis=1, kind="stable")[:, :_TRACKED])
    place = np.full(gain.shape, -1)
    place[each, tracked] = np.arange(tracked.shape[1])
    profile = ratio(np.sqrt(gain), np.sqrt(gain.sum(axis=0)))  # UEs are near if these are alike
    near = np.argsort(-(profile.T @ profile), axis=1, kind="stable")[:, :_TRACKED]
    scattered = network.correlation[each, tracked]
    direct = network.total_correlation[each, tracked] - scattered
    # ν I + Σ p C + Σ p B / (1 + δ) is this, less Σ p B δ / (1 + δ).
    received = power_mw * network.total_correlation.sum(axis=1)
    received += network.noise_covariance(np.full(len(start), power_mw))
    pilot = start.copy()
    _search(
        unrolled=(0,) * antennas if antennas <= 4 else (),
        heard=_Heard(
            tracked=tracked,
            scattered=np.ascontiguousarray(scattered * energy),
            direct=np.ascontiguousarray(direct * power_mw),
            pilot_noise=network.noise_level(np.full(len(start), pilot_power_mw)),
            power_ratio=power_mw / energy,
        ),
        received=received,
        place=place,
        near=np.ascontiguousarray(near),
        exponent=float(exponent),
        pilot=pilot,
    )
    return pilot


@inner(_nrt=False, fastmath={"contract"})
def invert(unrolled: tuple[int, ...], matrix: Complexes) -> None:
    """In place, by Gauss and Jordan. A positive definite matrix needs no pivoting."""
    n = len(unrolled) or len(matrix)
    for c in range(n):
        pivot = 1 / matrix[c, c].real
        matrix[c, c] = 1
        for b in range(n):
            matrix[c, b] *= pivot
        for a in range(n):
            if a != c:
                factor, matrix[a, c] = matrix[a, c], 0
                for b in range(n):
                    matrix[a, b] -= factor * matrix[c, b]


@inner(_nrt=False, fastmath={"contract"})
def _estimate(
    unrolled: tuple[int, ...],
    heard: _Heard,
    ap: int,
    pilot: Ints,
    used: int,
    known: Complexes,
    spare: Complexes,
) -> None:
    """known[j] = p B for one AP's tracked UEs on the pilot `used`."""
    ues = heard.tracked[ap]
    scattered = heard.scattered[ap]
    n, psi, half = len(unrolled) or len(spare[0]), spare[0], spare[1]
    for a in range(n):
        for b in range(n):
            psi[a, b] = (a == b) * heard.pilot_noise[ap]
    for j in range(len(ues)):
        if pilot[ues[j]] == used:
            for a in range(n):
                for b in range(n):
                    psi[a, b] += scattered[j, a, b]
    invert(unrolled, psi)
    for j in range(len(ues)):
        if pilot[ues[j]] == used:
            for a in range(n):
                for b in range(n):
                    value = 0j
                    for c in range(n):
                        value += scattered[j, a, c] * psi[c, b]
                    half[a, b] = value
            for a in range(n):
                for b in range(a + 1):
                    value = 0j
                    for c in range(n):
                        value += half[a, c] * scattered[j, c, b]
                    known[j, a, b] = heard.power_ratio * value + heard.direct[ap, j, a, b]


@inner(_nrt=False, fastmath={"contract", "reassoc"})
def _predict(
    unrolled: tuple[int, ...], known: Complexes, received: Complexes, delta: Floats, t: Complexes
) -> None:
    """One AP's δ. Only the lower triangles of `known` are read."""
    n = len(unrolled) or len(t)
    for step in range(_ROUNDS):
        for a in range(n):
            for b in range(a + 1):
                t[a, b] = received[a, b]
        for j in range(len(delta) if step else 0):
            share = delta[j] / (1 + delta[j])
            for a in range(n):
                for b in range(a + 1):
                    entry = known[j, a, b]
                    t[a, b] -= complex(share * entry.real, share * entry.imag)
        for a in range(n):
            for b in range(a):
                t[b, a] = t[a, b].conjugate()
        invert(unrolled, t)
        for j in range(len(delta)):
            trace = 0.0
            for a in range(n):
                trace += 0.5 * known[j, a, a].real * t[a, a].real
                for b in range(a):
                    trace += known[j, a, b].real * t[a, b].real + known[j, a, b].imag * t[a, b].imag
            delta[j] = max(2 * trace, 0.0)


@cached_kernel()
def _search(
    unrolled: tuple[int, ...],
    heard: _Heard,
    received: Complexes,
    place: Ints,
    near: Ints,
    exponent: float,
    pilot: Ints,
) -> None:
    tracked = heard.tracked
    aps, width, n, _ = heard.scattered.shape
    ues = len(pilot)
    known, spare = (
        np.zeros(heard.scattered.shape, np.complex128),
        np.zeros((2, n, n), np.complex128),
    )
    delta, tried = np.zeros((aps, width)), np.zeros((aps, width))
    sinr, change = np.zeros(ues), np.zeros(ues)
    touched = np.zeros(aps, np.int64)
    for ap in range(aps):
        for j in range(width):
            _estimate(unrolled, heard, ap, pilot, pilot[tracked[ap, j]], known[ap], spare)
        _predict(unrolled, known[ap], received[ap], delta[ap], spare[0])
        for j in range(width):
            sinr[tracked[ap, j]] += delta[ap, j]

    trial = known.copy()
    # A pair is tried again only after a swap that touched an AP near one of them.
    changed_at, tried_at, clock = np.zeros(ues, np.int64), np.zeros(near.shape, np.int64), 0
    for _ in range(_MAX_SWEEPS):
        began = clock
        for k in range(ues):
            for m in range(near.shape[1]):
                i = near[k, m]
                if pilot[i] == pilot[k] or tried_at[k, m] > max(changed_at[k], changed_at[i]):
                    continue
                tried_at[k, m] = clock + 1
                for back in range(near.shape[1]):
                    if near[i, back] == k:
                        tried_at[i, back] = clock + 1
                pilot[k], pilot[i] = pilot[i], pilot[k]
                count = 0
                for ap in range(aps):
                    if place[ap, k] >= 0 or place[ap, i] >= 0:
                        touched[count] = ap
                        count += 1
                        for used in pilot[k], pilot[i]:
                            _estimate(unrolled, heard, ap, pilot, used, trial[ap], spare)
                        _predict(unrolled, trial[ap], received[ap], tried[ap], spare[0])
                        for j in range(width):
                            change[tracked[ap, j]] += tried[ap, j] - delta[ap, j]
                gain = 0.0
                for u in range(ues):
                    if change[u] != 0:
                        gain += np.log2(1 + max(sinr[u] + change[u], 0.0)) ** exponent
                        gain -= np.log2(1 + max(sinr[u], 0.0)) ** exponent
                better = gain > 1e-9
                clock += better
                source, target = (trial, known) if better else (known, trial)
                for at in range(count):
                    ap = touched[at]
                    for j in range(width):
                        u = tracked[ap, j]
                        if pilot[u] == pilot[k] or pilot[u] == pilot[i]:
                            for a in range(n):
                                for b in range(a + 1):
                                    target[ap, j, a, b] = source[ap, j, a, b]
                        if better:
                            delta[ap, j], changed_at[u] = tried[ap, j], clock
                for u in range(ues):
                    sinr[u] += better * change[u]
                    change[u] = 0
                if not better:
                    pilot[k], pilot[i] = pilot[i], pilot[k]
        if clock == began:
            break
