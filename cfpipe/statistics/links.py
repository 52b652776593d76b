"""Compiled sums over the links that are served, whose cost follows their number.

They are the twins of `solvers.optimal` and `coupling`, which take dense arrays and batches.
"""

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints
from cfpipe.core.compiling import cached_kernel, inner
from cfpipe.statistics.coupling import Coupling
from cfpipe.statistics.moments import Rows

_kernel = cached_kernel(fastmath={"reassoc", "contract"})


def optimal_weights(rows: Rows, sharers: Ints, power_mw: Floats) -> tuple[Complexes, Floats]:
    """Each link's part of a_k = √p_k Δ_k⁻¹ ξ_k, and the SINR that this gives each UE."""
    weights, sinr = np.empty(len(rows.norm), complex), np.empty(len(sharers))
    power_mw = np.array(power_mw, float)
    _weights(rows.ue, *rows.plain, sharers, power_mw, weights, sinr)
    return weights, sinr


def coupling_of(rows: Rows, sharers: Ints, weights: Complexes) -> Coupling:
    """The uplink's, as a batch of one, for a weight on each link."""
    ues = len(sharers)
    signal, interference, noise = np.zeros(ues), np.zeros((ues, ues)), np.zeros(ues)
    _coupling(rows.ue, *rows.plain, sharers, weights, signal, interference, noise)
    return Coupling(signal[None], interference[None], noise[None])


@inner(_nrt=False)
def _solve_for_first(matrix: Complexes, size: int, x: Complexes) -> None:
    """x = (I + matrix)⁻¹ e₀, eliminating from the last row up. Only the upper triangle is read.

    matrix[0, 0] ends as the Schur complement less one, which is the SINR.
    """
    for c in range(size - 1, 0, -1):
        for a in range(c):
            factor = matrix[a, c] / (1 + matrix[c, c].real)
            for b in range(a, c):
                matrix[a, b] -= factor * matrix[b, c].conjugate()
    x[0] = 1 / (1 + matrix[0, 0].real)
    for c in range(1, size):
        value = 0j
        for a in range(c):
            value -= matrix[a, c].conjugate() * x[a]
        x[c] = value * (1 / (1 + matrix[c, c].real))


@_kernel
def _weights(
    ue: Ints,
    mean: Complexes,
    second: Floats,
    norm: Floats,
    sharers: Ints,
    power: Floats,
    weights: Complexes,
    sinr: Floats,
) -> None:
    ues, width = sharers.shape
    system = np.zeros((ues, width, width), np.complex128)
    mix, root = np.zeros((ues, width), np.complex128), np.zeros((ues, width))
    inverse, size = np.zeros(len(ue)), np.zeros(ues, np.int64)
    for k in range(ues):
        for s in range(width):
            if sharers[k, s] >= 0:
                root[k, s], size[k] = np.sqrt(power[sharers[k, s]]), s + 1
    for n in range(len(ue)):
        k, received = ue[n], 0.0
        for i in range(ues):
            received += second[n, i] * power[i]
        for s in range(size[k]):
            received -= root[k, s] * root[k, s] * (mean[n, s] * mean[n, s].conjugate()).real
        if norm[n] > 0:  # the noise is a lower bound that rounding must not cross
            inverse[n] = 1 / (max(received, 0.0) + norm[n])
        for s in range(size[k]):
            left = mean[n, s].conjugate() * (root[k, s] * inverse[n])
            for t in range(s, size[k]):
                system[k, s, t] += left * mean[n, t] * root[k, t]
    for k in range(ues):
        _solve_for_first(system[k], size[k], mix[k])
        sinr[k] = max(system[k, 0, 0].real, 0.0)
    for n in range(len(ue)):
        k, value = ue[n], 0j
        for s in range(size[k]):
            value += mean[n, s] * root[k, s] * mix[k, s]
        weights[n] = value * (inverse[n] * root[k, 0])


@_kernel
def _coupling(
    ue: Ints,
    mean: Complexes,
    second: Floats,
    norm: Floats,
    sharers: Ints,
    weights: Complexes,
    signal: Floats,
    interference: Floats,
    noise: Floats,
) -> None:
    ues, width = sharers.shape
    amplitude = np.zeros((ues, width), np.complex128)
    for n in range(len(ue)):
        k, energy = ue[n], (weights[n] * weights[n].conjugate()).real
        noise[k] += energy * norm[n]
        for i in range(ues):
            interference[k, i] += energy * second[n, i]
        for s in range(width):
            if sharers[k, s] >= 0:  # the coherent sum replaces each AP's own |mean|²
                term = weights[n].conjugate() * mean[n, s]
                amplitude[k, s] += term
                interference[k, sharers[k, s]] -= (term * term.conjugate()).real
    for k in range(ues):
        for s in range(width):
            i, coherent = sharers[k, s], (amplitude[k, s] * amplitude[k, s].conjugate()).real
            if s == 0:
                signal[k], coherent = coherent, 0.0
            if i >= 0:
                interference[k, i] = max(interference[k, i] + coherent, 0.0)
