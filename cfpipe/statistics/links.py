"""Compiled sums over the links that are served, whose cost follows their number.

`optimal_weights` is the twin of that in `solvers.optimal`, which takes dense arrays and batches.
"""

from collections.abc import Iterable

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints
from cfpipe.core.compiling import cached_kernel, inner
from cfpipe.statistics.moments import Rows

_kernel = cached_kernel(fastmath={"reassoc", "contract"})


def optimal_weights(rows: Rows, sharers: Ints, power_mw: Floats) -> tuple[Complexes, Floats]:
    """Each link's part of a_k = √p_k Δ_k⁻¹ ξ_k, and the SINR that this gives each UE."""
    weights, sinr = np.empty(len(rows.norm), complex), np.empty(len(sharers))
    power_mw = np.array(power_mw, float)
    _weights(rows.ue, *rows.plain, sharers, power_mw, weights, sinr)
    return weights, sinr


def summed_coupling(
    parts: Iterable[tuple[Rows, Complexes]], sharers: Ints, batch: int
) -> tuple[Floats, Floats, Floats]:
    """The terms of a `Coupling`, from the rows of some APs at a time, and their weights."""
    ues = len(sharers)
    amplitude = np.zeros((batch, *sharers.shape), complex)
    signal, noise = np.zeros((2, batch, ues))
    interference = np.zeros((batch, ues, ues))
    for rows, weights in parts:
        weights = np.require(weights, complex, ["C", "W"])
        _add_links(rows.ue, *rows.plain, sharers, weights, amplitude, interference, noise)
    _add_coherent(sharers, amplitude, signal, interference)
    return signal, interference, noise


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
def _add_links(
    ue: Ints,
    mean: Complexes,
    second: Floats,
    norm: Floats,
    sharers: Ints,
    weights: Complexes,
    amplitude: Complexes,
    interference: Floats,
    noise: Floats,
) -> None:
    """Each link's variances go to `interference`, and its means to `amplitude`."""
    ues, width = sharers.shape
    variance = np.empty(ues)
    for n in range(len(ue)):
        k, known = ue[n], False
        for b in range(len(weights)):
            weight = weights[b, n].conjugate()
            if weight == 0:
                continue
            if not known:
                for i in range(ues):
                    variance[i] = second[n, i]
                for s in range(width):
                    if sharers[k, s] >= 0:
                        variance[sharers[k, s]] -= (mean[n, s] * mean[n, s].conjugate()).real
                known = True
            energy = weight.real * weight.real + weight.imag * weight.imag
            noise[b, k] += energy * norm[n]
            for i in range(ues):
                interference[b, k, i] += energy * variance[i]
            for s in range(width):
                amplitude[b, k, s] += weight * mean[n, s]


@_kernel
def _add_coherent(
    sharers: Ints, amplitude: Complexes, signal: Floats, interference: Floats
) -> None:
    for b in range(len(amplitude)):
        for k in range(len(sharers)):
            for s in range(sharers.shape[1]):
                i = sharers[k, s]
                coherent = (amplitude[b, k, s] * amplitude[b, k, s].conjugate()).real
                if s == 0:
                    signal[b, k], coherent = coherent, 0.0
                if i >= 0:
                    interference[b, k, i] = max(interference[b, k, i] + coherent, 0.0)
