"""Spatial correlation of a half-wavelength linear array under Gaussian local scattering."""

from functools import lru_cache

import numpy as np

from cfpipe.core.arrays import Complexes, Floats, Ints

_NEGLIGIBLE = 1e-16


def local_scattering(
    azimuth: Floats,
    elevation: Floats,
    antennas: int,
    spreads: tuple[float, float],
    gain: Floats | float = 1.0,
) -> Complexes:
    """Toeplitz matrices, (..., N, N), with first row r_n = gain E exp(jπn sin(φ + δ) cos(θ + ε)).

    Angles are in radians, and `spreads` has the deviations of δ and ε. As sin a cos b is the mean
    of sin(a + b) and sin(a − b), the Jacobi–Anger expansion makes r_n a double Fourier series. Its
    terms have closed-form means, so it is exact for any N and any spread.
    """
    from cfpipe.core.simd import LANES  # these import Numba
    from cfpipe.network.scattering_kernel import fill_toeplitz

    shape, links = azimuth.shape, azimuth.size
    values = np.zeros((3, -(-links // LANES) * LANES))
    values[:, :links] = np.reshape(
        [np.sin(azimuth), np.cos(elevation), np.broadcast_to(gain, shape)], (3, -1)
    )
    matrices = np.empty((links, antennas, antennas), complex)
    terms, sizes = _all_series(antennas, spreads)
    fill_toeplitz(*values, terms.view(complex), sizes, int(sizes.max(initial=0)), matrices)
    return matrices.reshape(*shape, antennas, antennas)


@lru_cache(maxsize=8)
def _all_series(antennas: int, spreads: tuple[float, float]) -> tuple[Floats, Ints]:
    """Those of r_1 and on, one after the other, and their numbers of harmonics of φ and of θ."""
    series = [_series(n, spreads) for n in range(1, antennas)]
    sizes = np.array([terms.shape[:2] for terms in series], np.int64).reshape(-1, 2)
    return np.concatenate([np.empty(0), *(terms.ravel() for terms in series)]), sizes


def _series(n: int, spreads: tuple[float, float]) -> Floats:
    """The coefficients that matter: (harmonic of φ, harmonic of θ, real or imaginary part of r_n).

    That of orders a and b is J_(a+b)/2(πn/2) J_(a−b)/2(πn/2) E exp(jaδ) E exp(jbε), with the
    negative orders folded in. Even orders make the real part, and odd ones the imaginary part.
    """
    from scipy.special import jv  # not needed at start-up, nor for single antennas

    argument = np.pi * n / 2
    count = int(argument) + 1
    while jv(count, argument) ** 2 > _NEGLIGIBLE:
        count += 1
    orders = 2 * np.arange(count)[:, None] + np.arange(2)
    a, b = orders[:, None], orders[None]
    bessel = jv(np.arange(-count, 2 * count), argument)
    terms = bessel[(a + b) // 2 + count] * bessel[(a - b) // 2 + count]
    for order, spread in zip((a, b), spreads, strict=True):
        terms *= (1 + (order > 0)) * np.exp(-np.minimum((order * spread) ** 2 / 2, 250))
    terms[np.abs(terms) < _NEGLIGIBLE] = 0
    rows, columns = (1 + used.max(initial=0) for used in np.nonzero(terms)[:2])
    return np.pad(terms[:rows, :columns], ((0, rows % 2), (0, 0), (0, 0)))  # rows come in twos
