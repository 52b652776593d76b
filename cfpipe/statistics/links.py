"""Compiled sums over the links that are served, whose cost follows their number.

`optimal_weights` is the twin of that in `solvers.optimal`, which takes dense arrays and batches.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints
from cfpipe.core.compiling import cached_kernel, inner
from cfpipe.statistics.link_moments import LinkMoments

_kernel = cached_kernel(fastmath={"reassoc", "contract"})


class _Sums(NamedTuple):
    """Over the links of each UE k, for each set b of weights a."""

    amplitude: Complexes  # [b, k, s]: Σ conj(a) mean
    interference: Floats  # [b, k, i]: Σ |a|² (second − |mean|²)
    noise: Floats  # [b, k]: Σ |a|² noise


def optimal_weights(moments: LinkMoments, power_mw: Floats) -> Complexes:
    """Each link's part of a_k = √p_k Δ_k⁻¹ ξ_k."""
    return _weights(
        ue=moments.ue,
        mean=moments.mean,
        second=moments.second,
        noise=moments.noise,
        sharers=moments.sharers,
        power=np.array(power_mw, float),
    )


def summed_coupling(
    parts: Iterable[tuple[LinkMoments, Complexes]],
) -> tuple[Floats, Floats, Floats, Floats | None]:
    """The terms of a `Coupling`, from some APs at a time, each with its weights: (batch, link)."""
    sums = stale = None
    for moments, weights in parts:
        weights = np.require(weights, complex, ["C", "W"])
        sums = _added(sums, moments, weights)
        if moments.stale is not None:  # a channel that has changed completely has no mean
            changed = replace(moments, mean=np.zeros_like(moments.mean), second=moments.stale)
            stale = _added(stale, changed, weights)
    assert sums is not None
    signal = _add_coherent(moments.sharers, sums.amplitude, sums.interference)
    return signal, sums.interference, sums.noise, stale.interference if stale else None


def _added(sums: _Sums | None, moments: LinkMoments, weights: Complexes) -> _Sums:
    batch, (ues, width) = len(weights), moments.sharers.shape
    sums = sums or _Sums(
        amplitude=np.zeros((batch, ues, width), complex),
        interference=np.zeros((batch, ues, ues)),
        noise=np.zeros((batch, ues)),
    )
    _add_links(
        ue=moments.ue,
        mean=moments.mean,
        second=moments.second,
        noise=moments.noise,
        sharers=moments.sharers,
        weights=weights,
        sums=sums,
    )
    return sums


@inner(_nrt=False)
def _solve_for_first(matrix: Complexes, size: int, x: Complexes) -> None:
    """x = (I + matrix)⁻¹ e₀, eliminating from the last row up. Only the upper triangle is read."""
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
    ue: Ints, mean: Complexes, second: Floats, noise: Floats, sharers: Ints, power: Floats
) -> Complexes:
    """Δ⁻¹ ξ = D⁻¹ U (I + Uᴴ D⁻¹ U)⁻¹ e₀, by Woodbury's identity. `inverse` is D⁻¹."""
    ues, width = sharers.shape
    system = np.zeros((ues, width, width), np.complex128)
    mix = np.zeros((ues, width), np.complex128)
    root = np.zeros((ues, width))  # √p of each sharer
    size = np.zeros(ues, np.int64)  # the number of sharers
    inverse = np.zeros(len(ue))
    weights = np.empty(len(ue), np.complex128)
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
        # As in `link_terms`: the noise is a lower bound, and a vanishing entry is no link.
        if noise[n] > 1e-290:
            inverse[n] = 1 / (max(received, 0.0) + noise[n])
        for s in range(size[k]):
            left = mean[n, s].conjugate() * (root[k, s] * inverse[n])
            for t in range(s, size[k]):
                system[k, s, t] += left * mean[n, t] * root[k, t]
    for k in range(ues):
        _solve_for_first(system[k], size[k], mix[k])
    for n in range(len(ue)):
        k, value = ue[n], 0j
        for s in range(size[k]):
            value += mean[n, s] * root[k, s] * mix[k, s]
        weights[n] = value * (inverse[n] * root[k, 0])
    return weights


@_kernel
def _add_links(
    ue: Ints,
    mean: Complexes,
    second: Floats,
    noise: Floats,
    sharers: Ints,
    weights: Complexes,
    sums: _Sums,
) -> None:
    amplitude = sums.amplitude
    interference = sums.interference
    ues, width = sharers.shape
    variance = np.empty(ues)
    for n in range(len(ue)):
        k, known = ue[n], False
        for b in range(len(weights)):
            weight = weights[b, n].conjugate()
            if weight == 0:
                continue
            if not known:  # most links of a sparse scheme have no weight at all
                for i in range(ues):
                    variance[i] = second[n, i]
                for s in range(width):
                    if sharers[k, s] >= 0:
                        variance[sharers[k, s]] -= (mean[n, s] * mean[n, s].conjugate()).real
                known = True
            energy = weight.real * weight.real + weight.imag * weight.imag
            sums.noise[b, k] += energy * noise[n]
            for i in range(ues):
                interference[b, k, i] += energy * variance[i]
            for s in range(width):
                amplitude[b, k, s] += weight * mean[n, s]


@_kernel
def _add_coherent(sharers: Ints, amplitude: Complexes, interference: Floats) -> Floats:
    """The pilot's other users add up coherently, as the UE itself does. Returns its signal."""
    signal = np.empty(amplitude.shape[:2])
    for b in range(len(amplitude)):
        for k in range(len(sharers)):
            for s in range(sharers.shape[1]):
                i = sharers[k, s]
                coherent = (amplitude[b, k, s] * amplitude[b, k, s].conjugate()).real
                if s == 0:
                    signal[b, k], coherent = coherent, 0.0
                if i >= 0:
                    interference[b, k, i] = max(interference[b, k, i] + coherent, 0.0)
    return signal
